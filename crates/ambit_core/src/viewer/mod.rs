//! The server's side of one viewer: what it holds, what is due, and what is on its way.
//!
//! Each record carries everything that changed since the last record that the viewer acknowledged.
//! Any one record therefore brings a replica fully up to its stamp, whatever was lost before it.

mod flights;
mod interest;
mod packing;
mod pair;

use std::{collections::BTreeMap, time::Duration};

use glam::Vec3;

use self::{
    flights::{Cargo, Flights},
    interest::Sighting,
    pair::Pair,
};
use crate::{
    NetId, ViewerId,
    masters::{Masters, Row},
    motion::Segment,
    wire::{messages::Ack, state::MAX_ALIASES},
    zones::{Bounds, Staleness, Zones},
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

/// A state packet to send.
#[derive(Debug)]
pub enum Outgoing {
    /// It fits one datagram, and may be lost.
    Datagram(Vec<u8>),
    /// It holds one large entity, and must be delivered reliably.
    Bulk(Vec<u8>),
}

/// How one replica stands against its bounds.
#[derive(Clone, Copy, Debug)]
pub struct PairStatus {
    /// The entity.
    pub id: NetId,
    /// The bounds that applied in the last round.
    pub bounds: Bounds,
    /// How far behind the master the viewer's last update is.
    pub staleness: Staleness,
    /// The segment in the viewer's last update.
    pub sent_segment: Option<Segment>,
}

/// A removal that the viewer has not acknowledged. Its alias stays taken until it does.
struct Leaving {
    alias: u32,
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
    outgoing: Vec<Outgoing>,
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

    /// Works out what the viewer sees and packs what is due. It gets every change to the rows in
    /// `controlled`, wherever they are.
    pub fn round<'a>(
        &mut self,
        masters: &Masters,
        round: &Round,
        pivots: impl Iterator<Item = (Vec3, &'a Zones)>,
        controlled: impl Iterator<Item = Row>,
    ) {
        self.resend_lost(round.now);
        interest::survey(masters, pivots, controlled, round.edge_margin, &mut self.sightings);
        self.match_pairs(masters);
        self.due.clear();
        for (at, pair) in self.pairs.iter_mut().enumerate() {
            let master = masters.get(pair.row).expect("pairs were just matched with masters");
            if pair.update_due(master, self.id, round) {
                self.due.push(at);
            }
        }
        self.pack(masters, round.now);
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
            let pair =
                kept.or_else(|| sighting.inside.then(|| self.enter(sighting.row, master.id))?);
            if let Some(mut pair) = pair {
                (pair.bounds, pair.distance) = (sighting.bounds, sighting.distance);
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
        let mut pair = Pair::new(row, id, alias, self.flights.next_sequence());
        pair.announced = returning.is_some();
        // The viewer may have predicted an action on an earlier replica of this entity.
        pair.after_commit = self.commits_sent;
        Some(pair)
    }

    fn leave(&mut self, pair: &Pair) {
        if pair.announced {
            let since_packet = self.flights.next_sequence();
            self.leaving
                .insert(pair.id, Leaving { alias: pair.alias, since_packet, last_packet: None });
        } else {
            self.free_aliases.push(pair.alias);
        }
    }

    fn resend_lost(&mut self, now: Duration) {
        self.flights.detect_losses(now, |sequence, cargo| match *cargo {
            Cargo::Values(row, _) => {
                if let Some(pair) = find(&mut self.pairs, row).filter(|p| p.last_packet == sequence)
                {
                    pair.forced = true;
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
        self.flights.acknowledge(&ack.packets, now, |sequence, cargo| match *cargo {
            Cargo::Values(row, stamp) => {
                if let Some(pair) =
                    find(&mut self.pairs, row).filter(|p| p.since_packet <= sequence)
                {
                    pair.acked = pair.acked.max(Some(stamp));
                    pair.in_bulk &= pair.last_packet != sequence;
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

    /// Counts a commit that the caller is about to send.
    pub fn begin_commit(&mut self) {
        self.commits_sent += 1;
    }

    /// Whether the commit just begun may carry a write to this entity. If so, later values of the
    /// entity will wait at the viewer for that commit.
    pub fn include_in_commit(&mut self, row: Row, id: NetId) -> bool {
        let Some(pair) = find(&mut self.pairs, row).filter(|pair| pair.id == id) else {
            return false;
        };
        pair.after_commit = self.commits_sent;
        // The viewer will hold something other than the snapshot that its bounds are measured from.
        pair.forced = true;
        true
    }

    /// Takes the packets that the last round made.
    pub fn drain_outgoing(&mut self) -> impl Iterator<Item = Outgoing> {
        self.outgoing.drain(..)
    }

    /// How many updates were due in the last round but did not fit, and so missed their bounds.
    pub fn deferred(&self) -> usize {
        self.deferred
    }

    /// How each of the viewer's replicas stands.
    pub fn statuses(&self, masters: &Masters, now: Duration) -> impl Iterator<Item = PairStatus> {
        self.pairs.iter().filter_map(move |pair| {
            pair.status(masters.get(pair.row).filter(|master| master.id == pair.id)?, self.id, now)
        })
    }
}

fn find(pairs: &mut [Pair], row: Row) -> Option<&mut Pair> {
    let at = pairs.binary_search_by_key(&row, |pair| pair.row).ok()?;
    Some(&mut pairs[at])
}
