//! Fences out a server whose lease has run out, and takes over its shard.
//!
//! 1. Any server that sees a lease run out ends that member in the map, which names a successor.
//! 2. Once every running member has stored a checkpoint under that map, the successor loads the shard.
//! 3. Once the successor has stored the shard as its own, it drops the member from the map.

use bevy::{log::tracing::field, prelude::*};
use bevy_ambit::{
    NetId,
    durability::Journal,
    durability::call,
    sharding::{SendingPaused, Shard},
};
use bevy_ambit_store::{
    StoreError,
    cluster_support::{AdoptedShard, OrphanedShard},
};

use crate::{
    checkpoints::Checkpoints,
    directory,
    membership::Membership,
    peers::Peers,
    protocol::OwnershipEpoch,
    records::{MemberState, PREVIOUS_RUN},
    replicas,
    startup_barrier::StartupBarrier,
    status::Cluster,
    storage::{
        changes::RecordChanges,
        requests::{LoadedShard, Proposal, Requests},
    },
    this_server::ThisServer,
};

/// Asks the store for the next step of each failover.
pub(crate) fn propose(
    this: Res<ThisServer>,
    membership: Res<Membership>,
    mut requests: ResMut<Requests>,
) {
    let server = this.id;
    let map = &membership.map;
    let mut expired = Vec::new();
    for silent in map.running_except(server) {
        if membership.silence(silent) >= this.settings.lease
            && let Some(lease) = membership.lease(silent)
        {
            debug!(%server, %silent, "proposing to fence out a server whose lease has run out");
            expired.push((silent, lease.clone()));
        }
    }
    if !expired.is_empty() {
        requests.proposals.push(Proposal::Fence(expired));
    }

    for (&from, member) in &map.members {
        let MemberState::Ended { successor, version } = member.state else { continue };
        let has_seen_it =
            |other| membership.lease(other).is_some_and(|lease| lease.map_version >= version);
        if membership.taken_over.contains(&from) {
            debug!(%server, %from, "takeover: dropping the ended server from the map");
            requests.proposals.push(Proposal::FinishTakeover(from));
        } else if successor == server
            && map.running_except(server).all(has_seen_it)
            && !membership.unreadable.contains(&from)
        {
            debug!(%server, %from, "takeover: reading the shard");
            requests.shards.push(from);
        }
    }
}

/// Makes the masters and the sessions of an ended member this server's.
pub(crate) fn take_over(world: &mut World, shard: LoadedShard) -> Result<(), StoreError> {
    let LoadedShard { server: from, contents, mut players } = shard;
    let server = world.resource::<ThisServer>().id;
    let time = world.resource::<Membership>().lease(from).map(|lease| lease.time);
    let AdoptedShard { is_new, masters, sessions, .. } = contents.adopt(world, from, time)?;
    for &entity in &masters {
        debug!(
            id = world.get::<NetId>(entity).map(field::display),
            ?entity, %server, %from,
            "takeover: master loaded"
        );
    }
    players.extend(sessions);
    for player in &players {
        debug!(player = player.0, %server, %from, "takeover: session adopted");
    }
    call(world, Journal::adopt_sessions, &players);
    world.resource_mut::<RecordChanges>().adopted.extend(players);
    replicas::begin_epoch(world, &masters, OwnershipEpoch::default());
    directory::await_guests(world);

    let mut membership = world.resource_mut::<Membership>();
    membership.taken_over.push(from);
    let leads = membership.leads(server);
    world.resource_mut::<Cluster>().is_leading = leads;
    if from == PREVIOUS_RUN {
        // A server on its own keeps no directory of where its players are.
        let absent =
            OrphanedShard::absent_players(world).into_iter().map(|player| (player, Some(server)));
        world.resource_mut::<RecordChanges>().players.extend(absent);
        if let Some(mut barrier) = world.get_resource_mut::<StartupBarrier>() {
            barrier.is_new_world = is_new;
        }
    } else {
        info!("{server} has taken over {} masters from {from}", masters.len());
        world.resource_mut::<Cluster>().stats.takeovers += 1;
    }
    Ok(())
}

/// Stops sending to clients while this server may be partitioned from the cluster, so that they fail over.
pub(crate) fn mute_if_isolated(
    this: Res<ThisServer>,
    membership: Res<Membership>,
    checkpoints: Res<Checkpoints>,
    peers: Res<Peers>,
    mut shard: ResMut<Shard>,
    mut mute: ResMut<SendingPaused>,
) {
    let lease = this.settings.lease;
    // With the store down for all, the others are still heard, and no server can be fenced out.
    let last_contact = checkpoints.renewed_at.max(peers.last_heard);
    let is_isolated =
        this.now - last_contact > lease * 3 / 4 && membership.map.running().count() > 1;
    if mute.0 != is_isolated {
        debug!(server = %this.id, is_isolated, "contact with the cluster has changed");
    }
    mute.0 = is_isolated;
    // A client that gives up on a server loses messages, and gains nothing before the lease has run out.
    shard.patience = lease;
}
