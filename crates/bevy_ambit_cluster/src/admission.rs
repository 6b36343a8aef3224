//! Finds the server for each client that knocks, and keeps clients told where else to go.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    border::{self, Guest, Knock, ServerId},
    prelude::*,
    queries::with_query,
};
use bevy_ambit_store::cluster_support::{self, ShardStore};

use crate::{
    Placement,
    ledger::{Answer, Claim},
    map::{FOREBEAR, State},
    node::Node,
};

/// A client whose seat is on its way is not asked about before this, nor sent elsewhere before the next.
const SEAT_EXPECTED: Duration = Duration::from_millis(400);
const SEAT_OVERDUE: Duration = Duration::from_secs(3);
const MAX_CLAIMS_AT_ONCE: usize = 32;
const SPARES: usize = 3;
const SPARES_RENEWED: Duration = Duration::from_secs(120);
/// Each token takes a datagram, so they are not all renewed in one round.
const SPARES_PER_ROUND: usize = 64;

struct Waiting {
    knock: Knock,
    since: Duration,
    asked: Option<Duration>,
    /// Whether its player has been handed on since then, so that the answer will be wrong.
    is_outdated: bool,
    /// Where it goes if no server has its player.
    home: ServerId,
}

#[derive(Default)]
pub(crate) struct Admission {
    waiting: BTreeMap<Entity, Waiting>,
    turn: usize,
    /// When inherited guests that have not come back are given up.
    guests_due: Option<Duration>,
}

/// On a client: the spares that it was last given, and when.
#[derive(Component)]
struct Spares(Vec<SocketAddr>, Duration);

#[derive(Resource, Default)]
struct DepartedGuests(Vec<PlayerId>);

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<DepartedGuests>()
        .add_observer(
            |left: On<ClientLeft>, guests: Query<&Guest>, mut departed: ResMut<DepartedGuests>| {
                departed.0.extend(guests.get(left.client).map(|guest| guest.0));
            },
        )
        .add_observer(|returned: On<ClientReturned>, mut commands: Commands| {
            commands.entity(returned.client).try_remove::<Spares>();
        });
}

impl Admission {
    pub fn await_guests(&mut self, world: &World, now: Duration) {
        let &AmbitSettings { reconnect_grace, timeout, .. } = world.resource();
        self.guests_due = Some(now + reconnect_grace + timeout);
    }

    pub fn note_handoff(&mut self, players: &[PlayerId]) {
        self.waiting
            .values_mut()
            .for_each(|it| it.is_outdated |= players.contains(&it.knock.player));
    }

    /// The live servers in turn, from one that differs between servers.
    pub fn next_in_turn(&mut self, me: ServerId, servers: &[ServerId]) -> Option<ServerId> {
        self.turn += 1;
        servers.get((self.turn + me.0 as usize) % servers.len().max(1)).copied()
    }
}

/// Nobody can come back as a guest that has left, so nothing is kept of one.
pub(crate) fn forget_guests(world: &mut World, node: &mut Node) {
    let mut gone = std::mem::take(&mut world.resource_mut::<DepartedGuests>().0);
    if node.admission.guests_due.take_if(|due| *due <= node.now).is_some() {
        gone.extend(cluster_support::forget_absent_guests(world));
    }
    for guest in gone {
        world.resource_mut::<ShardStore>().forget_session(guest);
        node.cuts.entries.players.insert(guest, None);
    }
}

/// Drops the records of the players whose sessions the cut just taken drops, if nothing waits for them.
pub(crate) fn forget_expired(world: &mut World, node: &mut Node) {
    for player in world.resource_mut::<ShardStore>().take_expired() {
        node.cuts.entries.expired.push(player);
        if !cluster_support::is_remembered(world, player) {
            node.cuts.entries.players.insert(player, None);
        }
    }
}

pub(crate) fn answer_knocks(world: &mut World, node: &mut Node) {
    let Node { me, now, members, admission, settings, .. } = node;
    let mut known = std::mem::take(&mut admission.waiting);
    for knock in border::knocks(world) {
        let waiting = known.remove(&knock.connection).unwrap_or_else(|| {
            let is_dealt = members.map.placement == Placement::RoundRobin && !knock.was_sent;
            let is_passed_on = is_dealt || members.map.state(*me) != Some(State::Live);
            let home = is_passed_on
                .then(|| admission.next_in_turn(*me, &members.healthy(settings)))
                .flatten();
            Waiting {
                knock,
                since: *now,
                asked: None,
                is_outdated: false,
                home: home.unwrap_or(*me),
            }
        });
        node.cuts.is_curious |= waiting.asked.is_none() && !knock.was_handed;
        admission.waiting.insert(knock.connection, waiting);
    }
}

