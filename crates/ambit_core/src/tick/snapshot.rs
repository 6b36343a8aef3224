//! The exact state of a client's near entities at one tick, and its wire form.

use std::{sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{MAX_TICK, delta};
use crate::{
    Kind, NetId,
    wire::{Malformed, Reader, put_signed, put_varint},
};

/// The most entities in one snapshot.
pub const MAX_ENTRIES: usize = 2_048;
/// The most that the states in one snapshot may take up, before any are left out as unchanged.
pub const MAX_STATE_BYTES: usize = 32 << 10;
/// The timesteps that a client accepts.
pub const TIMESTEPS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(1);

const HAS_TIMESTEP: u8 = 1;
const HAS_INPUT: u8 = 2;

/// What a record does. It is in the low bits of the record's head.
const CHANGE: u64 = 0;
const REMOVE: u64 = 1;
const REPLACE: u64 = 2;
const ADD: u64 = 3;

/// An entity's encoded values.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// The kind and the length of each value.
    layout: SmallVec<[(Kind, u32); 6]>,
    bytes: Vec<u8>,
}

impl State {
    /// Adds a value.
    pub fn push(&mut self, kind: Kind, value: &[u8]) {
        self.layout.push((kind, value.len() as u32));
        self.bytes.extend_from_slice(value);
    }

    /// The value of this kind, if it has one.
    pub fn get(&self, kind: Kind) -> Option<&[u8]> {
        let mut start = 0;
        for &(other, length) in &self.layout {
            let end = start + length as usize;
            if other == kind {
                return Some(&self.bytes[start..end]);
            }
            start = end;
        }
        None
    }

    /// Whether it has no value.
    pub fn is_empty(&self) -> bool {
        self.layout.is_empty()
    }

    /// What it counts for against [`MAX_STATE_BYTES`].
    pub fn size(&self) -> usize {
        self.bytes.len() + 2 * self.layout.len()
    }
}

/// What a client does with an entity's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It simulates on from there.
    Predicted,
    /// It draws the entity between two states.
    Interpolated {
        /// The state is new in the snapshots whose ticks are multiples of this. The others repeat it.
        interval: u8,
    },
}

/// One entity in a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The entity. [`NetId::NONE`] holds the resources.
    pub id: NetId,
    /// What the client does with it.
    pub mode: Mode,
    /// The low bits of its count of teleports.
    pub teleports: u8,
    /// The first tick at which it no longer existed.
    pub despawned_at: Option<u64>,
    /// Its values.
    pub state: Arc<State>,
}

impl Entry {
    fn differs_only_in_bytes(&self, other: &Self) -> bool {
        (self.mode, self.teleports, self.despawned_at)
            == (other.mode, other.teleports, other.despawned_at)
            && self.state.layout == other.state.layout
    }

    fn put_whole(&self, out: &mut Vec<u8>) {
        out.push(match self.mode {
            Mode::Predicted => 0,
            Mode::Interpolated { interval } => interval.max(1),
        });
        out.push(self.teleports);
        put_varint(out, self.despawned_at.map_or(0, |tick| tick + 1));
        put_varint(out, self.state.layout.len() as u64);
        for &(kind, length) in &self.state.layout {
            put_varint(out, kind.0.into());
            put_varint(out, length.into());
        }
        out.extend_from_slice(&self.state.bytes);
    }

    fn read_whole(reader: &mut Reader, id: NetId) -> Result<Self, Malformed> {
        let mode = match reader.take(1)?[0] {
            0 => Mode::Predicted,
            interval => Mode::Interpolated { interval },
        };
        let teleports = reader.take(1)?[0];
        let despawned_at = read_tick(reader)?.checked_sub(1);
        let mut state = State::default();
        let mut total = 0_usize;
        for _ in 0..reader.varint()? {
            let (kind, length) = (Kind(reader.narrow()?), reader.narrow::<u32>()?);
            state.layout.push((kind, length));
            total = total.saturating_add(length as usize);
        }
        state.bytes = reader.take(total)?.to_vec();
        Ok(Self { id, mode, teleports, despawned_at, state: Arc::new(state) })
    }
}

/// How far a server has come in a client's inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputStatus {
    /// The number of the input for the snapshot's tick.
    pub number: u64,
    /// The fewest later inputs that were waiting at any tick since the last snapshot. It is negative if
    /// an input was late.
    pub buffered: i8,
    /// How many presses it has taken.
    pub presses: u64,
}

