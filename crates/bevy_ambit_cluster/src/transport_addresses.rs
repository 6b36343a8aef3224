//! Tells every server where the others' added transports are, so that it can send its clients there.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::{
    sharding::{ServerId, Shard},
    transport::TransportAddress,
};

use crate::{fallbacks::GivenFallbacks, membership::Membership, storage::changes::RecordChanges};

/// Stores this server's address again, since it has changed.
pub(crate) fn publish(address: Res<TransportAddress>, mut changes: ResMut<RecordChanges>) {
    changes.transport_address = Some(address.to_string());
}

/// Takes the addresses as they have just been read from the store.
pub(crate) fn update(world: &mut World, stored: BTreeMap<ServerId, String>) {
    let map = &world.resource::<Membership>().map;
    // Of two members with one UDP address, the later has replaced the earlier.
    let addresses = BTreeMap::from_iter(
        stored
            .into_iter()
            .filter_map(|(server, address)| Some((map.members.get(&server)?.address, address))),
    );
    if addresses != world.resource::<Shard>().transport_addresses {
        world.resource_mut::<Shard>().transport_addresses = addresses;
        for mut given in world.query::<&mut GivenFallbacks>().iter_mut(world) {
            given.is_outdated = true;
        }
    }
}
