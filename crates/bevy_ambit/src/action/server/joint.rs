//! Coordinates the actions whose footprints span the servers of a cluster, by two-phase commit.
//!
//! No lock stops a game's systems, so the protocol never relies on a value staying as it was read.
//! Each [participant](super::hold) runs the rules on its own values as they are, and applies its
//! share of the writes at once, so that its systems go on from them. The coordinator then runs the
//! rules on its own values as they are by then. If the participants' shares are still the same, it
//! applies its own, and its next cut commits all. If not, they undo theirs, and it tries again.
//!
//! Deadlock is avoided by wait-die: a request waits only for the locks of later actions.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ambit_core::{NetId, Write, ordering::Keys, queue::Evaluation};
use bevy::prelude::*;

use super::{
    Origin,
    backlog::{self, Sequence},
    check_store, evaluate_on, exchange,
    locks::{self, Purpose},
    notes::{JointNote, Prepare, Vote, send, send_durably},
    queue, reject, state,
};
use crate::{
    AmbitStats, Level, NetIds, Rejection, WorldClock,
    action::{
        plan::Plan,
        storage::{Overlay, Storage},
    },
    border::{Border, Foreign, JointEnded, ServerId, Values},
    registry::{EXISTS, Registry},
};

/// How long another server may take to answer, which includes storing a cut.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often an action is tried again because a system has changed its result.
const MAX_RETRIES: u8 = 3;

struct Joint {
    parts: BTreeMap<ServerId, Keys>,
    /// `None` once its exchange has it.
    action: Option<(Plan, Origin)>,
    is_exchange: bool,
    awaited: BTreeSet<ServerId>,
    deadline: Duration,
    held: Vec<Write>,
    votes: BTreeMap<ServerId, Vote>,
}

#[derive(Default)]
pub(super) struct Joints(BTreeMap<u64, Joint>);

pub(super) fn server_of(world: &World, id: NetId) -> Option<ServerId> {
    Some(world.get::<Foreign>(world.resource::<NetIds>().find(id)?)?.0)
}

fn parts(world: &World, keys: &Keys) -> BTreeMap<ServerId, Keys> {
    let mut parts = BTreeMap::<_, Keys>::new();
    for key in &keys.reads {
        let Some(server) = server_of(world, key.0) else { continue };
        let part = parts.entry(server).or_default();
        part.reads.push(*key);
        part.writes.extend(keys.may_write(key).then_some(key));
    }
    parts
}

pub(super) fn begin(world: &mut World, plan: Plan, origin: Origin) {
    let id = state(world).next_id();
    let parts = parts(world, &plan.keys);
    if plan.level == Level::Exact {
        for (server, keys) in parts.clone() {
            send(world, server, JointNote::Hold { id, keys });
        }
    } else {
        let purpose = Purpose::Joint { priority: origin.priority, is_prepared: false };
        state(world).locks.take(id, &plan.keys, plan.level, purpose);
        state(world).backlogs.set_blocked(Sequence::of(&plan.request, &origin.submitter), true);
        send_prepares(world, id, &plan, origin.priority, &parts);
    }
    let joint = Joint {
        awaited: parts.keys().copied().collect(),
        parts,
        is_exchange: plan.level == Level::Exact,
        action: Some((plan, origin)),
        deadline: world.resource::<WorldClock>().now() + PATIENCE,
        held: Vec::new(),
        votes: BTreeMap::new(),
    };
    state(world).joints.0.insert(id, joint);
}

fn send_prepares(
    world: &mut World,
    id: u64,
    plan: &Plan,
    priority: locks::Priority,
    parts: &BTreeMap<ServerId, Keys>,
) {
    let known = world.values(&plan.keys.reads);
    for (server, keys) in parts {
        let is_others = |write: &&Write| keys.reads.binary_search(&write.key).is_err();
        let prepare = Prepare {
            id,
            priority,
            request: plan.request.clone(),
            first_spawn: plan.first_spawn,
            nearby: plan.nearby.clone(),
            keys: keys.clone(),
            values: known.iter().filter(is_others).cloned().collect(),
        };
        send(world, *server, JointNote::Prepare(prepare));
    }
}

/// Has the other servers ask their parties to an exchange. Returns those servers.
pub(super) fn ask_parties(
    world: &mut World,
    id: u64,
    plan: &Plan,
    shown: &[Write],
) -> BTreeSet<ServerId> {
    let mut parties = BTreeMap::<_, Vec<_>>::new();
    for party in &plan.parties {
        if let Some(server) = server_of(world, *party) {
            parties.entry(server).or_default().push(*party);
        }
    }
    let servers = parties.keys().copied().collect();
    for (server, parties) in parties {
        let request = plan.request.clone();
        send(world, server, JointNote::Propose { id, request, parties, shown: shown.to_vec() });
    }
    servers
}