/// What one client is told of one tick.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// The tick that has just run.
    pub tick: u64,
    /// The length of a tick, in game time.
    pub timestep: Duration,
    /// `None` until the server has begun to take the client's inputs.
    pub input: Option<InputStatus>,
    /// Sorted by id.
    pub entries: Vec<Entry>,
}

fn read_tick(reader: &mut Reader) -> Result<u64, Malformed> {
    Some(reader.varint()?).filter(|tick| *tick <= MAX_TICK).ok_or(Malformed("a tick is too large"))
}

impl Snapshot {
    /// The entry for an entity, if it has one.
    pub fn entry(&self, id: NetId) -> Option<&Entry> {
        Some(&self.entries[self.entries.binary_search_by_key(&id, |entry| entry.id).ok()?])
    }

    /// Writes what differs from `baseline`, which must be of an earlier tick.
    pub(super) fn put(&self, out: &mut Vec<u8>, baseline: Option<&Self>) {
        put_varint(out, self.tick);
        put_varint(out, baseline.map_or(0, |baseline| self.tick - baseline.tick));
        let has_timestep = baseline.is_none_or(|baseline| baseline.timestep != self.timestep);
        out.push(
            (HAS_TIMESTEP * u8::from(has_timestep)) | (HAS_INPUT * u8::from(self.input.is_some())),
        );
        if has_timestep {
            put_varint(out, self.timestep.as_nanos() as u64);
        }
        if let Some(input) = self.input {
            let (number, presses) = expected_input(self.tick, baseline);
            put_signed(out, input.number as i64 - number as i64);
            put_signed(out, input.presses as i64 - presses as i64);
            out.push(input.buffered as u8);
        }

        let old_entries = baseline.map_or(&[][..], |baseline| &baseline.entries);
        let mut unchanged = 0;
        for old in old_entries {
            let new = self.entry(old.id);
            let operation = match new {
                Some(new) if new == old => {
                    unchanged += 1;
                    continue;
                }
                Some(new) if new.differs_only_in_bytes(old) => CHANGE,
                Some(_) => REPLACE,
                None => REMOVE,
            };
            put_varint(out, std::mem::take(&mut unchanged) << 2 | operation);
            match new {
                Some(new) if operation == CHANGE => {
                    delta::put(out, &old.state.bytes, &new.state.bytes)
                }
                Some(new) => new.put_whole(out),
                None => {}
            }
        }
        for new in &self.entries {
            if baseline.is_none_or(|baseline| baseline.entry(new.id).is_none()) {
                put_varint(out, ADD);
                put_varint(out, new.id.0);
                new.put_whole(out);
            }
        }
    }

    /// The reverse. It gives `None` if `find` does not have the baseline.
    pub(super) fn read<'a>(
        bytes: &[u8],
        find: impl FnOnce(u64) -> Option<&'a Self>,
    ) -> Result<Option<Self>, Malformed> {
        let reader = &mut Reader::new(bytes);
        let tick = read_tick(reader)?;
        let baseline = match reader.varint()? {
            0 => None,
            age => match tick.checked_sub(age).and_then(find) {
                None => return Ok(None),
                found => found,
            },
        };
        let flags = reader.take(1)?[0];
        let timestep = match flags & HAS_TIMESTEP {
            0 => baseline.map_or(Duration::ZERO, |baseline| baseline.timestep),
            _ => Duration::from_nanos(reader.varint()?),
        };
        if !TIMESTEPS.contains(&timestep) {
            return Err(Malformed("a timestep is out of range"));
        }
        let mut input = None;
        if flags & HAS_INPUT != 0 {
            let mut read_from = |expected: u64| {
                let value = expected.checked_add_signed(reader.signed()?);
                value
                    .filter(|value| *value <= MAX_TICK)
                    .ok_or(Malformed("an input is out of range"))
            };
            let (number, presses) = expected_input(tick, baseline);
            let (number, presses) = (read_from(number)?, read_from(presses)?);
            input = Some(InputStatus { number, presses, buffered: reader.take(1)?[0] as i8 });
        }
        let entries = read_entries(reader, baseline.map_or(&[], |baseline| &baseline.entries))?;
        Ok(Some(Self { tick, timestep, input, entries }))
    }
}

