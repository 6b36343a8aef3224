//! Removes players who will not come back from the directory, which says which server has whom.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{prelude::*, sharding::Guest};
use bevy_ambit_store::cluster_support::{self, ShardStore};

use crate::{storage::changes::RecordChanges, this_server::ThisServer};

/// The guests that have left since the last checkpoint.
#[derive(Resource, Default)]
pub(crate) struct DepartedGuests(Vec<PlayerId>);

/// When this server gives up on the guests that it has taken over and that have not come back.
#[derive(Resource, Default)]
pub(crate) struct GuestDeadline(Option<Duration>);

pub(crate) fn record_departed_guest(
    left: On<ClientLeft>,
    guests: Query<&Guest>,
    mut departed: ResMut<DepartedGuests>,
) {
    if let Ok(&Guest(player)) = guests.get(left.client) {
        departed.0.push(player);
    }
}

/// Gives the guests of a server that has just been taken over time to reconnect.
pub(crate) fn await_guests(world: &mut World) {
    let &AmbitSettings { reconnect_grace, timeout, .. } = world.resource();
    let now = world.resource::<ThisServer>().now;
    world.resource_mut::<GuestDeadline>().0 = Some(now + reconnect_grace + timeout);
}

/// Nobody can come back as a guest that has left, so nothing is kept of one.
pub(crate) fn forget_guests(world: &mut World) {
    let mut gone = std::mem::take(&mut world.resource_mut::<DepartedGuests>().0);
    let now = world.resource::<ThisServer>().now;
    if world.resource_mut::<GuestDeadline>().0.take_if(|deadline| *deadline <= now).is_some() {
        gone.extend(cluster_support::forget_absent_guests(world));
    }
    for guest in gone {
        world.resource_mut::<ShardStore>().forget_session(guest);
        world.resource_mut::<RecordChanges>().players.insert(guest, None);
    }
}

/// Forgets the players whose sessions the checkpoint just taken drops, unless entities wait for them.
pub(crate) fn forget_expired(world: &mut World) {
    for player in world.resource_mut::<ShardStore>().take_expired() {
        let is_remembered = cluster_support::is_remembered(world, player);
        let mut changes = world.resource_mut::<RecordChanges>();
        changes.expired.push(player);
        if !is_remembered {
            changes.players.insert(player, None);
        }
    }
}
