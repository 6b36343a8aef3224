//! Keeps the part of a component that is not sent, such as its `#[serde(skip)]` fields, when a value
//! from the wire takes its place.

use std::{any::Any, sync::atomic::Ordering};

use ambit_core::codec::Skipped;
use bevy::prelude::*;

use super::component::{Boxed, ComponentType, insert_if_alive, unboxed};
use crate::shared::error::AmbitError;

/// Gets the old value, and the new one in its place. What it returns replaces that in turn.
pub(crate) type Merge<'a> = &'a mut dyn FnMut(Boxed, &mut dyn Any) -> Option<Boxed>;

/// Why a master's skipped fields could not be kept.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "sharding"), expect(dead_code, reason = "a cluster causes the others"))]
pub(crate) enum Loss {
    Grant,
    OtherServer,
    Rules,
    Handoff,
    Undo,
}

impl Loss {
    pub const COUNT: usize = 5;

    fn cause(self) -> &'static str {
        match self {
            Self::Grant => {
                "a client that was granted it has written it; carry them over with \
                 `Replicate::keep_skipped`"
            }
            Self::OtherServer => {
                "an action on another server has written it; carry them over with \
                 `Replicate::keep_skipped`"
            }
            Self::Undo => {
                "an action across a border wrote it and was called off; carry them over with \
                 `Replicate::keep_skipped`"
            }
            Self::Rules => {
                "an action gave another result with them than without; make its rules deterministic \
                 and independent of those fields, or carry them over with `Replicate::keep_skipped`"
            }
            Self::Handoff => {
                "it has gone to another server; move them to a component of their own and `persist` \
                 that, or set them again on `HandedIn`"
            }
        }
    }
}

/// To hooks, observers and change detection, this is one insertion.
pub(super) fn replace<T: Component>(world: &mut World, entity: Entity, new: Boxed, merge: Merge) {
    let ticks = world.get_entity(entity).ok().and_then(|entity| entity.get_change_ticks::<T>());
    let Some((ticks, id)) = ticks.zip(world.component_id::<T>()) else {
        return insert_if_alive(world, entity, unboxed::<T>(new));
    };
    _ = world.modify_component(entity, |place: &mut T| {
        let old = std::mem::replace(place, unboxed(new));
        if let Some(merged) = merge(Box::new(old), place) {
            *place = unboxed(merged);
        }
    });
    // Unlike an insertion, `modify_component` makes the component pass `Added` again.
    if let Some(mut component) = world.get_mut_by_id(entity, id) {
        component.set_last_added(ticks.added);
        component.set_changed();
    }
}

impl ComponentType {
    /// What [`write`](Self::write) would reset in the component that an entity has.
    pub fn skipped_on(&self, world: &World, entity: Entity) -> Skipped {
        let is_exposed = self.skipped != Skipped::Nothing && self.keep_skipped.is_none();
        if is_exposed && self.is_on(world, entity) { self.skipped } else { Skipped::Nothing }
    }

    /// Like [`write`](Self::write), for a master, whose skipped fields nobody else has.
    pub fn overwrite(&self, world: &mut World, entity: Entity, value: Option<Boxed>, loss: Loss) {
        let resets = value.is_some() && self.skipped_on(world, entity) == Skipped::Something;
        self.write(world, entity, value);
        if resets && let Some(error) = self.loss_error(entity, loss) {
            error.report(world);
        }
    }

    /// What to tell the game, once for each type and cause, if the type is known to have skipped fields.
    pub fn loss_error(&self, entity: Entity, loss: Loss) -> Option<AmbitError> {
        let is_new = self.skipped == Skipped::Something
            && !self.history.losses[loss as usize].swap(true, Ordering::Relaxed);
        is_new.then(|| AmbitError::SkippedFields { entity, name: self.name, cause: loss.cause() })
    }
}
