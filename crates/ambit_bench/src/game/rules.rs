//! A game in which players turn and strike, among NPCs that a system moves.

use std::{
    f32::consts::TAU,
    time::{Duration, Instant},
};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

pub const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 60);
pub const SPEED: f32 = 5.0;
pub const STRIKE_RADIUS: f32 = 10.0;

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wounds(pub u32);

/// In radians, and radians a second.
#[derive(Component)]
struct Npc {
    heading: f32,
    turn_rate: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Turn(pub Vec2);

impl Action for Turn {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.glide(txn.actor(), self.0.extend(0.0) * SPEED, Duration::MAX)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Strike;

impl Action for Strike {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.area_around(footprint.actor(), STRIKE_RADIUS).write::<Wounds>();
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        for target in txn.nearby().to_vec() {
            if let Ok(wounds) = txn.get_mut::<Wounds>(target) {
                wounds.0 += 1;
            }
        }
        Ok(())
    }
}

/// What a player does in one frame: it turns five times a second, and strikes once.
pub fn choose(rng: &mut Rng) -> (Option<Turn>, Option<Strike>) {
    let turn = (rng.u8(..12) == 0).then(|| Turn(Vec2::from_angle(rng.f32() * TAU)));
    (turn, (rng.u8(..60) == 0).then_some(Strike))
}

/// The time that the game's own system has taken.
#[derive(Resource, Default)]
pub struct GameTime(pub Duration);

/// The game, in a square with this side.
#[derive(Clone, Copy)]
pub struct Rules {
    pub side: f32,
}

impl Rules {
    fn anywhere(self, rng: &mut Rng) -> impl Bundle + use<> {
        let at = vec3(rng.f32(), rng.f32(), 0.0) * self.side;
        (Replicated, Wounds(0), Transform::from_translation(at))
    }

    pub fn spawn_npcs(self, server: &mut World, count: u32) {
        let mut rng = Rng::with_seed(1);
        for _ in 0..count {
            let npc = Npc { heading: rng.f32() * TAU, turn_rate: rng.f32() * 2.0 - 1.0 };
            server.spawn((self.anywhere(&mut rng), npc));
        }
    }
}

impl Plugin for Rules {
    fn build(&self, app: &mut App) {
        let zones = ConsistencyZones::new([
            Zone::within(30.0).value(0.1),
            Zone::within(60.0).time(Duration::from_millis(500)).value(1.0),
            Zone::within(100.0).time(Duration::from_secs(2)).value(3.0),
        ]);
        let (rules, mut rng) = (*self, Rng::with_seed(2));
        let spawn_avatar = move |joined: On<ClientJoined>, mut commands: Commands| {
            let owner = (ControlledBy(joined.client), Pivot::of(joined.client));
            commands.spawn((rules.anywhere(&mut rng), owner, zones.clone()));
        };
        app.replicate_motion::<Transform>()
            .replicate::<Wounds>()
            .add_action::<Turn>()
            .add_action::<Strike>()
            .init_resource::<GameTime>()
            .add_observer(spawn_avatar)
            .add_systems(FixedUpdate, move_npcs);
        app.world_mut().resource_mut::<AmbitSettings>().max_clients = 100_000;
    }
}

fn move_npcs(
    mut npcs: Query<(&mut Transform, &mut Npc)>,
    time: Res<Time>,
    mut spent: ResMut<GameTime>,
) {
    let started = Instant::now();
    for (mut transform, mut npc) in &mut npcs {
        npc.heading += npc.turn_rate * time.delta_secs();
        transform.translation +=
            Vec2::from_angle(npc.heading).extend(0.0) * SPEED * time.delta_secs();
    }
    spent.0 += started.elapsed();
}
