//! When this server stores a cut, each of which also renews its lease.

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_ambit::{AmbitStats, WorldClock, border::Border, journal::Journal};
use bevy_ambit_store::{StoreError, StoreSettings, cluster_support::ShardStore};

use crate::{
    ClusterError, admission,
    ledger::{Clerk, Entries, Errands, Report, Worker},
    map::Lease,
    membership,
    node::{Fate, Node},
    post,
};

pub(crate) struct Cuts {
    pub worker: Worker,
    /// For the next cut.
    pub entries: Entries,
    /// The latest cut that has been stored, and when it was taken.
    pub stored: u64,
    pub renewed: Duration,
    /// The latest that has been taken, and when.
    pub taken: u64,
    taken_at: Duration,
    is_busy: bool,
    last_errands: Option<Duration>,
    /// Whether the records should be read sooner than the next beat.
    pub is_curious: bool,
    urgent_since: Option<Duration>,
    is_failing: bool,
}

impl Cuts {
    pub fn new(worker: Worker, now: Duration) -> Self {
        Self {
            worker,
            entries: default(),
            stored: 0,
            renewed: now,
            taken: 0,
            taken_at: now,
            is_busy: false,
            last_errands: None,
            is_curious: false,
            urgent_since: None,
            is_failing: false,
        }
    }
}

fn complain(world: &mut World, node: &mut Node, cause: StoreError) {
    if !std::mem::replace(&mut node.cuts.is_failing, true) {
        ClusterError::Store { cause }.report(world);
    }
}

pub(crate) fn read_reports(world: &mut World, node: &mut Node) {
    for report in node.cuts.worker.poll() {
        match report {
            Report::Failing(cause) => complain(world, node, cause),
            Report::Fenced => node.fate = Some(Fate::Fenced),
            Report::Stored => {
                let cuts = &mut node.cuts;
                (cuts.stored, cuts.renewed) = (cuts.taken, cuts.taken_at);
                world.resource_mut::<Journal>().set_stored(cuts.stored);
                node.stats.commits += 1;
                if std::mem::take(&mut cuts.is_failing) {
                    info!("the store works again");
                }
            }
            Report::Done(news) => {
                node.cuts.is_busy = false;
                news.into_iter().for_each(|news| membership::take_news(world, node, *news));
            }
        }
    }
}

pub(crate) fn cut_if_due(world: &mut World, node: &mut Node) {
    let &StoreSettings { staleness, window, hold_replication, max_lag, .. } = world.resource();
    // Only now, so that the cut which says how to undo these actions has the world just before them.
    if !node.cuts.is_busy {
        Border::prepare(world);
        post::take_notes(world, node, true);
    }
    ShardStore::collect_changes(world);
    let (now, cuts) = (node.now, &mut node.cuts);
    let mut journal = world.resource_mut::<Journal>();
    if journal.is_urgent() {
        cuts.urgent_since.get_or_insert(now);
    }
    let lag = if cuts.taken > cuts.stored { now - cuts.taken_at } else { Duration::ZERO };
    (journal.holds_replication, journal.is_behind) =
        (hold_replication, cuts.is_failing || lag > max_lag);
    let beat = node.settings.beat();
    let has_errands = cuts
        .last_errands
        .is_none_or(|last| now - last >= if cuts.is_curious { beat / 8 } else { beat });
    // Half the window gathers changes, and the other half is for the commit.
    let is_due = journal.is_awaited()
        || cuts.urgent_since.is_some_and(|since| now - since >= window / 2)
        || now - cuts.taken_at >= staleness.saturating_sub(window / 2);
    world.resource_mut::<AmbitStats>().store_lag = Some(lag);
    if cuts.is_busy || !(is_due || has_errands) {
        return;
    }
    let errands = has_errands.then(|| {
        (node.cuts.last_errands, node.cuts.is_curious) = (Some(now), false);
        Errands { claims: admission::claims(node), ..membership::errands(world, node) }
    });
    cut(world, node, errands);
}

fn cut(world: &mut World, node: &mut Node, errands: Option<Errands>) {
    admission::forget_guests(world, node);
    let (number, mut commit) = ShardStore::take_checkpoint(world);
    admission::forget_expired(world, node);
    let mut entries = std::mem::take(&mut node.cuts.entries);
    entries.sent.retain(|(to, ..)| node.members.map.is_running(*to));
    entries.add_to(&mut commit, node.me);
    let (seen, time) = (node.members.map.version, world.resource::<WorldClock>().now());
    let lease = Lease {
        cut: number,
        is_ended: false,
        seen,
        time,
        presence: node.holdings.presence.clone(),
    };
    let lease = Clerk::seal(node.me, &mut commit, &lease);
    let cuts = &mut node.cuts;
    cuts.worker.store(commit, lease, errands);
    (cuts.taken, cuts.taken_at, cuts.is_busy, cuts.urgent_since) = (number, node.now, true, None);
}

/// Stores the world as it is now, and waits for that. Returns whether it worked.
pub(crate) fn flush(world: &mut World, node: &mut Node, deadline: Instant) -> bool {
    if std::mem::take(&mut node.cuts.is_busy) && !node.cuts.worker.finish(deadline) {
        return false;
    }
    post::store_last_notes(world, node);
    cut(world, node, None);
    let is_stored = node.cuts.worker.finish(deadline);
    if is_stored {
        world.resource_mut::<Journal>().set_stored(node.cuts.taken);
        node.cuts.stored = node.cuts.taken;
        post::flush(world, node);
    }
    is_stored
}
