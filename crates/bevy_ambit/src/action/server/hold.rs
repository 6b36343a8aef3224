//! This server's part in another server's [joint](super::joint) action.

use std::collections::BTreeMap;

use ambit_core::{NetId, Write, ordering::Keys, wire::actions::ActionRequest};
use bevy::prelude::*;

use super::{
    ServerActions, Submitter, evaluate_on,
    exchange::{self, controllers_of},
    install, joint,
    locks::{self, Priority, Purpose},
    notes::{JointNote, Prepare, Vote, send},
    queue, state,
    unpublished::Unpublished,
};
use crate::{
    Away, Level, NetIds, Rejection,
    action::{
        plan::{Plan, Replay},
        storage::{Overlay, Storage},
    },
    border::{Foreign, JointEnded, JointPreparing, ServerId},
    journal::Journal,
    registry::{EXISTS, Registry},
    server::MasterTable,
};

struct Hold {
    coordinator: ServerId,
    keys: Keys,
    level: Level,
    /// Of the values and the controllers, as an exchange first held them.
    seen: Option<(u64, Vec<Option<Entity>>)>,
    /// Each client here that must confirm, and whether it has.
    parties: Vec<(Entity, bool)>,
    prepared: Option<Unpublished>,
}

impl Hold {
    fn has_party(&self, client: Entity) -> bool {
        self.parties.iter().any(|party| party.0 == client)
    }
}

#[derive(Default)]
pub(super) struct Holds {
    open: BTreeMap<u64, Hold>,
    /// These wait for the next cut, or for the locks of later actions.
    requests: BTreeMap<Priority, (ServerId, Prepare)>,
}

impl Holds {
    pub fn has_party(&self, client: Entity) -> bool {
        self.open.values().any(|hold| hold.has_party(client))
    }

    pub fn has_prepared_one_of(&self, client: Entity) -> bool {
        self.open.values().any(|hold| hold.has_party(client) && hold.prepared.is_some())
    }

    /// Whether an earlier action of another server's waits for any of these keys.
    pub fn has_earlier_request(&self, keys: &Keys, priority: Priority) -> bool {
        let overlaps = |a: &Keys, b: &Keys| a.reads.iter().any(|key| b.may_write(key));
        let mut earlier = self.requests.range(..priority).map(|(_, (_, prepare))| &prepare.keys);
        earlier.any(|theirs| overlaps(keys, theirs) || overlaps(theirs, keys))
    }
}

/// Why this server does not take part in an action.
enum Refusal {
    Busy,
    Rejected(Rejection),
}

fn refuse(world: &mut World, coordinator: ServerId, id: u64, refusal: Refusal) {
    let note = match refusal {
        Refusal::Busy => JointNote::Busy { id },
        Refusal::Rejected(rejection) => JointNote::Refused { id, rejection },
    };
    send(world, coordinator, note);
}

pub(super) fn master(world: &World, id: NetId) -> Option<Entity> {
    world.resource::<NetIds>().find(id).filter(|entity| world.get::<Foreign>(*entity).is_none())
}

fn look(world: &World, keys: &Keys) -> (u64, Vec<Option<Entity>>) {
    let ids = keys.reads.iter().filter(|key| key.1 == EXISTS).map(|key| &key.0);
    (world.fingerprint(&keys.reads), controllers_of(world, ids))
}

fn check_keys(world: &World, keys: &Keys) -> Result<(), Refusal> {
    let registry = world.resource::<Registry>();
    let is_known = |key: &ambit_core::Key| key.1 == EXISTS || registry.is_writable(key.1);
    if !keys.reads.iter().chain(&keys.writes).all(is_known) {
        let cause = "another server named a component of an unknown type";
        return Err(Refusal::Rejected(Rejection::Misuse(cause.into())));
    }
    // The coordinator is about to hear that the master has gone, or where to.
    if keys.reads.iter().any(|key| master(world, key.0).is_none()) {
        return Err(Refusal::Busy);
    }
    Ok(())
}

/// A disabled master has no values to send, which the coordinator would take for missing components.
fn check_enabled(world: &World, keys: &Keys) -> Result<(), Rejection> {
    match keys.reads.iter().find(|key| key.1 == EXISTS && Storage::get(world, **key).is_none()) {
        Some(key) if exchange::is_of_absent_player(world, key.0) => Err(Rejection::PartyLeft),
        Some(_) => Err(Rejection::MissingEntity),
        None => Ok(()),
    }
}

