//! A replicated component or resource type with its Rust type erased.

use std::{
    any::{Any, TypeId, type_name},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use ambit_core::{
    NetId,
    codec::{CodecError, Schema, Skipped},
    snapshot::{Audience, Measure, Value},
};
use bevy::{ecs::change_detection::Tick, prelude::*};

use super::{
    Registry,
    skipped::{self, Loss, Merge},
};
use crate::{AmbitError, Level, components::Filed, grant, references, server::MasterTable};

pub(crate) type Boxed = Box<dyn Any + Send + Sync>;
type Map = fn(&mut dyn Any, &mut dyn FnMut(Entity) -> Entity);

/// Stands for the entity when the type is a resource.
pub(crate) const NO_ENTITY: Entity = Entity::PLACEHOLDER;

#[derive(Clone)]
pub(crate) struct ComponentType {
    pub name: &'static str,
    pub type_id: TypeId,
    pub is_resource: bool,
    pub level: Level,
    /// When the component was last inserted or changed.
    pub changed: fn(&World, Entity) -> Option<Tick>,
    pub(super) is_relationship: bool,
    /// Lets the game's observers check a client's write. `None` if they refuse it.
    pub review: fn(&mut World, Entity, Entity, Boxed) -> Option<Boxed>,
    /// Given a value before and after a change, and a later one, gives that without the change.
    pub undo: Option<fn(&dyn Any, &dyn Any, &dyn Any) -> Option<Boxed>>,
    pub(super) get: for<'a> fn(&'a World, Entity) -> Option<&'a dyn Any>,
    pub(super) audience: Audience,
    /// For a component that only one client may see, finds that client.
    pub(super) only_for: Option<fn(&World, Entity) -> Option<Entity>>,
    pub(super) encode: Arc<dyn Fn(&dyn Any) -> Result<Vec<u8>, CodecError> + Send + Sync>,
    pub(super) decode: Arc<dyn Fn(&[u8]) -> Result<Boxed, CodecError> + Send + Sync>,
    /// `None` for a type that is known to hold no entity.
    pub(super) map: Option<Map>,
    /// Whether any value of it has been seen to hold one.
    pub(super) names_entities: Arc<AtomicBool>,
    pub(super) measure: Arc<dyn Fn(&dyn Any) -> Measure + Send + Sync>,
    pub(super) insert: fn(&mut World, Entity, Boxed),
    pub(super) remove: fn(&mut World, Entity),
    /// `None` if serde does not encode it, or it is Ambit's own.
    pub(super) schema: Option<&'static Schema>,
    pub(super) skipped: Skipped,
    /// The game's way to carry those from an old value to a new one.
    pub(super) keep_skipped: Option<Arc<dyn Fn(Boxed, &mut dyn Any) + Send + Sync>>,
    pub(super) replace: fn(&mut World, Entity, Boxed, Merge),
    pub(super) history: Arc<History>,
}

/// What has gone wrong with a type's values in this app.
#[derive(Default)]
pub(super) struct History {
    /// Whether any could not be encoded or decoded.
    has_failed: AtomicBool,
    /// Which [`Loss`]es the game has been told of.
    pub losses: [AtomicBool; Loss::COUNT],
}

pub(super) fn typed_mut<T: 'static>(value: &mut dyn Any) -> &mut T {
    value.downcast_mut().expect("values are kept with the kind of their type")
}

pub(super) fn typed<T: 'static>(value: &dyn Any) -> &T {
    value.downcast_ref().expect("values are kept with the kind of their type")
}

pub(crate) fn unboxed<T: 'static>(value: Boxed) -> T {
    *value.downcast().expect("values are kept with the kind of their type")
}

/// Inserts, unless an observer has despawned the entity.
pub(super) fn insert(world: &mut World, entity: Entity, bundle: impl Bundle) {
    _ = world.get_entity_mut(entity).map(|mut entity| _ = entity.insert(bundle));
}

pub(super) fn remove<B: Bundle>(world: &mut World, entity: Entity) {
    _ = world.get_entity_mut(entity).map(|mut entity| _ = entity.remove::<B>());
}

