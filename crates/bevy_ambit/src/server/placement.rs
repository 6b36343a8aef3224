//! Tells the table of masters where each is, and who may see it.

use ambit_core::{
    Kind,
    masters::{InterestProfile, Place},
    motion::in_range,
};
use bevy::{
    ecs::{
        archetype::Archetypes, component::ComponentIdFor, entity::Entities,
        entity_disabling::DefaultQueryFilters, relationship::Relationship,
    },
    prelude::*,
};

use super::{
    Asleep, Awake, ChangeDetection, DetectionSystems, MasterTable, Pass, follows_frame,
    sleep::wake_on,
};
use crate::{
    AmbitError, Aura, Class, Client, ConsistencyZones, ControlledBy, Grant, Layer, Motion,
    OutOfView, Pivot, Position, Replicated, TopSpeed, VisibleTo, WorldClock,
    border::Foreign,
    components::Filed,
    disabling::including_disabled,
    grant::overrule_all,
    hierarchy::holds_player,
    motion::{Positions, follow_disabling, world_position},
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
    including_disabled(app.world_mut(), |world| {
        world.add_observer(
            refile::<(ChildOf, Layer, Class, VisibleTo, ControlledBy, Aura, TopSpeed)>,
        );
        world.add_observer(refile_children::<Add>);
        world.add_observer(refile_children::<Remove>);
        world.add_observer(restore_master);
    });
    app.init_resource::<WatchedDisablers>();
    watch_disablers(app.world_mut());
    app.add_systems(
        First,
        watch_disablers.run_if(resource_changed::<DefaultQueryFilters>).ambiguous_with_all(),
    )
    .add_systems(
        ChangeDetection,
        (
            classify,
            (
                check_pivots,
                check_reach,
                check_clients::<Pivot>,
                check_clients::<ControlledBy>,
                check_clients::<Grant>,
            )
                .run_if(follows_frame),
        )
            .in_set(DetectionSystems::NoteChanges)
            .ambiguous_with_all(),
    );
}

/// Places masters by `P`, for as long as that is the game's position type.
pub(crate) fn locate_by<P: Position>(app: &mut App) {
    let is_the_position = |positions: Res<Positions>| positions.is::<P>();
    wake_on::<P>(app);
    including_disabled(app.world_mut(), |world| {
        world.add_observer(refile::<P>);
    });
    app.add_systems(
        ChangeDetection,
        locate::<P>
            .run_if(is_the_position)
            .in_set(DetectionSystems::NoteChanges)
            .ambiguous_with_all(),
    );
}

/// How many of the world's disabling components have their observers.
#[derive(Resource, Default)]
struct WatchedDisablers(usize);

/// A game may register a disabling component of its own at any time.
fn watch_disablers(world: &mut World) {
    let disablers = Vec::from_iter(world.resource::<DefaultQueryFilters>().disabling_ids());
    let watched =
        std::mem::replace(&mut world.resource_mut::<WatchedDisablers>().0, disablers.len());
    including_disabled(world, |world| {
        for disabler in disablers.into_iter().skip(watched) {
            world.spawn(Observer::new(disable).with_component(disabler));
            world.spawn(Observer::new(enable).with_component(disabler));
        }
        world.flush();
    });
}

/// `EntityWorldMut::retain` removes Ambit's private components too. An entity that is left with
/// `Replicated` becomes a master again, with a new id.
fn restore_master(
    removal: On<Remove, Filed>,
    replicated: ComponentIdFor<Replicated>,
    replicas: Query<(), With<Foreign>>,
    mut commands: Commands,
) {
    let archetype = removal.trigger().new_archetype;
    let keeps_replicated = archetype.is_some_and(|archetype| archetype.contains(replicated.get()));
    if keeps_replicated && !replicas.contains(removal.entity) {
        commands.entity(removal.entity).try_remove::<Replicated>().try_insert(Replicated);
    }
}

/// Has a master filed again by the next pass, for a cause that change detection cannot see.
fn mark(entity: Entity, masters: &mut Query<&mut Filed>, commands: &mut Commands) {
    if let Ok(mut filed) = masters.get_mut(entity) {
        filed.set_changed();
        commands.entity(entity).try_remove::<Asleep>();
    }
}

