//! Sends clients the queued actions that they need, or soon may (SEVE, Algorithm 6 and section III-D).

use std::time::Duration;

use ambit_core::{
    Key, NetId, Write,
    ordering::{Entry, Order},
    snapshot::Audience,
    wire::actions::{Batch, Ordered, Purpose, Source},
};
use bevy::prelude::*;

use super::{
    admission::ActionSender,
    kept_values::KeptValues,
    load::can_take_pushes,
    queue::{OrderedActions, Queued},
};
use crate::{
    action::{evaluation::Evaluation, plan::Reach},
    connection::server::{connection::ClientConnections, session::connection_of},
    replication::{
        components::{ControlledBy, MasterRow, controller_of},
        position::{layer_of, world_position},
        server::view::ClientView,
        values::ValueSource,
        visibility::{Class, Layer, Sight, Vetoes, VisibleTo},
        zones::{ConsistencyZones, Pivots},
    },
    shared::{
        clock::WorldClock, hierarchy::lineage, ids::NetIds, registry::Registry,
        settings::AmbitSettings, stats::AmbitStats, systems::call,
    },
};

/// A larger closure would cost more to send than the action costs to evaluate.
const MAX_BATCH_BYTES: usize = 128 << 10;
/// Assumed until a client's round trip has been measured.
const USUAL_ROUND_TRIP: Duration = Duration::from_millis(100);

/// What the server knows of a client as an evaluator.
#[derive(Default)]
pub(crate) struct EvaluatorState {
    pub(super) was_dropped: bool,
    /// Its last actor, and the largest radius of that actor's actions.
    last: Option<(NetId, f32)>,
    next_push: Duration,
    /// Every action up to this one has been considered for pushing to it.
    considered: Order,
    kept: KeptValues,
}

impl EvaluatorState {
    pub(super) fn acted(&mut self, actor: NetId, reach: Option<Reach>) {
        let largest = self.last.filter(|last| last.0 == actor).map_or(0.0, |last| last.1);
        self.last = reach.map(|reach| (actor, reach.radius.max(largest)));
    }
}

/// Whether none of these keys is hidden from the client. Being out of range is not being hidden:
/// reaching past the zones is what a closure is for.
pub(super) fn may_know(world: &World, client: Entity, keys: &[Key]) -> bool {
    let registry = world.resource::<Registry>();
    keys.chunk_by(|a, b| a.0 == b.0).all(|keys| {
        let id = keys[0].0;
        let Some(entity) = world.resource::<NetIds>().find(id) else { return true };
        let controls = controller_of(world, entity) == Some(client);
        let admits = |key: &Key| match registry.component(key.1).audience() {
            Audience::Everyone => true,
            audience => (world.get::<ClientView>(client).zip(world.get::<MasterRow>(entity)))
                .is_some_and(|(viewer, master)| {
                    viewer.lock().admits(master.row, id, audience, controls)
                }),
        };
        !is_hidden(world, client, entity) && keys.iter().all(admits)
    })
}

pub(super) fn is_hidden(world: &World, client: Entity, entity: Entity) -> bool {
    let is_theirs = |entity: &Entity| world.get(*entity) == Some(&ControlledBy(client));
    let barred = |entity| {
        world.get::<VisibleTo>(entity).is_some_and(|list| !list.0.contains(&client))
            || world.resource::<Vetoes>().hide(&Sight { world, client, entity })
    };
    let root = lineage(world, entity).last().unwrap_or(entity);
    let (layer, class) =
        (world.get::<Layer>(root), world.get::<Class>(root).map_or(0, |class| class.0));
    let shows = |pivot| {
        layer_of(world, pivot) == layer.map_or(0, |layer| layer.0)
            && world
                .get::<ConsistencyZones>(pivot)
                .is_some_and(|zones| zones.0.view(class).is_some())
    };
    let is_global = || layer.is_none() && world_position(world, root).is_none();
    let in_some_view = world.get::<Pivots>(client).is_some_and(|pivots| pivots.iter().any(shows));
    lineage(world, entity).filter(|entity| !is_theirs(entity)).any(barred)
        || !(in_some_view || is_theirs(&root) || is_global())
}

