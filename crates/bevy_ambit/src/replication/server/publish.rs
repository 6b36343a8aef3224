//! Encodes masters' components into the snapshots that viewers are sent, and lets the layers above hook in.

use std::num::NonZeroU64;

use ambit_core::{
    Kind,
    masters::{Row, Share, TooLarge, Touched},
    snapshot::Value,
};
use bevy::prelude::*;

use super::{withheld::Withheld, workers};
use crate::{
    replication::components::{MasterRow, MasterTable},
    shared::{
        clock::WorldClock,
        error::AmbitError,
        hooks::{run_hooks, would_hook},
        ids::NetIds,
        registry::{Registry, component::NO_ENTITY},
        systems::call,
    },
};

/// With fewer components than this to encode, waking another thread costs more than it saves.
const WORTH_SHARING: usize = 600;

/// Who made a value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Author {
    /// A system or an action, which overrules any client that has been granted the component.
    Server,
    Grantee,
}

/// A master's component is about to be encoded. A hook can say that it has been published as it is.
pub(crate) struct BeforePublish {
    pub entity: Entity,
    pub kind: Kind,
    pub is_current: bool,
}

/// A new value of a master's component has been published.
pub(crate) struct Published {
    pub entity: Entity,
    pub kind: Kind,
    pub author: Author,
}

/// Publishes everything that has changed since the last round.
pub(super) fn publish_dirty(world: &mut World) {
    for Touched { row, kind } in publish_in_bulk(world, |_| true) {
        // An error's observer may have just despawned it.
        let Some(id) = world.resource::<MasterTable>().id(row) else { continue };
        match world.resource::<NetIds>().find(id) {
            Some(entity) => _ = publish_current(world, entity, kind),
            None => call(world, publish_resource, (row, kind)),
        }
    }
}

/// Publishes what has changed of the wanted kinds. Returns the few components that must be published one at a time.
pub(super) fn publish_in_bulk(world: &mut World, is_wanted: impl Fn(Kind) -> bool) -> Vec<Touched> {
    let mut masters = std::mem::take(&mut *world.resource_mut::<MasterTable>());
    masters.advance();
    let (touched, now) = (masters.take_touched(is_wanted), world.resource::<WorldClock>().now());
    let in_parallel = touched.len() > WORTH_SHARING;
    let left_over = masters
        .publish_in_shares(&touched, now, |shares| publish_plain(world, shares, in_parallel));
    *world.resource_mut::<MasterTable>() = masters;
    left_over
}

/// Publishes the components that concern no hook and make no error, which are nearly all.
fn publish_plain(world: &World, shares: &mut [Share], in_parallel: bool) {
    let (registry, withheld) = (world.resource::<Registry>(), world.resource::<Withheld>());
    let (hooks_before, hooks_after) = (would_hook(world), would_hook(world));
    let capture = |(id, kind), handle: NonZeroU64| {
        let entity = Entity::from_bits(handle.get());
        let is_plain = !withheld.contains((id, kind))
            && !hooks_before(&BeforePublish { entity, kind, is_current: false })
            && !hooks_after(&Published { entity, kind, author: Author::Server });
        is_plain.then(|| registry.component(kind).capture(world, entity).ok())?
    };
    workers::for_each_large(shares.iter_mut(), in_parallel, |share| share.publish(capture));
}

fn publish_resource(
    In((row, kind)): In<(Row, Kind)>,
    mut params: ParamSet<(&World, ResMut<MasterTable>)>,
    mut commands: Commands,
) {
    let world = params.p0();
    let component = world.resource::<Registry>().component(kind);
    let (name, now) = (component.name, world.resource::<WorldClock>().now());
    let published = component.capture(world, NO_ENTITY).and_then(|value| {
        let published = params.p1().publish(row, kind, value, now);
        published.map_err(|TooLarge(size)| AmbitError::TooLarge { entity: NO_ENTITY, name, size })
    });
    if let Err(error) = published {
        error.report_later(&mut commands);
    }
}

/// Publishes what a master has now. Returns whether that was a change.
pub(crate) fn publish_current(world: &mut World, entity: Entity, kind: Kind) -> bool {
    if Withheld::of(world, entity, kind).is_some()
        || run_hooks(world, BeforePublish { entity, kind, is_current: false }).is_current
    {
        return false;
    }
    match world.resource::<Registry>().component(kind).capture(world, entity) {
        Ok(value) => publish_unwithheld(world, entity, kind, value, Author::Server),
        Err(error) => {
            error.report(world);
            false
        }
    }
}

/// Makes `value` the one that viewers get of a master's component. Returns whether it is new.
pub(crate) fn publish_value(
    world: &mut World,
    entity: Entity,
    kind: Kind,
    value: Option<Value>,
    author: Author,
) -> bool {
    Withheld::of(world, entity, kind).is_none()
        && publish_unwithheld(world, entity, kind, value, author)
}

fn publish_unwithheld(
    world: &mut World,
    entity: Entity,
    kind: Kind,
    value: Option<Value>,
    author: Author,
) -> bool {
    let Some(&MasterRow { row }) = world.get(entity) else { return false };
    let now = world.resource::<WorldClock>().now();
    match world.resource_mut::<MasterTable>().publish(row, kind, value, now) {
        Ok(is_new) => {
            if is_new {
                run_hooks(world, Published { entity, kind, author });
            }
            is_new
        }
        Err(TooLarge(size)) => {
            let name = world.resource::<Registry>().component(kind).name;
            AmbitError::TooLarge { entity, name, size }.report(world);
            false
        }
    }
}
