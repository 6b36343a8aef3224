//! The components that this layer replicates for itself.

use std::sync::Arc;

use ambit_core::codec;
use bevy::prelude::*;

use super::{
    components::{Controlled, ControlledBy},
    parent::parent_type,
    zones::{ConsistencyZones, Pivot},
};
use crate::{
    connection::client::session::ClientSession,
    shared::registry::{
        Types,
        component::{ComponentType, NO_ENTITY, insert_if_alive, unboxed},
        kinds::{CONTROL, PARENT, PIVOT, RESOURCE},
    },
};

pub(crate) fn plugin(app: &mut App) {
    let types = Types::of(app);
    types.set_built_in(CONTROL, control());
    types.set_built_in(PIVOT, pivot());
    types.set_built_in(PARENT, parent_type());
    types.set_built_in(
        RESOURCE,
        ComponentType { name: "HoldsResource", ..ComponentType::reserved() },
    );
}

fn local_client(world: &World) -> Option<Entity> {
    world.get_resource::<ClientSession>()?.local_client
}

fn control() -> ComponentType {
    ComponentType {
        only_for: Some(|world, entity| Some(world.get::<ControlledBy>(entity)?.0)),
        map: None,
        insert: |world, entity, _| {
            if let Some(client) = local_client(world) {
                insert_if_alive(world, entity, (ControlledBy(client), Controlled));
            }
        },
        ..ComponentType::new(|_| Ok(Vec::new()), |_| Ok(ControlledBy(NO_ENTITY)))
    }
}

fn pivot() -> ComponentType {
    ComponentType {
        get: |world, entity| {
            Some(world.get::<Pivot>(entity).and(world.get::<ConsistencyZones>(entity))?)
        },
        only_for: Some(|world, entity| world.get::<Pivot>(entity).map(Pivot::client)),
        map: None,
        insert: |world, entity, zones| {
            if let Some(client) = local_client(world) {
                insert_if_alive(
                    world,
                    entity,
                    (Pivot::of(client), unboxed::<ConsistencyZones>(zones)),
                );
            }
        },
        remove: |world, entity| {
            if let Ok(mut entity) = world.get_entity_mut(entity) {
                entity.remove::<(Pivot, ConsistencyZones)>();
            }
        },
        ..ComponentType::new(
            |zones: &ConsistencyZones| codec::encode(&*zones.0),
            |bytes| codec::decode(bytes).map(|zones| ConsistencyZones(Arc::new(zones))),
        )
    }
}
