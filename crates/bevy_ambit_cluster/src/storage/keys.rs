//! Where the cluster's records are in the store. These numbers and names are part of the stored format.

use bevy_ambit::{PlayerId, sharding::ServerId};
use bevy_ambit_store::cluster_support::Keyspace;

/// Has the map and each member's lease, so that one read gets a consistent view of them all.
pub(crate) const MEMBERS: Keyspace = Keyspace(0);
pub(crate) const MAP: &str = "map";
/// The player directory: the server that each player was last stored as being on.
pub(crate) const PLAYERS: Keyspace = Keyspace(1);
/// The address of each member's added transports, as text, if it has one. It is named like the member's lease.
pub(super) const TRANSPORT_ADDRESSES: Keyspace = Keyspace(2);

/// Has the founder's schema, which is written with the first map.
pub(super) const FOUNDING: Keyspace = Keyspace(15);
pub(super) const SCHEMA: &str = "game";

/// The durable messages that a server has yet to act on.
pub(super) fn mailbox(server: ServerId) -> Keyspace {
    Keyspace(16 + u64::from(server.0))
}

/// The players whose stored sessions a server keeps, and drops when they expire.
pub(super) fn sessions_kept_by(server: ServerId) -> Keyspace {
    Keyspace(1 << 40 | u64::from(server.0))
}

pub(super) fn lease(server: ServerId) -> String {
    server.0.to_string()
}

pub(super) fn player(player: PlayerId) -> String {
    player.0.to_string()
}

pub(super) fn message(from: ServerId, number: u64) -> String {
    format!("{} {number}", from.0)
}
