//! Orders the actions that clients evaluate, and installs their results (SEVE, Algorithms 2, 5 and 7).

use std::time::Duration;

use ambit_core::{
    NetId,
    ordering::{ActionQueue, Entry, Keys, Order},
    wire::actions::{Completion, Purpose},
};
use bevy::{platform::time::Instant, prelude::*};

use super::{
    Origin, ServerActions, Submitter, apply_now, areas, audit, check_unlocked, conclude, evaluate,
    is_joint,
    load::{self, dropped, take_over},
    push, reject, state,
};
use crate::{
    AmbitSettings, AmbitStats, Evaluation, NetIds, WorldClock,
    action::plan::{Plan, misuse},
    server::{Seat, Viewing},
};

/// Past this many of one client's, the server evaluates the next itself, which empties them.
const MAX_QUEUED_EACH: usize = 256;

pub(super) type Queue = ActionQueue<Queued>;

pub(super) struct Queued {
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

pub(super) fn order(world: &mut World, plan: Plan, client: Entity, number: u64) {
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
    let order = state(world).queue.push(Entry { keys, submitter: client.to_bits(), data });

    let breaks_chain = evaluation == Evaluation::Client && chain_is_too_long(world, order);
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    seat.evaluator.acted(actor, reach);
    // Whoever was dropped last time goes through this time, at the server's expense.
    let drops = breaks_chain && !seat.evaluator.was_dropped;
    seat.evaluator.was_dropped = drops;

    let audience =
        if evaluation == Evaluation::Broadcast { onlookers(world, actor) } else { Vec::new() };
    let queue = &world.resource::<ServerActions>().queue;
    let leaks = audience
        .iter()
        .any(|other| !push::may_know(world, *other, &queue.entries()[&order].keys.reads));
    let fits = queue.of(client.to_bits()).len() <= MAX_QUEUED_EACH;
    let is_lagging = evaluation == Evaluation::Client && !load::can_evaluate(world, client);
    if !breaks_chain
        && !is_lagging
        && !leaks
        && fits
        && push::send_closure(world, client, vec![order], Purpose::Needed)
    {
        let mut stats = world.resource_mut::<AmbitStats>();
        stats.closures += 1;
        stats.closure_time += started.elapsed();
        for other in audience.into_iter().filter(|other| *other != client) {
            push::send_closure(world, other, vec![order], Purpose::Pushed);
        }
        return;
    }

    let plan = state(world).queue.remove(order).expect("it was just pushed").data.plan;
    let submitter = Submitter::Remote(client, number);
    if leaks {
        reject(
            world,
            submitter,
            misuse(name, "is broadcast but touches hidden data; give it another `Evaluation`"),
        );
    } else if drops {
        let rejection = dropped(world);
        reject(world, submitter, rejection);
    } else if let Err(rejection) = take_over(world, &plan) {
        reject(world, submitter, rejection);
    } else {
        let origin = Origin::new(world, submitter, Some(client));
        apply_now(world, plan, origin);
    }
}

/// Leaves out those who could not see the actor from anywhere, such as a client with no pivot yet.
fn onlookers(world: &mut World, actor: NetId) -> Vec<Entity> {
    let Some(actor) = world.resource::<NetIds>().find(actor) else { return Vec::new() };
    let mut clients = world.query_filtered::<Entity, (With<Viewing>, With<Seat>)>();
    clients.iter(world).filter(|client| !push::is_hidden(world, *client, actor)).collect()
}

/// Whether the action depends, however indirectly, on one that is too far away, or on too many.
fn chain_is_too_long(world: &World, order: Order) -> bool {
    let &AmbitSettings { max_chain_reach, max_chain_length, .. } = world.resource();
    let queue = &world.resource::<ServerActions>().queue;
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

/// Keeps a client's result until the action's turn. One for an action that it was not sent, or that
/// is already installed, is ignored.
pub(crate) fn handle_completion(world: &mut World, client: Entity, completion: Completion) {
    let Some(connection) = world.get::<Seat>(client).and_then(|seat| seat.connection) else {
        return;
    };
    let Some(queued) = state(world).queue.data_mut(completion.order) else { return };
    if queued.client == client {
        queued.completion = Some(completion);
    } else if queued.sent.contains(&connection) && completion.result.is_ok() {
        queued.stand_in.get_or_insert((client, completion));
    }
}

pub(super) fn install_ready(world: &mut World) {
    let overdue = world
        .resource::<WorldClock>()
        .now()
        .checked_sub(world.resource::<AmbitSettings>().completion_deadline);
    let is_overdue = |queued: &Queued| overdue.is_some_and(|time| queued.ordered_at <= time);
    let entries = state(world).queue.entries().iter();
    let decided =
        entries.filter(|(_, entry)| entry.data.completion.is_some() || is_overdue(&entry.data));
    // Oldest first, so one pass installs a whole chain. All before an overdue one are overdue too.
    for (order, overdue) in
        Vec::from_iter(decided.map(|(order, entry)| (*order, is_overdue(&entry.data))))
    {
        if state(world).queue.is_ready(order) {
            install(world, order, overdue);
        }
    }
}

/// Installs now all that must come before an action with these keys, from this client. Returns
/// whether there was any.
pub(super) fn force(world: &mut World, keys: &Keys, client: Option<Entity>) -> bool {
    let earlier = state(world).queue.predecessors(keys, client.map(Entity::to_bits));
    earlier.iter().for_each(|order| install(world, *order, false));
    !earlier.is_empty()
}

fn install(world: &mut World, order: Order, overdue: bool) {
    let Some(Entry { data, .. }) = state(world).queue.remove(order) else { return };
    let Queued {
        mut plan, client, number, ordered_at, area_is_stale, completion, stand_in, ..
    } = data;
    let revised = area_is_stale.then(|| plan.revised(world, ordered_at)).flatten();
    let result = match revised.map(|revised| plan = revised) {
        // A replica has come into its footprint, and the queue cannot wait for another server.
        _ if is_joint(world, &plan) => Err(dropped(world)),
        Some(()) => check_unlocked(world, &plan.keys, plan.level)
            .and_then(|()| take_over(world, &plan))
            .and_then(|()| evaluate(world, &plan)),
        None => {
            let own = completion.map(|completion| (client, completion));
            audit::judge(world, &plan, own.or(stand_in.filter(|_| overdue)))
        }
    };
    areas::note_own_moves(world, client, result.as_deref().unwrap_or_default());
    let settles = (plan.evaluation == Evaluation::Broadcast).then_some(order);
    conclude(world, &plan, result, Submitter::Remote(client, number), settles);
}
