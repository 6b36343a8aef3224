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

use super::{ChangeDetection, DetectionSystems, MasterTable, Pass};
use crate::{
    AmbitError, Class, Client, ConsistencyZones, ControlledBy, Grant, Layer, Owned, Pivot,
    Position, VisibleTo, WorldClock,
    motion::{Positions, world_position},
    registry::{RESOURCE, Registry, viewer_id},
};

pub(super) fn plugin(app: &mut App) {
    locate_by::<Transform>(app);
    app.add_observer(refile::<(ChildOf, Layer, Class, VisibleTo, ControlledBy)>)
        .add_observer(disable)
        .add_observer(enable)
        .add_observer(refile_children::<Add>)
        .add_observer(refile_children::<Remove>)
        .add_systems(
            ChangeDetection,
            (
                classify,
                check_pivots,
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
    app.add_observer(refile::<P>).add_systems(
        ChangeDetection,
        locate::<P>
            .run_if(is_the_position)
            .in_set(DetectionSystems::NoteChanges)
            .ambiguous_with_all(),
    );
}

/// Change detection cannot see a removal, so a changed `Owned` stands for one.
fn refile<B: Bundle>(removal: On<Remove, B>, mut masters: Query<&mut Owned>) {
    masters.get_mut(removal.entity).into_iter().for_each(|mut owned| owned.set_changed());
}

fn disable(
    add: On<Add, Disabled>,
    owned: Query<&Owned, Allow<Disabled>>,
    mut masters: ResMut<MasterTable>,
) {
    owned.get(add.entity).into_iter().for_each(|owned| masters.unplace(owned.row));
}

/// No query has seen what happened to the master meanwhile, so all of it counts as changed.
fn enable(
    removal: On<Remove, Disabled>,
    mut owned: Query<&mut Owned, Allow<Disabled>>,
    registry: Res<Registry>,
    (pass, clock): (Res<Pass>, Res<WorldClock>),
    mut masters: ResMut<MasterTable>,
) {
    let Ok(mut owned) = owned.get_mut(removal.entity) else { return };
    owned.set_changed();
    for kind in (0..registry.kinds() as u16).map(Kind) {
        if kind != RESOURCE && !registry.component(kind).is_resource {
            masters.touch(owned.row, kind, pass.moment(&clock));
        }
    }
}

/// A child follows its parent only while the parent is a master.
fn refile_children<E: EntityEvent>(
    event: On<E, Owned>,
    parents: Query<&Children>,
    mut masters: Query<&mut Owned>,
) {
    for child in parents.get(event.event_target()).into_iter().flatten() {
        masters.get_mut(*child).into_iter().for_each(|mut owned| owned.set_changed());
    }
}

fn locate<P: Position>(
    moved: Query<
        (Entity, &Owned, Option<&P>, Option<&ChildOf>),
        Or<(Changed<P>, Changed<ChildOf>, Changed<Owned>)>,
    >,
    moved_pivots: Query<(Entity, &P), (With<Pivot>, Without<Owned>, Changed<P>)>,
    parents: Query<&Owned, Allow<Disabled>>,
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    for (entity, owned, position, child_of) in &moved {
        let position = position.map(P::position);
        let is_bad = position.is_some_and(|position| !in_range(position));
        match child_of.and_then(|child_of| parents.get(child_of.parent()).ok()) {
            Some(parent) => masters.place(owned.row, Place::ChildOf(parent.row)),
            None if is_bad => {}
            None => masters.place(owned.row, position.map_or(Place::Everywhere, Place::At)),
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
        (&Owned, Option<&Layer>, Option<&Class>, Option<&VisibleTo>, Has<ControlledBy>),
        Or<(
            Changed<Layer>,
            Changed<Class>,
            Changed<VisibleTo>,
            Changed<ControlledBy>,
            Changed<Owned>,
        )>,
    >,
    mut masters: ResMut<MasterTable>,
) {
    for (owned, layer, class, visible_to, is_controlled) in &changed {
        let visible_to = visible_to.map(|clients| {
            let mut viewers: Vec<_> = clients.0.iter().copied().map(viewer_id).collect();
            viewers.sort_unstable();
            viewers
        });
        let traits = Traits {
            layer: layer.map(|layer| layer.0),
            class: class.map_or(0, |class| class.0),
            is_controlled,
            visible_to,
        };
        masters.classify(owned.row, traits);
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
