//! The server's side of one viewer: what it holds, what is due, and what is on its way.
//!
//! Each record carries everything that changed since the last record that the viewer acknowledged.
//! Any one record therefore brings a replica fully up to its stamp, whatever was lost before it.

mod clarity;
mod content;
mod interest;
mod jobs;
mod leaves;
mod packing;
mod pair;
mod places;
mod regions;
mod replicas;
mod sent_packets;
mod terms;
#[cfg(test)]
mod tests;
mod transfers;
mod watch;

use std::time::Duration;

use self::{clarity::Clarity, pair::Pair, replicas::Replicas, watch::Watch};
pub use self::{
    interest::{Eye, Outlook, Own},
    packing::{Desk, Totals},
    regions::Regions,
};
use crate::{
    NetId, ViewerId,
    budget::Bucket,
    congestion::SharedCongestion,
    masters::{Masters, Row},
    motion::Segment,
    schedule::{Reserve, Scheduler, Standing},
    snapshot::{Audience, Lens},
    wire::{ack::Ack, actions::Introduced},
    zones::{Bounds, Staleness},
};

/// The settings and time of one round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Round {
    /// World time.
    pub now: Duration,
    /// The time on the clock of the connections, which never jumps. Packets are timed by it.
    pub real_time: Duration,
    /// The time until the next round.
    pub interval: Duration,
    /// How long a component must stay unchanged to be sent although no bound asks for it.
    pub settle: Duration,
    /// The share of the outermost radius by which a replica must pass the edge to be removed.
    pub edge_margin: f32,
    /// For how many seconds ahead areas of influence are predicted.
    pub look_ahead: f32,
    /// Orders the updates that do not all fit.
    pub scheduler: Scheduler,
}

impl Round {
    fn stretch(&self) -> f32 {
        1.0 + self.edge_margin
    }

    /// How far an area of influence grows for this top speed.
    fn lead(&self, top_speed: f32) -> f32 {
        top_speed * self.look_ahead
    }

    /// The settings that a wait worked out in an earlier round depends on.
    fn terms(&self) -> [u32; 3] {
        [self.edge_margin.to_bits(), self.look_ahead.to_bits(), self.interval.as_micros() as u32]
    }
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
    pub zone: usize,
    /// How far behind the master the viewer's last update is.
    pub staleness: Staleness,
    /// The segment in the viewer's last update.
    pub sent_segment: Option<Segment>,
}

/// One receiver of replicas. A round is [`survey`](Self::survey), then [`pack`](Self::pack).
pub struct Viewer {
    watch: Watch,
    replicas: Replicas,
    clarity: Clarity,
    bucket: Bucket,
    reserve: Reserve,
    /// The bytes that its budget and its link allow this round.
    room: usize,
}

impl Viewer {
    /// A viewer that holds nothing yet, and sends what its connection's `congestion` controller allows.
    pub fn new(id: ViewerId, congestion: SharedCongestion) -> Self {
        Self {
            watch: Watch::default(),
            replicas: Replicas::new(id, congestion),
            clarity: Clarity::default(),
            bucket: Bucket::default(),
            reserve: Reserve::default(),
            room: 0,
        }
    }

    /// Works out what the viewer sees and what is due. Adds to the desk's jobs those that should go
    /// first, within `budget` bytes a second.
    pub fn survey(
        &mut self,
        masters: &Masters,
        round: &Round,
        outlook: &Outlook,
        budget: Option<u64>,
        desk: &mut Desk,
    ) {
        self.clarity.advance(round.now);
        self.replicas.resend_lost(round.real_time, |row| self.watch.wake(row));
        self.watch.round(masters, round, outlook, &mut self.replicas, &mut desk.lists);
        desk.totals.watched += self.watch.len();
        self.room = self.bucket.room(budget, round.now, round.interval);
        self.offer(masters, round, desk);
    }

