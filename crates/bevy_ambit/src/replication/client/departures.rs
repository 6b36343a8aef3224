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

use super::{
    apply::{enable_if_detached, find_replica, holder, write_replicas},
    diverted::{Diverted, unlink_diverted},
    hooks::ReceiveHooks,
    leaving::{LeaveReason, ReplicaLeaving},
    references::{References, set_targets},
    updates::Updates,
};
use crate::{
    connection::client::{hooks::SessionEnded, session::ClientSession},
    replication::{stand_ins::StandIns, values::encode_or_last},
    shared::{
        disabling::query_all,
        hierarchy::lineage,
        ids::{self, NetIds, OutOfView, Replica},
        registry::Registry,
        systems::call,
    },
};

/// The longest that a despawn waits for a fixed tick to read a message, since a paused game has none.
const LONGEST_READ: Duration = Duration::from_millis(100);
/// How long after a move the new server may still repeat a despawn from before it.
const REPEATS_FOR: Duration = Duration::from_secs(5);

#[derive(Resource, Default)]
pub(crate) struct Departures {
    /// Those that the server has removed. They go at the end of the frame's changes, unless a despawn
    /// must wait for the game to read a message.
    pending: BTreeMap<NetId, LeaveReason>,
    /// The entities named by messages that the game may not have read, with when those came.
    named: BTreeMap<NetId, Arrival>,
    /// The entities named by this frame's messages.
    pub newly_named: Vec<NetId>,
    /// The entities that are shown in the past. A despawn waits until its entity is no longer among them.
    pub delayed: BTreeSet<NetId>,
}

#[derive(Clone, Copy)]
struct Arrival {
    real: Duration,
    fixed: Duration,
}

impl Departures {
    /// Takes the server's word that a replica leaves.
    pub fn add(&mut self, id: NetId, reason: LeaveReason) {
        self.pending.insert(id, reason);
    }

    pub fn take_all_if_pending(&mut self, id: NetId) -> Option<Depart> {
        self.pending.contains_key(&id).then(|| Depart(std::mem::take(&mut self.pending)))
    }
}

/// A client's new server sends it, whole, each entity that has just been despawned in its view, in
/// case it missed that. This drops those of which the client has no replica left to despawn.
pub(super) fn drop_repeated_despawns(world: &World, changes: &mut Vec<Change>) {
    if world
        .resource::<ClientSession>()
        .migration
        .since_arrival()
        .is_none_or(|time| time >= REPEATS_FOR)
    {
        return;
    }
    let (mut entering, mut repeated) = (BTreeSet::new(), BTreeSet::new());
    for change in changes.iter() {
        match *change {
            Change::Enter(id, _) => _ = entering.insert(id),
            Change::Leave(id, Cause::Despawned) if entering.contains(&id) => {
                let is_gone = find_replica(world, id).is_none()
                    || world.resource::<Departures>().pending.contains_key(&id);
                repeated.extend(is_gone.then_some(id));
            }
            _ => {}
        }
    }
    changes.retain(|(Change::Enter(id, _) | Change::Update(id, _) | Change::Leave(id, _))| {
        !repeated.contains(id)
    });
}

/// Despawns those that are leaving, except despawned hierarchies that an unread message names or that are still shown.
pub(crate) fn despawn_departed(
    mut params: ParamSet<(ResMut<Departures>, &World, ResMut<ClientSession>)>,
    mut commands: Commands,
) {
    let Departures { pending: mut leaving, mut named, newly_named, delayed } =
        std::mem::take(&mut *params.p0());
    let world = params.p1();
    let now = Arrival {
        real: world.resource::<Time<Real>>().elapsed(),
        fixed: world.resource::<Time<Fixed>>().elapsed(),
    };
    named.retain(|_, came| came.fixed == now.fixed && now.real < came.real + LONGEST_READ);
    named.extend(
        newly_named.into_iter().filter(|id| find_replica(world, *id).is_some()).map(|id| (id, now)),
    );

    let root = |id: &NetId| lineage(world, find_replica(world, *id)?).last();
    let is_despawned = |id: &&NetId| leaving.get(*id) == Some(&LeaveReason::Despawned);
    let kept_roots: BTreeSet<Entity> = leaving
        .keys()
        .filter(|id| named.contains_key(id) || delayed.contains(id))
        .filter(is_despawned)
        .filter_map(root)
        .collect();
    let is_kept = |id: &NetId| {
        !kept_roots.is_empty() && root(id).is_some_and(|root| kept_roots.contains(&root))
    };
    let pending: BTreeMap<_, _> =
        leaving.extract_if(.., |id, why| *why == LeaveReason::Despawned && is_kept(id)).collect();
    if !named.is_empty() || !pending.is_empty() {
        params.p2().apply_again();
    }
    *params.p0() = Departures { pending, named, newly_named: Vec::new(), delayed };
    if !leaving.is_empty() {
        commands.queue(Depart(leaving));
    }
}

