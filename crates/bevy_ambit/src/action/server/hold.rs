//! This server's part in another server's [joint](super::joint) action.

use std::collections::BTreeMap;

use ambit_core::{NetId, Write, ordering::Keys, queue::Evaluation, wire::actions::ActionRequest};
use bevy::prelude::*;

use super::{
    Submitter,
    exchange::{self, controllers_of},
    install::{self, Delivery},
    joint::{self, JointNote, send},
    locks::check_unlocked,
    queue, state,
};
use crate::{
    Away, Level, NetIds, Owned, Rejection,
    action::storage::Storage,
    border::{Border, Foreign, Recipient, ServerId},
    journal::Journal,
    motion::lineage,
    registry::{EXISTS, Registry},
};

struct Hold {
    coordinator: ServerId,
    keys: Keys,
    level: Level,
    /// Of the values and the controllers, as they were first held.
    seen: (u64, Vec<Option<Entity>>),
    /// Each client here that must confirm, and whether it has.
    parties: Vec<(Entity, bool)>,
    /// The masters that have gone without `Owned` since it was sealed.
    lent: Vec<Entity>,
}

#[derive(Default)]
pub(super) struct Holds(BTreeMap<u64, Hold>);

impl Holds {
    pub fn has_party(&self, client: Entity) -> bool {
        self.0.values().any(|hold| hold.parties.iter().any(|party| party.0 == client))
    }
}

fn master(world: &World, id: NetId) -> Option<Entity> {
    world.resource::<NetIds>().find(id).filter(|entity| world.get::<Foreign>(*entity).is_none())
}

fn look(world: &World, keys: &Keys) -> (u64, Vec<Option<Entity>>) {
    let ids = keys.reads.iter().filter(|key| key.1 == EXISTS).map(|key| &key.0);
    (world.fingerprint(&keys.reads), controllers_of(world, ids))
}

pub(super) fn hold(
    world: &mut World,
    from: ServerId,
    id: u64,
    keys: Keys,
    level: Level,
    seal: bool,
) {
    let values = try_hold(world, from, id, keys, level, seal);
    send(world, Recipient::One(from), JointNote::Held { id, values });
}

fn try_hold(
    world: &mut World,
    coordinator: ServerId,
    id: u64,
    keys: Keys,
    level: Level,
    seal: bool,
) -> Evaluation {
    let kinds = world.resource::<Registry>().kinds();
    if keys.reads.iter().any(|key| usize::from(key.1.0) >= kinds) {
        return Err(Rejection::Misuse(
            "another server named a component of an unknown type".into(),
        ));
    }
    let is_new = !state(world).holds.0.contains_key(&id);
    if is_new && seal && level == Level::Exact {
        return Err(Rejection::Unreachable);
    }
    if is_new {
        check_unlocked(world, &keys, level)?;
        queue::force(world, &keys, None);
    }
    for key in keys.reads.iter().filter(|key| key.1 == EXISTS) {
        world.resource::<NetIds>().find(key.0).ok_or(Rejection::MissingEntity)?;
        // It has just been handed on.
        master(world, key.0).ok_or(Rejection::Locked)?;
    }
    let seen = look(world, &keys);
    let new = || Hold {
        coordinator,
        keys: keys.clone(),
        level,
        seen: seen.clone(),
        parties: default(),
        lent: default(),
    };
    if state(world).holds.0.entry(id).or_insert_with(new).seen != seen {
        return Err(Rejection::Overwritten);
    }
    state(world).locks.free(id, &keys);
    state(world).locks.take(id, &keys, level, seal);
    if seal {
        let mut journal = world
            .get_resource_mut::<Journal>()
            .filter(|it| !it.is_behind)
            .ok_or(Rejection::NotStored)?;
        // The answer waits for this cut, so the action is stored after all that it depends on.
        journal.demand();
        lend(world, id, &keys);
    }
    let values = keys.reads.iter().filter(|key| key.1 != EXISTS);
    Ok(values.map(|&key| Write { key, value: Storage::get(world, key) }).collect())
}

/// No lock stops a system, and the action can no longer be aborted here, so systems are kept off.
fn lend(world: &mut World, id: u64, keys: &Keys) {
    // Despawning an ancestor would take the master too.
    let written = keys.writes.iter().filter_map(|key| master(world, key.0));
    let mut lent = Vec::from_iter(
        written.flat_map(|it| lineage(world, it)).filter(|it| world.get::<Foreign>(*it).is_none()),
    );
    lent.sort_unstable();
    lent.dedup();
    lent.iter().for_each(|entity| {
        _ = world.get_entity_mut(*entity).map(|mut it| _ = it.remove::<Owned>())
    });
    state(world).holds.0.entry(id).and_modify(|hold| hold.lent = lent);
}

