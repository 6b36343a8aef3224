//! Exact actions: lock, show every party the fresh state, wait for all to confirm, commit.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ambit_core::{
    Key, NetId, Write,
    viewer::Presence,
    wire::{
        actions::{ActionRequest, Commit},
        messages::ServerMessage,
    },
};
use bevy::prelude::*;

use super::{
    Origin, ServerActions, Submitter, check_store, clear_the_way, connection_of, controller_of,
    evaluate, hold, install, is_local, joint, locks::Purpose, queue, reject, spans_servers, state,
};
use crate::{
    AmbitSettings, Away, Client, ExchangeEnded, ExchangeId, Level, NetIds, Rejection, WorldClock,
    action::{
        plan::{News, Plan, announcer},
        storage::Storage,
    },
    border::ServerId,
    components::Filed,
    journal,
    server::{Viewing, send_reliably},
};

/// One player cannot keep more than this many open, and so cannot lock the world.
const MAX_OPEN_EACH: usize = 4;

struct Exchange {
    plan: Plan,
    submitter: Submitter,
    player: Option<Entity>,
    /// Each client that must confirm, and whether it has.
    parties: Vec<(Entity, bool)>,
    /// As they were when the parties were asked.
    controllers: Vec<Option<Entity>>,
    /// Of the footprint as the parties were shown it.
    fingerprint: u64,
    deadline: Duration,
    overwritten: bool,
    /// The other servers of a cluster whose parties have yet to confirm.
    abroad: BTreeSet<ServerId>,
}

impl Exchange {
    fn has_party(&self, client: Entity) -> bool {
        self.parties.iter().any(|party| party.0 == client)
    }

    /// If so, it waits only for other servers, which may have applied their shares.
    fn is_confirmed(&self) -> bool {
        self.abroad.is_empty() && self.parties.iter().all(|party| party.1)
    }
}

#[derive(Default)]
pub(super) struct Exchanges(BTreeMap<u64, Exchange>);

/// The client that controls each of these, directly or through an ancestor.
pub(super) fn controllers_of<'a>(
    world: &World,
    ids: impl IntoIterator<Item = &'a NetId>,
) -> Vec<Option<Entity>> {
    ids.into_iter().map(|id| controller_of(world, world.resource::<NetIds>().find(*id)?)).collect()
}

/// The actor's, and then each party's.
fn controllers(world: &World, plan: &Plan) -> Vec<Option<Entity>> {
    controllers_of(world, [&plan.request.actor].into_iter().chain(&plan.parties))
}

/// A system or a granted client has changed this key. No lock can stop that, so the exchange aborts.
pub(crate) fn key_written(world: &mut World, key: Key) {
    let ServerActions { exchanges, locks, .. } = state(world);
    for id in locks.holders(key) {
        exchanges.0.entry(id).and_modify(|exchange| exchange.overwritten = true);
    }
}

pub(super) fn open(world: &mut World, mut plan: Plan, origin: Origin) {
    // Nothing that is queued may touch the footprint once it is locked.
    if let Err(rejection) = clear_the_way(world, &mut plan, origin.submitter.remote()) {
        return reject(world, origin.submitter, rejection);
    }
    if spans_servers(world, &plan) {
        return joint::begin(world, plan, origin);
    }
    let id = state(world).next_id();
    propose(world, id, plan, origin.submitter, origin.player);
}

