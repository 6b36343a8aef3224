//! Turns stored rows back into a world.

mod decoding;
pub(crate) mod restoring;
mod shapes;

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{
    Level, NetId, Owned,
    disabling::query_all,
    durability::call,
    durability::{self, Journal, RecoveryPoint},
};

pub(crate) use self::decoding::DecodedWorld;
use self::restoring::{remove_required, restore_values};
use crate::{
    changes::Changes,
    entities::{Persistent, insert},
    format::GLOBAL,
    hierarchy::move_to_last_place_if_orphaned,
    parking::subtrees,
    players::{Parked, Players},
    registry::{LoadContext, NO_ENTITY, StoredTypes},
};

/// Spawns a stored world, and starts to track its changes. Returns how many entities it has.
pub(crate) fn restore(world: &mut World, decoded: DecodedWorld) -> usize {
    debug!(
        checkpoint = decoded.header.as_ref().map(|(_, header)| header.checkpoint),
        entities = decoded.entities.len(),
        sessions = decoded.sessions.len(),
        "loading the stored world"
    );
    let last = decoded.header.map(|(_, header)| {
        let mut recovery_point = RecoveryPoint::default();
        recovery_point.time = Duration::from_micros(header.time_micros);
        recovery_point.counters = header.counters;
        recovery_point
    });
    call(world, Journal::open, (last, decoded.sessions));
    world.insert_resource(Players::default());
    let entities = durability::while_loading(world, |world| {
        let respawn = |&id: &u64| {
            let entity = durability::respawn(world, id);
            trace!(id = %NetId::from_bits(id), ?entity, "loading an entity");
            (id, entity)
        };
        decoded.entities.iter().map(respawn).collect()
    });
    let context = LoadContext { time: last.unwrap_or_default().time, entities, others: default() };

    let types = world.resource::<StoredTypes>().clone();
    let mut changes = Changes {
        stored: decoded.entities.iter().copied().collect(),
        despawned: decoded.keyspaces,
        levels: decoded.levels,
        loaded: decoded.loaded,
        repairs: decoded.repairs,
        shapes: decoded.shapes,
        ..default()
    };
    let holder = |id| context.entity(id).or((id == GLOBAL).then_some(NO_ENTITY));
    restore_values(world, decoded.values, &context, holder, |_, _, _| {});
    let outdated = decoded.outdated.into_iter();
    changes.dirty.extend(outdated.filter_map(|(id, index)| Some((holder(id)?, index))));
    remove_required(world, &context, &decoded.removals);
    // What has just been put in is not a change, but what the game's observers do next is.
    for (index, stored) in types.iter().enumerate() {
        stored.take_changed(world);
        if stored.is_resource && changes.levels[index] > Level::None {
            changes.dirty.insert((NO_ENTITY, index));
        }
    }
    world.insert_resource(changes);
    for (id, value) in decoded.unreadable {
        if let Some(entity) = holder(id) {
            value.quarantine(world, entity);
        }
    }
    for id in &decoded.entities {
        move_to_last_place_if_orphaned(world, context.entities[id]);
    }
    // `Persistent` goes in last, so that its observers find the entity whole.
    durability::while_loading(world, |world| {
        for id in &decoded.entities {
            insert(world, context.entities[id], Persistent);
        }
    });
    for parked in Vec::from_iter(query_all::<Entity, With<Parked>>(world).iter(world)) {
        subtrees::update_subtree(world, parked);
    }
    world.flush();

    note_untracked_spawns_and_despawns(world, &context);
    for entity in decoded.to_despawn.into_iter().filter_map(|id| context.entity(id)) {
        subtrees::despawn_except_parked(world, entity);
    }
    // Only a cluster's servers can recognise a guest.
    subtrees::forget_absent_guests(world);
    world.resource::<Changes>().stored.len()
}

/// Notes the entities that were spawned or despawned before [`Changes`] existed.
fn note_untracked_spawns_and_despawns(world: &mut World, context: &LoadContext) {
    let mut masters = query_all::<(Entity, &NetId), (With<Persistent>, With<Owned>)>(world);
    world.resource_scope(|world, changes: Mut<Changes>| {
        let Changes { stored, added, despawned, .. } = changes.into_inner();
        let is_gone = |id: &u64| world.get::<Persistent>(context.entities[id]).is_none();
        despawned.extend(stored.extract_if(is_gone));
        for (entity, id) in masters.iter(world) {
            if !stored.contains(&id.to_bits()) {
                added.insert(entity);
            }
        }
    });
}
