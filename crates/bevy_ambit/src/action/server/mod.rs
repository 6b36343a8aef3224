//! The server's side of actions: admitting each, and sending it down the path for its type.

mod areas;
mod audit;
mod backlog;
mod exchange;
mod hold;
mod install;
mod joint;
mod load;
mod locks;
mod push;
mod queue;

use std::time::Duration;

use ambit_core::wire::actions::{ActionRequest, first_spawn};
use bevy::prelude::*;

pub(crate) use self::{
    exchange::{handle_answer, key_written},
    install::{EagerWrites, send_eager_writes},
    joint::{JointNote, forget_servers, handle_note},
    load::measure_load,
    push::Evaluator,
    queue::handle_completion,
};
use self::{install::Delivery, locks::check_unlocked};
use super::{
    Evaluation, Level, Resolver,
    plan::{News, Plan, announcer, report_misuse},
};
use crate::{
    AmbitSettings, AmbitStats, ControlledBy, LocalClient, NetIds, Rejection, WorldClock,
    border::{Border, Foreign},
    journal::{self, Journal},
    motion::lineage,
    registry::Registry,
    server::Seat,
    turn::in_turn,
};

/// How far ahead of the server's clock an action may be dated, since a client's clock is a guess.
const MAX_LEAD: Duration = Duration::from_millis(100);

/// Whom an action's outcome goes to.
enum Submitter {
    /// A remote client, and its number for the action.
    Remote(Entity, u64),
    Local(Resolver),
    /// Nobody, for a remote client's action of level none.
    Unanswered,
}

#[derive(Resource, Default)]
pub(crate) struct ServerActions {
    queue: queue::Queue,
    exchanges: exchange::Exchanges,
    joints: joint::Joints,
    holds: hold::Holds,
    backlogs: backlog::Backlogs,
    locks: locks::Locks,
    /// Of the last exchange or joint action.
    last_id: u64,
    auditor: audit::Auditor,
    /// This frame's actions of level none, which go last, and how many others came.
    expendable: Vec<(Entity, ActionRequest)>,
    arrivals: usize,
    load: load::Load,
    /// Numbers the actions that have no seat's count, for the ids of what they spawn.
    pub unnumbered: u64,
    /// The seat that those take.
    own_seat: u32,
    /// In a cluster, the masters whose latest writes other servers' clients get at once too.
    pub eager: Vec<ambit_core::NetId>,
}

