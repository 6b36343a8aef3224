//! Actions that [may duplicate](crate::Action::MAY_DUPLICATE_ACROSS_SERVERS): each server commits
//! its share of the writes by itself (Zhang and Kemme's low consistency).

use std::collections::BTreeMap;

use ambit_core::{Write, ordering::Keys};
use bevy::prelude::*;

use super::{
    messages::{ActionMessage, Peers},
    remote_values::own_master,
};
use crate::{
    action::server::{
        hooks::{Decision, Delivery, IndependentWrites},
        install::install,
        locks::check_unlocked,
        queue::install_predecessors,
        submission::Submitter,
    },
    sharding::{
        replicas::Foreign,
        shard::{ServerId, Shard},
    },
    shared::{
        ids::{NetId, NetIds},
        level::Level,
        registry::{Registry, kinds::EXISTS},
    },
};

/// Sends each other server what has been written to its masters.
pub(super) fn forward_writes(
    InMut(IndependentWrites(writes)): InMut<IndependentWrites>,
    ids: Res<NetIds>,
    replicas: Query<&Foreign>,
    mut peers: Peers,
) {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for write in writes.iter() {
        if let Some(&Foreign(server)) =
            ids.find(write.key.0).and_then(|entity| replicas.get(entity).ok())
        {
            parts.entry(server).or_default().push(write.clone());
        }
    }
    for (server, writes) in parts {
        peers.send(server, ActionMessage::Write(writes));
    }
}

/// The writes are lost if they meet a lock, or if the master has moved on.
pub(super) fn handle_independent_writes(world: &mut World, from: ServerId, mut writes: Vec<Write>) {
    let mut all = Vec::from_iter(writes.iter().map(|write| write.key));
    all.sort_unstable();
    let keys = Keys { reads: all.clone(), writes: all };
    if check_unlocked(world, &keys, Level::Low).is_err() {
        // Its replicas now show writes that the masters will never have.
        if let Some(mut shard) = world.get_resource_mut::<Shard>() {
            shard.corrections.extend(keys.writes.iter().map(|key| (from, NetId(key.0))));
        }
        return;
    }
    install_predecessors(world, &keys, None);
    let registry = world.resource::<Registry>();
    let is_valid = |Write { key, value }: &Write| {
        registry.is_writable(key.1) || (key.1 == EXISTS && value.is_none())
    };
    writes.retain(|write| is_valid(write) && own_master(world, write.key.0).is_some());
    install(
        world,
        None,
        Decision {
            result: Ok(writes),
            submitter: Submitter::Unanswered,
            delivery: Delivery::default(),
        },
    );
}
