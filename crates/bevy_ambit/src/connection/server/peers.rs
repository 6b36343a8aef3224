//! Keeps renet's peers in step with the transport's, and a [`Connection`] for each.

use bevy::{platform::collections::HashMap, prelude::*};
use bevy_renet::{
    RenetReceive, RenetServer, RenetServerEvent, RenetServerPlugin, renet::ServerEvent,
};

use super::{
    connection::{Connection, Connections},
    leaving::end_connection,
};
use crate::{
    connection::{link::CustomLinger, renet::explain_disconnect},
    io::{
        packets::{PeerEvent, ServerQueues},
        token::PlayerId,
    },
    shared::{
        role::DisconnectReason, schedule::AmbitSystems, settings::AmbitSettings, steps::as_step,
    },
};

/// How many connections there may be beyond `max_clients`, joining or being refused.
const SPARE_CONNECTIONS: usize = 1_024;

/// What the transport has said of peers, which renet's own events cannot carry.
#[derive(Resource, Default)]
pub(crate) struct PeerChanges {
    /// The new peers whose packets pass through Ambit's queues, with who the transport says that each is.
    opened: HashMap<u64, Option<PlayerId>>,
    /// The closed peers that renet keeps for this frame, so that their last packets are read.
    closing: Vec<u64>,
    reasons: HashMap<u64, DisconnectReason>,
    /// Whether any peer has come by a transport that talks to renet directly.
    has_direct_peers: bool,
}

impl PeerChanges {
    /// Removes the peers whose last packets have been read, and tells the transport whom to hang up on.
    ///
    /// Finding those visits every peer, so it is left out unless renet `has_changed` or some are known.
    pub fn end_frame(
        &mut self,
        renet: &mut RenetServer,
        queues: &mut ServerQueues,
        has_changed: bool,
    ) {
        if !has_changed && self.closing.is_empty() && queues.hang_ups.is_empty() {
            return;
        }
        for peer in self.closing.drain(..) {
            renet.remove_connection(peer);
        }
        queues.hang_ups = renet.disconnections_id();
        // renet lists them in an order that differs from run to run.
        queues.hang_ups.sort_unstable();
    }
}

/// `RenetServerPlugin` visits every peer in every frame, which only a transport made for bevy_renet needs.
pub(crate) fn in_place_of_renets_plugin(app: &mut App) {
    let is_needed = |changes: Res<PeerChanges>| changes.has_direct_peers;
    app.add_systems(
        PreUpdate,
        (
            RenetServerPlugin::update_system
                .run_if(resource_exists::<RenetServer>.and_then(is_needed)),
            emit_renet_events.after(RenetReceive).before(AmbitSystems::Receive),
        ),
    );
}

/// It is exclusive so that no thread is woken for it.
fn emit_renet_events(world: &mut World) {
    while let Some(mut renet) = world.get_resource_mut::<RenetServer>()
        && let Some(event) = renet.bypass_change_detection().get_event()
    {
        world.trigger(RenetServerEvent(event));
        world.flush();
    }
}

pub(crate) fn has_peer_events(queues: Option<Res<ServerQueues>>) -> bool {
    queues.is_some_and(|queues| !queues.events.is_empty())
}

pub(crate) fn apply_peer_events(
    mut queues: ResMut<ServerQueues>,
    mut renet: If<ResMut<RenetServer>>,
    mut changes: ResMut<PeerChanges>,
) {
    for event in queues.events.drain(..) {
        match event {
            PeerEvent::Opened { peer, player } => {
                if let Some(index) = changes.closing.iter().position(|other| *other == peer) {
                    changes.closing.remove(index);
                    renet.remove_connection(peer);
                }
                if !renet.is_connected(peer) {
                    changes.opened.insert(peer, player);
                }
                renet.add_connection(peer);
            }
            PeerEvent::Closed { peer, reason, has_unread_packets } => {
                let is_connected = renet.is_connected(peer);
                if is_connected {
                    changes.reasons.insert(peer, reason);
                }
                if !is_connected || !has_unread_packets {
                    renet.remove_connection(peer);
                } else if !changes.closing.contains(&peer) {
                    changes.closing.push(peer);
                }
            }
        }
    }
}

pub(crate) fn track_connections(
    event: On<RenetServerEvent>,
    settings: Res<AmbitSettings>,
    mut renet: If<ResMut<RenetServer>>,
    mut connections: ResMut<Connections>,
    mut changes: ResMut<PeerChanges>,
    lingering: Option<Res<CustomLinger>>,
    mut commands: Commands,
) {
    match event.0 {
        ServerEvent::ClientConnected { client_id: peer } => {
            let opened = changes.opened.remove(&peer);
            changes.has_direct_peers |= opened.is_none();
            if lingering.is_some()
                || connections.0.len() >= settings.max_clients.saturating_add(SPARE_CONNECTIONS)
            {
                return renet.disconnect(peer);
            }
            let connection =
                commands.spawn(Connection::new(peer, opened.flatten(), opened.is_some())).id();
            debug!(peer, %connection, "connection opened");
            connections.0.insert(peer, connection);
        }
        ServerEvent::ClientDisconnected { client_id: peer, reason } => {
            let reason =
                changes.reasons.remove(&peer).unwrap_or_else(|| explain_disconnect(reason));
            if let Some(connection) = connections.0.remove(&peer) {
                commands.queue(as_step(move |world: &mut World| {
                    end_connection(world, connection, reason);
                    // There is nobody left to read a refusal.
                    _ = world.try_despawn(connection);
                }));
            }
        }
    }
}
