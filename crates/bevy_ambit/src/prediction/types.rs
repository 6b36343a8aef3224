//! The types that snapshots carry or that a rollback restores, with their Rust types erased.

use std::{
    any::{Any, TypeId, type_name},
    sync::Arc,
};

use ambit_core::{Kind, NetId, zones::Timeline};
use bevy::{ecs::component::Mutable, prelude::*};

use super::placement::{self, placement, set_placement};
use crate::{
    replication::{parent::parent_type, stand_ins::StandIns},
    shared::{
        error::AmbitError,
        ids::{NetIds, id_of},
        registry::{
            Registry,
            component::{Boxed, ComponentType, typed, unboxed},
            kinds::{CONTROL, PARENT},
            registered,
        },
    },
};

/// The entry of a snapshot that holds the resources.
pub(super) const RESOURCES: NetId = NetId::NONE;
/// Stands for the placement in a snapshot, which never carries the kind that has this number elsewhere.
pub(super) const PLACEMENT: Kind = CONTROL;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    /// The position, the rotation and the scale.
    Placement,
    /// `ChildOf`.
    Parent,
    Component,
    /// A held input. It is sent only to the other clients that predict its entity.
    Input,
    Resource,
}

#[derive(Clone)]
pub(crate) struct TickType {
    pub name: &'static str,
    type_id: TypeId,
    pub scope: Scope,
    /// Its kind and its exact codec, if snapshots carry it.
    pub sent_as: Option<(Kind, ComponentType)>,
    /// Whether a predicted entity takes it from the server.
    pub is_predicted: bool,
    /// Whether a rollback restores the client's own value, if it is not predicted.
    pub is_rolled_back: bool,
    pub read: fn(&World, Entity) -> Option<Boxed>,
    pub copy: fn(&dyn Any) -> Boxed,
    /// Changes a value in place, so that no observer of insertions runs.
    pub write: fn(&mut World, Entity, Option<Boxed>),
    /// How far apart two values are, and how far they may be.
    pub tolerance: Option<(Arc<dyn Fn(&dyn Any, &dyn Any) -> f32 + Send + Sync>, f32)>,
    pub blend: Option<Arc<dyn Fn(&dyn Any, &dyn Any, f32) -> Boxed + Send + Sync>>,
}

impl TickType {
    fn new<T: Component + Clone>(
        scope: Scope,
        write: fn(&mut World, Entity, Option<Boxed>),
    ) -> Self {
        Self {
            name: type_name::<T>(),
            type_id: TypeId::of::<T>(),
            scope,
            sent_as: None,
            is_predicted: false,
            is_rolled_back: false,
            read: |world, entity| Some(Box::new(world.get::<T>(entity)?.clone())),
            copy: |value| Box::new(typed::<T>(value).clone()),
            write,
            tolerance: None,
            blend: None,
        }
    }

    pub fn component<T: Component<Mutability = Mutable> + Clone>(scope: Scope) -> Self {
        Self::new::<T>(scope, |world, entity, value| {
            let Ok(mut entity) = world.get_entity_mut(entity) else { return };
            match (value.map(unboxed::<T>), entity.get_mut::<T>()) {
                (Some(new), Some(mut old)) => *old = new,
                (Some(new), None) => _ = entity.insert(new),
                (None, Some(_)) => _ = entity.remove::<T>(),
                (None, None) => {}
            }
        })
    }

    pub fn resource<R: Resource<Mutability = Mutable> + Clone>() -> Self {
        Self {
            read: |world, _| Some(Box::new(world.get_resource::<R>()?.clone())),
            ..Self::new::<R>(Scope::Resource, |world, _, value| match value {
                Some(value) => world.insert_resource(unboxed::<R>(value)),
                None => _ = world.remove_resource::<R>(),
            })
        }
    }

    fn placement() -> Self {
        let codec =
            ComponentType { map: None, ..ComponentType::new(placement::encode, placement::decode) };
        let mut known = Self {
            sent_as: Some((PLACEMENT, codec)),
            is_predicted: true,
            read: |world, entity| Some(Box::new(placement(world, entity)?)),
            ..Self::new::<Transform>(Scope::Placement, |world, entity, value| {
                if let Some(value) = value {
                    set_placement(world, entity, unboxed(value));
                }
            })
        };
        known.blend_with(placement::blend);
        known
    }