/// The input's number and the count of presses, if nothing unusual has happened since the baseline.
fn expected_input(tick: u64, baseline: Option<&Snapshot>) -> (u64, u64) {
    match baseline {
        Some(&Snapshot { tick: then, input: Some(input), .. }) => {
            (input.number + tick - then, input.presses)
        }
        _ => (0, 0),
    }
}

fn read_entries(reader: &mut Reader, old: &[Entry]) -> Result<Vec<Entry>, Malformed> {
    let (mut entries, mut old) = (Vec::with_capacity(old.len()), old.iter());
    while !reader.is_empty() {
        let head: usize = reader.narrow()?;
        let operation = head as u64 & 3;
        if operation == ADD {
            let id = NetId(reader.varint()?);
            entries.push(Entry::read_whole(reader, id)?);
            continue;
        }
        entries.extend(old.by_ref().take(head >> 2).cloned());
        let known = old.next().ok_or(Malformed("a record is past the end of its baseline"))?;
        if operation == REPLACE {
            entries.push(Entry::read_whole(reader, known.id)?);
        } else if operation == CHANGE {
            let mut state = State::clone(&known.state);
            delta::apply(reader, &mut state.bytes)?;
            entries.push(Entry { state: Arc::new(state), ..*known });
        }
    }
    entries.extend(old.cloned());
    entries.sort_by_key(|entry| entry.id);
    if entries.windows(2).any(|pair| pair[0].id == pair[1].id) {
        return Err(Malformed("a snapshot has an entity twice"));
    }
    let size: usize = entries.iter().map(|entry| entry.state.size()).sum();
    if entries.len() > MAX_ENTRIES || size > MAX_STATE_BYTES {
        return Err(Malformed("a snapshot is over the size limit"));
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::seeded;

    /// Few ids, lengths and byte values, so that two snapshots often have some in common.
    fn snapshot(tick: u64) -> impl Strategy<Value = Snapshot> {
        let value = prop::sample::select(vec![0, 3, 70])
            .prop_flat_map(|length| prop::collection::vec(0..2_u8, length));
        let entry =
            (0..3_u8, prop::option::weighted(0.1, 0..9_u64), prop::collection::vec(value, 0..2));
        let input = prop::option::of((0..500_u64, any::<i8>(), 0..9_u64));
        (prop::collection::btree_map(0..6_u64, entry, 0..6), input).prop_map(
            move |(entries, input)| {
                let entry =
                    |(id, (interval, despawned_at, values)): (u64, (u8, _, Vec<Vec<u8>>))| {
                        let mut state = State::default();
                        for (kind, value) in (0..).zip(values) {
                            state.push(Kind(kind), &value);
                        }
                        let mode = if interval < 2 {
                            Mode::Predicted
                        } else {
                            Mode::Interpolated { interval }
                        };
                        Entry {
                            id: NetId(id),
                            mode,
                            teleports: 0,
                            despawned_at,
                            state: Arc::new(state),
                        }
                    };
                Snapshot {
                    tick,
                    timestep: Duration::from_millis(16),
                    input: input.map(|(number, buffered, presses)| InputStatus {
                        number,
                        buffered,
                        presses,
                    }),
                    entries: entries.into_iter().map(entry).collect(),
                }
            },
        )
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_snapshot_is_read_back_with_any_baseline(old in prop::option::of(snapshot(5)), new in snapshot(9)) {
            let mut bytes = Vec::new();
            new.put(&mut bytes, old.as_ref());
            prop_assert_eq!(Snapshot::read(&bytes, |_| old.as_ref()), Ok(Some(new)));
        }

        #[test]
        fn a_damaged_snapshot_is_refused_or_in_order(
            old in snapshot(5),
            new in snapshot(9),
            damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
        ) {
            let mut bytes = Vec::new();
            new.put(&mut bytes, Some(&old));
            for (place, byte) in damage {
                *place.get_mut(&mut bytes) = byte;
            }
            if let Ok(Some(read)) = Snapshot::read(&bytes, |tick| (tick == old.tick).then_some(&old)) {
                prop_assert!(read.entries.is_sorted_by(|a, b| a.id < b.id));
            }
        }
    }
}
