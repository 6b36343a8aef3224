//! The server's end of the UDP transport.
//!
//! One netcode server holds at most 1,024 clients and scans them all for each datagram. Here many
//! small ones share a socket, and a hash of the sender's address picks among them.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{BuildHasher, RandomState},
    io,
    net::SocketAddr,
    time::Duration,
};

use bevy::prelude::*;
use renetcode2::{
    NetcodeServer, ServerAuthentication, ServerConfig, ServerResult, ServerSocketConfig,
};

use super::{
    FAREWELLS, Farewell, NETCODE_PROTOCOL, ServerPackets, VirtualNetwork,
    admission::Admission,
    port::{Port, PortContext, resolve},
    quietly,
    token::Claims,
    wall_time,
};
use crate::{DisconnectReason, Listen, TokenKey};

/// The mean load of a shard on a full server.
const CLIENTS_PER_SHARD: usize = 128;
/// Twice the mean is eleven standard deviations above it, so no shard fills before the server.
const SHARD_CAPACITY: usize = 2 * CLIENTS_PER_SHARD;

/// The address that this app listens on, while it does.
#[derive(Resource, Clone, Copy, Debug, Deref)]
pub struct ListeningOn(SocketAddr);

#[derive(Resource)]
pub(super) struct UdpServer {
    pub farewell: Farewell,
    port: Port,
    shards: Shards,
}

struct Shards {
    /// Each is made when its first datagram comes.
    servers: Vec<Option<NetcodeServer>>,
    /// `None` on a virtual network, where the port number picks the shard.
    hasher: Option<RandomState>,
    /// The shard and slot of each connected peer.
    peers: HashMap<u64, (usize, usize)>,
    /// The peers that may not know yet that they are connected. Netcode's keep-alive tells them;
    /// after that, Ambit's own pings keep the link alive.
    unconfirmed: BTreeSet<u64>,
    now: Duration,
    /// The time at the first frame plus the frames since, which can be virtual in a test.
    by_frames: Option<Duration>,
    /// `None` if the server takes no tokens.
    tokens: Option<(TokenKey, Admission)>,
    /// The addresses that a token may be for.
    addresses: Vec<SocketAddr>,
}

impl UdpServer {
    pub fn bind(
        address: &str,
        listen: &Listen,
        max_clients: usize,
        world: &World,
    ) -> io::Result<Self> {
        let address = resolve(address)?;
        if !address.ip().is_loopback() && !listen.allow_unauthenticated && listen.key.is_none() {
            let cause = "it is not a loopback address, and anyone who can reach it could join";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        if address.ip().is_unspecified()
            && listen.key.is_some()
            && listen.public_addresses.is_empty()
        {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                "no token can be issued for that address",
            ));
        }
        let port = Port::bind(address, world)?;
        let network = world.get_resource::<VirtualNetwork>();
        let now = wall_time(network);
        let count = max_clients.div_ceil(CLIENTS_PER_SHARD).clamp(1, 1 << 13);
        let shards = Shards {
            servers: std::iter::repeat_with(|| None).take(count).collect(),
            hasher: network.is_none().then(RandomState::new),
            peers: HashMap::new(),
            unconfirmed: BTreeSet::new(),
            now,
            by_frames: None,
            tokens: listen.key.clone().map(|key| (key, Admission::new(now))),
            addresses: listen
                .public_addresses
                .iter()
                .copied()
                .chain([port.socket.local_addr()?])
                .collect(),
        };
        Ok(Self { farewell: Farewell::Send, port, shards })
    }

    pub fn address(&self) -> io::Result<ListeningOn> {
        self.port.socket.local_addr().map(ListeningOn)
    }
}

impl Drop for UdpServer {
    fn drop(&mut self) {
        if self.farewell == Farewell::Withhold {
            return;
        }
        for peer in BTreeSet::from_iter(self.shards.peers.keys().copied()) {
            self.shards.hang_up(&self.port, peer);
        }
    }
}

fn new_shard(now: Duration, key: Option<&TokenKey>, addresses: &[SocketAddr]) -> NetcodeServer {
    NetcodeServer::new(ServerConfig {
        current_time: now,
        max_token_lifetime: 0,
        max_clients: SHARD_CAPACITY,
        protocol_id: NETCODE_PROTOCOL,
        sockets: vec![ServerSocketConfig::new(addresses.to_vec())],
        authentication: key.map_or(ServerAuthentication::Unsecure, |key| {
            ServerAuthentication::Secure { private_key: key.0 }
        }),
    })
}

