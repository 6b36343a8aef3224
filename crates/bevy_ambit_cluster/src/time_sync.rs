//! Keeps the pause and the speed of `Time<Virtual>` the same on every server.
//!
//! Each of the two is a last-writer-wins register. Every server sends what it knows to every other,
//! so a change reaches a server that joins later, and outlasts the server that made it. The numbering of ticks
//! follows from them, and is the leader's.

use std::{cmp::Reverse, collections::BTreeMap};

use bevy::prelude::*;
use bevy_ambit::{
    WorldClock,
    sharding::{ServerId, TickClock},
};

use crate::{
    membership::Membership,
    peers::Outbox,
    protocol::{Message, Register, SharedTime},
    this_server::ThisServer,
};

/// Far faster than any game can run, and slow enough that Bevy's clock cannot overflow.
const MAX_SPEED: f64 = 1e6;

fn write<T: PartialEq>(register: &mut Register<T>, value: T, author: ServerId, now_ms: u64) {
    if value != register.value {
        let version = now_ms.max(register.version.saturating_add(1));
        *register = Register { value, version, author };
    }
}

/// The older server wins a tie, so one that joins takes the cluster's value.
fn merge<T>(ours: &mut Register<T>, theirs: Register<T>) {
    if (theirs.version, Reverse(theirs.author)) > (ours.version, Reverse(ours.author)) {
        *ours = theirs;
    }
}

#[derive(Resource, Default)]
pub(crate) struct TimeSync {
    shared: Option<SharedTime>,
    /// What each server was last sent.
    sent: BTreeMap<ServerId, SharedTime>,
    sent_ticks: BTreeMap<ServerId, TickClock>,
}

impl TimeSync {
    pub fn forget(&mut self, server: ServerId) {
        self.sent.remove(&server);
        self.sent_ticks.remove(&server);
    }

    /// The shared time, with any change that the game has made here since the last call.
    fn read(&mut self, time: &Time<Virtual>, clock: &WorldClock, me: ServerId) -> &mut SharedTime {
        let is_paused = time.is_paused();
        let speed = time.relative_speed_f64();
        let shared = self.shared.get_or_insert(SharedTime {
            is_paused: Register { value: is_paused, version: 0, author: me },
            speed: Register { value: speed, version: 0, author: me },
        });
        let now_ms = clock.now().as_millis() as u64;
        write(&mut shared.is_paused, is_paused, me, now_ms);
        write(&mut shared.speed, speed, me, now_ms);
        shared
    }
}

pub(crate) fn send(
    this: Res<ThisServer>,
    mut sync: ResMut<TimeSync>,
    membership: Res<Membership>,
    time: Res<Time<Virtual>>,
    clock: Res<WorldClock>,
    ticks: Option<Res<TickClock>>,
    mut outbox: Outbox,
) {
    let shared = *sync.read(&time, &clock, this.id);
    for server in membership.map.running_except(this.id) {
        if sync.sent.insert(server, shared) != Some(shared) {
            outbox.send(server, &Message::Time(shared));
        }
        if let Some(&ticks) = ticks.as_deref().filter(|_| membership.leads(this.id))
            && sync.sent_ticks.insert(server, ticks) != Some(ticks)
        {
            outbox.send(server, &Message::Ticks(ticks));
        }
    }
}

pub(crate) fn receive(
    In(theirs): In<SharedTime>,
    this: Res<ThisServer>,
    mut sync: ResMut<TimeSync>,
    mut time: ResMut<Time<Virtual>>,
    clock: Res<WorldClock>,
) {
    let shared = sync.read(&time, &clock, this.id);
    merge(&mut shared.is_paused, theirs.is_paused);
    if (0.0..=MAX_SPEED).contains(&theirs.speed.value) {
        merge(&mut shared.speed, theirs.speed);
    }
    time.set_relative_speed_f64(shared.speed.value);
    if shared.is_paused.value {
        time.pause();
    } else {
        time.unpause();
    }
}
