//! The walk: avatars wander in a square, and each is its client's pivot.

use std::{f32::consts::TAU, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

pub const ROUND: Duration = Duration::from_millis(100);
/// Each zone's radius, and its time bound in rounds.
pub const ZONES: [(f32, u32); 3] = [(120.0, 1), (200.0, 5), (500.0, 10)];
const SPEED: f32 = 20.0;
/// The chance of a new heading in each round.
pub const TURN_CHANCE: f32 = 1.0 / 30.0;

/// The side of the square that gives this many players the town's density.
pub fn side_for(players: u32) -> f32 {
    5_000.0 * (players as f32 / 1_000.0).sqrt()
}

/// A position that is sent as it is, with no dead reckoning.
#[derive(Component, Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spot(pub Vec2);

/// A unit vector.
#[derive(Component, Serialize, Deserialize)]
#[require(Steered)]
pub struct Heading(Vec2);

/// The heading that a player wants, as an angle.
#[derive(Serialize, Deserialize)]
pub struct Input(pub f32);

impl NetMessage for Input {
    const RELIABLE: bool = false;
}

#[derive(Resource)]
pub struct Square {
    side: f32,
    turn_chance: f32,
    rng: fastrand::Rng,
}

impl Square {
    pub fn new(side: f32) -> Self {
        Self { side, turn_chance: TURN_CHANCE, rng: fastrand::Rng::with_seed(1) }
    }

    fn any_heading(&mut self) -> Heading {
        Heading(Vec2::from_angle(self.rng.f32() * TAU))
    }

    pub fn any_start(&mut self) -> (Vec2, Heading) {
        (vec2(self.rng.f32(), self.rng.f32()) * self.side, self.any_heading())
    }

    /// Where a walker is one round later.
    pub fn stride(&mut self, from: Vec2, heading: &mut Heading) -> Vec2 {
        if self.rng.f32() < self.turn_chance {
            *heading = self.any_heading();
        }
        let step = SPEED * ROUND.as_secs_f32();
        let ahead = from + heading.0 * step;
        let outside = ahead.cmplt(Vec2::ZERO) | ahead.cmpgt(Vec2::splat(self.side));
        heading.0 = Vec2::select(outside, -heading.0, heading.0);
        from + heading.0 * step
    }
}

/// The walk on Ambit, for a server or a client.
#[derive(Clone, Copy)]
pub struct Walk {
    pub side: f32,
    pub reckoning: bool,
    /// Whether the clients choose the headings, and not the server.
    pub steered: bool,
}

impl Plugin for Walk {
    fn build(&self, app: &mut App) {
        if self.reckoning {
            app.replicate_motion::<Transform>();
        } else {
            app.replicate::<Spot>();
        }
        let turn_chance = if self.steered { 0.0 } else { TURN_CHANCE };
        let zones = ZONES.map(|(radius, rounds)| Zone::within(radius).time(ROUND * rounds));
        let (zones, reckoning) = (ConsistencyZones::new(zones), self.reckoning);
        let spawn_avatar =
            move |joined: On<ClientJoined>, mut square: ResMut<Square>, mut commands: Commands| {
                let (at, heading) = square.any_start();
                commands
                    .spawn((Replicated, Transform::from_translation(at.extend(0.0)), heading))
                    .insert((ControlledBy(joined.client), Pivot::of(joined.client), zones.clone()))
                    .insert_if(Spot(at), || !reckoning);
            };
        app.insert_resource(Square { turn_chance, ..Square::new(self.side) })
            .insert_resource(Time::<Fixed>::from_duration(ROUND))
            .add_client_message::<Input>()
            .add_observer(spawn_avatar)
            .add_systems(FixedUpdate, (steer, walk).chain().run_if(serving));
        app.world_mut().resource_mut::<AmbitSettings>().max_clients = 200_000;
    }
}

fn steer(
    mut inputs: MessageReader<FromClient<Input>>,
    clients: Query<&bevy_ambit::Controls>,
    mut avatars: Query<(&mut Heading, &mut Steered)>,
) {
    for input in inputs.read().filter(|input| input.0.is_finite()) {
        for avatar in clients.get(input.client).into_iter().flat_map(|all| all.iter()) {
            if let Ok((mut heading, mut steered)) = avatars.get_mut(avatar) {
                steered.inputs += 1;
                // A player who repeats a heading has not undone a turn at the edge.
                if std::mem::replace(&mut steered.angle, input.0) != input.0 {
                    heading.0 = Vec2::from_angle(input.0);
                }
            }
        }
    }
}

/// What an avatar's player has sent.
#[derive(Component, Default)]
pub struct Steered {
    angle: f32,
    pub inputs: u64,
}

fn walk(
    mut avatars: Query<(&mut Transform, &mut Heading, Option<&mut Spot>)>,
    mut square: ResMut<Square>,
) {
    for (mut transform, mut heading, spot) in &mut avatars {
        let to = square.stride(transform.translation.truncate(), &mut heading);
        transform.translation = to.extend(0.0);
        spot.into_iter().for_each(|mut spot| spot.0 = to);
    }
}