/// Despawns a predicted spawn that the server has not brought into view.
pub(crate) fn leave_if_unknown(
    In(id): In<NetId>,
    updates: Res<Updates>,
    departures: Res<Departures>,
    mut commands: Commands,
) {
    if !updates.inbox.knows(id)
        && !updates.carried.contains_key(&id)
        && !departures.pending.contains_key(&id)
    {
        commands.queue(Depart(BTreeMap::from([(id, LeaveReason::Mispredicted)])));
    }
}

/// Tells the game of every replica, and despawns them and their stand-ins.
pub(crate) fn despawn_all_replicas(
    _: InMut<SessionEnded>,
    mut departures: ResMut<Departures>,
    ids: Res<NetIds>,
    mut commands: Commands,
) {
    let mut leaving = std::mem::take(&mut *departures).pending;
    for id in ids.all().keys() {
        leaving.entry(*id).or_insert(LeaveReason::SessionEnded);
    }
    commands.remove_resource::<Updates>();
    commands.queue(move |world: &mut World| {
        announce_departures(world, &leaving);
        let mut from_the_server = query_all::<Entity, Or<(With<Replica>, With<OutOfView>)>>(world);
        for entity in Vec::from_iter(from_the_server.iter(world)) {
            _ = world.try_despawn(entity);
        }
        world.resource_mut::<NetIds>().set_client(false);
    });
    commands.insert_resource(References::default());
    commands.insert_resource(StandIns::default());
}

fn announce_departures(world: &mut World, leaving: &BTreeMap<NetId, LeaveReason>) {
    // What an action despawns has been disabled, and an observer's queries would pass over it.
    for id in leaving.keys() {
        if let Some(entity) = find_replica(world, *id)
            && world.get::<Disabled>(entity).is_some()
        {
            world.entity_mut(entity).remove::<Disabled>();
        }
    }
    for (&id, &reason) in leaving {
        if let Some(entity) = find_replica(world, id)
            && world.get::<Replica>(entity).is_some()
        {
            trace!(id = %ids::NetId(id), %entity, ?reason, "replica leaves");
            world.trigger(ReplicaLeaving { entity, reason });
        }
    }
    world.flush();
}

/// Despawns replicas that leave together, such as a hierarchy.
pub(crate) struct Depart(pub BTreeMap<NetId, LeaveReason>);

impl Command for Depart {
    type Out = ();

    fn apply(self, world: &mut World) {
        let Self(leaving) = self;
        if let Some(mut diverted) = world.get_resource_mut::<Diverted>() {
            let final_values = Vec::from_iter(leaving.keys().flat_map(|id| diverted.end(*id)));
            write_replicas(world, &final_values);
        }
        announce_departures(world, &leaving);
        for entity in unlink_diverted(world, |id| leaving.contains_key(&id)) {
            world.get_entity_mut(entity).into_iter().for_each(enable_if_detached);
        }
        let rewrites = references_to(world, &leaving);
        let mut ids = world.resource_mut::<NetIds>();
        let mut entities = Vec::new();
        for (&id, &reason) in &leaving {
            entities.extend(ids.take_replica(id, reason == LeaveReason::Despawned));
        }
        // Moved to stand-ins before the despawns, which would take related entities with them.
        write_replicas(world, &rewrites);
        for entity in entities {
            _ = world.try_despawn(entity);
        }
        for hook in ReceiveHooks::all(world) {
            for id in leaving.keys() {
                (hook.get_mut)(world).forget(*id);
            }
        }
        let references = world.resource::<References>();
        let keys = leaving.keys().flat_map(|id| references.keys_of(*id));
        let cleared = Vec::from_iter(keys.map(|key| (key, Vec::new())));
        call(world, set_targets, cleared);
    }
}

/// The values of other replicas that name any of these, read while these still have their ids.
fn references_to(world: &World, leaving: &BTreeMap<NetId, LeaveReason>) -> Vec<Write> {
    let references = world.resource::<References>();
    let mut referrers: BTreeSet<Key> =
        leaving.keys().flat_map(|id| references.referrers(*id)).collect();
    for hook in ReceiveHooks::all(world) {
        referrers.extend((hook.get)(world).written_by_game());
    }
    let rewrite = |key: Key| {
        let value = encode_or_last(world, holder(world, key)?, key.1)?;
        let mut names_one = false;
        let note = |id| {
            names_one |= leaving.contains_key(&id);
            Entity::PLACEHOLDER
        };
        world.resource::<Registry>().component(key.1).read(&value, note).ok()?;
        names_one.then_some(Write { key, value: Some(value) })
    };
    referrers.into_iter().filter(|key| !leaving.contains_key(&key.0)).filter_map(rewrite).collect()
}
