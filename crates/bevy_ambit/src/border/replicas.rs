//! A server's replicas of other servers' masters, and stand-ins for those that it cannot see.

use std::time::Duration;

use ambit_core::Kind;
use bevy::{ecs::entity::EntityHashSet, prelude::*};
use serde::{Deserialize, Serialize};

use super::{
    Border, ServerId,
    parents::{keep_places_below, place_in_world},
    replica_writes::{Received, note_received, start_from_own},
    sight::Touches,
};
use crate::disabling::query_all;
use crate::{
    Motion, NetId, NetIds, OutOfView, Owned, Replica, Replicated, WorldClock,
    action::EagerWrites,
    components::Filed,
    hierarchy::descendants,
    journal::count_required,
    motion,
    registry::{NO_ENTITY, PARENT, Registry, forget_cut_link},
    server::{Asleep, MasterTable, Withheld},
    unload::{strip, unload},
};

/// On a server's [`Replica`]: where its master is.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
#[component(clone_behavior = Ignore)]
pub struct Foreign(pub ServerId);

/// Some replicated components of one entity or resource, or their absence.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Values(pub(crate) Vec<(Kind, Option<Vec<u8>>)>);

/// Whether other servers are sent this kind. The rest of Ambit's own concern one client.
pub(super) fn crosses(registry: &Registry, kind: Kind) -> bool {
    kind == PARENT || registry.is_writable(kind)
}

impl Values {
    /// All that an entity has.
    pub fn all(world: &World, entity: Entity) -> Self {
        let registry = world.resource::<Registry>();
        let kinds = (0..registry.kinds() as u16).map(Kind).filter(|kind| crosses(registry, *kind));
        let mut values = Self::of(world, entity, kinds);
        values.0.retain(|(_, value)| value.is_some());
        values
    }

    /// Those of a master's components that have been touched.
    pub fn touched(world: &World, id: NetId, touches: &Touches) -> Self {
        let Some(entity) = world.resource::<NetIds>().entity(id) else { return default() };
        let registry = world.resource::<Registry>();
        let is_sent =
            |kind: &Kind| crosses(registry, *kind) && Withheld::of(world, entity, *kind).is_none();
        Self::of(world, entity, touches.kinds(id).filter(is_sent))
    }

