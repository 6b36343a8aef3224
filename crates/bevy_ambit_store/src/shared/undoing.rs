//! Writes and drops the [undo records](crate::rollback) of this server's masters.

use std::any::TypeId;

use bevy::prelude::*;
use bevy_ambit::{
    Motion, Pose,
    border::{JointEnded, JointPreparing},
};

use super::{Share, stored_id};
use crate::{
    built_in,
    format::Payload,
    position,
    registry::Types,
    rollback::{self, Change},
};

/// A master that an action has written since the last cut.
pub(super) struct Prepared {
    action: u64,
    entity: Entity,
    /// The values that it may have changed, by the indices of their types.
    before: Vec<(usize, Option<Payload>)>,
}

pub(crate) fn plugin(app: &mut App) {
    app.add_observer(|preparing: On<JointPreparing>, mut commands: Commands| {
        let (action, entity) = (preparing.action, preparing.entity);
        let components = preparing.components.clone();
        commands.queue(move |world: &mut World| note_before(world, action, entity, &components));
    })
    .add_observer(|ended: On<JointEnded>, mut share: If<ResMut<Share>>| {
        share.prepared.retain(|prepared| prepared.action != ended.action);
        for id in &ended.written {
            share.rows.insert((id.to_bits(), rollback::name(ended.action)), None);
        }
    });
}

fn note_before(world: &mut World, action: u64, entity: Entity, components: &[TypeId]) {
    let moves =
        [TypeId::of::<Motion>(), TypeId::of::<Pose>()].iter().any(|it| components.contains(it));
    let mut before = Vec::new();
    for (index, stored) in world.resource::<Types>().iter().enumerate() {
        let is_written = stored.name == built_in::DESPAWNED
            || (moves && stored.name == position::NAME)
            || stored.sources.iter().any(|source| components.contains(source));
        if is_written
            && !stored.is_resource
            && let Ok(payload) = (stored.capture)(world, entity)
        {
            before.push((index, payload.filter(|payload| !payload.is_only_in_store())));
        }
    }
    world.resource_mut::<Share>().prepared.push(Prepared { action, entity, before });
}

/// Call it just before a cut. No system has run since the actions were prepared.
pub(super) fn write_records(world: &mut World) {
    let prepared = std::mem::take(&mut world.resource_mut::<Share>().prepared);
    for Prepared { action, entity, before } in prepared {
        let Some(id) = stored_id(world, entity) else { continue };
        let change = |(index, before): (usize, _)| {
            let stored = &world.resource::<Types>()[index];
            let after = (stored.capture)(world, entity).ok().flatten();
            Change { name: stored.name.clone(), before, after }
        };
        let record = rollback::record(id, action, &Vec::from_iter(before.into_iter().map(change)));
        world.resource_mut::<Share>().put(record);
    }
}