/// Locks keys for an exchange, and sends their values.
pub(super) fn hold(world: &mut World, coordinator: ServerId, id: u64, keys: Keys) {
    let level = Level::Exact;
    let checked =
        check_keys(world, &keys).and_then(|()| match locks::conflict(world, &keys, level) {
            None => check_enabled(world, &keys).map_err(Refusal::Rejected),
            Some(Purpose::Exchange) => Err(Refusal::Rejected(Rejection::Locked)),
            Some(_) => Err(Refusal::Busy),
        });
    if let Err(refusal) = checked {
        return refuse(world, coordinator, id, refusal);
    }
    queue::force(world, &keys, None);
    let (values, seen) = (world.values(&keys.reads), Some(look(world, &keys)));
    state(world).locks.take(id, &keys, level, Purpose::Exchange);
    let hold = Hold { coordinator, keys, level, seen, parties: Vec::new(), prepared: None };
    state(world).holds.open.insert(id, hold);
    send(world, coordinator, JointNote::Held { id, values });
}

pub(super) fn handle_prepare(world: &mut World, coordinator: ServerId, prepare: Prepare) {
    match may_prepare(world, &prepare) {
        Ok(_) => _ = state(world).holds.requests.insert(prepare.priority, (coordinator, prepare)),
        Err(refusal) => refuse(world, coordinator, prepare.id, refusal),
    }
}

/// Returns false if it has to wait for a lock.
fn may_prepare(world: &World, prepare: &Prepare) -> Result<bool, Refusal> {
    let Prepare { id, keys, request, .. } = prepare;
    if world.get_resource::<Journal>().is_none_or(|journal| journal.is_behind) {
        return Err(Refusal::Rejected(Rejection::NotStored));
    }
    if let Some(hold) = world.resource::<ServerActions>().holds.open.get(id) {
        let is_as_shown = hold.keys == *keys && hold.seen == Some(look(world, keys));
        return if is_as_shown { Ok(true) } else { Err(Refusal::Rejected(Rejection::Overwritten)) };
    }
    let level = world.resource::<Registry>().action(request.kind).map(|known| known.level);
    let level = level.filter(|level| *level != Level::Exact);
    let level = level.ok_or(Refusal::Rejected(Rejection::Unreachable))?;
    check_keys(world, keys)?;
    match locks::conflict(world, keys, level) {
        None => Ok(true),
        Some(Purpose::Exchange) => Err(Refusal::Rejected(Rejection::Locked)),
        Some(Purpose::Joint { priority, .. }) if priority < prepare.priority => Err(Refusal::Busy),
        Some(_) => Ok(false),
    }
}

/// Prepares all that can be. A cut must follow before any system runs, so that what it stores for
/// undoing these actions is the world as it was.
pub(crate) fn prepare_requests(world: &mut World) {
    for (priority, (coordinator, request)) in std::mem::take(&mut state(world).holds.requests) {
        let id = request.id;
        let prepared = match may_prepare(world, &request) {
            Ok(true) => prepare(world, coordinator, request),
            Ok(false) => {
                state(world).holds.requests.insert(priority, (coordinator, request));
                continue;
            }
            Err(refusal) => Err(refusal),
        };
        match prepared {
            Ok(vote) => send(world, coordinator, JointNote::Prepared { id, vote }),
            Err(refusal) => refuse(world, coordinator, id, refusal),
        }
    }
}

fn prepare(world: &mut World, coordinator: ServerId, prepare: Prepare) -> Result<Vote, Refusal> {
    let Prepare { id, priority, request, first_spawn, nearby, keys, mut values } = prepare;
    let plan = Plan::new(world, request, first_spawn, Some(nearby)).map_err(Refusal::Rejected)?;
    queue::force(world, &keys, None);
    values.sort_by_key(|write| write.key);
    let vote = Vote {
        values: world.values(&keys.reads),
        inputs: Overlay { values: &values, rest: world }.fingerprint(&plan.keys.reads),
        result: evaluate_on(world, &plan, &values),
    };
    let is_own = |write: &&Write| keys.may_write(&write.key);
    let writes = Vec::from_iter(vote.result.iter().flatten().filter(is_own).cloned());

    // The vote waits for this cut, so the action is committed after all that it depends on.
    world.resource_mut::<Journal>().demand();
    for written in writes.chunk_by(|a, b| a.key.0 == b.key.0) {
        let Some(entity) = master(world, written[0].key.0) else { continue };
        let registry = world.resource::<Registry>();
        let components = written.iter().filter(|write| write.key.1 != EXISTS);
        let components = components.map(|write| registry.component(write.key.1).type_id).collect();
        world.trigger(JointPreparing { action: id, entity, components });
        world.flush();
    }
    let inputs = Overlay { values: &values, rest: world };
    let replay = Replay::prepare(world, &inputs, &plan, vote.result.as_deref().unwrap_or_default());
    let prepared = Some(Unpublished::apply(world, writes, replay, None));

    let state = state(world);
    state.locks.free(id, &keys);
    state.locks.take(id, &keys, plan.level, Purpose::Joint { priority, is_prepared: true });
    let level = plan.level;
    let new = Hold { coordinator, keys, level, seen: None, parties: Vec::new(), prepared: None };
    state.holds.open.entry(id).or_insert(new).prepared = prepared;
    Ok(vote)
}

