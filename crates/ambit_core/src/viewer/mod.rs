//! The server's side of one viewer: what it holds, what is due, and what is in flight.
//!
//! Each record carries everything that changed since the last record that the viewer acknowledged.
//! Any one record therefore brings a replica fully up to its version, whatever was lost before it.

mod clarity;
mod commit_log;
mod commit_target;
mod content;
mod deadline;
mod held_motions;
mod holders;
mod index_list;
mod interest;
mod jobs;
mod packed_bounds;
mod packer;
mod packing;
mod pair;
mod ready_records;
mod regions;
mod removals;
mod replicas;
mod round;
mod saved_interest;
mod scratch;
mod sent_packets;
mod status;
#[cfg(test)]
mod tests;
mod transfers;
mod watch_list;
mod watched;

use std::time::Duration;

use self::{
    clarity::Clarity, interest::KnownViewpoint, pair::Pair, replicas::Replicas,
    watch_list::WatchList,
};
pub use self::{
    commit_target::CommitTarget,
    holders::{Holders, Selection, ViewChange},
    interest::{Interest, OwnedMaster, Viewpoint},
    regions::Regions,
    round::Round,
    saved_interest::SavedInterest,
    scratch::{RoundScratch, Totals},
    status::{InView, PairStatus, Presence},
};
use crate::{
    NetId, Version, ViewerId, Write,
    budget::TokenBucket,
    cache,
    congestion::SharedCongestion,
    delta::Delivery,
    masters::{Masters, Row},
    motion::CompactSegment,
    schedule::{Reserve, Standing},
    snapshot::Audience,
    wire::{ack::Ack, actions::Introduced, commit::CommitEncoder},
};

/// Few rounds send a viewer more.
const PACKETS_A_ROUND: usize = 4;

/// One receiver of replicas. A round is [`collect_jobs`](Self::collect_jobs), then [`pack`](Self::pack).
pub struct Viewer {
    watch_list: WatchList,
    replicas: Replicas,
    clarity: Clarity,
    bucket: TokenBucket,
    reserve: Reserve,
    /// The bytes that its budget and its link allow this round.
    room: usize,
}

impl Viewer {
    /// A viewer that holds nothing yet, and sends what its connection's `congestion` controller allows.
    pub fn new(id: ViewerId, congestion: SharedCongestion) -> Self {
        Self {
            watch_list: WatchList::default(),
            replicas: Replicas::new(id, congestion),
            clarity: Clarity::default(),
            bucket: TokenBucket::default(),
            reserve: Reserve::default(),
            room: 0,
        }
    }

    /// Starts [fetching](crate::cache) what an acknowledgement or a commit reads first.
    pub fn prefetch_connection(&self) {
        self.replicas.sent_packets.congestion.prefetch();
        self.replicas.sent_packets.contents().take(PACKETS_A_ROUND).for_each(cache::prefetch);
    }

    /// After that, starts fetching the pairs that an acknowledgement is about to name.
    pub fn prefetch_in_flight(&self) {
        let contents = self.replicas.sent_packets.contents().take(PACKETS_A_ROUND).flatten();
        for alias in contents.filter_map(|content| content.alias()) {
            self.replicas.prefetch(alias);
        }
    }

    /// Starts fetching the lists that a round reads whole.
    pub fn prefetch_lists(&self) {
        self.watch_list.prefetch();
        self.replicas.held_motions.prefetch();
        cache::prefetch_bytes(self.replicas.due.as_ptr().cast(), 1);
    }

    /// Starts fetching what a commit for the viewer's own master reads.
    pub fn prefetch_own(&self) {
        if let Some(alias) = self.watch_list.own_alias() {
            self.replicas.prefetch(alias);
            cache::prefetch(self.replicas.held_motions.get(alias));
        }
    }

    /// A key by which viewers that were near each other in the last round mostly sort together.
    pub fn locality(&self) -> u32 {
        self.watch_list.viewpoints.first().map_or(0, KnownViewpoint::locality)
    }

    /// Takes an acknowledgement that came at `now`, on the clock of [`Round::real_time`]. Numbers of
    /// packets that are not in flight are ignored.
    pub fn handle_ack(&mut self, ack: &Ack, now: Duration) {
        self.replicas.handle_ack(ack, now);
    }

    /// Acknowledges all that has been sent, for a viewer inside the server's own app.
    pub fn acknowledge_all(&mut self, now: Duration) {
        let packets = std::iter::once(0..=u64::MAX).collect();
        self.handle_ack(&Ack { packets, commits: self.replicas.commits.sent }, now);
    }

    fn pair(&self, row: Row, id: NetId) -> Option<&Pair> {
        Some(self.replicas.get(self.watch_list.alias(row)?)).filter(|pair| pair.id == id)
    }

