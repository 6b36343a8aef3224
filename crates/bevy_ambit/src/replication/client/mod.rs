//! The side that holds replicas.

pub(crate) mod apply;
pub(crate) mod batch;
pub(crate) mod departures;
pub(crate) mod diverted;
pub(crate) mod hooks;
pub(crate) mod insertion;
pub(crate) mod leaving;
pub(crate) mod references;
pub(crate) mod updates;
pub(crate) mod writes;

use ambit_core::wire::state;
use bevy::prelude::*;

use self::{
    apply::apply_changes,
    batch::Carriers,
    departures::{Departures, despawn_all_replicas, despawn_departed},
    hooks::ReceiveHooks,
    insertion::Inserters,
    references::References,
    updates::{
        Updates, carry_replicas, drop_carried_replicas, handle_commits, handle_state,
        note_own_entities, open_inbox, send_ack,
    },
    writes::detection::check_replicas,
};
use crate::{
    connection::client::{
        handlers::{ApplyReceived, ServerMessageAppExt},
        migration::advance_migration,
        send::send_to_server,
    },
    shared::{hooks::HookAppExt, schedule::Phase},
};

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Carriers>()
        .init_resource::<Departures>()
        .init_resource::<Inserters>()
        .init_resource::<ReceiveHooks>()
        .init_resource::<References>()
        .add_plugins(writes::plugin)
        .add_hook(open_inbox)
        .add_hook(carry_replicas)
        .add_hook(despawn_all_replicas)
        .handle_bytes_from_server(&state::TAGS, handle_state)
        .handle_from_server(handle_commits)
        .add_systems(
            ApplyReceived,
            (
                (apply_changes, despawn_departed, note_own_entities)
                    .chain()
                    .before(advance_migration),
                drop_carried_replicas.after(advance_migration),
            ),
        )
        .add_systems(
            Phase::ClientSend,
            send_ack
                .run_if(resource_exists::<Updates>)
                .after(check_replicas)
                .before(send_to_server),
        );
}
