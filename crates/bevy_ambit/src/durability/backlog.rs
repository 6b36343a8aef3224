//! Actions that wait: for a lock, or behind an earlier action that waits or spans servers.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::{NetId, rejection::Rejection, wire::actions::ActionRequest};
use bevy::prelude::*;

use super::{commits::check_store, journal::Journal};
use crate::{
    action::{
        plan::Plan,
        server::{
            hooks::RemoteCommit,
            install::Reject,
            locks::{LockPurpose, Locks, find_conflict},
            pipeline::dispatch,
            submission::{Origin, Priority, Submission, Submitter},
            unseen::plan_action,
        },
    },
    connection::server::hooks::{AnyUndecided, ClientReleased},
    shared::{clock::WorldClock, ids, registry::kinds::EXISTS},
};

const MAX_WAITING_EACH: usize = 256;
/// An action of one server is over the moment it starts, so it may wait out a failover.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// Those that span servers take turns of several frames each, and a longer queue would only grow.
const LONGEST_WAIT_TO_SPAN: Duration = Duration::from_millis(500);

/// The actions that are applied in the order of their submission.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sequence {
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

#[derive(Default)]
struct Backlog {
    /// Whether an earlier action is being decided with other servers.
    is_blocked: bool,
    waiting: VecDeque<Submission>,
}

#[derive(Resource, Default)]
pub(crate) struct Backlogs(BTreeMap<Sequence, Backlog>);

