//! Shows other clients' broadcast actions before the server has installed them (SEVE, Algorithm 1,
//! step 4).

use std::collections::BTreeMap;

use ambit_core::{Key, NetId, Write, ordering::Order};
use bevy::prelude::*;

use super::{
    actions,
    predict::{mark_predicted, unmark_settled},
};
use crate::{action::storage::Storage, client, registry::EXISTS};

/// For each key that shows such a result: the last action to write it, and the server's own value.
#[derive(Default)]
pub(crate) struct Provisional(BTreeMap<Key, (Order, Option<Vec<u8>>)>);

impl Provisional {
    /// Takes a value from the server. Returns false if a later action's result is showing.
    pub fn lets_through(&mut self, write: &Write) -> bool {
        self.0.get_mut(&write.key).map(|(_, value)| value.clone_from(&write.value)).is_none()
    }

    /// Forgets the results on an entity that is going. Returns the server's values that they hid.
    pub fn forget(&mut self, id: NetId) -> Vec<Write> {
        let hidden = self.0.extract_if(id.keys(), |_, _| true);
        hidden.map(|(key, (_, value))| Write { key, value }).collect()
    }

    pub(super) fn shows(&self, key: Key) -> bool {
        self.0.contains_key(&key)
    }

    pub(super) fn covers(&self, id: NetId) -> bool {
        self.0.range(id.keys()).next().is_some()
    }
}

/// Spawns and despawns wait for the server, which alone knows who may see them.
pub(super) fn show(world: &mut World, order: Order, writes: &[Write]) {
    let mut shown = Vec::new();
    for write in writes.iter().filter(|write| write.key.1 != EXISTS) {
        if client::replica(world, write.key.0).is_none() {
            continue;
        }
        let in_world = Storage::get(world, write.key);
        let state = actions(world);
        let on_server = state.queue.stable(write.key).cloned().unwrap_or(in_world);
        state.provisional.0.entry(write.key).or_insert((order, on_server)).0 = order;
        shown.push(write.clone());
    }
    let ids: Vec<_> = shown.iter().map(|write| write.key.0).collect();
    client::show(world, shown);
    for id in ids {
        mark_predicted(world, id);
    }
}

pub(super) fn settle(world: &mut World, order: Order) {
    settle_where(world, |last| last == order);
}

pub(super) fn settle_all(world: &mut World) {
    settle_where(world, |_| true);
}

fn settle_where(world: &mut World, is_over: impl Fn(Order) -> bool) {
    let settled: Vec<_> =
        actions(world).provisional.0.extract_if(.., |_, (last, _)| is_over(*last)).collect();
    let mut restored = Vec::new();
    for (key, (_, value)) in settled {
        if Storage::get(world, key) != value || actions(world).queue.stable(key).is_some() {
            restored.push(Write { key, value });
        }
    }
    client::show(world, restored);
    unmark_settled(world);
}