impl Shards {
    fn hang_up(&mut self, port: &Port, peer: u64) {
        if let Some((shard, _)) = self.peers.remove(&peer)
            && let Some(server) = &mut self.servers[shard]
            && let ServerResult::ClientDisconnected { addr, payload: Some(farewell), .. } =
                server.disconnect(peer)
        {
            (0..FAREWELLS).for_each(|_| port.send_now(addr, farewell));
        }
    }

    fn handle(
        &mut self,
        port: &mut Port,
        context: &mut PortContext,
        packets: &mut ServerPackets,
        sender: SocketAddr,
        datagram: &mut [u8],
    ) {
        let hash =
            self.hasher.as_ref().map_or(sender.port().into(), |hasher| hasher.hash_one(sender));
        let shard = hash as usize % self.servers.len();
        let key = self.tokens.as_ref().map(|(key, _)| key);
        let server =
            self.servers[shard].get_or_insert_with(|| new_shard(self.now, key, &self.addresses));
        let expiry = Admission::expiry(datagram);
        let mut admission = self.tokens.as_mut().map(|(_, admission)| admission);
        match quietly(|| server.process_packet(0, sender, datagram)) {
            ServerResult::Payload { client_id, payload } => {
                self.unconfirmed.remove(&client_id);
                packets.receive(client_id, payload)
            }
            ServerResult::ConnectionAccepted { client_id, addr, payload, .. } => {
                if admission.is_none_or(|admission| {
                    admission.may_challenge(client_id, addr, expiry, self.now)
                }) {
                    port.send(context, addr, payload);
                }
            }
            ServerResult::ConnectionDenied { addr, payload: Some(payload), .. }
            | ServerResult::PacketToSend { addr, payload, .. } => port.send(context, addr, payload),
            ServerResult::ClientConnected { client_id, addr, payload, user_data, .. } => {
                let player = admission
                    .as_mut()
                    .map(|tokens| tokens.admit(client_id, addr, &Claims::decode(&user_data)));
                // A shard knows only its own ids, so a duplicate in another is caught here.
                if player == Some(None) || self.peers.contains_key(&client_id) {
                    context.stats.rejected_datagrams += 1;
                    server.disconnect(client_id);
                    return;
                }
                port.send(context, addr, payload);
                if let Some((slot, _)) =
                    server.clients_id_iter_with_slots().find(|c| c.1 == client_id)
                {
                    self.peers.insert(client_id, (shard, slot));
                    self.unconfirmed.insert(client_id);
                    packets.open(client_id, player.flatten());
                }
            }
            ServerResult::ClientDisconnected { client_id, .. } => {
                self.peers.remove(&client_id);
                packets.close(client_id, DisconnectReason::ClosedByPeer);
            }
            ServerResult::Error { .. } | ServerResult::ConnectionDenied { .. } => {
                context.stats.rejected_datagrams += 1
            }
            ServerResult::None => {}
        }
    }
}

pub(super) fn receive(
    server: ResMut<UdpServer>,
    mut packets: ServerPackets,
    mut context: PortContext,
    network: Option<Res<VirtualNetwork>>,
) {
    let UdpServer { port, shards, .. } = server.into_inner();
    // Tokens expire by the wall clock, so netcode's must never fall behind it.
    let by_frames = *shards
        .by_frames
        .insert(shards.by_frames.map_or(shards.now, |time| time + context.time.delta()));
    let step = by_frames.max(wall_time(network.as_deref())).saturating_sub(shards.now);
    shards.now += step;
    shards.servers.iter_mut().flatten().for_each(|server| server.update(step));
    port.receive(&mut context, |port, context, sender, datagram| {
        shards.handle(port, context, &mut packets, sender, datagram);
    });
}

pub(super) fn send(
    server: ResMut<UdpServer>,
    mut packets: ServerPackets,
    mut context: PortContext,
) {
    let UdpServer { port, shards, .. } = server.into_inner();
    packets.drain(|peer, packet| {
        if let Some(&(shard, slot)) = shards.peers.get(&peer)
            && let Some(server) = &mut shards.servers[shard]
            && let Ok((_, address, datagram)) = server.generate_payload_packet(slot, peer, packet)
        {
            port.send(&mut context, address, datagram);
        }
    });
    for peer in packets.closing() {
        shards.hang_up(port, peer);
        packets.close(peer, DisconnectReason::Requested);
    }
    shards.unconfirmed.retain(|&peer| {
        let Some(&(shard, slot)) = shards.peers.get(&peer) else { return false };
        if let Some(server) = &mut shards.servers[shard]
            && let ServerResult::PacketToSend { addr, payload, .. } =
                server.generate_client_ping(slot, peer)
        {
            port.send(&mut context, addr, payload);
        }
        true
    });
    port.flush(context.time.elapsed());
}
