//! The replicas that a viewer holds, by alias: entering, falling due, being acknowledged, leaving.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use smallvec::SmallVec;

use super::{
    commit_log::CommitLog,
    content::Content,
    held_motions::HeldMotions,
    interest::{Relevance, RelevanceQuery},
    pair::{Pair, Verdict, WaitsOn},
    ready_records::ReadyRecords,
    removals::Removals,
    round::RoundTimes,
    sent_packets::SentPackets,
    status::Presence,
};
use crate::{
    NetId, ViewerId, cache,
    congestion::SharedCongestion,
    delta::{Encoder, Limits},
    masters::{DirtyFlags, Master, Masters, Row},
    wire::{ack::Ack, state::MAX_ALIASES},
};

pub(super) struct Replicas {
    pub viewer: ViewerId,
    pub pairs: Vec<Option<Pair>>,
    pub removals: Removals,
    /// The lowest is taken first, since it is the shortest on the wire.
    free_aliases: BinaryHeap<Reverse<u32>>,
    pub sent_packets: SentPackets,
    /// The baselines of large values in state packets, by alias, and of those in commits, by id.
    pub deltas: Encoder,
    pub commit_deltas: Encoder,
    pub commits: CommitLog,
    pub held_motions: HeldMotions,
    /// Whether a tool has asked how they stand, and so each keeps the values that it was sent.
    pub is_inspected: bool,
    /// Whether the viewer has come from another server, and has yet to have a round here.
    pub has_just_arrived: bool,
    /// The aliases that this round has found due.
    pub due: SmallVec<[u32; 8]>,
}

impl Replicas {
    pub fn new(viewer: ViewerId, congestion: SharedCongestion) -> Self {
        Self {
            viewer,
            pairs: Vec::new(),
            removals: Removals::default(),
            free_aliases: BinaryHeap::new(),
            sent_packets: SentPackets::new(congestion),
            deltas: Encoder::new(Limits::STATE_PACKETS),
            commit_deltas: Encoder::new(Limits::COMMITS),
            commits: CommitLog::default(),
            held_motions: HeldMotions::default(),
            is_inspected: false,
            has_just_arrived: false,
            due: SmallVec::new(),
        }
    }

    #[inline]
    pub fn get(&self, alias: u32) -> &Pair {
        self.pairs[alias as usize].as_ref().expect("a watched alias has a pair")
    }

