//! Orders the actions that clients evaluate, and installs their results (SEVE, Algorithms 2, 5 and 7).

use std::time::Duration;

use ambit_core::{
    NetId,
    ordering::{ActionQueue, Entry, Keys, Order},
    wire::actions::{Completion, Purpose},
};
use bevy::{platform::time::Instant, prelude::*};

use super::{
    admission::ActionSender,
    audit::judge_result,
    hooks::RemoteCommit,
    install::Reject,
    load::{can_evaluate, dropped, take_over},
    locks::check_unlocked,
    pipeline::{Ordering, commit_action, evaluate, execute},
    push::{ClosureRequest, is_hidden, may_know, send_closure},
    submission::{ActionCounters, Submitter},
};
use crate::{
    action::{evaluation::Evaluation, plan::Plan, types::misuse},
    connection::server::{
        handlers::{Request, Violation},
        session::Session,
    },
    replication::server::{unseen::follow_unseen, view::ClientView},
    shared::{
        clock::WorldClock, ids::NetIds, settings::AmbitSettings, stats::AmbitStats, systems::call,
    },
};

/// Past this many of one client's, the server evaluates the next itself, which empties them.
const MAX_QUEUED_EACH: usize = 256;

/// The actions that have their places in the order, and are not installed yet.
#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct OrderedActions(ActionQueue<Queued>);

pub(crate) struct Queued {
    pub plan: Plan,
    pub client: Entity,
    pub number: u64,
    /// The connections that have been sent it.
    pub sent: Vec<Entity>,
    pub ordered_at: Duration,
    /// Whether an action has since been installed that may have changed what is in its area.
    pub area_is_stale: bool,
    /// The submitter's result.
    completion: Option<Completion>,
    /// Another evaluator's, which is believed only if the submitter stays silent.
    stand_in: Option<(Entity, Completion)>,
}

pub(super) fn order_action(world: &mut World, plan: Plan, client: Entity, number: u64) {
    let started = Instant::now();
    let ordered_at = world.resource::<WorldClock>().now();
    let (evaluation, name, reach) = (plan.evaluation, plan.name, plan.reach);
    let (keys, actor) = (plan.keys.clone(), plan.request.actor);
    let data = Queued {
        plan,
        client,
        number,
        sent: Vec::new(),
        ordered_at,
        area_is_stale: false,
        completion: None,
        stand_in: None,
    };
    let order = world.resource_mut::<OrderedActions>().push(Entry {
        keys,
        submitter: client.to_bits(),
        data,
    });

    let breaks_chain = evaluation == Evaluation::Client && chain_is_too_long(world, order);
    let Some(mut sender) = world.get_mut::<ActionSender>(client) else { return };
    sender.evaluator.acted(actor, reach);
    // Whoever was dropped last time goes through this time, at the server's expense.
    let drops = breaks_chain && !sender.evaluator.was_dropped;
    sender.evaluator.was_dropped = drops;

    let audience = if evaluation == Evaluation::Broadcast {
        call(world, broadcast_audience, actor)
    } else {
        Vec::new()
    };
    let queue = world.resource::<OrderedActions>();
    let leaks =
        audience.iter().any(|other| !may_know(world, *other, &queue.entries()[&order].keys.reads));
    let fits = queue.of(client.to_bits()).len() <= MAX_QUEUED_EACH;
    let is_lagging = evaluation == Evaluation::Client && !can_evaluate(world, client);
    if !breaks_chain
        && !is_lagging
        && !leaks
        && fits
        && call(
            world,
            send_closure,
            ClosureRequest { client, targets: vec![order], others: Purpose::Needed },
        )
    {
        let mut stats = world.resource_mut::<AmbitStats>();
        stats.closures += 1;
        stats.closure_time += started.elapsed();
        for other in audience.into_iter().filter(|other| *other != client) {
            call(
                world,
                send_closure,
                ClosureRequest { client: other, targets: vec![order], others: Purpose::Pushed },
            );
        }
        return;
    }

    let plan =
        world.resource_mut::<OrderedActions>().remove(order).expect("it was just pushed").data.plan;
    let submitter = Submitter::Remote(client, number);
    let checked = if leaks {
        Err(misuse(name, "is broadcast but touches hidden data; give it another `Evaluation`"))
    } else if drops {
        Err(dropped(&mut world.resource_mut()))
    } else {
        call(world, take_over, evaluation)
    };
    match checked {
        Ok(()) => {
            let origin =
                world.resource_mut::<ActionCounters>().origin(submitter, Some(client), ordered_at);
            execute(world, plan, origin);
        }
        Err(rejection) => Reject(submitter, rejection).apply(world),
    }
}