/// Locks the footprint, whose values here are fresh, and asks the parties.
pub(super) fn propose(
    world: &mut World,
    id: u64,
    plan: Plan,
    submitter: Submitter,
    player: Option<Entity>,
) {
    let controllers = controllers(world, &plan);
    let mut parties: Vec<_> = controllers[1..].iter().flatten().copied().chain(player).collect();
    parties.sort_unstable();
    parties.dedup();

    let already_open = state(world)
        .exchanges
        .0
        .values()
        .filter(|other| player.is_some() && other.player == player);
    let checked = match already_open.count() {
        MAX_OPEN_EACH.. => Err(Rejection::TooManyPending),
        _ if parties.iter().any(|party| world.get::<Away>(*party).is_some())
            || plan.request.entities.iter().any(|id| is_of_absent_player(world, *id)) =>
        {
            Err(Rejection::PartyLeft)
        }
        // Nobody is asked to confirm what would fail anyway.
        _ => evaluate(world, &plan).map(drop),
    };
    if let Err(rejection) = checked {
        joint::finish(world, id, Err(rejection.clone()));
        return reject(world, submitter, rejection);
    }

    let shown = install::snapshot(world, &plan.keys.reads, false);
    let fingerprint = world.fingerprint(&plan.keys.reads);
    let deadline = world
        .resource::<WorldClock>()
        .now()
        .saturating_add(world.resource::<AmbitSettings>().exchange_timeout);
    let request = plan.request.clone();
    let abroad = joint::ask_parties(world, id, &plan, &shown.1);
    state(world).locks.take(id, &plan.keys, Level::Exact, Purpose::Exchange);
    let unconfirmed = parties.iter().map(|party| (*party, false)).collect();
    state(world).exchanges.0.insert(
        id,
        Exchange {
            plan,
            submitter,
            player,
            parties: unconfirmed,
            controllers,
            fingerprint,
            deadline,
            overwritten: false,
            abroad,
        },
    );

    ask(world, id, &request, &parties, shown);
    end_if_confirmed(world, id);
}

/// An exchange can name an absent player's entity when it is sent again after a restart, or comes
/// from a server that has yet to hear of the logout.
pub(super) fn is_of_absent_player(world: &World, id: NetId) -> bool {
    let entity = world.resource::<NetIds>().find(id);
    entity.is_some_and(|entity| world.get::<journal::Stowed>(entity).is_some())
}

/// Shows each party the fresh values, and the action.
pub(super) fn ask(
    world: &mut World,
    id: u64,
    request: &ActionRequest,
    parties: &[Entity],
    (commit, fresh): (Commit, Vec<Write>),
) {
    for &party in parties {
        if is_local(world, party) {
            announcer(world, request)(world, News::Proposed(ExchangeId(id)));
            continue;
        }
        install::send_commit(world, party, commit.clone(), &fresh);
        let mut request = request.clone();
        for named in request
            .entities
            .iter_mut()
            .chain([&mut request.actor])
            .filter(|id| !sees(world, party, **id))
        {
            *named = NetId::NONE;
        }
        // What the submitter saw is no business of the others.
        request.seen.clear();
        send_reliably(world, party, &ServerMessage::Proposal { exchange: id, request });
    }
}

fn end_if_confirmed(world: &mut World, id: u64) {
    let open = &mut state(world).exchanges.0;
    let Some(exchange) = open.extract_if(id..=id, |_, it| it.is_confirmed()).next() else { return };
    let spans_servers = joint::prepare_exchange(world, id, &exchange.1.plan);
    state(world).exchanges.0.extend([exchange]);
    if !spans_servers {
        end(world, id, Ok(()));
    }
}

/// Takes the word of another server for all its parties.
pub(super) fn handle_confirmation(world: &mut World, id: u64, server: ServerId) {
    if state(world).exchanges.0.get_mut(&id).is_some_and(|it| it.abroad.remove(&server)) {
        end_if_confirmed(world, id);
    }
}

fn sees(world: &World, client: Entity, id: NetId) -> bool {
    let filed = world.resource::<NetIds>().find(id).and_then(|entity| world.get::<Filed>(entity));
    let viewer = world.get::<Viewing>(client).zip(filed);
    viewer.is_some_and(|(viewer, filed)| viewer.lock().presence(filed.row, id) != Presence::Absent)
}

pub(crate) fn handle_answer(world: &mut World, client: Entity, id: u64, confirms: bool) {
    let Some(exchange) = state(world).exchanges.0.get_mut(&id) else {
        return hold::handle_answer(world, client, id, confirms);
    };
    let Some((_, confirmed)) = exchange.parties.iter_mut().find(|party| party.0 == client) else {
        return;
    };
    if !confirms {
        end(world, id, Err(Rejection::Declined));
    } else if !std::mem::replace(confirmed, true) {
        end_if_confirmed(world, id);
    }
}

