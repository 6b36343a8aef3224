//! This server's part in an action that another server [coordinates](super::coordinator).

use std::collections::BTreeMap;

use ambit_core::{
    NetId, Write, ordering::Keys, rejection::Rejection, wire::actions::ActionRequest,
};
use bevy::prelude::*;

use super::{
    messages::{
        ActionMessage, ParticipantPreparing, Peers, Prepare, TransactionEnded, Vote, send_to_peer,
    },
    remote_values::{RemoteValues, evaluate_with, own_master, refresh_replicas},
};
use crate::{
    action::{
        plan::Plan,
        server::{
            exchange::{controllers_of, is_of_absent_player},
            locks::{LockPurpose, Locks, find_conflict},
            proposals::{
                OnVerdict, Proposals, Question, ask_parties, give_verdict_if_confirmed,
                tell_parties,
            },
            queue::install_predecessors,
            replay::Replay,
            submission::{Priority, Submitter},
        },
        types::ActionTypes,
    },
    connection::{events::Away, server::hooks::ClientReleased},
    durability::{journal::Journal, unpublished::Unpublished},
    replication::{
        components::MasterTable, server::commits::publish_for_commit, values::ValueSource,
    },
    sharding::shard::ServerId,
    shared::{
        level::Level,
        registry::{Registry, kinds::EXISTS},
        systems::call,
    },
};

struct Participation {
    coordinator: ServerId,
    keys: Keys,
    level: Level,
    /// Of the values and the controllers, as an exchange first held them.
    seen: Option<(u64, Vec<Option<Entity>>)>,

    prepared: Option<Unpublished>,
}

#[derive(Resource, Default)]
pub(crate) struct Participations {
    open: BTreeMap<u64, Participation>,
    /// These wait for the next checkpoint, or for the locks of later actions.
    requests: BTreeMap<Priority, (ServerId, Prepare)>,
}

impl Participations {
    pub fn has_prepared_one_of(&self, client: Entity, proposals: &Proposals) -> bool {
        self.open.iter().any(|(id, part)| {
            part.prepared.is_some()
                && proposals.get(id).is_some_and(|proposal| proposal.has_party(client))
        })
    }

    /// Drops the requests of the coordinators that have gone. Returns their actions that have begun here.
    pub fn forget_coordinators(&mut self, is_gone: impl Fn(ServerId) -> bool) -> Vec<u64> {
        self.requests.retain(|_, (coordinator, _)| !is_gone(*coordinator));
        self.open.iter().filter(|(_, part)| is_gone(part.coordinator)).map(|(id, _)| *id).collect()
    }

    /// Whether an earlier action of another server's waits for any of these keys.
    pub fn has_earlier_request(&self, keys: &Keys, priority: Priority) -> bool {
        let overlaps = |a: &Keys, b: &Keys| a.reads.iter().any(|key| b.may_write(key));
        let mut earlier = self.requests.range(..priority).map(|(_, (_, prepare))| &prepare.keys);
        earlier.any(|theirs| overlaps(keys, theirs) || overlaps(theirs, keys))
    }
}

/// Why this server does not take part in an action.
enum Abstention {
    Busy,
    Rejected(Rejection),
}

impl Abstention {
    fn message(self, id: u64) -> ActionMessage {
        match self {
            Self::Busy => ActionMessage::Busy { id },
            Self::Rejected(rejection) => ActionMessage::Refused { id, rejection },
        }
    }
}

fn look(world: &World, keys: &Keys) -> (u64, Vec<Option<Entity>>) {
    let ids = keys.reads.iter().filter(|key| key.1 == EXISTS).map(|key| &key.0);
    (world.fingerprint(&keys.reads), controllers_of(world, ids))
}

fn check_keys(world: &World, keys: &Keys) -> Result<(), Abstention> {
    let registry = world.resource::<Registry>();
    let is_known = |key: &ambit_core::Key| key.1 == EXISTS || registry.is_writable(key.1);
    if !keys.reads.iter().chain(&keys.writes).all(is_known) {
        let cause = "another server named a component of an unknown type";
        return Err(Abstention::Rejected(Rejection::Misuse(cause.into())));
    }
    // The coordinator is about to hear that the master has gone, or where to.
    if keys.reads.iter().any(|key| own_master(world, key.0).is_none()) {
        return Err(Abstention::Busy);
    }
    Ok(())
}

/// A disabled master has no values to send, which the coordinator would take for missing components.
fn check_enabled(world: &World, keys: &Keys) -> Result<(), Rejection> {
    match keys.reads.iter().find(|key| key.1 == EXISTS && ValueSource::get(world, **key).is_none())
    {
        Some(key) if is_of_absent_player(world, key.0) => Err(Rejection::PartyLeft),
        Some(_) => Err(Rejection::MissingEntity),
        None => Ok(()),
    }
}

