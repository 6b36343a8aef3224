//! Decides which migration groups go to which server, and when.

use std::time::Duration;

use bevy::{ecs::entity::EntityHashSet, prelude::*};
use bevy_ambit::{
    disabling::query_all,
    durability::Journal,
    durability::call,
    prelude::*,
    sharding,
    sharding::{MigrationGroup, Readiness, ServerId, is_under_another_server},
};
use bevy_ambit_store::cluster_support::{ShardStore, StoredComponents};

use super::{MIN_STAY, StaysUntil, keep_until, log_stage, members, transfer};
use crate::{
    admission::Admission,
    checkpoints::Checkpoints,
    departures::{Departure, Departures},
    fallbacks,
    leaving::LeaveProgress,
    locations::Locations,
    membership::Membership,
    parents::{self, RemoteParents},
    records::MemberState,
    this_server::ThisServer,
};

/// How long clients get to reach the other server.
const DEPARTURE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long they get from a server that is in a hurry to leave, which retries after [`MIN_STAY`].
const HURRIED_DEPARTURE_TIMEOUT: Duration = Duration::from_secs(6);
/// How long a group stays after a handoff has been cancelled.
const RETRY_AFTER: Duration = Duration::from_secs(3);
/// A new border is crossed by many groups at once, and must not stall a frame.
const MAX_PER_ROUND: usize = 256;
const MAX_DEPARTURES: usize = 64;

/// What holds for every handoff in one round.
#[derive(Clone, Copy)]
struct Conditions {
    now: Duration,
    /// Whether the store is keeping up. A client that has been handed on can do nothing until that is stored.
    can_store: bool,
    is_in_a_hurry: bool,
    departure_timeout: Duration,
    retry_after: Duration,
}

impl Conditions {
    fn of(world: &World) -> Self {
        let ThisServer { now, ref settings, .. } = *world.resource();
        let can_store = !world.resource::<Journal>().is_behind
            && now - world.resource::<Checkpoints>().renewed_at < 2 * settings.heartbeat();
        let is_in_a_hurry = world.resource::<LeaveProgress>().is_in_a_hurry(now);
        let (departure_timeout, retry_after) = if is_in_a_hurry {
            // The other server drops a connection that has not joined within the timeout.
            let timeout = world.resource::<AmbitSettings>().timeout;
            (HURRIED_DEPARTURE_TIMEOUT.min(timeout / 3 * 2), MIN_STAY)
        } else {
            (DEPARTURE_TIMEOUT, RETRY_AFTER)
        };
        Self { now, can_store, is_in_a_hurry, departure_timeout, retry_after }
    }
}

/// Takes each handoff that is under way one step further, and starts new ones.
pub(crate) fn advance(world: &mut World) {
    let conditions = Conditions::of(world);
    let mut visited = EntityHashSet::new();
    for mut departure in std::mem::take(&mut world.resource_mut::<Departures>().0) {
        let group = MigrationGroup::of(world, departure.clients[0]);
        visited.extend(group.masters.iter().chain(&departure.clients).copied());
        if advance_departure(world, &mut departure, group, conditions) {
            world.resource_mut::<Departures>().0.push(departure);
        }
    }
    if conditions.can_store {
        start_handoffs(world, visited, conditions);
    }
}

/// Returns whether the departure is still under way.
fn advance_departure(
    world: &mut World,
    departure: &mut Departure,
    group: MigrationGroup,
    conditions: Conditions,
) -> bool {
    let Departure { ref clients, to, since, .. } = *departure;
    let is_overdue = conditions.now > since + conditions.departure_timeout;
    if is_overdue && conditions.is_in_a_hurry {
        call(world, MigrationGroup::call_off_exchanges, clients);
    }
    let cancellation = if !conditions.can_store {
        Some("cancelled, since the store is behind")
    } else if group.clients != *clients {
        Some("cancelled, since the group's clients have changed")
    } else if !can_receive(world, to) {
        Some("cancelled, since the peer is leaving or silent")
    } else if is_overdue {
        Some("cancelled, since the group was not ready in time")
    } else if stays_for_bad_value(world, &group) {
        Some("cancelled, since a value cannot be encoded")
    } else {
        None
    };
    if let Some(stage) = cancellation {
        log_stage(world, &group, to, stage);
        call(world, MigrationGroup::stay, clients);
        keep_until(world, clients, conditions.now + conditions.retry_after);
        return false;
    }
    if !departure.are_clients_told {
        departure.are_clients_told = true;
        log_stage(world, &group, to, "clients told to connect to the peer");
        fallbacks::give_for_move(world, clients, to);
        let address = world.resource::<Membership>().map.members[&to].address;
        call(world, MigrationGroup::approach, (&group.clients, address));
        return true;
    }
    if group.readiness(world) == Readiness::Ready && transfer::send(world, &group, to) {
        return false;
    }
    // A player may take long to confirm an exchange, and would have its other actions held back meanwhile.
    if MigrationGroup::is_asked(world, clients) && !conditions.is_in_a_hurry {
        log_stage(world, &group, to, "cancelled, since an exchange awaits a player's answer");
        call(world, MigrationGroup::stay, clients);
        return false;
    }
    true
}

