//! Tells other servers where this one's pivots are, all in one message.
//!
//! With regions, a server is told only of the pivots that reach it. With round-robin placement any
//! server may have something anywhere, so each is told of every pivot, at one of three rates (Morgan,
//! Lu and Storey): every round while the pivot sees something of that server's, by the soonest that it
//! could while it is near, and otherwise at the lowest.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    AmbitSettings,
    border::{self, RemoteViewpoint, ServerId},
};
use serde::{Deserialize, Serialize};

use crate::{
    Placement, Region,
    node::Node,
    post::{self, Message},
    presence,
    stream::MAX_BACKLOG_BYTES,
};

/// How long the pivots of a client that is about to arrive are looked from.
const EXPECTED_FOR: Duration = Duration::from_secs(2);

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Notice {
    moved: Vec<(u64, RemoteViewpoint)>,
    gone: Vec<u64>,
}

struct Told {
    lookout: RemoteViewpoint,
    at: Duration,
    next: Duration,
}

#[derive(Default)]
pub(crate) struct Notices {
    told: BTreeMap<ServerId, BTreeMap<u64, Told>>,
    /// With a name for each, and until when.
    expected: Vec<(u64, RemoteViewpoint, Duration)>,
    last_name: u64,
    is_urgent: bool,
}

impl Notices {
    pub fn forget(&mut self, server: ServerId) {
        self.told.remove(&server);
    }

    pub fn reaches(&self, server: ServerId) -> bool {
        self.told.get(&server).is_some_and(|told| !told.is_empty())
    }

    /// So that what a client sees is here by the time that it is.
    pub fn expect(&mut self, lookouts: Vec<RemoteViewpoint>, now: Duration) {
        for lookout in lookouts {
            // No entity has all these bits set.
            self.last_name = self.last_name.wrapping_sub(1);
            self.expected.push((self.last_name, lookout, now + EXPECTED_FOR));
        }
        self.is_urgent = true;
    }

    /// Has every pivot's rate for that server worked out again.
    fn reconsider(&mut self, server: ServerId) {
        self.told
            .get_mut(&server)
            .into_iter()
            .flat_map(|all| all.values_mut())
            .for_each(|it| it.next = Duration::ZERO);
    }
}

pub(crate) fn receive(
    world: &World,
    node: &mut Node,
    from: ServerId,
    Notice { moved, gone }: Notice,
) {
    let (subscriber, speed) = (node.streams.subscribe(from), top_speed(world));
    gone.iter().for_each(|name| _ = subscriber.lookouts.remove(name));
    for (name, lookout) in moved {
        let old = subscriber.lookouts.insert(name, (lookout, node.now));
        if old.is_none_or(|(old, at)| has_jumped(&old, &lookout, node.now - at, speed)) {
            subscriber.is_outdated = true;
            node.notices.reconsider(from);
        }
    }
}

fn top_speed(world: &World) -> f32 {
    world.resource::<AmbitSettings>().top_speed.max(f32::EPSILON)
}

fn has_jumped(old: &RemoteViewpoint, new: &RemoteViewpoint, age: Duration, speed: f32) -> bool {
    old.centre().distance(new.centre()) > speed * (age.as_secs_f32() + 0.5)
        || *old != new.at(old.centre())
}

pub(crate) fn send(world: &mut World, node: &mut Node, follows_round: bool) {
    if !std::mem::take(&mut node.notices.is_urgent) && !follows_round {
        return;
    }
    let (now, speed, slack) = (node.now, top_speed(world), presence::slack(world, node));
    node.notices.expected.retain(|(.., until)| now < *until);
    let own = border::lookouts(world, presence::lead(world))
        .into_iter()
        .map(|(pivot, _, it)| (pivot.to_bits(), it));
    let lookouts =
        BTreeMap::from_iter(own.chain(node.notices.expected.iter().map(|it| (it.0, it.1))));
    let has_regions = node.members.map.placement == Placement::Regions;

    let mut noticed = std::collections::BTreeSet::new();
    for server in Vec::from_iter(node.members.map.running().filter(|it| *it != node.me)) {
        if node.post.backlog(server) > MAX_BACKLOG_BYTES {
            continue;
        }
        let presence = node.members.leases.get(&server).map(|(lease, _)| &lease.presence);
        let regions = node
            .members
            .regions
            .iter()
            .filter(|it| has_regions && it.0 == server && !it.1.is_empty());
        let mut places = Vec::from_iter(
            regions
                .map(|it| it.1.grown(slack))
                .chain(presence.iter().flat_map(|it| it.strays.clone())),
        );
        // It has no region any more, and has yet to say where its masters are.
        places.extend(
            (has_regions && places.is_empty())
                .then_some(Region::EVERYWHERE)
                .filter(|_| presence.is_some_and(|it| it.players > 0)),
        );
        let pivots = node.streams.lookouts_of(server).filter(|_| !has_regions);
        places.extend(pivots.map(|(it, at)| {
            Region::between(it.centre(), it.centre()).grown(speed * (now - at).as_secs_f32())
        }));
        let gap = |it: &RemoteViewpoint| {
            places.iter().map(|place| it.gap(place.low, place.high)).fold(f32::INFINITY, f32::min)
        };

        let has_globals = presence.is_some_and(|it| it.has_globals);
        let must_subscribe = (has_globals || server == node.members.map.leader)
            && !node.notices.told.contains_key(&server);
        let (mut told, mut notice, mut layers) =
            (node.notices.told.remove(&server), Notice::default(), Vec::new());
        let mut kept = BTreeMap::new();
        for (&name, lookout) in &lookouts {
            let old = told.as_mut().and_then(|told| told.remove(&name));
            let is_due =
                |it: &Told| now >= it.next || has_jumped(&it.lookout, lookout, now - it.at, speed);
            if old.as_ref().is_some_and(|old| !is_due(old)) {
                kept.extend(old.map(|old| (name, old)));
                continue;
            }
            let gap = gap(lookout);
            // A master with no position is seen from anywhere in its layer, so one pivot there is enough.
            let stands_for_layer = has_globals && !layers.contains(&lookout.layer());
            layers.extend(stands_for_layer.then_some(lookout.layer()));
            if has_regions && gap > 0.0 && !stands_for_layer {
                notice.gone.extend(old.map(|_| name));
                continue;
            }
            let longest = node.settings.notice_interval;
            let wait = Duration::try_from_secs_f32(gap.max(0.0) / (2.0 * speed))
                .map_or(longest, |it| it.min(longest));
            let wait = if has_regions { Duration::ZERO } else { wait };
            let is_news = !wait.is_zero() || old.as_ref().is_none_or(|old| old.lookout != *lookout);
            if is_news {
                notice.moved.push((name, *lookout));
                noticed.insert(name);
                node.stats.notices[usize::from(!wait.is_zero()) + usize::from(wait == longest)] +=
                    1;
            }
            kept.insert(name, Told { lookout: *lookout, at: now, next: now + wait });
        }
        notice.gone.extend(told.iter().flat_map(|rest| rest.keys()));
        let has_news = must_subscribe || !notice.moved.is_empty() || !notice.gone.is_empty();
        if has_news {
            post::send(world, node, server, &Message::Notice(notice));
        }
        if has_news || told.is_some() {
            node.notices.told.insert(server, kept);
        }
    }
    node.stats.positions_noticed += noticed.len() as u64;
    node.stats.neighbours =
        node.notices.told.values().filter(|told| !told.is_empty()).count() as u64;
}