pub(super) fn propose(
    world: &mut World,
    id: u64,
    request: &ActionRequest,
    parties: &[NetId],
    shown: Vec<Write>,
) {
    let mut clients = Vec::from_iter(controllers_of(world, parties).into_iter().flatten());
    clients.sort_unstable();
    clients.dedup();
    if clients.iter().any(|client| world.get::<Away>(*client).is_some()) {
        return answer(world, id, Err(Rejection::PartyLeft));
    }
    let Some(hold) = state(world).holds.open.get_mut(&id) else { return };
    hold.parties = clients.iter().map(|client| (*client, false)).collect();
    let kinds = world.resource::<Registry>().kinds();
    let shown = Vec::from_iter(shown.into_iter().filter(|it| usize::from(it.key.1.0) < kinds));
    let keys = Vec::from_iter(shown.iter().map(|write| write.key));
    joint::show(world, shown);
    let fresh = install::snapshot(world, &keys, false);
    exchange::ask(world, id, request, &clients, fresh);
    if clients.is_empty() {
        answer(world, id, Ok(()));
    }
}

fn answer(world: &mut World, id: u64, result: Result<(), Rejection>) {
    let Some(&Hold { coordinator, .. }) = state(world).holds.open.get(&id) else { return };
    match result {
        Ok(()) => send(world, coordinator, JointNote::Confirmed { id }),
        Err(rejection) => refuse(world, coordinator, id, Refusal::Rejected(rejection)),
    }
}

pub(super) fn handle_answer(world: &mut World, client: Entity, id: u64, confirms: bool) {
    let Some(hold) = state(world).holds.open.get_mut(&id) else { return };
    let Some(party) = hold.parties.iter_mut().find(|party| **party == (client, false)) else {
        return;
    };
    // Marked either way, so that each party's answer is passed on once.
    party.1 = true;
    if !confirms {
        answer(world, id, Err(Rejection::Declined));
    } else if hold.parties.iter().all(|party| party.1) {
        answer(world, id, Ok(()));
    }
}

fn ids_where(world: &mut World, is_chosen: impl Fn(&Hold) -> bool) -> Vec<u64> {
    let chosen = state(world).holds.open.iter().filter(|(_, hold)| is_chosen(hold));
    chosen.map(|(id, _)| *id).collect()
}

/// One whose share has been applied here goes on, since systems may have acted on that.
pub(super) fn abort_those_of(world: &mut World, client: Entity) {
    for id in ids_where(world, |hold| hold.has_party(client) && hold.prepared.is_none()) {
        // The request to apply it may be on its way already, and must be refused.
        state(world).holds.open.entry(id).and_modify(|hold| hold.seen = None);
        answer(world, id, Err(Rejection::PartyLeft));
    }
}

pub(super) fn end(world: &mut World, id: u64, result: Result<(), Rejection>) {
    state(world).holds.requests.retain(|_, (_, request)| request.id != id);
    let Some(Hold { keys, level, parties, prepared, .. }) = state(world).holds.open.remove(&id)
    else {
        return;
    };
    state(world).locks.free(id, &keys);
    if let Some(prepared) = prepared {
        world.trigger(JointEnded { action: id, written: prepared.entities() });
        match result {
            Ok(()) => prepared.publish(world, Submitter::Unanswered, level >= Level::Medium),
            Err(_) => prepared.undo(world),
        }
    }
    // The coordinator may have put the values that it was sent over newer ones.
    for key in keys.reads.iter().filter(|key| key.1 != EXISTS) {
        world.resource_mut::<MasterTable>().note_for_peers(*key);
    }
    let parties = Vec::from_iter(parties.into_iter().map(|(party, _)| party));
    exchange::tell_parties(world, id, &parties, result);
}

pub(super) fn end_those_of(world: &mut World, is_gone: impl Fn(ServerId) -> bool) {
    state(world).holds.requests.retain(|_, (coordinator, _)| !is_gone(*coordinator));
    for id in ids_where(world, |hold| is_gone(hold.coordinator)) {
        end(world, id, Err(Rejection::Unreachable));
    }
}