/// The entities whose groups may belong on another server.
fn candidates(world: &mut World) -> Vec<Entity> {
    let mut candidates =
        Vec::from_iter(world.resource::<Locations>().out_of_region.keys().copied());
    candidates.extend(parents::masters_under_others(world));
    if !is_live(world) {
        candidates.extend(query_all::<Entity, Or<(With<Client>, With<Owned>)>>(world).iter(world));
    }
    candidates
}

fn start_handoffs(world: &mut World, mut visited: EntityHashSet, conditions: Conditions) {
    let now = conditions.now;
    let mut sent = 0;
    for candidate in candidates(world) {
        if sent == MAX_PER_ROUND {
            break;
        }
        if visited.contains(&candidate) {
            continue;
        }
        let group = MigrationGroup::of(world, candidate);
        visited.extend(members(&group));
        let must_stay = |member| world.get::<StaysUntil>(member).is_some_and(|until| now < until.0);
        if members(&group).any(must_stay) || must_wait(world, &group, conditions.is_in_a_hurry) {
            continue;
        }
        let Some(to) = destination(world, &group) else { continue };
        if stays_for_bad_value(world, &group) {
            log_stage(world, &group, to, "put off, since a value cannot be encoded");
            keep_until(world, &group.masters, now + RETRY_AFTER);
        } else if group.clients.is_empty() {
            sent += usize::from(transfer::send(world, &group, to));
        } else if world.resource::<Departures>().0.len() < MAX_DEPARTURES {
            log_stage(world, &group, to, "planned");
            world.resource_mut::<Departures>().0.push(Departure::new(group.clients, to, now));
        }
    }
}

/// Whether this server is not leaving.
fn is_live(world: &World) -> bool {
    world.resource::<Membership>().map.is_live(world.resource::<ThisServer>().id)
}

fn can_receive(world: &World, server: ServerId) -> bool {
    let this = world.resource::<ThisServer>();
    let membership = world.resource::<Membership>();
    server != this.id
        && membership.map.is_live(server)
        && membership.is_healthy(server, &this.settings)
}

/// A busy player may never be free of locks by itself. Once told to move, its client holds new actions
/// back, so the locks run out. The player feels that delay, so only a server in a hurry does it.
fn must_wait(world: &World, group: &MigrationGroup, is_in_a_hurry: bool) -> bool {
    match group.readiness(world) {
        Readiness::Arriving => true,
        Readiness::Busy => !is_in_a_hurry || group.clients.is_empty(),
        Readiness::Approaching | Readiness::Ready => false,
    }
}

/// A handoff would put the last good value in place of one that cannot be encoded, so a group with
/// such a value stays if it can be served here. The game is told of the value.
fn stays_for_bad_value(world: &mut World, group: &MigrationGroup) -> bool {
    let must_go = !is_live(world)
        || group.masters.iter().any(|master| is_under_another_server(world, *master));
    if must_go {
        return false;
    }
    let mut errors = Vec::new();
    for member in members(group) {
        StoredComponents::for_handoff(world, member, &mut errors);
    }
    let is_whole = errors.is_empty() && call(world, sharding::can_encode, &group.masters);
    for error in errors {
        ShardStore::report(world, error);
    }
    !is_whole
}

/// The server that a group should go to now, if any.
fn destination(world: &mut World, group: &MigrationGroup) -> Option<ServerId> {
    let this = world.resource::<ThisServer>();
    let me = this.id;
    // A hierarchy is on one server, so what has been put under another server's entity goes there.
    if let Some(&top) = group.masters.iter().find(|master| is_under_another_server(world, **master))
    {
        let to = world.resource::<RemoteParents>().server_of_parent(world, top)?;
        // Two groups that each have a child under the other would swap servers for ever, so one waits.
        let waits = me < to && parents::has_child_on_its_way(world, &group.masters);
        return (can_receive(world, to) && !waits).then_some(to);
    }
    let membership = world.resource::<Membership>();
    let has_regions = membership.has_regions();
    // A master that waits for an absent player stays, since that player will be sent to this server.
    let waits_here = group.clients.is_empty() && ShardStore::awaits_player(world, &group.masters);
    let anchor = group.anchor(world).filter(|_| has_regions && !waits_here);
    let to = match (anchor, membership.map.state(me)?) {
        (Some(anchor), _) => {
            let position = world.resource::<Locations>().out_of_region.get(&anchor)?;
            membership.map.layout.owner(*position)
        }
        (None, MemberState::Leaving { successor }) if has_regions || group.clients.is_empty() => {
            successor
        }
        (None, MemberState::Leaving { .. }) => {
            let healthy = membership.healthy(&this.settings);
            world.resource_mut::<Admission>().next_in_turn(me, &healthy)?
        }
        (None, _) => return None,
    };
    can_receive(world, to).then_some(to)
}