    pub(crate) fn of(world: &World, entity: Entity, kinds: impl Iterator<Item = Kind>) -> Self {
        let registry = world.resource::<Registry>();
        let value = |kind| {
            let component = registry.component(kind);
            let bytes = match Withheld::of(world, entity, kind) {
                Some(known) => return Some((kind, known.clone())),
                None => component.capture_bytes(world, entity),
            };
            // One that cannot be encoded has not been removed.
            (bytes.is_some() || !component.is_on(world, entity)).then_some((kind, bytes))
        };
        Self(kinds.filter_map(value).collect())
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Makes them all that the entity has.
    pub fn replace(mut self, world: &mut World, entity: Entity) {
        let registry = world.resource::<Registry>().clone();
        let absent = Vec::from_iter((0..registry.kinds() as u16).map(Kind).filter(|kind| {
            crosses(&registry, *kind) && self.0.iter().all(|value| value.0 != *kind)
        }));
        // What a component requires goes in before it, so that no observer sees a default in its place.
        let motion = registry.kind_of::<Motion>();
        self.0.retain(|(kind, _)| crosses(&registry, *kind));
        self.0.sort_by_cached_key(|(kind, _)| {
            (Some(*kind) != motion, count_required(world, registry.component(*kind).type_id))
        });
        self.write(world, entity);
        // After the rest, which may have brought in what they require.
        for kind in absent {
            note_received(world, entity, kind, None);
            let component = registry.component(kind);
            if component.is_on(world, entity) {
                component.write(world, entity, None);
            } else if kind == PARENT {
                forget_cut_link(world, entity);
            }
        }
    }

    /// Puts them on an entity.
    pub fn write(self, world: &mut World, entity: Entity) {
        let registry = world.resource::<Registry>().clone();
        let is_known = |kind: Kind| {
            if entity == NO_ENTITY {
                usize::from(kind.0) < registry.kinds() && registry.component(kind).is_resource
            } else {
                crosses(&registry, kind)
            }
        };
        for (kind, bytes) in self.0.into_iter().filter(|value| is_known(value.0)) {
            let component = registry.component(kind);
            let find = |id| resolve(world, NetId(id));
            match bytes.as_ref().map(|bytes| component.read(bytes, find)).transpose() {
                Ok(value) => {
                    let plain = value.as_deref().and_then(|value| component.plain(value));
                    note_received(world, entity, kind, bytes.zip(plain));
                    component.write(world, entity, value);
                }
                Err(error) => error.on(entity).report(world),
            }
        }
        let now = world.resource::<WorldClock>().now();
        world.get_mut::<Replica>(entity).into_iter().for_each(|mut it| it.updated_at = now);
    }

    /// Puts resources in the world.
    pub fn write_resources(self, world: &mut World) {
        self.write(world, NO_ENTITY);
    }

    /// Has those that an action of level medium or above wrote go to this server's clients at once.
    pub fn hurry(&self, world: &mut World, id: NetId) {
        let registry = world.resource::<Registry>().clone();
        let keys = self.0.iter().filter(|it| registry.is_writable(it.0)).map(|it| (id.0, it.0));
        world.resource_mut::<EagerWrites>().0.extend(keys);
    }
}

/// The entity for a reference: a master, a replica, or else a stand-in.
pub fn resolve(world: &mut World, id: NetId) -> Entity {
    let found = world.resource::<NetIds>().entity(id);
    let Some(border) = world.get_resource::<Border>().filter(|_| id.0 != ambit_core::NetId::NONE)
    else {
        return found.unwrap_or(Entity::PLACEHOLDER);
    };
    let stand_in =
        || border.stand_ins.get(&id.0).copied().filter(|it| world.get_entity(*it).is_ok());
    found.or_else(stand_in).unwrap_or_else(|| {
        let stand_in = world.spawn(OutOfView(id)).id();
        world.resource_mut::<Border>().stand_ins.insert(id.0, stand_in);
        stand_in
    })
}

/// The entity for a master of `server`'s that is coming into view. `None` if the master is here.
/// Give it its values, and then [finish](Foreign::finish) it.
pub fn embody(world: &mut World, id: NetId, server: ServerId) -> Option<Entity> {
    if let Some(entity) = world.resource::<NetIds>().entity(id) {
        world.get_mut::<Foreign>(entity)?.0 = server;
        return Some(entity);
    }
    let stand_in = world.resource_mut::<Border>().stand_ins.remove(&id.0);
    let entity = stand_in
        .filter(|it| world.get_entity(*it).is_ok())
        .unwrap_or_else(|| world.spawn_empty().id());
    let row = world.resource_mut::<MasterTable>().insert_as(id.0);
    world.entity_mut(entity).remove::<OutOfView>().insert((
        Filed { row },
        Foreign(server),
        Received::default(),
        id,
        Replicated,
    ));
    Some(entity)
}

#[doc(hidden)]
impl Foreign {
    /// Marks an entity as a [`Replica`], now that it has its components.
    pub fn finish(world: &mut World, entity: Entity) {
        let updated_at = world.resource::<WorldClock>().now();
        _ = world.get_entity_mut(entity).map(|mut it| _ = it.insert_if_new(Replica { updated_at }));
    }

