//! The server's side of one viewer: what it holds, what is due, and what is on its way.
//!
//! Each record carries everything that changed since the last record that the viewer acknowledged.
//! Any one record therefore brings a replica fully up to its stamp, whatever was lost before it.

mod flights;
mod interest;
mod packing;
mod pair;
mod transfers;
mod window;

use std::{collections::BTreeMap, time::Duration};

pub use self::interest::{Eye, Outlook, Own};
use self::{
    flights::{Cargo, Flights},
    interest::Sighting,
    pair::Pair,
};
use crate::{
    NetId, ViewerId,
    masters::{Masters, Row},
    motion::Segment,
    snapshot::{Audience, Lens},
    wire::{actions::Introduced, messages::Ack, state::MAX_ALIASES},
    zones::{Bounds, Staleness},
};

/// The settings and time of one round.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    /// World time.
    pub now: Duration,
    /// The time until the next round.
    pub interval: Duration,
    /// How long a component must stay unchanged to be sent although no bound asks for it.
    pub settle: Duration,
    /// The share of the outermost radius by which a replica must pass the edge to be removed.
    pub edge_margin: f32,
}

/// Whether a viewer has an entity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// It was not in view in the last round.
    Absent,
    /// It is in view, and the viewer has yet to acknowledge that.
    Entering,
    /// The viewer has a replica.
    Present,
}

/// How one replica stands against its bounds.
#[derive(Clone, Copy, Debug)]
pub struct PairStatus {
    /// The entity.
    pub id: NetId,
    /// The bounds that applied in the last round.
    pub bounds: Bounds,
    /// The index of the innermost zone that held it then.
    pub zone: u8,
    /// How far behind the master the viewer's last update is.
    pub staleness: Staleness,
    /// The segment in the viewer's last update.
    pub sent_segment: Option<Segment>,
}

/// A removal that the viewer has not acknowledged. Its alias stays taken until it does.
struct Leaving {
    alias: u32,
    /// The top of its hierarchy, whose members leave together.
    root: Row,
    /// The first packet that could carry this removal; earlier ones belong to an earlier stay.
    since_packet: u64,
    /// `None` while it has to be sent.
    last_packet: Option<u64>,
}

/// One receiver of replicas.
pub struct Viewer {
    id: ViewerId,
    /// Sorted by row.
    pairs: Vec<Pair>,
    leaving: BTreeMap<NetId, Leaving>,
    free_aliases: Vec<u32>,
    next_alias: u32,
    flights: Flights,
    commits_sent: u64,
    commits_acked: u64,
    outgoing: Vec<Vec<u8>>,
    deferred: usize,
    // Kept between rounds for their capacity only.
    sightings: Vec<Sighting>,
    old_pairs: Vec<Pair>,
    due: Vec<usize>,
}

impl Viewer {
    /// A viewer that holds nothing yet.
    pub fn new(id: ViewerId) -> Self {
        Self {
            id,
            pairs: Vec::new(),
            leaving: BTreeMap::new(),
            free_aliases: Vec::new(),
            next_alias: 0,
            flights: Flights::default(),
            commits_sent: 0,
            commits_acked: 0,
            outgoing: Vec::new(),
            deferred: 0,
            sightings: Vec::new(),
            old_pairs: Vec::new(),
            due: Vec::new(),
        }
    }

    /// Works out what the viewer sees and packs what is due.
    pub fn round(&mut self, masters: &Masters, round: &Round, outlook: &Outlook) {
        self.resend_lost(round.now);
        let holds = |row| {
            masters.get(row).is_some_and(|master| pair_of(&self.pairs, row, master.id).is_some())
        };
        outlook.survey(self.id, masters, round.edge_margin, holds, &mut self.sightings);
        self.match_pairs(masters);
        self.due.clear();
        for (at, pair) in self.pairs.iter_mut().enumerate() {
            let master = masters.get(pair.row).expect("pairs were just matched with masters");
            pair.due = pair.is_due(master, round);
            self.due.extend(pair.due.then_some(at));
        }
        self.pack(masters, round);
    }

    /// Merges last round's pairs with this round's sightings.
    fn match_pairs(&mut self, masters: &Masters) {
        let mut old_pairs = std::mem::replace(&mut self.pairs, std::mem::take(&mut self.old_pairs));
        let sightings = std::mem::take(&mut self.sightings);
        let mut old = old_pairs.drain(..).peekable();
        for sighting in &sightings {
            let Some(master) = masters.get(sighting.row) else { continue };
            while let Some(gone) = old.next_if(|pair| {
                pair.row < sighting.row || (pair.row == sighting.row && pair.id != master.id)
            }) {
                self.leave(&gone);
            }
            let kept = old.next_if(|pair| pair.row == sighting.row);
            let pair = kept.or_else(|| self.enter(sighting.row, master.id));
            if let Some(mut pair) = pair {
                pair.observe(sighting, master, self.flights.next_sequence());
                self.pairs.push(pair);
            }
        }
        old.for_each(|gone| self.leave(&gone));
        (self.old_pairs, self.sightings) = (old_pairs, sightings);
    }

    fn enter(&mut self, row: Row, id: NetId) -> Option<Pair> {
        // Under its old alias, a returning entity is the same replica if the removal was lost.
        let returning = self.leaving.remove(&id).map(|leaving| leaving.alias);
        let alias = returning.or_else(|| self.free_aliases.pop()).or_else(|| {
            (self.next_alias < MAX_ALIASES).then(|| {
                self.next_alias += 1;
                self.next_alias - 1
            })
        })?;
        let mut pair = Pair::new(self.id, row, id, alias, self.flights.next_sequence());
        pair.announced = returning.is_some();
        // The viewer may have predicted an action on an earlier replica of this entity.
        pair.after_commit = self.commits_sent;
        Some(pair)
    }

