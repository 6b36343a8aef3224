//! A replicated component or resource type with its Rust type erased.

use std::{
    any::{Any, TypeId, type_name},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use ambit_core::{
    NetId, ViewerId,
    codec::{CodecError, Schema, Skipped},
    snapshot::{Audience, Measure, Value},
};
use bevy::{ecs::change_detection::Tick, prelude::*};

use super::skipped::{self, Loss, Merge};
use crate::shared::{
    error::AmbitError,
    ids::id_of,
    level::Level,
    references::{MapWith, entity_as_id, id_as_entity},
};

pub(crate) type Boxed = Box<dyn Any + Send + Sync>;
pub(crate) type Map = fn(&mut dyn Any, &mut dyn FnMut(Entity) -> Entity);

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
    pub is_relationship: bool,
    /// Whether a client writes it after the other values that arrive with it.
    pub is_applied_last: bool,
    /// For a component that change detection derives from others, the value that it is about to get.
    pub undetected: Option<fn(EntityRef, &World) -> Option<Boxed>>,
    /// Whether actions read that value, and not the one that the entity has.
    pub is_read_undetected: bool,
    /// Given a value before and after a change, and a later one, gives that without the change.
    #[cfg(feature = "sharding")]
    pub undo: Option<fn(&dyn Any, &dyn Any, &dyn Any) -> Option<Boxed>>,
    pub get: for<'a> fn(&'a World, Entity) -> Option<&'a dyn Any>,
    pub audience: Audience,
    /// For a component that only one client may see, finds that client.
    pub only_for: Option<fn(&World, Entity) -> Option<Entity>>,
    pub encode: Arc<dyn Fn(&dyn Any) -> Result<Vec<u8>, CodecError> + Send + Sync>,
    pub decode: Arc<dyn Fn(&[u8]) -> Result<Boxed, CodecError> + Send + Sync>,
    /// `None` for a type that is known to hold no entity.
    pub map: Option<Map>,
    /// Whether any value of it has been seen to hold one.
    pub names_entities: Arc<AtomicBool>,
    pub measure: Arc<dyn Fn(&dyn Any) -> Measure + Send + Sync>,
    pub insert: fn(&mut World, Entity, Boxed),
    pub remove: fn(&mut World, Entity),
    /// `None` if serde does not encode it, or it is Ambit's own.
    pub schema: Option<&'static Schema>,
    pub skipped: Skipped,
    /// The game's way to carry those from an old value to a new one.
    pub keep_skipped: Option<Arc<dyn Fn(Boxed, &mut dyn Any) + Send + Sync>>,
    pub replace: fn(&mut World, Entity, Boxed, Merge),
    pub history: Arc<History>,
}

/// What has gone wrong with a type's values in this app.
#[derive(Default)]
pub(crate) struct History {
    /// Whether any could not be encoded or decoded.
    has_failed: AtomicBool,
    /// Which [`Loss`]es the game has been told of.
    pub losses: [AtomicBool; Loss::COUNT],
}

pub(crate) fn typed_mut<T: 'static>(value: &mut dyn Any) -> &mut T {
    value.downcast_mut().expect("values are kept with the kind of their type")
}

pub(crate) fn typed<T: 'static>(value: &dyn Any) -> &T {
    value.downcast_ref().expect("values are kept with the kind of their type")
}

pub(crate) fn unboxed<T: 'static>(value: Boxed) -> T {
    *value.downcast().expect("values are kept with the kind of their type")
}

/// Inserts, unless an observer has despawned the entity.
pub(crate) fn insert_if_alive(world: &mut World, entity: Entity, bundle: impl Bundle) {
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        entity.insert(bundle);
    }
}

impl ComponentType {
    pub fn new<T: Component>(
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
            is_applied_last: false,
            undetected: None,
            is_read_undetected: false,
            #[cfg(feature = "sharding")]
            undo: None,
            get: |world, entity| Some(world.get::<T>(entity)?),
            audience: Audience::Everyone,
            only_for: None,
            encode: Arc::new(move |value| encode(typed(value))),
            decode: Arc::new(move |bytes| Ok(Box::new(decode(bytes)?))),
            map: Some(|value, map| {
                T::map_entities(typed_mut(value), &mut MapWith(map));
            }),
            names_entities: default(),
            measure: Arc::new(|_| Measure::None),
            insert: |world, entity, value| insert_if_alive(world, entity, unboxed::<T>(value)),
            remove: |world, entity| {
                if let Ok(mut entity) = world.get_entity_mut(entity) {
                    entity.remove::<T>();
                }
            },
            schema: None,
            skipped: Skipped::Nothing,
            keep_skipped: None,
            replace: skipped::replace::<T>,
            history: default(),
        }
    }

    /// A kind that no entity has a value of. It stands for the entity itself, and for a built-in kind until its
    /// layer has registered it.
    pub fn reserved() -> Self {
        #[derive(Component)]
        struct Reserved;
        Self {
            name: "Entity",
            get: |_, _| None,
            map: None,
            insert: |_, _, _| {},
            ..Self::new(|_| Ok(Vec::new()), |_| Ok(Reserved))
        }
    }

    pub fn audience(&self) -> Audience {
        self.audience
    }

    #[cfg(feature = "sharding")]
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

    pub fn bytes(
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
                id_as_entity(id_of(entity))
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
            bytes: bytes.into(),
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
            only_for.map_or(self.audience, |client| Audience::Only(ViewerId(client.to_bits())));
        let value = self.value(component, &|entity| id_of(world, entity));
        Ok(Some(Value { audience, ..value.map_err(|error| error.on(entity))? }))
    }

    /// Whether the entity has a value that cannot be encoded. It knows only after an attempt.
    pub fn is_unencodable(&self, world: &World, entity: Entity) -> bool {
        self.has_ever_failed() && self.capture(world, entity).is_err()
    }

    /// Whether any value of the type could not be encoded or decoded.
    pub fn has_ever_failed(&self) -> bool {
        self.history.has_failed.load(Ordering::Relaxed)
    }

    /// Whether the component that `entity` has refers to `target`.
    #[cfg(feature = "sharding")]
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
                resolve(entity_as_id(entity))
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
                Some(keep) => (self.replace)(world, entity, value, &mut |old, new| {
                    keep(old, new);
                    None
                }),
                None => (self.insert)(world, entity, value),
            },
            None => (self.remove)(world, entity),
        }
    }
}