impl ServerActions {
    /// Keeps its numbers apart from other servers'.
    pub fn count_from(&mut self, first_id: u64, own_seat: u32) {
        (self.last_id, self.own_seat) = (first_id, own_seat);
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

fn state(world: &mut World) -> &mut ServerActions {
    world.resource_mut::<ServerActions>().into_inner()
}

fn plan_unnumbered(world: &mut World, request: ActionRequest) -> Result<Plan, Rejection> {
    state(world).unnumbered += 1;
    let first_spawn = first_spawn(state(world).own_seat, state(world).unnumbered);
    Plan::new(world, request, first_spawn, None)
}

/// Takes an action that was submitted in this app.
pub(super) fn handle_local(world: &mut World, request: ActionRequest, resolver: Resolver) {
    let actor = world.resource::<NetIds>().find(request.actor);
    let player =
        actor.and_then(|actor| world.get::<ControlledBy>(actor)).map(|controller| controller.0);
    let plan = match actor.and_then(|actor| world.get::<Foreign>(actor)) {
        Some(_) => Err(Rejection::NotControlled),
        None => plan_unnumbered(world, request),
    };
    route(world, plan, Submitter::Local(resolver), player);
}

/// Takes a remote client's reliable action.
pub(crate) fn handle_remote(
    world: &mut World,
    client: Entity,
    mut request: ActionRequest,
    within_rate: bool,
) {
    state(world).arrivals += 1;
    let admitted = admit(world, client, &mut request);
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    let number = seat.take_number();
    match if within_rate { admitted } else { Err(Rejection::TooFast) } {
        Ok(()) => backlog::start_in_order(world, client, number, request),
        Err(rejection) => reject(world, Submitter::Remote(client, number), rejection),
    }
}

fn start(world: &mut World, client: Entity, number: u64, request: ActionRequest) {
    let Some(serial) = world.get::<Seat>(client).map(|seat| seat.serial) else { return };
    let plan = Plan::new(world, request, first_spawn(serial, number), None);
    route(world, plan, Submitter::Remote(client, number), Some(client));
}

/// Takes a remote client's unreliable action, which must be of level none.
pub(crate) fn handle_expendable(
    world: &mut World,
    client: Entity,
    request: ActionRequest,
) -> Result<(), String> {
    let level = world.resource::<Registry>().action(request.kind).map(|known| known.level);
    if level != Some(Level::None) {
        return Err("an action that must be reliable was not".into());
    }
    state(world).expendable.push((client, request));
    Ok(())
}

/// Clamps the action's time, and checks that the client controls its actor.
fn admit(world: &mut World, client: Entity, request: &mut ActionRequest) -> Result<(), Rejection> {
    let now = world.resource::<WorldClock>().now();
    let earliest = now.saturating_sub(world.resource::<AmbitSettings>().max_action_age);
    let mut seat = world.get_mut::<Seat>(client).ok_or(Rejection::NotConnected)?;
    let time = Duration::from_millis(request.time_ms)
        .clamp(earliest, now + MAX_LEAD)
        .max(seat.last_action_time);
    (request.time_ms, seat.last_action_time) = (time.as_millis() as u64, time);

    let actor = world.resource::<NetIds>().find(request.actor).ok_or(Rejection::MissingEntity)?;
    if world.get(actor) == Some(&ControlledBy(client)) {
        Ok(())
    } else {
        Err(Rejection::NotControlled)
    }
}

/// `player` is the client on whose behalf the action is made, if any.
fn route(
    world: &mut World,
    plan: Result<Plan, Rejection>,
    submitter: Submitter,
    player: Option<Entity>,
) {
    let plan = plan.and_then(|plan| {
        check_store(world, &plan).and(check_unlocked(world, &plan.keys, plan.level)).map(|()| plan)
    });
    match (plan, submitter) {
        (Err(rejection), submitter) => reject(world, submitter, rejection),
        (Ok(plan), submitter) if plan.level == Level::Exact => {
            exchange::open(world, plan, submitter, player)
        }
        (Ok(plan), Submitter::Remote(client, number))
            if plan.evaluation != Evaluation::Server && !joint::spans_servers(world, &plan) =>
        {
            queue::order(world, plan, client, number);
        }
        (Ok(plan), submitter) => apply_now(world, plan, submitter),
    }
}

fn check_store(world: &World, plan: &Plan) -> Result<(), Rejection> {
    let refuses =
        world.get_resource::<Journal>().is_some_and(|journal| journal.refuses(plan.level));
    if refuses { Err(Rejection::NotStored) } else { Ok(()) }
}

fn reject(world: &mut World, submitter: Submitter, rejection: Rejection) {
    report_misuse(world, &rejection);
    install::install(world, Err(rejection), submitter, Delivery::default());
}

/// Evaluates an action on the server, after the queued ones that must come before it.
fn apply_now(world: &mut World, mut plan: Plan, submitter: Submitter) {
    if let Err(rejection) = clear_the_way(world, &mut plan, submitter.remote()) {
        return reject(world, submitter, rejection);
    }
    if plan.level >= Level::Medium && joint::spans_servers(world, &plan) {
        return joint::begin(world, plan, submitter, None);
    }
    let result = evaluate(world, &plan);
    conclude(world, &plan, result, submitter, None);
}

/// Installs the queued actions that come before this one, which may change what is in its area.
fn clear_the_way(
    world: &mut World,
    plan: &mut Plan,
    client: Option<Entity>,
) -> Result<(), Rejection> {
    let now = world.resource::<WorldClock>().now();
    while queue::force(world, &plan.keys, client)
        && let Some(revised) = plan.revised(world, now)
    {
        check_unlocked(world, &revised.keys, revised.level)?;
        *plan = revised;
    }
    Ok(())
}

fn evaluate(world: &mut World, plan: &Plan) -> ambit_core::queue::Evaluation {
    world.resource_mut::<AmbitStats>().actions_evaluated += 1;
    let result = plan.evaluate(world, world);
    if let Err(rejection) = &result {
        report_misuse(world, rejection);
    }
    result
}

/// Installs what the rules decided, and tells everyone who should hear.
fn conclude(
    world: &mut World,
    plan: &Plan,
    result: ambit_core::queue::Evaluation,
    submitter: Submitter,
    settles: Option<u64>,
) {
    // Decoded first, while the entities that it despawns can still be named.
    let announce = announcer(world, &plan.request);
    let outcome = result.as_ref().map(drop).map_err(Rejection::clone);
    let actor = world.resource::<NetIds>().find(plan.request.actor);
    let eager = plan.level >= Level::Medium || settles.is_some();
    if let Some(mut journal) = world.get_resource_mut::<Journal>().filter(|_| result.is_ok()) {
        journal.note(plan.level);
    }
    if let (Ok(writes), true) =
        (&result, plan.level <= Level::Low && world.contains_resource::<Border>())
    {
        joint::forward_writes(world, writes);
    }
    let is_joint = plan.level >= Level::Medium && world.contains_resource::<Border>();
    let once_stored = plan.level == Level::Exact && result.is_ok();
    install::install_for(
        world,
        Some(plan),
        result,
        submitter,
        Delivery { eager, once_stored, is_joint, settles, actor },
    );
    announce(world, News::Applied(outcome));
}

impl Submitter {
    fn remote(&self) -> Option<Entity> {
        match self {
            Self::Remote(client, _) => Some(*client),
            _ => None,
        }
    }
}

/// Runs after the frame's requests: installs what is ready, and then what may be shed.
pub(crate) fn advance_actions(world: &mut World) {
    in_turn(world, |world| {
        journal::tell_what_is_stored(world);
        queue::install_ready(world);
        exchange::end_overdue(world);
        joint::end_overdue(world);

        let room = world
            .resource::<AmbitSettings>()
            .shed_above
            .saturating_sub(std::mem::take(&mut state(world).arrivals));
        let mut expendable = std::mem::take(&mut state(world).expendable);
        world.resource_mut::<AmbitStats>().actions_shed +=
            expendable.len().saturating_sub(room) as u64;
        expendable.truncate(room);
        for (client, mut request) in expendable {
            let plan =
                admit(world, client, &mut request).and_then(|()| plan_unnumbered(world, request));
            route(world, plan, Submitter::Unanswered, Some(client));
        }

        push::push(world);
        update_gauges(world);
    });
}

fn update_gauges(world: &mut World) {
    let (queued, locked) = (state(world).queue.entries().len(), state(world).locks.len());
    let mut stats = world.resource_mut::<AmbitStats>();
    (stats.actions_queued, stats.locked_keys) = (queued as u64, locked as u64);
}

/// A client's link has gone, so nothing may wait for it: each action of its own gets its outcome now.
pub(crate) fn release_client(world: &mut World, client: Entity) {
    backlog::reject_all(world, client);
    joint::abort_those_of(world, client);
    exchange::abort_those_of(world, client);
    hold::abort_those_of(world, client);
    queue::force(world, &default(), Some(client));
    update_gauges(world);
}

/// Whether any of these masters is locked, or any of these clients awaits an exchange or another server.
pub(crate) fn is_busy(world: &World, masters: &[Entity], clients: &[Entity]) -> bool {
    let state = world.resource::<ServerActions>();
    masters.iter().filter_map(|it| world.get(*it)).any(|id| state.locks.covers(*id))
        || clients.iter().any(|it| is_party(world, *it) || joint::awaits(world, *it))
}

pub(crate) fn is_party(world: &World, client: Entity) -> bool {
    let state = world.resource::<ServerActions>();
    state.exchanges.has_party(client) || state.holds.has_party(client)
}

/// Installs every queued action that names one of these masters, or is one of these clients'.
pub(crate) fn settle(world: &mut World, masters: &[Entity], clients: &[Entity]) {
    let existence =
        |entity: &Entity| Some((world.get::<crate::NetId>(*entity)?.0, crate::registry::EXISTS));
    let mut all = Vec::from_iter(masters.iter().filter_map(existence));
    all.sort_unstable();
    queue::force(world, &ambit_core::ordering::Keys { reads: all.clone(), writes: all }, None);
    clients.iter().for_each(|client| _ = queue::force(world, &default(), Some(*client)));
}

/// The client that controls `entity`, or else its nearest controlled ancestor.
fn controller_of(world: &World, entity: Entity) -> Option<Entity> {
    lineage(world, entity).find_map(|entity| Some(world.get::<ControlledBy>(entity)?.0))
}

fn is_local(world: &World, client: Entity) -> bool {
    world.get::<LocalClient>(client).is_some()
}
