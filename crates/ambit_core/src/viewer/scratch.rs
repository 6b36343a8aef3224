//! The buffers and counters that the viewers on one thread share during a round.

use super::{
    holders::ViewChange, packer::RecordGroup, ready_records::ReadyRecords, watch_list::WatchScratch,
};
use crate::{schedule::Job, wire::packet_buffer::PacketBuffer};

/// Sums over the viewers of a round.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// The masters watched, in view or near it.
    pub watched: usize,
    /// The bytes sent, with [`DATAGRAM_OVERHEAD`](crate::budget::DATAGRAM_OVERHEAD).
    pub bytes: usize,
    /// The packets sent.
    pub packets: u64,
    /// The packets of earlier rounds whose acknowledgements have become overdue.
    pub lost_packets: u64,
    /// The updates that were due and did not fit.
    pub deferred: u64,
    /// The events delivered within their zones' latencies.
    pub delivered: u64,
    /// The events that were not.
    pub missed: u64,
    /// The viewers.
    pub viewers: u64,
    /// Those of them that have had the clarity that each of their zones asks for.
    pub consistent: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.watched += other.watched;
        self.bytes += other.bytes;
        self.packets += other.packets;
        self.lost_packets += other.lost_packets;
        self.deferred += other.deferred;
        self.delivered += other.delivered;
        self.missed += other.missed;
        self.viewers += other.viewers;
        self.consistent += other.consistent;
    }
}

/// Per-thread scratch: the buffers that viewers work in and write to, so that none allocates its own.
#[derive(Default)]
// Two threads that wrote to one cache line would take it from each other all the time.
#[repr(align(128))]
pub struct RoundScratch {
    /// What `Viewer::collect_jobs` has offered.
    pub jobs: Vec<Job>,
    /// What `Viewer::pack` has made, each with the label that it was given.
    pub packets: PacketBuffer<u64>,
    /// The labels of the viewers that must now be sent an empty commit, which has been counted.
    pub barriers: Vec<u64>,
    /// What has come into view and left it, for [`Holders`](super::Holders).
    pub view_changes: Vec<ViewChange>,
    /// What both have counted.
    pub totals: Totals,
    /// Whether a server's budget chooses among the jobs, so that no more than those may be sent.
    pub has_server_budget: bool,
    pub(super) watch_scratch: WatchScratch,
    pub(super) group: RecordGroup,
    pub(super) ready_records: ReadyRecords,
}
