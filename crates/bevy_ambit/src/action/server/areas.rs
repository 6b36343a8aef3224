//! Notices when an installed action may have changed what is in a queued action's area.

use ambit_core::{
    NetId, Write,
    ordering::{Entry, Order},
};
use bevy::prelude::*;

use super::{ServerActions, queue::Queued, state};
use crate::{
    Motion, NetIds,
    action::plan::Reach,
    registry::{EXISTS, Registry},
};

/// How far a segment that only continues another may be from it, since origins are rounded.
const ROUNDING: f32 = 0.05;

/// The areas of a client's later actions were resolved without these writes, which are about to be
/// installed. A blast that follows a teleport must not go off where the player was.
pub(super) fn note_own_moves(world: &mut World, client: Entity, writes: &[Write]) {
    let motion = world.resource::<Registry>().kind_of::<Motion>();
    let displaces = |world: &World, Write { key: (id, kind), value }: &Write, time| {
        let same_place = || {
            let old = world.get::<Motion>(world.resource::<NetIds>().find(*id)?)?;
            let new = world
                .resource::<Registry>()
                .component(*kind)
                .read(value.as_ref()?, |_| Entity::PLACEHOLDER)
                .ok()?;
            let apart =
                new.downcast_ref::<Motion>()?.position_at(time).distance(old.position_at(time));
            Some(apart <= ROUNDING)
        };
        Some(*kind) == motion && same_place() != Some(true)
    };
    for order in state(world).queue.of(client.to_bits()).to_vec() {
        let later = &world.resource::<ServerActions>().queue.entries()[&order].data;
        if later.plan.has_area
            && writes.iter().any(|write| displaces(world, write, later.ordered_at))
        {
            mark_stale(world, order);
        }
    }
}

/// An action has spawned `id` at `position`, or teleported it there, so it may have entered or left
/// anyone's queued area. Walking does not count: it would have the server evaluate much of a crowd.
pub(super) fn note_jump(world: &mut World, id: NetId, position: Vec3) {
    let queue = &state(world).queue;
    let is_concerned = |Entry { keys, data, .. }: &Entry<Queued>| {
        let has_entered = |reach: Reach| reach.centre.distance(position) <= reach.radius;
        data.plan.has_area
            && (keys.reads.binary_search(&(id, EXISTS)).is_ok()
                || data.plan.reach.is_some_and(has_entered))
    };
    let concerned = queue.entries().iter().filter(|(_, entry)| is_concerned(entry));
    for order in Vec::from_iter(concerned.map(|(order, _)| *order)) {
        mark_stale(world, order);
    }
}

fn mark_stale(world: &mut World, order: Order) {
    if let Some(queued) = state(world).queue.data_mut(order) {
        queued.area_is_stale = true;
    }
}
