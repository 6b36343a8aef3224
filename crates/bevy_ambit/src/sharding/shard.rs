//! This server's state as one of a cluster's, and what it has to say to the others.

use std::{collections::BTreeMap, fmt, hash::Hash, net::SocketAddr, time::Duration};

use ambit_core::clock::ClockSync;
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    actions::messages::ActionMessage,
    messages::{Forwarded, RecentMessages},
    replica_writes::ReceivedValues,
};
use crate::{
    connection::server::handshake::JoinAttempt,
    io::transport::ServerEndpoint,
    shared::{clock::WorldClock, ids::NetId, role::Role},
};

/// One run of one server in a cluster. Each that joins gets a larger one than any before, so it is
/// also that server's fencing epoch.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Reflect,
)]
pub struct ServerId(#[doc(hidden)] pub u32);

impl fmt::Display for ServerId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "server {}", self.0)
    }
}

/// What one server says to another, for [`receive_from_peer`](super::receive_from_peer) there.
#[derive(Clone, Serialize, Deserialize)]
pub struct PeerMessage(pub(crate) Content);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Content {
    Action(ActionMessage),
    GameMessage(Forwarded),
}

/// Whom a [`PeerMessage`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// One server.
    One(ServerId),
    /// One server, even if this one dies first. Store the message with the next checkpoint, and send it after that.
    Durably(ServerId),
    /// The servers that this one exchanges replicas with.
    Neighbours,
    /// Every other server.
    All,
}

/// Exists while this server is one of a cluster's.
#[derive(Resource)]
pub struct Shard {
    /// How long a client waits for a silent server before it tries a fallback server.
    pub patience: Duration,
    /// The [`TransportAddress`](crate::transport::TransportAddress) of each server that has one, by its UDP address.
    pub transport_addresses: BTreeMap<SocketAddr, String>,
    pub(crate) me: ServerId,
    pub(crate) clock: ClockSync,
    pub(crate) join_attempts: Vec<JoinAttempt>,
    /// The masters of which a server must be sent all again, since its write was refused.
    pub(crate) corrections: Vec<(ServerId, NetId)>,
    /// The replicas that this server's actions have despawned.
    pub(crate) despawned: Vec<NetId>,
    /// The replicas that have gone with what they were linked to, each with its server.
    pub(crate) lost: Vec<(ServerId, NetId)>,
    pub(crate) resources: ReceivedValues,
    outgoing: Vec<(Recipient, PeerMessage)>,
    pub(crate) game_messages: RecentMessages,
}

impl Shard {
    pub(crate) fn new(me: ServerId) -> Self {
        Self {
            patience: Duration::MAX,
            transport_addresses: default(),
            me,
            clock: default(),
            join_attempts: default(),
            corrections: default(),
            despawned: default(),
            lost: default(),
            resources: default(),
            outgoing: default(),
            game_messages: default(),
        }
    }

    pub(crate) fn send(&mut self, to: Recipient, content: Content) {
        self.outgoing.push((to, PeerMessage(content)));
    }

    /// The address at which clients reach this server. Fails if it cannot be one of a cluster's.
    pub fn address(world: &World) -> Result<SocketAddr, String> {
        let endpoint = world
            .get_resource::<ServerEndpoint>()
            .filter(|_| *world.resource::<Role>() == Role::Server);
        let address = endpoint.map(|endpoint| endpoint.address).ok_or(
            "a cluster's server is a dedicated one on UDP; start it with `listen` and an address",
        )?;
        if address.ip().is_unspecified() {
            return Err(format!(
                "no client can be sent to {address}; give `Listen::public_address`"
            ));
        }
        Ok(address)
    }

    /// Takes the peer messages to send, with or without the game's messages.
    /// Each server must get its own once each and in order, and none before
    /// the checkpoint that is [awaited](crate::durability::Journal::awaited) now has been stored.
    pub fn take_outgoing(&mut self, with_game_messages: bool) -> Vec<(Recipient, PeerMessage)> {
        self.outgoing
            .extract_if(.., |(_, message)| {
                with_game_messages || matches!(message.0, Content::Action(_))
            })
            .collect()
    }

    /// Whether any of those is one of the game's messages that names an entity.
    pub fn has_game_messages(&self) -> bool {
        self.outgoing
            .iter()
            .any(|(_, message)| matches!(&message.0, Content::GameMessage(message) if message.names_entities()))
    }

    /// Takes the replicas that this server's actions have despawned. Their masters' servers may still
    /// speak of them for a moment.
    pub fn take_despawned(&mut self) -> Vec<NetId> {
        std::mem::take(&mut self.despawned)
    }

    /// Takes the replicas that must be asked for again, in case their masters are still there.
    pub fn take_lost(&mut self) -> Vec<(ServerId, NetId)> {
        std::mem::take(&mut self.lost)
    }

    /// Takes the masters that a server's replicas are wrong about.
    pub fn take_corrections(&mut self) -> Vec<(ServerId, NetId)> {
        std::mem::take(&mut self.corrections)
    }

    /// Whether to ask the leading server for its time. `local` is `Time<Real>`'s.
    pub fn poll_ping(&mut self, local: Duration) -> bool {
        self.clock.poll_ping(local)
    }

    /// Steers the world clock by the answer to the ping that left at `sent`.
    pub fn handle_pong(&mut self, sent: Duration, theirs: Duration, local: Duration) {
        self.clock.handle_pong(sent, theirs, local);
    }
}

pub(crate) fn is_in_cluster<E>(world: &World, _: &E) -> bool {
    world.contains_resource::<Shard>()
}

pub(crate) fn follow_leaders_clock(
    mut shard: ResMut<Shard>,
    mut clock: ResMut<WorldClock>,
    time: Res<Time<Real>>,
) {
    clock.steer_to(shard.clock.read(time.elapsed()));
}