    /// Whether the viewer has this entity, and may see a component of it with this audience.
    /// `controls` is how things stand now, which may have changed since the last round.
    pub fn admits(&self, row: Row, id: NetId, audience: Audience, controls: bool) -> bool {
        self.pair(row, id).is_some_and(|pair| pair.admits(audience, controls))
    }

    /// Whether the next commit may carry a write to `target`. If so, later values of the entity will wait
    /// at the viewer for that commit, which the caller must then send and count.
    #[inline]
    pub fn include_in_next_commit(
        &mut self,
        target: &CommitTarget,
        controls: impl FnOnce() -> bool,
    ) -> bool {
        let Some(alias) = self.watch_list.alias(target.row) else { return false };
        let next_commit = self.replicas.commits.sent + 1;
        let pair = self.replicas.get_mut(alias);
        if pair.id != target.id
            || !pair.admits(target.audience, target.audience == Audience::Controller && controls())
        {
            return false;
        }
        pair.after_commit = next_commit;
        if target.needs_record {
            pair.follows_commit = true;
            self.watch_list.wake(target.row);
        }
        true
    }

    /// Adds a write that has been [included](Self::include_in_next_commit) to the commit that the caller will send.
    #[inline]
    pub fn encode_write(&mut self, target: &CommitTarget, write: &Write, out: &mut CommitEncoder) {
        let (deltas, (id, kind)) = (&mut self.replicas.commit_deltas, write.key);
        let coded =
            target.large_value.as_ref().and_then(|value| deltas.encode((id.0, kind), value));
        deltas.finish(Delivery::Ordered);
        out.put(write.key, coded.as_deref().or(write.value.as_deref()), coded.is_some());
    }

    /// Notes that the next commit has all that is about to be published of a master at `version`. If the viewer
    /// controls the master and lacks nothing else, no record need repeat that. Call it after including the writes.
    pub fn spare_record(&mut self, masters: &Masters, row: Row, version: Version) {
        let Some((alias, master)) = self.watch_list.alias(row).zip(masters.get(row)) else {
            return;
        };
        if self.replicas.get_mut(alias).take_as_sent(master, version) {
            self.replicas.held_motions.set(alias, &CompactSegment::NONE);
        }
    }

    /// Counts commits that the caller has sent, or is sending.
    #[inline]
    pub fn count_commits(&mut self, count: u64) {
        self.replicas.commits.sent += count;
    }

    /// Brings a new master into view with the next commit. The next round keeps it or removes it.
    pub fn introduce(&mut self, row: Row, id: NetId) -> Option<Introduced> {
        let alias = self.replicas.enter(row, id)?;
        if let Some(former_occupant) = self.watch_list.alias(row) {
            self.replicas.leave(former_occupant);
        }
        self.watch_list.insert_replica(row, alias);
        let pair = self.replicas.get_mut(alias);
        pair.announced = true;
        pair.filter.zone = 0;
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
            self.replicas.removals.named.insert(id);
        }
    }

    /// Has the next round hold back the despawns of these entities, since messages about them have
    /// yet to leave.
    pub fn await_messages_about(&mut self, ids: impl Iterator<Item = NetId>) {
        let awaited = &mut self.replicas.removals.awaited;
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
        self.replicas.removals.has_lost_despawns()
    }

    /// Whether the viewer has this entity. A despawned one counts until the viewer acknowledges that.
    pub fn presence(&self, row: Row, id: NetId) -> Presence {
        match self.pair(row, id) {
            None => self.replicas.removals.presence_of_despawned(id),
            Some(pair) if pair.acked.is_none() => Presence::Entering,
            Some(_) => Presence::Present,
        }
    }

    /// The entities in its view, in no order.
    pub fn in_view(&self) -> impl Iterator<Item = InView> {
        self.replicas.pairs.iter().flatten().map(|pair| InView {
            id: pair.id,
            root: pair.root(),
            zone: pair.filter.zone,
            controls: pair.filter.controls,
            last_packet: pair.last_packet,
        })
    }

    /// How each of the viewer's replicas stands. Of one that is behind when this is first called, the
    /// values may not be known until its next update.
    pub fn statuses(
        &mut self,
        masters: &Masters,
        now: Duration,
    ) -> impl Iterator<Item = PairStatus> {
        self.replicas.is_inspected = true;
        let Replicas { pairs, held_motions, .. } = &mut self.replicas;
        (0..).zip(pairs).filter_map(move |(alias, pair)| {
            let pair = pair.as_mut()?;
            let master = masters.get(pair.row).filter(|master| master.id == pair.id)?;
            pair.keep_values(master);
            let divergence =
                held_motions.divergence(alias, masters.motion(pair.row), now.as_secs_f64());
            pair.status(
                (master, masters.changes(pair.row)),
                now,
                (*held_motions.get(alias), divergence),
            )
        })
    }
}