    /// Brings into the processor's caches what a round of these viewers is about to read.
    ///
    /// On a large server none of it is there, and a round follows one pointer after another. Short
    /// loops over many viewers let the processor fetch from them all at once.
    pub fn warm<'a>(viewers: impl Iterator<Item = &'a Self> + Clone) {
        let mut sum = 0;
        for Self { watch, replicas, .. } in viewers.clone() {
            sum ^= watch.warm()
                ^ replicas.sent_packets.congestion.prefetch()
                ^ replicas
                    .sent_packets
                    .oldest_contents()
                    .first()
                    .and_then(|it| it.alias())
                    .unwrap_or(0);
        }
        for Self { replicas, .. } in viewers {
            let acknowledged =
                replicas.sent_packets.oldest_contents().iter().filter_map(|it| it.alias());
            sum = acknowledged
                .filter_map(|alias| replicas.pairs[alias as usize].as_ref())
                .fold(sum, |sum, pair| sum ^ pair.warm());
        }
        std::hint::black_box(sum);
    }

    /// Takes an acknowledgement that came at `now`, on the clock of [`Round::real_time`]. Numbers of
    /// packets that are not in flight are ignored.
    pub fn handle_ack(&mut self, ack: &Ack, now: Duration) {
        self.replicas.handle_ack(ack, now);
    }

    /// Acknowledges all that has been sent, for a viewer inside the server's own app.
    pub fn acknowledge_all(&mut self, now: Duration) {
        let packets = std::iter::once(0..=u64::MAX).collect();
        self.handle_ack(&Ack { packets, commits: self.replicas.commits_sent }, now);
    }

    fn pair(&self, row: Row, id: NetId) -> Option<&Pair> {
        Some(self.replicas.get(self.watch.alias(row)?)).filter(|pair| pair.id == id)
    }

    /// Whether the viewer has this entity, and may see a component of it with this audience.
    /// `controls` is how things stand now, which may have changed since the last round.
    pub fn admits(&self, row: Row, id: NetId, audience: Audience, controls: bool) -> bool {
        self.pair(row, id).is_some_and(|pair| {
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
        if admitted && let Some(alias) = self.watch.alias(row) {
            let next_commit = self.replicas.commits_sent + 1;
            let pair = self.replicas.get_mut(alias);
            // The viewer will hold something other than the snapshot that its bounds are measured from.
            (pair.after_commit, pair.forced) = (next_commit, true);
            self.watch.wake(row);
        }
        admitted
    }

    /// Counts a commit that the caller is sending.
    pub fn count_commit(&mut self) {
        self.replicas.commits_sent += 1;
    }

    /// Brings a new master into view with the next commit. The next round keeps it or removes it.
    pub fn introduce(&mut self, row: Row, id: NetId) -> Option<Introduced> {
        let alias = self.replicas.enter(row, id)?;
        if let Some(former_occupant) = self.watch.alias(row) {
            self.replicas.leave(former_occupant);
        }
        self.watch.hold(row, alias);
        let pair = self.replicas.get_mut(alias);
        (pair.announced, pair.lens.zone) = (true, 0);
        Some(Introduced { id, alias, after_packet: pair.since_packet - 1 })
    }

    /// The smoothed round trip, once one has been measured.
    pub fn round_trip(&self) -> Option<Duration> {
        self.replicas.sent_packets.congestion.lock().round_trip()
    }

    /// The bytes a second that its link has been found to carry, while that is what limits it.
    pub fn congested_rate(&self) -> Option<u64> {
        self.replicas.sent_packets.congestion.lock().congested_rate()
    }

    /// How each of its zones has been served, out to the last that has had an update.
    pub fn standings(&self) -> impl Iterator<Item = Standing> {
        self.clarity.standings()
    }

    /// Notes that a reliable message about this entity is being sent, so that its despawn follows that.
    pub fn note_message_about(&mut self, row: Row, id: NetId) {
        if self.presence(row, id) == Presence::Present {
            self.replicas.leaves.named.insert(id);
        }
    }

    /// Has the next round hold back the despawns of these entities, since messages about them have
    /// yet to leave.
    pub fn await_messages_about(&mut self, ids: impl Iterator<Item = NetId>) {
        let awaited = &mut self.replicas.leaves.awaited;
        awaited.extend(ids);
        awaited.sort_unstable();
        awaited.dedup();
    }

    /// Notes that the viewer has come from another server, so that its next round tells it of the
    /// despawns that it may have missed on the way.
    pub fn note_arrival(&mut self) {
        self.replicas.has_just_arrived = true;
    }

    /// Whether a despawn has been lost on its way to the viewer, and is still not acknowledged.
    pub fn has_lost_despawns(&self) -> bool {
        self.replicas.leaves.has_lost_despawns()
    }

    /// Whether the viewer has this entity. A despawned one counts until the viewer acknowledges that.
    pub fn presence(&self, row: Row, id: NetId) -> Presence {
        match self.pair(row, id) {
            None => self.replicas.leaves.presence_of_despawned(id),
            Some(pair) if pair.acked.is_none() => Presence::Entering,
            Some(_) => Presence::Present,
        }
    }

    /// How each of the viewer's replicas stands. Of one that is behind when this is first called, the
    /// values may not be known until its next update.
    pub fn statuses(
        &mut self,
        masters: &Masters,
        now: Duration,
    ) -> impl Iterator<Item = PairStatus> {
        self.replicas.is_inspected = true;
        self.replicas.pairs.iter_mut().flatten().filter_map(move |pair| {
            let master = masters.get(pair.row).filter(|master| master.id == pair.id)?;
            pair.keep_values(master);
            pair.status(master, now)
        })
    }
}
