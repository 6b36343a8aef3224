//! Actions that wait: for a lock, or behind an earlier action that waits or spans servers.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::{NetId, wire::actions::ActionRequest};
use bevy::prelude::*;

use super::{Origin, Submitter, reject, start, state};
use crate::{Rejection, WorldClock, action::plan::Plan};

const MAX_WAITING_EACH: usize = 256;
/// An action of one server is over the moment it starts, so it may wait out a failover.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// Those that span servers take turns of several frames each, and a longer queue would only grow.
const LONGEST_WAIT_TO_SPAN: Duration = Duration::from_millis(500);

/// The actions that are applied in the order of their submission.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sequence {
    /// A remote client's reliable ones.
    Client(Entity),
    /// The others of one actor.
    Actor(NetId),
}

impl Sequence {
    pub fn of(request: &ActionRequest, submitter: &Submitter) -> Self {
        submitter.remote().map_or(Self::Actor(request.actor), Self::Client)
    }
}

pub(super) struct Submission {
    pub request: ActionRequest,
    pub first_spawn: NetId,
    pub origin: Origin,
}

#[derive(Default)]
struct Backlog {
    /// Whether an earlier action is being decided with other servers.
    is_blocked: bool,
    waiting: VecDeque<Submission>,
}

#[derive(Default)]
pub(super) struct Backlogs(BTreeMap<Sequence, Backlog>);

impl Backlogs {
    pub fn has(&self, sequence: Sequence) -> bool {
        self.0.contains_key(&sequence)
    }

    pub fn set_blocked(&mut self, sequence: Sequence, is_blocked: bool) {
        self.0.entry(sequence).or_default().is_blocked = is_blocked;
    }
}

/// Starts an action, unless an earlier one of its sequence is still to be decided.
pub(super) fn start_in_order(world: &mut World, submission: Submission) {
    let sequence = Sequence::of(&submission.request, &submission.origin.submitter);
    match state(world).backlogs.0.get_mut(&sequence) {
        None => start(world, submission),
        Some(backlog) if backlog.waiting.len() < MAX_WAITING_EACH => {
            backlog.waiting.push_back(submission)
        }
        Some(_) => reject(world, submission.origin.submitter, Rejection::TooManyPending),
    }
}

/// Has an action that has met a lock start again later, unless it has waited long enough.
pub(super) fn wait(world: &mut World, plan: Plan, origin: Origin, spans_servers: bool) {
    let longest = if spans_servers { LONGEST_WAIT_TO_SPAN } else { LONGEST_WAIT };
    if world.resource::<WorldClock>().now() >= origin.priority.arrived + longest {
        reject(world, origin.submitter, Rejection::Locked);
    } else {
        start_again(world, plan, origin);
    }
}

/// Puts an action back at the head of its sequence.
pub(super) fn start_again(world: &mut World, plan: Plan, origin: Origin) {
    let sequence = Sequence::of(&plan.request, &origin.submitter);
    let submission = Submission { request: plan.request, first_spawn: plan.first_spawn, origin };
    state(world).backlogs.0.entry(sequence).or_default().waiting.push_front(submission);
}

/// Starts all that can go on now, oldest first.
pub(super) fn resume(world: &mut World) {
    let backlogs = &mut state(world).backlogs.0;
    backlogs.retain(|_, backlog| backlog.is_blocked || !backlog.waiting.is_empty());
    let unblocked = backlogs.iter().filter(|(_, backlog)| !backlog.is_blocked);
    let mut heads = Vec::from_iter(
        unblocked.map(|(sequence, backlog)| (backlog.waiting[0].origin.priority, *sequence)),
    );
    heads.sort_unstable();
    for (_, sequence) in heads {
        resume_one(world, sequence);
    }
}

fn resume_one(world: &mut World, sequence: Sequence) {
    let mut last_started = None;
    while let Some(backlog) = state(world).backlogs.0.get_mut(&sequence)
        && !backlog.is_blocked
    {
        if backlog.waiting.is_empty() {
            state(world).backlogs.0.remove(&sequence);
            return;
        }
        // One that is back at the head has met its lock again.
        let is_new = |next: &mut Submission| Some(next.origin.priority) != last_started;
        let Some(next) = backlog.waiting.pop_front_if(is_new) else { return };
        last_started = Some(next.origin.priority);
        start(world, next);
    }
}

/// Rejects all that waits in the sequences that are `chosen`.
pub(super) fn reject_where(world: &mut World, chosen: impl Fn(Sequence) -> bool) {
    let backlogs = &mut state(world).backlogs.0;
    let ended = Vec::from_iter(backlogs.extract_if(.., |sequence, _| chosen(*sequence)));
    for submission in ended.into_iter().flat_map(|(_, backlog)| backlog.waiting) {
        reject(world, submission.origin.submitter, Rejection::Unreachable);
    }
}
