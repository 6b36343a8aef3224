//! Joins the cluster when the app listens, and gets out of it. Each module's state lasts from one to the other.

use std::time::Instant;

use bevy::prelude::*;
use bevy_ambit::{
    WorldClock, durability::Journal, durability::call, sharding, sharding::Shard,
    transport::TransportAddress,
};
use bevy_ambit_store::{StoreSettings, cluster_support::ShardStore};

use crate::{
    admission::Admission,
    checkpoints::{self, Checkpoints},
    departures::Departures,
    directory::GuestDeadline,
    engines::Engines,
    error::ClusterError,
    failover, forwarding,
    interest::Interest,
    leaving::LeaveProgress,
    locations::Locations,
    membership::Membership,
    parents::RemoteParents,
    peers::{self, Peers},
    rebalancing::HotSince,
    records::{GameSchema, Member, MemberState},
    replicas::Replicas,
    settings::ClusterSettings,
    startup_barrier::StartupBarrier,
    status::Cluster,
    storage::{
        changes::RecordChanges,
        joining::{self, Joined},
        requests::Requests,
        worker::Worker,
    },
    store_reports,
    subscriptions::Subscribers,
    this_server::{Exit, ThisServer},
    time_sync::TimeSync,
};

/// Lists the resources that exist only while this server is in a cluster, so that none is left over.
macro_rules! session_resources {
    (default: $($default:ty),+; built: $($built:ty),+;) => {
        fn insert_default_resources(world: &mut World) {
            $(world.insert_resource(<$default>::default());)+
        }

        fn remove_resources(world: &mut World) {
            $(world.remove_resource::<$built>();)+
            $(world.remove_resource::<$default>();)+
        }
    };
}

session_resources! {
    default: Admission, Departures, GuestDeadline, HotSince, Interest, LeaveProgress, Locations,
        RecordChanges, RemoteParents, Replicas, Requests, Subscribers, TimeSync;
    built: ThisServer, Cluster, Membership, Checkpoints, Worker, Peers, StartupBarrier;
}

/// The app has begun to listen.
pub(crate) fn open(world: &mut World) -> Result<(), String> {
    join(world).map_err(|cause| {
        // The server logs the error, as the reason why no session has started.
        let error = ClusterError::CannotJoin { cause };
        world.trigger(error.clone());
        error.to_string()
    })
}

fn join(world: &mut World) -> Result<(), String> {
    let settings = world.resource::<ClusterSettings>().clone();
    let engines = world.resource::<Engines>().clone();
    settings.check()?;
    let address = Shard::address(world)?;
    let name = settings.name.clone().unwrap_or_else(|| address.to_string());
    debug!(%name, %address, "joining the cluster");
    let (mut bus, table) = engines.connect()?;
    let member = Member { name, address, state: MemberState::Live };
    let transport_address =
        world.get_resource::<TransportAddress>().map(|address| address.as_str());
    let Joined { client, me, mut snapshot, time, serial } =
        joining::join(table, member, transport_address, &GameSchema::of(world), &settings)?;
    bus.listen(snapshot.map.token, me);
    let has_thread = engines.location.is_some();
    let worker = Worker::start(client, has_thread).map_err(|cause| cause.to_string())?;

    call(world, sharding::open_shard, (me, serial, time));
    world.resource_mut::<Shard>().patience = settings.lease;
    ShardStore::open(world, me);
    let now = world.resource::<Time<Real>>().elapsed();
    insert_default_resources(world);
    world.insert_resource(ThisServer::new(me, now, settings));
    world.insert_resource(Cluster::new(me, snapshot.map.placement));
    world.insert_resource(Membership::new(snapshot.map.clone()));
    world.insert_resource(Checkpoints::new(now));
    world.insert_resource(worker);
    world.insert_resource(Peers::new(me, bus));
    world.insert_resource(StartupBarrier::new(me, &snapshot));

    // A founder has the world of the previous run to load, and does not start without it.
    if let Some(shard) = snapshot.shards.pop()
        && let Err(error) = failover::take_over(world, shard)
    {
        let deadline = flush_deadline(world);
        if let Some(worker) = world.remove_resource::<Worker>() {
            worker.resign(Vec::new(), time, deadline);
        }
        drop_state(world);
        sharding::close_shard(world);
        call(world, Journal::close, ());
        return Err(error.to_string());
    }
    let size = snapshot.map.running().count();
    store_reports::apply_snapshot(world, snapshot);
    info!("this is {me} of a cluster of {size}");
    Ok(())
}

fn flush_deadline(world: &World) -> Instant {
    Instant::now() + world.resource::<StoreSettings>().flush_timeout
}

/// Stores the world as it is now, and waits for that. Returns whether it worked.
fn store_last_checkpoint(world: &mut World, deadline: Instant) -> bool {
    if world.resource::<Checkpoints>().is_busy && !world.resource_mut::<Worker>().finish(deadline) {
        return false;
    }
    world.run_system_cached(forwarding::forward_all_durably).expect("this server is in a cluster");
    checkpoints::take(world);
    let is_stored = world.resource_mut::<Worker>().finish(deadline);
    if is_stored {
        checkpoints::mark_stored(world);
        world.run_system_cached(peers::flush).expect("this server is in a cluster");
    }
    is_stored
}

/// Stores a last checkpoint, and ends the lease so that a successor takes over at once. If that fails,
/// one does so when the lease has run out.
fn resign(world: &mut World) {
    let Some(this) = world.get_resource::<ThisServer>() else { return };
    let server = this.id;
    let healthy = world.resource::<Membership>().healthy(&this.settings);
    let time = world.resource::<WorldClock>().now();
    let deadline = flush_deadline(world);
    let has_resigned = store_last_checkpoint(world, deadline)
        && world
            .remove_resource::<Worker>()
            .is_some_and(|worker| worker.resign(healthy, time, deadline));
    if has_resigned {
        debug!(%server, "left the cluster");
    } else {
        let error = ClusterError::NotFlushed { server };
        error!("{error}");
        sharding::run_step(world, |world| world.trigger(error));
    }
}

fn drop_state(world: &mut World) {
    remove_resources(world);
    ShardStore::close(world);
}

/// The game has ended the session, and its clients have left.
pub(crate) fn close(world: &mut World) {
    resign(world);
    drop_state(world);
    sharding::close_shard(world);
    call(world, Journal::close, ());
}

/// Ends the session so that any clients go to other servers.
pub(crate) fn end(world: &mut World, exit: Exit) {
    let server = world.resource::<ThisServer>().id;
    debug!(%server, reason = ?exit, "ending the session");
    let error = match exit {
        Exit::Left => {
            resign(world);
            None
        }
        Exit::Fenced => Some(ClusterError::Fenced { server }),
    };
    drop_state(world);
    sharding::abandon_shard(world, error.as_ref().map(ToString::to_string));
    if let Some(error) = error {
        // This waits until the session has ended, so that an observer can listen again.
        sharding::run_step(world, |world| world.trigger(error));
    }
}

pub(crate) fn leave_on_exit(world: &mut World) {
    sharding::run_step(world, |world| end(world, Exit::Left));
}
