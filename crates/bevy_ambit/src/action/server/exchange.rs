//! Exact actions: lock, show every party the fresh state, wait for all to confirm, commit.
//!
//! Nothing ever waits for a lock, so there is no deadlock: a conflicting action is refused.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use ambit_core::{Key, NetId, viewer::Presence, wire::messages::ServerMessage};
use bevy::prelude::*;

use super::{
    ServerActions, Submitter, check_store, clear_the_way, conclude, controller_of, evaluate,
    install, is_local, queue, reject, state,
};
use crate::{
    AmbitSettings, Away, Client, ExchangeEnded, ExchangeId, Level, NetIds, Owned, Rejection,
    WorldClock,
    action::{
        plan::{News, Plan, announcer},
        storage::Storage,
    },
    journal,
    motion::lineage,
    registry::EXISTS,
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
}

#[derive(Default)]
pub(super) struct Exchanges {
    open: BTreeMap<u64, Exchange>,
    /// Who holds each lock, and whether to write.
    locks: HashMap<Key, Vec<(u64, bool)>>,
    last: u64,
}

/// Nobody may write a locked key, and no exchange may rely on a key that another will write.
pub(super) fn check_unlocked(world: &World, plan: &Plan) -> Result<(), Rejection> {
    let locks = &world.resource::<ServerActions>().exchanges.locks;
    if locks.is_empty() {
        return Ok(());
    }
    let conflicts =
        |key| {
            locks.get(key).into_iter().flatten().any(|(_, writes)| {
                plan.keys.may_write(key) || (*writes && plan.level == Level::Exact)
            })
        };
    // A despawn takes the entity's descendants with it.
    let despawns = |entity| {
        world.get(entity).is_some_and(|id: &crate::NetId| plan.keys.may_write(&(id.0, EXISTS)))
    };
    let mut locked = locks.keys().filter_map(|key| world.resource::<NetIds>().find(key.0));
    let takes_a_locked_entity = plan.keys.writes.iter().any(|key| key.1 == EXISTS)
        && locked.any(|entity| lineage(world, entity).any(despawns));
    if takes_a_locked_entity || plan.keys.reads.iter().any(conflicts) {
        Err(Rejection::Locked)
    } else {
        Ok(())
    }
}

/// The client that controls the actor, and then each party, directly or through an ancestor.
fn controllers(world: &World, plan: &Plan) -> Vec<Option<Entity>> {
    let controller = |id: &NetId| controller_of(world, world.resource::<NetIds>().find(*id)?);
    [&plan.request.actor].into_iter().chain(&plan.parties).map(controller).collect()
}

impl Exchanges {
    pub fn locked_keys(&self) -> usize {
        self.locks.len()
    }

    fn close(&mut self, id: u64) -> Option<Exchange> {
        let exchange = self.open.remove(&id)?;
        for key in &exchange.plan.keys.reads {
            let holders = self.locks.entry(*key).or_default();
            holders.retain(|holder| holder.0 != id);
            if holders.is_empty() {
                self.locks.remove(key);
            }
        }
        Some(exchange)
    }
}

/// A system or a granted client has changed this key. No lock can stop that, so the exchange aborts.
pub(crate) fn key_written(world: &mut World, key: Key) {
    let Exchanges { open, locks, .. } = &mut state(world).exchanges;
    for (id, _) in locks.get(&key).into_iter().flatten() {
        open.entry(*id).and_modify(|exchange| exchange.overwritten = true);
    }
}

