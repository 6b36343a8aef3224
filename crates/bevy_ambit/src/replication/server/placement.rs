//! Tells the table of masters where each is.

use ambit_core::{
    masters::{Moves, Place},
    motion::in_range,
};
use bevy::{
    ecs::{archetype::Archetypes, component::ComponentIdFor, entity::Entities},
    prelude::*,
};

use super::{
    change_ticks::Recent,
    changes::{ChangeDetection, DetectionSystems},
    disabled,
    sleep::{Asleep, Awake, wake_seen_on},
    unseen::{FollowUnseen, read_positions},
    withheld::Unannounced,
};
use crate::{
    replication::{
        components::{MasterRow, MasterTable, Replicated, holds_player},
        position::{Position, PositionType},
        zones::Pivot,
    },
    shared::{
        disabling::DisablingAppExt,
        error::AmbitError,
        hooks::HookAppExt,
        ids::{OutOfView, Owned},
        systems::call_later,
    },
};

pub(super) fn plugin(app: &mut App) {
    locate_by::<Transform>(app);
    app.add_plugins(disabled::plugin)
        .add_observer_for_all(place_again::<ChildOf>)
        .add_observer_for_all(place_children_again::<Add>)
        .add_observer_for_all(place_children_again::<Remove>)
        .add_observer_for_all(restore_master);
}

/// Places masters by `P`, for as long as that is the game's position type.
pub(crate) fn locate_by<P: Position>(app: &mut App) {
    let is_the_position = |positions: Res<PositionType>| positions.is::<P>();
    wake_seen_on::<P>(app);
    app.add_hook_if(
        |world, _: &FollowUnseen| world.resource::<PositionType>().is::<P>(),
        read_positions::<P>,
    )
    .add_observer_for_all(place_again::<P>)
    .add_systems(
        ChangeDetection,
        locate::<P>.in_set(DetectionSystems::NoteChanges).run_if(is_the_position),
    );
}

/// `EntityWorldMut::retain` removes Ambit's private components too. An entity that is left with
/// `Replicated` becomes a master again, with a new id.
fn restore_master(
    removal: On<Remove, MasterRow>,
    replicated: ComponentIdFor<Replicated>,
    owned: Query<(), With<Owned>>,
    mut commands: Commands,
) {
    let archetype = removal.trigger().new_archetype;
    let keeps_replicated = archetype.is_some_and(|archetype| archetype.contains(replicated.get()));
    if keeps_replicated && owned.contains(removal.entity) {
        commands.entity(removal.entity).try_remove::<Replicated>().try_insert(Replicated);
    }
}

/// Has the next detection pass place a master again, for a cause that change detection cannot see.
pub(super) fn mark_for_placement(
    entity: Entity,
    masters: &mut Query<&mut MasterRow>,
    commands: &mut Commands,
) {
    if let Ok(mut master) = masters.get_mut(entity) {
        master.set_changed();
        commands.entity(entity).try_remove::<Asleep>();
    }
}

pub(super) fn place_again<B: Bundle>(
    removal: On<Remove, B>,
    mut masters: Query<&mut MasterRow>,
    mut commands: Commands,
) {
    if removal.trigger().new_archetype.is_some() {
        mark_for_placement(removal.entity, &mut masters, &mut commands);
    }
}

/// A child follows its parent only while the parent is a master.
fn place_children_again<E: EntityEvent>(
    event: On<E, MasterRow>,
    parents: Query<&Children>,
    mut masters: Query<&mut MasterRow>,
    mut commands: Commands,
) {
    for child in parents.get(event.event_target()).into_iter().flatten() {
        mark_for_placement(*child, &mut masters, &mut commands);
    }
}

type Placeable = (Awake, Without<Unannounced>);

