//! The list of stored types, each with its Rust type erased.

use std::{
    any::TypeId,
    collections::BTreeMap,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use ambit_core::codec::Shape;
use bevy::{
    ecs::{query::QueryFilter, system::SystemId},
    platform::collections::HashMap,
    prelude::*,
};
use bevy_ambit::{
    Level, disabling::including_disabled, durability::count_required, sharding::Foreign,
};

use crate::{
    entities::Persistent,
    format::{self, Payload, names},
};

/// Stands for the entity when the type is a resource.
pub(crate) const NO_ENTITY: Entity = Entity::PLACEHOLDER;

/// What a decoded value needs in order to be put in the world.
pub(crate) struct LoadContext {
    /// The world time of the last checkpoint.
    pub time: Duration,
    /// The entities that are being loaded, by id.
    pub entities: HashMap<u64, Entity>,
    /// In a cluster, the other entities that the values refer to.
    pub others: HashMap<u64, Entity>,
}

impl LoadContext {
    /// The entity that is being loaded under this id.
    pub fn entity(&self, id: u64) -> Option<Entity> {
        self.entities.get(&id).copied()
    }

    /// The entity with this id, whether or not it is being loaded.
    pub fn referent(&self, id: u64) -> Option<Entity> {
        self.entity(id).or(self.others.get(&id).copied())
    }

    /// The entity that an `Entity` in a stored body refers to.
    pub fn resolve(&self, references: &[u64], encoded: Entity) -> Option<Entity> {
        let id = format::decode_reference(references, encoded);
        if id.is_none() && encoded != Entity::PLACEHOLDER {
            warn!(
                "a stored `Entity` is {}, which is no place in its row's `references`, so it is loaded as \
                 `Entity::PLACEHOLDER`; in an export, write 2 for the first reference, 3 for the second, and so on",
                encoded.to_bits()
            );
        }
        self.referent(id?)
    }
}

/// Puts a decoded value in the world.
pub(crate) type Restore = Box<dyn FnOnce(&mut World, Entity, &LoadContext)>;
type Capture = Box<dyn Fn(&World, Entity) -> Result<Option<Payload>, String> + Send + Sync>;
type Decode = Box<dyn Fn(&Payload) -> Result<Restore, String> + Send + Sync>;
type Undo = Box<dyn Fn([&Payload; 3]) -> Option<Payload> + Send + Sync>;

/// A stored type with its Rust type erased.
pub(crate) struct StoredType {
    pub name: String,
    pub version: u32,
    pub is_resource: bool,
    /// Asked when the store opens, since the game may register it for replication later.
    pub level: Box<dyn Fn(&World) -> Level + Send + Sync>,
    /// Lists the entities on which it has changed since the last time.
    pub changed: SystemId<(), Vec<Entity>>,
    /// Encodes an entity's value, if it has one.
    pub capture: Capture,
    pub decode: Decode,
    /// Given a value before and after a change, and a later one, gives that without the change.
    pub undo: Undo,
    /// The components that it is made from.
    pub sources: Vec<TypeId>,
    pub remove: fn(&mut World, Entity),
    /// Whether any value of it has been seen to hold an entity.
    pub has_references: Arc<AtomicBool>,
    /// The shape of each version that it can read. Ambit's own types have none.
    pub shapes: BTreeMap<u32, &'static Shape>,
}

impl StoredType {
    /// The entities on which it has changed since the last time, disabled ones included.
    pub fn take_changed(&self, world: &mut World) -> Vec<Entity> {
        let changed = including_disabled(world, |world| world.run_system(self.changed));
        changed.expect("it was registered, and needs no resource")
    }
}

/// Every registered type. Other modules name a type by its index here.
#[derive(Resource, Clone, Default, Deref)]
pub(crate) struct StoredTypes(Vec<Arc<StoredType>>);

impl StoredTypes {
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.iter().position(|stored| stored.name == name)
    }

    /// Registers a type, and returns its index.
    #[track_caller]
    pub fn add(app: &mut App, stored: StoredType) -> usize {
        let types = &mut app.world_mut().get_resource_or_init::<Self>().into_inner().0;
        assert!(
            types.iter().all(|other| other.name != stored.name),
            "`{}` is stored twice; give each type a name of its own, and register it once",
            stored.name
        );
        types.push(Arc::new(stored));
        types.len() - 1
    }
}

/// Registers a system that lists the persistent masters that pass the filter.
pub(crate) fn changed_by<F: QueryFilter + 'static>(app: &mut App) -> SystemId<(), Vec<Entity>> {
    app.register_system(|changed: Query<Entity, (With<Persistent>, Without<Foreign>, F)>| {
        Vec::from_iter(&changed)
    })
}

/// The indices of the stored types, each before any that requires it, so that no observer sees a
/// default in place of a stored value.
pub(crate) fn restoring_order(world: &World) -> Vec<usize> {
    let types = world.resource::<StoredTypes>();
    let mut order = Vec::from_iter(0..types.len());
    order.sort_by_cached_key(|&index| {
        let stored = &types[index];
        let is_built_in = names::is_reserved(&stored.name);
        let required = if is_built_in { 0 } else { count_required(world, stored.sources[0]) };
        (stored.name != names::POSITION, required)
    });
    order
}

/// The level of each stored type, by its index.
pub(crate) fn levels(world: &World) -> Vec<Level> {
    world.resource::<StoredTypes>().iter().map(|stored| (stored.level)(world)).collect()
}
