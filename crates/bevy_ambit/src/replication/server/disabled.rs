//! Takes a disabled master out of every client's view, and brings it back when it is enabled.

use bevy::{ecs::entity_disabling::DefaultQueryFilters, prelude::*};

use super::{changes::WholeChanges, placement::mark_for_placement, withheld::PendingDespawn};
use crate::{
    replication::components::{MasterRow, MasterTable},
    shared::disabling::including_disabled,
};

/// A master has gained or lost a disabling component.
#[derive(EntityEvent)]
pub(crate) struct DisablingChanged {
    pub entity: Entity,
    pub is_removal: bool,
}

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<WatchedDisablers>();
    watch_disablers(app.world_mut());
}

/// How many of the world's disabling components have their observers.
#[derive(Resource, Default)]
struct WatchedDisablers(usize);

/// A game may register a disabling component of its own at any time.
pub(super) fn watch_disablers(world: &mut World) {
    let watched = world.resource::<WatchedDisablers>().0;
    let new = Vec::from_iter(world.resource::<DefaultQueryFilters>().disabling_ids().skip(watched));
    if new.is_empty() {
        return;
    }
    world.resource_mut::<WatchedDisablers>().0 += new.len();
    including_disabled(world, |world| {
        for disabler in new {
            world.spawn(Observer::new(disable).with_component(disabler));
            world.spawn(Observer::new(enable).with_component(disabler));
        }
        world.flush();
    });
}

fn disable(
    add: On<Add>,
    master: Query<&MasterRow, Without<PendingDespawn>>,
    mut masters: ResMut<MasterTable>,
    mut commands: Commands,
) {
    if let Ok(master) = master.get(add.entity) {
        masters.unplace(master.row);
        commands.trigger(DisablingChanged { entity: add.entity, is_removal: false });
    }
}

/// No query has seen what happened to the master meanwhile, so all of it counts as changed.
fn enable(
    removal: On<Remove>,
    mut master: Query<&mut MasterRow>,
    mut changes: WholeChanges,
    mut commands: Commands,
) {
    mark_for_placement(removal.entity, &mut master, &mut commands);
    let Ok(master) = master.get(removal.entity) else { return };
    commands.trigger(DisablingChanged { entity: removal.entity, is_removal: true });
    changes.touch_all(master.row);
}
