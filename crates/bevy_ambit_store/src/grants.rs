//! A grant of a stored entity, which waits for its player as a pivot does.

use std::any::TypeId;

use bevy::prelude::*;
use bevy_ambit::{Grant, journal};
use serde::{Deserialize, Serialize};

use crate::{
    built_in,
    players::{Owner, Players, await_owner},
    registry::{Types, insert},
};

pub(crate) const NAME: &str = "ambit.grant";

/// This was granted to a player who is not in the game.
#[derive(Component, Serialize, Deserialize, Clone)]
#[component(immutable, clone_behavior = Ignore, on_insert = await_owner)]
pub(crate) struct DormantGrant {
    pub owner: Owner,
    components: Vec<String>,
}

pub(crate) fn plugin(app: &mut App) {
    built_in::add::<DormantGrant, Or<(Changed<Grant>, Changed<DormantGrant>)>, (Grant, DormantGrant)>(
        app,
        NAME,
        |world, entity, _| DormantGrant::of(world, entity).or_else(|| world.get(entity).cloned()),
        |world, entity, grant, _, _| insert(world, entity, grant),
    );
    app.add_observer(|granted: On<Insert, Grant>, mut commands: Commands| {
        commands.entity(granted.entity).try_remove::<DormantGrant>();
    });
}

/// The name that the type is stored under, which never changes, or else its own.
fn name_of(world: &World, type_id: TypeId, type_name: &str) -> String {
    let stored = world.resource::<Types>().iter().find(|stored| stored.sources == [type_id]);
    stored.map_or_else(|| ShortName(type_name).to_string(), |stored| stored.name.clone())
}

impl DormantGrant {
    /// From an entity's `Grant`, if its client can be known again.
    pub fn of(world: &World, entity: Entity) -> Option<Self> {
        let grant = world.get::<Grant>(entity)?;
        let names =
            journal::granted_types(grant).iter().map(|&(id, name)| name_of(world, id, name));
        let owner = world.resource::<Players>().owner(grant.client())?;
        Some(Self { owner, components: names.collect() })
    }

    /// Grants the same to `client`.
    pub fn wake(&self, world: &mut World, entity: Entity, client: Entity) {
        let is_named = |type_id, type_name: &str| {
            let own_name = ShortName(type_name).to_string();
            let names = [name_of(world, type_id, type_name), own_name];
            names.iter().any(|name| self.components.contains(name))
        };
        let grant = journal::grant_where(world, client, is_named);
        if journal::granted_types(&grant).len() < self.components.len() {
            warn!(
                "the stored `Grant` of entity {entity} names {:?}, not all of which are replicated now; \
                 grant it again",
                self.components
            );
        }
        insert(world, entity, grant);
    }
}
