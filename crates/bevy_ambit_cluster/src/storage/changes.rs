//! Changes to the mailboxes and the player directory, which commit atomically with a checkpoint.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::{PlayerId, sharding::ServerId};
use bevy_ambit_store::cluster_support::Commit;

use super::keys;
use crate::encoding::encode;

/// An encoded message in a mailbox.
pub(crate) struct DurableMessage {
    /// The receiver of a message that is being sent, or the sender of one that has been read.
    pub peer: ServerId,
    /// Counts from one for each pair of servers.
    pub number: u64,
    pub bytes: Vec<u8>,
}

/// What the next checkpoint stores besides the world.
#[derive(Resource, Default)]
pub(crate) struct RecordChanges {
    pub sent: Vec<DurableMessage>,
    /// The sender and the number of each durable message that this server has acted on.
    pub read: Vec<(ServerId, u64)>,
    /// The server that each of these players is now on. `None` removes the player's record.
    pub players: BTreeMap<PlayerId, Option<ServerId>>,
    /// The players whose sessions this server has taken over.
    pub adopted: Vec<PlayerId>,
    /// The players whose sessions this server has dropped.
    pub expired: Vec<PlayerId>,
    /// The new address of this server's added transports.
    pub transport_address: Option<String>,
}

impl RecordChanges {
    pub fn add_to(self, commit: &mut Commit, me: ServerId) {
        for DurableMessage { peer, number, bytes } in self.sent {
            commit.put(keys::mailbox(peer), &keys::message(me, number), bytes);
        }
        if let Some(address) = self.transport_address {
            put_transport_address(me, commit, &address);
        }
        for (from, number) in self.read {
            commit.remove(keys::mailbox(me), &keys::message(from, number));
        }
        let mut keepers =
            BTreeMap::from_iter(self.adopted.into_iter().map(|player| (player, Some(me))));
        for (player, server) in self.players {
            keepers.insert(player, server);
            match server {
                Some(server) => commit.put(keys::PLAYERS, &keys::player(player), encode(&server)),
                None => commit.remove(keys::PLAYERS, &keys::player(player)),
            }
        }
        keepers.extend(self.expired.into_iter().map(|player| (player, None)));
        for (player, keeper) in keepers {
            commit.remove(keys::sessions_kept_by(me), &keys::player(player));
            if let Some(keeper) = keeper {
                commit.put(keys::sessions_kept_by(keeper), &keys::player(player), Vec::new());
            }
        }
    }
}

/// Has a commit store the address of this server's added transports.
pub(super) fn put_transport_address(me: ServerId, commit: &mut Commit, address: &str) {
    commit.put(keys::TRANSPORT_ADDRESSES, &keys::lease(me), address.into());
}
