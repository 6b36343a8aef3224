//! Coordinates the actions whose footprints span the servers of a cluster, by two-phase commit.
//!
//! No lock stops a game's systems, so the protocol never relies on a value staying as it was read.
//! Each [participant](super::participant) runs the rules on its own values as they are, and applies its
//! share of the writes at once, so that its systems go on from them. The coordinator then runs the
//! rules on its own values as they are by then. If the participants' shares are still the same, it
//! applies its own, and its next checkpoint commits all. If not, they undo theirs, and it tries again.
//!
//! Deadlock is avoided by wait-die: a request waits only for the locks of later actions.

use std::collections::BTreeMap;

use ambit_core::{Write, ordering::Keys, queue::Evaluation, rejection::Rejection};
use bevy::prelude::*;

use super::{
    messages::{ActionMessage, Prepare, TransactionEnded, Vote},
    remote_values::{RemoteValues, evaluate_with, refresh_replicas},
    transactions::{
        Coordination, MAX_RETRIES, Transaction, Transactions, finish_transaction, split_by_server,
    },
};
use crate::{
    action::{
        plan::Plan,
        server::{
            exchange::{Exchanges, end_exchange, open_exchange},
            install::Reject,
            locks::{LockPurpose, find_conflict},
            pipeline::commit_action,
            proposals::give_verdict_if_confirmed,
            queue::install_predecessors,
            submission::{ActionCounters, Origin, Priority},
        },
    },
    durability::{
        backlog::{Backlogs, Sequence},
        commits::check_store,
    },
    replication::values::ValueSource,
    sharding::{replicas::Foreign, shard::ServerId},
    shared::{
        clock::WorldClock,
        ids::{NetId, NetIds},
        level::Level,
        registry::{Registry, kinds::EXISTS},
        stats::AmbitStats,
        systems::{call, call_later},
    },
};

pub(crate) fn begin_transaction(
    In((plan, origin)): In<(Plan, Origin)>,
    mut params: ParamSet<(&World, Coordination, ResMut<ActionCounters>)>,
) {
    let id = params.p2().next_id();
    let parts = split_by_server(params.p0(), &plan.keys);
    debug!(
        transaction = id,
        action = %ShortName(plan.name),
        id = %NetId(plan.request.actor),
        participants = ?parts.keys(),
        "two-phase commit begun"
    );
    let is_exchange = plan.level == Level::Exact;
    let requests = match is_exchange {
        true => parts
            .iter()
            .map(|(server, keys)| (*server, ActionMessage::Hold { id, keys: keys.clone() }))
            .collect(),
        false => prepare_messages(params.p0(), id, &plan, origin.priority, &parts),
    };
    let mut coordination = params.p1();
    if !is_exchange {
        coordination.locks.take(
            id,
            &plan.keys,
            plan.level,
            LockPurpose::CrossServer { priority: origin.priority, is_prepared: false },
        );
        coordination.backlogs.set_blocked(Sequence::of(&plan.request, &origin.submitter), true);
    }
    for (server, request) in requests {
        coordination.peers.send(server, request);
    }
    let mut transaction = Transaction {
        parts,
        action: Some((plan, origin)),
        is_exchange,
        unconfirmed: default(),
        awaited: default(),
        deadline: default(),
        held: default(),
        votes: default(),
    };
    transaction.await_all(coordination.clock.now());
    coordination.transactions.insert(id, transaction);
}

fn prepare_messages(
    world: &World,
    id: u64,
    plan: &Plan,
    priority: Priority,
    parts: &BTreeMap<ServerId, Keys>,
) -> Vec<(ServerId, ActionMessage)> {
    let known = world.values(&plan.keys.reads);
    let message = |(server, keys): (&ServerId, &Keys)| {
        let is_others = |write: &&Write| keys.reads.binary_search(&write.key).is_err();
        let values = known.iter().filter(is_others).cloned().collect();
        (
            *server,
            ActionMessage::Prepare(Prepare {
                id,
                priority,
                request: plan.request.clone(),
                first_spawn: plan.first_spawn,
                nearby: plan.nearby.clone(),
                keys: keys.clone(),
                values,
            }),
        )
    };
    parts.iter().map(message).collect()
}

