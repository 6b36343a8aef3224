//! Entities inside components, actions and messages, on their way between worlds.

use ambit_core::codec::{CodecError, Schema};
use bevy::{
    ecs::entity::{EntityGeneration, EntityIndex},
    prelude::*,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{NetId, client::ClientSession, components::Filed};

/// On a client or in a cluster, stands in for an entity that a replica refers to and that is out of view.
///
/// It has none of that entity's components, so a query for them fails. When the entity comes into
/// view, this same `Entity` becomes its replica. When a replica leaves, references to it are moved
/// to a new stand-in.
#[derive(Component, Debug)]
pub struct OutOfView(pub(crate) NetId);

impl OutOfView {
    /// The entity that it stands for.
    pub fn id(&self) -> NetId {
        self.0
    }
}

pub(crate) struct MapWith<F>(pub F);

impl<F: FnMut(Entity) -> Entity> EntityMapper for MapWith<F> {
    fn get_mapped(&mut self, source: Entity) -> Entity {
        self.0(source)
    }

    fn set_mapped(&mut self, _: Entity, _: Entity) {}
}

/// The id of a master, a replica or a stand-in.
pub(crate) fn id_of(world: &World, entity: Entity) -> ambit_core::NetId {
    // A client's own masters mean nothing to its server.
    let foreign =
        world.get::<Filed>(entity).is_some() && world.contains_resource::<ClientSession>();
    let id = world
        .get::<NetId>(entity)
        .filter(|_| !foreign)
        .or_else(|| Some(&world.get::<OutOfView>(entity)?.0));
    id.map_or(ambit_core::NetId::NONE, |id| id.0)
}

const LOW_BITS: u32 = (1 << 31) - 1;

/// An `Entity` whose bits hold a number, so that it can be encoded in that entity's place.
pub(crate) fn disguise(ambit_core::NetId(number): ambit_core::NetId) -> Entity {
    let index =
        EntityIndex::from_raw_u32(number as u32 & LOW_BITS).expect("31 bits are a valid index");
    let generation = (number >> 31) as u32;
    Entity::from_index_and_generation(index, EntityGeneration::from_bits(generation))
}

pub(crate) fn reveal(entity: Entity) -> ambit_core::NetId {
    let generation = u64::from(entity.generation().to_bits());
    ambit_core::NetId(generation << 31 | u64::from(entity.index_u32() & LOW_BITS))
}

/// An action's or a message's `map_entities`.
pub(crate) type MapEntities<T> = fn(&mut T, &mut MapWith<&mut dyn FnMut(Entity) -> Entity>);

/// Encodes a value whose entities travel beside it in a list. `value` is left as it was.
pub(crate) fn pack<T: Serialize + DeserializeOwned + 'static>(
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

/// The reverse of [`pack`], with the entities of the receiving world.
pub(crate) fn unpack<T: Serialize + DeserializeOwned + 'static>(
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
