//! The stage on Ambit.

mod game;

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_testing::{Player, Simulation};

use self::game::{Fire, Jump, Launch};
use super::{
    rules::{self, FRAME, HALF_SIZE, HalfWidth, Projectile},
    stage::{self, Setting, Stage, Totals, Who},
};

#[derive(Clone, Copy)]
struct Character {
    player: Player,
    master: Entity,
}

pub struct AmbitStage {
    sim: Simulation,
    runner: Character,
    onlooker: Character,
}

impl AmbitStage {
    fn player(&self, who: Who) -> Player {
        match who {
            Who::Runner => self.runner.player,
            Who::Onlooker => self.onlooker.player,
        }
    }

    fn press<P: TickInput>(&mut self, who: Who, press: P) {
        let system = |In(press): In<P>,
                      own: Single<Entity, With<Controlled>>,
                      mut inputs: Inputs| inputs.press(*own, press);
        self.client(who)
            .run_system_cached_with(system, press)
            .expect("the player has its character");
    }
}

impl Stage for AmbitStage {
    fn new(setting: Setting, half_width: HalfWidth) -> Self {
        let mut sim = Simulation::new(setting.seed, move |app| {
            game::set_up(app, setting.movement, half_width);
            app.add_plugins(stage::instrument)
                .add_systems(Simulate, stage::count_tick.run_if(not(replaying)));
        });
        sim.set_frame(FRAME);
        sim.skip_checks();
        let mut join = |position: Vec3| {
            let player = sim.join(setting.link);
            let client = sim.client_entity(player);
            // The first holds the whole room, so every crate is predicted.
            let zones = ConsistencyZones::new([
                Zone::within(24.0).predicted(),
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
        Self { sim, runner, onlooker }
    }

    fn step(&mut self) {
        self.sim.step();
    }

    fn server(&mut self) -> &mut World {
        self.sim.server()
    }

    fn client(&mut self, who: Who) -> &mut World {
        self.sim.client(self.player(who))
    }

    fn jump(&mut self) {
        self.press(Who::Runner, Jump);
    }

    fn launch(&mut self) {
        self.sim.submit(self.runner.player, self.runner.master, Launch);
    }

    fn fire(&mut self, target: Vec2) {
        self.press(Who::Onlooker, Fire(target));
    }

    fn spawn_crate(&mut self, position: Vec2) {
        self.server().spawn((
            Replicated,
            rules::crate_body(),
            Transform::from_translation(position.extend(0.0)),
        ));
    }

    fn drawn(&mut self, who: Who) -> Vec2 {
        let drawn = self.sim.seen::<GlobalTransform>(self.player(who), self.runner.master);
        drawn.expect("the runner is in view").translation().xy()
    }

    fn truth(&mut self) -> Vec2 {
        self.sim
            .server()
            .get::<Transform>(self.runner.master)
            .expect("it has a position")
            .translation
            .xy()
    }

    fn projectiles_drawn(&mut self) -> Vec<u64> {
        let world = self.client(Who::Onlooker);
        let mut drawn = world.query_filtered::<&NetId, (With<Projectile>, With<GlobalTransform>)>();
        drawn.iter(world).map(|id| id.to_bits()).collect()
    }

    fn totals(&mut self) -> Totals {
        Totals {
            bytes_up: self.sim.bytes_from(self.runner.player),
            bytes_down: self.sim.bytes_to(self.runner.player),
            rollbacks: self.client(Who::Runner).resource::<TickStats>().rollbacks,
        }
    }
}