impl ComponentType {
    pub(super) fn new<T: Component>(
        encode: impl Fn(&T) -> Result<Vec<u8>, CodecError> + Send + Sync + 'static,
        decode: impl Fn(&[u8]) -> Result<T, CodecError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: type_name::<T>(),
            type_id: TypeId::of::<T>(),
            is_resource: false,
            level: Level::Low,
            changed: |world, entity| {
                Some(world.get_entity(entity).ok()?.get_change_ticks::<T>()?.changed)
            },
            is_relationship: T::relationship_accessor().is_some(),
            review: grant::review::<T>,
            undo: None,
            get: |world, entity| Some(world.get::<T>(entity)?),
            audience: Audience::Everyone,
            only_for: None,
            encode: Arc::new(move |value| encode(typed(value))),
            decode: Arc::new(move |bytes| Ok(Box::new(decode(bytes)?))),
            map: Some(|value, map| {
                T::map_entities(typed_mut(value), &mut references::MapWith(map));
            }),
            names_entities: default(),
            measure: Arc::new(|_| Measure::None),
            insert: |world, entity, value| insert(world, entity, unboxed::<T>(value)),
            remove: remove::<T>,
            schema: None,
            skipped: Skipped::Nothing,
            keep_skipped: None,
            replace: skipped::replace::<T>,
            history: default(),
        }
    }

    pub fn audience(&self) -> Audience {
        self.audience
    }

    pub fn names_entities(&self) -> bool {
        self.names_entities.load(Ordering::Relaxed)
    }

    pub fn is_on(&self, world: &World, entity: Entity) -> bool {
        (self.get)(world, entity).is_some()
    }

    fn error(&self, cause: CodecError) -> AmbitError {
        self.history.has_failed.store(true, Ordering::Relaxed);
        AmbitError::Codec { name: self.name, cause: cause.0, entity: None }
    }

    /// Encodes a value of this type, with network ids in place of its entities.
    pub fn value(
        &self,
        value: &dyn Any,
        id_of: &dyn Fn(Entity) -> NetId,
    ) -> Result<Value, AmbitError> {
        Ok(self.wrap(self.bytes(value, id_of)?, value))
    }

    fn bytes(
        &self,
        value: &dyn Any,
        id_of: &dyn Fn(Entity) -> NetId,
    ) -> Result<Vec<u8>, AmbitError> {
        let mut bytes = (self.encode)(value).map_err(|cause| self.error(cause))?;
        if let Some(map) = self.map {
            // Decoding gives a copy to map without asking for `Clone`. It also finds here, where
            // the developer is looking, what would otherwise fail on another machine.
            let mut copy = (self.decode)(&bytes).map_err(|cause| self.error(cause))?;
            let mut has_entities = false;
            map(&mut *copy, &mut |entity| {
                has_entities = true;
                references::disguise(id_of(entity))
            });
            if has_entities {
                self.names_entities.store(true, Ordering::Relaxed);
                bytes = (self.encode)(&*copy).map_err(|cause| self.error(cause))?;
            }
        }
        Ok(bytes)
    }

    /// Pairs a value with its wire form.
    pub fn wrap(&self, bytes: Vec<u8>, value: &dyn Any) -> Value {
        Value {
            bytes,
            measure: (self.measure)(value),
            audience: self.audience,
            expendable: self.level == Level::None,
        }
    }

    /// Encodes the component that `entity` has, if it has one.
    pub fn capture(&self, world: &World, entity: Entity) -> Result<Option<Value>, AmbitError> {
        let Some(component) = (self.get)(world, entity) else { return Ok(None) };
        let only_for = self.only_for.and_then(|find| find(world, entity));
        let audience =
            only_for.map_or(self.audience, |client| Audience::Only(super::viewer_id(client)));
        let value = self.value(component, &|entity| references::id_of(world, entity));
        Ok(Some(Value { audience, ..value.map_err(|error| error.on(entity))? }))
    }

    /// Like [`capture`](Self::capture). For a master's value that cannot be encoded, it gives the last
    /// one that could, so that nobody takes the failure for a removal.
    pub fn capture_bytes(&self, world: &World, entity: Entity) -> Option<Vec<u8>> {
        let bytes = self.bytes((self.get)(world, entity)?, &|it| references::id_of(world, it));
        bytes.ok().or_else(|| {
            let kind = world.resource::<Registry>().kind_by_id(self.type_id)?;
            let row = world.get::<Filed>(entity)?.row;
            Some(world.resource::<MasterTable>().published(row, kind)?.to_vec())
        })
    }

    /// Whether the entity has a value that cannot be encoded. It knows only after an attempt.
    pub fn is_unencodable(&self, world: &World, entity: Entity) -> bool {
        self.history.has_failed.load(Ordering::Relaxed) && self.capture(world, entity).is_err()
    }

    /// Whether the component that `entity` has refers to `target`.
    pub fn names(&self, world: &World, entity: Entity, target: Entity) -> bool {
        let copy = self.capture_plain(world, entity).and_then(|bytes| (self.decode)(&bytes).ok());
        let Some(mut copy) = copy else { return false };
        let mut is_named = false;
        self.map_entities(&mut copy, |named| {
            is_named |= named == target;
            named
        });
        is_named
    }

    /// Passes each entity in a value through `mapper`.
    pub fn map_entities(&self, value: &mut Boxed, mut mapper: impl FnMut(Entity) -> Entity) {
        if let Some(map) = self.map {
            map(&mut **value, &mut mapper);
        }
    }

    /// Decodes a value. `resolve` gives the entity for each id in it.
    pub fn read(
        &self,
        bytes: &[u8],
        mut resolve: impl FnMut(NetId) -> Entity,
    ) -> Result<Boxed, AmbitError> {
        let mut value = (self.decode)(bytes).map_err(|cause| self.error(cause))?;
        if let Some(map) = self.map {
            map(&mut *value, &mut |entity| {
                self.names_entities.store(true, Ordering::Relaxed);
                resolve(references::reveal(entity))
            });
        }
        Ok(value)
    }

    /// A value's own encoding, with this world's entities. It is the same until the value changes.
    pub fn plain(&self, value: &dyn Any) -> Option<Vec<u8>> {
        (self.encode)(value).ok()
    }

    /// Like [`plain`](Self::plain), of the component that `entity` has.
    pub fn capture_plain(&self, world: &World, entity: Entity) -> Option<Vec<u8>> {
        self.plain((self.get)(world, entity)?)
    }

    /// False for a relationship to nothing, on which Bevy panics, or to the entity itself.
    pub fn fits(&self, world: &World, entity: Entity, value: &mut Boxed) -> bool {
        let mut fits = true;
        if let Some(map) = self.map.filter(|_| self.is_relationship) {
            map(&mut **value, &mut |target| {
                fits &= target != entity && world.get_entity(target).is_ok();
                target
            });
        }
        fits
    }

    /// Inserts the component, or removes it if there is no value that [fits](Self::fits).
    pub fn write(&self, world: &mut World, entity: Entity, mut value: Option<Boxed>) {
        match value.take_if(|value| self.fits(world, entity, value)) {
            Some(value) => match &self.keep_skipped {
                Some(keep) => self.write_merged(world, entity, value, &mut |old, new| {
                    keep(old, new);
                    None
                }),
                None => (self.insert)(world, entity, value),
            },
            None => (self.remove)(world, entity),
        }
    }
}
