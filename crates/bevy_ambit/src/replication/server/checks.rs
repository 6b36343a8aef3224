//! Reports the mistakes that a game can make with Ambit's components.

use bevy::{
    ecs::{component::Immutable, relationship::Relationship},
    prelude::*,
};

use super::{
    changes::{ChangeDetection, DetectionSystems, follows_frame},
    sleep::Awake,
};
use crate::{
    connection::events::Client,
    replication::{
        components::ControlledBy,
        influence::{Aura, TopSpeed},
        position::{PositionType, world_position},
        zones::{ConsistencyZones, Pivot},
    },
    shared::error::AmbitError,
};

/// It changes when a relationship that must lead to a client is inserted, which is the only way to change one.
#[derive(Resource, Default)]
struct NewRelationships;

/// The checks of those. Each reads all the relationships of its type, so they run only after one is inserted.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
struct CheckRelationships;

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<NewRelationships>()
        .configure_sets(
            ChangeDetection,
            CheckRelationships
                .run_if(follows_frame.and_then(resource_changed::<NewRelationships>))
                .in_set(DetectionSystems::NoteChanges),
        )
        .add_systems(
            ChangeDetection,
            (
                check_pivots.in_set(CheckRelationships),
                check_reach.run_if(follows_frame).in_set(DetectionSystems::NoteChanges),
            ),
        );
    require_client::<Pivot>(app);
    require_client::<ControlledBy>(app);
}

/// Reports each `R` that leads to something other than a client.
pub(crate) fn require_client<R: Relationship<Mutability = Immutable>>(app: &mut App) {
    app.add_observer(|_: On<Insert, R>, mut new: ResMut<NewRelationships>| new.set_changed())
        .add_systems(ChangeDetection, check_clients::<R>.in_set(CheckRelationships));
}

fn check_reach(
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

fn check_pivots(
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

fn check_clients<R: Relationship>(
    related: Query<(Entity, &R), Changed<R>>,
    clients: Query<(), With<Client>>,
    mut commands: Commands,
) {
    for (entity, _) in related.iter().filter(|(_, related)| !clients.contains(related.get())) {
        let relationship = std::any::type_name::<R>().rsplit("::").next().unwrap_or_default();
        AmbitError::NotAClient { entity, relationship }.report_later(&mut commands);
    }
}
