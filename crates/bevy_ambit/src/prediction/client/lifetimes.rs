//! Replicas that a timeline shows sooner or later than the rounds say that they exist.

use std::time::Duration;

use ambit_core::{NetId, Write, zones::Timeline};
use bevy::prelude::*;

use super::{
    existence::{Lifetimes, set_alive},
    timelines::{Timelines, set_timeline},
};
use crate::{
    prediction::simulate::WorldTick,
    replication::client::{
        apply::{find_replica, replica_markers, write_replicas},
        departures::leave_if_unknown,
        diverted::Diverted,
    },
    shared::{registry::kinds::EXISTS, systems::call},
};

/// How long a replica whose despawn a snapshot has told of waits for a round to say the same.
const LONGEST_HIDING: Duration = Duration::from_secs(3);

pub(in crate::prediction) fn spawn_on_client(world: &mut World, id: NetId, bundle: impl Bundle) {
    let Some(input) = world.resource::<WorldTick>().input else { return };
    let mut lifetimes = world.resource_mut::<Lifetimes>();
    if lifetimes.hidden.contains_key(&id) {
        return;
    }
    // If the server has it already, this is a replay of a tick from before that, and the next snapshot sets it right.
    lifetimes.unconfirmed.insert(id, input);
    write_replicas(world, &[Write { key: (id, EXISTS), value: Some(Vec::new()) }]);
    let Some(entity) = find_replica(world, id) else { return };
    if !world.resource::<Timelines>().is_predicted(id) {
        set_timeline(world, id, entity, Timeline::Predicted);
    }
    world.resource_mut::<Diverted>().note_spawned_here(id);
    let markers = replica_markers(world);
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        entity.insert(bundle);
    }
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        entity.insert_if_new(markers);
    }
}

pub(in crate::prediction) fn despawn_on_client(world: &mut World, id: NetId) {
    if world.resource::<Timelines>().is_predicted(id) {
        set_alive(world, id, false);
    }
}

/// Disables a replica whose timeline has reached its despawn. The round that tells of that removes it.
pub(super) fn hide(world: &mut World, id: NetId) {
    let now = world.resource::<Time<Real>>().elapsed();
    world.resource_mut::<Lifetimes>().hidden.insert(id, now);
    world.resource_mut::<Timelines>().0.remove(&id);
    set_alive(world, id, false);
}

/// Gives a replica back to the rounds, or despawns it if they have never had it.
pub(super) fn give_up(world: &mut World, id: NetId) {
    call(world, leave_if_unknown, id);
    if let Some(entity) = find_replica(world, id) {
        set_timeline(world, id, entity, Timeline::DeadReckoned);
        set_alive(world, id, true);
    } else {
        world.resource_mut::<Timelines>().0.remove(&id);
    }
}

/// Ends the hiding of the replicas that have gone, and of those that no round has removed after all.
pub(super) fn end_hidden(world: &mut World) {
    let now = world.resource::<Time<Real>>().elapsed();
    let hidden = &world.resource::<Lifetimes>().hidden;
    let is_over = |(id, since): &(&NetId, &Duration)| {
        now > **since + LONGEST_HIDING || find_replica(world, **id).is_none()
    };
    for id in Vec::from_iter(hidden.iter().filter(is_over).map(|(id, _)| *id)) {
        world.resource_mut::<Lifetimes>().hidden.remove(&id);
        if find_replica(world, id).is_some() {
            give_up(world, id);
        }
    }
}
