//! Finds a type's shape by deserializing made-up values of it.
//!
//! Each place in the type is a [`Slot`]. A run heads for one slot that is not known yet, and builds
//! the least value that it can everywhere else, so it ends even if the type holds itself.
//!
//! serde-reflection works in a similar way, but it files types by their bare names, so it fails on two
//! uses of one generic type. It also needs each nested enum, and a sample of each type that checks its
//! input, handed to it by name, and Ambit is given only the outermost type.

mod findings;
mod probe;

use std::{
    collections::HashMap,
    panic::{AssertUnwindSafe, catch_unwind},
};

use serde::de::DeserializeOwned;

pub use self::findings::Skipped;
pub(super) use self::findings::{Findings, Numbering};
use self::probe::Probe;
use super::inspect::Written;

/// How many runs may head for one slot and find nothing new. Each tries another sample.
const MAX_FRUITLESS_RUNS: usize = 8;

/// What tells one Rust type from another: its visitor's name, and its fields or variants.
type Identity = (&'static str, &'static [&'static str], usize);

#[derive(Clone, Copy, Default, PartialEq)]
enum Found {
    #[default]
    Nothing,
    /// It needs an encoding that describes itself, or is a field that turned out not to exist.
    Untraceable,
    /// The same type as at this slot.
    Same(usize),
    Primitive(&'static str),
    Bytes,
    Option,
    List,
    Map,
    Newtype,
    Record,
    Enum,
}

#[derive(Default)]
struct Slot {
    found: Found,
    parent: Option<usize>,
    /// An enum has one for each of its names, even for an alias.
    children: Vec<usize>,
    /// Of a struct's fields or an enum's variants.
    names: &'static [&'static str],
    /// How often a run has failed here, which picks the next sample.
    failures: usize,
    /// The visitor's type, and the name that serde has for what it makes.
    visitor: &'static str,
    name: &'static str,
    /// The size in memory of what its parent holds here, if that is known.
    held_size: Option<usize>,
    /// Whether that is a `Box` or the like, whose size says nothing of its content's.
    is_std: bool,
    /// The size and alignment of what the visitor makes.
    size: usize,
    align: usize,
    variant: Variant,
    /// An enum's first variant that was built whole, which therefore cannot recurse for ever.
    base_case: Option<usize>,
}

/// What is known of a slot that holds a variant's content.
#[derive(Default)]
struct Variant {
    /// Equal for a variant and its aliases.
    tag: Option<u64>,
    /// What serializing it writes.
    number: Option<u32>,
    /// Whether it was part of a whole value.
    was_built: bool,
    /// Whether the run is inside it now.
    is_active: bool,
    is_unit: bool,
}

#[derive(Default)]
struct Tracer {
    slots: Vec<Slot>,
    known: HashMap<Identity, usize>,
    discoveries: usize,
    /// The slots from this run's target up to the root.
    route: Vec<usize>,
    /// The enums that this run has met, each with the index of the name that it chose.
    chosen: Vec<(usize, usize)>,
    /// The slot that gave this run's latest sample, which takes the blame if the run fails.
    last_sample: Option<usize>,
}

/// `written` lists the variants that serializing a value writes, if the type can be serialized.
pub(super) fn trace<T: DeserializeOwned>(
    written: fn(&T) -> Vec<Written>,
    inherited: &[Numbering],
) -> Findings {
    let mut tracer = Tracer { slots: vec![Slot::default()], ..Tracer::default() };
    tracer.hold::<T>(0);
    // A game's own `Deserialize` may panic on a value that it would never have written.
    _ = catch_unwind(AssertUnwindSafe(|| {
        tracer.explore(&|tracer| {
            let probe = Probe { tracer, slot: 0, is_on_route: true, depth: 0 };
            T::deserialize(probe).ok().map(|value| written(&value))
        });
    }));
    Findings::of(&tracer.slots, inherited)
}

impl Tracer {
    fn explore(&mut self, run: &dyn Fn(&mut Self) -> Option<Vec<Written>>) {
        let mut target = 0;
        while target < self.slots.len() {
            let mut fruitless = 0;
            while fruitless < MAX_FRUITLESS_RUNS && !self.is_settled(target) {
                let discoveries = self.discoveries;
                self.route =
                    std::iter::successors(Some(target), |slot| self.slots[*slot].parent).collect();
                self.chosen.clear();
                self.last_sample = None;
                match (run(self), self.last_sample) {
                    (Some(written), _) => self.note_numbers(&written),
                    (None, Some(slot)) => self.slots[slot].failures += 1,
                    (None, None) => {}
                }
                fruitless += usize::from(self.discoveries == discoveries);
            }
            target += 1;
        }
    }

    fn is_settled(&self, slot: usize) -> bool {
        let Slot { found, parent, variant, .. } = &self.slots[slot];
        let is_variant = parent.is_some_and(|parent| self.slots[parent].found == Found::Enum);
        *found != Found::Nothing && (!is_variant || variant.was_built)
    }

    /// Pairs the variants that a whole value writes with the enums that the run has met. They may
    /// differ from those that it chose, since a type can convert what it reads.
    fn note_numbers(&mut self, written: &[Written]) {
        let chosen = std::mem::take(&mut self.chosen);
        for &(slot, index) in &chosen {
            let content = self.slots[slot].children[index];
            self.slots[content].variant.was_built = true;
        }
        let mut next = 0;
        for variant in written {
            let content = |(at, &(slot, _)): (usize, &(usize, usize))| {
                let slot = Some(&self.slots[slot]).filter(|slot| slot.name == variant.of)?;
                Some((at, slot.children[slot.names.iter().position(|name| *name == variant.name)?]))
            };
            if let Some((at, content)) = chosen.iter().enumerate().skip(next).find_map(content) {
                self.slots[content].variant.number = Some(variant.number);
                next = at + 1;
            }
        }
    }

    fn discover(&mut self, slot: usize, found: Found, children: usize) {
        self.discoveries += 1;
        self.slots[slot].found = found;
        for _ in 0..children {
            let child = self.slots.len();
            self.slots.push(Slot { parent: Some(slot), ..Slot::default() });
            self.slots[slot].children.push(child);
        }
    }

    fn hold<T>(&mut self, slot: usize) {
        let name = std::any::type_name::<T>();
        self.slots[slot].held_size = Some(size_of::<T>());
        self.slots[slot].is_std =
            ["core::", "alloc::", "std::"].iter().any(|prefix| name.starts_with(prefix));
    }
}
