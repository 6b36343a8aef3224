//! Moves migration groups between servers.
//!
//! A group stops being this server's in the frame in which it is packed. That frame's checkpoint stores
//! it as the other server's, which hears of it only afterwards, so at no time can both commit to it.
//!
//! A group with no client goes at once. One with clients first becomes a
//! [`Departure`](crate::departures::Departure), and goes when they have reached the other server.

mod planning;
mod transfer;

use std::time::Duration;

use bevy::{
    log::tracing::{Level, enabled},
    prelude::*,
};
use bevy_ambit::{
    NetId, PlayerId,
    sharding::{Guest, MigrationGroup, ServerId},
};

pub(crate) use self::{planning::advance, transfer::receive};
use crate::this_server::ThisServer;

/// A group stays at least this long on a server, however it moves.
const MIN_STAY: Duration = Duration::from_millis(500);

/// On a master or a client: it is not handed on before this time.
#[derive(Component)]
struct StaysUntil(Duration);

fn keep_until(world: &mut World, entities: &[Entity], until: Duration) {
    for entity in entities {
        if let Ok(mut entity) = world.get_entity_mut(*entity) {
            entity.insert(StaysUntil(until));
        }
    }
}

/// A group's masters, and then its clients.
fn members(group: &MigrationGroup) -> impl Iterator<Item = Entity> {
    group.masters.iter().chain(&group.clients).copied()
}

/// Logs a line for each member of a group. `peer` is the server at the other end of the handoff.
fn log_stage(world: &World, group: &MigrationGroup, peer: ServerId, stage: &str) {
    if !enabled!(Level::DEBUG) {
        return;
    }
    let server = world.resource::<ThisServer>().id;
    for entity in members(group) {
        if let Some(id) = world.get::<NetId>(entity) {
            debug!(%id, ?entity, %server, %peer, "handoff: {stage}");
        } else {
            let guest = world.get::<Guest>(entity).map(|guest| &guest.0);
            let player = world.get::<PlayerId>(entity).or(guest).map(|player| player.0);
            debug!(player, ?entity, %server, %peer, "handoff: {stage}");
        }
    }
}
