//! Interest management between servers: tells each other server where this one's viewpoints are.
//!
//! With regions, a server is told only of the viewpoints that reach it. With round-robin placement any
//! server may have something anywhere, so each is told of every viewpoint, at one of three rates (Morgan,
//! Lu and Storey): every round while the viewpoint sees something of that server's, by the soonest that
//! it could while it is near, and otherwise at the lowest.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{
    AmbitSettings,
    durability::call,
    sharding::{self, RemoteViewpoint, ServerId},
};

use crate::{
    locations,
    membership::Membership,
    peers::Outbox,
    protocol::{Message, ViewpointUpdate},
    region::Region,
    status::{Cluster, ClusterStats},
    subscriptions::Subscribers,
    this_server::ThisServer,
};

/// How long this server looks from the viewpoints of a client that is about to arrive.
const PREFETCH_TIME: Duration = Duration::from_secs(2);

/// A viewpoint as another server knows it.
struct Advertised {
    viewpoint: RemoteViewpoint,
    sent_at: Duration,
    next_due: Duration,
}

/// A viewpoint of a client that is about to arrive.
struct Prefetch {
    key: u64,
    viewpoint: RemoteViewpoint,
    until: Duration,
}

#[derive(Resource, Default)]
pub(crate) struct Interest {
    /// For each server that this one subscribes to, the viewpoints that it knows, by their keys.
    advertised: BTreeMap<ServerId, BTreeMap<u64, Advertised>>,
    prefetches: Vec<Prefetch>,
    last_prefetch_key: u64,
    /// Whether updates should go in this frame, without waiting for a round.
    is_urgent: bool,
}

impl Interest {
    pub fn forget(&mut self, server: ServerId) {
        self.advertised.remove(&server);
    }

    /// Whether a server knows any of this one's viewpoints.
    pub fn reaches(&self, server: ServerId) -> bool {
        self.advertised.get(&server).is_some_and(|viewpoints| !viewpoints.is_empty())
    }

    /// Subscribes to what a client sees, so that the replicas are here by the time that it is.
    pub fn prefetch(&mut self, viewpoints: Vec<RemoteViewpoint>, now: Duration) {
        for viewpoint in viewpoints {
            // These keys count down from the top. Other keys are entities' bits, which are never so high.
            self.last_prefetch_key = self.last_prefetch_key.wrapping_sub(1);
            let key = self.last_prefetch_key;
            self.prefetches.push(Prefetch { key, viewpoint, until: now + PREFETCH_TIME });
        }
        self.is_urgent = true;
    }

    /// Has every viewpoint's rate for that server worked out again.
    fn reset_rates(&mut self, server: ServerId) {
        if let Some(viewpoints) = self.advertised.get_mut(&server) {
            for advertised in viewpoints.values_mut() {
                advertised.next_due = Duration::ZERO;
            }
        }
    }
}

fn top_speed(settings: &AmbitSettings) -> f32 {
    settings.top_speed.max(f32::EPSILON)
}

/// Whether a viewpoint has moved further than it could have at top speed, or has changed otherwise.
fn has_jumped(old: &RemoteViewpoint, new: &RemoteViewpoint, age: Duration, speed: f32) -> bool {
    old.centre().distance(new.centre()) > speed * (age.as_secs_f32() + 0.5)
        || *old != new.at(old.centre())
}

pub(crate) fn receive(
    In((from, update)): In<(ServerId, ViewpointUpdate)>,
    this: Res<ThisServer>,
    mut interest: ResMut<Interest>,
    mut subscribers: ResMut<Subscribers>,
    settings: Res<AmbitSettings>,
) {
    let subscriber = subscribers.subscribe(from);
    let speed = top_speed(&settings);
    for key in update.removed {
        subscriber.viewpoints.remove(&key);
    }
    for (key, viewpoint) in update.moved {
        let old = subscriber.viewpoints.insert(key, (viewpoint, this.now));
        if old.is_none_or(|(old, at)| has_jumped(&old, &viewpoint, this.now - at, speed)) {
            subscriber.is_view_stale = true;
            interest.reset_rates(from);
        }
    }
}

pub(crate) fn is_due(this: Res<ThisServer>, interest: Res<Interest>) -> bool {
    this.follows_round || interest.is_urgent
}

/// The viewpoints of this server's own pivots, by their keys.
pub(crate) fn list_viewpoints(world: &mut World) -> BTreeMap<u64, RemoteViewpoint> {
    let look_ahead = locations::look_ahead(world.resource());
    let pivots = call(world, sharding::viewpoints, look_ahead).into_iter();
    pivots.map(|(pivot, _, viewpoint)| (pivot.to_bits(), viewpoint)).collect()
}

