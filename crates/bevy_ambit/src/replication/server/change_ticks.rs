//! Finds what has changed in a table by reading its change ticks many at a time.
//!
//! A `Changed` filter tests one entity at a time, and most passes find nothing.

use bevy::ecs::change_detection::{ContiguousRef, Tick};

/// How many ticks are tested together.
const RUN: usize = 64;

/// The ticks since a system last ran.
#[derive(Clone, Copy)]
pub(super) struct Recent {
    last_run: Tick,
    this_run: Tick,
}

impl Recent {
    pub fn of<T>(column: &ContiguousRef<T>) -> Self {
        Self { last_run: column.last_run_tick(), this_run: column.this_run_tick() }
    }

    /// Gives `found` each index at which any of `columns` has a recent tick. All but the empty ones are equally long.
    pub fn for_each(self, columns: &[&[Tick]], mut found: impl FnMut(usize)) {
        let Self { last_run, this_run } = self;
        let since = this_run.get().wrapping_sub(last_run.get());
        let length = columns.iter().map(|ticks| ticks.len()).max().unwrap_or(0);
        for start in (0..length).step_by(RUN) {
            let end = length.min(start + RUN);
            let mut recent = 0_u64;
            for ticks in columns.iter().filter_map(|ticks| ticks.get(start..end)) {
                // With no branch in it, this compiles to vector instructions.
                let may_be_recent = |tick: &Tick| this_run.get().wrapping_sub(tick.get()) < since;
                if ticks.iter().fold(false, |any, tick| any | may_be_recent(tick)) {
                    for (nth, tick) in ticks.iter().enumerate() {
                        recent |= u64::from(tick.is_newer_than(last_run, this_run)) << nth;
                    }
                }
            }
            while recent != 0 {
                found(start + recent.trailing_zeros() as usize);
                recent &= recent - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_each_recent_index_once_also_when_the_ticks_wrap() {
        for last_run in [1_000, u32::MAX - 1] {
            let recent = Recent {
                last_run: Tick::new(last_run),
                this_run: Tick::new(last_run.wrapping_add(5)),
            };
            let column = |changed: &[usize]| {
                let step = |at| if changed.contains(&at) { 3 } else { 0 };
                Vec::from_iter((0..150).map(|at| Tick::new(last_run.wrapping_add(step(at)))))
            };
            let mut found = Vec::new();
            recent
                .for_each(&[&column(&[0, 63, 149]), &[], &column(&[63, 64])], |at| found.push(at));
            assert_eq!(found, [0, 63, 64, 149]);
        }
    }
}
