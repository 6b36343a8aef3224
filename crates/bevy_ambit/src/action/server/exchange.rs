//! Exact actions: lock, show every party the fresh state, wait for all to confirm, commit.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{NetId, Write, queue::Evaluation, rejection::Rejection};
use bevy::prelude::*;

use super::{
    hooks::CommitHook,
    install::Reject,
    locks::{LockPurpose, Locks},
    pipeline::{commit_action, evaluate},
    proposals::{OnVerdict, Proposals, Question, ask_parties, give_verdict, tell_parties},
    queue::install_predecessors,
    submission::{Origin, Submitter},
};
use crate::{
    action::plan::Plan,
    connection::{
        events::{Away, Client, DisabledByParking},
        server::hooks::AnyUndecided,
    },
    replication::{
        components::controller_of,
        server::{commits::publish_for_commit, publish::Published},
        values::ValueSource,
    },
    shared::{
        clock::WorldClock,
        ids::{self, NetIds},
        level::Level,
        settings::AmbitSettings,
        systems::{call, call_later},
    },
};

/// One player cannot keep more than this many open, and so cannot lock the world.
const MAX_OPEN_EACH: usize = 4;

/// The client that controls each of these, directly or through an ancestor.
pub(crate) fn controllers_of<'a>(
    world: &World,
    ids: impl IntoIterator<Item = &'a NetId>,
) -> Vec<Option<Entity>> {
    ids.into_iter().map(|id| controller_of(world, world.resource::<NetIds>().find(*id)?)).collect()
}

/// The actor's, and then each party's.
fn controllers(world: &World, plan: &Plan) -> Vec<Option<Entity>> {
    controllers_of(world, [&plan.request.actor].into_iter().chain(&plan.parties))
}

/// An exchange can name an absent player's entity when it is sent again after a restart, or comes
/// from a server that has yet to hear of the logout.
pub(crate) fn is_of_absent_player(world: &World, id: NetId) -> bool {
    let entity = world.resource::<NetIds>().find(id);
    entity.is_some_and(|entity| world.get::<DisabledByParking>(entity).is_some())
}

pub(crate) struct Exchange {
    pub plan: Plan,
    /// Whether it also waits for parties on other servers.
    pub awaits_others: bool,
    submitter: Submitter,
    player: Option<Entity>,
    /// As they were when the parties were asked.
    controllers: Vec<Option<Entity>>,
    /// Of the footprint as the parties were shown it.
    fingerprint: u64,
    deadline: Duration,
    overwritten: bool,
}

#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct Exchanges(BTreeMap<u64, Exchange>);

impl Exchanges {
    /// Those that `client` is a party to, each with whether everyone has confirmed it. One that is confirmed
    /// waits only for other servers, which may have applied their shares.
    pub fn of_party(
        &self,
        client: Entity,
        proposals: &Proposals,
    ) -> impl Iterator<Item = (u64, bool)> {
        self.iter().filter_map(move |(id, exchange)| {
            let proposal = proposals.get(id).filter(|proposal| proposal.has_party(client))?;
            Some((*id, proposal.is_confirmed() && !exchange.awaits_others))
        })
    }
}

/// Locks the footprint, whose values here must be fresh, and asks the parties. Returns what they are shown.
pub(crate) fn open_exchange(
    world: &mut World,
    id: u64,
    plan: Plan,
    origin: Origin,
    on_verdict: OnVerdict,
) -> Result<Vec<Write>, Reject> {
    let Origin { submitter, player, .. } = origin;
    let controllers = controllers(world, &plan);
    let mut parties = Vec::from_iter(controllers[1..].iter().flatten().copied().chain(player));
    parties.sort_unstable();
    parties.dedup();
    let already_open = world
        .resource::<Exchanges>()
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
        return Err(Reject(submitter, rejection));
    }
    let shown = publish_for_commit(world, &plan.keys.reads, false);
    let fingerprint = world.fingerprint(&plan.keys.reads);
    let deadline = world
        .resource::<WorldClock>()
        .now()
        .saturating_add(world.resource::<AmbitSettings>().exchange_timeout);
    let question = Question {
        id,
        request: plan.request.clone(),
        parties,
        answers_are_final: false,
        on_verdict,
    };
    world.resource_mut::<Locks>().take(id, &plan.keys, Level::Exact, LockPurpose::Exchange);
    let exchange = Exchange {
        plan,
        awaits_others: false,
        submitter,
        player,
        controllers,
        fingerprint,
        deadline,
        overwritten: false,
    };
    world.resource_mut::<Exchanges>().insert(id, exchange);
    call(world, ask_parties, (question, &shown));
    Ok(shown.1)
}

