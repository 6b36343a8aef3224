//! Who else is in the cluster: noticing that a server has gone, fencing it out, and taking over.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    Client, Owned, PlayerId, WorldClock,
    border::{Border, ServerId},
    journal::Journal,
};
use bevy_ambit_store::{
    StoreError,
    cluster_support::{AdoptedShard, OrphanedShard},
};

use crate::{
    Cluster, ClusterError, ClusterSettings, Placement, Region, ServerState, ServerStatus,
    admission, balance,
    ledger::{Errands, News, Wish},
    map::{self, FOREBEAR, Lease, Map, State},
    node::{Fate, Node},
    opening, post, replicas,
};

/// How long a leaving server goes on trying to hand over. Its heir has the rest from the store.
const LEAVING_PATIENCE: Duration = Duration::from_secs(25);
/// Most players have gone by then, with no delay to their actions.
const HURRY_AFTER: Duration = Duration::from_secs(3);

pub(crate) struct Membership {
    pub map: Map,
    pub regions: Vec<(ServerId, Region)>,
    /// Each with when it was first read. No clock is shared, so a lease has run out when this server
    /// has read the same one for long enough.
    pub leases: BTreeMap<ServerId, (Lease, Duration)>,
    last_news: Duration,
    /// The ended members whose masters are here.
    inherited: Vec<ServerId>,
    /// Those whose masters cannot be read.
    refused: Vec<ServerId>,
    hot_since: Option<Duration>,
    leaving_since: Option<Duration>,
}

impl Membership {
    pub fn new(map: Map) -> Self {
        Self {
            regions: map.layout.regions(),
            map,
            leases: default(),
            last_news: default(),
            inherited: default(),
            refused: default(),
            hot_since: None,
            leaving_since: None,
        }
    }

    fn silence(&self, server: ServerId) -> Duration {
        self.leases.get(&server).map_or(Duration::ZERO, |(_, since)| self.last_news - *since)
    }

    /// Whether it is running, and its lease is not overdue.
    pub fn is_healthy(&self, server: ServerId, settings: &ClusterSettings) -> bool {
        self.map.is_running(server) && self.silence(server) < 3 * settings.beat()
    }

    pub fn healthy(&self, settings: &ClusterSettings) -> Vec<ServerId> {
        self.map.live().filter(|server| self.is_healthy(*server, settings)).collect()
    }

    /// Whether what a former member had is in the world again, or never will be.
    pub fn is_taken_over(&self, server: ServerId) -> bool {
        !self.map.members.contains_key(&server)
            || self.inherited.contains(&server)
            || self.refused.contains(&server)
    }

    /// Whether this server has been trying to leave for some time.
    pub fn is_in_a_hurry(&self, now: Duration) -> bool {
        self.leaving_since.is_some_and(|since| now - since > HURRY_AFTER)
    }

    pub fn leads(&self, me: ServerId) -> bool {
        self.map.leader == me || self.inherited.contains(&self.map.leader)
    }
}

pub(crate) fn take_news(world: &mut World, node: &mut Node, news: News) {
    let (now, members) = (node.now, &mut node.members);
    if !news.map.is_running(node.me) {
        return node.fate = Some(Fate::Fenced);
    }
    // While this server could not read the store, the others may not have been able to write it.
    let was_watching =
        now - std::mem::replace(&mut members.last_news, now) < node.settings.lease / 2;
    let dated = |(server, lease): (ServerId, Lease)| {
        let same = members.leases.get(&server).filter(|old| was_watching && old.0.cut == lease.cut);
        (server, (lease, same.map_or(now, |old| old.1)))
    };
    members.leases = news.leases.into_iter().map(dated).collect();
    let old = std::mem::replace(&mut members.map, news.map);
    members.inherited.retain(|server| members.map.members.contains_key(server));
    if old.layout != members.map.layout {
        (members.regions, members.hot_since) = (members.map.layout.regions(), None);
        node.holdings.is_outdated = true;
    }

    news.mail
        .into_iter()
        .for_each(|(from, number, bytes)| post::receive_durable(world, node, from, number, &bytes));
    for server in
        Vec::from_iter(old.running().filter(|server| !node.members.map.is_running(*server)))
    {
        info!("{server} has left the cluster");
        Border::forget(world, server);
        replicas::orphan(world, node, server);
        node.notices.forget(server);
        node.streams.forget(server);
        node.post.forget(server);
        node.replicas.forget(server);
        // Its heir waits for every other server to have stored a cut since this.
        node.cuts.is_curious = true;
    }
    for (server, estate, players) in news.estates {
        if let Err(cause) = inherit(world, node, server, estate, players) {
            node.members.refused.push(server);
            ClusterError::Takeover { server, cause }.report(world);
        }
    }
    node.cuts.is_curious |=
        node.members.map.members.values().any(|it| matches!(it.state, State::Ended { .. }))
            && node.members.refused.is_empty();
    publish_status(world, node);
    opening::advance(world, node);
    admission::take_answers(world, node, news.answers);
}

