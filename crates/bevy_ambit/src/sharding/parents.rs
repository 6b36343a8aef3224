//! Hierarchies that cannot be on one server as they are: a master under another server's entity, and
//! one under an entity that is not replicated.

use bevy::{
    ecs::{relationship::RelationshipSourceCollection, world::DeferredWorld},
    prelude::*,
};

use super::{replicas::Foreign, shard::Shard, values::Values};
use crate::{
    motion::segment::Motion,
    replication::components::{MasterRow, holds_player},
    shared::{
        clock::WorldClock,
        hierarchy::{ancestors, descendants},
        ids::{OutOfView, Owned},
        registry::{Registry, kinds::PARENT},
        systems::call_later,
    },
};

/// On a master whose parent is, or may come back as, a stand-in: where it last was in the world.
#[derive(Component, Clone, Copy)]
#[component(clone_behavior = Ignore)]
pub struct LastPlace(pub Transform);

/// Whether an entity's parent is a replica or a stand-in.
pub fn is_under_another_server(world: &World, entity: Entity) -> bool {
    let parent =
        world.get::<ChildOf>(entity).and_then(|child_of| world.get_entity(child_of.parent()).ok());
    parent.is_some_and(|parent| parent.contains::<Foreign>() || parent.contains::<OutOfView>())
}

/// The `Transform` that keeps an entity where it is without its ancestors, as far as that is known.
pub fn place_in_world(world: &World, entity: Entity) -> Option<Transform> {
    world.get::<Transform>(entity)?;
    let mut place = Transform::IDENTITY;
    for member in [entity].into_iter().chain(ancestors(world, entity)) {
        let parent = world.get::<ChildOf>(member).map(ChildOf::parent);
        if parent.is_some_and(|parent| world.get::<OutOfView>(parent).is_some())
            && let Some(last) = world.get::<LastPlace>(member)
        {
            return Some(last.0 * place);
        }
        if let Some(frame) = world.get::<Transform>(member) {
            place = *frame * place;
        }
    }
    Some(place)
}

/// Call it before a replica becomes a stand-in, which has no place for the masters below it.
pub(super) fn keep_places_below(In(replica): In<Entity>, world: &World, mut commands: Commands) {
    let replicas = descendants(world, replica, |below| world.get::<Foreign>(below).is_some());
    let children =
        replicas.into_iter().filter_map(|member| world.get::<Children>(member)).flatten();
    for master in
        Vec::from_iter(children.copied().filter(|child| world.get::<Owned>(*child).is_some()))
    {
        let place = place_in_world(world, master);
        let is_played = holds_player(world, master);
        let mut master = commands.entity(master);
        match place {
            Some(place) if is_played => _ = master.try_insert(place),
            Some(place) => _ = master.try_insert(LastPlace(place)),
            None => {}
        }
        // Its player would see nothing while the parent is being looked for.
        if is_played {
            master.try_remove::<ChildOf>();
        }
    }
}

fn is_shared(world: &World, entity: Entity) -> bool {
    world.get::<MasterRow>(entity).is_some() || world.get::<OutOfView>(entity).is_some()
}

/// The nearest ancestor that is a master, a replica or a stand-in.
pub(super) fn replicated_parent(world: &World, entity: Entity) -> Option<Entity> {
    ancestors(world, entity).into_iter().find(|ancestor| is_shared(world, *ancestor))
}

/// The entities whose [`replicated_parent`] this is.
pub(super) fn replicated_children(world: &World, entity: Entity) -> Vec<Entity> {
    let between = descendants(world, entity, |below| !is_shared(world, below));
    let children = between.into_iter().filter_map(|member| world.get::<Children>(member)).flatten();
    children.copied().filter(|child| is_shared(world, *child)).collect()
}

/// Puts a master directly under its [`replicated_parent`], where it is in the world. Returns whether
/// anything was between them.
pub(super) fn leave_unreplicated_parent(
    world: &World,
    entity: Entity,
    commands: &mut Commands,
) -> bool {
    let above = ancestors(world, entity).into_iter();
    let between = Vec::from_iter(above.take_while(|ancestor| !is_shared(world, *ancestor)));
    let Some(parent) = replicated_parent(world, entity).filter(|_| !between.is_empty()) else {
        return false;
    };
    info!("entity {entity} is put under {parent}, since {} cannot change server", between[0]);
    if let Some(&own) = world.get::<Transform>(entity) {
        let frames = between.iter().filter_map(|ancestor| world.get::<Transform>(ancestor));
        let place = frames.fold(own, |inner, outer| *outer * inner);
        commands.entity(entity).try_insert(place);
    }
    commands.entity(entity).try_insert(ChildOf(parent));
    true
}

/// The replicas below `top` whose masters are on another server than their parents' are. Each is on
/// its way to its parent, and only its own server knows whether it goes when that does.
fn incoming_replicas_below(world: &World, top: Entity) -> Vec<Entity> {
    let home = world.get::<Foreign>(top);
    let is_incoming =
        |child: Entity| world.get::<Foreign>(child).is_some_and(|own| Some(own) != home);
    let above = descendants(world, top, |below| !is_incoming(below));
    let children = above.into_iter().filter_map(|member| world.get::<Children>(member)).flatten();
    children.copied().filter(|child| *child != top && is_incoming(*child)).collect()
}

/// Shows a replica at `place` with no parent, until its server says more.
fn unparent_replica(
    In((replica, place)): In<(Entity, Option<Transform>)>,
    world: &World,
    mut commands: Commands,
) {
    let now = world.resource::<WorldClock>().now();
    let mut values = vec![(PARENT, None)];
    if let (Some(motion), Some(place)) = (world.get::<Motion>(replica), place)
        && let Some(kind) = world.resource::<Registry>().kind_of::<Motion>()
    {
        values.push((kind, Some(motion.0.teleport(place.translation, now).encode())));
    }
    commands.queue(move |world: &mut World| Values(values).write(world, replica));
}

/// Call it before a replica is despawned because its master has been.
pub(crate) fn detach_incoming_replicas_below(
    In(top): In<Entity>,
    world: &World,
    mut commands: Commands,
) {
    for incoming in incoming_replicas_below(world, top) {
        commands.queue(call_later(unparent_replica, (incoming, place_in_world(world, incoming))));
    }
}

/// The same for a master. It runs just before that one's children would be despawned with it.
pub(crate) fn detach_incoming_replicas(despawn: On<Despawn, Children>, mut world: DeferredWorld) {
    let top = despawn.entity;
    if !world.contains_resource::<Shard>() || world.get::<Owned>(top).is_none() {
        return;
    }
    for incoming in incoming_replicas_below(&world, top) {
        let place = place_in_world(&world, incoming);
        // Bevy's hook is about to despawn all that is in this list.
        if let Some(mut children) = world.get_mut::<Children>(top) {
            RelationshipSourceCollection::remove(children.collection_mut_risky(), incoming);
        }
        world.commands().queue(call_later(unparent_replica, (incoming, place)));
    }
}
