//! Despawns the replicas that leave, once the game has been told why.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ambit_core::{
    Key, NetId, Write,
    inbox::{Cause, Change},
};
use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use super::{holder, replica, write};
use crate::{
    LeaveReason, NetIds, Replica, ReplicaLeaving,
    client::{ClientSession, despawn, references},
    motion::lineage,
    registry::{EXISTS, Registry},
};

/// The longest that a despawn waits for a fixed tick to read a message, since a paused game has none.
const LONGEST_READ: Duration = Duration::from_millis(100);

#[derive(Resource, Default)]
struct Departures {
    /// Those that the server has removed. They go at the end of the frame's changes, unless a despawn
    /// must wait for the game to read a message.
    pending: BTreeMap<NetId, LeaveReason>,
    /// The entities named by messages that the game may not have read, with when those came.
    named: BTreeMap<NetId, Arrival>,
}

#[derive(Clone, Copy)]
struct Arrival {
    real: Duration,
    fixed: Duration,
}

fn departures(world: &mut World) -> &mut Departures {
    world.get_resource_or_init::<Departures>().into_inner()
}

/// A client's new server sends it, whole, each entity that has just been despawned in its view, in
/// case it missed that. This drops those of which the client has no replica left to despawn.
pub(super) fn drop_repeated_despawns(world: &mut World, changes: &mut Vec<Change>) {
    if !world.resource::<ClientSession>().journey.has_just_moved() {
        return;
    }
    let (mut entering, mut repeated) = (BTreeSet::new(), BTreeSet::new());
    for change in changes.iter() {
        match *change {
            Change::Enter(id, _) => _ = entering.insert(id),
            Change::Leave(id, Cause::Despawned) if entering.contains(&id) => {
                let is_gone =
                    replica(world, id).is_none() || departures(world).pending.contains_key(&id);
                repeated.extend(is_gone.then_some(id));
            }
            _ => {}
        }
    }
    changes.retain(|(Change::Enter(id, _) | Change::Update(id, _) | Change::Leave(id, _))| {
        !repeated.contains(id)
    });
}

/// Takes the server's word that a replica leaves.
pub(super) fn begin(world: &mut World, id: NetId, cause: Cause) {
    let reason = match cause {
        Cause::OutOfView => LeaveReason::OutOfView,
        Cause::Despawned => LeaveReason::Despawned,
    };
    if reason == LeaveReason::Despawned {
        show_final_values(world, id);
    }
    departures(world).pending.insert(id, reason);
}

/// Puts the server's values in place of predictions and of the client's own granted writes.
fn show_final_values(world: &mut World, id: NetId) {
    let session = world.resource_mut::<ClientSession>().into_inner();
    // Of two for one key, the later is nearer to the server.
    let mut writes = session.actions.queue.forget(id);
    writes.extend(session.grants.on_server(id));
    writes.extend(session.actions.provisional.forget(id));
    let values: BTreeMap<_, _> = writes.into_iter().map(|write| (write.key, write.value)).collect();
    let writes = values.into_iter().map(|(key, value)| Write { key, value });
    write(world, &Vec::from_iter(writes.filter(|write| write.key.1 != EXISTS)));
}

/// Lets an entity that is leaving come into view again, as a new replica.
pub(super) fn make_way_for(world: &mut World, id: NetId) {
    if departures(world).pending.contains_key(&id) {
        let all = std::mem::take(&mut departures(world).pending);
        depart(world, all);
    }
}

/// Despawns those that are leaving, except despawned hierarchies that an unread message names.
pub(super) fn finish(world: &mut World) {
    note_messages(world);
    if departures(world).pending.is_empty() {
        return;
    }
    let mut leaving = std::mem::take(&mut departures(world).pending);
    let root = |id: &NetId| lineage(world, replica(world, *id)?).last();
    let is_despawned = |id: &&NetId| leaving.get(*id) == Some(&LeaveReason::Despawned);
    let named = world.resource::<Departures>().named.keys().filter(is_despawned);
    let kept_roots: BTreeSet<Entity> = named.filter_map(root).collect();
    if !kept_roots.is_empty() {
        let is_kept = |id: &NetId| root(id).is_some_and(|root| kept_roots.contains(&root));
        let kept = leaving
            .extract_if(.., |id, why| *why == LeaveReason::Despawned && is_kept(id))
            .collect();
        departures(world).pending = kept;
    }
    depart(world, leaving);
}

