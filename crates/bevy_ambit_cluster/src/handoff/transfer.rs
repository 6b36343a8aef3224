//! Packs a migration group and sends it, and unpacks one that has come.

use bevy::prelude::*;
use bevy_ambit::{
    disabling::is_disabled,
    durability::call,
    prelude::*,
    sharding::{self, MigrationGroup, Readiness, ServerId},
};
use bevy_ambit_store::cluster_support::{ShardStore, StoredComponents};

use super::{MIN_STAY, keep_until, log_stage, members};
use crate::{
    admission::Admission,
    leaving::LeaveProgress,
    left_behind, peers,
    protocol::{Handoff, Message, OwnershipEpoch},
    replicas::{self, Replicas},
    status::{Cluster, HandedIn, HandingOff},
    storage::changes::RecordChanges,
    subscriptions,
    this_server::ThisServer,
};

/// Hands a group to another server. Returns false if the group cannot go as it is.
pub(super) fn send(world: &mut World, group: &MigrationGroup, to: ServerId) -> bool {
    if !prepare(world, group, to) {
        return false;
    }
    log_stage(world, group, to, "sent");
    let now = world.resource::<ThisServer>().now;
    let mut errors = Vec::new();
    let stored = members(group)
        .map(|member| StoredComponents::for_handoff(world, member, &mut errors))
        .collect();
    for error in errors {
        ShardStore::report(world, error);
    }
    for master in &group.masters {
        ShardStore::hand_off(world, *master, to);
    }
    let players = group.players(world);
    let moved = players.iter().map(|player| (*player, Some(to)));
    world.resource_mut::<RecordChanges>().players.extend(moved);
    world.resource_mut::<Admission>().invalidate_lookups(&players);
    world.resource_mut::<LeaveProgress>().last_handoff = now;
    let stats = &mut world.resource_mut::<Cluster>().into_inner().stats;
    stats.handoffs += group.clients.len() as u64;
    stats.masters_handed += group.masters.len() as u64;

    let epochs = members(group).filter_map(|member| world.get::<OwnershipEpoch>(member).copied());
    let epoch = epochs.max().unwrap_or_default();
    let left_behind = members(group).map(|member| left_behind::names(world, member)).collect();
    let payload = group.clone().pack(world, to);
    let ids = Vec::from_iter(payload.ids());
    let sent_at = world.resource::<WorldClock>().now();
    let handoff = Handoff { payload, stored, left_behind, epoch, sent_at };
    peers::send_durably(world, to, &Message::Handoff(handoff));
    subscriptions::announce_handoff(world, &ids, to);

    let mut replicas = world.resource_mut::<Replicas>();
    for id in ids {
        replicas.await_new_owner(id, now);
    }
    call(world, sharding::report_skipped, &group.masters);
    // Nobody sees a disabled entity, and its replica would stay disabled after the master was enabled.
    for &master in &group.masters {
        if is_disabled(world, master) {
            sharding::demote_replica(world, master);
        }
    }
    true
}

/// Detaches what cannot go with the group, and triggers [`HandingOff`]. Returns whether the group is
/// still the same and ready after that.
fn prepare(world: &mut World, group: &MigrationGroup, to: ServerId) -> bool {
    let Some(first) = members(group).next() else { return false };
    group.settle(world);
    if ShardStore::detach_parked(world, &group.masters)
        || call(world, MigrationGroup::leave_unreplicated_parents, &group.masters)
    {
        return false;
    }
    let is_unchanged = |world: &World| {
        let current = MigrationGroup::of(world, first);
        current.masters == group.masters
            && current.clients == group.clients
            && current.readiness(world) == Readiness::Ready
    };
    if !is_unchanged(world) {
        return false;
    }
    for entity in members(group) {
        world.trigger(HandingOff { entity, to });
    }
    world.flush();
    is_unchanged(world)
}

/// Makes a group that another server has sent this server's.
pub(crate) fn receive(world: &mut World, from: ServerId, handoff: Handoff) {
    let Handoff { payload, stored, left_behind, epoch, sent_at } = handoff;
    let now = world.resource::<ThisServer>().now;
    let mut replicas = world.resource_mut::<Replicas>();
    for id in payload.ids() {
        replicas.record_handoff(from, id);
    }
    let group = payload.unpack(world, from, |world, group| {
        for (entity, stored) in members(group).zip(stored) {
            stored.unpack(world, entity);
        }
        for master in &group.masters {
            ShardStore::accept_handoff(world, *master);
        }
    });
    log_stage(world, &group, from, "received");
    let entities = Vec::from_iter(members(&group));
    ShardStore::assign_to_players(world, &group.masters);
    replicas::begin_epoch(world, &group.masters, epoch);
    keep_until(world, &entities, now + MIN_STAY);
    world.resource_mut::<LeaveProgress>().last_handoff = now;
    left_behind::expect(world, entities.iter().copied().zip(left_behind));
    // This frame's systems are still to run, for all of its time.
    let since_sent = world.resource::<WorldClock>().now().saturating_sub(sent_at);
    let gap = since_sent.saturating_sub(world.resource::<Time<Real>>().delta());
    for entity in entities {
        world.trigger(HandedIn { entity, from, gap });
    }
}