pub(crate) fn inherit(
    world: &mut World,
    node: &mut Node,
    server: ServerId,
    estate: OrphanedShard,
    mut players: Vec<PlayerId>,
) -> Result<(), StoreError> {
    let time = node.members.leases.get(&server).map(|(lease, _)| lease.time);
    let AdoptedShard { is_new, masters, sessions, .. } = estate.adopt(world, server, time)?;
    players.extend(sessions);
    Journal::adopt_sessions(world, &players);
    node.cuts.entries.adopted.extend(players);
    replicas::begin_tenure(world, node, &masters, 0);
    node.members.inherited.push(server);
    node.admission.await_guests(world, node.now);
    world.resource_mut::<Cluster>().is_leading = node.members.leads(node.me);
    if server == FOREBEAR {
        // A server on its own keeps no record of where its players are.
        let players =
            OrphanedShard::absent_players(world).into_iter().map(|player| (player, Some(node.me)));
        node.cuts.entries.players.extend(players);
        if let Some(opening) = &mut node.opening {
            opening.is_new = is_new;
        }
    } else {
        info!("{} has taken over {} masters from {server}", node.me, masters.len());
        node.stats.takeovers += 1;
    }
    Ok(())
}

/// What to ask of the store once the next cut is in it.
pub(crate) fn errands(world: &World, node: &mut Node) -> Errands {
    let Node { me, now, settings, members, .. } = node;
    let (map, leases) = (&members.map, &members.leases);
    let mut errands = Errands { healthy: members.healthy(settings), ..default() };
    let expired = map.running().filter(|it| it != me && members.silence(*it) >= settings.lease);
    let expired = Vec::from_iter(expired.map(|server| (server, leases[&server].0.clone())));
    errands.wishes.extend((!expired.is_empty()).then_some(Wish::Fence(expired)));

    for (&server, member) in &map.members {
        let State::Ended { heir, version } = member.state else { continue };
        let has_seen = |other| {
            other == *me || leases.get(&other).is_some_and(|(lease, _)| lease.seen >= version)
        };
        if members.inherited.contains(&server) {
            errands.wishes.push(Wish::Settle(server));
        } else if heir == *me && map.running().all(has_seen) && !members.refused.contains(&server) {
            errands.estates.push(server);
        }
    }
    if world.resource::<Cluster>().wants_to_leave && map.state(*me) == Some(State::Live) {
        errands.wishes.push(Wish::Leave);
    }
    if members.leads(*me) {
        errands.time = Some(world.resource::<WorldClock>().now());
        let is_calm =
            map.placement == Placement::Regions && errands.healthy.len() == map.members.len();
        let samples = map::samples(leases.values().map(|it| &it.0));
        let better = is_calm.then(|| balance::relieve(&map.layout, &samples, settings)).flatten();
        members.hot_since = better.as_ref().map(|_| members.hot_since.unwrap_or(*now));
        let is_lasting = members.hot_since.is_some_and(|since| *now - since >= settings.hot_time);
        errands
            .wishes
            .extend(better.filter(|_| is_lasting).map(|layout| Wish::Shift(map.version, layout)));
    }
    errands
}

/// Goes quiet if it may have been cut off, and leaves when it has nothing more to hand on.
pub(crate) fn check_self(world: &mut World, node: &mut Node) {
    let Node { me, now, settings, members, .. } = node;
    // With the store down for all, the others are still heard, and nobody can be fenced out.
    let last_sign = node.cuts.renewed.max(node.post.last_heard);
    world.resource_mut::<Border>().is_mute =
        *now - last_sign > settings.lease * 3 / 4 && members.map.running().count() > 1;

    // Giving up on a server loses messages, and gains nothing before its lease has run out.
    world.resource_mut::<Border>().patience = settings.lease;

    let is_leaving = matches!(members.map.state(*me), Some(State::Leaving { .. }));
    if !is_leaving && !world.resource::<Cluster>().wants_to_leave {
        return members.leaving_since = None;
    }
    let since = *members.leaving_since.get_or_insert(*now);
    let is_last = members.map.live().all(|server| server == *me);
    let mut players = world.query_filtered::<(), With<Client>>();
    let mut masters = world.query_filtered::<(), With<Owned>>();
    let has_more = players.iter(world).chain(masters.iter(world)).next().is_some();
    // Its last words to its clients, and its answers to those on their way to it, take a moment.
    let is_empty = is_leaving
        && !has_more
        && *now - node.handoffs.last_activity.max(since) > settings.lease / 2;
    let is_overdue = *now - since > LEAVING_PATIENCE;
    if is_overdue && !is_last && has_more {
        let (players, masters) = (players.iter(world).count(), masters.iter(world).count());
        ClusterError::LeaveTimedOut { players, masters }.report(world);
    }
    if is_last || is_empty || is_overdue {
        node.fate.get_or_insert(Fate::Left);
    }
}

fn publish_status(world: &mut World, node: &mut Node) {
    let (members, map) = (&node.members, &node.members.map);
    let status = |(&id, member): (&ServerId, &map::Member)| ServerStatus {
        id,
        name: member.name.clone(),
        address: member.address,
        state: match member.state {
            State::Ended { .. } => ServerState::Ended,
            _ if !members.is_healthy(id, &node.settings) => ServerState::Silent,
            State::Leaving { .. } => ServerState::Leaving,
            State::Live => ServerState::Live,
        },
        regions: members
            .regions
            .iter()
            .filter(|it| it.0 == id && map.placement == Placement::Regions && !it.1.is_empty())
            .map(|it| it.1)
            .collect(),
        players: members.leases.get(&id).map_or(0, |(lease, _)| lease.presence.players),
    };
    let mut cluster = world.resource_mut::<Cluster>();
    cluster.servers = map.members.iter().filter(|(id, _)| **id != FOREBEAR).map(status).collect();
    cluster.is_leading = members.leads(node.me);
}
