//! `round_triggered`: encodes what changed, once, and gives each viewer what is due.

use std::time::Duration;

use ambit_core::viewer::Round;
use bevy::{platform::time::Instant, prelude::*};

use super::{
    arrivals::{NewArrivals, send_first_views},
    despawns::forget_old_despawns,
    diagnostics::measure_round,
    early_publishing::{EarlyPublishing, publish_early},
    publish::publish_dirty,
    relevance::Relevance,
    sleep::put_to_sleep,
    unseen::{Sighting, hide_far_masters, wake_in_view},
    viewers::{RoundWork, run_postponed_viewers, run_viewers},
};
use crate::{
    replication::components::MasterTable,
    shared::{
        clock::WorldClock,
        hooks::run_hooks,
        settings::AmbitSettings,
        stats::AmbitStats,
        steps::{as_step, defer_step},
        systems::call,
    },
};

#[derive(Resource, Default)]
pub(crate) struct NextRound(Duration);

/// A round is about to run. The hooks may tell viewers what to wait for.
pub(crate) struct RoundStarting;

pub(crate) fn round_triggered(
    mut next: ResMut<NextRound>,
    settings: Res<AmbitSettings>,
    clock: Res<WorldClock>,
    time: Res<Time<Real>>,
    stats: Res<AmbitStats>,
    mut masters: ResMut<MasterTable>,
    arrivals: NewArrivals,
    mut early: ResMut<EarlyPublishing>,
    mut commands: Commands,
) {
    let now = clock.now();
    let round = Round {
        now,
        real_time: time.elapsed(),
        interval: settings.round_interval,
        settle: settings.settle_time,
        edge_margin: settings.edge_margin.max(0.0),
        look_ahead: settings.look_ahead.max(settings.round_interval).as_secs_f32(),
        loosening: stats.loosening,
        scheduler: settings.scheduler,
    };
    // The second test notices an interval that has been shortened.
    if now < next.0 && next.0 - now <= round.interval {
        let arrivals = Vec::from_iter(&arrivals);
        if !arrivals.is_empty() {
            commands
                .queue(as_step(move |world: &mut World| send_first_views(world, round, arrivals)));
        }
        // The round is due in the next frame, if that is as long as this one.
        if next.0 - now <= time.delta() && early.is_wanted(&masters) {
            commands.queue(as_step(publish_early));
        }
        return masters.between_rounds();
    }
    early.begin_round(&masters);
    // Keep the beat through uneven frames, but do not run the rounds that a stall skipped.
    let on_beat = next.0.saturating_add(round.interval);
    next.0 =
        if next.0 <= now && now < on_beat { on_beat } else { now.saturating_add(round.interval) };
    commands.queue(as_step(move |world: &mut World| run_round(world, round)));
}

fn run_round(world: &mut World, round: Round) {
    let started = Instant::now();
    run_hooks(world, RoundStarting);
    let sighting = wake_in_view(world, round);
    publish_dirty(world);
    world.resource_mut::<MasterTable>().begin_round(round.now);
    call(world, forget_old_despawns, ());
    let postponed = run_viewers(world, round);
    // This leaves out disabled masters.
    world.run_system_cached(put_to_sleep).expect("its data always exists");
    world.resource_mut::<EarlyPublishing>().was_round_split = !postponed.is_empty();
    if postponed.is_empty() {
        return finish_round(world, round, sighting, started.elapsed());
    }
    // The next frame begins with the rest, unless another step comes sooner. So no step meets a round that is half done.
    world.resource_mut::<MasterTable>().suspend_round();
    world.resource_mut::<AmbitStats>().split_rounds += 1;
    let first_part = started.elapsed();
    defer_step(world, move |world| {
        let resumed = Instant::now();
        let round = Round { real_time: world.resource::<Time<Real>>().elapsed(), ..round };
        run_postponed_viewers(world, round, postponed);
        finish_round(world, round, sighting, first_part + resumed.elapsed());
    });
}

/// After all the viewers have run, which has taken `so_far` since the round began.
fn finish_round(world: &mut World, round: Round, sighting: Option<Sighting>, so_far: Duration) {
    let started = Instant::now();
    world.resource_mut::<MasterTable>().finish_round();
    world.resource_mut::<Relevance>().note_round(round);
    if let Some(sighting) = sighting {
        hide_far_masters(world, sighting);
    }
    let totals = world.resource_mut::<RoundWork>().take_totals();
    trace!(viewers = totals.viewers, bytes = totals.bytes, deferred = totals.deferred, "round");
    world.resource_mut::<AmbitStats>().count_round(&totals, so_far + started.elapsed());
    call(world, measure_round, totals);
}