fn locate<P: Position>(
    roots: Query<(Entity, Ref<MasterRow>, Ref<P>), (Placeable, Without<ChildOf>)>,
    others: Query<
        (Entity, &MasterRow, Option<&P>, Option<&ChildOf>),
        (
            Placeable,
            Or<(With<ChildOf>, Without<P>)>,
            Or<(Changed<P>, Changed<ChildOf>, Changed<MasterRow>)>,
        ),
    >,
    moved_pivots: Query<(Entity, &P), (With<Pivot>, Without<MasterRow>, Changed<P>)>,
    (parents, stand_ins): (Query<&MasterRow>, Query<(), With<OutOfView>>),

    (entities, archetypes, row_id): (&Entities, &Archetypes, ComponentIdFor<MasterRow>),
    masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    // No query in a schedule can include the entities that any disabling component hides.
    let has_row = |entity: &Entity| {
        let location = entities.get_spawned(*entity);
        location.is_ok_and(|location| archetypes[location.archetype_id].contains(row_id.get()))
    };
    let masters = masters.into_inner();
    locate_roots(roots, masters.moves(), &mut commands);
    others.iter().for_each(|(entity, master, position, child_of)| {
        let position = position.map(P::position);
        let is_bad = position.is_some_and(|position| !in_range(position));
        let place = position.map_or(Place::Everywhere, Place::At);
        match child_of.map(ChildOf::parent).filter(has_row).map(|parent| parents.get(parent)) {
            Some(Ok(parent)) => masters.place(master.row, Place::ChildOf(parent.row)),
            Some(Err(_)) => commands.queue(call_later(place_child, entity)),
            None if is_bad => {}
            None if child_of.is_some_and(|child_of| stand_ins.contains(child_of.parent())) => {
                commands.queue(call_later(place_under_stand_in, (entity, place)))
            }
            None => masters.place(master.row, place),
        }
        if is_bad {
            AmbitError::BadPosition { entity }.report_later(&mut commands);
        }
    });
    for (entity, _) in moved_pivots.iter().filter(|(_, at)| !in_range(at.position())) {
        AmbitError::BadPosition { entity }.report_later(&mut commands);
    }
}

/// Most masters are of this sort: they have a position and no parent.
fn locate_roots<P: Position>(
    roots: Query<(Entity, Ref<MasterRow>, Ref<P>), (Placeable, Without<ChildOf>)>,
    mut moves: Moves,
    commands: &mut Commands,
) {
    let mut place = |entity: &Entity, master: &MasterRow, at: &P| match at.position() {
        position if in_range(position) => moves.place(master.row, position),
        _ => AmbitError::BadPosition { entity: *entity }.report_later(commands),
    };
    let Ok(tables) = roots.contiguous_iter() else {
        // A component in a sparse set has no column of ticks.
        let moved = roots.iter().filter(|(_, master, at)| master.is_changed() || at.is_changed());
        return moved.for_each(|(entity, master, at)| place(&entity, &master, &at));
    };
    for (entities, masters, positions) in tables {
        let ticks = [masters.changed_ticks_slice(), positions.changed_ticks_slice()];
        Recent::of(&masters)
            .for_each(&ticks, |at| place(&entities[at], &masters[at], &positions[at]));
    }
}

/// Places a master under its parent, which is disabled.
fn place_child(
    In(child): In<Entity>,
    children: Query<(&MasterRow, &ChildOf)>,
    parents: Query<&MasterRow>,
    mut masters: ResMut<MasterTable>,
) {
    if let Ok((child, child_of)) = children.get(child)
        && let Ok(parent) = parents.get(child_of.parent())
    {
        masters.place(child.row, Place::ChildOf(parent.row));
    }
}

/// What is under an entity that this server cannot see is out of its clients' view too, and its own
/// position is no place in the world. It keeps `own_place` only if a player here needs to see it.
fn place_under_stand_in(
    In((child, own_place)): In<(Entity, Place)>,
    mut params: ParamSet<(&World, ResMut<MasterTable>)>,
) {
    let world = params.p0();
    let Some(&MasterRow { row }) = world.get(child) else { return };
    let is_played = holds_player(world, child);
    let mut masters = params.p1();
    if is_played { masters.place(row, own_place) } else { masters.unplace(row) }
}
