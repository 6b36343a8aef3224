//! Decides when this server stores a checkpoint, and takes it.
//!
//! Every checkpoint renews the server's lease. Once a heartbeat, the worker also polls the cluster's
//! records after storing one, and carries out the [`Requests`] that other modules have added.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{AmbitStats, WorldClock, durability::Journal};
use bevy_ambit_store::{StoreSettings, cluster_support::ShardStore};

use crate::{
    directory,
    locations::Locations,
    membership::Membership,
    records::Lease,
    storage::{changes::RecordChanges, client, requests::Requests, worker::Worker},
    this_server::ThisServer,
};

#[derive(Resource, Default)]
pub(crate) struct Checkpoints {
    /// The latest checkpoint that is in the store.
    pub stored: u64,
    /// When that one was taken, which is when the lease was last renewed.
    pub renewed_at: Duration,
    /// The latest checkpoint that has been taken.
    taken: u64,
    taken_at: Duration,
    /// Whether the worker has a job.
    pub is_busy: bool,
    /// Whether the store has reported an error since the last commit.
    pub is_failing: bool,
    /// Whether a checkpoint is taken in this frame, and whether a poll follows it.
    is_due: bool,
    is_polling: bool,
    polled_at: Option<Duration>,
    urgent_since: Option<Duration>,
}

impl Checkpoints {
    pub fn new(now: Duration) -> Self {
        Self { renewed_at: now, taken_at: now, ..default() }
    }
}

pub(crate) fn is_idle(checkpoints: Res<Checkpoints>) -> bool {
    !checkpoints.is_busy
}

pub(crate) fn is_due(checkpoints: Res<Checkpoints>) -> bool {
    checkpoints.is_due
}

/// Whether [`Requests`] are being collected in this frame.
pub(crate) fn is_polling(checkpoints: Res<Checkpoints>) -> bool {
    checkpoints.is_polling
}

/// Tells the rest of Ambit how far the store is behind.
pub(crate) fn report_lag(
    this: Res<ThisServer>,
    checkpoints: Res<Checkpoints>,
    settings: Res<StoreSettings>,
    mut journal: ResMut<Journal>,
    mut stats: ResMut<AmbitStats>,
) {
    let is_storing = checkpoints.taken > checkpoints.stored;
    let lag = if is_storing { this.now - checkpoints.taken_at } else { Duration::ZERO };
    journal.holds_replication = settings.hold_replication;
    journal.is_behind = checkpoints.is_failing || lag > settings.max_lag;
    stats.store_lag = Some(lag);
}

/// Decides whether this frame takes a checkpoint, and whether a poll follows it.
pub(crate) fn decide(
    this: Res<ThisServer>,
    mut checkpoints: ResMut<Checkpoints>,
    membership: Res<Membership>,
    settings: Res<StoreSettings>,
    journal: Res<Journal>,
) {
    let now = this.now;
    if journal.is_urgent() {
        checkpoints.urgent_since.get_or_insert(now);
    }
    if checkpoints.is_busy {
        return;
    }
    let heartbeat = this.settings.heartbeat();
    let poll_interval = if membership.wants_refresh { heartbeat / 8 } else { heartbeat };
    checkpoints.is_polling = checkpoints.polled_at.is_none_or(|last| now - last >= poll_interval);
    // Half the window gathers changes, and the other half is for the commit.
    let half_window = settings.window / 2;
    checkpoints.is_due = checkpoints.is_polling
        || journal.is_awaited()
        || checkpoints.urgent_since.is_some_and(|since| now - since >= half_window)
        || now - checkpoints.taken_at >= settings.staleness.saturating_sub(half_window);
}

/// Fills in what every poll needs.
pub(crate) fn begin_poll(
    this: Res<ThisServer>,
    mut checkpoints: ResMut<Checkpoints>,
    mut membership: ResMut<Membership>,
    clock: Res<WorldClock>,
    mut requests: ResMut<Requests>,
) {
    checkpoints.polled_at = Some(this.now);
    membership.wants_refresh = false;
    requests.healthy = membership.healthy(&this.settings);
    requests.time = membership.leads(this.id).then(|| clock.now());
}

/// Takes a checkpoint, and gives it to the worker, which must be idle.
pub(crate) fn take(world: &mut World) {
    directory::forget_guests(world);
    let (number, mut commit) = ShardStore::take_checkpoint(world);
    directory::forget_expired(world);

    let &ThisServer { id: me, now, .. } = world.resource();
    let mut changes = std::mem::take(&mut *world.resource_mut::<RecordChanges>());
    let map = &world.resource::<Membership>().map;
    changes.sent.retain(|message| map.is_running(message.peer));
    changes.add_to(&mut commit, me);
    let lease = Lease {
        checkpoint: number,
        is_ended: false,
        map_version: map.version,
        time: world.resource::<WorldClock>().now(),
        load: world.resource::<Locations>().report.clone(),
    };
    let lease = client::renew_lease(me, &mut commit, &lease);

    let mut checkpoints = world.resource_mut::<Checkpoints>();
    checkpoints.taken = number;
    checkpoints.taken_at = now;
    checkpoints.is_busy = true;
    checkpoints.is_due = false;
    checkpoints.urgent_since = None;
    let is_polling = std::mem::take(&mut checkpoints.is_polling);
    let requests = is_polling.then(|| std::mem::take(&mut *world.resource_mut::<Requests>()));
    world.resource_mut::<Worker>().store(commit, lease, requests);
}

/// Records that the last checkpoint taken is in the store, which releases what has waited for it.
pub(crate) fn mark_stored(world: &mut World) {
    let mut checkpoints = world.resource_mut::<Checkpoints>();
    let stored = checkpoints.taken;
    checkpoints.stored = stored;
    checkpoints.renewed_at = checkpoints.taken_at;
    world.resource_mut::<Journal>().set_stored(stored);
}
