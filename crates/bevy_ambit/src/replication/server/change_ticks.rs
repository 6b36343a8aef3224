//! Finds what has changed in a table by reading its change ticks many at a time.
//!
//! A `Changed` filter tests one entity at a time, and most passes find nothing.

use bevy::ecs::change_detection::{ContiguousRef, MAX_CHANGE_AGE, Tick};

/// How many ticks are tested together.
const RUN: usize = 64;

/// The change ticks of a column that a table may lack.
pub(super) fn ticks_of<'a, T>(column: &'a Option<ContiguousRef<T>>) -> &'a [Tick] {
    column.as_ref().map_or(&[], ContiguousRef::changed_ticks_slice)
}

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
        // As in `Tick::is_newer_than`.
        let since = this_run.get().wrapping_sub(last_run.get()).min(MAX_CHANGE_AGE);
        let length = columns.iter().map(|ticks| ticks.len()).max().unwrap_or(0);
        for start in (0..length).step_by(RUN) {
            let end = length.min(start + RUN);
            let mut recent = 0_u64;
            for ticks in columns.iter().filter_map(|ticks| ticks.get(start..end)) {
                // With no branch in it, this compiles to vector instructions.
                let is_recent = |tick: &Tick| this_run.get().wrapping_sub(tick.get()) < since;
                if ticks.iter().fold(false, |any, tick| any | is_recent(tick)) {
                    recent |= mask(ticks, is_recent);
                }
            }
            while recent != 0 {
                found(start + recent.trailing_zeros() as usize);
                recent &= recent - 1;
            }
        }
    }
}

/// A bit for each of at most [`RUN`] ticks.
#[inline]
fn mask(ticks: &[Tick], is_set: impl Fn(&Tick) -> bool) -> u64 {
    /// Multiplying by this gathers the lowest bit of each byte in the highest byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mut flags = [0_u8; RUN];
    for (flag, tick) in flags.iter_mut().zip(ticks) {
        *flag = is_set(tick).into();
    }
    let bytes = flags
        .as_chunks()
        .0
        .iter()
        .map(|eight| u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56);
    bytes.rev().fold(0, |mask, byte| mask << 8 | byte)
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
