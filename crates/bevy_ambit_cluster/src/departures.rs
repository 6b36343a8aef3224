//! The clients that are getting ready to move to another server.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::durability::call;
use bevy_ambit::sharding::{self, ServerId};

use crate::{locations, peers, protocol::Message, this_server::ThisServer};

/// The destination is reminded this often of clients that are slow to move.
const REMINDER_INTERVAL: Duration = Duration::from_secs(1);

/// The clients of one migration group.
pub(crate) struct Departure {
    pub clients: Vec<Entity>,
    pub to: ServerId,
    pub since: Duration,
    /// The clients are told a round later than the destination, which first prefetches what they see.
    pub are_clients_told: bool,
    /// When the destination was last asked to prefetch.
    announced_at: Option<Duration>,
}

impl Departure {
    pub fn new(clients: Vec<Entity>, to: ServerId, now: Duration) -> Self {
        Self { clients, to, since: now, are_clients_told: false, announced_at: None }
    }
}

#[derive(Resource, Default)]
pub(crate) struct Departures(pub Vec<Departure>);

impl Departures {
    pub fn contains(&self, client: Entity) -> bool {
        self.0.iter().any(|departure| departure.clients.contains(&client))
    }
}

/// Asks each destination to prefetch what the clients that are coming to it see.
pub(crate) fn announce(world: &mut World) {
    let now = world.resource::<ThisServer>().now;
    let mut due = Vec::new();
    for departure in &mut world.resource_mut::<Departures>().0 {
        if departure.announced_at.is_none_or(|last| now >= last + REMINDER_INTERVAL) {
            departure.announced_at = Some(now);
            due.push((departure.to, departure.clients.clone()));
        }
    }
    if due.is_empty() {
        return;
    }
    let look_ahead = locations::look_ahead(world.resource());
    let pivots = call(world, sharding::viewpoints, look_ahead);
    for (to, clients) in due {
        let theirs = pivots.iter().filter(|(_, client, _)| clients.contains(client));
        let viewpoints = theirs.map(|(.., viewpoint)| *viewpoint).collect();
        peers::send(world, to, &Message::Prefetch(viewpoints));
    }
}
