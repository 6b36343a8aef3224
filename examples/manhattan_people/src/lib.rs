//! Manhattan People: avatars walk a square of short walls, and turn when they bump a wall or each
//! other. The workload is that of section V of the SEVE paper (Gupta, Demers, Gehrke and others).
//!
//! This library is the game, the same in every app. The binary runs it.

mod city;
mod errands;
pub mod market;
mod rules;
mod scenario;
mod steering;

use std::{collections::BTreeSet, path::PathBuf, sync::Arc, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{Controls, prelude::*};
use bevy_ambit_store::prelude::*;
use serde::{Deserialize, Serialize};

pub use self::{
    city::{City, Heading},
    errands::{Bot, Errand, NobodyNear, PriceRose},
    rules::{Gait, Move, Walker},
    scenario::{Evaluator, Scenario, SharedRules},
    steering::Steering,
};

/// The game's types, rules and steering.
#[derive(Clone)]
pub struct ManhattanPlugin {
    /// The walls. Apps in one process can share them.
    pub city: Arc<City>,
    /// Who evaluates walking and picking up.
    pub evaluation: Evaluation,
    /// Whether there are coins and stalls, and anything to do but walk.
    pub market: bool,
    /// Units a second.
    pub speed: f32,
    /// How far a move looks for people. It should hold all who could be met within a stride.
    pub move_reach: f32,
    /// The side of the central square in which avatars start. With `None`, they start anywhere.
    pub start_within: Option<f32>,
    /// Each avatar's.
    pub zones: ConsistencyZones,
    /// Real time that each evaluation of a move burns, to stand for costlier rules.
    pub move_cost: Duration,
    /// The file that a server keeps the world in.
    pub world: Option<PathBuf>,
}

impl ManhattanPlugin {
    /// The whole game, evaluated on the server.
    pub fn new(city: Arc<City>) -> Self {
        let zones = ConsistencyZones::new([
            Zone::within(90.0),
            Zone::within(180.0)
                .time(Duration::from_millis(500))
                .sequence(10)
                .fuzziness(0.2)
                .latency(Duration::from_millis(200)),
            Zone::within(280.0)
                .time(Duration::from_secs(2))
                .value(15.0)
                .fuzziness(0.3)
                .latency(Duration::from_millis(300)),
        ]);
        Self {
            speed: 40.0,
            move_reach: 70.0,
            start_within: None,
            zones: zones.with_axes(ZoneAxes::Xy),
            city,
            evaluation: Evaluation::Server,
            market: true,
            move_cost: Duration::ZERO,
            world: None,
        }
    }
}

/// The coins that each avatar brings.
pub const STARTING_COINS: u32 = 6;

/// A person.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[require(market::Waves)]
pub struct Avatar {
    /// The lowest that was free when its player joined.
    pub number: u32,
}

impl Plugin for ManhattanPlugin {
    fn build(&self, app: &mut App) {
        app.replicate_motion::<Transform>()
            .replicate::<Avatar>()
            .replicate::<Walker>()
            .add_action_with::<Move>(self.evaluation)
            .share::<Gait>(Gait {
                speed: self.speed,
                reach: self.move_reach.ceil() as u16,
                cost: self.move_cost,
                evaluations: default(),
            })
            .insert_resource(Newcomers {
                start_within: self.start_within,
                zones: self.zones.clone(),
            })
            .share::<City>(self.city.clone())
            .init_resource::<Steering>()
            .add_observer(welcome)
            .add_systems(Update, steering::steer.run_if(playing));
        market::register(app, self.evaluation);
        if self.market {
            app.add_plugins((market::open, errands::plugin));
        }
        if let Some(file) = &self.world {
            app.add_plugins(StorePlugin::file(file));
        }
        app.persist_position::<Transform>()
            .persist::<Avatar>("avatar")
            .persist::<Walker>("walker")
            .persist::<market::Purse>("purse")
            .persist::<market::Price>("price")
            .persist::<market::Coin>("coin");
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        let sight = self.zones.zones().last().map_or(0.0, |zone| zone.radius);
        (settings.top_speed, settings.max_chain_reach) = (self.speed, 1.5 * sight);
        settings.exchange_timeout = Duration::from_secs(8);
    }
}

/// The demo has no logins, so a player with no token is whoever has the lowest number that is not in the game.
fn welcome(joined: On<ClientJoined>, mut commands: Commands) {
    let client = joined.client;
    commands.queue(move |world: &mut World| {
        let taken = BTreeSet::from_iter(world.query::<&PlayerId>().iter(world).map(|it| it.0));
        let own = world.get::<PlayerId>(client).map(|player| player.0 as u32);
        let number = own
            .or_else(|| (1..).find(|number| !taken.contains(&u64::from(*number))))
            .expect("some are free");
        // This gives back the avatar that the store has for that player.
        let Ok(mut entity) = world.get_entity_mut(client) else { return };
        entity.insert(PlayerId(number.into()));
        world.flush();
        if world.get::<Controls>(client).is_none() {
            world.spawn(avatar(world.resource::<Shared<City>>(), world.resource(), number, client));
        }
    });
}

#[derive(Resource)]
struct Newcomers {
    start_within: Option<f32>,
    zones: ConsistencyZones,
}

fn avatar(city: &City, newcomers: &Newcomers, number: u32, client: Entity) -> impl Bundle + use<> {
    let mut rng = fastrand::Rng::with_seed(city.seed().rotate_left(32) ^ u64::from(number));
    // The first to join is the player, who should start among people and not at an edge.
    let spread =
        newcomers.start_within.unwrap_or(city.side()) / if number == 1 { 10.0 } else { 1.0 };
    (
        Persistent,
        Avatar { number },
        market::Purse { coins: STARTING_COINS, apples: 1 },
        Walker { heading: Heading::random(&mut rng), bumps: 0 },
        Transform::from_translation(city.free_spot(&mut rng, spread).extend(0.0)),
        ControlledBy(client),
        Pivot::of(client),
        newcomers.zones.clone(),
    )
}
