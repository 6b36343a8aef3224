//! A server with a player and an onlooker, and the means to watch their screens.

use std::time::{Duration, Instant};

use bevy::{
    prelude::*,
    time::{TimeSystems, TimeUpdateStrategy},
};
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_testing::{Player, Simulation};

use super::game::{self, FRAME, HALF_SIZE, HalfWidth, Movement, Stick};

#[derive(Clone, Copy)]
pub struct Setting {
    pub movement: Movement,
    pub link: LinkConditions,
    pub seed: u64,
    /// The length of a scene.
    pub frames: usize,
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

#[derive(Clone, Copy)]
pub struct Character {
    pub player: Player,
    pub master: Entity,
}

pub struct Stage {
    pub sim: Simulation,
    pub runner: Character,
    /// It has no body, so it is never in the runner's way.
    pub onlooker: Character,
}

fn instrument(app: &mut App) {
    let start = |mut work: ResMut<Work>| work.frame_started = Some(Instant::now());
    let stop = |mut work: ResMut<Work>| {
        let taken = work.frame_started.take().map(|started| started.elapsed());
        work.frame_time += taken.unwrap_or_default();
    };
    let hack = |hack: If<Res<SpeedHack>>, mut strategy: ResMut<TimeUpdateStrategy>| {
        *strategy = TimeUpdateStrategy::ManualDuration(FRAME * hack.0.0);
    };
    app.init_resource::<Work>()
        .add_systems(First, (start, hack).before(TimeSystems))
        .add_systems(Simulate, (|mut work: ResMut<Work>| work.ticks += 1).run_if(not(replaying)))
        .add_systems(Last, stop);
}

impl Stage {
    pub fn new(setting: Setting, half_width: f32) -> Self {
        let mut sim = Simulation::new(setting.seed, move |app| {
            game::set_up(app, setting.movement, HalfWidth(half_width));
            instrument(app);
        });
        sim.set_frame(FRAME);
        sim.skip_checks();
        let mut join = |position: Vec3| {
            let player = sim.join(setting.link);
            let client = sim.client_entity(player);
            let zones = ConsistencyZones::new([
                Zone::within(12.0).predicted(),
                Zone::within(60.0).interpolated(),
            ]);
            let at = Transform::from_translation(position);
            let master = sim
                .server()
                .spawn((Replicated, at, ControlledBy(client), Pivot::of(client), zones))
                .id();
            Character { player, master }
        };
        let (runner, onlooker) = (join(Vec3::Y * HALF_SIZE), join(Vec3::ZERO));
        game::add_body(&mut sim.server().entity_mut(runner.master), setting.movement);
        sim.run_for(Duration::from_secs(3));
        Self { sim, runner, onlooker }
    }

    pub fn hold_stick(&mut self, stick: f32) {
        self.sim.client(self.runner.player).insert_resource(Stick(stick));
    }

    pub fn press<P: TickInput>(&mut self, by: Character, press: P) {
        let system = |In(press): In<P>,
                      own: Single<Entity, With<Controlled>>,
                      mut inputs: Inputs| inputs.press(*own, press);
        self.sim
            .client(by.player)
            .run_system_cached_with(system, press)
            .expect("the player has its character");
    }

    /// Where `viewer`'s screen has the runner.
    pub fn drawn(&self, viewer: Character) -> Vec2 {
        let drawn = self.sim.seen::<GlobalTransform>(viewer.player, self.runner.master);
        drawn.expect("the runner is in view").translation().xy()
    }

    /// Where the server has the runner.
    pub fn truth(&mut self) -> Vec2 {
        self.sim
            .server()
            .get::<Transform>(self.runner.master)
            .expect("it has a position")
            .translation
            .xy()
    }

    /// A resource of the runner's client.
    pub fn of_runner<R: Resource + Clone>(&mut self) -> R {
        self.sim.client(self.runner.player).resource::<R>().clone()
    }
}
