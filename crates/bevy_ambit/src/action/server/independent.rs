//! Actions that [may duplicate](crate::Action::MAY_DUPLICATE_ACROSS_SERVERS): each server commits
//! its share of the writes by itself (Zhang and Kemme's low consistency).

use std::collections::BTreeMap;

use ambit_core::{Write, ordering::Keys};
use bevy::prelude::*;

use super::{
    Submitter,
    hold::master,
    install::{self, Delivery},
    joint::server_of,
    locks::check_unlocked,
    notes::{JointNote, send},
    queue,
};
use crate::{
    Level,
    border::{Border, ServerId},
    registry::{EXISTS, Registry},
};

/// Sends each other server what has been written to its masters.
pub(super) fn forward_writes(world: &mut World, writes: &[Write]) {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for write in writes {
        if let Some(server) = server_of(world, write.key.0) {
            parts.entry(server).or_default().push(write.clone());
        }
    }
    for (server, writes) in parts {
        send(world, server, JointNote::Write(writes));
    }
}

/// The writes are lost if they meet a lock, or if the master has moved on.
pub(super) fn handle_writes(world: &mut World, from: ServerId, mut writes: Vec<Write>) {
    let mut all = Vec::from_iter(writes.iter().map(|write| write.key));
    all.sort_unstable();
    let keys = Keys { reads: all.clone(), writes: all };
    if check_unlocked(world, &keys, Level::Low).is_err() {
        return Border::correct(world, from, &keys.writes);
    }
    queue::force(world, &keys, None);
    let registry = world.resource::<Registry>();
    let is_valid = |Write { key, value }: &Write| {
        registry.is_writable(key.1) || (key.1 == EXISTS && value.is_none())
    };
    writes.retain(|write| is_valid(write) && master(world, write.key.0).is_some());
    install::install(world, Ok(writes), Submitter::Unanswered, Delivery::default());
}
