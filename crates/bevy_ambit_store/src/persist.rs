//! How a game registers the types that it stores.

use std::{
    any::{TypeId, type_name},
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use ambit_core::codec::{CodecError, Schema, Shape};
use bevy::{
    ecs::{entity::EntityMapper, system::SystemId},
    prelude::*,
};
use bevy_ambit::{Level, Position, durability};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    bad_values, changes,
    entities::{insert, remove},
    format::{self, GLOBAL, Payload, names},
    position,
    registry::{LoadContext, NO_ENTITY, Restore, StoredType, StoredTypes, changed_by},
    requirements::Requirement,
};

struct Migration<T> {
    shape: &'static Shape,
    read: Box<dyn Fn(&[u8]) -> Result<T, CodecError> + Send + Sync>,
}

/// How a type is stored, for [`persist_with`](StoreAppExt::persist_with).
///
/// Values are encoded by the order of their fields and variants. Renaming is free, and so is adding
/// a variant at the end. Any other change needs a new version, and a migration from each old one.
/// The store records each version's shape, and refuses to open with a type that would misread it.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit_store::prelude::*, serde::{Deserialize, Serialize}};
/// #[derive(Deserialize)]
/// struct PurseV1(u32);
///
/// #[derive(Component, Serialize, Deserialize)]
/// struct Purse { coins: u64, gems: u32 }
///
/// # App::new()
/// .persist_with(
///     Persist::named("purse")
///         .version(2)
///         .migrate(1, |old: PurseV1| Purse { coins: old.0.into(), gems: 0 }),
/// );
/// ```
#[must_use]
pub struct Persist<T> {
    name: String,
    version: u32,
    level: Option<Level>,
    migrations: BTreeMap<u32, Migration<T>>,
}

struct MapWith<F>(F);

impl<F: FnMut(Entity) -> Entity> EntityMapper for MapWith<F> {
    fn get_mapped(&mut self, source: Entity) -> Entity {
        self.0(source)
    }

    fn set_mapped(&mut self, _: Entity, _: Entity) {}
}

impl<T: Component + Serialize + DeserializeOwned> Persist<T> {
    /// Stores it under `name`, as version 1. Keep the name for good; the type's own may change.
    ///
    /// # Panics
    ///
    /// If the name is empty, has a control character, or starts with `ambit.`.
    #[track_caller]
    pub fn named(name: impl Into<String>) -> Self {
        let name = name.into();
        assert!(
            !name.is_empty() && !names::is_reserved(&name) && !name.contains(char::is_control),
            "`{}` cannot be stored as {name:?}; give it a printable name that does not start with `ambit.`",
            ShortName(type_name::<T>())
        );
        Self { name, version: 1, level: None, migrations: BTreeMap::new() }
    }

    /// Says that the type's encoding has changed. A world with a later version is refused.
    pub fn version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    /// Reads the values of an earlier version as `Old`. They are stored anew once the world is open.
    /// An `Entity` in one means nothing until it has been moved into the result.
    ///
    /// Where an enum of `Old` had a `#[serde(skip)]` variant, give it a plain one.
    pub fn migrate<Old: DeserializeOwned>(
        mut self,
        from: u32,
        convert: impl Fn(Old) -> T + Send + Sync + 'static,
    ) -> Self {
        let schema = Schema::of::<T>().former::<Old>();
        let read = Box::new(move |bytes: &[u8]| schema.decode_stored(bytes).map(&convert));
        self.migrations.insert(from, Migration { shape: schema.shape(), read });
        self
    }

    /// Sets how soon systems' writes to it are stored. The default is the level at which it is
    /// replicated, or low if it is not. An action's writes also go by the action's level.
    pub fn level(self, level: Level) -> Self {
        Self { level: Some(level), ..self }
    }

