//! Entities inside components, actions and messages, on their way between worlds.

use ambit_core::codec::{CodecError, Schema};
use bevy::{
    ecs::entity::{EntityGeneration, EntityIndex},
    prelude::*,
};
use serde::{Serialize, de::DeserializeOwned};

pub(crate) struct MapWith<F>(pub F);

impl<F: FnMut(Entity) -> Entity> EntityMapper for MapWith<F> {
    fn get_mapped(&mut self, source: Entity) -> Entity {
        self.0(source)
    }

    fn set_mapped(&mut self, _: Entity, _: Entity) {}
}

const LOW_BITS: u32 = (1 << 31) - 1;

/// An `Entity` whose bits hold a number, so that it can be encoded in that entity's place.
pub(crate) fn id_as_entity(ambit_core::NetId(number): ambit_core::NetId) -> Entity {
    let index =
        EntityIndex::from_raw_u32(number as u32 & LOW_BITS).expect("31 bits are a valid index");
    let generation = (number >> 31) as u32;
    Entity::from_index_and_generation(index, EntityGeneration::from_bits(generation))
}

pub(crate) fn entity_as_id(entity: Entity) -> ambit_core::NetId {
    let generation = u64::from(entity.generation().to_bits());
    ambit_core::NetId(generation << 31 | u64::from(entity.index_u32() & LOW_BITS))
}

/// An action's or a message's `map_entities`.
pub(crate) type MapEntities<T> = fn(&mut T, &mut MapWith<&mut dyn FnMut(Entity) -> Entity>);

/// Encodes a value whose entities travel beside it in a list. `value` is left as it was.
pub(crate) fn pack_entities<T: Serialize + DeserializeOwned + 'static>(
    value: &mut T,
    map: MapEntities<T>,
) -> Result<(Vec<u8>, Vec<Entity>), CodecError> {
    let mut entities = Vec::new();
    map(
        value,
        &mut MapWith(&mut |entity| {
            entities.push(entity);
            Entity::from_raw_u32(entities.len() as u32 - 1).unwrap_or(Entity::PLACEHOLDER)
        }),
    );
    let body = Schema::of::<T>().encode(value);
    restore(value, map, &entities);
    Ok((body?, entities))
}

/// The reverse of [`pack_entities`], with the entities of the receiving world.
pub(crate) fn unpack_entities<T: Serialize + DeserializeOwned + 'static>(
    body: &[u8],
    map: MapEntities<T>,
    entities: &[Entity],
) -> Result<T, CodecError> {
    let mut value = Schema::of::<T>().decode(body)?;
    restore(&mut value, map, entities);
    Ok(value)
}

fn restore<T>(value: &mut T, map: MapEntities<T>, entities: &[Entity]) {
    map(
        value,
        &mut MapWith(&mut |place: Entity| {
            entities.get(place.index_u32() as usize).copied().unwrap_or(Entity::PLACEHOLDER)
        }),
    );
}
