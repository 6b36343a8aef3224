//! The server's table of replicated entities: where each is, what changed, and its latest snapshot.

mod despawned;
mod forest;
mod index;
mod latest;
mod news;
mod placement;
mod reach;

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use smallvec::SmallVec;

pub use self::{
    despawned::{Despawned, Exposure},
    placement::{Place, Traits},
    reach::Lookout,
};
pub(crate) use self::{
    forest::Spread,
    index::{Among, Body},
    news::{BROKE, CHANGED, News, STIRRED},
    placement::{MAX_DEPTH, Scope, Whereabouts},
};
use self::{index::Index, latest::Latest, news::Bulletin};
use crate::{
    Key, Kind, NetId, Stamp,
    snapshot::{Audience, Slot, Snapshot, Value},
    wire::MAX_ENTITY_BYTES,
};

/// A master's row in the table. Reused after the master is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub(crate) u32);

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
    /// World time.
    pub nanos: u64,
    pub changed_ticks_before: u64,
}

/// What viewers read comes first, in two cache lines.
#[repr(C, align(64))]
pub(crate) struct Master {
    pub id: NetId,
    pub snapshot: Arc<Snapshot>,
    /// The largest stamp of any of the snapshot's slots.
    pub stamp: Stamp,
    /// The number of fixed ticks in which it has changed.
    pub changed_ticks: u64,
    /// The first change after the last round before its latest change. A viewer that was current
    /// at that round has been stale since then.
    pub first_change: FirstChange,
    pub latest: Latest,
    pub traits: Traits,
    pub children: Vec<Row>,
    /// `None` until it is placed.
    pub place: Option<Place>,
    inserted_in_round: u64,
    first_placed_in_round: Option<u64>,
    last_change: Option<(u64, u64)>,
    unpublished: SmallVec<[Kind; 4]>,
    /// Kinds whose values did not fit, to try again when another changes.
    refused: Vec<Kind>,
}

impl Master {
    /// Reads from both those lines. See [`Viewer::warm`](crate::viewer::Viewer::warm).
    pub fn warm(&self) -> u32 {
        self.stamp.0 as u32 ^ u32::from(self.latest.values_after(self.stamp).is_some())
    }
}

/// Every master on a server.
#[derive(Default)]
pub struct Masters {
    rows: Vec<Option<Master>>,
    free: Vec<Row>,
    /// The rows of those despawned since the last round. Viewers find a despawn by its row, so these
    /// are not reused before the next.
    vacated: Vec<Row>,
    despawned: HashMap<NetId, Box<Despawned>>,
    despawned_earlier: HashMap<NetId, Box<Despawned>>,
    /// How long a despawn is kept for the viewers that are on their way from another server.
    pub despawn_history: std::time::Duration,
    unpublished: Vec<Row>,
    pub(crate) index: Index,
    placeless: BTreeSet<(Scope, Row)>,
    /// The news since the last round, and the news that it had.
    pending: Bulletin,
    published: Bulletin,
    /// Whether any of the latter is [`STIRRED`], and whether any of those has no position.
    pub(crate) any_stirred: bool,
    pub(crate) placeless_stirred: bool,
    stamp: Stamp,
    round: u64,
    last_id: u64,
    buffer: Vec<u8>,
    /// While this is `Some`, it gathers each touch. [`Kind::EXISTS`] stands for a master's traits, and
    /// for its removal.
    pub log: Option<Vec<Key>>,
}

impl Masters {
    /// Adds a master, which no zone holds until it is placed.
    pub fn insert(&mut self) -> (Row, NetId) {
        self.last_id += 1;
        let id = NetId(self.last_id);
        (self.insert_as(id), id)
    }

    /// The last id that [`insert`](Self::insert) has given.
    pub fn last_id(&self) -> u64 {
        self.last_id
    }

    /// Keeps [`insert`](Self::insert) from giving any id up to this.
    pub fn reserve_ids(&mut self, up_to: u64) {
        self.last_id = self.last_id.max(up_to);
    }

    /// Like [`insert`](Self::insert), for a master that has its id already.
    pub fn insert_as(&mut self, id: NetId) -> Row {
        if self.any_despawned() {
            self.despawned.remove(&id);
        }
        if !self.despawned_earlier.is_empty() {
            self.despawned_earlier.remove(&id);
        }
        let row = self.free.pop().unwrap_or_else(|| {
            self.rows.push(None);
            Row(self.rows.len() as u32 - 1)
        });
        self.rows[row.0 as usize] = Some(Master {
            id,
            snapshot: Arc::default(),
            stamp: Stamp::default(),
            traits: Traits::default(),
            children: Vec::new(),
            place: None,
            inserted_in_round: self.round,
            first_placed_in_round: None,
            changed_ticks: 0,
            first_change: FirstChange::default(),
            latest: Latest::NONE,
            last_change: None,
            unpublished: SmallVec::new(),
            refused: Vec::new(),
        });
        row
    }

    /// Removes a master. In their next round, its viewers hear that it is out of view.
    pub fn remove(&mut self, row: Row) {
        if self.take_out(row).is_none() {
            return;
        }
        // In a cluster its id may be back before the next round. In the same row, viewers would take
        // it for the old master, and keep the components that it has lost meanwhile.
        let unused = if self.log.is_some() { &mut self.vacated } else { &mut self.free };
        unused.push(row);
    }

