//! What an action may touch.

use std::any::TypeId;

use bevy::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    Read,
    Write,
}

/// The components that an action reads and writes. Touching any other rejects the action, with an
/// error that names the component. Writing includes reading.
#[derive(Debug)]
pub struct Footprint {
    actor: Entity,
    pub(super) keys: Vec<(Entity, TypeId, Access)>,
    pub(super) area: Option<Area>,
}

/// The part of a [`Footprint`] that covers the replicated entities in a sphere: those in the
/// actor's layer, and not their children.
///
/// The server resolves it to masters. A client resolves it to the replicas that it has, so a
/// prediction may be corrected when the area reaches past its zones.
#[derive(Debug)]
pub struct Area {
    pub(super) centre: Centre,
    pub(super) radius: f32,
    components: Vec<(TypeId, Access)>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Centre {
    Entity(Entity),
    Point(Vec3),
}

impl Footprint {
    pub(super) fn new(actor: Entity) -> Self {
        Self { actor, keys: Vec::new(), area: None }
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

    /// Sets the footprint's one area to a sphere around where `entity` is now.
    pub fn area_around(&mut self, entity: Entity, radius: f32) -> &mut Area {
        self.area.insert(Area { centre: Centre::Entity(entity), radius, components: Vec::new() })
    }

    /// Sets the footprint's one area to a sphere around a point.
    pub fn area_at(&mut self, point: Vec3, radius: f32) -> &mut Area {
        self.area.insert(Area { centre: Centre::Point(point), radius, components: Vec::new() })
    }

    pub(super) fn allows(
        &self,
        entity: Entity,
        id: TypeId,
        access: Access,
        nearby: &[Entity],
    ) -> bool {
        let in_area = |area: &Area| {
            area.components.iter().any(|&(known, most)| known == id && most >= access)
                && nearby.contains(&entity)
        };
        self.keys.iter().any(|&(of, known, most)| (of, known) == (entity, id) && most >= access)
            || self.area.as_ref().is_some_and(in_area)
    }

    /// The entities that it names outright.
    pub(super) fn entities(&self) -> impl Iterator<Item = Entity> {
        let centre = self.area.iter().filter_map(|area| match area.centre {
            Centre::Entity(entity) => Some(entity),
            Centre::Point(_) => None,
        });
        self.keys.iter().map(|key| key.0).chain(centre)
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
}
