//! Replication: a server detects changes to its masters and sends each client what is due, and a client
//! applies that to its replicas.
//!
//! The layers above take a client's values in place of the plain write with a
//! [receive hook](client::hooks), and follow a server's with the [publish hooks](server::publish).

pub(crate) mod built_in;
pub(crate) mod client;
pub(crate) mod components;
pub(crate) mod influence;
pub(crate) mod parent;
pub(crate) mod position;
pub(crate) mod server;
pub(crate) mod stand_ins;
pub(crate) mod values;
pub(crate) mod visibility;
pub(crate) mod zones;

use bevy::prelude::*;

use self::{
    components::{
        Controlled, ControlledBy, Controls, Granted, MasterTable, Predicted, Replicated,
        mark_controlled, unmark_controlled,
    },
    influence::{Aura, TopSpeed},
    position::PositionType,
    stand_ins::StandIns,
    visibility::{Class, Layer, Vetoes, VisibleTo},
    zones::{Budget, ConsistencyZones, Pivot, Pivots},
};
use crate::shared::disabling::DisablingAppExt;

pub(crate) struct ReplicationPlugin;

impl Plugin for ReplicationPlugin {
    fn build(&self, app: &mut App) {
        app.register_type::<Aura>()
            .register_type::<Budget>()
            .register_type::<Class>()
            .register_type::<ConsistencyZones>()
            .register_type::<Controlled>()
            .register_type::<ControlledBy>()
            .register_type::<Controls>()
            .register_type::<Granted>()
            .register_type::<Layer>()
            .register_type::<Pivot>()
            .register_type::<Pivots>()
            .register_type::<Predicted>()
            .register_type::<Replicated>()
            .register_type::<TopSpeed>()
            .register_type::<VisibleTo>()
            .init_resource::<MasterTable>()
            .init_resource::<PositionType>()
            .init_resource::<StandIns>()
            .init_resource::<Vetoes>()
            .add_observer(unmark_controlled)
            .add_observer_for_all(mark_controlled)
            .add_plugins((built_in::plugin, server::plugin, client::plugin));
    }
}