/// The closure of some ordered actions that one client is to be sent.
pub(super) struct ClosureRequest {
    pub client: Entity,
    pub targets: Vec<Order>,
    /// Why it gets the actions of other clients.
    pub others: Purpose,
}

/// Sends a client a closure, less what it has. Returns false, having sent nothing, if that would be too much or
/// show too much.
pub(super) fn send_closure(
    In(request): In<ClosureRequest>,
    mut params: ParamSet<(
        &World,
        (ResMut<OrderedActions>, ResMut<AmbitStats>, ClientConnections, Query<&mut ActionSender>),
    )>,
) -> bool {
    let (client, others) = (request.client, request.others);
    let Some((connection, mut batch)) = make_batch(params.p0(), request) else { return false };
    let (mut queue, mut stats, mut connections, mut senders) = params.p1();
    let Ok(mut sender) = senders.get_mut(client) else { return false };
    batch.starts_afresh = sender.evaluator.kept.retain_changed(connection, &mut batch.blind);
    let count = if others == Purpose::Needed {
        &mut stats.closure_actions
    } else {
        &mut stats.actions_pushed
    };
    *count += batch.actions.len() as u64;
    for action in &batch.actions {
        if let Some(queued) = queue.data_mut(action.order) {
            queued.sent.push(connection);
        }
    }
    connections.send(client, &batch);
    true
}

fn make_batch(
    world: &World,
    ClosureRequest { client, targets, others }: ClosureRequest,
) -> Option<(Entity, Batch)> {
    let connection = connection_of(world, client)?;
    let queue = world.resource::<OrderedActions>();
    let closure = queue
        .closure(targets, |entry| entry.data.sent.contains(&connection), |_| false)
        .expect("nothing breaks the chain");
    if !may_know(world, client, &closure.keys) {
        return None;
    }
    let blind = world.values(&closure.keys);
    let last_retimed = world.get::<ActionSender>(client)?.last_retimed;
    let ordered = |order: &Order| {
        let queued = &queue.entries()[order].data;
        let plan = &queued.plan;
        let source = if queued.client == client {
            let is_retimed = last_retimed.is_some_and(|last| queued.number <= last);
            let time_ms = is_retimed.then_some(plan.request.time_ms);
            Source::Own { number: queued.number, time_ms }
        } else {
            let is_broadcast = plan.evaluation == Evaluation::Broadcast;
            Source::Other {
                request: plan.request.clone(),
                first_spawn: plan.first_spawn,
                purpose: if is_broadcast { Purpose::Broadcast } else { others },
            }
        };
        Ordered { order: *order, nearby: plan.nearby.clone(), source }
    };
    let actions = Vec::from_iter(closure.new.iter().map(ordered));
    let plans = closure.new.iter().map(|order| &queue.entries()[order].data.plan);
    let sizes = plans.map(|plan| plan.request.size() + size_of_val(&plan.nearby[..]));
    if blind.iter().map(Write::size).chain(sizes).sum::<usize>() > MAX_BATCH_BYTES {
        return None;
    }
    let oldest = queue.entries().keys().next().copied().unwrap_or_default();
    Some((
        connection,
        Batch {
            oldest,
            starts_afresh: false,
            blind,
            known: closure.known.into_iter().collect(),
            actions,
        },
    ))
}