    /// Lists the replicas whose masters are on `server`.
    pub fn of(world: &mut World, server: ServerId) -> Vec<NetId> {
        let mut all = query_all::<(&NetId, &Self), ()>(world);
        all.iter(world).filter(|(_, foreign)| foreign.0 == server).map(|(id, _)| *id).collect()
    }
}

/// Makes a replica a master. Its clients here notice nothing.
pub fn inherit(world: &mut World, entity: Entity) {
    _ = world
        .get_entity_mut(entity)
        .map(|mut it| _ = it.remove::<(Foreign, Received, Replica, Asleep)>().insert(Owned));
}

/// The reverse of [`inherit`].
pub(super) fn give_away(world: &mut World, entity: Entity, to: ServerId) {
    let updated_at: Duration = world.resource::<WorldClock>().now();
    let Ok(mut it) = world.get_entity_mut(entity) else { return };
    it.insert(Foreign(to));
    motion::stop_inferring(it);
    _ = world
        .get_entity_mut(entity)
        .map(|mut it| _ = it.remove::<Owned>().insert(Replica { updated_at }));
    if world.get_entity(entity).is_ok() {
        start_from_own(world, entity);
    }
}

/// Turns a replica whose master is out of view into a stand-in, so that masters here can go on
/// referring to it. If the master is gone for good, despawn the replica instead.
pub fn let_go(world: &mut World, entity: Entity) {
    let Some(&id) = world.get::<NetId>(entity).filter(|_| world.get::<Foreign>(entity).is_some())
    else {
        return;
    };
    let children = |world: &World, entity| {
        world.get::<Children>(entity).map(|all| all.to_vec()).unwrap_or_default()
    };
    keep_places_below(world, entity);
    for decoration in children(world, entity) {
        if world.get::<Filed>(decoration).is_some() {
            continue;
        }
        // A master below it has never been part of the replica's hierarchy, and must outlast it.
        let is_unfiled = |below| world.get::<Filed>(below).is_none();
        for unfiled in descendants(world, decoration, is_unfiled) {
            for below in children(world, unfiled) {
                if world.get::<Filed>(below).is_some() {
                    let place = place_in_world(world, below);
                    let mut below = world.entity_mut(below);
                    if let Some(place) = place.filter(|_| below.contains::<Owned>()) {
                        below.insert(place);
                    }
                    below.remove::<ChildOf>();
                }
            }
        }
        unload(world, &[decoration]);
    }
    strip(world, &[entity], false);
    if let Ok(mut it) = world.get_entity_mut(entity) {
        it.insert(OutOfView(id));
        world.resource_mut::<Border>().stand_ins.insert(id.0, entity);
    }
}

/// Despawns the stand-ins that no replicated component refers to, and that are not `needed`.
pub fn release_stand_ins(world: &mut World, mut needed: Vec<NetId>) {
    if world.resource::<Border>().stand_ins.is_empty() {
        return;
    }
    let (registry, ids) = (world.resource::<Registry>(), world.resource::<NetIds>());
    let kinds = (0..registry.kinds() as u16).map(|kind| registry.component(Kind(kind)));
    for component in kinds.filter(|it| it.names_entities()) {
        let holders = ids.all().values().copied().filter(|_| !component.is_resource);
        for entity in holders.chain(component.is_resource.then_some(NO_ENTITY)) {
            let note = |id| {
                needed.push(NetId(id));
                NO_ENTITY
            };
            _ = component.capture_bytes(world, entity).map(|bytes| component.read(&bytes, note));
        }
    }
    let stand_ins = &mut world.resource_mut::<Border>().into_inner().stand_ins;
    let needed: EntityHashSet =
        needed.iter().filter_map(|id| stand_ins.get(&id.0)).copied().collect();
    let unneeded = Vec::from_iter(stand_ins.extract_if(|_, entity| !needed.contains(entity)));
    unneeded.into_iter().for_each(|(_, entity)| _ = world.try_despawn(entity));
}

/// Whether a component is registered for replication.
pub fn is_replicated(world: &World, component: std::any::TypeId) -> bool {
    world.resource::<Registry>().kind_by_id(component).is_some()
}

/// The same for a resource.
pub fn is_replicated_resource(world: &World, resource: std::any::TypeId) -> bool {
    let registry = world.resource::<Registry>();
    let mut types = (0..registry.kinds() as u16).map(|kind| registry.component(Kind(kind)));
    types.any(|it| it.is_resource && it.type_id == resource)
}