/// Locks keys for an exchange, and sends their values.
pub(super) fn hold_for_exchange(world: &mut World, coordinator: ServerId, id: u64, keys: Keys) {
    let level = Level::Exact;
    let checked =
        check_keys(world, &keys).and_then(|()| match find_conflict(world, &keys, level) {
            None => check_enabled(world, &keys).map_err(Abstention::Rejected),
            Some(LockPurpose::Exchange) => Err(Abstention::Rejected(Rejection::Locked)),
            Some(_) => Err(Abstention::Busy),
        });
    if let Err(refusal) = checked {
        return call(world, send_to_peer, (coordinator, refusal.message(id)));
    }
    install_predecessors(world, &keys, None);
    let (values, seen) = (world.values(&keys.reads), Some(look(world, &keys)));
    world.resource_mut::<Locks>().take(id, &keys, level, LockPurpose::Exchange);
    let part = Participation { coordinator, keys, level, seen, prepared: None };
    world.resource_mut::<Participations>().open.insert(id, part);
    call(world, send_to_peer, (coordinator, ActionMessage::Held { id, values }));
}

pub(crate) fn handle_prepare(
    In((coordinator, prepare)): In<(ServerId, Prepare)>,
    mut params: ParamSet<(&World, ResMut<Participations>, Peers)>,
) {
    match may_prepare(params.p0(), &prepare) {
        Ok(_) => _ = params.p1().requests.insert(prepare.priority, (coordinator, prepare)),
        Err(refusal) => params.p2().send(coordinator, refusal.message(prepare.id)),
    }
}

/// Returns false if it has to wait for a lock.
fn may_prepare(world: &World, prepare: &Prepare) -> Result<bool, Abstention> {
    let Prepare { id, keys, request, .. } = prepare;
    if world.get_resource::<Journal>().is_none_or(|journal| journal.is_behind) {
        return Err(Abstention::Rejected(Rejection::NotStored));
    }
    if let Some(part) = world.resource::<Participations>().open.get(id) {
        let is_as_shown = part.keys == *keys && part.seen == Some(look(world, keys));
        return if is_as_shown {
            Ok(true)
        } else {
            Err(Abstention::Rejected(Rejection::Overwritten))
        };
    }
    let level = world.resource::<ActionTypes>().get(request.kind).map(|known| known.level);
    let level = level.filter(|level| *level != Level::Exact);
    let level = level.ok_or(Abstention::Rejected(Rejection::Unreachable))?;
    check_keys(world, keys)?;
    match find_conflict(world, keys, level) {
        None => Ok(true),
        Some(LockPurpose::Exchange) => Err(Abstention::Rejected(Rejection::Locked)),
        Some(LockPurpose::CrossServer { priority, .. }) if priority < prepare.priority => {
            Err(Abstention::Busy)
        }
        Some(_) => Ok(false),
    }
}

/// Applies this server's share of the other servers' actions that wait. If that makes a checkpoint
/// [awaited](Journal::is_awaited), take the peer messages and then that checkpoint before any system runs, so that
/// what it stores for undoing these actions is the world as it was.
pub fn prepare_requests(world: &mut World) {
    for (priority, (coordinator, request)) in
        std::mem::take(&mut world.resource_mut::<Participations>().requests)
    {
        let id = request.id;
        let prepared = match may_prepare(world, &request) {
            Ok(true) => prepare(world, coordinator, request),
            Ok(false) => {
                world
                    .resource_mut::<Participations>()
                    .requests
                    .insert(priority, (coordinator, request));
                continue;
            }
            Err(refusal) => Err(refusal),
        };
        let message = prepared.map_or_else(
            |refusal| refusal.message(id),
            |vote| ActionMessage::Prepared { id, vote },
        );
        call(world, send_to_peer, (coordinator, message));
    }
}