    fn parent() -> Self {
        Self {
            sent_as: Some((PARENT, parent_type())),
            is_predicted: true,
            read: |world, entity| {
                let child_of = world.get::<ChildOf>(entity)?;
                (id_of(world, child_of.parent()) != NetId::NONE)
                    .then(|| Box::new(child_of.clone()) as Boxed)
            },
            ..Self::new::<ChildOf>(Scope::Parent, |world, entity, value| {
                parent_type().write(world, entity, value)
            })
        }
    }

    pub fn compare_with<T: 'static>(&mut self, tolerance: f32, difference: fn(&T, &T) -> f32) {
        self.tolerance =
            Some((Arc::new(move |ours, theirs| difference(typed(ours), typed(theirs))), tolerance));
    }

    pub fn blend_with<T: Send + Sync + 'static>(&mut self, blend: fn(&T, &T, f32) -> T) {
        self.blend =
            Some(Arc::new(move |from, to, share| Box::new(blend(typed(from), typed(to), share))));
    }

    /// Whether the entry `id` of a snapshot is where values of this type are.
    pub fn belongs_to(&self, id: NetId) -> bool {
        (self.scope == Scope::Resource) == (id == RESOURCES)
    }

    /// Its kind, if the snapshots of an entity on `timeline` carry it.
    pub fn kind_on(&self, timeline: Timeline) -> Option<Kind> {
        let is_sent = match timeline {
            Timeline::Predicted => self.is_predicted,
            Timeline::Interpolated => self.blend.is_some() || self.scope == Scope::Parent,
            _ => false,
        };
        self.sent_as.as_ref().filter(|_| is_sent).map(|(kind, _)| *kind)
    }

    /// Writes a value that has come from the server, and keeps the skipped fields that the game wants kept.
    pub fn put(&self, world: &mut World, entity: Entity, value: Option<Boxed>) {
        let registry = world.resource::<Registry>().clone();
        let replicated = self
            .sent_as
            .as_ref()
            .filter(|_| self.scope == Scope::Component)
            .map(|(kind, _)| registry.component(*kind));
        match replicated.filter(|replicated| replicated.keep_skipped.is_some()) {
            Some(replicated) => replicated.write(world, entity, value),
            None => (self.write)(world, entity, value),
        }
    }

    /// `Ok(None)` for a type that is not sent.
    pub fn encode(&self, world: &World, value: &dyn Any) -> Result<Option<Vec<u8>>, AmbitError> {
        let encode =
            |(_, codec): &(_, ComponentType)| codec.bytes(value, &|entity| id_of(world, entity));
        self.sent_as.as_ref().map(encode).transpose()
    }

    /// An entity that has neither a replica nor a stand-in yet becomes the placeholder.
    pub fn decode(&self, world: &World, bytes: &[u8]) -> Option<Boxed> {
        let find = |id| {
            let stand_in = || world.resource::<StandIns>().by_id.get(&id).copied();
            world.resource::<NetIds>().find(id).or_else(stand_in).unwrap_or(Entity::PLACEHOLDER)
        };
        self.sent_as.as_ref()?.1.read(bytes, find).ok()
    }
}

/// A parent comes before the placement in it. It is cheap to clone.
#[derive(Resource, Clone, Deref)]
pub(crate) struct TickTypes(Arc<Vec<TickType>>);

impl Default for TickTypes {
    fn default() -> Self {
        Self(Arc::new(vec![TickType::parent(), TickType::placement()]))
    }
}

impl TickTypes {
    /// The entry for the type of `new`, which is added if there is none.
    pub fn entry(app: &mut App, new: TickType) -> &mut TickType {
        let types = Arc::make_mut(&mut registered::<Self>(app).0);
        let is_same = |known: &TickType| {
            (known.type_id, known.scope == Scope::Resource)
                == (new.type_id, new.scope == Scope::Resource)
        };
        let place = types.iter().position(is_same).unwrap_or_else(|| {
            types.push(new);
            types.len() - 1
        });
        &mut types[place]
    }
}
