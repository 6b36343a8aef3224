//! Numbers a server's ticks.

use std::time::Duration;

use ambit_core::tick::{MAX_TICK, snapshot::TIMESTEPS};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{motion::time_scale::TimeScale, shared::clock::WorldClock};

/// The count is left alone while it is within this many ticks of game time.
const SLACK: f64 = 1.5;
/// A count that is further ahead than this is set back. That happens only when a server joins a cluster.
const MAX_WAIT: f64 = 64.0;

/// Which tick each world time has. The servers of a cluster take their leader's.
#[derive(Resource, Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TickClock {
    since: Duration,
    tick: f64,
    /// `None` until the server first runs.
    per_second: Option<f64>,
}

impl TickClock {
    fn tick_at(&self, time: Duration) -> f64 {
        let elapsed = time.as_secs_f64() - self.since.as_secs_f64();
        (self.tick + elapsed * self.per_second.unwrap_or(0.0)).clamp(0.0, MAX_TICK as f64 / 2.0)
    }
}

/// The tick that a server is running, or ran last.
#[derive(Resource, Default)]
pub(crate) struct ServerTick {
    pub tick: u64,
    pub timestep: Duration,
    /// The world time that it simulates up to, and that the tick before did.
    pub time: Duration,
    pub start: Duration,
}

pub(super) fn follow_game_time(
    mut ticks: ResMut<TickClock>,
    (scale, clock, fixed): (Res<TimeScale>, Res<WorldClock>, Res<Time<Fixed>>),
) {
    let per_second = Some(scale.rate().speed() / fixed.timestep().as_secs_f64());
    if ticks.per_second.is_none() {
        ticks.per_second = per_second;
    } else if ticks.per_second != per_second {
        let since = clock.frame_start();
        *ticks = TickClock { since, tick: ticks.tick_at(since), per_second };
    }
}

/// Numbers this fixed tick. Returns false if it must be left out, since the count is ahead of the cluster's.
pub(super) fn advance_tick(
    mut now: ResMut<ServerTick>,
    ticks: Res<TickClock>,
    (clock, fixed, time): (Res<WorldClock>, Res<Time<Fixed>>, Res<Time<Virtual>>),
) -> bool {
    assert!(
        TIMESTEPS.contains(&fixed.delta()),
        "a game with ticks needs a `Time<Fixed>` timestep from 1 ms to 1 s, not {:?}",
        fixed.delta()
    );
    let speed = time.effective_speed_f64().max(1e-6);
    // Fixed ticks trail the frame by what the accumulator still holds.
    let time = clock.now().saturating_sub(fixed.overstep().div_f64(speed));
    let ahead = (now.tick + 1) as f64 - ticks.tick_at(time);
    let tick = match ahead {
        _ if ahead.abs() <= SLACK => now.tick + 1,
        0.0..=MAX_WAIT => return false,
        _ => ticks.tick_at(time).round() as u64,
    };
    *now = ServerTick {
        tick,
        timestep: fixed.delta(),
        time,
        start: time.saturating_sub(fixed.delta().div_f64(speed)),
    };
    true
}
