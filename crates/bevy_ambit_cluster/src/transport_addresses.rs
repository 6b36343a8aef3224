//! Tells every server where the others' added transports are, so that it can send its clients there.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::{
    sharding::{ServerId, Shard},
    transport::TransportAddress,
};

use crate::{
    fallbacks::GivenFallbacks, membership::Membership, records::ClusterMap,
    storage::changes::RecordChanges,
};

/// Stores this server's address again, since it has changed.
pub(crate) fn publish(address: Res<TransportAddress>, mut changes: ResMut<RecordChanges>) {
    changes.transport_address = Some(address.to_string());
}

/// Takes the addresses as they have just been read from the store.
pub(crate) fn update(world: &mut World, stored: BTreeMap<ServerId, String>) {
    let map = &world.resource::<Membership>().map;
    report_shared_addresses(map, &stored);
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

/// A client that is sent to an address which two servers give may reach the wrong one, which ignores its token.
fn report_shared_addresses(map: &ClusterMap, stored: &BTreeMap<ServerId, String>) {
    let mut owners = BTreeMap::new();
    for (&server, address) in stored.iter().filter(|(server, _)| map.is_live(**server)) {
        for url in address.split_whitespace() {
            let udp_address = map.members[&server].address;
            if owners.insert(url, udp_address).is_some_and(|other| other != udp_address) {
                error_once!(
                    "two servers are both at {url}, so clients there cannot be handed over; give each its own address"
                );
            }
        }
    }
}