/// Frees the locks. Unless `verdict` aborts it, applies the action to what the parties confirmed.
pub(super) fn end(world: &mut World, id: u64, verdict: Result<(), Rejection>) {
    let Some(Exchange {
        plan,
        submitter,
        parties,
        controllers: asked,
        fingerprint,
        overwritten,
        ..
    }) = state(world).exchanges.0.remove(&id)
    else {
        return;
    };
    state(world).locks.free(id, &plan.keys);
    let untouched = |world: &World| {
        !overwritten
            && controllers(world, &plan) == asked
            && world.fingerprint(&plan.keys.reads) == fingerprint
    };
    let result = match verdict
        .and_then(|()| check_store(world, &plan))
        .and_then(|()| if untouched(world) { Ok(()) } else { Err(Rejection::Overwritten) })
    {
        Ok(()) => {
            // Queued actions may have read what this is about to write.
            queue::force(world, &plan.keys, None);
            let result = joint::decide(world, id, &plan).unwrap_or(Err(Rejection::Overwritten));
            let outcome = result.as_ref().map(drop).map_err(Rejection::clone);
            joint::conclude(world, id, &plan, result, submitter);
            outcome
        }
        Err(rejection) => {
            joint::finish(world, id, Err(rejection.clone()));
            reject(world, submitter, rejection.clone());
            Err(rejection)
        }
    };
    let parties = Vec::from_iter(parties.into_iter().map(|(party, _)| party));
    if result.is_err() {
        return tell_parties(world, id, &parties, result);
    }
    for party in parties {
        journal::keep_back(world, party);
        let (is_local, connection) = (is_local(world, party), connection_of(world, party));
        journal::once_stored(world, move |world, result| {
            // A party that has lost its connection meanwhile has been told that it cannot know.
            if is_local {
                world.trigger(ExchangeEnded::new(ExchangeId(id), result));
            } else if connection_of(world, party) == connection {
                tell_parties(world, id, &[party], result);
            }
        });
    }
}

pub(super) fn tell_parties(
    world: &mut World,
    id: u64,
    parties: &[Entity],
    result: Result<(), Rejection>,
) {
    for &party in parties {
        let result = result.clone();
        if is_local(world, party) {
            world.trigger(ExchangeEnded::new(ExchangeId(id), result));
        } else {
            send_reliably(world, party, &ServerMessage::ExchangeEnded { exchange: id, result });
        }
    }
}

fn abort_where(world: &mut World, why: impl Fn(&World, &Exchange) -> Option<Rejection>) {
    let open = &world.resource::<ServerActions>().exchanges.0;
    let aborted: Vec<_> =
        open.iter().filter_map(|(id, exchange)| Some((*id, why(world, exchange)?))).collect();
    aborted.into_iter().for_each(|(id, rejection)| end(world, id, Err(rejection)));
}

pub(super) fn end_overdue(world: &mut World) {
    abort_where(world, |world, exchange| {
        let ids = world.resource::<NetIds>();
        if exchange.parties.iter().any(|party| world.get::<Client>(party.0).is_none()) {
            Some(Rejection::PartyLeft)
        } else if exchange.overwritten
            || controllers(world, &exchange.plan) != exchange.controllers
            || exchange.plan.keys.reads.iter().any(|key| ids.find(key.0).is_none())
        {
            Some(Rejection::Overwritten)
        } else {
            (world.resource::<WorldClock>().now() >= exchange.deadline)
                .then_some(Rejection::TimedOut)
        }
    });
}

pub(super) fn abort_those_of(world: &mut World, client: Entity) {
    abort_where(world, |_, exchange| exchange.has_party(client).then_some(Rejection::PartyLeft));
}

pub(super) fn abort_unconfirmed_of(world: &mut World, client: Entity) {
    abort_where(world, |_, exchange| {
        (exchange.has_party(client) && !exchange.is_confirmed()).then_some(Rejection::PartyLeft)
    });
}

impl Exchanges {
    pub fn has_party(&self, client: Entity) -> bool {
        self.0.values().any(|exchange| exchange.has_party(client))
    }

    pub fn has_confirmed_one_of(&self, client: Entity) -> bool {
        self.0.values().any(|exchange| exchange.has_party(client) && exchange.is_confirmed())
    }
}