fn refile<B: Bundle>(
    removal: On<Remove, B>,
    mut masters: Query<&mut Filed>,
    mut commands: Commands,
) {
    mark(removal.entity, &mut masters, &mut commands);
}

fn disable(
    add: On<Add>,
    filed: Query<&Filed, Without<super::Doomed>>,
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    if let Ok(filed) = filed.get(add.entity) {
        masters.unplace(filed.row);
        commands.entity(add.entity).queue_silenced(follow_disabling);
    }
}

/// No query has seen what happened to the master meanwhile, so all of it counts as changed.
fn enable(
    removal: On<Remove>,
    mut filed: Query<&mut Filed>,
    registry: Res<Registry>,
    (pass, clock): (Res<Pass>, Res<WorldClock>),
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    mark(removal.entity, &mut filed, &mut commands);
    let Ok(filed) = filed.get(removal.entity) else { return };
    commands.entity(removal.entity).queue_silenced(follow_disabling).queue_silenced(overrule_all);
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
    mut masters: Query<&mut Filed>,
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
    (parents, stand_ins): (Query<&Filed>, Query<(), With<OutOfView>>),
    (replicas, clock): (Query<&Motion, With<Foreign>>, Res<WorldClock>),
    (entities, archetypes, filed_id): (&Entities, &Archetypes, ComponentIdFor<Filed>),
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    // No query in a schedule can include the entities that any disabling component hides.
    let is_filed = |entity: &Entity| {
        let location = entities.get_spawned(*entity);
        location.is_ok_and(|location| archetypes[location.archetype_id].contains(filed_id.get()))
    };
    for (entity, filed, position, child_of) in &moved {
        // A game's write to a neighbour's replica is about to be undone.
        let reckoned = replicas.get(entity).ok().map(|motion| motion.position_at(clock.now()));
        let position = position.map(|position| reckoned.unwrap_or_else(|| position.position()));
        let is_bad = position.is_some_and(|position| !in_range(position));
        let place = position.map_or(Place::Everywhere, Place::At);
        match child_of.map(ChildOf::parent).filter(is_filed).map(|parent| parents.get(parent)) {
            Some(Ok(parent)) => masters.place(filed.row, Place::ChildOf(parent.row)),
            Some(Err(_)) => commands.queue(move |world: &mut World| place_child(world, entity)),
            None if is_bad => {}
            None if child_of.is_some_and(|child_of| stand_ins.contains(child_of.parent())) => {
                commands.queue(move |world: &mut World| place_under_stand_in(world, entity, place))
            }
            None => masters.place(filed.row, place),
        }
        if is_bad {
            AmbitError::BadPosition { entity }.report_later(&mut commands);
        }
    }
    for (entity, _) in moved_pivots.iter().filter(|(_, at)| !in_range(at.position())) {
        AmbitError::BadPosition { entity }.report_later(&mut commands);
    }
}

/// Places a master under its parent, which is disabled.
fn place_child(world: &mut World, child: Entity) {
    let row = |entity| world.get::<Filed>(entity).map(|filed| filed.row);
    let parent = world.get::<ChildOf>(child).and_then(|child_of| row(child_of.parent()));
    if let Some((child, parent)) = row(child).zip(parent) {
        world.resource_mut::<MasterTable>().place(child, Place::ChildOf(parent));
    }
}

/// What is under an entity that this server cannot see is out of its clients' view too, and its own
/// position is no place in the world. It keeps `own_place` only if a player here needs to see it.
fn place_under_stand_in(world: &mut World, child: Entity, own_place: Place) {
    let Some(&Filed { row }) = world.get(child) else { return };
    let is_played = holds_player(world, child);
    let mut masters = world.resource_mut::<MasterTable>();
    if is_played { masters.place(row, own_place) } else { masters.unplace(row) }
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
        let traits = InterestProfile {
            layer: layer.map(|layer| layer.0),
            class: class.map_or(0, |class| class.0),
            aura: aura.and_then(Aura::checked).unwrap_or(0.0),
            top_speed: top_speed.and_then(TopSpeed::checked).unwrap_or(0.0),
            is_controlled,
            visible_to,
        };
        masters.set_profile(filed.row, traits);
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
