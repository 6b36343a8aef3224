//! The sockets that an app has open, and the systems that serve them.

use std::time::Duration;

use bevy::prelude::*;

use super::{
    client::{ClientEnd, EndedClient},
    listener::Received,
    port::{PortContext, PortParam},
    server::ServerEnd,
};
use crate::{
    io::{
        added::registry::TransportAddress,
        drain::DisconnectPacket,
        packets::{ClientPackets, ClientQueues, ServerQueues},
    },
    shared::{role::DisconnectReason, systems::call},
};

/// An app that is exiting does not wait for a peer that has been silent for this long.
const SILENCE_AT_EXIT: Duration = Duration::from_secs(2);
const POLL_INTERVAL_AT_EXIT: Duration = Duration::from_millis(2);

#[derive(Resource, Default)]
pub(crate) struct Sockets {
    pub server: Option<ServerEnd>,
    pub client: Option<ClientEnd>,
    /// A client's handshakes with other servers, oldest first. They carry no messages.
    pub standby: Vec<ClientEnd>,
    /// The sockets of ended sessions, which linger apart from any new session.
    pub ended_servers: Vec<ServerEnd>,
    pub ended_clients: Vec<EndedClient>,
}

impl Sockets {
    pub fn is_lingering(&self) -> bool {
        !self.ended_servers.is_empty() || !self.ended_clients.is_empty()
    }

    /// Runs one frame of the ended sessions.
    pub fn linger(&mut self, context: &mut PortContext) {
        self.ended_servers.retain_mut(|server| server.linger(context));
        self.ended_clients.retain_mut(|client| client.linger(context));
    }

    /// Takes the standby connection that has connected, or else the latest, and drops the rest.
    pub fn take_standby(&mut self) -> Option<ClientEnd> {
        let mut attempts = std::mem::take(&mut self.standby);
        match attempts.iter().position(|attempt| attempt.is_connected()) {
            Some(index) => Some(attempts.swap_remove(index)),
            None => attempts.pop(),
        }
    }

    /// Closes every socket without a word.
    pub fn abandon(&mut self) {
        for server in self.server.iter_mut().chain(&mut self.ended_servers) {
            server.withhold_disconnect_packets();
        }
        let ended = self.ended_clients.iter_mut().map(|ended| &mut ended.client);
        for client in self.client.iter_mut().chain(ended) {
            client.disconnect_packet = DisconnectPacket::Withhold;
        }
        *self = Self::default();
    }
}

/// Whether there is a server's socket with its queues, and a client's.
fn open_ends(world: &World) -> (bool, bool) {
    let Sockets { server, client, .. } = world.resource();
    (
        server.is_some() && world.contains_resource::<ServerQueues>(),
        client.is_some() && world.contains_resource::<ClientQueues>(),
    )
}

pub(crate) fn receive_on_sockets(world: &mut World) {
    let sockets = world.resource::<Sockets>();
    let (is_server, is_client) = open_ends(world);
    let has_standby = !sockets.standby.is_empty();
    if sockets.is_lingering() {
        call(world, serve_ended_sessions, ());
    }
    if is_server {
        call(world, receive_as_server, ());
    }
    if is_client {
        call(world, receive_as_client, ());
    }
    if has_standby {
        call(world, advance_standby_handshakes, ());
    }
}

pub(crate) fn send_on_sockets(world: &mut World) {
    let (is_server, is_client) = open_ends(world);
    if is_server {
        call(world, send_as_server, ());
    }
    if is_client {
        call(world, send_as_client, ());
    }
}

fn serve_ended_sessions(mut sockets: ResMut<Sockets>, mut param: PortParam) {
    sockets.linger(&mut param.context());
}

fn receive_as_server(
    mut sockets: ResMut<Sockets>,
    mut queues: ResMut<ServerQueues>,
    address: Option<ResMut<TransportAddress>>,
    mut param: PortParam,
) {
    let Some(server) = &mut sockets.server else { return };
    let step = param.time.delta();
    server.advance(step, param.network());

    server.receive(&mut param.context(), |received| match received {
        Received::Opened { peer, player, replaced } => {
            if let Some(old) = replaced {
                queues.close(old, DisconnectReason::TimedOut);
            }
            queues.open(peer, player);
        }
        Received::Packet { peer, packet } => queues.packets.arrive(peer, packet),
        Received::Closed { peer } => queues.close(peer, DisconnectReason::ClosedByPeer),
        Received::Lost { peer, cause } => queues.close(peer, DisconnectReason::Transport(cause)),
    });
    if let Some(mut address) = address {
        address.set_if_neq(TransportAddress(server.transport_address()));
    }
}

fn send_as_server(
    mut sockets: ResMut<Sockets>,
    mut queues: ResMut<ServerQueues>,
    mut param: PortParam,
) {
    let Some(server) = &mut sockets.server else { return };
    server.send(&mut queues, &mut param.context());
}

fn receive_as_client(
    mut sockets: ResMut<Sockets>,
    mut packets: ClientPackets,
    mut param: PortParam,
) {
    use renetcode2::DisconnectReason::*;

    let Some(client) = &mut sockets.client else { return };
    let step = param.time.delta();
    client.receive(&mut param.context(), step, |packet| packets.receive(packet));
    if let Some(cause) = &client.lost {
        packets.lose(cause);
    }
    let netcode = &client.netcode;
    match netcode.disconnect_reason() {
        None if netcode.is_connected() => packets.open(),
        None => {}
        Some(ConnectTokenExpired) => packets.close(DisconnectReason::TokenNotAccepted),
        Some(ConnectionTimedOut | ConnectionRequestTimedOut | ConnectionResponseTimedOut) => {
            packets.close(DisconnectReason::TimedOut)
        }
        Some(ConnectionDenied) => {
            packets.close(DisconnectReason::Refused("it is full; try later".into()))
        }
        Some(DisconnectedByClient | DisconnectedByServer) => {
            packets.close(DisconnectReason::ClosedByPeer)
        }
    }
}

fn send_as_client(mut sockets: ResMut<Sockets>, mut packets: ClientPackets, mut param: PortParam) {
    let Some(client) = &mut sockets.client else { return };
    let context = &mut param.context();
    packets.drain(|packet| client.send(context, packet));
    client.flush(context);
}

fn advance_standby_handshakes(mut sockets: ResMut<Sockets>, mut param: PortParam) {
    let step = param.time.delta();
    let context = &mut param.context();
    for attempt in &mut sockets.standby {
        attempt.receive(context, step, |_| {});
        attempt.flush(context);
    }
}

/// There will be no more frames, so this one lasts until the ended sessions have delivered all.
pub(crate) fn wait_at_exit(mut sockets: ResMut<Sockets>, mut param: PortParam) {
    // On a virtual network no peer runs while this app waits, and a page cannot wait.
    if param.network().is_some() || cfg!(target_family = "wasm") {
        return;
    }
    let mut context = param.context();
    let (frame_time, started) = (context.now, std::time::Instant::now());
    while sockets.is_lingering() {
        std::thread::sleep(POLL_INTERVAL_AT_EXIT);
        context.now = frame_time + started.elapsed();
        sockets.linger(&mut context);
        for server in &mut sockets.ended_servers {
            server.limit_silence(SILENCE_AT_EXIT);
        }
        for client in &mut sockets.ended_clients {
            client.drain.limit_silence(SILENCE_AT_EXIT);
        }
    }
    param.transports.wait_at_exit();
}