impl Backlogs {
    pub fn has(&self, sequence: Sequence) -> bool {
        self.0.contains_key(&sequence)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Puts an action back at the head of its sequence.
    pub fn start_again(&mut self, plan: Plan, origin: Origin) {
        let sequence = Sequence::of(&plan.request, &origin.submitter);
        let submission =
            Submission { request: plan.request, first_spawn: plan.first_spawn, origin };
        self.0.entry(sequence).or_default().waiting.push_front(submission);
    }

    /// Has an action that has met a lock start again later. If it has waited long enough, this gives its rejection.
    #[must_use]
    pub fn wait(
        &mut self,
        plan: Plan,
        origin: Origin,
        spans_servers: bool,
        now: Duration,
    ) -> Option<Reject> {
        let longest = if spans_servers { LONGEST_WAIT_TO_SPAN } else { LONGEST_WAIT };
        if now >= origin.priority.arrived + longest {
            return Some(Reject(origin.submitter, Rejection::Locked));
        }
        self.start_again(plan, origin);
        None
    }

    /// Rejects all that waits in the sequences that are `chosen`.
    pub fn reject_where(&mut self, chosen: impl Fn(Sequence) -> bool, commands: &mut Commands) {
        for (_, backlog) in self.0.extract_if(.., |sequence, _| chosen(*sequence)) {
            for submission in backlog.waiting {
                commands.queue(Reject(submission.origin.submitter, Rejection::Unreachable));
            }
        }
    }

    /// The sequences that can go on, the one with the oldest action first.
    fn unblocked(&mut self) -> Vec<Sequence> {
        self.0.retain(|_, backlog| backlog.is_blocked || !backlog.waiting.is_empty());
        let unblocked = self.0.iter().filter(|(_, backlog)| !backlog.is_blocked);
        let mut heads = Vec::from_iter(
            unblocked.map(|(sequence, backlog)| (backlog.waiting[0].origin.priority, *sequence)),
        );
        heads.sort_unstable();
        heads.into_iter().map(|(_, sequence)| sequence).collect()
    }

    /// The next of a sequence, unless that is the one last started, which has met its lock again.
    fn take_next(
        &mut self,
        sequence: Sequence,
        last_started: Option<Priority>,
    ) -> Option<Submission> {
        let backlog = self.0.get_mut(&sequence).filter(|backlog| !backlog.is_blocked)?;
        if backlog.waiting.is_empty() {
            self.0.remove(&sequence);
            return None;
        }
        backlog.waiting.pop_front_if(|next| Some(next.origin.priority) != last_started)
    }

    #[cfg(feature = "sharding")]
    pub fn set_blocked(&mut self, sequence: Sequence, is_blocked: bool) {
        self.0.entry(sequence).or_default().is_blocked = is_blocked;
    }
}

/// Starts an action, unless an earlier one of its sequence is still to be decided.
pub(super) fn start_in_order(world: &mut World, submission: Submission) {
    let sequence = Sequence::of(&submission.request, &submission.origin.submitter);
    match world.resource_mut::<Backlogs>().into_inner().0.get_mut(&sequence) {
        None => start_or_wait(world, submission),
        Some(backlog) if backlog.waiting.len() < MAX_WAITING_EACH => {
            backlog.waiting.push_back(submission)
        }
        Some(_) => Reject(submission.origin.submitter, Rejection::TooManyPending).apply(world),
    }
}

/// Dispatches an action whose turn has come, unless a lock holds it up.
fn start_or_wait(world: &mut World, Submission { request, first_spawn, origin }: Submission) {
    let plan = plan_action(world, request, first_spawn);
    let plan = match plan.and_then(|plan| check_store(world, &plan).map(|()| plan)) {
        Ok(plan) => plan,
        Err(rejection) => return Reject(origin.submitter, rejection).apply(world),
    };
    let remote =
        world.get_resource::<RemoteCommit>().filter(|remote| (remote.claims)(world, &plan));
    let spans_servers = remote.is_some();
    let is_store_behind =
        || world.get_resource::<Journal>().is_some_and(|journal| journal.is_behind);
    let rejected = match obstacle(world, &plan) {
        Some(LockPurpose::Exchange) => Some(Reject(origin.submitter, Rejection::Locked)),
        Some(LockPurpose::Storing) if is_store_behind() => {
            Some(Reject(origin.submitter, Rejection::NotStored))
        }
        None if !remote.is_some_and(|remote| (remote.yields)(world, &plan, origin.priority)) => {
            return dispatch(world, plan, origin);
        }
        _ => {
            trace!(action = %ShortName(plan.name), id = %ids::NetId(plan.request.actor), "action waits for a lock");
            let now = world.resource::<WorldClock>().now();
            world.resource_mut::<Backlogs>().wait(plan, origin, spans_servers, now)
        }
    };
    if let Some(reject) = rejected {
        reject.apply(world);
    }
}

/// Why the action cannot run now. It keeps off all of an entity that holds another server's undecided writes,
/// since its observers may write to any component.
fn obstacle(world: &World, plan: &Plan) -> Option<LockPurpose> {
    let locks = world.resource::<Locks>();
    if locks.is_empty() {
        return None;
    }
    let named = plan.request.entities.iter().chain([&plan.request.actor]);
    let is_prepared = |purpose: &LockPurpose| {
        matches!(purpose, LockPurpose::CrossServer { is_prepared: true, .. })
    };
    find_conflict(world, &plan.keys, plan.level)
        .or_else(|| named.flat_map(|id| locks.purposes((*id, EXISTS))).find(is_prepared))
}

/// Starts all that can go on now, oldest first.
pub(crate) struct ResumeBacklogs;

impl Command for ResumeBacklogs {
    type Out = ();

    fn apply(self, world: &mut World) {
        for sequence in world.resource_mut::<Backlogs>().unblocked() {
            let mut last_started = None;
            while let Some(next) =
                world.resource_mut::<Backlogs>().take_next(sequence, last_started)
            {
                last_started = Some(next.origin.priority);
                start_or_wait(world, next);
            }
        }
    }
}

pub(super) fn reject_backlog(
    InMut(released): InMut<ClientReleased>,
    mut backlogs: ResMut<Backlogs>,
    mut commands: Commands,
) {
    if !released.keeps_requests {
        backlogs
            .reject_where(|sequence| sequence == Sequence::Client(released.client), &mut commands);
    }
}

pub(super) fn note_backlog(InMut(asked): InMut<AnyUndecided>, backlogs: Res<Backlogs>) {
    asked.is_undecided |= backlogs.has(Sequence::Client(asked.client));
}
