//! What an action may touch.

use std::any::{Any, TypeId};

use bevy::prelude::*;
use smallvec::SmallVec;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    Read,
    Write,
}

/// Stands for an entity's existence among the components.
pub(super) struct Existence;

pub(super) struct Critical {
    pub entity: Entity,
    pub component: TypeId,
    pub accepts: Box<dyn Fn(&dyn Any, &dyn Any) -> bool>,
}

/// The components that an action reads and writes. Touching any other rejects the action, with an
/// error that names the component. Writing includes reading.
pub struct Footprint {
    actor: Entity,
    pub(super) keys: SmallVec<[(Entity, TypeId, Access); 4]>,
    pub(super) area: Option<Area>,
    pub(super) critical: Vec<Critical>,
    pub(super) parties: Vec<Entity>,
}

/// The part of a [`Footprint`] that covers the replicated entities in a sphere: those in the
/// actor's layer, and not their children.
///
/// The server resolves it to masters when it orders the action. That counts the submitter's earlier
/// actions, but not the moves and spawns of other clients that are still being
/// [evaluated](crate::Evaluation::Client). A prediction resolves it to the client's replicas,
/// and so may be corrected when the area reaches past its zones.
#[derive(Debug)]
pub struct Area {
    pub(super) centre: Centre,
    pub(super) radius: f32,
    pub(super) velocity: Vec3,
    pub(super) components: Vec<(TypeId, Access)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Centre {
    Entity(Entity),
    Point(Vec3),
}

impl Footprint {
    pub(super) fn new(actor: Entity) -> Self {
        Self { actor, keys: SmallVec::new(), area: None, critical: Vec::new(), parties: Vec::new() }
    }

    /// The entity that acts.
    pub fn actor(&self) -> Entity {
        self.actor
    }

    /// The action may read `entity`'s `T`.
    pub fn read<T: Component>(&mut self, entity: Entity) -> &mut Self {
        self.keys.push((entity, TypeId::of::<T>(), Access::Read));
        self
    }

    /// The action may read, write, insert and remove `entity`'s `T`.
    pub fn write<T: Component>(&mut self, entity: Entity) -> &mut Self {
        self.keys.push((entity, TypeId::of::<T>(), Access::Write));
        self
    }

    /// The action may [despawn](crate::Txn::despawn) `entity`. Spawning needs no declaration.
    pub fn despawn(&mut self, entity: Entity) -> &mut Self {
        self.keys.push((entity, TypeId::of::<Existence>(), Access::Write));
        self
    }

    /// A [high](crate::Level::High) or exact action reads `entity`'s `T`, and carries the value
    /// that the client had when it was submitted. Unless `accepts(seen, current)`, the action is
    /// rejected with [`Rejection::Changed`](crate::Rejection::Changed).
    pub fn critical<T: Component>(
        &mut self,
        entity: Entity,
        accepts: fn(&T, &T) -> bool,
    ) -> &mut Self {
        let accepts = move |seen: &dyn Any, current: &dyn Any| {
            seen.downcast_ref()
                .zip(current.downcast_ref())
                .is_some_and(|(seen, current)| accepts(seen, current))
        };
        self.critical.push(Critical {
            entity,
            component: TypeId::of::<T>(),
            accepts: Box::new(accepts),
        });
        self.read::<T>(entity)
    }

    /// The client that controls `entity`, if any does, must confirm this
    /// [exact](crate::Level::Exact) action too.
    pub fn party(&mut self, entity: Entity) -> &mut Self {
        self.parties.push(entity);
        self
    }

    /// Sets the footprint's one area to a sphere around where `entity` is now.
    pub fn area_around(&mut self, entity: Entity, radius: f32) -> &mut Area {
        self.set_area(Centre::Entity(entity), radius)
    }

    /// Sets the footprint's one area to a sphere around a point.
    pub fn area_at(&mut self, point: Vec3, radius: f32) -> &mut Area {
        self.set_area(Centre::Point(point), radius)
    }

    fn set_area(&mut self, centre: Centre, radius: f32) -> &mut Area {
        self.area.insert(Area { centre, radius, velocity: Vec3::ZERO, components: Vec::new() })
    }

    /// The entities that it names outright.
    pub(super) fn entities(&self) -> impl Iterator<Item = Entity> {
        let centre = self.area.iter().filter_map(|area| match area.centre {
            Centre::Entity(entity) => Some(entity),
            Centre::Point(_) => None,
        });
        self.keys.iter().map(|key| key.0).chain(centre).chain(self.parties.iter().copied())
    }
}

impl Area {
    /// The action may read the `T` of every entity in the area.
    pub fn read<T: Component>(&mut self) -> &mut Self {
        self.components.push((TypeId::of::<T>(), Access::Read));
        self
    }

    /// The action may read, write, insert and remove the `T` of every entity in the area.
    pub fn write<T: Component>(&mut self) -> &mut Self {
        self.components.push((TypeId::of::<T>(), Access::Write));
        self
    }

    /// The action may despawn every entity in the area.
    pub fn despawn(&mut self) -> &mut Self {
        self.components.push((TypeId::of::<Existence>(), Access::Write));
        self
    }

    /// The action's effect travels, as an arrow's does. Under [client](crate::Evaluation::Client)
    /// evaluation it is then pushed to the clients near where it has got to, and not to all who are
    /// within its radius. This changes no result.
    pub fn travelling(&mut self, velocity: Vec3) -> &mut Self {
        self.velocity = velocity;
        self
    }
}
