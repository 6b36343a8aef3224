//! The server's side of ticks.

pub(crate) mod actions;
pub(crate) mod candidates;
pub(crate) mod clock;
pub(crate) mod handoff;
pub(crate) mod inputs;
pub(crate) mod new_masters;
pub(crate) mod sampling;
pub(crate) mod sent_motions;
pub(crate) mod snapshots;
pub(crate) mod stream;

use ambit_core::{tick::input::InputPacket, wire::messages::WireMessage};
use bevy::{
    ecs::{message::signal_message_update_system, schedule::ScheduleLabel},
    prelude::*,
};

use self::{
    actions::{
        hold_action, release_at_end, release_before_tick, release_overdue, release_undecided,
        timed_quota,
    },
    candidates::choose_candidates,
    clock::{ServerTick, TickClock, advance_tick, follow_game_time},
    handoff::await_inputs,
    inputs::{drop_presses_while_paused, receive_inputs, take_inputs},
    new_masters::introduce_new_masters,
    sampling::{Samples, note_moves_outside_tick, sample},
    snapshots::send_snapshots,
    stream::{Streams, close_streams, open_stream},
};
use super::{
    display::{Display, begin_step, end_step},
    pose_history::{Moment, record_poses},
    settings::TickSettings,
    simulate::{WorldTick, simulate},
    spawning::start_spawn_ids,
};
use crate::{
    action::server::pipeline::advance_actions,
    connection::server::{ServerSystems, handlers::ClientMessageAppExt},
    message::queue::deliver_messages,
    replication::server::{round::round_triggered, view::receive_acks, viewers::KeepRoundsWhole},
    shared::{
        hooks::HookAppExt,
        role::{playing, serving},
        schedule::{Phase, add_single_threaded},
        systems::call,
    },
};

/// The steps of one tick on a server.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct RunServerTick;

/// Lets held actions run, just before the frame's other actions are advanced.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ReleaseActions;

pub(super) fn plugin(app: &mut App) {
    add_single_threaded(app, RunServerTick);
    app.add_systems(
        RunServerTick,
        (
            (close_streams, await_inputs, start_spawn_ids, release_before_tick, take_inputs)
                .chain(),
            (note_moves_outside_tick, begin_step.run_if(playing)).chain(),
            run_simulate,
            (end_step.run_if(playing), moment_of_tick.pipe(record_poses)).chain(),
            (introduce_new_masters, sample, send_snapshots).chain(),
        )
            .chain(),
    );
    // Rewinding takes each master's motion just after a round for what that round has sent.
    app.init_resource::<KeepRoundsWhole>()
        .init_resource::<Samples>()
        .init_resource::<ServerTick>()
        .init_resource::<Streams>()
        .init_resource::<TickClock>()
        .add_hook(open_stream)
        .add_hook(release_at_end)
        .add_hook(release_undecided)
        .batch_from_clients(InputPacket::TAG)
        .handle_from_client(timed_quota, hold_action)
        .add_systems(
            Phase::ServerReceive,
            (
                receive_inputs.after(receive_acks).in_set(ServerSystems::ReadBatches),
                (follow_game_time, drop_presses_while_paused, release_overdue)
                    .chain()
                    .before(advance_actions)
                    .in_set(ReleaseActions)
                    .in_set(ServerSystems::AfterRequests),
            ),
        )
        .add_systems(
            FixedPostUpdate,
            run_server_tick.run_if(serving).before(signal_message_update_system),
        )
        .add_systems(
            Phase::ServerSend,
            (note_overstep, choose_candidates)
                .chain()
                .after(round_triggered)
                .before(deliver_messages)
                .in_set(ServerSystems::Produce),
        );
}

fn run_server_tick(world: &mut World) {
    if call(world, advance_tick, ()) {
        world.run_schedule(RunServerTick);
    }
}

fn run_simulate(world: &mut World) {
    let &ServerTick { tick, timestep, .. } = world.resource();
    simulate(world, WorldTick { tick, timestep, is_replay: false, input: None });
}

fn moment_of_tick(now: Res<ServerTick>, settings: Res<TickSettings>) -> Moment {
    // The rest is for the snapshot before the oldest moment, and for telling a jump there.
    let ticks_kept = settings.max_rewind.div_duration_f64(now.timestep).min(1_024.0) as u64 + 8;
    Moment::Tick { tick: now.tick, time: now.time, ticks_kept }
}

fn note_overstep(time: Res<Time<Fixed>>, mut display: ResMut<Display>) {
    display.overstep = time.overstep_fraction();
}
