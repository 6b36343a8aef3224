//! Keeps this server's replicas of the other servers' masters.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    ControlledBy, Grant, NetId, NetIds, WorldClock,
    durability::call,
    durability::without_spawns,
    sharding::{self, Foreign, ServerId, Shard},
};
use bevy_ambit_store::cluster_support::needed_stand_ins;

use crate::{
    error::ClusterError,
    membership::Membership,
    peers::Outbox,
    protocol::{Change, Message, OwnershipEpoch},
    status::Cluster,
    this_server::ThisServer,
};

/// How long a replica waits to hear from its master's new server, after a handoff and after a failure.
const HANDOFF_TIMEOUT: Duration = Duration::from_secs(2);
const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than a former owner's message about a master can be on its way. That server is fenced out
/// sooner, unless the bus is down, and then what it has sent since arrives with the message.
const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Resource, Default)]
pub(crate) struct Replicas {
    /// The masters that are known to be despawned, each with the world time at which that was heard.
    /// Only a takeover that undoes the despawn starts a later epoch.
    tombstones: BTreeMap<NetId, Duration>,
    /// How many of a server's handoffs of a master have come ahead of its stream of changes. Until the
    /// stream has caught up, what it says of the master is out of date.
    early_handoffs: BTreeMap<(ServerId, NetId), i32>,
    /// The masters that have just come here, each with until when other servers wait to hear of it.
    recently_acquired: BTreeMap<NetId, Duration>,
    /// The replicas whose masters' new servers have yet to send them, each with its deadline.
    awaiting_owner: BTreeMap<NetId, Duration>,
    last_sweep: Duration,
}

impl Replicas {
    /// Keeps a replica for a while, although its master has gone to a server that has yet to send it.
    pub fn await_new_owner(&mut self, id: NetId, now: Duration) {
        self.recently_acquired.remove(&id);
        self.awaiting_owner.insert(id, now + HANDOFF_TIMEOUT);
    }

    /// Records that `from` has handed this server a master.
    pub fn record_handoff(&mut self, from: ServerId, id: NetId) {
        self.count_early_handoff(from, id, 1);
    }

    fn count_early_handoff(&mut self, from: ServerId, id: NetId, step: i32) {
        let count = self.early_handoffs.remove(&(from, id)).unwrap_or(0) + step;
        if count != 0 {
            self.early_handoffs.insert((from, id), count);
        }
    }

    fn is_stale(&self, from: ServerId, id: NetId, epoch: OwnershipEpoch) -> bool {
        self.early_handoffs.get(&(from, id)).is_some_and(|count| *count > 0)
            || self.tombstones.get(&id).is_some_and(|heard| epoch <= OwnershipEpoch::at(*heard))
    }

    pub fn is_recently_acquired(&self, id: NetId) -> bool {
        self.recently_acquired.contains_key(&id)
    }
}

/// The replicas that have been despawned in this frame, with their masters' servers.
#[derive(Resource, Default)]
pub(crate) struct DespawnedReplicas(Vec<(ServerId, NetId, Entity)>);

pub(crate) fn record_despawn(
    despawn: On<Despawn, Foreign>,
    replicas: Query<(&Foreign, &NetId)>,
    _: If<Res<Cluster>>,
    mut despawned: ResMut<DespawnedReplicas>,
) {
    if let Ok((&Foreign(server), &id)) = replicas.get(despawn.entity) {
        despawned.0.push((server, id, despawn.entity));
    }
}

/// Tells the game that it has given a replica to a client, which has no effect on the master.
pub(crate) fn report_control(
    insert: On<Insert, (ControlledBy, Grant)>,
    replicas: Query<&Foreign>,
    mut commands: Commands,
) {
    if let Ok(&Foreign(server)) = replicas.get(insert.entity) {
        ClusterError::NotHere { entity: insert.entity, server }.report_later(&mut commands);
    }
}

/// Undoes the game's writes to replicas, and to the replicated resources unless this server leads.
pub(crate) fn undo_local_writes(world: &mut World) {
    let leads = world.resource::<Membership>().leads(world.resource::<ThisServer>().id);
    sharding::undo_replica_writes(world, leads);
}

