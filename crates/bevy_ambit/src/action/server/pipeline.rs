//! Takes an admitted action to its result: plan, dispatch, evaluate, commit.

use ambit_core::{queue, rejection::Rejection};
use bevy::prelude::*;

use super::{
    admission::admit_expendable_actions,
    exchange::{Exchanges, abort_overdue_exchanges, end_local_exchange, open_exchange},
    hooks::{ActionsAdvancing, CommitHook, Decision, Delivery, IndependentWrites, RemoteCommit},
    install::{Reject, install},
    locks::{Locks, check_unlocked},
    proposals::{Proposals, give_verdict, give_verdict_if_confirmed},
    push::push_actions,
    queue::{OrderedActions, decided_actions, install_ordered, install_predecessors, order_action},
    submission::{ActionCounters, Origin, Submission, Submitter},
    unseen::{plan_action, wake_movers},
};
use crate::{
    action::{
        evaluation::Evaluation,
        plan::Plan,
        types::{ActionStage, Announcement},
    },
    connection::server::{hooks::ClientReleased, session::Session},
    replication::values::WorldValues,
    shared::{
        clock::WorldClock,
        hooks::run_hooks,
        ids::{NetId, NetIds},
        level::Level,
        stats::AmbitStats,
        steps::run_step,
        systems::{call, call_later},
    },
};

/// Starts an admitted action.
impl Command for Submission {
    type Out = ();

    fn apply(self, world: &mut World) {
        if let Some(&CommitHook { schedule, .. }) = world.get_resource() {
            return schedule(world, self);
        }
        let plan = plan_action(world, self.request, self.first_spawn);
        match plan.and_then(|plan| check_unlocked(world, &plan.keys, plan.level).map(|()| plan)) {
            Ok(plan) => dispatch(world, plan, self.origin),
            Err(rejection) => Reject(self.origin.submitter, rejection).apply(world),
        }
    }
}

/// Sends an action that no lock holds up down the path for its type.
pub(crate) fn dispatch(world: &mut World, plan: Plan, origin: Origin) {
    wake_movers(world, &plan.keys);
    let involves_replicas = || {
        world.get_resource::<RemoteCommit>().is_some_and(|remote| (remote.involves)(world, &plan))
    };
    match origin.submitter {
        Submitter::Remote(client, number)
            if plan.evaluation != Evaluation::Server && !involves_replicas() =>
        {
            order_action(world, plan, client, number)
        }
        _ => execute(world, plan, origin),
    }
}

/// Runs an action on the server, or opens its exchange.
pub(crate) fn execute(world: &mut World, mut plan: Plan, origin: Origin) {
    // The ordered actions that come before it may change what is in its area.
    while install_predecessors(world, &plan.keys, origin.submitter.remote())
        && let Some(revised) = plan.revised(world, world.resource::<WorldClock>().now())
    {
        if let Err(rejection) = check_unlocked(world, &revised.keys, revised.level) {
            return Reject(origin.submitter, rejection).apply(world);
        }
        plan = revised;
    }
    if let Some(&RemoteCommit { claims, begin, .. }) = world.get_resource()
        && claims(world, &plan)
    {
        return begin(world, plan, origin);
    }
    if plan.level == Level::Exact {
        let id = world.resource_mut::<ActionCounters>().next_id();
        match open_exchange(world, id, plan, origin, end_local_exchange) {
            Ok(_) => call(world, give_verdict_if_confirmed, id),
            Err(reject) => reject.apply(world),
        }
    } else {
        let result = evaluate(world, &plan);
        commit_action(world, &plan, result, origin.submitter, default());
    }
}

/// Runs the rules on the masters, and counts that.
pub(crate) fn evaluate(world: &mut World, plan: &Plan) -> queue::Evaluation {
    // It may have waited since it was dispatched, or its area may have been revised.
    wake_movers(world, &plan.keys);
    world.resource_mut::<AmbitStats>().actions_evaluated += 1;
    plan.evaluate(world, &WorldValues::of(world))
}

fn log_decision(world: &World, plan: &Plan, result: &queue::Evaluation, submitter: &Submitter) {
    let numbered = || match *submitter {
        Submitter::Remote(client, number) => Some((world.get::<Session>(client)?.serial, number)),
        _ => None,
    };
    debug!(
        session = numbered().map(|(session, _)| session),
        number = numbered().map(|(_, number)| number),
        action = %ShortName(plan.name),
        id = %NetId(plan.request.actor),
        rejection = result.as_ref().err().map(bevy::log::tracing::field::debug),
        "action {}",
        if result.is_ok() { "committed" } else { "rejected" }
    );
}

/// What more there is to say of an action that went through the queue.
#[derive(Default)]
pub(crate) struct Ordering {
    /// Its place, if it was broadcast.
    pub settles: Option<u64>,
    pub is_as_completed: bool,
}

/// Installs what the rules decided, and tells everyone who should hear.
pub(crate) fn commit_action(
    world: &mut World,
    plan: &Plan,
    result: queue::Evaluation,
    submitter: Submitter,
    Ordering { settles, is_as_completed }: Ordering,
) {
    // Decoded first, while the entities that it despawns can still be named.
    let announcement = Announcement::if_observed(world, &plan.request);
    let outcome = result.as_ref().map(drop).map_err(Rejection::clone);
    log_decision(world, plan, &result, &submitter);
    if let Ok(writes) = &result
        && plan.may_duplicate
    {
        run_hooks(world, IndependentWrites(writes.clone()));
    }
    let actor = world.resource::<NetIds>().find(plan.request.actor);
    let delivery = Delivery {
        eager: plan.level >= Level::Medium || settles.is_some(),
        settles,
        is_as_completed,
        actor,
    };
    let decision = Decision { result, submitter, delivery };
    match world.get_resource() {
        Some(&CommitHook { commit, .. }) => commit(world, plan, decision),
        None => install(world, Some(plan), decision),
    }
    announcement.of(ActionStage::Applied(outcome)).apply(world);
}

/// Runs after the frame's requests: installs what is ready, and then what may be shed.
pub(crate) fn advance_actions(world: &mut World) {
    run_step(world, |world| {
        for (order, is_overdue) in decided_actions(world) {
            if world.resource::<OrderedActions>().is_ready(order) {
                install_ordered(world, order, is_overdue);
            }
        }
        if !world.resource::<Exchanges>().is_empty() {
            call(world, abort_overdue_exchanges, ());
        }
        run_hooks(world, ActionsAdvancing);
        call(world, admit_expendable_actions, ());
        if !world.resource::<OrderedActions>().entries().is_empty() {
            call(world, push_actions, ());
        }
        call(world, update_gauges, ());
    });
}

pub(crate) fn update_gauges(
    queue: Res<OrderedActions>,
    locks: Res<Locks>,
    mut stats: ResMut<AmbitStats>,
) {
    stats.actions_queued = queue.entries().len() as u64;
    stats.locked_keys = locks.len() as u64;
}

/// Ends all that needs an answer from a client.
pub(crate) fn release_client(
    InMut(released): InMut<ClientReleased>,
    exchanges: Res<Exchanges>,
    proposals: Res<Proposals>,
    mut commands: Commands,
) {
    let ClientReleased { client, keeps_requests } = *released;
    for (id, is_confirmed) in exchanges.of_party(client, &proposals) {
        if !(keeps_requests && is_confirmed) {
            commands.queue(call_later(give_verdict, (id, Err(Rejection::PartyLeft))));
        }
    }
    commands.queue(move |world: &mut World| {
        install_predecessors(world, &default(), Some(client));
        call(world, update_gauges, ());
    });
}