/// All have confirmed an exchange. Returns whether it has to wait for other servers.
pub(super) fn prepare_exchange(world: &mut World, id: u64, plan: &Plan) -> bool {
    let now = world.resource::<WorldClock>().now();
    let Some(joint) = state(world).joints.0.get_mut(&id) else { return false };
    joint.awaited = joint.parts.keys().copied().collect();
    joint.deadline = now + PATIENCE;
    let parts = joint.parts.clone();
    send_prepares(world, id, plan, locks::Priority { arrived: now, serial: id }, &parts);
    true
}

/// Takes one server's answer. Returns the action's record if that was the last that it waited for.
fn count_answer(
    world: &mut World,
    id: u64,
    from: ServerId,
    keep: impl FnOnce(&mut Joint),
) -> Option<&mut Joint> {
    let joint = state(world).joints.0.get_mut(&id)?;
    if !joint.awaited.remove(&from) {
        return None;
    }
    keep(joint);
    joint.awaited.is_empty().then_some(joint)
}

pub(super) fn handle_held(world: &mut World, from: ServerId, id: u64, values: Vec<Write>) {
    let Some(joint) = count_answer(world, id, from, |joint| joint.held.extend(values)) else {
        return;
    };
    let Some((plan, origin)) = joint.action.take() else { return };
    let (values, held) = (std::mem::take(&mut joint.held), joint.parts.clone());
    queue::force(world, &plan.keys, origin.submitter.remote());
    // An entity that has changed server meanwhile is not held.
    if parts(world, &plan.keys) != held || locks::conflict(world, &plan.keys, plan.level).is_some()
    {
        finish(world, id, Err(Rejection::Locked));
        return backlog::wait(world, plan, origin, true);
    }
    show(world, values);
    exchange::propose(world, id, plan, origin.submitter, origin.player);
}

pub(super) fn handle_vote(world: &mut World, from: ServerId, id: u64, vote: Vote) {
    let keep = |joint: &mut Joint| _ = joint.votes.insert(from, vote);
    if count_answer(world, id, from, keep).is_none() {
        return;
    }
    let Some((plan, mut origin)) = take_action(world, id) else {
        return exchange::end(world, id, Ok(()));
    };
    queue::force(world, &plan.keys, origin.submitter.remote());
    if let Err(rejection) = check_store(world, &plan) {
        finish(world, id, Err(rejection.clone()));
        return reject(world, origin.submitter, rejection);
    }
    match decide(world, id, &plan) {
        Some(result) => conclude(world, id, &plan, result, origin.submitter),
        None if origin.retries < MAX_RETRIES => {
            finish(world, id, Err(Rejection::Overwritten));
            origin.retries += 1;
            backlog::start_again(world, plan, origin);
        }
        None => {
            finish(world, id, Err(Rejection::Overwritten));
            reject(world, origin.submitter, Rejection::Overwritten);
        }
    }
}

/// Frees this server's own locks, and lets the submitter's later actions go on.
fn take_action(world: &mut World, id: u64) -> Option<(Plan, Origin)> {
    let state = state(world);
    let (plan, origin) = state.joints.0.get_mut(&id)?.action.take()?;
    if plan.level != Level::Exact {
        state.locks.free(id, &plan.keys);
        state.backlogs.set_blocked(Sequence::of(&plan.request, &origin.submitter), false);
    }
    Some((plan, origin))
}

/// The result of an action on the masters as they are now. `None` if a participant has applied
/// another.
pub(super) fn decide(world: &mut World, id: u64, plan: &Plan) -> Option<Evaluation> {
    let Some(joint) = state(world).joints.0.get_mut(&id) else {
        return Some(evaluate_on(world, plan, &[]));
    };
    let (votes, held) = (std::mem::take(&mut joint.votes), joint.parts.clone());
    if parts(world, &plan.keys) != held {
        return None;
    }
    let mut values = Vec::from_iter(votes.values().flat_map(|vote| vote.values.iter().cloned()));
    values.sort_by_key(|write| write.key);
    // A result from the same values is taken as it is, so rules need not be deterministic.
    let inputs = Overlay { values: &values, rest: world }.fingerprint(&plan.keys.reads);
    let result = match votes.values().find(|vote| vote.inputs == inputs) {
        Some(vote) => vote.result.clone(),
        None => evaluate_on(world, plan, &values),
    };
    show(world, values);
    let Ok(writes) = &result else { return Some(result) };
    let registry = world.resource::<Registry>();
    if !writes.iter().all(|write| write.key.1 == EXISTS || registry.is_writable(write.key.1)) {
        let cause = "another server wrote a component of an unknown type";
        return Some(Err(Rejection::Misuse(cause.into())));
    }
    let agrees = |(server, vote): (&ServerId, &Vote)| {
        let is_theirs = |write: &&Write| held[server].may_write(&write.key);
        vote.result.iter().flatten().filter(is_theirs).eq(writes.iter().filter(is_theirs))
    };
    votes.iter().all(agrees).then_some(result)
}

