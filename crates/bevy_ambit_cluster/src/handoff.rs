//! Decides when a household goes to another server, and sends it.
//!
//! It stops being this server's in the frame in which it is packed. That frame's cut stores it as the
//! other's, which hears of it only afterwards, so at no time can both commit to it.

use std::time::Duration;

use bevy::{ecs::entity::EntityHashSet, prelude::*};
use bevy_ambit::disabling::query_all;
use bevy_ambit::{
    border::{self, Border, Household, Parcel, Readiness, ServerId, is_under_another_server},
    journal::Journal,
    prelude::*,
};
use bevy_ambit_store::cluster_support::{ShardStore, StoredComponents};
use serde::{Deserialize, Serialize};

use crate::{
    HandedIn, HandingOff, Placement, admission, leftovers,
    map::State,
    node::Node,
    parents,
    post::{self, Message},
    presence,
    replicas::{self, Tenure},
    stream,
};

/// How long clients get to reach the other server, and how long until they are then asked again.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long they get from a server that is in a hurry to leave, which asks again after [`LEAST_STAY`].
const PATIENCE_IN_A_HURRY: Duration = Duration::from_secs(6);
/// The other server is reminded this often of clients that are slow to move.
const REMINDER_INTERVAL: Duration = Duration::from_secs(1);
/// A household stays at least this long, however it moves.
const LEAST_STAY: Duration = Duration::from_millis(500);
/// A new border is crossed by many at once, and must not stall a frame.
const MAX_PER_ROUND: usize = 256;
const MAX_DEPARTURES: usize = 64;

#[derive(Serialize, Deserialize)]
pub(crate) struct Handoff {
    parcel: Parcel,
    /// Each master's, and then each client's.
    baggage: Vec<StoredComponents>,
    /// In the same order, the names of the components that stay behind.
    leftovers: Vec<Vec<String>>,
    tenure: Tenure,
    /// In world time.
    sent_at: Duration,
}