fn prepare(world: &mut World, coordinator: ServerId, prepare: Prepare) -> Result<Vote, Abstention> {
    let Prepare { id, priority, request, first_spawn, nearby, keys, mut values } = prepare;
    let plan =
        Plan::new(world, request, first_spawn, Some(nearby)).map_err(Abstention::Rejected)?;
    install_predecessors(world, &keys, None);
    values.sort_by_key(|write| write.key);
    let vote = Vote {
        values: world.values(&keys.reads),
        inputs: RemoteValues { values: &values, rest: world }.fingerprint(&plan.keys.reads),
        result: call(world, evaluate_with, (&plan, &values)),
    };
    let is_own = |write: &&Write| keys.may_write(&write.key);
    let writes = Vec::from_iter(vote.result.iter().flatten().filter(is_own).cloned());

    // The vote waits for this checkpoint, so the action is committed after all that it depends on.
    world.resource_mut::<Journal>().demand();
    for written in writes.chunk_by(|a, b| a.key.0 == b.key.0) {
        let Some(entity) = own_master(world, written[0].key.0) else { continue };
        let registry = world.resource::<Registry>();
        let components = written.iter().filter(|write| write.key.1 != EXISTS);
        let components = components.map(|write| registry.component(write.key.1).type_id).collect();
        world.trigger(ParticipantPreparing { action: id, entity, components });
        world.flush();
    }
    let inputs = RemoteValues { values: &values, rest: world };
    let replay = Replay::prepare(world, &inputs, &plan, vote.result.as_deref().unwrap_or_default());
    let prepared = Some(Unpublished::apply(world, writes, replay, None));

    let mut locks = world.resource_mut::<Locks>();
    locks.free(id, &keys);
    locks.take(id, &keys, plan.level, LockPurpose::CrossServer { priority, is_prepared: true });
    let level = plan.level;
    let new = Participation { coordinator, keys, level, seen: None, prepared: None };
    debug!(transaction = id, server = %coordinator, "share of an action prepared");
    world.resource_mut::<Participations>().open.entry(id).or_insert(new).prepared = prepared;
    Ok(vote)
}

/// Shows the coordinator's values to the parties to an exchange that are here, and asks them.
pub(crate) fn ask_own_parties(
    world: &mut World,
    id: u64,
    request: ActionRequest,
    parties: &[NetId],
    mut shown: Vec<Write>,
) {
    let mut clients = Vec::from_iter(controllers_of(world, parties).into_iter().flatten());
    clients.sort_unstable();
    clients.dedup();
    if clients.iter().any(|client| world.get::<Away>(*client).is_some()) {
        return call(world, pass_verdict_on, (id, Err(Rejection::PartyLeft)));
    }
    if !world.resource::<Participations>().open.contains_key(&id) {
        return;
    }
    let kinds = world.resource::<Registry>().kinds();
    shown.retain(|write| usize::from(write.key.1.0) < kinds);
    let keys = Vec::from_iter(shown.iter().map(|write| write.key));
    refresh_replicas(world, shown);
    let fresh = publish_for_commit(world, &keys, false);
    let on_verdict: OnVerdict = |world, id, verdict| call(world, pass_verdict_on, (id, verdict));
    call(
        world,
        ask_parties,
        (Question { id, request, parties: clients, answers_are_final: true, on_verdict }, &fresh),
    );
    call(world, give_verdict_if_confirmed, id);
}

fn pass_verdict_on(
    In((id, verdict)): In<(u64, Result<(), Rejection>)>,
    participations: Res<Participations>,
    mut peers: Peers,
) {
    let Some(part) = participations.open.get(&id) else { return };
    peers.send(
        part.coordinator,
        match verdict {
            Ok(()) => ActionMessage::Confirmed { id },
            Err(rejection) => ActionMessage::Refused { id, rejection },
        },
    );
}

/// One whose share has been applied here goes on, since systems may have acted on that.
pub(crate) fn abort_participations_of(
    InMut(released): InMut<ClientReleased>,
    mut participations: ResMut<Participations>,
    proposals: Res<Proposals>,
    mut peers: Peers,
) {
    for (&id, part) in &mut participations.open {
        if part.prepared.is_none()
            && proposals.get(&id).is_some_and(|proposal| proposal.has_party(released.client))
        {
            // The request to apply it may be on its way already, and must be refused.
            part.seen = None;
            peers.send(
                part.coordinator,
                ActionMessage::Refused { id, rejection: Rejection::PartyLeft },
            );
        }
    }
}

pub(crate) fn end_participation(world: &mut World, id: u64, result: Result<(), Rejection>) {
    world.resource_mut::<Participations>().requests.retain(|_, (_, request)| request.id != id);
    let Some(Participation { keys, level, prepared, .. }) =
        world.resource_mut::<Participations>().open.remove(&id)
    else {
        return;
    };
    world.resource_mut::<Locks>().free(id, &keys);
    if let Some(prepared) = prepared {
        world.trigger(TransactionEnded { action: id, written: prepared.entities() });
        match result {
            Ok(()) => prepared.publish(world, Submitter::Unanswered, level >= Level::Medium),
            Err(_) => prepared.undo(world),
        }
    }
    // The coordinator may have put the values that it was sent over newer ones.
    for key in keys.reads.iter().filter(|key| key.1 != EXISTS) {
        world.resource_mut::<MasterTable>().note_for_peers(*key);
    }
    if let Some(proposal) = world.resource_mut::<Proposals>().remove(&id) {
        call(world, tell_parties, (id, proposal.clients(), result));
    }
}
