//! Joining the cluster when the app listens, and getting out of it.

use std::time::Instant;

use bevy::prelude::*;
use bevy_ambit::{WorldClock, border::Border, journal::Journal};
use bevy_ambit_store::{StoreSettings, cluster_support::ShardStore};

use crate::{
    Cluster, ClusterError, ClusterSettings, Engines,
    cuts::{self, Cuts},
    ledger::{self, Worker},
    map::{Game, Member, State},
    membership::{self, Membership},
    node::{Fate, Node},
    opening::Opening,
    post::Post,
};

pub(crate) fn open(world: &mut World) -> Result<(), String> {
    join(world).map_err(|cause| {
        // The server logs it, as why no session has started.
        let error = ClusterError::CannotJoin { cause };
        world.trigger(error.clone());
        error.to_string()
    })
}

fn join(world: &mut World) -> Result<(), String> {
    let (settings, engines) =
        (world.resource::<ClusterSettings>().clone(), world.resource::<Engines>().clone());
    settings.check()?;
    let address = Border::address(world)?;
    let name = settings.name.clone().unwrap_or_else(|| address.to_string());
    let (mut bus, table) = engines.connect()?;
    let member = Member { name, address, state: State::Live };
    let mut joined = ledger::join(table, member, &Game::of(world), &settings)?;
    let (me, map) = (joined.me, joined.news.map.clone());
    bus.listen(map.token, me);
    let worker = Worker::start(joined.clerk, engines.location.is_some())
        .map_err(|cause| cause.to_string())?;

    Border::open(world, me, joined.serial, joined.time);
    world.resource_mut::<Border>().patience = settings.lease;
    ShardStore::open(world, me);
    world.insert_resource(Cluster {
        me,
        placement: map.placement,
        servers: default(),
        stats: default(),
        is_leading: false,
        wants_to_leave: false,
    });
    let now = world.resource::<Time<Real>>().elapsed();
    let mut node = Node {
        me,
        now,
        settings,
        stats: default(),
        members: Membership::new(map),
        cuts: Cuts::new(worker, now),
        post: Post::new(bus),
        admission: default(),
        holdings: default(),
        handoffs: default(),
        parents: default(),
        notices: default(),
        streams: default(),
        replicas: default(),
        opening: Some(Opening::new(me, &joined.news)),
        round: 0,
        fate: None,
    };
    let founded = joined.news.estates.pop().map(|(server, estate, players)| {
        membership::inherit(world, &mut node, server, estate, players)
    });
    if let Some(Err(error)) = founded {
        let deadline = Instant::now() + world.resource::<StoreSettings>().flush_timeout;
        node.cuts.worker.retire(Vec::new(), joined.time, deadline);
        drop_state(world);
        Border::close(world);
        Journal::close(world);
        return Err(error.to_string());
    }
    membership::take_news(world, &mut node, joined.news);
    info!("this is {me} of a cluster of {}", node.members.map.running().count());
    world.insert_resource(node);
    Ok(())
}

/// Stores a last cut, and tells the others to take over. If that fails they do so when the lease ends.
fn retire(world: &mut World) {
    let Some(mut node) = world.remove_resource::<Node>() else { return };
    let deadline = Instant::now() + world.resource::<StoreSettings>().flush_timeout;
    let (healthy, time) =
        (node.members.healthy(&node.settings), world.resource::<WorldClock>().now());
    if !cuts::flush(world, &mut node, deadline) || !node.cuts.worker.retire(healthy, time, deadline)
    {
        error!(
            "{} could not store its last cut; the cluster has its masters as of an earlier one",
            node.me
        );
    }
}

fn drop_state(world: &mut World) {
    world.remove_resource::<Node>();
    world.remove_resource::<Cluster>();
    ShardStore::close(world);
}

/// The game has ended the session, and its clients have left.
pub(crate) fn close(world: &mut World) {
    retire(world);
    drop_state(world);
    Border::close(world);
    Journal::close(world);
}

/// Ends the session so that any clients go to other servers.
pub(crate) fn end(world: &mut World, fate: Fate) {
    let server = world.resource::<Cluster>().me;
    if fate == Fate::Left {
        retire(world);
    }
    drop_state(world);
    let error = (fate == Fate::Fenced).then_some(ClusterError::Fenced { server });
    Border::abandon(world, error.as_ref().map(ToString::to_string));
    // After the session has ended, so that an observer can listen again.
    error.into_iter().for_each(|error| Border::in_turn(world, |world| world.trigger(error)));
}

pub(crate) fn retire_on_exit(world: &mut World) {
    end(world, Fate::Left);
}
