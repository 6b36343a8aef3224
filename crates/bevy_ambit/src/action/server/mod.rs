//! The server's side of actions: admitting each, and sending it down the path for its type.

mod areas;
mod audit;
mod backlog;
mod exchange;
mod hold;
mod independent;
mod install;
mod joint;
mod load;
mod locks;
mod notes;
mod peers;
mod push;
mod queue;
mod storing;
mod unpublished;

use std::time::Duration;

use ambit_core::{
    Write,
    wire::actions::{ActionRequest, first_spawn},
};
use bevy::prelude::*;

use self::{
    backlog::{Sequence, Submission},
    install::Delivery,
    locks::{Priority, Purpose, check_unlocked},
};
pub(crate) use self::{
    exchange::{handle_answer, key_written},
    hold::prepare_requests,
    install::{EagerWrites, send_eager_writes},
    load::measure_load,
    notes::JointNote,
    peers::{forget_servers, handle_note, is_busy, is_party, leave_cluster, settle},
    push::Evaluator,
    queue::handle_completion,
};
use super::{
    Evaluation, Level, Resolver,
    plan::{News, Plan, announcer, report_misuse},
    storage::Overlay,
};
use crate::{
    AmbitSettings, AmbitStats, ControlledBy, LocalClient, NetIds, Rejection, WorldClock,
    border::{Border, Foreign},
    journal::{self, Journal},
    motion::lineage,
    registry::{EXISTS, Registry},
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

/// Where an action has come from, and how long it has been trying.
struct Origin {
    submitter: Submitter,
    /// The client on whose behalf it is made, if any.
    player: Option<Entity>,
    priority: Priority,
    retries: u8,
}

impl Origin {
    fn new(world: &mut World, submitter: Submitter, player: Option<Entity>) -> Self {
        let arrived = world.resource::<WorldClock>().now();
        let priority = Priority { arrived, serial: state(world).next_id() };
        Self { submitter, player, priority, retries: 0 }
    }
}

#[derive(Resource, Default)]
pub(crate) struct ServerActions {
    queue: queue::Queue,
    exchanges: exchange::Exchanges,
    joints: joint::Joints,
    holds: hold::Holds,
    backlogs: backlog::Backlogs,
    locks: locks::Locks,
    /// The last number given to an action, an exchange or a lock's holder.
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

/// Starts an action that has no seat's count.
fn submit_unnumbered(
    world: &mut World,
    request: ActionRequest,
    submitter: Submitter,
    player: Option<Entity>,
) {
    state(world).unnumbered += 1;
    let first_spawn = first_spawn(state(world).own_seat, state(world).unnumbered);
    let origin = Origin::new(world, submitter, player);
    backlog::start_in_order(world, Submission { request, first_spawn, origin });
}

/// Takes an action that was submitted in this app.
pub(super) fn handle_local(world: &mut World, request: ActionRequest, resolver: Resolver) {
    let actor = world.resource::<NetIds>().find(request.actor);
    if actor.is_some_and(|actor| world.get::<Foreign>(actor).is_some()) {
        return reject(world, Submitter::Local(resolver), Rejection::NotControlled);
    }
    let player =
        actor.and_then(|actor| world.get::<ControlledBy>(actor)).map(|controller| controller.0);
    submit_unnumbered(world, request, Submitter::Local(resolver), player);
}

/// Takes a remote client's reliable action.
pub(crate) fn handle_remote(
    world: &mut World,
    client: Entity,
    mut request: ActionRequest,
    within_rate: bool,
) {
    // A client that is over its rate must not have other clients' actions shed.
    state(world).arrivals += usize::from(within_rate);
    let admitted = admit(world, client, &mut request);
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    let number = seat.take_number();
    let first_spawn = first_spawn(seat.serial, number);
    let submitter = Submitter::Remote(client, number);
    match if within_rate { admitted } else { Err(Rejection::TooFast) } {
        Ok(()) => {
            let origin = Origin::new(world, submitter, Some(client));
            backlog::start_in_order(world, Submission { request, first_spawn, origin });
        }
        Err(rejection) => reject(world, submitter, rejection),
    }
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

/// Sends an action whose turn has come down the path for its type.
fn start(world: &mut World, Submission { request, first_spawn, origin }: Submission) {
    let plan = Plan::new(world, request, first_spawn, None);
    let plan = match plan.and_then(|plan| check_store(world, &plan).map(|()| plan)) {
        Ok(plan) => plan,
        Err(rejection) => return reject(world, origin.submitter, rejection),
    };
    let is_joint = is_joint(world, &plan);
    let is_store_behind = || world.get_resource::<Journal>().is_some_and(|it| it.is_behind);
    match obstacle(world, &plan) {
        Some(Purpose::Exchange) => return reject(world, origin.submitter, Rejection::Locked),
        Some(Purpose::Storing) if is_store_behind() => {
            return reject(world, origin.submitter, Rejection::NotStored);
        }
        Some(_) => return backlog::wait(world, plan, origin, is_joint),
        None => {}
    }
    if is_joint && state(world).holds.has_earlier_request(&plan.keys, origin.priority) {
        return backlog::wait(world, plan, origin, is_joint);
    }
    match origin.submitter {
        _ if plan.level == Level::Exact => exchange::open(world, plan, origin),
        Submitter::Remote(client, number)
            if plan.evaluation != Evaluation::Server && !spans_servers(world, &plan) =>
        {
            queue::order(world, plan, client, number);
        }
        _ => apply_now(world, plan, origin),
    }
}

/// Why the action cannot run now. It keeps off all of an entity that another server has borrowed,
/// since its observers may write to any component.
fn obstacle(world: &World, plan: &Plan) -> Option<Purpose> {
    let locks = &world.resource::<ServerActions>().locks;
    if locks.len() == 0 {
        return None;
    }
    let mut named = plan.request.entities.iter().chain([&plan.request.actor]);
    locks::conflict(world, &plan.keys, plan.level)
        .or_else(|| named.find_map(|id| locks.borrower(*id)))
}

/// Whether the footprint has another server's entity.
fn spans_servers(world: &World, plan: &Plan) -> bool {
    let is_foreign = |key: &ambit_core::Key| joint::server_of(world, key.0).is_some();
    world.contains_resource::<Border>()
        && plan.keys.reads.iter().filter(|key| key.1 == EXISTS).any(is_foreign)
}

/// Whether it is decided together with other servers. Below level medium, reading a replica will do.
fn is_joint(world: &World, plan: &Plan) -> bool {
    if plan.level >= Level::Medium {
        return spans_servers(world, plan);
    }
    world.contains_resource::<Border>()
        && !plan.may_duplicate
        && plan.keys.writes.iter().any(|key| joint::server_of(world, key.0).is_some())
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
fn apply_now(world: &mut World, mut plan: Plan, origin: Origin) {
    if let Err(rejection) = clear_the_way(world, &mut plan, origin.submitter.remote()) {
        return reject(world, origin.submitter, rejection);
    }
    if is_joint(world, &plan) {
        return joint::begin(world, plan, origin);
    }
    let result = evaluate(world, &plan);
    conclude(world, &plan, result, origin.submitter, None);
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
    evaluate_on(world, plan, &[])
}

/// Runs the rules with other servers' `values`, which are sorted by key, in place of the replicas'.
fn evaluate_on(world: &mut World, plan: &Plan, values: &[Write]) -> ambit_core::queue::Evaluation {
    world.resource_mut::<AmbitStats>().actions_evaluated += 1;
    let result = plan.evaluate(world, &Overlay { values, rest: world });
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
    if let Ok(writes) = &result
        && plan.may_duplicate
        && world.contains_resource::<Border>()
    {
        independent::forward_writes(world, writes);
    }
    match result {
        Ok(writes) if plan.level == Level::Exact && world.contains_resource::<Journal>() => {
            storing::install_once_stored(world, plan, writes, submitter, actor)
        }
        result => install::install_for(
            world,
            Some(plan),
            result,
            submitter,
            Delivery { eager, settles, actor },
        ),
    }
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
        backlog::resume(world);

        let room = world
            .resource::<AmbitSettings>()
            .shed_above
            .saturating_sub(std::mem::take(&mut state(world).arrivals));
        let mut expendable = std::mem::take(&mut state(world).expendable);
        world.resource_mut::<AmbitStats>().actions_shed += load::shed(&mut expendable, room) as u64;
        for (client, mut request) in expendable {
            if admit(world, client, &mut request).is_ok() {
                submit_unnumbered(world, request, Submitter::Unanswered, Some(client));
            }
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
    joint::abort_those_of(world, client);
    backlog::reject_where(world, |sequence| sequence == Sequence::Client(client));
    exchange::abort_those_of(world, client);
    stop_waiting_for(world, client);
}

/// Ends all that needs an answer from a client. Its own actions that wait go on.
pub(crate) fn stop_waiting_for(world: &mut World, client: Entity) {
    exchange::abort_unconfirmed_of(world, client);
    hold::abort_those_of(world, client);
    queue::force(world, &default(), Some(client));
    update_gauges(world);
}

/// The client that controls `entity`, or else its nearest controlled ancestor.
fn controller_of(world: &World, entity: Entity) -> Option<Entity> {
    lineage(world, entity).find_map(|entity| Some(world.get::<ControlledBy>(entity)?.0))
}

fn is_local(world: &World, client: Entity) -> bool {
    world.get::<LocalClient>(client).is_some()
}

fn connection_of(world: &World, client: Entity) -> Option<Entity> {
    world.get::<Seat>(client)?.connection
}
