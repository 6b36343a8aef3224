//! What the scenes need of a library: a server with two clients, and the means to watch their screens.

use std::time::{Duration, Instant};

use bevy::{
    app::MainScheduleOrder, ecs::schedule::ScheduleLabel, prelude::*, time::TimeUpdateStrategy,
};
use bevy_ambit::LinkConditions;

use super::rules::{FRAME, HalfWidth, Movement, Stick};

#[derive(Clone, Copy)]
pub struct Setting {
    pub movement: Movement,
    pub link: LinkConditions,
    pub seed: u64,
    /// The length of a scene.
    pub frames: usize,
}

/// One of the two players.
#[derive(Clone, Copy)]
pub enum Who {
    Runner,
    /// It has no body, so it is never in the runner's way.
    Onlooker,
}

/// Of the runner's client, since it started. Bytes are those of the packets that the library gives its transport.
#[derive(Clone, Copy)]
pub struct Totals {
    pub bytes_up: u64,
    pub bytes_down: u64,
    pub rollbacks: u64,
}

pub trait Stage: Sized {
    /// The players need not have joined yet.
    fn new(setting: Setting, half_width: HalfWidth) -> Self;
    /// Runs one frame of the server, and then of each client.
    fn step(&mut self);
    fn server(&mut self) -> &mut World;
    fn client(&mut self, who: Who) -> &mut World;
    /// The runner jumps.
    fn jump(&mut self);
    /// The runner launches a projectile.
    fn launch(&mut self);
    /// The onlooker shoots.
    fn fire(&mut self, target: Vec2);
    fn spawn_crate(&mut self, position: Vec2);
    /// Where this player's screen has the runner.
    fn drawn(&mut self, who: Who) -> Vec2;
    /// Where the server has the runner.
    fn truth(&mut self) -> Vec2;
    /// A number for each projectile on the onlooker's screen.
    fn projectiles_drawn(&mut self) -> Vec<u64>;
    fn totals(&mut self) -> Totals;

    /// A stage on which both players have joined, and their clocks have settled.
    fn start(setting: Setting, half_width: f32) -> Self {
        let mut stage = Self::new(setting, HalfWidth(half_width));
        stage.run_frames(300);
        stage
    }

    fn run_frames(&mut self, frames: usize) {
        for _ in 0..frames {
            self.step();
        }
    }

    fn hold_stick(&mut self, stick: f32) {
        self.client(Who::Runner).insert_resource(Stick(stick));
    }

    /// That of the runner's client.
    fn work(&mut self) -> Work {
        *self.client(Who::Runner).resource()
    }
}

/// What an app has done so far.
#[derive(Resource, Clone, Copy, Default)]
pub struct Work {
    frame_started: Option<Instant>,
    pub frame_time: Duration,
    /// Without the replayed ones.
    pub ticks: u32,
}

/// Makes a client's clock run this many times too fast, as a cheat would.
#[derive(Resource)]
pub struct SpeedHack(pub u32);

/// The schedules before and after all the others.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
enum Frame {
    Start,
    End,
}

pub fn instrument(app: &mut App) {
    let start = |mut work: ResMut<Work>| work.frame_started = Some(Instant::now());
    let stop = |mut work: ResMut<Work>| {
        let taken = work.frame_started.take().map(|started| started.elapsed());
        work.frame_time += taken.unwrap_or_default();
    };
    let hack = |hack: If<Res<SpeedHack>>, mut strategy: ResMut<TimeUpdateStrategy>| {
        *strategy = TimeUpdateStrategy::ManualDuration(FRAME * hack.0.0);
    };
    app.init_resource::<Work>()
        .add_systems(Frame::Start, (start, hack))
        .add_systems(Frame::End, stop);
    let mut order = app.world_mut().resource_mut::<MainScheduleOrder>();
    order.labels.insert(0, Frame::Start.intern());
    order.labels.push(Frame::End.intern());
}

pub fn count_tick(mut work: ResMut<Work>) {
    work.ticks += 1;
}
