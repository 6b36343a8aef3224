//! Masters under another server's entity, as they are until they have been handed to that server.

use bevy::prelude::*;

use super::Foreign;
use crate::{
    ControlledBy, OutOfView, Owned,
    hierarchy::{ancestors, descendants},
};

/// On a master whose parent is, or may come back as, a stand-in: where it last was in the world.
#[derive(Component, Clone, Copy)]
#[component(clone_behavior = Ignore)]
pub struct LastPlace(pub Transform);

/// Whether an entity's parent is a replica or a stand-in.
pub fn is_under_another_server(world: &World, entity: Entity) -> bool {
    let parent = world.get::<ChildOf>(entity).and_then(|it| world.get_entity(it.parent()).ok());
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
pub(super) fn keep_places_below(world: &mut World, replica: Entity) {
    let replicas = descendants(world, replica, |it| world.get::<Foreign>(it).is_some());
    let children = replicas.into_iter().filter_map(|it| world.get::<Children>(it)).flatten();
    for master in Vec::from_iter(children.copied().filter(|it| world.get::<Owned>(*it).is_some())) {
        let place = place_in_world(world, master);
        let is_controlled = |entity: Entity| world.get::<ControlledBy>(entity).is_some();
        let is_played = descendants(world, master, |_| true).into_iter().any(is_controlled);
        let Ok(mut master) = world.get_entity_mut(master) else { continue };
        match place {
            Some(place) if is_played => _ = master.insert(place),
            Some(place) => _ = master.insert(LastPlace(place)),
            None => {}
        }
        // Its player would see nothing while the parent is being looked for.
        if is_played {
            master.remove::<ChildOf>();
        }
    }
}
