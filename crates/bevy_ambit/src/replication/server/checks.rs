//! Reports the mistakes that a game can make with Ambit's components.

use bevy::{ecs::relationship::Relationship, prelude::*};

use super::sleep::Awake;
use crate::{
    connection::events::Client,
    replication::{
        influence::{Aura, TopSpeed},
        position::{PositionType, world_position},
        zones::{ConsistencyZones, Pivot},
    },
    shared::error::AmbitError,
};

pub(super) fn check_reach(
    auras: Query<(Entity, &Aura), (Awake, Changed<Aura>)>,
    speeds: Query<(Entity, &TopSpeed), (Awake, Changed<TopSpeed>)>,
    mut commands: Commands,
) {
    let auras = auras.iter().filter(|it| it.1.checked().is_none()).map(|it| (it.0, "Aura"));
    let speeds = speeds.iter().filter(|it| it.1.checked().is_none()).map(|it| (it.0, "TopSpeed"));
    for (entity, component) in auras.chain(speeds) {
        AmbitError::BadReach { entity, component }.report_later(&mut commands);
    }
}

pub(super) fn check_pivots(
    pivots: Query<(Entity, Has<ConsistencyZones>), Changed<Pivot>>,
    world: &World,
    mut commands: Commands,
) {
    for (entity, has_zones) in &pivots {
        let position = world.resource::<PositionType>().name;
        let missing = match world_position(world, entity) {
            _ if !has_zones => "ConsistencyZones",
            None => position.rsplit("::").next().unwrap_or(position),
            Some(_) => continue,
        };
        AmbitError::IncompletePivot { entity, missing }.report_later(&mut commands);
    }
}

pub(crate) fn check_clients<R: Relationship>(
    related: Query<(Entity, &R), Changed<R>>,
    clients: Query<(), With<Client>>,
    mut commands: Commands,
) {
    for (entity, _) in related.iter().filter(|(_, related)| !clients.contains(related.get())) {
        let relationship = std::any::type_name::<R>().rsplit("::").next().unwrap_or_default();
        AmbitError::NotAClient { entity, relationship }.report_later(&mut commands);
    }
}