    fn take_out(&mut self, row: Row) -> Option<Master> {
        self.unfile(row);
        self.pending.post(row, STIRRED);
        let mut master = self.rows[row.0 as usize].take()?;
        if let Some(log) = &mut self.log {
            log.push((master.id, Kind::EXISTS));
        }
        for child in std::mem::take(&mut master.children) {
            self.unfile(child);
        }
        Some(master)
    }

    /// Whether no round has run since the master was first placed, so that no viewer has had it yet.
    pub fn is_new(&self, row: Row) -> bool {
        self.get(row).is_some_and(|master| {
            master.first_placed_in_round.is_none_or(|round| round == self.round)
        })
    }

    /// Whether the master has neither changed nor moved for some rounds.
    pub fn is_quiet(&self, row: Row) -> bool {
        let changed_in =
            |master: &Master| master.last_change.map_or(master.inserted_in_round, |it| it.0);
        !self.index.is_moving(row.0)
            && self
                .get(row)
                .is_some_and(|master| self.round - changed_in(master) > index::REST_AFTER.into())
    }

    /// The number of rounds so far.
    pub fn rounds(&self) -> u64 {
        self.round
    }

    fn get_mut(&mut self, row: Row) -> Option<&mut Master> {
        self.rows[row.0 as usize].as_mut()
    }

    pub(crate) fn get(&self, row: Row) -> Option<&Master> {
        self.rows[row.0 as usize].as_ref()
    }

    /// Adds a key to the [`log`](Self::log) although it has not changed.
    pub fn note_for_peers(&mut self, key: Key) {
        if let Some(log) = &mut self.log {
            log.push(key);
        }
    }

    /// Notes that a component changed, in constant time. It is encoded later, once.
    pub fn touch(&mut self, row: Row, kind: Kind, moment: Moment) {
        let Some(master) = &mut self.rows[row.0 as usize] else { return };
        self.log.iter_mut().for_each(|log| log.push((master.id, kind)));
        let (round, tick) = master.last_change.replace((self.round, moment.tick)).unzip();
        master.changed_ticks += u64::from(tick != Some(moment.tick));
        if round != Some(self.round) {
            let changed_ticks_before = master.changed_ticks - 1;
            master.first_change =
                FirstChange { nanos: moment.time.as_nanos() as u64, changed_ticks_before };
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

    /// Brings into the processor's caches what publishing these will read, as
    /// [`Viewer::warm`](crate::viewer::Viewer::warm) does.
    pub fn warm(&self, touched: &[(Row, NetId, Kind)]) {
        let snapshots = || {
            touched.iter().filter_map(|(row, _, kind)| Some((&*self.get(*row)?.snapshot, *kind)))
        };
        let sizes = snapshots().flat_map(|(snapshot, _)| &snapshot.slots).map(|slot| slot.size);
        std::hint::black_box(sizes.fold(0, u32::wrapping_add));
        let values =
            snapshots().filter_map(|(snapshot, kind)| snapshot.slot(kind)?.value.as_deref());
        std::hint::black_box(
            values.filter_map(|value| value.bytes.first()).fold(0, |sum, byte| sum ^ byte),
        );
    }

    /// Starts the next place in the server's order, which values published from now on will have.
    pub fn advance(&mut self) -> Stamp {
        self.stamp.0 += 1;
        self.stamp
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// Makes `value` the one that viewers get. Returns false if it equals the last.
    pub fn publish(
        &mut self,
        row: Row,
        kind: Kind,
        value: Option<Value>,
        now: Duration,
    ) -> Result<bool, TooLarge> {
        let Some(master) = &mut self.rows[row.0 as usize] else { return Ok(false) };
        let old = master.snapshot.slot(kind).and_then(|slot| slot.value.as_deref());
        let unchanged = match (old, &value) {
            (Some(old), Some(new)) => old.bytes == new.bytes && old.audience == new.audience,
            (old, new) => old.is_none() && new.is_none(),
        };
        if unchanged {
            return Ok(false);
        }
        let own_size = value.as_ref().map_or(0, |value| value.bytes.len());
        let others = master.snapshot.slots.iter().filter(|slot| slot.kind != kind);
        let size = own_size + others.map(|slot| slot.size as usize).sum::<usize>();
        master.refused.retain(|refused| *refused != kind);
        if size > MAX_ENTITY_BYTES {
            master.refused.push(kind);
            return Err(TooLarge(size));
        }
        let audience = value.as_ref().or(old).map(|value| value.audience).unwrap_or_default();
        let expendable = value.as_ref().is_some_and(|value| value.expendable) && old.is_some();
        let is_gradual = old
            .zip(value.as_ref())
            .is_some_and(|(old, new)| old.audience == new.audience && !new.breaks_with(old));
        let broke_at = master
            .snapshot
            .slot(kind)
            .filter(|_| is_gradual)
            .map_or(self.stamp, |slot| slot.broke_at);
        self.pending.post(
            row,
            if is_gradual && audience == Audience::Everyone { CHANGED } else { CHANGED | BROKE },
        );
        let (stamp, size) = (self.stamp, own_size as u32);
        let slot = Slot {
            expendable,
            kind,
            stamp,
            broke_at,
            changed_at: now,
            value: None,
            size,
            audience,
        };
        Arc::make_mut(&mut master.snapshot).set(slot, value);
        (master.stamp, master.latest) =
            (stamp, Latest::of(&master.snapshot, stamp, &mut self.buffer));
        let tick = master.last_change.map_or(0, |(_, tick)| tick);
        for kind in std::mem::take(&mut master.refused) {
            self.touch(row, kind, Moment { time: now, tick });
        }
        Ok(true)
    }
}
