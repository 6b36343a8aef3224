//! One server's state in its cluster, and the order of its work in a frame.

use std::time::Duration;

use bevy::{platform::time::Instant, prelude::*};
use bevy_ambit::{
    AmbitStats,
    border::{self, Border, ServerId},
};

use crate::{
    Cluster, ClusterSettings, ClusterStats,
    admission::{self, Admission},
    cuts::{self, Cuts},
    handoff::{self, Handoffs},
    leftovers,
    membership::{self, Membership},
    notices::{self, Notices},
    opening::{self, Opening},
    parents::{self, Parents},
    post::{self, Post},
    presence::{self, Holdings},
    replicas::{self, Replicas},
    session,
    stream::{self, Streams},
};

#[derive(Resource)]
pub(crate) struct Node {
    pub me: ServerId,
    /// `Time<Real>`'s, in this frame.
    pub now: Duration,
    pub settings: ClusterSettings,
    pub stats: ClusterStats,
    pub members: Membership,
    pub cuts: Cuts,
    pub post: Post,
    pub admission: Admission,
    pub holdings: Holdings,
    pub handoffs: Handoffs,
    pub parents: Parents,
    pub notices: Notices,
    pub streams: Streams,
    pub replicas: Replicas,
    /// Until the game has been told that the world is open.
    pub opening: Option<Opening>,
    /// The last round that it has acted on.
    pub round: u64,
    pub fate: Option<Fate>,
}

/// Why the session ends after this step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Fenced,
    Left,
}

fn step(world: &mut World, work: fn(&mut World, &mut Node)) {
    Border::in_turn(world, move |world| {
        let started = Instant::now();
        let fate = world.try_resource_scope(|world, mut node: Mut<Node>| {
            node.now = world.resource::<Time<Real>>().elapsed();
            let settings = world.resource_ref::<ClusterSettings>();
            if settings.is_changed() && settings.check().is_ok() {
                node.settings = ClusterSettings::clone(&settings);
            }
            work(world, &mut node);
            node.stats.busy_time += started.elapsed();
            world.resource_mut::<Cluster>().stats = node.stats.clone();
            node.fate
        });
        fate.flatten().into_iter().for_each(|fate| session::end(world, fate));
    });
}

pub(crate) fn receive(world: &mut World) {
    step(world, |world, node| {
        cuts::read_reports(world, node);
        if node.fate.is_none() {
            post::receive(world, node);
            opening::advance(world, node);
            admission::answer_knocks(world, node);
            replicas::expire(world, node);
            membership::check_self(world, node);
        }
    });
}

pub(crate) fn send(world: &mut World) {
    step(world, |world, node| {
        let round = world.resource::<AmbitStats>().rounds;
        let follows_round = std::mem::replace(&mut node.round, round) != round;
        border::undo_replica_writes(world, node.members.leads(node.me));
        // First, so that a server has the pause before it is handed anything that moves.
        post::time_sync::send(world, node);
        // Values in a note are older than the frame's changes, and a message may name a new master.
        post::take_notes(world, node, false);
        let under_others = parents::masters_under_others(world);
        parents::search(world, node, &under_others);
        stream::send_changes(world, node, follows_round, &under_others);
        post::take_notes(world, node, true);
        // Just after a round, so that a client which moves has had the latest.
        if follows_round {
            presence::survey(world, node);
            handoff::advance(world, node);
            admission::give_spares(world, node);
            post::take_notes(world, node, true);
        }
        leftovers::check(world);
        replicas::ask_for_despawned(world, node);
        notices::send(world, node, follows_round);
        cuts::cut_if_due(world, node);
        post::flush(world, node);
    });
}