/// Whether the action depends, however indirectly, on one that is too far away, or on too many.
fn chain_is_too_long(world: &World, order: Order) -> bool {
    let &AmbitSettings { max_chain_reach, max_chain_length, .. } = world.resource();
    let queue = world.resource::<OrderedActions>();
    let last = &queue.entries()[&order];
    let mut length = 0;
    let breaks = |entry: &Entry<Queued>| {
        // A client has evaluated its own earlier actions already.
        length += usize::from(entry.submitter != last.submitter);
        let distance = last
            .data
            .plan
            .reach
            .zip(entry.data.plan.reach)
            .map(|(a, b)| a.centre.distance(b.centre));
        length > max_chain_length || distance.is_some_and(|distance| distance > max_chain_reach)
    };
    queue.closure([order], |_| false, breaks).is_none()
}

/// Leaves out those who could not see the actor from anywhere, such as a client with no pivot yet.
fn broadcast_audience(
    In(actor): In<NetId>,
    clients: Query<Entity, (With<ClientView>, With<Session>)>,
    world: &World,
) -> Vec<Entity> {
    let Some(actor) = world.resource::<NetIds>().find(actor) else { return Vec::new() };
    clients.iter().filter(|client| !is_hidden(world, *client, actor)).collect()
}

/// Keeps a client's result until the action's turn. One for an action that it was not sent, or that
/// is already installed, is ignored.
pub(crate) fn take_completion(
    In(request): In<Request<Completion>>,
    sessions: Query<&Session>,
    mut queue: ResMut<OrderedActions>,
) -> Result<(), Violation> {
    let Request { client, message: completion, .. } = request;
    if let Ok(&Session { connection: Some(connection), .. }) = sessions.get(client)
        && let Some(queued) = queue.data_mut(completion.order)
    {
        if queued.client == client {
            queued.completion = Some(completion);
        } else if queued.sent.contains(&connection) && completion.result.is_ok() {
            queued.stand_in.get_or_insert((client, completion));
        }
    }
    Ok(())
}

/// The actions that have their submitters' results or are overdue, and which of the two. They come oldest first, so
/// one pass installs a whole chain. All before an overdue one are overdue too.
pub(super) fn decided_actions(world: &World) -> Vec<(Order, bool)> {
    let deadline = world
        .resource::<WorldClock>()
        .now()
        .checked_sub(world.resource::<AmbitSettings>().completion_deadline);
    let decided =
        world.resource::<OrderedActions>().entries().iter().filter_map(|(order, entry)| {
            let is_overdue = deadline.is_some_and(|time| entry.data.ordered_at <= time);
            (entry.data.completion.is_some() || is_overdue).then_some((*order, is_overdue))
        });
    decided.collect()
}

/// Installs now all that must come before an action with these keys, from this client. Returns
/// whether there was any.
pub(crate) fn install_predecessors(world: &mut World, keys: &Keys, client: Option<Entity>) -> bool {
    let queue = world.resource::<OrderedActions>();
    let earlier = queue.predecessors(keys, client.map(Entity::to_bits));
    for &order in &earlier {
        install_ordered(world, order, false);
    }
    !earlier.is_empty()
}

pub(super) fn install_ordered(world: &mut World, order: Order, overdue: bool) {
    let Some(Entry { data, .. }) = world.resource_mut::<OrderedActions>().remove(order) else {
        return;
    };
    let Queued {
        mut plan, client, number, ordered_at, area_is_stale, completion, stand_in, ..
    } = data;
    let completed = completion.as_ref().and_then(|own| own.result.as_ref().ok()).cloned();
    if area_is_stale {
        follow_unseen(world);
    }
    let revised = area_is_stale.then(|| plan.revised(world, ordered_at)).flatten();
    let result = match revised.map(|revised| plan = revised) {
        // A replica has come into its footprint, and the queue cannot wait for another server.
        _ if world
            .get_resource::<RemoteCommit>()
            .is_some_and(|remote| (remote.claims)(world, &plan)) =>
        {
            Err(dropped(&mut world.resource_mut()))
        }
        Some(()) => check_unlocked(world, &plan.keys, plan.level)
            .and_then(|()| call(world, take_over, plan.evaluation))
            .and_then(|()| evaluate(world, &plan)),
        None => {
            let own = completion.map(|completion| (client, completion));
            judge_result(world, &plan, own.or(stand_in.filter(|_| overdue)))
        }
    };

    let is_as_completed = result.as_ref().is_ok_and(|writes| Some(writes) == completed.as_ref());
    let settles = (plan.evaluation == Evaluation::Broadcast).then_some(order);
    commit_action(
        world,
        &plan,
        result,
        Submitter::Remote(client, number),
        Ordering { settles, is_as_completed },
    );
}
