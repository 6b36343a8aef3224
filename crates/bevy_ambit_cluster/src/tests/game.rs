//! A game in which coins only change hands.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{Controls, prelude::*};
use bevy_ambit_store::prelude::*;
use serde::{Deserialize, Serialize};

pub const SPEED: f32 = 40.0;
pub const SIGHT: f32 = 100.0;
pub const COINS: u32 = 100;

#[derive(Component, Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Purse(pub u32);

/// The numbers of the [`Count`]s that have been applied.
#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counted(pub Vec<u32>);

#[derive(Component, Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Aim(#[entities] pub Entity);

/// Stored, and never replicated.
#[derive(Component, Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secret(pub u32);

#[derive(Resource, Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Day(pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shout(pub u32, pub Option<Entity>);

impl NetMessage for Shout {
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.1 = self.1.map(|entity| mapper.get_mapped(entity));
    }
}

/// Walks to a point.
#[derive(Serialize, Deserialize)]
pub struct Walk(pub Vec3);

impl Action for Walk {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let way = self.0 - txn.position(txn.actor())?;
        txn.glide(
            txn.actor(),
            way.normalize_or_zero() * SPEED,
            Duration::from_secs_f32(way.length() / SPEED),
        )
    }
}

#[derive(Serialize, Deserialize)]
pub struct Count(pub u32);

impl Action for Count {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Counted>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Counted>(txn.actor())?.0.push(self.0);
        Ok(())
    }
}

/// Takes a coin from another purse. The number is the level's place in `Level::ALL`.
#[derive(Serialize, Deserialize)]
pub struct Take<const LEVEL: usize>(pub Entity);

pub const LOW: usize = 1;
pub const MEDIUM: usize = 2;
pub const HIGH: usize = 3;
pub const EXACT: usize = 4;

impl<const LEVEL: usize> Action for Take<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor()).write::<Purse>(self.0);
        match LEVEL {
            HIGH => _ = footprint.critical::<Purse>(self.0, |seen, now| seen == now),
            EXACT => _ = footprint.party(self.0),
            _ => {}
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let theirs = txn.get_mut::<Purse>(self.0)?;
        theirs.0 = theirs.0.checked_sub(1).ok_or(Rejection::because("empty"))?;
        txn.get_mut::<Purse>(txn.actor())?.0 += 1;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Takes a whole purse, and despawns what had it.
#[derive(Serialize, Deserialize)]
pub struct Loot(pub Entity);

impl Action for Loot {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Purse>(footprint.actor()).read::<Purse>(self.0).despawn(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let coins = txn.get::<Purse>(self.0)?.0;
        txn.get_mut::<Purse>(txn.actor())?.0 += coins;
        txn.despawn(self.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Where the next avatar is spawned.
#[derive(Resource, Default)]
pub struct SpawnPoint(pub Vec3);

/// What has happened in one app.
#[derive(Resource, Default)]
pub struct Log {
    pub outcomes: Vec<Outcome>,
    pub counts: Vec<(u32, Outcome)>,
    pub shouts: Vec<Shout>,
    pub errors: Vec<String>,
    pub joined: u32,
    /// How many of those carried on a stored session.
    pub resumed: u32,
    pub left: u32,
    pub disconnected: u32,
    pub reconnected: u32,
    pub replicas_lost: u32,
    pub new_worlds: u32,
    /// Whether it lets an exchange wait, or turns it down.
    pub ignores: bool,
    pub declines: bool,
}

pub fn at(x: f32) -> Transform {
    Transform::from_xyz(x, 0.0, 0.0)
}

pub fn add<A: Action>(app: &mut App) {
    app.add_action::<A>().add_observer(|resolved: On<ActionResolved<A>>, mut log: ResMut<Log>| {
        log.outcomes.push(resolved.outcome.clone())
    });
}

pub fn plugin(app: &mut App) {
    app.init_resource::<Log>()
        .init_resource::<SpawnPoint>()
        .replicate_motion::<Transform>()
        .replicate::<Purse>()
        .replicate::<Counted>()
        .replicate::<Aim>()
        .replicate_resource::<Day>()
        .add_server_message::<Shout>()
        .add_client_message::<Shout>()
        .add_action::<Walk>()
        .add_action::<Count>()
        .add_plugins((
            add::<Take<LOW>>,
            add::<Take<MEDIUM>>,
            add::<Take<HIGH>>,
            add::<Take<EXACT>>,
            add::<Loot>,
        ))
        .persist_position::<Transform>()
        .persist::<Purse>("purse")
        .persist::<Counted>("counted")
        .persist::<Aim>("aim")
        .persist::<Secret>("secret")
        .persist_resource(Persist::<Day>::named("day"))
        .add_observer(welcome)
        .add_observer(|resolved: On<ActionResolved<Count>>, mut log: ResMut<Log>| {
            log.counts.push((resolved.action.0, resolved.outcome.clone()))
        })
        .add_observer(
            |proposed: On<ActionProposed<Take<EXACT>>>, log: Res<Log>, mut actions: Actions| match (
                log.ignores,
                log.declines,
            ) {
                (true, _) => {}
                (_, true) => actions.decline(proposed.exchange),
                _ => actions.confirm(proposed.exchange),
            },
        )
        .add_observer(|error: On<AmbitError>, mut log: ResMut<Log>| {
            log.errors.push(error.to_string())
        })
        .add_observer(|error: On<crate::ClusterError>, mut log: ResMut<Log>| {
            log.errors.push(error.to_string())
        })
        .add_observer(|opened: On<WorldOpened>, mut log: ResMut<Log>| {
            log.new_worlds += u32::from(opened.is_new)
        })
        .add_observer(|_: On<ClientLeft>, mut log: ResMut<Log>| log.left += 1)
        .add_observer(|_: On<Reconnected>, mut log: ResMut<Log>| log.reconnected += 1)
        .add_observer(|_: On<Disconnected>, mut log: ResMut<Log>| log.disconnected += 1)
        .add_observer(|_: On<Remove, Replica>, mut log: ResMut<Log>| log.replicas_lost += 1)
        .add_systems(
            Update,
            |mut down: MessageReader<FromServer<Shout>>,
             mut up: MessageReader<FromClient<Shout>>,
             mut log: ResMut<Log>| {
                log.shouts.extend(
                    down.read()
                        .map(|received| received.message.clone())
                        .chain(up.read().map(|received| received.message.clone())),
                )
            },
        );
    let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
    settings.top_speed = SPEED;
    settings.exchange_timeout = Duration::from_secs(4);
}

fn welcome(
    joined: On<ClientJoined>,
    returning: Query<&Controls>,
    spawn_point: Res<SpawnPoint>,
    mut log: ResMut<Log>,
    mut commands: Commands,
) {
    log.joined += 1;
    log.resumed += u32::from(joined.is_resumed);
    if !returning.contains(joined.client) {
        commands.spawn((
            (
                Persistent,
                Transform::from_translation(spawn_point.0),
                Purse(COINS),
                Counted::default(),
            ),
            (
                ControlledBy(joined.client),
                Pivot::of(joined.client),
                ConsistencyZones::new([Zone::within(SIGHT)]),
            ),
        ));
    }
}