pub(super) fn open(
    world: &mut World,
    mut plan: Plan,
    submitter: Submitter,
    player: Option<Entity>,
) {
    // Nothing that is queued may touch the footprint once it is locked.
    if let Err(rejection) = clear_the_way(world, &mut plan, submitter.remote()) {
        return reject(world, submitter, rejection);
    }
    let controllers = controllers(world, &plan);
    let mut parties: Vec<_> = controllers[1..].iter().flatten().copied().chain(player).collect();
    parties.sort_unstable();
    parties.dedup();

    let already_open = state(world)
        .exchanges
        .open
        .values()
        .filter(|other| player.is_some() && other.player == player);
    let checked = match already_open.count() {
        MAX_OPEN_EACH.. => Err(Rejection::TooManyPending),
        _ if parties.iter().any(|party| world.get::<Away>(*party).is_some()) => {
            Err(Rejection::PartyLeft)
        }
        // Nobody is asked to confirm what would fail anyway.
        _ => evaluate(world, &plan).map(drop),
    };
    if let Err(rejection) = checked {
        return reject(world, submitter, rejection);
    }

    let (commit, fresh) = install::snapshot(world, &plan.keys.reads, false);
    let fingerprint = world.fingerprint(&plan.keys.reads);
    let deadline = world
        .resource::<WorldClock>()
        .now()
        .saturating_add(world.resource::<AmbitSettings>().exchange_timeout);
    let request = plan.request.clone();
    let exchanges = &mut state(world).exchanges;
    exchanges.last += 1;
    let id = exchanges.last;
    for key in &plan.keys.reads {
        exchanges.locks.entry(*key).or_default().push((id, plan.keys.may_write(key)));
    }
    let unconfirmed = parties.iter().map(|party| (*party, false)).collect();
    exchanges.open.insert(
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
        },
    );

    for &party in &parties {
        if is_local(world, party) {
            announcer(world, &request)(world, News::Proposed(ExchangeId(id)));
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
    if parties.is_empty() {
        end(world, id, Ok(()));
    }
}

fn sees(world: &World, client: Entity, id: NetId) -> bool {
    let owned = world.resource::<NetIds>().find(id).and_then(|entity| world.get::<Owned>(entity));
    let viewer = world.get::<Viewing>(client).zip(owned);
    viewer.is_some_and(|(viewer, owned)| viewer.lock().presence(owned.row, id) != Presence::Absent)
}

pub(crate) fn handle_answer(world: &mut World, client: Entity, id: u64, confirms: bool) {
    let Some(exchange) = state(world).exchanges.open.get_mut(&id) else { return };
    let Some((_, confirmed)) = exchange.parties.iter_mut().find(|party| party.0 == client) else {
        return;
    };
    *confirmed = confirms;
    if !confirms {
        end(world, id, Err(Rejection::Declined));
    } else if exchange.parties.iter().all(|party| party.1) {
        end(world, id, Ok(()));
    }
}

/// Frees the locks. Unless `verdict` aborts it, applies the action to what the parties confirmed.
fn end(world: &mut World, id: u64, verdict: Result<(), Rejection>) {
    let Some(Exchange {
        plan,
        submitter,
        parties,
        controllers: asked,
        fingerprint,
        overwritten,
        ..
    }) = state(world).exchanges.close(id)
    else {
        return;
    };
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
            let result = evaluate(world, &plan);
            let outcome = result.as_ref().map(drop).map_err(Rejection::clone);
            conclude(world, &plan, result, submitter, None);
            outcome
        }
        Err(rejection) => {
            reject(world, submitter, rejection.clone());
            Err(rejection)
        }
    };
    for (party, _) in parties {
        if is_local(world, party) {
            let tell = move |world: &mut World, result| {
                world.trigger(ExchangeEnded { exchange: ExchangeId(id), result })
            };
            match result.clone() {
                Ok(()) => journal::once_stored(world, tell),
                rejected => tell(world, rejected),
            }
        } else {
            if result.is_ok() {
                journal::keep_back(world, party);
            }
            send_reliably(
                world,
                party,
                &ServerMessage::ExchangeEnded { exchange: id, result: result.clone() },
            );
        }
    }
}

fn abort_where(world: &mut World, why: impl Fn(&World, &Exchange) -> Option<Rejection>) {
    let open = &world.resource::<ServerActions>().exchanges.open;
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
    abort_where(world, |_, exchange| {
        exchange.parties.iter().any(|party| party.0 == client).then_some(Rejection::PartyLeft)
    });
}