/// Only a master's server can despawn it, so a replica that has been despawned here is asked for again.
pub(crate) fn request_despawned(
    mut despawned: ResMut<DespawnedReplicas>,
    mut shard: ResMut<Shard>,
    mut outbox: Outbox,
    mut commands: Commands,
) {
    let mut lost = shard.take_lost();
    for (server, id, entity) in despawned.0.drain(..) {
        commands.queue(sharding::report_replica_write(entity, "Entity"));
        lost.push((server, id));
    }
    for (owner, id) in lost {
        trace!(%id, %owner, "asking for a replica again");
        outbox.send(owner, &Message::Resend(id));
    }
}

/// Adds tombstones for the replicas that this server's own actions have despawned.
fn record_despawns_by_actions(world: &mut World) {
    let despawned = world.resource_mut::<Shard>().take_despawned();
    if !despawned.is_empty() {
        let now = world.resource::<WorldClock>().now();
        let tombstones = despawned.into_iter().map(|id| (id, now));
        world.resource_mut::<Replicas>().tombstones.extend(tombstones);
    }
}

/// Starts an epoch later than `after` for entities that have just become masters here.
pub(crate) fn begin_epoch(world: &mut World, masters: &[Entity], after: OwnershipEpoch) {
    let now = world.resource::<ThisServer>().now;
    let by_clock = OwnershipEpoch::at(world.resource::<WorldClock>().now());
    let epoch = by_clock.max(OwnershipEpoch(after.0 + 1));
    for master in masters {
        let Ok(mut master) = world.get_entity_mut(*master) else { continue };
        if let Some(&id) = master.insert(epoch).get::<NetId>() {
            let mut replicas = world.resource_mut::<Replicas>();
            replicas.awaiting_owner.remove(&id);
            replicas.recently_acquired.insert(id, now + TAKEOVER_TIMEOUT);
        }
    }
}

/// This server's replica of `id`, if its master is known to be on `owner`.
fn replica_from(world: &World, id: NetId, owner: ServerId) -> Option<Entity> {
    let entity = world.resource::<NetIds>().entity(id)?;
    (world.get(entity) == Some(&Foreign(owner))).then_some(entity)
}

/// Applies another server's changes to this one's replicas.
pub(crate) fn apply(world: &mut World, from: ServerId, changes: Vec<Change>) {
    let is_leave = |change: &Change| matches!(change, Change::Leave { .. });
    let mut changes = changes.into_iter().peekable();
    while let Some(are_leaves) = changes.peek().map(is_leave) {
        let batch = std::iter::from_fn(|| changes.next_if(|next| is_leave(next) == are_leaves));
        let batch = Vec::from_iter(batch);
        if are_leaves {
            // A leave may despawn masters here too, whose observers' spawns are real.
            apply_batch(world, from, batch);
        } else {
            // What the game's observers spawn for an entity, they have spawned on its own server already.
            without_spawns(world, |_, _| true, |world| apply_batch(world, from, batch));
        }
    }
}

/// Spawns or finds the replica for a [`Change::Enter`], unless the change is out of date.
fn prepare_replica(world: &mut World, from: ServerId, change: &Change) -> Option<Entity> {
    let &Change::Enter { id, epoch, .. } = change else { return None };
    let existing = world.resource::<NetIds>().entity(id);
    let known = existing.and_then(|entity| world.get::<OwnershipEpoch>(entity));
    if known.is_some_and(|known| *known > epoch)
        || world.resource::<Replicas>().is_stale(from, id, epoch)
    {
        trace!(%id, %from, epoch = epoch.0, "ignoring a replica from a former owner");
        return None;
    }
    let entity = sharding::spawn_replica(world, id, from)?;
    world.entity_mut(entity).insert(epoch);
    Some(entity)
}

