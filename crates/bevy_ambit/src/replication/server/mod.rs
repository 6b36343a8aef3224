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
use bevy::{ecs::message::MessageUpdateSystems, prelude::*, time::TimeSystems};

use self::{
    changes::note_frame_began,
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
    shared::{hooks::HookAppExt, schedule::Phase, steps::run_deferred_step},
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
            checks::plugin,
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
        .add_systems(First, begin_frame.after(MessageUpdateSystems).after(TimeSystems))
        .add_systems(Phase::ServerReceive, receive_acks.in_set(ServerSystems::ReadBatches))
        .add_systems(
            Phase::ServerSend,
            (
                send_eager_writes.run_if(|writes: Res<EagerWrites>| !writes.keys.is_empty()),
                round_triggered,
            )
                .chain()
                .in_set(ServerSystems::Produce),
        );
}

fn begin_frame(world: &mut World) {
    note_frame_began(world);
    watch_disablers(world);
    // The rest of a split round.
    run_deferred_step(world);
}