/// Puts other servers' values on their replicas.
pub(super) fn show(world: &mut World, values: Vec<Write>) {
    for Write { key, value } in values {
        if world.resource::<Registry>().is_writable(key.1)
            && let Some(entity) =
                server_of(world, key.0).and(world.resource::<NetIds>().find(key.0))
            && Storage::get(world, key) != value
        {
            Values(vec![(key.1, value)]).write(world, entity);
        }
    }
}

/// Installs the result of an action, which may span servers.
pub(super) fn conclude(
    world: &mut World,
    id: u64,
    plan: &Plan,
    result: Evaluation,
    submitter: super::Submitter,
) {
    if let (Some(joint), Ok(writes)) = (state(world).joints.0.get(&id), &result) {
        let is_theirs = |write: &&Write| joint.parts.values().any(|it| it.may_write(&write.key));
        let theirs = Vec::from_iter(writes.iter().filter(is_theirs));
        let entity = |write: &&Write| crate::NetId(write.key.0);
        let despawned = theirs.iter().filter(|write| write.is_despawn()).map(entity);
        world.resource_mut::<Border>().despawned.extend(despawned);
        world.trigger(JointEnded { action: id, written: theirs.iter().map(entity).collect() });
        world.resource_mut::<AmbitStats>().joint_actions += 1;
    }
    finish(world, id, result.as_ref().map(drop).map_err(Clone::clone));
    super::conclude(world, plan, result, submitter, None);
}

/// Tells the other servers how it has ended, if it spans any.
pub(super) fn finish(world: &mut World, id: u64, result: Result<(), Rejection>) {
    let Some(joint) = state(world).joints.0.remove(&id) else { return };
    for (server, keys) in joint.parts {
        let note = JointNote::End { id, result: result.clone() };
        // Only an exchange's parties need to know whether what was merely read has been committed.
        if result.is_ok() && (!keys.writes.is_empty() || joint.is_exchange) {
            send_durably(world, server, note);
            continue;
        }
        // A durable note arrives even with the bus down, but may then overtake the request that it ends.
        if result == Err(Rejection::Unreachable) || !keys.writes.is_empty() {
            send_durably(world, server, note.clone());
        }
        send(world, server, note);
    }
}

pub(super) fn handle_busy(world: &mut World, from: ServerId, id: u64) {
    let Some((plan, origin)) = take_action(world, id) else { return };
    if let Some(joint) = state(world).joints.0.get_mut(&id) {
        joint.parts.remove(&from);
    }
    finish(world, id, Err(Rejection::Locked));
    backlog::wait(world, plan, origin, true);
}

pub(super) fn abort(world: &mut World, id: u64, rejection: Rejection) {
    match take_action(world, id) {
        Some((_, origin)) => {
            finish(world, id, Err(rejection.clone()));
            reject(world, origin.submitter, rejection);
        }
        None => exchange::end(world, id, Err(rejection)),
    }
}

fn abort_where(world: &mut World, is_lost: impl Fn(&Joint) -> bool) {
    let lost = state(world).joints.0.iter().filter(|(_, joint)| is_lost(joint));
    for id in Vec::from_iter(lost.map(|(id, _)| *id)) {
        abort(world, id, Rejection::Unreachable);
    }
}

pub(super) fn end_overdue(world: &mut World) {
    let now = world.resource::<WorldClock>().now();
    abort_where(world, |joint| !joint.awaited.is_empty() && now >= joint.deadline);
}

impl Joint {
    fn is_of(&self, client: Entity) -> bool {
        self.action.as_ref().is_some_and(|(_, origin)| origin.submitter.remote() == Some(client))
    }
}

impl Joints {
    pub fn has_one_of(&self, client: Entity) -> bool {
        self.0.values().any(|joint| joint.is_of(client))
    }
}

pub(super) fn abort_those_of(world: &mut World, client: Entity) {
    abort_where(world, |joint| joint.is_of(client));
}

pub(super) fn abort_those_with(world: &mut World, is_gone: impl Fn(ServerId) -> bool) {
    abort_where(world, |joint| joint.parts.keys().any(|server| is_gone(*server)));
}
