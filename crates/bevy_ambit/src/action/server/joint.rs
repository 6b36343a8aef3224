//! Actions whose footprints span the servers of a cluster, on the server that they were submitted to.
//!
//! That server coordinates. It has the others [hold](super::hold) their keys and send the values,
//! and then applies the action in one step, as it would any other. Its next cut holds every server's
//! writes, and the notes that tell them so. Once decided, an action is never undone but by the
//! coordinator's death before that cut is stored, which the others learn from the store.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ambit_core::{
    Key, NetId, Write, ordering::Keys, queue::Evaluation, wire::actions::ActionRequest,
};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    ServerActions, Submitter, backlog, check_store, evaluate, exchange, hold,
    locks::check_unlocked, queue, reject, state,
};
use crate::{
    AmbitStats, Level, NetIds, Rejection, WorldClock,
    action::plan::Plan,
    border::{Border, Content, Foreign, ForeignWrite, Recipient, ServerId, Values},
    registry::{EXISTS, Registry},
};

/// How long another server may take to hold its keys, which includes storing a cut.
const PATIENCE: Duration = Duration::from_secs(1);

/// What servers say to each other about actions. Each is named by its coordinator's number for it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum JointNote {
    /// Lock these. Once they are sealed, only the coordinator can end that.
    Hold {
        id: u64,
        keys: Keys,
        level: Level,
        seal: bool,
    },
    Held {
        id: u64,
        values: Result<Vec<Write>, Rejection>,
    },
    /// Ask the controllers of these parties, and show them these values.
    Propose {
        id: u64,
        request: ActionRequest,
        parties: Vec<NetId>,
        shown: Vec<Write>,
    },
    Answer {
        id: u64,
        result: Result<(), Rejection>,
    },
    End {
        id: u64,
        result: Evaluation,
    },
    /// An action of level none or low has written these, and has not waited.
    Write(Vec<Write>),
}

enum Stage {
    Holding(Box<Plan>, Submitter, Option<Entity>),
    /// The rest is with its exchange.
    Asking,
    Sealing,
}

struct Joint {
    parts: BTreeMap<ServerId, Keys>,
    level: Level,
    stage: Stage,
    awaited: BTreeSet<ServerId>,
    values: Vec<Write>,
    deadline: Duration,
}

#[derive(Default)]
pub(super) struct Joints(BTreeMap<u64, Joint>);

pub(super) fn send(world: &mut World, to: Recipient, note: JointNote) {
    Border::send(world, to, Content::Action(note));
}

fn server_of(world: &World, id: NetId) -> Option<ServerId> {
    Some(world.get::<Foreign>(world.resource::<NetIds>().find(id)?)?.0)
}