/// Sends each other server one message with the viewpoints that are due.
pub(crate) fn advertise(
    In(mut viewpoints): In<BTreeMap<u64, RemoteViewpoint>>,
    this: Res<ThisServer>,
    mut interest: ResMut<Interest>,
    membership: Res<Membership>,
    subscribers: Res<Subscribers>,
    settings: Res<AmbitSettings>,
    mut cluster: ResMut<Cluster>,
    mut outbox: Outbox,
) {
    interest.is_urgent = false;
    interest.prefetches.retain(|prefetch| this.now < prefetch.until);
    viewpoints
        .extend(interest.prefetches.iter().map(|prefetch| (prefetch.key, prefetch.viewpoint)));
    let rates = Rates {
        now: this.now,
        speed: top_speed(&settings),
        slack: locations::slack(&settings, &this.settings),
        has_regions: membership.has_regions(),
        longest_wait: this.settings.notice_interval,
    };

    let mut updated = BTreeSet::new();
    for server in membership.map.running_except(this.id) {
        if outbox.is_behind(server) {
            continue;
        }
        let target = rates.target(server, &membership, &subscribers);
        let old = interest.advertised.remove(&server);
        let was_subscribed = old.is_some();
        let must_subscribe =
            !was_subscribed && (target.has_globals || server == membership.map.leader);
        let (update, advertised) =
            rates.update(&target, &viewpoints, old.unwrap_or_default(), &mut cluster.stats);
        updated.extend(update.moved.iter().map(|(key, _)| *key));
        let must_send = must_subscribe || !update.moved.is_empty() || !update.removed.is_empty();
        if must_send {
            outbox.send(server, &Message::Viewpoints(update));
        }
        if must_send || was_subscribed {
            interest.advertised.insert(server, advertised);
        }
    }
    cluster.stats.viewpoints_updated += updated.len() as u64;
    let neighbours = interest.advertised.values().filter(|viewpoints| !viewpoints.is_empty());
    cluster.stats.neighbours = neighbours.count() as u64;
}

/// Where another server's masters may be.
struct Target {
    places: Vec<Region>,
    has_globals: bool,
}

/// Decides which viewpoints a server is sent now, and when each is next due.
struct Rates {
    now: Duration,
    speed: f32,
    slack: f32,
    has_regions: bool,
    longest_wait: Duration,
}

impl Rates {
    fn target(
        &self,
        server: ServerId,
        membership: &Membership,
        subscribers: &Subscribers,
    ) -> Target {
        let load = membership.lease(server).map(|lease| &lease.load);
        let regions = membership.regions_of(server);
        let mut places = Vec::from_iter(regions.map(|region| region.grown(self.slack)));
        if let Some(load) = load {
            places.extend(&load.outliers);
            // The server has no region any more, and has yet to say where its masters are.
            if self.has_regions && places.is_empty() && load.players > 0 {
                places.push(Region::EVERYWHERE);
            }
        }
        if !self.has_regions {
            for (viewpoint, updated_at) in subscribers.viewpoints_of(server) {
                let drift = self.speed * (self.now - updated_at).as_secs_f32();
                places.push(Region::between(viewpoint.centre(), viewpoint.centre()).grown(drift));
            }
        }
        Target { places, has_globals: load.is_some_and(|load| load.has_globals) }
    }

    /// How long a viewpoint that is `gap` away from the target's masters may go without an update.
    fn wait(&self, gap: f32) -> Duration {
        if self.has_regions {
            return Duration::ZERO;
        }
        let soonest = Duration::try_from_secs_f32(gap.max(0.0) / (2.0 * self.speed));
        soonest.map_or(self.longest_wait, |soonest| soonest.min(self.longest_wait))
    }

    /// The update for a target that knows the viewpoints as `old`, and what it then knows.
    fn update(
        &self,
        target: &Target,
        viewpoints: &BTreeMap<u64, RemoteViewpoint>,
        mut old: BTreeMap<u64, Advertised>,
        stats: &mut ClusterStats,
    ) -> (ViewpointUpdate, BTreeMap<u64, Advertised>) {
        let now = self.now;
        let mut update = ViewpointUpdate::default();
        let mut advertised = BTreeMap::new();
        let mut layers = Vec::new();
        for (&key, &viewpoint) in viewpoints {
            let mut known = old.remove(&key);
            let can_wait = |known: &mut Advertised| {
                now < known.next_due
                    && !has_jumped(&known.viewpoint, &viewpoint, now - known.sent_at, self.speed)
            };
            if let Some(known) = known.take_if(can_wait) {
                advertised.insert(key, known);
                continue;
            }
            let gaps = target.places.iter().map(|place| viewpoint.gap(place.low, place.high));
            let gap = gaps.fold(f32::INFINITY, f32::min);
            // A master with no position is seen from anywhere in its layer, so one viewpoint there is enough.
            let stands_for_layer = target.has_globals && !layers.contains(&viewpoint.layer());
            if stands_for_layer {
                layers.push(viewpoint.layer());
            }
            if self.has_regions && gap > 0.0 && !stands_for_layer {
                if known.is_some() {
                    update.removed.push(key);
                }
                continue;
            }
            let wait = self.wait(gap);
            if !wait.is_zero() || known.is_none_or(|known| known.viewpoint != viewpoint) {
                update.moved.push((key, viewpoint));
                let rate = usize::from(!wait.is_zero()) + usize::from(wait == self.longest_wait);
                stats.viewpoint_updates[rate] += 1;
            }
            advertised.insert(key, Advertised { viewpoint, sent_at: now, next_due: now + wait });
        }
        update.removed.extend(old.into_keys());
        (update, advertised)
    }
}