    /// The size of a replica's next record, within a few bytes.
    #[inline]
    pub fn record_bytes(
        &mut self,
        alias: u32,
        masters: &Masters,
        ready: &mut ReadyRecords,
    ) -> usize {
        let pair = self.pairs[alias as usize].as_ref().expect("a watched alias has a pair");
        match ready.values_for(pair, masters) {
            Some(values) => values.len() + 1,
            None => pair.record_bytes(pair.master(masters), alias, &mut self.deltas),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, alias: u32) -> &mut Pair {
        self.pairs[alias as usize].as_mut().expect("a watched alias has a pair")
    }

    /// Starts fetching a pair.
    #[inline]
    pub fn prefetch(&self, alias: u32) {
        cache::prefetch(&self.pairs[alias as usize]);
    }

    /// Returns its alias, unless they have run out.
    pub fn enter(&mut self, row: Row, id: NetId) -> Option<u32> {
        // Under its old alias, a returning entity is the same replica if the removal was lost.
        let returning = self.removals.remove(id);
        let alias =
            returning.or_else(|| self.free_aliases.pop().map(|free| free.0)).or_else(|| {
                let next = Some(self.pairs.len() as u32).filter(|next| *next < MAX_ALIASES)?;
                self.pairs.push(None);
                Some(next)
            })?;
        let mut pair = Pair::new(self.viewer, row, id, self.sent_packets.next_sequence());
        pair.announced = returning.is_some();
        // The viewer may have predicted an action on an earlier replica of this entity.
        pair.after_commit = self.commits.sent;
        self.pairs[alias as usize] = Some(pair);
        Some(alias)
    }

    pub fn leave(&mut self, alias: u32) {
        match self.pairs[alias as usize].take() {
            Some(pair) if pair.announced => {
                self.removals.add(alias, &pair, self.sent_packets.next_sequence());
            }
            _ => self.free_aliases.push(Reverse(alias)),
        }
    }

    /// Like [`leave`](Self::leave), for a master whose despawn the viewer sees.
    pub fn despawn(&mut self, alias: u32, relevance: &Relevance, master: &Master) {
        self.observe(alias, relevance, master);
        let mut pair = self.pairs[alias as usize].take().expect("it has just been observed");
        pair.after_commit = self.commits.needed_by(&pair, master);
        if pair.announced || self.removals.awaited.binary_search(&pair.id).is_ok() {
            self.removals.add_despawn(alias, &pair, master, self.sent_packets.next_sequence());
        } else {
            self.free_aliases.push(Reverse(alias));
        }
    }

    /// Has the viewer sent the masters that a waiting message names, and that were despawned in its
    /// view before any round could bring them.
    pub fn add_short_lived(&mut self, query: &RelevanceQuery) {
        for nth in 0..self.removals.awaited.len() {
            let id = self.removals.awaited[nth];
            if let Some(despawned) = query.masters.despawned_unannounced(id)
                && self.removals.presence_of_despawned(id) == Presence::Absent
                && let Some(relevance) = query.despawn_relevance(despawned, false)
                && let Some(alias) = self.enter(despawned.row, id)
            {
                self.despawn(alias, &relevance, &despawned.master);
            }
        }
    }

    /// Has a viewer that comes from another server sent the recent despawns in its view. It may still
    /// hold those replicas, and ignores the despawns of any that it does not.
    pub fn add_missed_despawns(&mut self, query: &RelevanceQuery) {
        for despawned in query.masters.remembered_despawns() {
            if let Some(relevance) = query.despawn_relevance(despawned, true)
                && let Some(alias) = self.enter(despawned.row, despawned.master.id)
            {
                self.get_mut(alias).announced = true;
                self.despawn(alias, &relevance, &despawned.master);
            }
        }
    }

    pub fn observe(&mut self, alias: u32, relevance: &Relevance, master: &Master) {
        let next_packet = self.sent_packets.next_sequence();
        self.get_mut(alias).observe(relevance, master, next_packet);
    }

    /// Says how a replica stands against its bounds, and notes it if it is due.
    #[inline]
    pub fn judge(
        &mut self,
        alias: u32,
        masters: &Masters,
        dirty: DirtyFlags,
        times: &RoundTimes,
    ) -> Verdict {
        let pair = self.pairs[alias as usize].as_mut().expect("a watched alias has a pair");
        let (master, mut divergence) = (pair.master(masters), 0.0);
        if pair.measures_only_motion(master) {
            let motion = masters.motion(pair.row);
            if pair.has_been_sent(master) {
                self.held_motions.set(alias, motion);
            }
            divergence = self.held_motions.divergence(alias, motion, times.now_seconds);
        }
        let verdict = pair.judge((master, masters.changes(pair.row)), dirty, times, divergence);
        match verdict {
            Verdict::Due => {
                pair.due = true;
                self.due.push(alias);
            }
            // It could get a motion only by a change that no bound measures.
            Verdict::CanWait(wait, WaitsOn::Motion) if masters.motion(pair.row).is_none() => {
                return Verdict::CanWait(wait, WaitsOn::Nothing);
            }
            Verdict::CanWait(_, WaitsOn::Motion) => {
                self.held_motions.set_limit(alias, pair.limits.value().unwrap_or(0.0));
            }
            _ => {}
        }
        verdict
    }

    /// Gives up on packets that are overdue, and gives `wake` each replica that is due again. Returns how many packets.
    pub fn resend_lost(&mut self, now: Duration, mut wake: impl FnMut(Row)) -> u64 {
        self.sent_packets.detect_losses(now, |sequence, content| match content {
            Content::Fragment(..) => {}
            Content::Values(alias, _) => {
                let pair = self.pairs[alias as usize].as_mut();
                if let Some(pair) =
                    pair.filter(|pair| pair.last_packet == sequence && !pair.expendable)
                {
                    pair.forced = true;
                    wake(pair.row);
                }
            }
            Content::Leave(id) | Content::Enter(id) => self.removals.handle_loss(id, sequence),
        })
    }

    pub fn handle_ack(&mut self, ack: &Ack, now: Duration) {
        self.commits.acked = self.commits.acked.max(ack.commits);
        self.sent_packets.acknowledge(&ack.packets, now, |sequence, content| match content {
            Content::Fragment(..) => {}
            Content::Values(alias, version) => {
                self.deltas.acknowledge(alias.into(), sequence);
                if let Some(pair) = &mut self.pairs[alias as usize] {
                    pair.in_transfer &= pair.last_packet != sequence;
                    if pair.since_packet <= sequence {
                        pair.acked = pair.acked.max(version.into());
                    }
                }
            }
            Content::Leave(id) => {
                self.free_aliases.extend(self.removals.handle_leave_ack(id, sequence).map(Reverse));
            }
            Content::Enter(id) => self.removals.handle_enter_ack(id, sequence),
        });
    }
}
