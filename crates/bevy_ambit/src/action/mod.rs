//! Actions: the game's rules, evaluated on the server and predicted on the client.
//!
//! A store and a cluster join in through the [commit hooks](server::hooks).

mod advice;
pub(crate) mod client;
pub(crate) mod evaluation;
pub(crate) mod events;
pub(crate) mod footprint;
pub(crate) mod handles;
pub(crate) mod outcome;
pub(crate) mod plan;
pub(crate) mod rules;
pub(crate) mod server;
pub(crate) mod submit;
pub(crate) mod txn;
pub(crate) mod types;

use bevy::prelude::*;

use self::{submit::ActionIds, types::ActionTypes};

pub(crate) struct ActionPlugin;

impl Plugin for ActionPlugin {
    fn build(&self, app: &mut App) {
        app.init_resource::<ActionIds>()
            .init_resource::<ActionTypes>()
            .add_plugins((server::plugin, client::plugin));
    }
}
