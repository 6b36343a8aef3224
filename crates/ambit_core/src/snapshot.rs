//! An entity's encoded components at one version, shared by every viewer that was sent them.

use std::{any::Any, ops::Deref, sync::Arc, time::Duration};

use smallvec::SmallVec;

use crate::{Kind, Version, ViewerId, motion::Segment};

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
    /// Any change is sent at once, since a replica with the old value makes no sense.
    Exact,
    /// The game's own function.
    Custom(Box<dyn Divergence>),
}

/// Most encoded values are no longer than this, and so is nearly every segment.
const INLINE_BYTES: usize = 24;

/// An encoded value. A short one has no allocation of its own, which would have to be fetched from memory too.
#[derive(Default, PartialEq, Eq)]
pub struct ValueBytes(SmallVec<[u8; INLINE_BYTES]>);

impl From<Vec<u8>> for ValueBytes {
    #[inline]
    fn from(bytes: Vec<u8>) -> Self {
        Self(if bytes.len() <= INLINE_BYTES { bytes[..].into() } else { bytes.into() })
    }
}

impl From<ValueBytes> for Vec<u8> {
    fn from(bytes: ValueBytes) -> Self {
        bytes.0.into_vec()
    }
}

impl Deref for ValueBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// One value of one component.
#[derive(Default)]
pub struct Value {
    /// The wire form.
    pub bytes: ValueBytes,
    /// What the value bound measures.
    pub measure: Measure,
    /// For other viewers the component is absent.
    pub audience: Audience,
    /// Whether a change to it is not worth sending again when it is lost.
    pub expendable: bool,
}

/// Which of an entity's viewers may see one of its components.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Audience {
    /// All of them.
    #[default]
    Everyone,
    /// The one that controls it.
    Controller,
    /// Those that have it in one of their first so many zones.
    InnerZones(u8),
    /// This one.
    Only(ViewerId),
}

/// How one viewer stands to one entity, which decides the components that it may see.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub(crate) struct VisibilityFilter {
    pub viewer: ViewerId,
    /// The index of the innermost zone that holds the entity.
    pub zone: u8,
    pub controls: bool,
}

impl VisibilityFilter {
    pub(crate) fn admits(self, audience: Audience) -> bool {
        match audience {
            Audience::Everyone => true,
            Audience::Controller => self.controls,
            Audience::InnerZones(count) => self.zone < count,
            Audience::Only(viewer) => viewer == { self.viewer },
        }
    }
}

impl Value {
    pub(crate) fn divergence(&self, replica: &Self, now: Duration) -> f32 {
        let divergence = match (&self.measure, &replica.measure) {
            (Measure::Motion(a), Measure::Motion(b)) => {
                a.position_at(now).distance(b.position_at(now))
            }
            (Measure::Custom(a), Measure::Custom(b)) => a.divergence(b.as_ref()),
            _ => 0.0,
        };
        // A function that cannot tell must not hold an update back.
        if divergence.is_nan() { f32::INFINITY } else { divergence.abs() }
    }

    pub(crate) fn is_measured(&self) -> bool {
        matches!(self.measure, Measure::Motion(_) | Measure::Custom(_))
    }

    /// Whether the change from `replica` is one that no bound measures.
    pub(crate) fn breaks_with(&self, replica: &Self) -> bool {
        match (&self.measure, &replica.measure) {
            (Measure::Motion(a), Measure::Motion(b)) => a.breaks_with(b),
            (Measure::Exact, _) => true,
            _ => false,
        }
    }

    /// Its segment, if every viewer may see that.
    pub(crate) fn public_segment(&self) -> Option<&Segment> {
        self.segment().filter(|_| self.audience == Audience::Everyone)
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
    pub version: Version,
    /// The version of its last change that no bound measures: it came, went, teleported or changed hands.
    pub discontinuity_at: Version,
    /// World time, in nanoseconds.
    pub changed_at: u64,
    /// `None` after a removal, which a viewer that is behind still has to hear of.
    pub value: Option<Arc<Value>>,
    /// The number of bytes in the value.
    pub size: u32,
    /// An insertion or a removal never is.
    pub expendable: bool,
    /// Outlives the value, since a removal is as secret as what it removes.
    pub audience: Audience,
}

impl Slot {
    pub(crate) fn value_for(&self, filter: VisibilityFilter) -> Option<&Value> {
        self.value.as_deref().filter(|_| filter.admits(self.audience))
    }

    /// Whether a viewer with this filter may have held a value of it, and so must hear of a change.
    /// Only `Only` can differ between values; a filter that changes makes the entity enter anew.
    pub(crate) fn concerns(&self, filter: VisibilityFilter) -> bool {
        matches!(self.audience, Audience::Only(_)) || filter.admits(self.audience)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Snapshot {
    /// Sorted by kind.
    pub slots: SmallVec<[Slot; 4]>,
}

impl Snapshot {
    pub(crate) fn slot(&self, kind: Kind) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.kind == kind)
    }

    pub(crate) fn set(&mut self, slot: Slot, value: Option<Value>) {
        match self.slots.binary_search_by_key(&slot.kind, |slot| slot.kind) {
            Ok(at) => {
                let mut old = std::mem::replace(&mut self.slots[at], slot).value;
                self.slots[at].value = match (value, old.as_mut().and_then(Arc::get_mut)) {
                    (Some(value), Some(unshared)) => {
                        *unshared = value;
                        old
                    }
                    (value, _) => value.map(Arc::new),
                };
            }
            Err(at) => self.slots.insert(at, Slot { value: value.map(Arc::new), ..slot }),
        }
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = (Kind, &Value)> + Clone {
        self.slots.iter().filter_map(|slot| Some((slot.kind, slot.value.as_deref()?)))
    }
}