/// Once every participant holds its share of an exchange's footprint, asks the parties.
pub(crate) fn handle_held(world: &mut World, from: ServerId, id: u64, values: Vec<Write>) {
    let transactions = world.resource_mut::<Transactions>().into_inner();
    let Some(transaction) =
        transactions.count_answer(id, from, |transaction| transaction.held.extend(values))
    else {
        return;
    };
    let Some((plan, origin)) = transaction.action.take() else { return };
    let (values, held) = (std::mem::take(&mut transaction.held), transaction.parts.clone());
    install_predecessors(world, &plan.keys, origin.submitter.remote());
    // An entity that has changed server meanwhile is not held.
    if split_by_server(world, &plan.keys) != held
        || find_conflict(world, &plan.keys, plan.level).is_some()
    {
        return call(world, wait_for_locks, (id, plan, origin));
    }
    refresh_replicas(world, values);
    match open_exchange(world, id, plan, origin, take_own_verdict) {
        Ok(shown) => call(world, ask_other_parties, (id, shown)),
        Err(reject) => {
            call(world, finish_transaction, (id, Err(reject.1.clone())));
            reject.apply(world);
        }
    }
}

fn wait_for_locks(
    In((id, plan, origin)): In<(u64, Plan, Origin)>,
    mut coordination: Coordination,
    mut commands: Commands,
) {
    coordination.wait(id, plan, origin, &mut commands);
}

/// Has the other servers ask their parties to an exchange.
fn ask_other_parties(
    In((id, shown)): In<(u64, Vec<Write>)>,
    mut coordination: Coordination,
    mut exchanges: ResMut<Exchanges>,
    ids: Res<NetIds>,
    replicas: Query<&Foreign>,
    mut commands: Commands,
) {
    let (Some(exchange), Some(transaction)) =
        (exchanges.get_mut(&id), coordination.transactions.get_mut(&id))
    else {
        return;
    };
    let mut parties = BTreeMap::<_, Vec<_>>::new();
    for &party in &exchange.plan.parties {
        if let Some(&Foreign(server)) = ids.find(party).and_then(|entity| replicas.get(entity).ok())
        {
            parties.entry(server).or_default().push(party);
        }
    }
    exchange.awaits_others = !parties.is_empty();
    transaction.unconfirmed = parties.keys().copied().collect();
    for (server, parties) in parties {
        coordination.peers.send(
            server,
            ActionMessage::Propose {
                id,
                request: exchange.plan.request.clone(),
                parties,
                shown: shown.clone(),
            },
        );
    }
    commands.queue(call_later(give_verdict_if_confirmed, id));
}

/// Takes the word of another server for all its parties.
pub(crate) fn handle_confirmation(
    In((from, id)): In<(ServerId, u64)>,
    mut transactions: ResMut<Transactions>,
    mut exchanges: ResMut<Exchanges>,
    mut commands: Commands,
) {
    if let Some(transaction) = transactions.get_mut(&id)
        && transaction.unconfirmed.remove(&from)
        && transaction.unconfirmed.is_empty()
        && let Some(exchange) = exchanges.get_mut(&id)
    {
        exchange.awaits_others = false;
        commands.queue(call_later(give_verdict_if_confirmed, id));
    }
}

/// Takes the verdict of the parties on this server.
fn take_own_verdict(world: &mut World, id: u64, verdict: Result<(), Rejection>) {
    let Err(rejection) = verdict else { return call(world, prepare_exchange, id) };
    end_exchange(world, id, Err(rejection.clone()), |world, _, _| {
        call(world, finish_transaction, (id, Err(rejection.clone())));
        Err(rejection)
    });
}

/// If every party has confirmed, has the participants apply their shares.
fn prepare_exchange(In(id): In<u64>, mut params: ParamSet<(&World, Coordination)>) {
    let world = params.p0();
    let Some(exchange) =
        world.resource::<Exchanges>().get(&id).filter(|exchange| !exchange.awaits_others)
    else {
        return;
    };
    let Some(transaction) = world.resource::<Transactions>().get(&id) else { return };
    let now = world.resource::<WorldClock>().now();
    let requests = prepare_messages(
        world,
        id,
        &exchange.plan,
        Priority { arrived: now, serial: id },
        &transaction.parts,
    );
    let mut coordination = params.p1();
    coordination.transactions.entry(id).and_modify(|transaction| transaction.await_all(now));
    for (server, request) in requests {
        coordination.peers.send(server, request);
    }
}