pub(super) fn spans_servers(world: &World, plan: &Plan) -> bool {
    world.contains_resource::<Border>()
        && plan.keys.reads.iter().any(|key| key.1 == EXISTS && server_of(world, key.0).is_some())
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

pub(super) fn begin(world: &mut World, plan: Plan, submitter: Submitter, player: Option<Entity>) {
    let (id, level) = (state(world).next_id(), plan.level);
    if let Some(client) = submitter.remote().filter(|_| level != Level::Exact) {
        backlog::block(world, client);
    }
    let parts = parts(world, &plan.keys);
    let stage = Stage::Holding(Box::new(plan), submitter, player);
    let joint =
        Joint { parts, level, stage, awaited: default(), values: default(), deadline: default() };
    state(world).joints.0.insert(id, joint);
    // People take their time to confirm, so until then any server may still abort an exchange.
    request_holds(world, id, level != Level::Exact);
}

fn request_holds(world: &mut World, id: u64, seal: bool) {
    let deadline = world.resource::<WorldClock>().now() + PATIENCE;
    let Some(joint) = state(world).joints.0.get_mut(&id) else { return };
    (joint.awaited, joint.deadline) = (joint.parts.keys().copied().collect(), deadline);
    let level = joint.level;
    for (server, keys) in joint.parts.clone() {
        send(world, Recipient::One(server), JointNote::Hold { id, keys, level, seal });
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
    for (server, party) in
        plan.parties.iter().filter_map(|party| Some((server_of(world, *party)?, *party)))
    {
        parties.entry(server).or_default().push(party);
    }
    let servers = parties.keys().copied().collect();
    for (server, parties) in parties {
        let note = JointNote::Propose {
            id,
            request: plan.request.clone(),
            parties,
            shown: shown.to_vec(),
        };
        send(world, Recipient::One(server), note);
    }
    servers
}

/// All have confirmed an exchange. Returns whether it has to wait for other servers.
pub(super) fn seal(world: &mut World, id: u64) -> bool {
    let Some(joint) = state(world).joints.0.get_mut(&id) else { return false };
    joint.stage = Stage::Sealing;
    request_holds(world, id, true);
    true
}

pub(crate) fn handle_note(world: &mut World, from: ServerId, note: JointNote) {
    match note {
        JointNote::Hold { id, keys, level, seal } => hold::hold(world, from, id, keys, level, seal),
        JointNote::Held { id, values: Ok(values) } => handle_values(world, from, id, values),
        JointNote::Propose { id, request, parties, shown } => {
            hold::propose(world, id, &request, &parties, shown)
        }
        JointNote::Answer { id, result: Ok(()) } => exchange::handle_confirmation(world, id, from),
        JointNote::Held { id, values: Err(rejection) }
        | JointNote::Answer { id, result: Err(rejection) } => abort(world, id, rejection),
        JointNote::End { id, result } => hold::end(world, id, result),
        JointNote::Write(writes) => hold::write(world, from, writes),
    }
}

fn handle_values(world: &mut World, from: ServerId, id: u64, values: Vec<Write>) {
    let Some(joint) = state(world).joints.0.get_mut(&id) else { return };
    if !joint.awaited.remove(&from) {
        return;
    }
    joint.values.extend(values);
    if !joint.awaited.is_empty() {
        return;
    }
    let (values, held) = (std::mem::take(&mut joint.values), joint.parts.clone());
    let (plan, submitter, player) = match std::mem::replace(&mut joint.stage, Stage::Asking) {
        Stage::Holding(plan, submitter, player) => (*plan, submitter, player),
        // Each server has checked that its values are still those that the parties were shown.
        Stage::Sealing | Stage::Asking => return exchange::end(world, id, Ok(())),
    };
    let blocked = submitter.remote().filter(|_| plan.level != Level::Exact);
    queue::force(world, &plan.keys, submitter.remote());
    // An entity that has changed server meanwhile is not held.
    let is_held = if parts(world, &plan.keys) == held { Ok(()) } else { Err(Rejection::Locked) };
    let checked =
        is_held.and(check_store(world, &plan)).and(check_unlocked(world, &plan.keys, plan.level));
    match checked.map(|()| show(world, values)) {
        Err(rejection) => {
            finish(world, id, &Err(rejection.clone()));
            reject(world, submitter, rejection);
        }
        Ok(()) if plan.level == Level::Exact => {
            exchange::propose(world, id, plan, submitter, player)
        }
        Ok(()) => {
            let result = evaluate(world, &plan);
            conclude(world, id, &plan, result, submitter);
        }
    }
    blocked.into_iter().for_each(|client| backlog::resume(world, client));
}

/// Puts other servers' values on their replicas.
pub(super) fn show(world: &mut World, values: Vec<Write>) {
    for Write { key, value } in values {
        if let Some(entity) = server_of(world, key.0).and(world.resource::<NetIds>().find(key.0))
            && crate::action::storage::Storage::get(world, key) != value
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
    submitter: Submitter,
) {
    let is_joint = state(world).joints.0.contains_key(&id);
    world.resource_mut::<AmbitStats>().joint_actions += u64::from(is_joint && result.is_ok());
    finish(world, id, &result);
    super::conclude(world, plan, result, submitter, None);
}

/// Has the store take what an action of level medium or above has just written to a replica, or is
/// about to despawn. That must come before the game hears of the action, and does more to the replica.
pub(super) fn note_write(world: &mut World, (id, kind): Key) {
    if let Some(entity) = server_of(world, id).and(world.resource::<NetIds>().find(id)) {
        let component =
            (kind != EXISTS).then(|| world.resource::<Registry>().component(kind).type_id);
        world.trigger(ForeignWrite { entity, component });
        world.flush();
    }
}

/// Tells the other servers how it has ended, if it spans any.
pub(super) fn finish(world: &mut World, id: u64, result: &Evaluation) {
    let Some(joint) = state(world).joints.0.remove(&id) else { return };
    for (server, keys) in joint.parts {
        let theirs = |writes: &Vec<Write>| {
            Vec::from_iter(writes.iter().filter(|it| keys.may_write(&it.key)).cloned())
        };
        let note = JointNote::End { id, result: result.as_ref().map(theirs).map_err(Clone::clone) };
        if result.is_ok() && (!keys.writes.is_empty() || joint.level == Level::Exact) {
            send(world, Recipient::Durably(server), note);
            continue;
        }
        // A durable note arrives even with the bus down, but may then overtake the request that it ends.
        if *result == Err(Rejection::Unreachable) || !keys.writes.is_empty() {
            send(world, Recipient::Durably(server), note.clone());
        }
        send(world, Recipient::One(server), note);
    }
}

/// Sends each other server what an action of level none or low has written to its masters.
pub(super) fn forward_writes(world: &mut World, writes: &[Write]) {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for (server, write) in
        writes.iter().filter_map(|write| Some((server_of(world, write.key.0)?, write)))
    {
        parts.entry(server).or_default().push(write.clone());
    }
    parts
        .into_iter()
        .for_each(|(server, writes)| send(world, Recipient::One(server), JointNote::Write(writes)));
}

fn abort(world: &mut World, id: u64, rejection: Rejection) {
    let Some(joint) = state(world).joints.0.get_mut(&id) else { return };
    let Stage::Holding(plan, submitter, _) = std::mem::replace(&mut joint.stage, Stage::Asking)
    else {
        return exchange::end(world, id, Err(rejection));
    };
    let blocked = submitter.remote().filter(|_| plan.level != Level::Exact);
    finish(world, id, &Err(rejection.clone()));
    reject(world, submitter, rejection);
    blocked.into_iter().for_each(|client| backlog::resume(world, client));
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
        matches!(&self.stage, Stage::Holding(_, submitter, _) if submitter.remote() == Some(client))
    }
}

pub(super) fn abort_those_of(world: &mut World, client: Entity) {
    abort_where(world, |joint| joint.is_of(client));
}

pub(super) fn awaits(world: &World, client: Entity) -> bool {
    world.resource::<ServerActions>().joints.0.values().any(|joint| joint.is_of(client))
}

/// Ends every action that waits for one of these servers, or that one of them has not ended.
pub(crate) fn forget_servers(world: &mut World, is_gone: impl Fn(ServerId) -> bool) {
    abort_where(world, |joint| joint.parts.keys().any(|server| is_gone(*server)));
    hold::end_those_of(world, is_gone);
}
