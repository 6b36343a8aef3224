//! The server's table of replicated entities: where each is, what changed, and its latest snapshot.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use glam::Vec3;
use smallvec::SmallVec;

use crate::{
    Kind, NetId, Stamp,
    index::Index,
    snapshot::{Slot, Snapshot, Value},
    wire::MAX_ENTITY_BYTES,
};

/// A master's row in the table. Reused after the master is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row(pub(crate) u32);

/// Where a master is, for deciding who sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// At a point, which must be [in range](crate::motion::in_range).
    At(Vec3),
    /// It has no position, so every viewer sees it.
    Everywhere,
}

/// When a change was noticed.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// World time.
    pub time: Duration,
    /// The number of fixed ticks so far.
    pub tick: u64,
}

/// A value would take its entity past [`MAX_ENTITY_BYTES`], to this size.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge(pub usize);

/// The earliest of a run of changes.
#[derive(Clone, Copy, Default)]
pub(crate) struct FirstChange {
    pub time: Duration,
    pub changed_ticks_before: u64,
}

pub(crate) struct Master {
    pub id: NetId,
    pub snapshot: Arc<Snapshot>,
    /// The number of fixed ticks in which it has changed.
    pub changed_ticks: u64,
    /// The first change after the last round before its latest change. A viewer that was current
    /// at that round has been stale since then.
    pub first_change: FirstChange,
    last_change: Option<(u64, u64)>,
    unpublished: SmallVec<[Kind; 4]>,
}

/// Every master on a server.
#[derive(Default)]
pub struct Masters {
    rows: Vec<Option<Master>>,
    free: Vec<Row>,
    unpublished: Vec<Row>,
    pub(crate) index: Index,
    pub(crate) everywhere: BTreeSet<Row>,
    stamp: Stamp,
    round: u64,
    last_id: u64,
}

impl Masters {
    /// Adds a master, which no zone holds until it is placed.
    pub fn insert(&mut self) -> (Row, NetId) {
        self.last_id += 1;
        let id = NetId(self.last_id);
        let row = self.free.pop().unwrap_or_else(|| {
            self.rows.push(None);
            Row(self.rows.len() as u32 - 1)
        });
        self.rows[row.0 as usize] = Some(Master {
            id,
            snapshot: Arc::default(),
            changed_ticks: 0,
            first_change: FirstChange::default(),
            last_change: None,
            unpublished: SmallVec::new(),
        });
        (row, id)
    }

    /// Removes a master. Its viewers hear in their next round.
    pub fn remove(&mut self, row: Row) {
        if self.rows[row.0 as usize].take().is_some() {
            self.index.remove(row.0);
            self.everywhere.remove(&row);
            self.free.push(row);
        }
    }

    pub(crate) fn get(&self, row: Row) -> Option<&Master> {
        self.rows[row.0 as usize].as_ref()
    }

    /// Says where a master is now.
    pub fn place(&mut self, row: Row, place: Place) {
        match place {
            _ if self.get(row).is_none() => {}
            Place::At(position) => {
                self.everywhere.remove(&row);
                self.index.place(row.0, position);
            }
            Place::Everywhere => {
                self.index.remove(row.0);
                self.everywhere.insert(row);
            }
        }
    }

    /// The point at which a master was last placed.
    pub fn position(&self, row: Row) -> Option<Vec3> {
        self.index.position(row.0)
    }

    /// Notes that a component changed, in constant time. It is encoded later, once.
    pub fn touch(&mut self, row: Row, kind: Kind, moment: Moment) {
        let Some(master) = &mut self.rows[row.0 as usize] else { return };
        let (round, tick) = master.last_change.replace((self.round, moment.tick)).unzip();
        master.changed_ticks += u64::from(tick != Some(moment.tick));
        if round != Some(self.round) {
            let changed_ticks_before = master.changed_ticks - 1;
            master.first_change = FirstChange { time: moment.time, changed_ticks_before };
        }
        if master.unpublished.is_empty() {
            self.unpublished.push(row);
        }
        if !master.unpublished.contains(&kind) {
            master.unpublished.push(kind);
        }
    }

    /// Takes the components touched since the last call, for the caller to publish.
    pub fn take_touched(&mut self) -> Vec<(Row, NetId, Kind)> {
        let mut touched = Vec::with_capacity(self.unpublished.len());
        for row in self.unpublished.drain(..) {
            if let Some(Master { id, unpublished, .. }) = &mut self.rows[row.0 as usize] {
                touched.extend(unpublished.drain(..).map(|kind| (row, *id, kind)));
            }
        }
        touched
    }

    /// Starts the next place in the server's order, which values published from now on will have.
    pub fn advance(&mut self) -> Stamp {
        self.stamp.0 += 1;
        self.stamp
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Makes `value` the one that viewers get. A value equal to the last is no change.
    pub fn publish(
        &mut self,
        row: Row,
        kind: Kind,
        value: Option<Value>,
        now: Duration,
    ) -> Result<(), TooLarge> {
        let Some(master) = &mut self.rows[row.0 as usize] else { return Ok(()) };
        let old = master.snapshot.slot(kind).and_then(|slot| slot.value.as_deref());
        let unchanged = match (old, &value) {
            (Some(old), Some(new)) => old.bytes == new.bytes && old.only_for == new.only_for,
            (old, new) => old.is_none() && new.is_none(),
        };
        if unchanged {
            return Ok(());
        }
        let others = master.snapshot.values().filter(|(other, _)| *other != kind);
        let size =
            others.map(|(_, value)| value).chain(&value).map(|value| value.bytes.len()).sum();
        if size > MAX_ENTITY_BYTES {
            return Err(TooLarge(size));
        }
        let slot = Slot { kind, stamp: self.stamp, changed_at: now, value: value.map(Arc::new) };
        Arc::make_mut(&mut master.snapshot).set(slot);
        Ok(())
    }

    /// Call after publishing and before the viewers' rounds.
    pub fn begin_round(&mut self) {
        self.round += 1;
        self.index.rebuild();
    }

    /// The masters within `radius` of `centre`, in the order of their ids.
    pub fn within(&self, centre: Vec3, radius: f32) -> Vec<NetId> {
        let mut found = Vec::new();
        self.index.visit(centre, Vec3::splat(radius), |key, position| {
            if position.distance(centre) <= radius {
                found.extend(self.get(Row(key)).map(|master| master.id));
            }
        });
        found.sort_unstable();
        found.dedup();
        found
    }
}
