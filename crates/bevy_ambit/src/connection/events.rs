//! Who is in a session, and what the game hears of their coming and going.

use std::time::Duration;

use bevy::prelude::*;

use crate::shared::role::DisconnectReason;

/// A player. A server has one such entity for each; a client has only its own.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Client;

/// The [`Client`] that is this app's own player.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct LocalClient;

/// Triggered where the masters are when a client joins, a host's own player included.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ClientJoined {
    /// The new [`Client`].
    pub client: Entity,
    /// Whether its app carries on a stored session, as after a restart or a cluster's failover. Such a
    /// client needs what was not stored, but should not be paid or greeted for a new login.
    pub is_resumed: bool,
}

/// On a [`Client`] whose link has failed. It keeps its entities, and gets them back if it connects
/// again within [`reconnect_grace`](crate::AmbitSettings::reconnect_grace). One that has logged out has
/// it too, for as long as its last actions wait for a lock or for another server.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Away {
    /// The [world time](crate::WorldClock) at which it will leave.
    pub until: Duration,
    /// How its link failed.
    pub reason: DisconnectReason,
}

/// Triggered on the server, in place of [`ClientJoined`], when a client that is still there has a
/// new connection.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ClientReturned {
    /// The same [`Client`] as before.
    pub client: Entity,
}

/// Triggered where the masters are, just before a client and what it controls are despawned. If
/// the game despawns a client itself, it comes just after.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct ClientLeft {
    /// The [`Client`].
    pub client: Entity,
    /// Why it left.
    pub reason: DisconnectReason,
}

/// Triggered when this app's own player has joined, as a client, a host or offline.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Connected {
    /// The [`LocalClient`].
    pub client: Entity,
}

/// Triggered on a client of a cluster whose server fell silent, once a server has it again. It has kept
/// its replicas and its actions, but messages from that silence may be lost, both ways.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Reconnected {}

/// Triggered when this app's own player has left, or has failed to join. Its replicas are gone.
///
/// If the link failed, connect to the same server again to get the player's entities back.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Disconnected {
    /// Why.
    pub reason: DisconnectReason,
}

/// It is disabled only because it, or an ancestor, is of a player who is not in the game.
#[derive(Component, Debug)]
pub struct DisabledByParking;
