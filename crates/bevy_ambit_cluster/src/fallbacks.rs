//! Keeps each client told of the servers to try if this one falls silent.

use std::{net::SocketAddr, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    durability::call,
    prelude::*,
    sharding::{self, ServerId},
};

use crate::{
    departures::Departures, membership::Membership, records::ClusterMap, this_server::ThisServer,
};

const MAX_FALLBACKS: usize = 3;
/// Well within the lifetime of the tokens that come with the addresses.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(120);
/// Each token takes a datagram, so they are not all renewed in one round.
const MAX_RENEWALS_PER_ROUND: usize = 64;

/// On a client: the fallback servers that it was last given.
#[derive(Component)]
pub(crate) struct GivenFallbacks {
    addresses: Vec<SocketAddr>,
    at: Duration,
    /// Whether the address of some server's added transports has changed since.
    pub is_outdated: bool,
}

/// The fallback servers for the clients of `server`, with its likely successors first.
pub(crate) fn of(map: &ClusterMap, server: ServerId) -> Vec<SocketAddr> {
    let mut addresses = Vec::new();
    let candidates = map.layout.nearest_to(server).into_iter().chain(map.live());
    for other in candidates.filter(|other| *other != server && map.is_live(*other)) {
        let address = map.members[&other].address;
        if addresses.len() < MAX_FALLBACKS && !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    addresses
}

fn give(world: &mut World, client: Entity, addresses: Vec<SocketAddr>) {
    call(world, sharding::give_fallbacks, (client, &addresses));
    let at = world.resource::<ThisServer>().now;
    if let Ok(mut client) = world.get_entity_mut(client) {
        client.insert(GivenFallbacks { addresses, at, is_outdated: false });
    }
}

/// Gives clients that are about to move their next server's fallbacks, in case that server dies before
/// it can. The next server is added as the last fallback, in case this one dies first.
pub(crate) fn give_for_move(world: &mut World, clients: &[Entity], to: ServerId) {
    let map = &world.resource::<Membership>().map;
    let mut addresses = of(map, to);
    addresses.push(map.members[&to].address);
    for &client in clients {
        give(world, client, addresses.clone());
    }
}

/// Gives the current fallbacks to the clients that have none, other ones or old ones.
pub(crate) fn renew(
    this: Res<ThisServer>,
    membership: Res<Membership>,
    departures: Res<Departures>,
    clients: Query<(Entity, Option<&GivenFallbacks>), (With<Client>, Without<Away>)>,
    mut commands: Commands,
) {
    let current = of(&membership.map, this.id);
    let is_stale = |given: &GivenFallbacks| {
        given.is_outdated || given.addresses != current || this.now - given.at > RENEWAL_INTERVAL
    };
    let due = clients
        .iter()
        .filter(|(client, given)| !departures.contains(*client) && given.is_none_or(is_stale));
    for (client, _) in due.take(MAX_RENEWALS_PER_ROUND) {
        let addresses = current.clone();
        commands.queue(move |world: &mut World| give(world, client, addresses));
    }
}

/// A client that has reconnected is given its fallbacks afresh.
pub(crate) fn reset(returned: On<ClientReturned>, mut commands: Commands) {
    commands.entity(returned.client).try_remove::<GivenFallbacks>();
}
