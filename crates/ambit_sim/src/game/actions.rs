//! The game's actions, and what it records of them. Each that moves coins carries its payment's number.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;
use serde::{Deserialize, Serialize};

use super::{Rules, SPEED, Session, components::*, record};
use crate::{
    ledger::{Attribute, SharedLedger, Value},
    plan::{Kind, Switch},
};

/// Every so many exchanges are declined.
const DECLINE_EVERY: u32 = 5;

#[derive(Serialize, Deserialize)]
pub struct Walk(pub Vec2);

impl Action for Walk {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let way = self.0 - txn.position(txn.actor())?.xz();
        let velocity = way.normalize_or_zero() * SPEED;
        let duration = Duration::from_secs_f32(way.length() / SPEED);
        txn.glide(txn.actor(), vec3(velocity.x, 0.0, velocity.y), duration)
    }
}

/// `LEVEL` is the level's place in `Level::ALL`.
#[derive(Serialize, Deserialize)]
pub struct Give<const LEVEL: usize> {
    pub payment: u32,
    pub to: Entity,
}

impl<const LEVEL: usize> Action for Give<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor()).write::<Purse>(self.to);
        if Self::LEVEL == Level::High {
            footprint.critical::<Purse>(self.to, |seen, now| now.coins <= seen.coins + 2);
        } else if Self::LEVEL == Level::Exact {
            footprint.party(self.to);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Purse>(txn.actor())?.add(self.payment, -1);
        txn.get_mut::<Purse>(self.to)?.add(self.payment, 1);
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.to = mapper.get_mapped(self.to);
    }
}

#[derive(Serialize, Deserialize)]
pub struct PickUp<const LEVEL: usize> {
    pub payment: u32,
    pub coin: Entity,
    pub id: u16,
}

impl<const LEVEL: usize> Action for PickUp<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor()).read::<Purse>(self.coin).despawn(self.coin);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let found = txn.get::<Purse>(self.coin)?.clone();
        let purse = txn.get_mut::<Purse>(txn.actor())?;
        purse.receipts.extend(found.receipts);
        purse.add(self.payment, found.coins);
        txn.despawn(self.coin)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.coin = mapper.get_mapped(self.coin);
    }
}

#[derive(Serialize, Deserialize)]
pub struct DropCoin {
    pub payment: u32,
    pub id: u16,
    pub at: Vec2,
}

impl Action for DropCoin {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Purse>(txn.actor())?.add(self.payment, -3);
        let tag = Tag { id: self.id, kind: Kind::Coin, owner: None };
        let coin = txn.spawn_at(vec3(self.at.x, tag.height(), self.at.y))?;
        txn.set(coin, tag)?;
        txn.set(coin, Purse::holding(self.payment, 3))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Open(pub Entity);

impl Action for Open {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Lock>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Lock>(self.0)?.times_opened += 1;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// An action that the ledger follows.
trait Paying: Action {
    fn payment(&self) -> u32;

    /// The id of what it spawns or despawns, and whether that exists afterwards.
    fn existence(&self) -> Option<(u16, Value)> {
        None
    }
}

impl<const LEVEL: usize> Paying for Give<LEVEL> {
    fn payment(&self) -> u32 {
        self.payment
    }
}

impl<const LEVEL: usize> Paying for PickUp<LEVEL> {
    fn payment(&self) -> u32 {
        self.payment
    }

    fn existence(&self) -> Option<(u16, Value)> {
        Some((self.id, Value::Absent))
    }
}

impl Paying for DropCoin {
    fn payment(&self) -> u32 {
        self.payment
    }

    fn existence(&self) -> Option<(u16, Value)> {
        Some((self.id, Value::Present))
    }
}

pub fn plugin(app: &mut App) {
    let evaluation = app.world().resource::<Rules>().evaluation();
    app.add_action_with::<Walk>(evaluation)
        .add_action_with::<Open>(evaluation)
        .add_plugins((
            add::<Give<0>>,
            add::<Give<1>>,
            add::<Give<2>>,
            add::<Give<3>>,
            add::<Give<4>>,
        ))
        .add_plugins((add::<PickUp<0>>, add::<PickUp<1>>, add::<PickUp<2>>))
        .add_plugins((add::<PickUp<3>>, add::<PickUp<4>>, add::<DropCoin>))
        .add_observer(pay_wage::<Walk>)
        .add_observer(store_dropped_coin);
}

fn add<A: Paying>(app: &mut App) {
    let evaluation = app.world().resource::<Rules>().evaluation();
    app.add_action_with::<A>(evaluation)
        .add_observer(record_applied::<A>)
        .add_observer(pay_wage::<A>)
        .add_observer(record_outcome::<A>)
        .add_observer(answer::<A>);
}

fn record_applied<A: Paying>(
    applied: On<ActionApplied<A>>,
    ledger: Res<SharedLedger>,
    session: Res<Session>,
) {
    if applied.result.is_err() {
        return;
    }
    let mut ledger = ledger.lock();
    ledger.apply(applied.action.payment(), session.0);
    if let Some((id, value)) = applied.action.existence() {
        let stamp = ledger.stamp(session.0, A::LEVEL);
        ledger.kinds.insert(id, Kind::Coin);
        ledger.write(stamp, id, Attribute::Existence, value);
    }
}

fn pay_wage<A: Action>(
    applied: On<ActionApplied<A>>,
    mut actors: Query<(&Tag, &mut Purse)>,
    ledger: Res<SharedLedger>,
    rules: Res<Rules>,
    session: Res<Session>,
) {
    if rules.has(Switch::ObserverWages)
        && applied.result.is_ok()
        && let Ok((tag, mut purse)) = actors.get_mut(applied.actor)
    {
        let mut ledger = ledger.lock();
        let stamp = ledger.stamp(session.0, Level::Low);
        purse.add(ledger.mint(stamp, format!("an observer's wage for {}", tag.id), 1), 1);
    }
}

fn record_outcome<A: Paying>(resolved: On<ActionResolved<A>>, ledger: Res<SharedLedger>) {
    ledger.lock().resolve(resolved.action.payment(), &resolved.outcome, resolved.is_in_doubt);
}

fn answer<A: Paying>(proposed: On<ActionProposed<A>>, mut actions: Actions) {
    if proposed.action.payment().is_multiple_of(DECLINE_EVERY) {
        actions.decline(proposed.exchange);
    } else {
        actions.confirm(proposed.exchange);
    }
}

fn store_dropped_coin(applied: On<ActionApplied<DropCoin>>, mut commands: Commands) {
    let id = applied.action.id;
    if applied.result.is_ok() {
        commands.queue(move |world: &mut World| {
            if let Some(coin) = find(world, id).map(|coin| coin.id()) {
                world.entity_mut(coin).insert(Persistent);
                record(world, coin, Attribute::Place);
            }
        });
    }
}
