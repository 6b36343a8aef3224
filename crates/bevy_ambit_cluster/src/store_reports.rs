//! Acts on what the storage worker reports: a commit, an error, or a new snapshot of the records.

use bevy::prelude::*;
use bevy_ambit::durability::call;
use bevy_ambit::sharding;
use bevy_ambit::sharding::ServerId;

use crate::{
    admission,
    checkpoints::{self, Checkpoints},
    dispatch,
    error::ClusterError,
    failover,
    interest::Interest,
    locations::Locations,
    membership::Membership,
    peers::Peers,
    rebalancing::HotSince,
    records::MemberState,
    replicas, startup_barrier,
    status::Cluster,
    storage::{
        requests::Snapshot,
        worker::{Report, Worker},
    },
    subscriptions::Subscribers,
    this_server::{Exit, ThisServer},
    time_sync::TimeSync,
    transport_addresses,
};

pub(crate) fn read(world: &mut World) {
    for report in world.resource_mut::<Worker>().take_reports() {
        match report {
            Report::Failing(cause) => {
                if !std::mem::replace(&mut world.resource_mut::<Checkpoints>().is_failing, true) {
                    ClusterError::Store { cause }.report(world);
                }
            }
            Report::Fenced => world.resource_mut::<ThisServer>().exit = Some(Exit::Fenced),
            Report::Stored => {
                checkpoints::mark_stored(world);
                world.resource_mut::<Cluster>().stats.commits += 1;
                if std::mem::take(&mut world.resource_mut::<Checkpoints>().is_failing) {
                    info!("the store works again");
                }
            }
            Report::Done(snapshot) => {
                world.resource_mut::<Checkpoints>().is_busy = false;
                if let Some(snapshot) = snapshot {
                    apply_snapshot(world, *snapshot);
                }
            }
        }
    }
}

pub(crate) fn apply_snapshot(world: &mut World, snapshot: Snapshot) {
    let Snapshot { map, leases, transport_addresses, mailbox, locations, shards } = snapshot;
    let ThisServer { id: me, now, ref settings, .. } = *world.resource();
    let lease_time = settings.lease;
    if !map.is_running(me) {
        world.resource_mut::<ThisServer>().exit = Some(Exit::Fenced);
        return;
    }
    let change = world.resource_mut::<Membership>().update(map, leases, now, lease_time);
    transport_addresses::update(world, transport_addresses);
    for peer in change.joined {
        debug!(server = %me, %peer, "another server has joined");
    }
    if change.has_new_layout {
        debug!(server = %me, "the borders have moved");
        world.resource_mut::<Locations>().needs_full_scan = true;
        world.resource_mut::<HotSince>().0 = None;
    }
    // A departed server's last messages are handled before it is forgotten.
    for message in mailbox {
        dispatch::handle_durable(world, message.peer, message.number, &message.bytes);
    }
    for server in change.departed {
        forget_server(world, server);
    }
    for shard in shards {
        let server = shard.server;
        if let Err(cause) = failover::take_over(world, shard) {
            world.resource_mut::<Membership>().unreadable.push(server);
            ClusterError::Takeover { server, cause }.report(world);
        }
    }
    let mut membership = world.resource_mut::<Membership>();
    let mut members = membership.map.members.values();
    let awaits_takeover = members.any(|member| matches!(member.state, MemberState::Ended { .. }));
    if awaits_takeover && membership.unreadable.is_empty() {
        membership.wants_refresh = true;
    }
    publish_status(world);
    startup_barrier::open_world_if_ready(world);
    for location in locations {
        admission::answer(world, location);
    }
}

fn forget_server(world: &mut World, server: ServerId) {
    info!("{server} has left the cluster");
    call(world, sharding::forget_server, server);
    replicas::await_successor(world, server);
    world.resource_mut::<Interest>().forget(server);
    world.resource_mut::<Subscribers>().forget(server);
    world.resource_mut::<TimeSync>().forget(server);
    world.resource_mut::<Peers>().forget(server);
    // Its successor waits for every other server to have stored a checkpoint since this.
    world.resource_mut::<Membership>().wants_refresh = true;
}

fn publish_status(world: &mut World) {
    let this = world.resource::<ThisServer>();
    let membership = world.resource::<Membership>();
    let servers = membership.statuses(&this.settings);
    let is_leading = membership.leads(this.id);
    let mut cluster = world.resource_mut::<Cluster>();
    cluster.servers = servers;
    cluster.is_leading = is_leading;
}