fn note_messages(world: &mut World) {
    let now = Arrival {
        real: world.resource::<Time<Real>>().elapsed(),
        fixed: world.resource::<Time<Fixed>>().elapsed(),
    };
    let letters = &world.resource::<ClientSession>().letters;
    let ids = letters.iter().flat_map(|(letter, _)| &letter.entities).copied();
    let ids: Vec<_> = ids.filter(|id| replica(world, *id).is_some()).collect();
    let named = &mut departures(world).named;
    named.retain(|_, came| came.fixed == now.fixed && now.real < came.real + LONGEST_READ);
    named.extend(ids.into_iter().map(|id| (id, now)));
}

/// Despawns replicas that the server no longer speaks of.
pub(in crate::client) fn leave(world: &mut World, ids: Vec<NetId>) {
    depart(world, ids.into_iter().map(|id| (id, LeaveReason::OutOfView)).collect());
}

/// Despawns a predicted spawn that the server has not brought into view.
pub(crate) fn leave_if_unknown(world: &mut World, id: NetId) {
    let session = world.resource::<ClientSession>();
    let is_known = session.inbox.knows(id) || session.journey.carried.contains_key(&id);
    if !is_known && !departures(world).pending.contains_key(&id) {
        depart(world, BTreeMap::from([(id, LeaveReason::Mispredicted)]));
    }
}

/// Tells the game of every replica, which the caller is about to despawn.
pub(in crate::client) fn announce_session_end(world: &mut World) {
    let mut leaving = std::mem::take(departures(world)).pending;
    for id in world.resource::<NetIds>().all().keys() {
        leaving.entry(*id).or_insert(LeaveReason::SessionEnded);
    }
    announce(world, &leaving);
}

fn announce(world: &mut World, leaving: &BTreeMap<NetId, LeaveReason>) {
    // What an action despawns has been disabled, and an observer's queries would pass over it.
    for id in leaving.keys() {
        if let Some(entity) = replica(world, *id).filter(|it| world.get::<Disabled>(*it).is_some())
        {
            world.entity_mut(entity).remove::<Disabled>();
        }
    }
    for (id, &reason) in leaving {
        if let Some(entity) = replica(world, *id).filter(|it| world.get::<Replica>(*it).is_some()) {
            world.trigger(ReplicaLeaving { entity, reason });
        }
    }
    world.flush();
}

/// Despawns replicas that leave together, such as a hierarchy.
fn depart(world: &mut World, leaving: BTreeMap<NetId, LeaveReason>) {
    if leaving.is_empty() {
        return;
    }
    announce(world, &leaving);
    let rewrites = references_to(world, &leaving);
    let mut ids = world.resource_mut::<NetIds>();
    let mut entities = Vec::new();
    for (&id, &reason) in &leaving {
        entities.extend(ids.take_replica(id, reason == LeaveReason::Despawned));
    }
    // Moved to stand-ins before the despawns, which would take related entities with them.
    write(world, &rewrites);
    for entity in entities {
        despawn(world, entity);
    }
    for id in leaving.into_keys() {
        let mut session = world.resource_mut::<ClientSession>();
        session.actions.queue.forget(id);
        session.actions.provisional.forget(id);
        session.grants.forget(id);
        let keys = references::keys_of(world, id);
        references::set_targets(world, keys.into_iter().map(|key| (key, Vec::new())));
    }
}

/// The values of other replicas that name any of these, read while these still have their ids.
fn references_to(world: &mut World, leaving: &BTreeMap<NetId, LeaveReason>) -> Vec<Write> {
    let mut referrers: BTreeSet<Key> =
        leaving.keys().flat_map(|id| references::referrers(world, *id)).collect();
    // The game writes these itself, so what they refer to is not on record.
    referrers.extend(world.resource::<ClientSession>().grants.keys());
    let rewrite = |key: Key| {
        let component = world.resource::<Registry>().component(key.1);
        let value = component.capture_bytes(world, holder(world, key)?)?;
        let mut names_one = false;
        let note = |id| {
            names_one |= leaving.contains_key(&id);
            Entity::PLACEHOLDER
        };
        component.read(&value, note).ok()?;
        names_one.then_some(Write { key, value: Some(value) })
    };
    referrers.into_iter().filter(|key| !leaving.contains_key(&key.0)).filter_map(rewrite).collect()
}