    fn leave(&mut self, pair: &Pair) {
        if pair.announced {
            let root = pair.family.map_or(pair.row, |(root, _)| root);
            let since_packet = self.flights.next_sequence();
            self.leaving.insert(
                pair.id,
                Leaving { alias: pair.alias, root, since_packet, last_packet: None },
            );
        } else {
            self.free_aliases.push(pair.alias);
        }
    }

    fn resend_lost(&mut self, now: Duration) {
        self.flights.detect_losses(now, |sequence, cargo| match cargo {
            Cargo::Fragment(..) => {}
            Cargo::Values(row, _) => {
                if let Some(pair) = find(&mut self.pairs, row).filter(|p| p.last_packet == sequence)
                {
                    pair.forced |= !pair.expendable;
                }
            }
            Cargo::Leave(id) => {
                if let Some(leaving) = self.leaving.get_mut(&id) {
                    leaving.last_packet.take_if(|last| *last == sequence);
                }
            }
        });
    }

    /// Takes an acknowledgement. Numbers of packets that are not on their way are ignored.
    pub fn handle_ack(&mut self, ack: &Ack, now: Duration) {
        self.commits_acked = self.commits_acked.max(ack.commits);
        self.flights.acknowledge(&ack.packets, now, |sequence, cargo| match cargo {
            Cargo::Fragment(..) => {}
            Cargo::Values(row, stamp) => {
                if let Some(pair) = find(&mut self.pairs, row) {
                    pair.in_transfer &= pair.last_packet != sequence;
                    if pair.since_packet <= sequence {
                        pair.acked = pair.acked.max(Some(stamp));
                    }
                }
            }
            Cargo::Leave(id) => {
                if self.leaving.get(&id).is_some_and(|leaving| leaving.since_packet <= sequence) {
                    self.free_aliases.extend(self.leaving.remove(&id).map(|leaving| leaving.alias));
                }
            }
        });
    }

    /// Acknowledges and discards this round's packets, for a viewer inside the server's own app.
    pub fn acknowledge_all(&mut self, now: Duration) {
        self.outgoing.clear();
        self.handle_ack(&Ack { packets: vec![0..=u64::MAX], commits: self.commits_sent }, now);
    }

    /// Whether the viewer has this entity, and may see a component of it with this audience.
    /// `controls` is how things stand now, which may have changed since the last round.
    pub fn admits(&self, row: Row, id: NetId, audience: Audience, controls: bool) -> bool {
        pair_of(&self.pairs, row, id).is_some_and(|pair| {
            Lens { controls: controls && pair.lens.controls, ..pair.lens }.admits(audience)
        })
    }

    /// Whether the next commit may carry such a write. If so, later values of the entity will wait
    /// at the viewer for that commit, which the caller must then send and count.
    pub fn include_in_next_commit(
        &mut self,
        row: Row,
        id: NetId,
        audience: Audience,
        controls: impl FnOnce() -> bool,
    ) -> bool {
        let admitted =
            self.admits(row, id, audience, audience == Audience::Controller && controls());
        if admitted && let Some(pair) = find(&mut self.pairs, row) {
            pair.after_commit = self.commits_sent + 1;
            // The viewer will hold something other than the snapshot that its bounds are measured from.
            pair.forced = true;
        }
        admitted
    }

    /// Counts a commit that the caller is sending.
    pub fn count_commit(&mut self) {
        self.commits_sent += 1;
    }

    /// Brings a new master into view with the next commit. The next round keeps it or removes it.
    pub fn introduce(&mut self, row: Row, id: NetId) -> Option<Introduced> {
        let at = self.pairs.partition_point(|pair| pair.row < row);
        if self.pairs.get(at).is_some_and(|pair| pair.row == row) {
            let former_occupant = self.pairs.remove(at);
            self.leave(&former_occupant);
        }
        let mut pair = self.enter(row, id)?;
        (pair.announced, pair.lens.zone) = (true, 0);
        let introduced = Introduced { id, alias: pair.alias, after_packet: pair.since_packet - 1 };
        self.pairs.insert(at, pair);
        Some(introduced)
    }

    /// The smoothed round trip, once one has been measured.
    pub fn round_trip(&self) -> Option<Duration> {
        self.flights.round_trip.map(|(mean, _)| mean)
    }

    /// Whether the viewer has this entity.
    pub fn presence(&self, row: Row, id: NetId) -> Presence {
        match pair_of(&self.pairs, row, id) {
            None => Presence::Absent,
            Some(pair) if pair.acked.is_none() => Presence::Entering,
            Some(_) => Presence::Present,
        }
    }

    /// Takes the datagrams that the last round made.
    pub fn drain_outgoing(&mut self) -> impl Iterator<Item = Vec<u8>> {
        self.outgoing.drain(..)
    }

    /// How many updates were due in the last round but did not fit, and so missed their bounds.
    pub fn deferred(&self) -> usize {
        self.deferred
    }

    /// How each of the viewer's replicas stands.
    pub fn statuses(&self, masters: &Masters, now: Duration) -> impl Iterator<Item = PairStatus> {
        self.pairs.iter().filter_map(move |pair| {
            pair.status(masters.get(pair.row).filter(|master| master.id == pair.id)?, now)
        })
    }
}

fn find(pairs: &mut [Pair], row: Row) -> Option<&mut Pair> {
    let at = pairs.binary_search_by_key(&row, |pair| pair.row).ok()?;
    Some(&mut pairs[at])
}

fn pair_of(pairs: &[Pair], row: Row, id: NetId) -> Option<&Pair> {
    let at = pairs.binary_search_by_key(&row, |pair| pair.row).ok()?;
    Some(&pairs[at]).filter(|pair| pair.id == id)
}
