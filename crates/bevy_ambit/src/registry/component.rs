//! A replicated component type with its Rust type erased.

use std::{
    any::{Any, type_name},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use ambit_core::{
    ViewerId,
    codec::{self, CodecError},
    motion::Segment,
    snapshot::{Divergence, Measure, Value},
};
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    AmbitError, ConsistencyZones, Controlled, ControlledBy, Motion, Pivot, client::ClientSession,
};

pub(crate) type Boxed = Box<dyn Any + Send + Sync>;

#[derive(Clone)]
pub(crate) struct ComponentType {
    pub name: &'static str,
    get: for<'a> fn(EntityRef<'a>) -> Option<&'a dyn Any>,
    /// The one client that may see the component on this entity, if it is private.
    only_for: fn(EntityRef) -> Option<Entity>,
    encode: fn(&dyn Any) -> Result<Vec<u8>, CodecError>,
    decode: fn(&[u8]) -> Result<Boxed, CodecError>,
    measure: Arc<dyn Fn(&dyn Any) -> Measure + Send + Sync>,
    insert: fn(&mut EntityWorldMut, Boxed),
    remove: fn(&mut EntityWorldMut),
    /// Whether a value has been decoded again on the side that encoded it.
    proven: Arc<AtomicBool>,
}

fn typed<T: 'static>(value: &dyn Any) -> &T {
    value.downcast_ref().expect("values are kept with the kind of their type")
}

fn unboxed<T: 'static>(value: Boxed) -> T {
    *value.downcast().expect("values are kept with the kind of their type")
}

pub(crate) fn viewer_id(client: Entity) -> ViewerId {
    ViewerId(client.to_bits())
}

fn local_client(entity: &EntityWorldMut) -> Option<Entity> {
    entity.get_resource::<ClientSession>()?.local_client
}

struct Measured<T> {
    value: T,
    function: fn(&T, &T) -> f32,
}

impl<T: Send + Sync + 'static> Divergence for Measured<T> {
    fn divergence(&self, replica: &dyn Divergence) -> f32 {
        (self.function)(&self.value, &typed::<Self>(replica).value)
    }
}

impl ComponentType {
    fn new<T: Component>(
        encode: fn(&dyn Any) -> Result<Vec<u8>, CodecError>,
        decode: fn(&[u8]) -> Result<Boxed, CodecError>,
    ) -> Self {
        Self {
            name: type_name::<T>(),
            get: |entity| Some(entity.get::<T>()?),
            only_for: |_| None,
            encode,
            decode,
            measure: Arc::new(|_| Measure::None),
            insert: |entity, value| _ = entity.insert(unboxed::<T>(value)),
            remove: |entity| _ = entity.remove::<T>(),
            proven: Arc::default(),
        }
    }

    pub fn serde<T: Component + Serialize + DeserializeOwned>() -> Self {
        Self::new::<T>(
            |value| codec::encode(typed::<T>(value)),
            |bytes| Ok(Box::new(codec::decode::<T>(bytes)?)),
        )
    }

    pub fn motion() -> Self {
        Self {
            measure: Arc::new(|value| Measure::Motion(typed::<Motion>(value).0)),
            remove: |entity| _ = entity.remove::<(Motion, Transform)>(),
            ..Self::new::<Motion>(
                |value| Ok(typed::<Motion>(value).0.encode()),
                |bytes| match Segment::decode(bytes) {
                    Ok(segment) => Ok(Box::new(Motion(segment))),
                    Err(error) => Err(CodecError(error.to_string())),
                },
            )
        }
    }

    pub(super) fn control() -> Self {
        Self {
            only_for: |entity| Some(entity.get::<ControlledBy>()?.0),
            insert: |entity, _| {
                if let Some(client) = local_client(entity) {
                    entity.insert((ControlledBy(client), Controlled));
                }
            },
            ..Self::new::<ControlledBy>(|_| Ok(Vec::new()), |_| Ok(Box::new(())))
        }
    }

    pub(super) fn pivot() -> Self {
        Self {
            get: |entity| {
                Some(entity.get::<ConsistencyZones>().filter(|_| entity.contains::<Pivot>())?)
            },
            only_for: |entity| entity.get::<Pivot>().map(Pivot::client),
            insert: |entity, zones| {
                if let Some(client) = local_client(entity) {
                    entity.insert((Pivot::of(client), unboxed::<ConsistencyZones>(zones)));
                }
            },
            remove: |entity| _ = entity.remove::<(Pivot, ConsistencyZones)>(),
            ..Self::new::<Pivot>(
                |zones| codec::encode(&typed::<ConsistencyZones>(zones).0),
                |bytes| Ok(Box::new(ConsistencyZones(codec::decode(bytes)?))),
            )
        }
    }

    pub(super) fn set_divergence<T: Component + Clone>(&mut self, function: fn(&T, &T) -> f32) {
        self.measure = Arc::new(move |value| {
            Measure::Custom(Box::new(Measured { value: typed::<T>(value).clone(), function }))
        });
    }

    fn error(&self, cause: CodecError) -> AmbitError {
        AmbitError::Codec { name: self.name, cause: cause.0 }
    }

    /// Encodes a value of this type.
    pub fn value(&self, value: &dyn Any) -> Result<Value, AmbitError> {
        let bytes = (self.encode)(value).map_err(|cause| self.error(cause))?;
        // Most of what the codec cannot do fails only in decoding, which would be on another
        // machine. Trying once puts the error where the developer is looking.
        if !self.proven.load(Ordering::Relaxed) {
            (self.decode)(&bytes).map_err(|cause| self.error(cause))?;
            self.proven.store(true, Ordering::Relaxed);
        }
        Ok(Value { bytes, measure: (self.measure)(value), only_for: None })
    }

    /// Encodes the component that `entity` has, if it has one.
    pub fn capture(&self, entity: EntityRef) -> Result<Option<Value>, AmbitError> {
        let Some(component) = (self.get)(entity) else { return Ok(None) };
        let only_for = (self.only_for)(entity).map(viewer_id);
        Ok(Some(Value { only_for, ..self.value(component)? }))
    }

    /// Inserts or removes the component, unless an observer has despawned the entity.
    pub fn write(&self, world: &mut World, entity: Entity, value: Option<Boxed>) {
        match (world.get_entity_mut(entity), value) {
            (Ok(mut entity), Some(value)) => (self.insert)(&mut entity, value),
            (Ok(mut entity), None) => (self.remove)(&mut entity),
            (Err(_), _) => {}
        }
    }

    /// Like [`write`](Self::write), from the wire form.
    pub fn write_bytes(&self, world: &mut World, entity: Entity, bytes: Option<&[u8]>) {
        match bytes.map(self.decode).transpose() {
            Ok(value) => self.write(world, entity, value),
            Err(cause) => self.error(cause).report(world),
        }
    }
}
