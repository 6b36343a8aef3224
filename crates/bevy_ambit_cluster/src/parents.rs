//! Finds the masters that have been put under another server's entity, and must go to that server.
//!
//! If the parent is out of this server's view, it is only a stand-in, which does not say where its
//! master is. So every server is asked. If none has it, the child is detached where it last was.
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
    durability::call,
    sharding::{Foreign, ServerId, linked_relationships, unload_replicas_linked_to},
};
use bevy_ambit_store::cluster_support::ShardStore;
use bevy_ambit_store::cluster_support::{with_query, with_query_all};

use crate::{
    membership::Membership,
    peers::{self, Outbox},
    protocol::Message,
    this_server::ThisServer,
};

const ASKING_INTERVAL: Duration = Duration::from_millis(500);
/// For an entity that is known to exist, and has no child here.
const CHECKING_INTERVAL: Duration = Duration::from_secs(3);
/// More than one, since a parent that is being handed on is on no server for a moment.
const DENIALS_NEEDED: u32 = 3;

struct Search {
    asked_at: Duration,
    /// The servers that have yet to answer the latest question.
    awaited: BTreeSet<ServerId>,
    owner: Option<ServerId>,
    /// How many times running every server has said that it does not have the entity.
    denials: u32,
}

#[derive(Resource, Default)]
pub(crate) struct RemoteParents {
    /// The [`masters_under_others`] in this frame.
    pub children: Vec<Entity>,
    /// Those of them whose parents are stand-ins, each with its parent's id.
    missing: Vec<(Entity, NetId)>,
    /// The [`linked_stand_ins`] as they were last listed, and when that was.
    linked: Vec<(Entity, NetId)>,
    listed_at: Duration,
    searches: BTreeMap<NetId, Search>,
}

impl RemoteParents {
    /// Where the master of an entity's parent is, if that is known to be another server.
    pub fn server_of_parent(&self, world: &World, child: Entity) -> Option<ServerId> {
        match missing_parent(world, child) {
            Some(id) => self.searches.get(&id)?.owner,
            None => Some(world.get::<Foreign>(world.get::<ChildOf>(child)?.parent())?.0),
        }
    }

    pub fn handle_answer(&mut self, from: ServerId, id: NetId, is_there: bool) {
        let Some(search) = self.searches.get_mut(&id) else { return };
        search.awaited.remove(&from);
        if is_there {
            search.owner = Some(from);
        } else if search.owner == Some(from) {
            search.owner = None;
        }
    }

    /// Those of these entities whose ids no server has.
    fn not_found(&self, entities: &[(Entity, NetId)]) -> Vec<(Entity, NetId)> {
        let is_denied = |(_, id): &(Entity, NetId)| self.searches[id].denials >= DENIALS_NEEDED;
        entities.iter().copied().filter(is_denied).collect()
    }
}

/// The stand-ins that would take other entities along if they were despawned, besides children.
fn linked_stand_ins(world: &mut World) -> Vec<(Entity, NetId)> {
    with_query::<(Entity, &OutOfView), (), _>(world, |world, stand_ins| {
        let all = stand_ins.iter(world).map(|(entity, stand_in)| (entity, stand_in.id()));
        all.filter(|(entity, _)| linked_relationships(world, *entity).next().is_some()).collect()
    })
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
    let mut children = masters.iter().filter_map(|master| world.get::<Children>(*master)).flatten();
    children.any(|child| world.get::<Foreign>(*child).is_some())
}

/// The id of an entity's parent, if that is a stand-in.
fn missing_parent(world: &World, entity: Entity) -> Option<NetId> {
    let parent = world.get::<ChildOf>(entity)?.parent();
    Some(world.get::<OutOfView>(parent)?.id())
}

/// Tells another server whether this one has a master.
pub(crate) fn answer(world: &mut World, to: ServerId, id: NetId) {
    let entity = world.resource::<NetIds>().entity(id);
    let is_here = entity.is_some_and(|entity| world.get::<Foreign>(entity).is_none());
    peers::send(world, to, &Message::Holds { id, is_here });
}

/// Lists the masters that are under other servers' entities, and the stand-ins to look for.
pub(crate) fn list(world: &mut World) {
    let now = world.resource::<ThisServer>().now;
    let mut parents = std::mem::take(&mut *world.resource_mut::<RemoteParents>());
    parents.children = masters_under_others(world);
    let with_missing_parent = |&child: &Entity| Some((child, missing_parent(world, child)?));
    parents.missing = parents.children.iter().filter_map(with_missing_parent).collect();
    if now >= parents.listed_at + ASKING_INTERVAL {
        parents.linked = linked_stand_ins(world);
        parents.listed_at = now;
    }
    parents.linked.retain(|(entity, _)| world.get::<OutOfView>(*entity).is_some());
    *world.resource_mut::<RemoteParents>() = parents;
}

pub(crate) fn is_searching(parents: Res<RemoteParents>) -> bool {
    !(parents.missing.is_empty() && parents.linked.is_empty() && parents.searches.is_empty())
}

/// Asks every other server about each stand-in whose question is due.
pub(crate) fn ask(
    this: Res<ThisServer>,
    mut parents: ResMut<RemoteParents>,
    membership: Res<Membership>,
    mut outbox: Outbox,
) {
    let map = &membership.map;
    let with_children = BTreeSet::from_iter(parents.missing.iter().map(|(_, id)| *id));
    let mut wanted = with_children.clone();
    wanted.extend(parents.linked.iter().map(|(_, id)| *id));
    parents.searches.retain(|id, _| wanted.contains(id));
    for id in wanted {
        let mut owner = None;
        let mut denials = 0;
        if let Some(last) = parents.searches.get(&id) {
            let is_only_checking = last.owner.is_some() && !with_children.contains(&id);
            let interval = if is_only_checking { CHECKING_INTERVAL } else { ASKING_INTERVAL };
            if this.now < last.asked_at + interval {
                continue;
            }
            owner = last.owner.filter(|owner| map.is_running(*owner));
            // While a member has ended, the entity may be in the shard that it has left in the store.
            let are_all_running = map.members.keys().all(|server| map.is_running(*server));
            if last.awaited.is_empty() && owner.is_none() && are_all_running {
                denials = last.denials + 1;
            }
        }
        let awaited = BTreeSet::from_iter(map.running_except(this.id));
        for &server in &awaited {
            outbox.send(server, &Message::WhoHolds(id));
        }
        parents.searches.insert(id, Search { asked_at: this.now, awaited, owner, denials });
    }
}

/// Detaches the children of parents that no server has, and despawns the linked stand-ins that none has.
pub(crate) fn give_up(world: &mut World) {
    let parents = world.resource::<RemoteParents>();
    let orphans = parents.not_found(&parents.missing);
    let stand_ins = parents.not_found(&parents.linked);
    for (child, id) in orphans {
        warn!("no server has {id}, so its child {child} is set down where it last was");
        ShardStore::detach(world, child);
    }
    for (stand_in, _) in stand_ins {
        call(world, unload_replicas_linked_to, stand_in);
        _ = world.try_despawn(stand_in);
    }
}