/// Frees the locks, and ends the exchange. `decide` is told whether the action may be applied to what the parties
/// confirmed. It gives the result, or else why the rules are not to have their say.
pub(crate) fn end_exchange(
    world: &mut World,
    id: u64,
    verdict: Result<(), Rejection>,
    decide: impl FnOnce(&mut World, &Plan, Result<(), Rejection>) -> Result<Evaluation, Rejection>,
) {
    let Some(exchange) = world.resource_mut::<Exchanges>().remove(&id) else { return };
    let parties = world
        .resource_mut::<Proposals>()
        .remove(&id)
        .map(|proposal| proposal.clients())
        .unwrap_or_default();
    let plan = &exchange.plan;
    world.resource_mut::<Locks>().free(id, &plan.keys);
    let hook = world.get_resource::<CommitHook>().copied();
    let checked = verdict
        .and_then(|()| hook.map_or(Ok(()), |hook| (hook.check)(world, plan)))
        .and_then(|()| {
            let is_untouched = !exchange.overwritten
                && controllers(world, plan) == exchange.controllers
                && world.fingerprint(&plan.keys.reads) == exchange.fingerprint;
            if is_untouched { Ok(()) } else { Err(Rejection::Overwritten) }
        });
    // Ordered actions may have read what this is about to write.
    if checked.is_ok() {
        install_predecessors(world, &plan.keys, None);
    }
    let outcome = match decide(world, plan, checked) {
        Ok(result) => {
            let outcome = result.as_ref().map(drop).map_err(Rejection::clone);
            commit_action(world, plan, result, exchange.submitter, default());
            outcome
        }
        Err(rejection) => {
            Reject(exchange.submitter, rejection.clone()).apply(world);
            Err(rejection)
        }
    };
    debug!(exchange = id, ?outcome, "exchange ended");
    match hook {
        Some(hook) if outcome.is_ok() => (hook.tell_parties)(world, id, parties),
        _ => call(world, tell_parties, (id, parties, outcome)),
    }
}

/// Ends an exchange whose footprint is all on this server.
pub(crate) fn end_local_exchange(world: &mut World, id: u64, verdict: Result<(), Rejection>) {
    end_exchange(world, id, verdict, |world, plan, checked| {
        checked.map(|()| evaluate(world, plan))
    });
}

/// A system or a granted client has changed a key. No lock can stop that, so an exchange that holds it aborts.
pub(crate) fn note_overwritten(
    InMut(published): InMut<Published>,
    ids: Query<&ids::NetId>,
    locks: Res<Locks>,
    mut exchanges: ResMut<Exchanges>,
) {
    let Ok(id) = ids.get(published.entity) else { return };
    for holder in locks.holders((id.0, published.kind)) {
        exchanges.entry(holder).and_modify(|exchange| exchange.overwritten = true);
    }
}

pub(crate) fn note_confirmed_exchanges(
    InMut(asked): InMut<AnyUndecided>,
    exchanges: Res<Exchanges>,
    proposals: Res<Proposals>,
) {
    asked.is_undecided |=
        exchanges.of_party(asked.client, &proposals).any(|(_, is_confirmed)| is_confirmed);
}

pub(crate) fn abort_overdue_exchanges(world: &World, mut commands: Commands) {
    let (ids, proposals) = (world.resource::<NetIds>(), world.resource::<Proposals>());
    for (&id, exchange) in world.resource::<Exchanges>().iter() {
        let mut parties = proposals.get(&id).into_iter().flat_map(|proposal| &proposal.parties);
        let rejection = if parties.any(|party| world.get::<Client>(party.0).is_none()) {
            Rejection::PartyLeft
        } else if exchange.overwritten
            || controllers(world, &exchange.plan) != exchange.controllers
            || exchange.plan.keys.reads.iter().any(|key| ids.find(key.0).is_none())
        {
            Rejection::Overwritten
        } else if world.resource::<WorldClock>().now() >= exchange.deadline {
            Rejection::TimedOut
        } else {
            continue;
        };
        commands.queue(call_later(give_verdict, (id, Err(rejection))));
    }
}