    fn into_stored_type(
        self,
        changed: SystemId<(), Vec<Entity>>,
        get: fn(&World, Entity) -> Option<&T>,
        insert: fn(&mut World, Entity, T),
    ) -> StoredType {
        let Self { name, version, level, migrations } = self;
        let schema = Schema::of::<T>();
        let former = migrations.iter().map(|(from, migration)| (*from, migration.shape));
        let shapes = BTreeMap::from_iter(former.chain([(version, schema.shape())]));
        for (version, _) in shapes.iter().filter(|(_, shape)| !shape.is_complete()) {
            warn!(
                "the shape of version {version} of `{name}` cannot be traced in full, so a change \
                 to it may go unnoticed; raise its `Persist::version` whenever it changes"
            );
        }
        let has_references = Arc::<AtomicBool>::default();
        let saw_reference = has_references.clone();
        let own_name = name.clone();
        let requirement = Requirement::of::<T>();
        let capture = move |world: &World, entity| {
            let Some(value) = get(world, entity) else {
                let removal = || requirement.holds_for(world, entity).then(Payload::removal);
                return Ok(bad_values::quarantined(world, entity, &own_name).or_else(removal));
            };
            let body = schema.encode(value).map_err(|cause| cause.0)?;
            let mut payload = Payload { version, body, ..default() };
            // Decoding gives a copy to map without asking for `Clone`, and finds now a value that
            // would otherwise keep the world from opening.
            let mut copy: T = schema.decode_stored(&payload.body).map_err(|cause| cause.0)?;
            T::map_entities(&mut copy, &mut MapWith(|entity| payload.refer_to(world, entity)));
            if !payload.references.is_empty() {
                saw_reference.store(true, Ordering::Relaxed);
                payload.body = schema.encode(&copy).map_err(|cause| cause.0)?;
            }
            Ok(Some(payload))
        };
        let saw_reference = has_references.clone();
        let decode = move |payload: &Payload| {
            let found = payload.version;
            let references = payload.references.clone();
            saw_reference.fetch_or(!references.is_empty(), Ordering::Relaxed);
            let mut value = match migrations.get(&found) {
                _ if found == version => {
                    schema.decode_stored(&payload.body).map_err(|cause| cause.0)?
                }
                Some(migration) => (migration.read)(&payload.body).map_err(|cause| cause.0)?,
                None => {
                    return Err(format!(
                        "the game has version {version}, and no migration from it"
                    ));
                }
            };
            Ok(Box::new(move |world: &mut World, entity, context: &LoadContext| {
                let mut dangles = false;
                T::map_entities(
                    &mut value,
                    &mut MapWith(|encoded| {
                        let target = context.resolve(&references, encoded);
                        dangles |= target.is_none();
                        target.unwrap_or(Entity::PLACEHOLDER)
                    }),
                );
                // Bevy does not allow a relationship to nothing.
                if !dangles || T::relationship_accessor().is_none() {
                    insert(world, entity, value);
                }
            }) as Restore)
        };
        StoredType {
            name,
            version,
            is_resource: false,
            level: Box::new(move |world| {
                level.or_else(|| durability::level_of::<T>(world)).unwrap_or_default()
            }),
            changed,
            capture: Box::new(capture),
            decode: Box::new(decode),
            undo: Box::new(move |payloads| undo::<T>(version, payloads)),
            remove: remove::<T>,
            has_references,
            shapes,
            sources: vec![TypeId::of::<T>()],
        }
    }
}

