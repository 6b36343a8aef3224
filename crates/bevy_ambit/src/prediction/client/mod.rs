//! The client's side of ticks.

pub(crate) mod actions;
pub(crate) mod existence;
pub(crate) mod history;
pub(crate) mod interpolate;
pub(crate) mod lifetimes;
pub(crate) mod link;
pub(crate) mod rollback;
pub(crate) mod ticks;
pub(crate) mod timelines;
pub(crate) mod tracks;

use ambit_core::tick::stream;
use bevy::prelude::*;

use self::{
    actions::{PendingActions, time_action},
    existence::Lifetimes,
    history::History,
    interpolate::interpolate,
    lifetimes::end_hidden,
    link::{TickLink, advance_clocks, change_server, note_view, receive_snapshot, send_inputs},
    rollback::reconcile,
    ticks::{make_input, run_tick},
    timelines::{Timelines, switch_timelines},
    tracks::Tracks,
};
use super::{
    display::{Display, DrawBetweenTicks, blend_from},
    effects::FiredEffects,
    input::LocalInputs,
    pose_history::{Moment, record_poses},
    timeline::CurrentTimeline,
};
use crate::{
    action::client::resume::note_first_unanswered,
    connection::client::{
        handlers::ServerMessageAppExt, hooks::SessionEnded, send::send_to_server,
    },
    replication::client::{diverted::Diverted, hooks::ReceiveHooks},
    shared::{
        hooks::HookAppExt,
        role::Role,
        schedule::{AmbitSystems, Phase},
        systems::call,
    },
};

pub(super) fn plugin(app: &mut App) {
    let is_client = || resource_equals(Role::Client);
    app.init_resource::<Diverted>()
        .init_resource::<History>()
        .init_resource::<Lifetimes>()
        .init_resource::<PendingActions>()
        .init_resource::<TickLink>()
        .init_resource::<Timelines>()
        .init_resource::<Tracks>()
        .add_hook(change_server)
        .add_hook(time_action)
        .add_hook(forget_session)
        .handle_bytes_from_server(&stream::TAGS, receive_snapshot)
        .add_systems(
            RunFixedMainLoop,
            run_frame
                .run_if(is_client())
                .after(RunFixedMainLoopSystems::FixedMainLoop)
                .before(RunFixedMainLoopSystems::AfterFixedMainLoop),
        )
        .add_systems(
            Phase::ClientSend,
            send_inputs.run_if(is_client()).after(note_first_unanswered).before(send_to_server),
        )
        .add_systems(
            PostUpdate,
            (note_view, (|| Moment::Frame).pipe(record_poses))
                .chain()
                .after(DrawBetweenTicks)
                .in_set(AmbitSystems::Smooth)
                .run_if(is_client()),
        );
    ReceiveHooks::add::<CurrentTimeline, Diverted>(app);
}

/// Brings both timelines up to this frame.
fn run_frame(world: &mut World) {
    let Some(due_ticks) = call(world, advance_clocks, ()) else { return };
    let crossed = switch_timelines(world);
    interpolate(world);
    if !crossed.is_empty() {
        call(world, blend_from, crossed);
    }
    end_hidden(world);
    reconcile(world);
    for _ in 0..due_ticks {
        // A system or an observer of the game's may have ended the session.
        let Some(number) = call(world, make_input, ()) else { break };
        run_tick(world, number, false);
    }
}

fn forget_session(_: InMut<SessionEnded>, mut commands: Commands) {
    commands.insert_resource(Display::default());
    commands.insert_resource(Diverted::default());
    commands.insert_resource(FiredEffects::default());
    commands.insert_resource(History::default());
    commands.insert_resource(Lifetimes::default());
    commands.insert_resource(LocalInputs::default());
    commands.insert_resource(PendingActions::default());
    commands.insert_resource(TickLink::default());
    commands.insert_resource(Timelines::default());
    commands.insert_resource(Tracks::default());
}
