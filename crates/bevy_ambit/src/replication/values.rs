//! Reads the encoded values of masters and replicas by key.

use ambit_core::{Key, Kind, Write, codec};
use bevy::{ecs::entity_disabling::DefaultQueryFilters, prelude::*};

use super::components::{MasterRow, MasterTable};
use crate::shared::{
    disabling::is_disabled_by,
    ids::{NetIds, id_of},
    registry::{Registry, component::ComponentType, kinds::EXISTS},
};

/// Encoded values by key. An entity exists if its `EXISTS` key has a value.
pub(crate) trait ValueSource {
    fn get(&self, key: Key) -> Option<Vec<u8>>;

    /// What each of `keys` has, in the same order.
    fn values(&self, keys: &[Key]) -> Vec<Write> {
        keys.iter().map(|&key| Write { key, value: self.get(key) }).collect()
    }

    /// Whether [`get`](Self::get) has given an older value or none, since the true one cannot be encoded.
    fn is_unencodable(&self, _: Key) -> bool {
        false
    }

    /// Equal for two evaluators just when they have the same values for `keys`.
    fn fingerprint(&self, keys: &[Key]) -> u64 {
        keys.iter().fold(0, |digest, key| {
            let value = self.get(*key).map_or(0, |bytes| codec::fingerprint(&bytes));
            codec::fingerprint([digest, value].map(u64::to_le_bytes).as_flattened())
        })
    }
}

/// The masters on a server, and on a client the replicas with their predictions.
impl ValueSource for World {
    fn get(&self, key: Key) -> Option<Vec<u8>> {
        WorldValues::of(self).get(key)
    }

    fn is_unencodable(&self, key: Key) -> bool {
        WorldValues::of(self).is_unencodable(key)
    }

    fn values(&self, keys: &[Key]) -> Vec<Write> {
        WorldValues::of(self).values(keys)
    }

    fn fingerprint(&self, keys: &[Key]) -> u64 {
        WorldValues::of(self).fingerprint(keys)
    }
}

/// The same values, for reading several. It looks up its resources once.
pub(crate) struct WorldValues<'w> {
    world: &'w World,
    ids: &'w NetIds,
    registry: &'w Registry,
    filters: &'w DefaultQueryFilters,
}

impl<'w> WorldValues<'w> {
    pub fn of(world: &'w World) -> Self {
        Self { world, ids: world.resource(), registry: world.resource(), filters: world.resource() }
    }
}

impl ValueSource for WorldValues<'_> {
    fn get(&self, (id, kind): Key) -> Option<Vec<u8>> {
        let entity = self.world.get_entity(self.ids.find(id)?).ok()?;
        if is_disabled_by(self.filters, entity) {
            return None;
        }
        if kind == EXISTS {
            return Some(Vec::new());
        }
        let component = self.registry.component(kind);
        let undetected = component
            .undetected
            .filter(|_| component.is_read_undetected)
            .and_then(|derive| derive(entity, self.world));
        undetected
            .and_then(|value| component.plain(&*value))
            .or_else(|| encode_type_or_last(self.world, entity.id(), component))
    }

    fn is_unencodable(&self, (id, kind): Key) -> bool {
        let component = self.registry.component(kind);
        component.has_ever_failed()
            && self.ids.find(id).is_some_and(|entity| component.is_unencodable(self.world, entity))
    }
}

/// Encodes the component that `entity` has. For a master's value that cannot be encoded, it gives the last
/// one that could, so that nobody takes the failure for a removal.
pub(crate) fn encode_or_last(world: &World, entity: Entity, kind: Kind) -> Option<Vec<u8>> {
    encode_type_or_last(world, entity, world.resource::<Registry>().component(kind))
}

fn encode_type_or_last(
    world: &World,
    entity: Entity,
    component: &ComponentType,
) -> Option<Vec<u8>> {
    let bytes = component.bytes((component.get)(world, entity)?, &|named| id_of(world, named));
    bytes.ok().or_else(|| {
        let kind = world.resource::<Registry>().kind_by_id(component.type_id)?;
        let row = world.get::<MasterRow>(entity)?.row;
        Some(world.resource::<MasterTable>().published(row, kind)?.to_vec())
    })
}