/// Every so often, sends each evaluating client the actions that its next one could depend on, so
/// that it evaluates them while it would otherwise be idle.
pub(super) fn push_actions(
    mut params: ParamSet<(&World, Query<(Entity, &mut ActionSender, &ClientView)>)>,
    mut commands: Commands,
) {
    let world = params.p0();
    let Some(share) =
        world.resource::<AmbitSettings>().push_share.filter(|share| (0.0..=1.0).contains(share))
    else {
        return;
    };
    let Some(&newest) = world.resource::<OrderedActions>().entries().keys().next_back() else {
        return;
    };
    let now = world.resource::<WorldClock>().now();
    let mut due = Vec::new();
    for (client, mut sender, viewer) in &mut params.p1() {
        let evaluator = &mut sender.evaluator;
        if let Some((actor, radius)) = evaluator.last.filter(|_| evaluator.next_push <= now) {
            let round_trip = viewer.lock().round_trip().unwrap_or(USUAL_ROUND_TRIP);
            evaluator.next_push = now + round_trip.mul_f32(share);
            let after = std::mem::replace(&mut evaluator.considered, newest);
            due.push(Due {
                client,
                actor,
                radius,
                horizon: round_trip.mul_f32(1.0 + share),
                after,
            });
        }
    }
    if due.is_empty() {
        return;
    }
    let world = params.p0();
    let spheres = Spheres::of_the_queue(world);
    for due in due.iter().filter(|due| can_take_pushes(world, due.client)) {
        let targets = within_reach(world, due, &spheres);
        if !targets.is_empty() {
            let request = ClosureRequest { client: due.client, targets, others: Purpose::Pushed };
            commands.queue(move |world: &mut World| {
                call(world, send_closure, request);
            });
        }
    }
}

/// A client whose turn for a push has come.
struct Due {
    client: Entity,
    /// The actor and the radius of its last action.
    actor: NetId,
    radius: f32,
    horizon: Duration,
    /// Of the actions that stay in one place, only those after this are new to it.
    after: Order,
}

/// Where a queued action has its effect now (the area culling of section IV).
struct Sphere {
    order: Order,
    centre: Vec3,
    radius: f32,
    travels: bool,
}

struct Spheres {
    /// Sorted along x, so that each client tests only a strip of the world.
    sorted: Vec<Sphere>,
    largest: f32,
}

impl Spheres {
    fn of_the_queue(world: &World) -> Self {
        let now = world.resource::<WorldClock>().now();
        let sphere = |(&order, entry): (&Order, &Entry<Queued>)| {
            let Reach { centre, radius, velocity } = entry.data.plan.reach?;
            let age = now.saturating_sub(Duration::from_millis(entry.data.plan.request.time_ms));
            let (centre, travels) = (centre + velocity * age.as_secs_f32(), velocity != Vec3::ZERO);
            Some(Sphere { order, centre, radius: if travels { 0.0 } else { radius }, travels })
        };
        let entries = world.resource::<OrderedActions>().entries().iter();
        let mut sorted = Vec::from_iter(entries.filter_map(sphere));
        sorted.sort_unstable_by(|a, b| a.centre.x.total_cmp(&b.centre.x));
        Self { largest: sorted.iter().map(|sphere| sphere.radius).fold(0.0, f32::max), sorted }
    }

    fn within(&self, distance: f32, of: Vec3) -> impl Iterator<Item = &Sphere> {
        let width = distance + self.largest;
        let from = self.sorted.partition_point(|sphere| sphere.centre.x < of.x - width);
        let strip =
            self.sorted[from..].iter().take_while(move |sphere| sphere.centre.x <= of.x + width);
        strip.filter(move |sphere| sphere.centre.distance(of) <= distance + sphere.radius)
    }
}

/// The actions not yet sent that could meet one of this client's within its horizon (Equation 1, with
/// the elimination by class of section IV).
fn within_reach(world: &World, due: &Due, spheres: &Spheres) -> Vec<Order> {
    let ids = world.resource::<NetIds>();
    let position = ids.find(due.actor).and_then(|actor| world_position(world, actor));
    let Some((position, connection)) = position.zip(connection_of(world, due.client)) else {
        return Vec::new();
    };
    let slack =
        2.0 * world.resource::<AmbitSettings>().top_speed * due.horizon.as_secs_f32() + due.radius;
    let entries = world.resource::<OrderedActions>().entries();
    let concerns = |order: &Order| {
        let Queued { sent, plan, .. } = &entries[order].data;
        !sent.contains(&connection)
            && ids
                .find(plan.request.actor)
                .is_some_and(|other| !is_hidden(world, due.client, other))
    };
    let unconsidered =
        spheres.within(slack, position).filter(|sphere| sphere.travels || sphere.order > due.after);
    unconsidered.map(|sphere| sphere.order).filter(concerns).collect()
}
