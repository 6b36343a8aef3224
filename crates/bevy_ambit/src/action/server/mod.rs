//! The server's side of actions.
//!
//! An action is [admitted](admission), goes down the [pipeline] for its type, and its result is [installed](install).

pub(crate) mod admission;
pub(crate) mod areas;
pub(crate) mod audit;
pub(crate) mod exchange;
pub(crate) mod hooks;
pub(crate) mod install;
mod kept_values;
pub(crate) mod load;
pub(crate) mod locks;
pub(crate) mod pipeline;
mod prefetch;
pub(crate) mod proposals;
pub(crate) mod push;
pub(crate) mod queue;
pub(crate) mod replay;
pub(crate) mod submission;
pub(crate) mod unseen;

use bevy::prelude::*;

use self::{
    admission::{ActionSender, Arrivals, action_quota, admit_remote_action, solicited},
    audit::Auditor,
    exchange::{Exchanges, note_confirmed_exchanges, note_overwritten},
    load::{Load, measure_load},
    locks::{Locks, keep_locked_awake},
    pipeline::{advance_actions, release_client},
    prefetch::prefetch_requesters,
    proposals::{Proposals, receive_answer},
    queue::{OrderedActions, take_completion},
    submission::ActionCounters,
};
use crate::{
    connection::server::{ServerSystems, handlers::ClientMessageAppExt, session::Session},
    replication::server::publish::Published,
    shared::{hooks::HookAppExt, schedule::Phase},
};

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<ActionCounters>()
        .init_resource::<Arrivals>()
        .init_resource::<Auditor>()
        .init_resource::<Exchanges>()
        .init_resource::<Load>()
        .init_resource::<Locks>()
        .init_resource::<OrderedActions>()
        .init_resource::<Proposals>()
        .register_required_components::<Session, ActionSender>()
        .add_hook(keep_locked_awake)
        .add_hook(release_client)
        .add_hook(note_confirmed_exchanges)
        .add_hook_while(
            |world| !world.resource::<Locks>().is_empty(),
            |_, _: &Published| true,
            note_overwritten,
        )
        .handle_from_client(action_quota, admit_remote_action)
        .handle_from_client(solicited, take_completion)
        .handle_from_client(solicited, receive_answer)
        .add_systems(
            Phase::ServerReceive,
            (
                measure_load.before(ServerSystems::Read),
                // It changes nothing, so its order does not matter.
                prefetch_requesters
                    .in_set(ServerSystems::ReadBatches)
                    .ambiguous_with(ServerSystems::ReadBatches),
                advance_actions.in_set(ServerSystems::AfterRequests),
            ),
        );
}