pub(super) fn propose(
    world: &mut World,
    id: u64,
    request: &ActionRequest,
    parties: &[NetId],
    shown: Vec<Write>,
) {
    let mut clients = Vec::from_iter(controllers_of(world, parties).into_iter().flatten());
    clients.sort_unstable();
    clients.dedup();
    if clients.iter().any(|client| world.get::<Away>(*client).is_some()) {
        return answer(world, id, Err(Rejection::PartyLeft));
    }
    let Some(hold) = state(world).holds.0.get_mut(&id) else { return };
    hold.parties = clients.iter().map(|client| (*client, false)).collect();
    let kinds = world.resource::<Registry>().kinds();
    let shown = Vec::from_iter(shown.into_iter().filter(|it| usize::from(it.key.1.0) < kinds));
    let keys = Vec::from_iter(shown.iter().map(|write| write.key));
    joint::show(world, shown);
    let fresh = install::snapshot(world, &keys, false);
    exchange::ask(world, id, request, &clients, fresh);
    if clients.is_empty() {
        answer(world, id, Ok(()));
    }
}

fn answer(world: &mut World, id: u64, result: Result<(), Rejection>) {
    if let Some(coordinator) = state(world).holds.0.get(&id).map(|hold| hold.coordinator) {
        send(world, Recipient::One(coordinator), JointNote::Answer { id, result });
    }
}

pub(super) fn handle_answer(world: &mut World, client: Entity, id: u64, confirms: bool) {
    let Some(hold) = state(world).holds.0.get_mut(&id) else { return };
    let Some(party) = hold.parties.iter_mut().find(|party| **party == (client, false)) else {
        return;
    };
    // Marked either way, so that each party's answer is passed on once.
    party.1 = true;
    if !confirms {
        answer(world, id, Err(Rejection::Declined));
    } else if hold.parties.iter().all(|party| party.1) {
        answer(world, id, Ok(()));
    }
}

pub(super) fn abort_those_of(world: &mut World, client: Entity) {
    let is_party = |hold: &Hold| hold.parties.iter().any(|party| party.0 == client);
    let ids = state(world).holds.0.iter().filter(|(_, hold)| is_party(hold)).map(|(id, _)| *id);
    Vec::from_iter(ids).into_iter().for_each(|id| answer(world, id, Err(Rejection::PartyLeft)));
}

pub(super) fn end(world: &mut World, id: u64, result: Evaluation) {
    let Some(Hold { coordinator, keys, level, seen, parties, lent }) =
        state(world).holds.0.remove(&id)
    else {
        return;
    };
    state(world).locks.free(id, &keys);
    // The coordinator may have put the held values over newer ones.
    if look(world, &keys) != seen {
        correct(world, coordinator, &keys.reads);
    }
    let outcome = result.as_ref().map(drop).map_err(Clone::clone);
    let mut writes = result.unwrap_or_default();
    writes.retain(|write| keys.may_write(&write.key));
    for entity in lent {
        if !state(world).holds.0.values().any(|other| other.lent.contains(&entity))
            && world.get::<Foreign>(entity).is_none()
        {
            _ = world.get_entity_mut(entity).map(|mut it| _ = it.insert(Owned));
        }
    }
    // The coordinator has stored these already, so nobody need wait to hear of them.
    apply(world, writes, level.min(Level::High));
    exchange::tell_parties(world, id, parties, outcome);
}

pub(super) fn end_those_of(world: &mut World, is_gone: impl Fn(ServerId) -> bool) {
    let ids = state(world)
        .holds
        .0
        .iter()
        .filter(|(_, hold)| is_gone(hold.coordinator))
        .map(|(id, _)| *id);
    Vec::from_iter(ids).into_iter().for_each(|id| end(world, id, Err(Rejection::Unreachable)));
}

/// Takes the writes of an action of level none or low. They are lost if they meet a lock, or if the
/// master has moved on.
pub(super) fn write(world: &mut World, from: ServerId, writes: Vec<Write>) {
    let mut all = Vec::from_iter(writes.iter().map(|write| write.key));
    all.sort_unstable();
    let keys = Keys { reads: all.clone(), writes: all };
    if check_unlocked(world, &keys, Level::Low).is_ok() {
        queue::force(world, &keys, None);
        return apply(world, writes, Level::Low);
    }
    correct(world, from, &keys.writes);
}

fn correct(world: &mut World, server: ServerId, keys: &[ambit_core::Key]) {
    let wrong = keys.iter().map(|key| (server, crate::NetId(key.0)));
    world
        .get_resource_mut::<Border>()
        .into_iter()
        .for_each(|mut it| it.corrections.extend(wrong.clone()));
}

fn apply(world: &mut World, mut writes: Vec<Write>, level: Level) {
    let registry = world.resource::<Registry>();
    let is_valid = |Write { key, value }: &Write| {
        registry.is_writable(key.1) || (key.1 == EXISTS && value.is_none())
    };
    writes.retain(|write| is_valid(write) && master(world, write.key.0).is_some());
    if !writes.is_empty() {
        world.get_resource_mut::<Journal>().into_iter().for_each(|mut journal| journal.note(level));
        install::install(
            world,
            Ok(writes),
            Submitter::Unanswered,
            Delivery { eager: level >= Level::Medium, ..default() },
        );
    }
}
