//! Finds the masters that have been put under another server's entity, and must go to that server.
//!
//! If the parent is out of this server's view, it is only a stand-in, which does not say where its
//! master is. So every server is asked. If none has it, the child is set down where it last was.
//!
//! The target of a game's own `linked_spawn` relationship is looked for in the same way, so that its
//! sources go when it does, however far away they are.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{
    NetId, NetIds, OutOfView, Owned,
    border::{Foreign, ServerId, linked_relationships, unload_replicas_linked_to},
    queries::{with_query, with_query_all},
};
use bevy_ambit_store::cluster_support::ShardStore;

use crate::{
    node::Node,
    post::{self, Message},
};

const ASKING_INTERVAL: Duration = Duration::from_millis(500);
/// For one that is known to exist, and has no child here.
const CHECKING_INTERVAL: Duration = Duration::from_secs(3);
/// A parent that is being handed on is on no server for a moment.
const DENIALS_NEEDED: u32 = 3;

struct Search {
    asked_at: Duration,
    /// The servers that have yet to answer the latest question.
    awaited: BTreeSet<ServerId>,
    holder: Option<ServerId>,
    /// How many times running every server has said that it does not have it.
    denials: u32,
}

/// The stand-ins that would take other entities along if they were despawned, besides children.
fn linked_stand_ins(world: &mut World) -> Vec<(Entity, NetId)> {
    with_query::<(Entity, &OutOfView), (), _>(world, |world, stand_ins| {
        let all = stand_ins.iter(world).map(|(entity, stand_in)| (entity, stand_in.id()));
        all.filter(|(entity, _)| linked_relationships(world, *entity).next().is_some()).collect()
    })
}

/// The parents that are being looked for.
#[derive(Default)]
pub(crate) struct Parents {
    searches: BTreeMap<NetId, Search>,
    /// As [`linked_stand_ins`] last listed them, and when.
    linked: Vec<(Entity, NetId)>,
    listed_at: Duration,
}

impl Parents {
    /// Where the master of an entity's parent is, if that is known to be another server.
    pub fn server_of_parent(&self, world: &World, child: Entity) -> Option<ServerId> {
        match missing_parent(world, child) {
            Some(id) => self.searches.get(&id)?.holder,
            None => Some(world.get::<Foreign>(world.get::<ChildOf>(child)?.parent())?.0),
        }
    }

    pub fn take_answer(&mut self, from: ServerId, id: NetId, is_there: bool) {
        let Some(search) = self.searches.get_mut(&id) else { return };
        search.awaited.remove(&from);
        if is_there {
            search.holder = Some(from);
        } else if search.holder == Some(from) {
            search.holder = None;
        }
    }
}

/// The masters whose parents are replicas or stand-ins.
pub(crate) fn masters_under_others(world: &mut World) -> Vec<Entity> {
    with_query_all::<&Children, Or<(With<Foreign>, With<OutOfView>)>, _>(world, |world, parents| {
        let children = parents.iter(world).flatten().copied();
        children.filter(|child| world.get::<Owned>(*child).is_some()).collect()
    })
}

/// Whether another server has put one of its own masters under any of these.
pub(crate) fn has_child_on_its_way(world: &World, masters: &[Entity]) -> bool {
    let mut children = masters.iter().filter_map(|it| world.get::<Children>(*it)).flatten();
    children.any(|child| world.get::<Foreign>(*child).is_some())
}

/// The id of an entity's parent, if that is a stand-in.
fn missing_parent(world: &World, entity: Entity) -> Option<NetId> {
    let parent = world.get::<ChildOf>(entity)?.parent();
    Some(world.get::<OutOfView>(parent)?.id())
}

pub(crate) fn answer(world: &World, node: &mut Node, to: ServerId, id: NetId) {
    let entity = world.resource::<NetIds>().entity(id);
    let is_here = entity.is_some_and(|entity| world.get::<Foreign>(entity).is_none());
    post::send(world, node, to, &Message::Holds { id, is_here });
}

/// Asks for the missing parents of these masters, and sets down those whose parents are gone.
pub(crate) fn search(world: &mut World, node: &mut Node, children: &[Entity]) {
    let missing = children.iter().filter_map(|&child| Some((child, missing_parent(world, child)?)));
    let missing = Vec::from_iter(missing);
    let ids = BTreeSet::from_iter(missing.iter().map(|(_, id)| *id));
    if node.now >= node.parents.listed_at + ASKING_INTERVAL {
        (node.parents.linked, node.parents.listed_at) = (linked_stand_ins(world), node.now);
    }
    node.parents.linked.retain(|(entity, _)| world.get::<OutOfView>(*entity).is_some());
    let linked = node.parents.linked.clone();
    let all = BTreeSet::from_iter(linked.iter().map(|(_, id)| *id).chain(ids.iter().copied()));
    node.parents.searches.retain(|id, _| all.contains(id));
    for id in all {
        ask_if_due(world, node, id, ids.contains(&id));
    }
    for (child, id) in missing {
        if node.parents.searches[&id].denials >= DENIALS_NEEDED {
            warn!("no server has {id}, so its child {child} is set down where it last was");
            ShardStore::detach(world, child);
        }
    }
    for (stand_in, id) in linked {
        if node.parents.searches[&id].denials >= DENIALS_NEEDED {
            unload_replicas_linked_to(world, stand_in);
            _ = world.try_despawn(stand_in);
        }
    }
}

fn ask_if_due(world: &World, node: &mut Node, id: NetId, has_child: bool) {
    let map = &node.members.map;
    let last = node.parents.searches.get(&id);
    let is_found = last.is_some_and(|last| last.holder.is_some());
    let interval = if is_found && !has_child { CHECKING_INTERVAL } else { ASKING_INTERVAL };
    if last.is_some_and(|last| node.now < last.asked_at + interval) {
        return;
    }
    let holder = last.and_then(|last| last.holder).filter(|holder| map.is_running(*holder));
    // Otherwise it may be among what a dead server has left in the store.
    let are_all_running = map.members.keys().all(|server| map.is_running(*server));
    let denied = last.filter(|last| last.awaited.is_empty() && holder.is_none() && are_all_running);
    let denials = denied.map_or(0, |last| last.denials + 1);
    let awaited = BTreeSet::from_iter(map.running().filter(|server| *server != node.me));
    for &server in &awaited {
        post::send(world, node, server, &Message::WhoHolds(id));
    }
    node.parents.searches.insert(id, Search { asked_at: node.now, awaited, holder, denials });
}
