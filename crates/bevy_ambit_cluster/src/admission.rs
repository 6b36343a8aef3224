//! Answers each join request: admits the client, or redirects it to the server that has its player.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    durability::call,
    prelude::*,
    sharding::{self, JoinRequest, ServerId},
};

use crate::{
    fallbacks,
    membership::Membership,
    records::PREVIOUS_RUN,
    startup_barrier::StartupBarrier,
    status::Cluster,
    storage::{
        changes::RecordChanges,
        requests::{PlayerLocation, PlayerLookup, Requests},
    },
    this_server::ThisServer,
};

/// A client whose session is being handed here is not looked up until it has waited this long.
const HANDOFF_EXPECTED: Duration = Duration::from_millis(400);
/// Nor is it redirected until it has waited this long.
const HANDOFF_OVERDUE: Duration = Duration::from_secs(3);
const MAX_LOOKUPS_AT_ONCE: usize = 32;

struct Waiting {
    request: JoinRequest,
    since: Duration,
    looked_up_at: Option<Duration>,
    /// Whether its player has been handed on since the lookup, so that the answer will be wrong.
    is_lookup_stale: bool,
    /// Where the client goes if no server has its player.
    default_server: ServerId,
}

#[derive(Resource, Default)]
pub(crate) struct Admission {
    /// The join requests that have no answer yet, by their connections.
    waiting: BTreeMap<Entity, Waiting>,
    turn: usize,
}

impl Admission {
    /// Discards the lookups under way for these players, who have just been handed to another server.
    pub fn invalidate_lookups(&mut self, players: &[PlayerId]) {
        for waiting in self.waiting.values_mut() {
            waiting.is_lookup_stale |= players.contains(&waiting.request.player);
        }
    }

    /// Picks from `servers` round-robin, from a start that differs between servers.
    pub fn next_in_turn(&mut self, me: ServerId, servers: &[ServerId]) -> Option<ServerId> {
        self.turn += 1;
        servers.get((self.turn + me.0 as usize) % servers.len().max(1)).copied()
    }
}

/// Admits the clients whose sessions are here already, and lists the other join requests.
pub(crate) fn list_requests(world: &mut World) -> Vec<JoinRequest> {
    call(world, sharding::join_requests, ())
}

/// Queues the join requests that are new, and drops those that have been answered or have gone.
pub(crate) fn queue_requests(
    In(requests): In<Vec<JoinRequest>>,
    this: Res<ThisServer>,
    mut admission: ResMut<Admission>,
    mut membership: ResMut<Membership>,
) {
    let mut known = std::mem::take(&mut admission.waiting);
    for request in requests {
        let waiting = known.remove(&request.connection).unwrap_or_else(|| {
            debug!(player = request.player.0, server = %this.id, "join request received");
            let is_spread = !membership.has_regions() && !request.was_sent;
            let mut default_server = this.id;
            if is_spread || !membership.map.is_live(this.id) {
                let healthy = membership.healthy(&this.settings);
                default_server = admission.next_in_turn(this.id, &healthy).unwrap_or(this.id);
            }
            Waiting {
                request,
                since: this.now,
                looked_up_at: None,
                is_lookup_stale: false,
                default_server,
            }
        });
        membership.wants_refresh |= waiting.looked_up_at.is_none() && !request.was_handed;
        admission.waiting.insert(request.connection, waiting);
    }
}

/// Asks the store where the waiting players are, starting with those that were asked about longest ago.
pub(crate) fn request_lookups(
    this: Res<ThisServer>,
    mut admission: ResMut<Admission>,
    membership: Res<Membership>,
    barrier: Option<Res<StartupBarrier>>,
    mut requests: ResMut<Requests>,
) {
    // The directory is not complete until the founder has stored the players of the previous run.
    if barrier.is_some() || membership.map.members.contains_key(&PREVIOUS_RUN) {
        return;
    }
    let is_due = |waiting: &&mut Waiting| {
        !waiting.request.was_handed || this.now - waiting.since > HANDOFF_EXPECTED
    };
    let mut due = Vec::from_iter(admission.waiting.values_mut().filter(is_due));
    due.sort_by_key(|waiting| waiting.looked_up_at);
    for waiting in due.into_iter().take(MAX_LOOKUPS_AT_ONCE) {
        waiting.looked_up_at = Some(this.now);
        waiting.is_lookup_stale = false;
        requests.lookups.push(PlayerLookup {
            connection: waiting.request.connection,
            player: waiting.request.player,
            // No other server can want a new guest, so its record waits until it is admitted.
            may_claim: waiting.default_server == this.id && !waiting.request.is_guest,
        });
    }
}

/// Admits or redirects a client by the store's answer, or leaves it to be looked up again.
pub(crate) fn answer(world: &mut World, location: PlayerLocation) {
    let PlayerLocation { connection, server: recorded, session, serial } = location;
    let Some(waiting) = world.resource::<Admission>().waiting.get(&connection) else { return };
    if waiting.is_lookup_stale {
        return;
    }
    let this = world.resource::<ThisServer>();
    let membership = world.resource::<Membership>();
    let server = this.id;
    let JoinRequest { player, is_guest, was_handed, .. } = waiting.request;
    let expects_handoff = was_handed && this.now - waiting.since < HANDOFF_OVERDUE;
    let owner = match recorded {
        Some(recorded) => membership.map.current_owner(recorded),
        // Only a guest is admitted before the store has recorded it as this server's.
        None => (waiting.default_server != server || is_guest).then_some(waiting.default_server),
    };
    match owner {
        Some(owner) if owner == server => {
            if sharding::admit(world, connection, serial, session) {
                debug!(player = player.0, %server, "client admitted");
                world.resource_mut::<RecordChanges>().players.insert(player, Some(server));
            }
            // Other clients may have been kept waiting for the same takeover.
            world.resource_mut::<Membership>().wants_refresh = true;
        }
        Some(to) if membership.is_healthy(to, &this.settings) && !expects_handoff => {
            debug!(player = player.0, %server, %to, "client redirected");
            let address = membership.map.members[&to].address;
            let fallbacks = fallbacks::of(&membership.map, to);
            call(world, sharding::redirect, (connection, address, &fallbacks));
            world.resource_mut::<Cluster>().stats.redirections += 1;
            world.resource_mut::<Membership>().wants_refresh = true;
        }
        _ if recorded.is_none() => {
            if let Some(waiting) = world.resource_mut::<Admission>().waiting.get_mut(&connection) {
                waiting.default_server = server;
            }
        }
        _ => trace!(player = player.0, %server, "client waits for a takeover or a handoff"),
    }
}
