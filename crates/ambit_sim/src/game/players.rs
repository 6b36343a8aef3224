//! Avatars: made at a player's first login, paid, and kept over a logout.

use bevy::prelude::*;
use bevy_ambit::{Controls, prelude::*};

use super::{Player, Rules, SIGHT, Session, components::*, ledger, spawn, stamp};
use crate::{
    ledger::SharedLedger,
    plan::{Kind, Switch},
};

const STARTING_COINS: i64 = 100;
const FRAMES_BETWEEN_WAGES: u32 = 7;

pub fn plugin(app: &mut App) {
    app.add_observer(|joined: On<ClientJoined>, mut commands: Commands| {
        let client = joined.client;
        commands.queue(move |world: &mut World| welcome(world, client));
    })
    .add_observer(keep_without_store)
    .add_observer(|_: On<Connected>, player: Res<Player>, ledger: Res<SharedLedger>| {
        let mut ledger = ledger.lock();
        ledger.note(format_args!("player {} is connected", player.0));
        ledger.online.insert(player.0, true);
        let frame = ledger.frame;
        ledger.last_connected.insert(player.0, frame);
    })
    .add_observer(|left: On<Disconnected>, player: Res<Player>, ledger: Res<SharedLedger>| {
        let mut ledger = ledger.lock();
        ledger.note(format_args!("player {} is disconnected: {:?}", player.0, left.reason));
        ledger.online.insert(player.0, false);
    })
    .add_systems(FixedUpdate, pay_wages.run_if(serving));
}

/// A host's own player has no id, and is player 0.
pub fn player_of(client: EntityRef) -> u8 {
    client.get::<PlayerId>().map_or(0, |player| player.0 as u8)
}

/// The player's client, if it is on this server and its link is up.
pub fn client_of(world: &mut World, player: u8) -> Option<Entity> {
    let mut clients = world.query_filtered::<EntityRef, (With<Client>, Without<Away>)>();
    clients.iter(world).find(|client| player_of(*client) == player).map(|client| client.id())
}

fn welcome(world: &mut World, client: Entity) {
    let player = player_of(world.entity(client));
    let session = world.resource::<Session>().0;
    ledger(world).note(format_args!("player {player} joins session {session}"));
    if !world.resource::<Rules>().deployment.is_stored() {
        let theirs = tagged(world).filter(|(tag, _)| tag.owner == Some(player));
        for (tag, entity) in Vec::from_iter(theirs.map(|(tag, entity)| (tag, entity.id()))) {
            world.entity_mut(entity).insert(ControlledBy(client));
            if tag.kind == Kind::Avatar {
                world.entity_mut(entity).insert(Pivot::of(client));
            }
        }
    }
    let mut controlled = world.get::<Controls>(client).into_iter().flat_map(Controls::iter);
    if controlled.any(|entity| world.get::<Tag>(entity).is_some_and(|tag| tag.kind == Kind::Avatar))
    {
        return;
    }
    drop(controlled);

    // Players start on alternate sides of the middle.
    let mut rng =
        fastrand::Rng::with_seed(world.resource::<Rules>().seed ^ u64::from(player) << 32);
    let side = if player.is_multiple_of(2) { -1.0 } else { 1.0 };
    let at = vec2(side * (6.0 + 20.0 * rng.f32()), 20.0 * rng.f32() - 10.0);
    let tag = Tag { id: player.into(), kind: Kind::Avatar, owner: Some(player) };
    let avatar = spawn(world, tag, at);
    let stamp = stamp(world, Level::Medium);
    let payment = ledger(world).mint(stamp, format!("avatar {player}"), STARTING_COINS);
    world.entity_mut(avatar).insert((
        Purse::holding(payment, STARTING_COINS),
        ControlledBy(client),
        Pivot::of(client),
        ConsistencyZones::new([Zone::within(SIGHT)]),
    ));
    if world.resource::<Rules>().has(Switch::Ticks) {
        super::ticks::equip(&mut world.entity_mut(avatar));
    }
}

/// With no store to park them, the game keeps a leaving player's entities itself.
fn keep_without_store(
    left: On<ClientLeft>,
    controls: Query<&Controls>,
    rules: Res<Rules>,
    mut commands: Commands,
) {
    if let Ok(controls) = controls.get(left.client)
        && !rules.deployment.is_stored()
    {
        for entity in controls.iter() {
            commands.entity(entity).remove::<(ControlledBy, Pivot)>();
        }
    }
}

fn pay_wages(
    mut earners: Query<(&Tag, &mut Purse), With<Owned>>,
    ledger: Res<SharedLedger>,
    rules: Res<Rules>,
    session: Res<Session>,
) {
    let mut ledger = ledger.lock();
    let is_due = ledger.frame.is_multiple_of(FRAMES_BETWEEN_WAGES);
    if !rules.has(Switch::SystemWages) || !is_due || ledger.is_over {
        return;
    }
    let stamp = ledger.stamp(session.0, Level::Low);
    for (tag, mut purse) in earners.iter_mut().filter(|(tag, _)| tag.kind == Kind::Avatar) {
        purse.add(ledger.mint(stamp, format!("a system's wage for {}", tag.id), 1), 1);
    }
}