/// Once every participant has voted, commits the action or calls this try off.
pub(crate) fn handle_vote(world: &mut World, from: ServerId, id: u64, vote: Vote) {
    let keep = |transaction: &mut Transaction| _ = transaction.votes.insert(from, vote);
    if world.resource_mut::<Transactions>().count_answer(id, from, keep).is_none() {
        return;
    }
    let take_action = |In(id), mut coordination: Coordination| coordination.take_action(id);
    let Some((plan, mut origin)) = call(world, take_action, id) else {
        return end_exchange(world, id, Ok(()), |world, plan, checked| {
            let result =
                checked.map(|()| decide(world, id, plan).unwrap_or(Err(Rejection::Overwritten)));
            call(world, announce_decision, (id, &result.clone().flatten()));
            result
        });
    };
    install_predecessors(world, &plan.keys, origin.submitter.remote());
    let decided = check_store(world, &plan)
        .and_then(|()| decide(world, id, &plan).ok_or(Rejection::Overwritten));
    call(world, announce_decision, (id, &decided.clone().flatten()));
    match decided {
        Ok(result) => commit_action(world, &plan, result, origin.submitter, default()),
        Err(Rejection::Overwritten) if origin.retries < MAX_RETRIES => {
            origin.retries += 1;
            world.resource_mut::<Backlogs>().start_again(plan, origin);
        }
        Err(rejection) => Reject(origin.submitter, rejection).apply(world),
    }
}

/// The result of an action on the masters as they are now. `None` if a participant has applied
/// another.
fn decide(world: &mut World, id: u64, plan: &Plan) -> Option<Evaluation> {
    let transaction = world.resource_mut::<Transactions>().into_inner().get_mut(&id)?;
    let (votes, held) = (std::mem::take(&mut transaction.votes), transaction.parts.clone());
    if split_by_server(world, &plan.keys) != held {
        return None;
    }
    let mut values = Vec::from_iter(votes.values().flat_map(|vote| vote.values.iter().cloned()));
    values.sort_by_key(|write| write.key);
    // A result from the same values is taken as it is, so rules need not be deterministic.
    let inputs = RemoteValues { values: &values, rest: world }.fingerprint(&plan.keys.reads);
    let result = match votes.values().find(|vote| vote.inputs == inputs) {
        Some(vote) => vote.result.clone(),
        None => call(world, evaluate_with, (plan, &values)),
    };
    refresh_replicas(world, values);
    let Ok(writes) = &result else { return Some(result) };
    let registry = world.resource::<Registry>();
    if !writes.iter().all(|write| write.key.1 == EXISTS || registry.is_writable(write.key.1)) {
        return Some(Err(Rejection::Misuse(
            "another server wrote a component of an unknown type".into(),
        )));
    }
    let agrees = |(server, vote): (&ServerId, &Vote)| {
        let is_theirs = |write: &&Write| held[server].may_write(&write.key);
        vote.result.iter().flatten().filter(is_theirs).eq(writes.iter().filter(is_theirs))
    };
    votes.iter().all(agrees).then_some(result)
}

/// Tells the participants, and this server's store, how a try has ended.
fn announce_decision(
    (In(id), InRef(result)): (In<u64>, InRef<Evaluation>),
    mut coordination: Coordination,
    mut stats: ResMut<AmbitStats>,
    mut commands: Commands,
) {
    if let (Some(transaction), Ok(writes)) = (coordination.transactions.get(&id), result) {
        let is_theirs =
            |write: &&Write| transaction.parts.values().any(|keys| keys.may_write(&write.key));
        let theirs = Vec::from_iter(writes.iter().filter(is_theirs));
        let entity = |write: &&Write| NetId(write.key.0);
        if let Some(shard) = &mut coordination.peers.shard {
            shard.despawned.extend(theirs.iter().filter(|write| write.is_despawn()).map(entity));
        }
        commands
            .trigger(TransactionEnded { action: id, written: theirs.iter().map(entity).collect() });
        stats.joint_actions += 1;
    }
    coordination.finish(id, result.as_ref().map(drop).map_err(Clone::clone));
}

pub(crate) fn handle_busy(
    In((from, id)): In<(ServerId, u64)>,
    mut coordination: Coordination,
    mut commands: Commands,
) {
    let Some((plan, origin)) = coordination.take_action(id) else { return };
    if let Some(transaction) = coordination.transactions.get_mut(&id) {
        transaction.parts.remove(&from);
    }
    coordination.wait(id, plan, origin, &mut commands);
}