pub(crate) fn claims(node: &mut Node) -> Vec<Claim> {
    let is_founded = !node.members.map.members.contains_key(&FOREBEAR) && node.opening.is_none();
    let is_due = |it: &&mut Waiting| {
        is_founded && (!it.knock.was_handed || node.now - it.since > SEAT_EXPECTED)
    };
    let mut due = Vec::from_iter(node.admission.waiting.values_mut().filter(is_due));
    due.sort_by_key(|waiting| waiting.asked);
    let claim = |waiting: &mut Waiting| {
        (waiting.asked, waiting.is_outdated) = (Some(node.now), false);
        Claim {
            connection: waiting.knock.connection,
            player: waiting.knock.player,
            // No other server can want a new guest, so its record waits until it is let in.
            may_take: waiting.home == node.me && !waiting.knock.is_guest,
        }
    };
    due.into_iter().take(MAX_CLAIMS_AT_ONCE).map(claim).collect()
}

pub(crate) fn take_answers(world: &mut World, node: &mut Node, answers: Vec<Answer>) {
    for Answer { connection, server, session, serial } in answers {
        let Some(waiting) =
            node.admission.waiting.get_mut(&connection).filter(|it| !it.is_outdated)
        else {
            continue;
        };
        let map = &node.members.map;
        let expects_seat = waiting.knock.was_handed && node.now - waiting.since < SEAT_OVERDUE;
        match server.map_or(
            Some(waiting.home).filter(|it| *it != node.me || waiting.knock.is_guest),
            |it| map.successor(it),
        ) {
            Some(server) if server == node.me => {
                if border::admit(world, connection, serial, session) {
                    node.cuts.entries.players.insert(waiting.knock.player, Some(server));
                }
                // Others may have been kept waiting for the same takeover.
                node.cuts.is_curious = true;
            }
            Some(server) if node.members.is_healthy(server, &node.settings) && !expects_seat => {
                border::redirect(
                    world,
                    connection,
                    map.members[&server].address,
                    &spares(node, server),
                );
                (node.stats.redirections, node.cuts.is_curious) =
                    (node.stats.redirections + 1, true);
            }
            _ if server.is_none() => waiting.home = node.me,
            // Its server has gone, and the heir has yet to take over.
            _ => {}
        }
    }
}

/// For the clients of `server`: first its likely heirs.
fn spares(node: &Node, server: ServerId) -> Vec<SocketAddr> {
    let (map, mut spares) = (&node.members.map, Vec::new());
    for other in map.layout.kin(server).into_iter().chain(map.live()) {
        let member =
            map.members.get(&other).filter(|it| other != server && it.state == State::Live);
        spares.extend(
            member.map(|it| it.address).filter(|it| spares.len() < SPARES && !spares.contains(it)),
        );
    }
    spares
}

/// Gives clients that are about to move their next server's spares, in case that dies before it can.
/// The next server is added as the last spare, in case this one dies first.
pub(crate) fn give_spares_of(world: &mut World, node: &Node, server: ServerId, clients: &[Entity]) {
    let mut theirs = spares(node, server);
    theirs.push(node.members.map.members[&server].address);
    for &client in clients {
        border::give_spares(world, client, &theirs);
        _ = world
            .get_entity_mut(client)
            .map(|mut it| _ = it.insert(Spares(theirs.clone(), node.now)));
    }
}

pub(crate) fn give_spares(world: &mut World, node: &mut Node) {
    let current = spares(node, node.me);
    let is_stale = |(client, given): &(_, Option<&Spares>)| {
        !node.handoffs.is_moving(*client)
            && given.is_none_or(|it| it.0 != current || node.now - it.1 > SPARES_RENEWED)
    };
    let stale = with_query::<(Entity, Option<&Spares>), (With<Client>, Without<Away>), _>(
        world,
        |world, clients| {
            let stale = clients.iter(world).filter(is_stale).map(|(client, _)| client);
            Vec::from_iter(stale.take(SPARES_PER_ROUND))
        },
    );
    for client in stale {
        border::give_spares(world, client, &current);
        world.entity_mut(client).insert(Spares(current.clone(), node.now));
    }
}
