//! Finds the masters that have been put under another server's entity, and must go to that server.
//!
//! If the parent is out of this server's view, it is only a stand-in, which does not say where its
//! master is. Every server is asked for it, and the one that has it sends a replica.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{NetId, OutOfView, Owned, border::Foreign};

use crate::{
    node::Node,
    post::{self, Message},
};

/// How often a parent is asked for. The replica is sent for twice as long.
pub(crate) const ASKING_INTERVAL: Duration = Duration::from_secs(1);

/// When each missing parent was last asked for.
#[derive(Default)]
pub(crate) struct Requests(BTreeMap<NetId, Duration>);

/// The masters whose parents are replicas or stand-ins.
pub(crate) fn masters_under_others(world: &mut World) -> Vec<Entity> {
    let list = |parents: Query<&Children, Or<(With<Foreign>, With<OutOfView>)>>,
                masters: Query<(), With<Owned>>| {
        Vec::from_iter(parents.iter().flatten().copied().filter(|child| masters.contains(*child)))
    };
    world.run_system_cached(list).expect("it needs no resource")
}

/// The id of an entity's parent, if that is a stand-in.
pub(crate) fn missing_parent(world: &World, entity: Entity) -> Option<NetId> {
    let parent = world.get::<ChildOf>(entity)?.parent();
    Some(world.get::<OutOfView>(parent)?.id())
}

pub(crate) fn ask_for_missing(world: &World, node: &mut Node, children: &[Entity]) {
    let now = node.now;
    node.parent_requests.0.retain(|_, asked| now < *asked + ASKING_INTERVAL);
    for id in children.iter().filter_map(|child| missing_parent(world, *child)) {
        if node.parent_requests.0.contains_key(&id) {
            continue;
        }
        node.parent_requests.0.insert(id, now);
        for server in Vec::from_iter(node.members.map.running().filter(|it| *it != node.me)) {
            post::send(world, node, server, &Message::Wanted(id));
        }
    }
}