/// Implements [`StoredType::undo`] for a game's type.
fn undo<T: Component + Serialize + DeserializeOwned>(
    version: u32,
    payloads: [&Payload; 3],
) -> Option<Payload> {
    // The merge takes small numbers for amounts, so entities are numbered from this meanwhile.
    const ENTITY_OFFSET: u64 = 1 << 62;
    let schema = Schema::of::<T>();
    let mut references = Vec::new();
    let [before, after, now] = payloads.map(|payload| {
        let value = schema.decode_stored(&payload.body).ok();
        let mut value: T = value.filter(|_| payload.version == version)?;
        let mut renumber = |encoded| {
            let id = format::decode_reference(&payload.references, encoded).unwrap_or(GLOBAL);
            let index = references.iter().position(|known| *known == id).unwrap_or_else(|| {
                references.push(id);
                references.len() - 1
            });
            Entity::from_bits(ENTITY_OFFSET + format::encode_reference(index).to_bits())
        };
        T::map_entities(&mut value, &mut MapWith(&mut renumber));
        Some(value)
    });
    let mut undone = durability::undo_change(&before?, &after?, &now?)?;
    let number = |entity: Entity| {
        let bits = entity.to_bits().checked_sub(ENTITY_OFFSET);
        bits.and_then(Entity::try_from_bits).unwrap_or(Entity::PLACEHOLDER)
    };
    T::map_entities(&mut undone, &mut MapWith(number));
    Some(Payload { version, references, body: schema.encode(&undone).ok()?, ..default() })
}

/// Registers what is stored. Only the server needs these, in any order, and they do no harm in an
/// app that has no [`StorePlugin`](crate::StorePlugin).
///
/// Stored values of a name that is no longer registered stay in the store, until their entity goes.
/// Every method panics if its name is taken.
pub trait StoreAppExt: sealed::Sealed {
    /// Stores `T` on [`Persistent`](crate::Persistent) entities, under a name that must never change. It need not be
    /// replicated. Mark its `Entity` fields `#[entities]`; one that names an entity which is not
    /// stored comes back as `Entity::PLACEHOLDER`.
    fn persist<T: Component + Serialize + DeserializeOwned>(&mut self, name: &str) -> &mut Self;

    /// Like [`persist`](Self::persist), with a version, migrations or a level.
    fn persist_with<T: Component + Serialize + DeserializeOwned>(
        &mut self,
        options: Persist<T>,
    ) -> &mut Self;

    /// Stores the resource `R`. If the store has none, the app keeps its own.
    fn persist_resource<R: Resource + Serialize + DeserializeOwned>(
        &mut self,
        options: Persist<R>,
    ) -> &mut Self;

    /// Stores the game's position, and for `Transform` the rotation and scale too. With
    /// `replicate_motion`, an entity that keeps its course costs no writes. Each comes back at rest.
    fn persist_position<P: Position>(&mut self) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::app::App {}
}

impl StoreAppExt for App {
    #[track_caller]
    fn persist<T: Component + Serialize + DeserializeOwned>(&mut self, name: &str) -> &mut Self {
        self.persist_with(Persist::<T>::named(name))
    }

    #[track_caller]
    fn persist_with<T: Component + Serialize + DeserializeOwned>(
        &mut self,
        options: Persist<T>,
    ) -> &mut Self {
        let stored = options.into_stored_type(
            changed_by::<Changed<T>>(self),
            |world, entity| world.get(entity),
            insert,
        );
        let index = StoredTypes::add(self, stored);
        changes::track_removals::<T>(self, index);
        self
    }

    #[track_caller]
    fn persist_resource<R: Resource + Serialize + DeserializeOwned>(
        &mut self,
        options: Persist<R>,
    ) -> &mut Self {
        let changed = self.register_system(|resource: Option<Res<R>>, mut existed: Local<bool>| {
            let existed = std::mem::replace(&mut *existed, resource.is_some());
            let is_changed = resource.map_or(existed, |resource| resource.is_changed());
            if is_changed { vec![NO_ENTITY] } else { Vec::new() }
        });
        let stored = options.into_stored_type(
            changed,
            |world, _| world.get_resource(),
            |world, _, resource| world.insert_resource(resource),
        );
        StoredTypes::add(self, StoredType { is_resource: true, ..stored });
        self
    }

    #[track_caller]
    fn persist_position<P: Position>(&mut self) -> &mut Self {
        position::register::<P>(self);
        self
    }
}
