//! An entity's encoded components at one stamp, shared by every viewer that was sent them.

use std::{any::Any, sync::Arc, time::Duration};

use smallvec::SmallVec;

use crate::{Kind, Stamp, ViewerId, motion::Segment};

/// A component's value with the game's way of comparing it.
pub trait Divergence: Any + Send + Sync {
    /// How far `replica`, a value of the same type, is from this master's value.
    fn divergence(&self, replica: &dyn Divergence) -> f32;
}

/// What the value bound measures.
#[derive(Default)]
pub enum Measure {
    /// The value bound does not apply.
    #[default]
    None,
    /// The distance between two extrapolations.
    Motion(Segment),
    /// The game's own function.
    Custom(Box<dyn Divergence>),
}

/// One value of one component.
#[derive(Default)]
pub struct Value {
    /// The wire form.
    pub bytes: Vec<u8>,
    /// What the value bound measures.
    pub measure: Measure,
    /// If set, the component is absent for every other viewer.
    pub only_for: Option<ViewerId>,
}

impl Value {
    pub(crate) fn divergence(&self, replica: &Self, now: Duration) -> f32 {
        let divergence = match (&self.measure, &replica.measure) {
            (Measure::Motion(a), Measure::Motion(b)) if a.teleported_since(b) => f32::INFINITY,
            (Measure::Motion(a), Measure::Motion(b)) => {
                a.position_at(now).distance(b.position_at(now))
            }
            (Measure::Custom(a), Measure::Custom(b)) => a.divergence(b.as_ref()),
            _ => 0.0,
        };
        // A function that cannot tell must not hold an update back.
        if divergence.is_nan() { f32::INFINITY } else { divergence.abs() }
    }

    pub(crate) fn segment(&self) -> Option<&Segment> {
        match &self.measure {
            Measure::Motion(segment) => Some(segment),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Slot {
    pub kind: Kind,
    pub stamp: Stamp,
    pub changed_at: Duration,
    /// `None` after a removal, which a viewer that is behind still has to hear of.
    pub value: Option<Arc<Value>>,
}

impl Slot {
    pub(crate) fn value_for(&self, viewer: ViewerId) -> Option<&Value> {
        self.value.as_deref().filter(|value| value.only_for.is_none_or(|only| only == viewer))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    /// The largest stamp of any slot.
    pub stamp: Stamp,
    /// Sorted by kind.
    pub slots: SmallVec<[Slot; 4]>,
}

impl Snapshot {
    pub(crate) fn slot(&self, kind: Kind) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.kind == kind)
    }

    pub(crate) fn set(&mut self, slot: Slot) {
        self.stamp = slot.stamp;
        match self.slots.binary_search_by_key(&slot.kind, |slot| slot.kind) {
            Ok(at) => self.slots[at] = slot,
            Err(at) => self.slots.insert(at, slot),
        }
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = (Kind, &Value)> {
        self.slots.iter().filter_map(|slot| Some((slot.kind, slot.value.as_deref()?)))
    }
}
