//! Encodes masters' components into the snapshots that viewers are sent.

use ambit_core::{
    Kind,
    masters::{Row, TooLarge},
    snapshot::Value,
};
use bevy::prelude::*;

use super::{MasterTable, Withheld};
use crate::{
    AmbitError, NetId, NetIds, WorldClock, action,
    components::Filed,
    grant,
    registry::{NO_ENTITY, Registry},
};

/// Who made a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Author {
    /// A system or an action, which overrules any client that has been granted the component.
    Server,
    Grantee,
}

/// Publishes everything that has changed since the last round.
pub(super) fn publish_touched(world: &mut World) {
    let mut masters = world.resource_mut::<MasterTable>();
    masters.advance();
    for batch in masters.take_touched().chunks(32) {
        world.resource::<MasterTable>().prefetch(batch);
        for &(row, id, kind) in batch {
            match world.resource::<NetIds>().find(id) {
                Some(entity) => _ = publish_current(world, entity, kind),
                // A resource, unless an error's observer has just despawned the entity.
                None => {
                    _ = capture(world, NO_ENTITY, kind)
                        .map(|value| publish_row(world, row, NO_ENTITY, kind, value))
                }
            }
        }
    }
}

fn capture(world: &mut World, entity: Entity, kind: Kind) -> Option<Option<Value>> {
    let captured = world.resource::<Registry>().component(kind).capture(world, entity);
    captured.map_err(|error| error.report(world)).ok()
}

/// Publishes what a master has now. Returns whether that was a change.
pub(crate) fn publish_current(world: &mut World, entity: Entity, kind: Kind) -> bool {
    Withheld::of(world, entity, kind).is_none()
        && !grant::note_published(world, entity, kind)
        && capture(world, entity, kind)
            .is_some_and(|value| publish(world, entity, kind, value, Author::Server))
}

/// Makes `value` the one that viewers get of a master's component. Returns whether it is new.
pub(crate) fn publish(
    world: &mut World,
    entity: Entity,
    kind: Kind,
    value: Option<Value>,
    author: Author,
) -> bool {
    let Some(&Filed { row }) = world.get(entity) else { return false };
    if Withheld::of(world, entity, kind).is_some() {
        return false;
    }
    let changed = publish_row(world, row, entity, kind, value);
    if let Some(&NetId(id)) = world.get(entity).filter(|_| changed) {
        action::key_written(world, (id, kind));
    }
    if changed && author == Author::Server {
        grant::overrule(world, entity, kind);
    }
    changed
}

fn publish_row(
    world: &mut World,
    row: Row,
    entity: Entity,
    kind: Kind,
    value: Option<Value>,
) -> bool {
    let now = world.resource::<WorldClock>().now();
    world.resource_mut::<MasterTable>().publish(row, kind, value, now).unwrap_or_else(
        |TooLarge(size)| {
            let name = world.resource::<Registry>().component(kind).name;
            AmbitError::TooLarge { entity, name, size }.report(world);
            false
        },
    )
}
