//! The side that holds the masters.

mod advice;
mod arrivals;
mod change_ticks;
pub(crate) mod changes;
pub(crate) mod checks;
mod classify;
pub(crate) mod commits;
pub(crate) mod cycles;
pub(crate) mod despawns;
pub(crate) mod diagnostics;
pub(crate) mod disabled;
pub(crate) mod early_publishing;
pub(crate) mod finders;
pub(crate) mod interest;
pub(crate) mod placement;
pub(crate) mod publish;
pub(crate) mod relevance;
pub(crate) mod round;
pub(crate) mod sleep;
pub(crate) mod unseen;
pub(crate) mod view;
pub(crate) mod viewers;
pub(crate) mod withheld;
pub(crate) mod workers;

use ambit_core::wire::ack;
use bevy::prelude::*;

use self::{
    commits::{EagerWrites, send_eager_writes},
    disabled::watch_disablers,
    early_publishing::EarlyPublishing,
    relevance::Relevance,
    round::{NextRound, round_triggered},
    view::{HolderIndex, close_view, open_view, receive_acks},
    viewers::RoundWork,
    withheld::Withheld,
};
use crate::{
    connection::server::{ServerSystems, handlers::ClientMessageAppExt},
    shared::{
        hooks::HookAppExt,
        steps::{has_deferred_step, run_deferred_step},
    },
};

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<EagerWrites>()
        .init_resource::<EarlyPublishing>()
        .init_resource::<HolderIndex>()
        .init_resource::<NextRound>()
        .init_resource::<Relevance>()
        .init_resource::<Withheld>()
        .init_resource::<RoundWork>()
        .add_plugins((
            advice::plugin,
            changes::plugin,
            classify::plugin,
            cycles::plugin,
            placement::plugin,
            despawns::plugin,
            diagnostics::plugin,
            unseen::plugin,
        ))
        .add_hook(open_view)
        .add_hook(close_view)
        .batch_from_clients(ack::TAG)
        .add_systems(First, run_deferred_step.run_if(has_deferred_step).after(watch_disablers))
        .add_systems(PreUpdate, receive_acks.in_set(ServerSystems::ReadBatches))
        .add_systems(
            PostUpdate,
            (
                send_eager_writes.run_if(|writes: Res<EagerWrites>| !writes.keys.is_empty()),
                round_triggered,
            )
                .chain()
                .in_set(ServerSystems::Produce),
        );
}
