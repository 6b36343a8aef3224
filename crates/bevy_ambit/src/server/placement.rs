//! Tells the table of masters where each is, and who may see it.

use ambit_core::{
    Kind,
    masters::{Place, Traits},
    motion::in_range,
};
use bevy::{
    ecs::{entity_disabling::Disabled, relationship::Relationship},
    prelude::*,
};

use super::{Asleep, Awake, ChangeDetection, DetectionSystems, MasterTable, Pass, sleep::wake_on};
use crate::{
    AmbitError, Aura, Class, Client, ConsistencyZones, ControlledBy, Grant, Layer, Pivot, Position,
    TopSpeed, VisibleTo, WorldClock,
    components::Filed,
    motion::{Positions, world_position},
    registry::{RESOURCE, Registry, viewer_id},
};

pub(super) fn plugin(app: &mut App) {
    locate_by::<Transform>(app);
    for wake_on in [
        wake_on::<Layer>,
        wake_on::<Class>,
        wake_on::<VisibleTo>,
        wake_on::<Aura>,
        wake_on::<TopSpeed>,
    ] {
        wake_on(app);
    }
    app.add_observer(refile::<(ChildOf, Layer, Class, VisibleTo, ControlledBy, Aura, TopSpeed)>)
        .add_observer(disable)
        .add_observer(enable)
        .add_observer(refile_children::<Add>)
        .add_observer(refile_children::<Remove>)
        .add_systems(
            ChangeDetection,
            (
                classify,
                check_pivots,
                check_reach,
                check_clients::<Pivot>,
                check_clients::<ControlledBy>,
                check_clients::<Grant>,
            )
                .in_set(DetectionSystems::NoteChanges)
                .ambiguous_with_all(),
        );
}

/// Places masters by `P`, for as long as that is the game's position type.
pub(crate) fn locate_by<P: Position>(app: &mut App) {
    let is_the_position = |positions: Res<Positions>| positions.is::<P>();
    wake_on::<P>(app);
    app.add_observer(refile::<P>).add_systems(
        ChangeDetection,
        locate::<P>
            .run_if(is_the_position)
            .in_set(DetectionSystems::NoteChanges)
            .ambiguous_with_all(),
    );
}

/// Has a master filed again by the next pass, for a cause that change detection cannot see.
fn mark(entity: Entity, masters: &mut Query<&mut Filed, Allow<Disabled>>, commands: &mut Commands) {
    if let Ok(mut filed) = masters.get_mut(entity) {
        filed.set_changed();
        commands.entity(entity).try_remove::<Asleep>();
    }
}

fn refile<B: Bundle>(
    removal: On<Remove, B>,
    mut masters: Query<&mut Filed, Allow<Disabled>>,
    mut commands: Commands,
) {
    mark(removal.entity, &mut masters, &mut commands);
}

fn disable(
    add: On<Add, Disabled>,
    filed: Query<&Filed, (Allow<Disabled>, Without<super::Doomed>)>,
    mut masters: ResMut<MasterTable>,
) {
    filed.get(add.entity).into_iter().for_each(|filed| masters.unplace(filed.row));
}

/// No query has seen what happened to the master meanwhile, so all of it counts as changed.
fn enable(
    removal: On<Remove, Disabled>,
    mut filed: Query<&mut Filed, Allow<Disabled>>,
    registry: Res<Registry>,
    (pass, clock): (Res<Pass>, Res<WorldClock>),
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    mark(removal.entity, &mut filed, &mut commands);
    let Ok(filed) = filed.get(removal.entity) else { return };
    for kind in (0..registry.kinds() as u16).map(Kind) {
        if kind != RESOURCE && !registry.component(kind).is_resource {
            masters.touch(filed.row, kind, pass.moment(&clock));
        }
    }
}

/// A child follows its parent only while the parent is a master.
fn refile_children<E: EntityEvent>(
    event: On<E, Filed>,
    parents: Query<&Children>,
    mut masters: Query<&mut Filed, Allow<Disabled>>,
    mut commands: Commands,
) {
    for child in parents.get(event.event_target()).into_iter().flatten() {
        mark(*child, &mut masters, &mut commands);
    }
}

fn locate<P: Position>(
    moved: Query<
        (Entity, &Filed, Option<&P>, Option<&ChildOf>),
        (Awake, Without<super::Unannounced>, Or<(Changed<P>, Changed<ChildOf>, Changed<Filed>)>),
    >,
    moved_pivots: Query<(Entity, &P), (With<Pivot>, Without<Filed>, Changed<P>)>,
    parents: Query<&Filed, Allow<Disabled>>,
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    for (entity, filed, position, child_of) in &moved {
        let position = position.map(P::position);
        let is_bad = position.is_some_and(|position| !in_range(position));
        match child_of.and_then(|child_of| parents.get(child_of.parent()).ok()) {
            Some(parent) => masters.place(filed.row, Place::ChildOf(parent.row)),
            None if is_bad => {}
            None => masters.place(filed.row, position.map_or(Place::Everywhere, Place::At)),
        }
        if is_bad {
            AmbitError::BadPosition { entity }.report_later(&mut commands);
        }
    }
    for (entity, _) in moved_pivots.iter().filter(|(_, at)| !in_range(at.position())) {
        AmbitError::BadPosition { entity }.report_later(&mut commands);
    }
}

fn classify(
    changed: Query<
        (
            &Filed,
            Option<&Layer>,
            Option<&Class>,
            Option<&VisibleTo>,
            Option<&Aura>,
            Option<&TopSpeed>,
            Has<ControlledBy>,
        ),
        (
            Awake,
            Or<(
                Changed<Layer>,
                Changed<Class>,
                Changed<VisibleTo>,
                Changed<Aura>,
                Changed<TopSpeed>,
                Changed<ControlledBy>,
                Changed<Filed>,
            )>,
        ),
    >,
    mut masters: ResMut<MasterTable>,
) {
    for (filed, layer, class, visible_to, aura, top_speed, is_controlled) in &changed {
        let visible_to = visible_to.map(|clients| {
            let mut viewers: Vec<_> = clients.0.iter().copied().map(viewer_id).collect();
            viewers.sort_unstable();
            viewers
        });
        let traits = Traits {
            layer: layer.map(|layer| layer.0),
            class: class.map_or(0, |class| class.0),
            aura: aura.and_then(Aura::checked).unwrap_or(0.0),
            top_speed: top_speed.and_then(TopSpeed::checked).unwrap_or(0.0),
            is_controlled,
            visible_to,
        };
        masters.classify(filed.row, traits);
    }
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
    mut commands: Commands,
) {
    for (entity, has_zones) in &pivots {
        commands.queue(move |world: &mut World| {
            let position = world.resource::<Positions>().name;
            let missing = match world_position(world, entity) {
                _ if !has_zones => "ConsistencyZones",
                None => position.rsplit("::").next().unwrap_or(position),
                Some(_) => return,
            };
            AmbitError::IncompletePivot { entity, missing }.report(world);
        });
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
