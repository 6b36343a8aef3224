//! Things to do besides walking, one for each of the other consistency levels.
//!
//! Coins and apples only change hands. What the stalls take in is scattered on the streets again.

use std::time::Duration;

use bevy::{prelude::*, time::common_conditions::on_timer};
use bevy_ambit::prelude::*;
use bevy_ambit_store::{Persistent, StoreSettings, WorldOpened};
use serde::{Deserialize, Serialize};

use crate::City;

/// How near an avatar must be to pick up a coin.
pub const COIN_REACH: f32 = 14.0;
/// How near it must be to buy from a stall, or to think of trading.
pub const DEALING_REACH: f32 = 45.0;
/// What an apple costs between two people.
pub const TRADE_PRICE: u32 = 3;
/// How many coins lie in the streets at first.
pub const STREET_COINS: u32 = 150;
const STALLS_A_SIDE: u32 = 5;

pub(crate) fn register(app: &mut App, evaluation: Evaluation) {
    app.replicate_with(Replicate::<Waves>::serde().level(Level::None))
        .replicate_with(Replicate::<Purse>::serde().level(Level::Medium))
        .replicate_with(Replicate::<Price>::serde().level(Level::Medium))
        .replicate::<Coin>()
        .add_action::<Wave>()
        .add_action_with::<PickUp>(evaluation)
        .add_action::<Buy>()
        .add_action::<Sell>();
}

pub(crate) fn open(app: &mut App) {
    let rng = fastrand::Rng::with_seed(app.world().resource::<Shared<City>>().seed());
    let every = |millis| on_timer(Duration::from_millis(millis));
    app.add_observer(|opened: On<WorldOpened>, mut commands: Commands| {
        if opened.is_new {
            commands.insert_resource(NewWorld);
        }
    });
    app.insert_resource(Luck(rng)).add_systems(
        Update,
        (
            set_up.run_if(serving.and_then(is_world_new).and_then(run_once)),
            change_a_price.run_if(every(150)),
            scatter_a_coin.run_if(every(200)),
        )
            .chain()
            .run_if(serving.and_then(not(resource_exists::<Closed>))),
    );
}

/// How often an avatar has waved. An onlooker who misses a wave has missed nothing that matters.
#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Waves(pub u32);

/// What an avatar or a stall has.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they count what they say")]
pub struct Purse {
    pub coins: u32,
    pub apples: u32,
}

/// What a stall asks for an apple.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Price(pub u32);

/// A coin in the street.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coin;

/// The store has no world yet, and no other server will make it.
#[derive(Resource)]
struct NewWorld;

/// A server that joins a cluster hears of its world only some frames after it has started.
fn is_world_new(new: Option<Res<NewWorld>>, store: Option<Res<StoreSettings>>) -> bool {
    new.is_some() || store.is_none()
}

/// While a server has this, its prices stay as they are and it scatters no coins.
#[derive(Resource)]
pub struct Closed;

#[derive(Resource)]
struct Luck(fastrand::Rng);

fn coin(city: &City, rng: &mut fastrand::Rng) -> impl Bundle {
    (Persistent, Coin, Transform::from_translation(city.free_spot(rng, city.side()).extend(0.0)))
}

fn set_up(city: Res<Shared<City>>, mut luck: ResMut<Luck>, mut commands: Commands) {
    (0..STREET_COINS).for_each(|_| _ = commands.spawn(coin(&city, &mut luck.0)));
    for n in 0..STALLS_A_SIDE * STALLS_A_SIDE {
        let cell = (uvec2(n % STALLS_A_SIDE, n / STALLS_A_SIDE).as_vec2() + 0.5)
            / STALLS_A_SIDE as f32
            - 0.5;
        let at = Transform::from_translation((cell * city.side() + vec2(20.0, 55.0)).extend(0.0));
        commands.spawn((
            Persistent,
            at,
            Price(luck.0.u32(1..=5)),
            Purse { coins: 0, apples: 10_000 },
        ));
    }
}

fn change_a_price(mut prices: Query<&mut Price, With<Owned>>, mut luck: ResMut<Luck>) {
    let chosen = luck.0.usize(..prices.iter().len().max(1));
    if let Some(mut price) = prices.iter_mut().nth(chosen) {
        price.0 = luck.0.u32(1..=5);
    }
}

fn scatter_a_coin(
    mut tills: Query<&mut Purse, (With<Price>, With<Owned>)>,
    city: Res<Shared<City>>,
    mut luck: ResMut<Luck>,
    mut commands: Commands,
) {
    if let Some(mut till) = tills.iter_mut().find(|till| till.coins > 0) {
        till.coins -= 1;
        commands.spawn(coin(&city, &mut luck.0));
    }
}

fn check_reach(txn: &Txn, target: Entity, reach: f32) -> Result<(), Rejection> {
    let near = txn.position(txn.actor())?.distance(txn.position(target)?) <= reach;
    if near { Ok(()) } else { Err(Rejection::because("too far away")) }
}

fn sell_an_apple(
    txn: &mut Txn,
    seller: Entity,
    buyer: Entity,
    price: u32,
) -> Result<(), Rejection> {
    let purse = txn.get_mut::<Purse>(buyer)?;
    purse.coins = purse.coins.checked_sub(price).ok_or(Rejection::because("not enough coins"))?;
    purse.apples += 1;
    let purse = txn.get_mut::<Purse>(seller)?;
    purse.apples = purse.apples.checked_sub(1).ok_or(Rejection::because("no apple to sell"))?;
    purse.coins += price;
    Ok(())
}

/// An emote.
#[derive(Serialize, Deserialize)]
pub struct Wave;

impl Action for Wave {
    const LEVEL: Level = Level::None;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Waves>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Waves>(txn.actor()).map(|waves| waves.0 = waves.0.wrapping_add(1))
    }
}

/// Takes a coin from the street. Of two who try, one gets it.
#[derive(Serialize, Deserialize)]
pub struct PickUp(pub Entity);

impl Action for PickUp {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint.write::<Purse>(actor).read::<Motion>(actor);
        footprint.read::<Coin>(self.0).read::<Motion>(self.0).despawn(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get::<Coin>(self.0)?;
        check_reach(txn, self.0, COIN_REACH)?;
        txn.get_mut::<Purse>(txn.actor())?.coins += 1;
        txn.despawn(self.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Buys an apple at a stall, for no more than the price that the player saw.
#[derive(Serialize, Deserialize)]
pub struct Buy(pub Entity);

impl Action for Buy {
    const LEVEL: Level = Level::High;

    fn footprint(&self, footprint: &mut Footprint) {
        for entity in [footprint.actor(), self.0] {
            footprint.write::<Purse>(entity).read::<Motion>(entity);
        }
        footprint.critical::<Price>(self.0, |seen, current| current.0 <= seen.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        check_reach(txn, self.0, DEALING_REACH)?;
        sell_an_apple(txn, self.0, txn.actor(), txn.get::<Price>(self.0)?.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Sells an apple to another person, if both confirm. It reads no position, since that would be
/// locked too, and neither could walk while the other thinks.
#[derive(Serialize, Deserialize)]
pub struct Sell(pub Entity);

impl Action for Sell {
    const LEVEL: Level = Level::Exact;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor()).write::<Purse>(self.0).party(self.0);
        footprint.read::<crate::Avatar>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get::<crate::Avatar>(self.0)?;
        sell_an_apple(txn, txn.actor(), self.0, TRADE_PRICE)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}
