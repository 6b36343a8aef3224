//! The replicated values of an entity or of the resources, as they go from one server to another.

use ambit_core::{Key, Kind};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{interest::DirtySet, replica_writes::note_received};
use crate::{
    motion::segment::Motion,
    replication::{
        parent::OmittedLinks,
        server::{commits::EagerWrites, despawns::Despawns, withheld::Withheld},
        stand_ins::resolve_reference,
        values::encode_or_last,
    },
    shared::{
        clock::WorldClock,
        ids::{NetId, NetIds, Replica},
        registry::{Registry, component::NO_ENTITY, count_required, kinds::PARENT},
        systems::call_later,
    },
};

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
        let kinds = registry.all_kinds().filter(|kind| crosses(registry, *kind));
        let mut values = Self::of(world, entity, kinds);
        values.0.retain(|(_, value)| value.is_some());
        values
    }

    /// Those of a master's components that have been touched.
    pub fn touched(world: &World, id: NetId, dirty: &DirtySet) -> Self {
        let Some(entity) = world.resource::<NetIds>().entity(id) else { return default() };
        let registry = world.resource::<Registry>();
        let is_sent =
            |kind: &Kind| crosses(registry, *kind) && Withheld::of(world, entity, *kind).is_none();
        Self::of(world, entity, dirty.kinds(id).filter(is_sent))
    }

    pub(crate) fn of(world: &World, entity: Entity, kinds: impl Iterator<Item = Kind>) -> Self {
        let registry = world.resource::<Registry>();
        let value = |kind| {
            let component = registry.component(kind);
            let bytes = match Withheld::of(world, entity, kind) {
                Some(known) => return Some((kind, known.clone())),
                None => encode_or_last(world, entity, kind),
            };
            // One that cannot be encoded has not been removed.
            (bytes.is_some() || !component.is_on(world, entity)).then_some((kind, bytes))
        };
        Self(kinds.filter_map(value).collect())
    }

    /// The encoded values, without the absences.
    pub fn bytes_mut(&mut self) -> impl Iterator<Item = (Kind, &mut Vec<u8>)> {
        self.0.iter_mut().filter_map(|(kind, value)| Some((*kind, value.as_mut()?)))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Makes them all that the entity has.
    pub fn replace(mut self, world: &mut World, entity: Entity) {
        let registry = world.resource::<Registry>().clone();
        let absent = Vec::from_iter(registry.all_kinds().filter(|kind| {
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
            } else if kind == PARENT
                && let Some(mut omitted) = world.get_resource_mut::<OmittedLinks>()
            {
                omitted.0.remove(&entity);
            }
        }
    }

    /// Puts them on an entity. Resources take `Entity::PLACEHOLDER`.
    pub fn write(self, world: &mut World, entity: Entity) {
        let registry = world.resource::<Registry>().clone();
        let is_known = |kind: Kind| {
            if entity == NO_ENTITY { registry.is_resource(kind) } else { crosses(&registry, kind) }
        };
        for (kind, bytes) in self.0.into_iter().filter(|value| is_known(value.0)) {
            let component = registry.component(kind);
            let find = |id| resolve_reference(world, NetId(id));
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
        if let Some(mut replica) = world.get_mut::<Replica>(entity) {
            replica.updated_at = now;
        }
    }

    /// A command that has those which an action of level medium or above wrote go to this server's clients at once.
    pub fn send_eagerly(&self, id: NetId) -> impl Command<Out = ()> + use<> {
        let keys = Vec::from_iter(self.0.iter().map(|(kind, _)| (id.0, *kind)));
        call_later(
            |In(keys): In<Vec<Key>>, registry: Res<Registry>, mut eager: ResMut<EagerWrites>| {
                eager.keys.extend(keys.into_iter().filter(|key| registry.is_writable(key.1)))
            },
            keys,
        )
    }
}

/// Whether a component is registered for replication.
pub fn is_replicated(world: &World, component: std::any::TypeId) -> bool {
    world.resource::<Registry>().kind_by_id(component).is_some()
}

/// The same for a resource.
pub fn is_replicated_resource(world: &World, resource: std::any::TypeId) -> bool {
    let registry = world.resource::<Registry>();
    let mut types = registry.all_kinds().map(|kind| registry.component(kind));
    types.any(|known| known.is_resource && known.type_id == resource)
}

/// What changed on a master in the frame of its despawn, for another server to write to its replica
/// before it despawns any. `None` if who may see the master changed too, as the values may be secret.
pub fn final_values(world: &World, id: NetId) -> Option<Values> {
    world.resource::<Despawns>().logged_values(id).map(Values)
}