/// A household whose clients are getting ready to move.
struct Departure {
    clients: Vec<Entity>,
    to: ServerId,
    since: Duration,
    /// The other server is told a round sooner than the clients, to fetch what they see.
    are_told: bool,
    /// When the other server was last told to expect them.
    announced: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Handoffs {
    departures: Vec<Departure>,
    pub last_activity: Duration,
}

impl Handoffs {
    pub fn is_moving(&self, client: Entity) -> bool {
        self.departures.iter().any(|it| it.clients.contains(&client))
    }
}

/// On a master or a client: it is not handed on before this.
#[derive(Component)]
struct StaysUntil(Duration);

fn rest(world: &mut World, entities: &[Entity], until: Duration) {
    entities.iter().for_each(|it| {
        _ = world.get_entity_mut(*it).map(|mut it| _ = it.insert(StaysUntil(until)))
    });
}

fn can_take(node: &Node, server: ServerId) -> bool {
    server != node.me
        && node.members.map.state(server) == Some(State::Live)
        && node.members.is_healthy(server, &node.settings)
}

/// Going would put the last good value in place of one that cannot be encoded, so a household with
/// such a value stays if it can be served here. The game is told of the value.
fn stays_for_bad_value(world: &mut World, node: &Node, household: &Household) -> bool {
    let must_go = node.members.map.state(node.me) != Some(State::Live)
        || household.masters.iter().any(|master| is_under_another_server(world, *master));
    if must_go {
        return false;
    }
    let mut errors = Vec::new();
    for member in household.masters.iter().chain(&household.clients) {
        StoredComponents::for_handoff(world, *member, &mut errors);
    }
    let is_whole = errors.is_empty() && Border::can_encode(world, &household.masters);
    errors.into_iter().for_each(|error| ShardStore::report(world, error));
    !is_whole
}

fn destination(world: &World, node: &mut Node, household: &Household) -> Option<ServerId> {
    // A hierarchy is on one server, so what has been put under another's entity goes there.
    if let Some(&top) = household.masters.iter().find(|it| is_under_another_server(world, **it)) {
        let to = node.parents.server_of_parent(world, top).filter(|to| can_take(node, *to))?;
        // Two that each have a child under the other would swap servers for ever, so one waits.
        let waits = node.me < to && parents::has_child_on_its_way(world, &household.masters);
        return (!waits).then_some(to);
    }
    let map = &node.members.map;
    // Its player will be sent to this server.
    let waits_here =
        household.clients.is_empty() && ShardStore::awaits_player(world, &household.masters);
    let anchor =
        household.anchor(world).filter(|_| map.placement == Placement::Regions && !waits_here);
    let to = match (anchor, map.state(node.me)?) {
        (Some(anchor), _) => map.layout.owner(*node.holdings.abroad.get(&anchor)?),
        (None, State::Leaving { heir })
            if map.placement == Placement::Regions || household.clients.is_empty() =>
        {
            heir
        }
        (None, State::Leaving { .. }) => {
            node.admission.next_in_turn(node.me, &node.members.healthy(&node.settings))?
        }
        (None, _) => return None,
    };
    Some(to).filter(|to| can_take(node, *to))
}

/// Runs after each round.
pub(crate) fn advance(world: &mut World, node: &mut Node) {
    // A client that has been handed on can do nothing until that is stored.
    let can_store = !world.resource::<Journal>().is_behind
        && node.now - node.cuts.renewed < 2 * node.settings.beat();
    let is_in_a_hurry = node.members.is_in_a_hurry(node.now);
    let (patience, pause) = if is_in_a_hurry {
        // The other server drops a connection that has not joined within the timeout.
        let timeout = world.resource::<AmbitSettings>().timeout;
        (PATIENCE_IN_A_HURRY.min(timeout / 3 * 2), LEAST_STAY)
    } else {
        (PATIENCE, PATIENCE)
    };
    let mut met = EntityHashSet::new();
    for mut departure in std::mem::take(&mut node.handoffs.departures) {
        let Departure { clients, to, since, are_told, .. } = &mut departure;
        let household = Household::of(world, clients[0]);
        met.extend(household.masters.iter().chain(&*clients).copied());
        let is_overdue = node.now > *since + patience;
        if is_overdue && is_in_a_hurry {
            Household::call_off_exchanges(world, clients);
        }
        if !can_store
            || household.clients != *clients
            || !can_take(node, *to)
            || is_overdue
            || stays_for_bad_value(world, node, &household)
        {
            Household::stay(world, clients);
            rest(world, clients, node.now + pause);
        } else if !std::mem::replace(are_told, true) {
            admission::give_spares_of(world, node, *to, clients);
            household.approach(world, node.members.map.members[to].address);
            node.handoffs.departures.push(departure);
        } else if household.readiness(world) != Readiness::Ready
            || !hand_off(world, node, household, *to)
        {
            household_waits(world, node, departure);
        }
    }

    let mut candidates = Vec::from_iter(node.holdings.abroad.keys().copied());
    candidates.extend(parents::masters_under_others(world));
    if node.members.map.state(node.me) != Some(State::Live) {
        candidates.extend(query_all::<Entity, Or<(With<Client>, With<Owned>)>>(world).iter(world));
    }
    let mut handed = 0;
    for candidate in candidates.into_iter().filter(|_| can_store) {
        if met.contains(&candidate) || handed == MAX_PER_ROUND {
            continue;
        }
        let household = Household::of(world, candidate);
        let members = || household.masters.iter().chain(&household.clients).copied();
        met.extend(members());
        let is_resting =
            members().any(|it| world.get::<StaysUntil>(it).is_some_and(|it| node.now < it.0));
        if is_resting || must_wait(world, &household, is_in_a_hurry) {
            continue;
        }
        let Some(to) = destination(world, node, &household) else { continue };
        if stays_for_bad_value(world, node, &household) {
            rest(world, &household.masters, node.now + PATIENCE);
        } else if household.clients.is_empty() {
            handed += usize::from(hand_off(world, node, household, to));
        } else if node.handoffs.departures.len() < MAX_DEPARTURES {
            node.handoffs.departures.push(Departure {
                clients: household.clients,
                to,
                since: node.now,
                are_told: false,
                announced: None,
            });
        }
    }
    announce_departures(world, node);
}

/// A busy player may never be free of locks by itself. Once told to move, its client holds new actions
/// back, so the locks run out. The player feels that delay, so only a server in a hurry does it.
fn must_wait(world: &World, household: &Household, is_in_a_hurry: bool) -> bool {
    match household.readiness(world) {
        Readiness::Arriving => true,
        Readiness::Busy => !is_in_a_hurry || household.clients.is_empty(),
        Readiness::Approaching | Readiness::Ready => false,
    }
}

/// Has the other servers fetch what the clients that are coming to them see.
fn announce_departures(world: &mut World, node: &mut Node) {
    let (mut lookouts, mut messages) = (None, Vec::new());
    for Departure { clients, to, announced, .. } in &mut node.handoffs.departures {
        if announced.is_none_or(|last| node.now >= last + REMINDER_INTERVAL) {
            *announced = Some(node.now);
            let all =
                lookouts.get_or_insert_with(|| border::lookouts(world, presence::lead(world)));
            let theirs = all.iter().filter(|it| clients.contains(&it.1)).map(|it| it.2);
            messages.push((*to, Message::Expect(theirs.collect())));
        }
    }
    for (to, message) in messages {
        post::send(world, node, to, &message);
    }
}

/// A player may take long to confirm an exchange, and would have its other actions held back meanwhile.
fn household_waits(world: &mut World, node: &mut Node, departure: Departure) {
    if Household::is_asked(world, &departure.clients) && !node.members.is_in_a_hurry(node.now) {
        Household::stay(world, &departure.clients);
    } else {
        node.handoffs.departures.push(departure);
    }
}

/// Returns false if it cannot go as it is.
fn hand_off(world: &mut World, node: &mut Node, household: Household, to: ServerId) -> bool {
    let members = Vec::from_iter(household.masters.iter().chain(&household.clients).copied());
    let Some(&first) = members.first() else { return false };
    household.settle(world);
    if ShardStore::detach_parked(world, &household.masters)
        || household.leave_unreplicated_parents(world)
    {
        return false;
    }
    let is_same = |world: &World| {
        let now = Household::of(world, first);
        (&now.masters, &now.clients) == (&household.masters, &household.clients)
            && now.readiness(world) == Readiness::Ready
    };
    if !is_same(world) {
        return false;
    }
    members.iter().for_each(|&entity| world.trigger(HandingOff { entity, to }));
    world.flush();
    if !is_same(world) {
        return false;
    }
    let mut errors = Vec::new();
    let baggage =
        members.iter().map(|it| StoredComponents::for_handoff(world, *it, &mut errors)).collect();
    errors.into_iter().for_each(|error| ShardStore::report(world, error));
    household.masters.iter().for_each(|entity| ShardStore::hand_off(world, *entity, to));
    node.cuts
        .entries
        .players
        .extend(household.players(world).into_iter().map(|player| (player, Some(to))));
    node.admission.note_handoff(&household.players(world));
    node.stats.handoffs += household.clients.len() as u64;
    node.stats.masters_handed += household.masters.len() as u64;
    node.handoffs.last_activity = node.now;
    let tenure =
        members.iter().filter_map(|it| world.get::<Tenure>(*it).copied()).max().unwrap_or_default();

    let leftovers = members.iter().map(|member| leftovers::of(world, *member)).collect();

    let masters = household.masters.clone();
    let parcel = household.pack(world, to);
    let ids = Vec::from_iter(parcel.ids());
    let sent_at = world.resource::<WorldClock>().now();
    post::send_durably(
        world,
        node,
        to,
        &Message::Handoff(Handoff { parcel, baggage, leftovers, tenure, sent_at }),
    );
    stream::note_handoff(world, node, &ids, to);
    ids.into_iter().for_each(|id| node.replicas.await_new_server(id, node.now));
    Border::report_skipped(world, &masters);
    // Nobody sees these, and a replica would stay disabled after its master was enabled.
    for master in masters {
        if bevy_ambit::disabling::is_disabled(world, master) {
            border::let_go(world, master);
        }
    }
    true
}

pub(crate) fn receive(world: &mut World, node: &mut Node, from: ServerId, handoff: Handoff) {
    let members = |it: &Household| Vec::from_iter(it.masters.iter().chain(&it.clients).copied());
    for id in handoff.parcel.ids() {
        node.replicas.note_handoff(from, id);
    }
    let household = handoff.parcel.unpack(world, from, |world, household| {
        members(household)
            .into_iter()
            .zip(handoff.baggage)
            .for_each(|(entity, baggage)| baggage.unpack(world, entity));
        household.masters.iter().for_each(|entity| ShardStore::accept_handoff(world, *entity));
    });
    ShardStore::assign_to_players(world, &household.masters);
    replicas::begin_tenure(world, node, &household.masters, handoff.tenure.0);
    rest(world, &members(&household), node.now + LEAST_STAY);
    node.handoffs.last_activity = node.now;
    leftovers::expect(world, members(&household).into_iter().zip(handoff.leftovers));
    // This frame's systems are still to run, for all of its time.
    let since_sent = world.resource::<WorldClock>().now().saturating_sub(handoff.sent_at);
    let gap = since_sent.saturating_sub(world.resource::<Time<Real>>().delta());
    for entity in members(&household) {
        world.trigger(HandedIn { entity, from, gap });
    }
}
