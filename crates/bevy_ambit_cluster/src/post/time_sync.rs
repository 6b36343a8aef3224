//! Keeps the pause and the speed of `Time<Virtual>` the same on every server.
//!
//! Each of the two is a last-writer-wins register. Every server sends what it knows to every other,
//! so a change reaches a server that joins later, and outlasts the server that made it.

use std::cmp::Reverse;

use bevy::prelude::*;
use bevy_ambit::{WorldClock, border::ServerId};
use serde::{Deserialize, Serialize};

use super::Message;
use crate::node::Node;

/// Far faster than any game can run, and slow enough that Bevy's clock cannot overflow.
const MAX_SPEED: f64 = 1e6;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Register<T> {
    value: T,
    /// The world time of the write in milliseconds, or zero for what a server joined with.
    version: u64,
    author: ServerId,
}

impl<T: PartialEq> Register<T> {
    fn write(&mut self, value: T, author: ServerId, now_ms: u64) {
        if value != self.value {
            *self = Self { value, version: now_ms.max(self.version.saturating_add(1)), author };
        }
    }

    /// The older server wins a tie, so one that joins takes the cluster's value.
    fn merge(&mut self, other: Self) {
        if (other.version, Reverse(other.author)) > (self.version, Reverse(self.author)) {
            *self = other;
        }
    }
}

/// The cluster's pause and speed.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct SharedTime {
    is_paused: Register<bool>,
    speed: Register<f64>,
}

/// The shared time, with any change that the game has made here since the last call.
fn read<'a>(world: &World, node: &'a mut Node) -> &'a mut SharedTime {
    let time = world.resource::<Time<Virtual>>();
    let (is_paused, speed, author) = (time.is_paused(), time.relative_speed_f64(), node.me);
    let shared = node.post.time.get_or_insert(SharedTime {
        is_paused: Register { value: is_paused, version: 0, author },
        speed: Register { value: speed, version: 0, author },
    });
    let now_ms = world.resource::<WorldClock>().now().as_millis() as u64;
    shared.is_paused.write(is_paused, author, now_ms);
    shared.speed.write(speed, author, now_ms);
    shared
}

pub(crate) fn send(world: &World, node: &mut Node) {
    let shared = *read(world, node);
    let is_behind = |server: &ServerId| {
        let sent = node.post.peers.get(server).and_then(|peer| peer.time_sent);
        *server != node.me && sent != Some(shared)
    };
    for server in Vec::from_iter(node.members.map.running().filter(is_behind)) {
        node.post.peers.entry(server).or_default().time_sent = Some(shared);
        super::send(world, node, server, &Message::Time(shared));
    }
}

pub(super) fn receive(world: &mut World, node: &mut Node, theirs: SharedTime) {
    let shared = read(world, node);
    shared.is_paused.merge(theirs.is_paused);
    if (0.0..=MAX_SPEED).contains(&theirs.speed.value) {
        shared.speed.merge(theirs.speed);
    }
    let mut time = world.resource_mut::<Time<Virtual>>();
    time.set_relative_speed_f64(shared.speed.value);
    if shared.is_paused.value {
        time.pause();
    } else {
        time.unpause();
    }
}