fn apply_batch(world: &mut World, from: ServerId, changes: Vec<Change>) {
    let &ThisServer { id: server, now, .. } = world.resource();
    record_despawns_by_actions(world);
    // All the replicas exist before any gets its values, which may refer to the others.
    let prepared =
        Vec::from_iter(changes.iter().map(|change| prepare_replica(world, from, change)));
    for (change, prepared) in changes.into_iter().zip(prepared) {
        match change {
            Change::Enter { id, values, stored, .. } => {
                let Some(entity) = prepared else { continue };
                trace!(%id, ?entity, %server, %from, "replica received whole");
                world.resource_mut::<Replicas>().awaiting_owner.remove(&id);
                values.replace(world, entity);
                stored.unpack(world, entity);
                call(world, sharding::finish_replica, entity);
            }
            Change::Update { id, values, is_eager } => {
                let Some(entity) = replica_from(world, id, from) else { continue };
                trace!(%id, ?entity, %server, %from, "replica updated");
                if is_eager {
                    values.send_eagerly(id).apply(world);
                }
                values.write(world, entity);
            }
            Change::Leave { id, is_despawned: true } => {
                let heard = world.resource::<WorldClock>().now();
                world.resource_mut::<Replicas>().tombstones.insert(id, heard);
                // The replica may still name the master's previous server, which has yet to say where it went.
                if let Some(entity) = world.resource::<NetIds>().entity(id)
                    && world.get::<Foreign>(entity).is_some()
                {
                    trace!(%id, ?entity, %server, %from, "replica despawned with its master");
                    sharding::unload_replica(world, entity);
                }
            }
            Change::Leave { id, is_despawned: false } => {
                if let Some(entity) = replica_from(world, id, from) {
                    trace!(%id, ?entity, %server, %from, "replica out of view");
                    sharding::demote_replica(world, entity);
                }
            }
            Change::Moved { id, to } if to == server => {
                world.resource_mut::<Replicas>().count_early_handoff(from, id, -1);
            }
            Change::Moved { id, to } => {
                if let Some(entity) = replica_from(world, id, from) {
                    trace!(%id, ?entity, %server, %from, %to, "replica's master changed server");
                    sharding::spawn_replica(world, id, to);
                    world.resource_mut::<Replicas>().await_new_owner(id, now);
                }
            }
            Change::Resources(values) => {
                if !world.resource::<Membership>().leads(server) {
                    values.write(world, Entity::PLACEHOLDER);
                }
            }
        }
    }
}

/// Keeps the replicas from a server that has gone, for as long as its successor may need.
pub(crate) fn await_successor(world: &mut World, departed: ServerId) {
    let deadline = world.resource::<ThisServer>().now + TAKEOVER_TIMEOUT;
    let orphans = call(world, sharding::replicas_of, departed);
    let mut replicas = world.resource_mut::<Replicas>();
    replicas.awaiting_owner.extend(orphans.into_iter().map(|id| (id, deadline)));
    replicas.early_handoffs.retain(|(from, _), _| *from != departed);
}

/// Drops the replicas that no server has claimed in time, and now and then old tombstones and stand-ins.
pub(crate) fn expire(world: &mut World) {
    let &ThisServer { id: server, now, .. } = world.resource();
    let replicas = world.resource_mut::<Replicas>().into_inner();
    let unclaimed =
        Vec::from_iter(replicas.awaiting_owner.extract_if(.., |_, until| *until <= now));
    let is_sweep_due = now >= replicas.last_sweep + SWEEP_INTERVAL;
    for (id, _) in unclaimed {
        if let Some(entity) = world.resource::<NetIds>().entity(id) {
            trace!(%id, ?entity, %server, "replica not claimed by a new owner");
            sharding::demote_replica(world, entity);
        }
    }
    record_despawns_by_actions(world);
    if is_sweep_due {
        let world_time = world.resource::<WorldClock>().now();
        let mut replicas = world.resource_mut::<Replicas>();
        replicas.last_sweep = now;
        replicas.tombstones.retain(|_, heard| world_time < *heard + TOMBSTONE_LIFETIME);
        replicas.recently_acquired.retain(|_, until| now < *until);
        let needed = needed_stand_ins(world);
        sharding::release_stand_ins(needed).apply(world);
    }
}

pub(crate) fn count(replicas: Query<(), With<Foreign>>, mut cluster: ResMut<Cluster>) {
    cluster.stats.replicas = replicas.count() as u64;
}
