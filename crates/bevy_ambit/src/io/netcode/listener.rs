//! A server's side of netcode: handshakes, and the encrypted connections that follow them.

use std::{
    collections::{BTreeSet, VecDeque},
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use bevy::platform::hash::RandomState;
use renetcode2::{Packet, PacketType, ServerResult};

use super::{
    DISCONNECT_REPEATS,
    admission::TokenAdmission,
    netcode_pool::NetcodePool,
    path::{Path, Remote},
    port::{Port, PortContext},
};
use crate::{
    io::{
        drain::DisconnectPacket,
        packets::own_peer_id,
        quiet::quietly,
        token::{Claims, PlayerId, TokenKey},
    },
    shared::clock::LONGEST_STEP,
};

/// Its hasher is fast, and is seeded at random.
type HashMap<K, V> = std::collections::HashMap<K, V, RandomState>;

/// A handshake is given up after this long, or once this many have begun after it.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_HANDSHAKES: usize = 1 << 14;
/// Where a connection request has its token's authentication code: after the type, version,
/// protocol, expiry, nonce and sealed contents.
const MAC_AT: usize = 1 + 13 + 8 + 8 + 24 + 1_008;

/// What a datagram has brought.
pub(crate) enum Received<'a> {
    /// A new connection, which may have taken over the address of an older one.
    Opened {
        peer: u64,
        player: Option<PlayerId>,
        replaced: Option<u64>,
    },
    Packet {
        peer: u64,
        packet: &'a [u8],
    },
    Closed {
        peer: u64,
    },
    /// An added transport has lost the connection.
    Lost {
        peer: u64,
        cause: String,
    },
}

/// Where netcode keeps one handshake, and then its connection.
#[derive(Clone, Copy)]
struct Route {
    /// Zero until the handshake has finished.
    peer: u64,
    member: usize,
    /// The address that netcode knows it by, which is new for each handshake. Netcode would keep
    /// an earlier attempt's keys for a real address, and a router may give that out again.
    alias: SocketAddr,
    /// Its token's authentication code, by which a repeat of its request is known.
    mac: [u8; 16],
}

struct Connection {
    /// Netcode's id for it. A client that has no token chooses that, so it could be another transport's peer id.
    token: u64,
    member: usize,
    slot: usize,
    path: Path,
}

pub(super) struct Listener {
    pool: NetcodePool,
    /// `None` if the server takes no tokens.
    admission: Option<TokenAdmission>,
    handshakes: HashMap<Remote, Route>,
    /// When each recent handshake began, with its address and its alias.
    begun: VecDeque<(Duration, Remote, SocketAddr)>,
    routes: HashMap<Remote, Route>,
    connections: HashMap<u64, Connection>,
    /// Their netcode ids.
    tokens: BTreeSet<u64>,
    last_peer: u32,
    /// The peers that may not know yet that they are connected. Netcode's keep-alive tells them;
    /// after that, Ambit's own pings keep the link alive.
    unconfirmed: BTreeSet<u64>,
    aliases: u64,
    uptime: Duration,
}

impl Listener {
    /// `addresses` are those that a token may be for.
    pub fn new(key: Option<TokenKey>, addresses: Vec<SocketAddr>, wall_time: Duration) -> Self {
        Self {
            admission: key.is_some().then(|| TokenAdmission::new(wall_time)),
            pool: NetcodePool::new(key, addresses),
            handshakes: HashMap::default(),
            begun: VecDeque::new(),
            routes: HashMap::default(),
            connections: HashMap::default(),
            tokens: BTreeSet::new(),
            last_peer: 0,
            unconfirmed: BTreeSet::new(),
            aliases: 0,
            uptime: Duration::ZERO,
        }
    }

    /// Takes the wall clock's time, after a frame of length `step`.
    pub fn advance(&mut self, wall_time: Duration, step: Duration) {
        self.uptime += step.min(LONGEST_STEP);
        self.pool.advance(step);
        if let Some(admission) = &mut self.admission {
            admission.advance(wall_time, step);
        }
        self.give_up_old_handshakes();
    }

    fn give_up_old_handshakes(&mut self) {
        while let Some(&(began, address, alias)) = self.begun.front()
            && (began + HANDSHAKE_TIMEOUT <= self.uptime || self.begun.len() > MAX_HANDSHAKES)
        {
            self.begun.pop_front();
            if self.handshakes.get(&address).is_some_and(|route| route.alias == alias) {
                self.give_up_handshake(address);
            }
        }
    }

    fn give_up_handshake(&mut self, address: Remote) {
        if let Some(route) = self.handshakes.remove(&address) {
            self.pool.vacate(route.member);
        }
    }

    /// The connected peers, in an order that is the same in every run.
    pub fn peers(&self) -> BTreeSet<u64> {
        self.connections.keys().copied().collect()
    }

    pub fn is_connected_to(&self, address: Remote) -> bool {
        self.routes.contains_key(&address)
    }

    pub fn receive<'a>(
        &mut self,
        port: &mut Port,
        context: &mut PortContext,
        path: Path,
        datagram: &'a mut [u8],
    ) -> Option<Received<'a>> {
        let received = match Packet::packet_type_from_buffer(datagram) {
            Ok(PacketType::ConnectionRequest) => {
                self.answer_request(port, context, path, datagram).map(|()| None)
            }
            Ok(PacketType::Response) => self.answer_response(port, context, path, datagram),
            _ => self.decrypt(port, path.remote(), datagram),
        };
        received.unwrap_or_else(|Rejected| {
            context.stats.rejected_datagrams += 1;
            None
        })
    }

    /// Like [`receive`](Self::receive), for a server that takes no new connections.
    pub fn receive_from_connected<'a>(
        &mut self,
        port: &mut Port,
        sender: Remote,
        datagram: &'a mut [u8],
    ) -> Option<Received<'a>> {
        self.decrypt(port, sender, datagram).ok()?
    }

    /// Forgets a connection that its transport has lost, and returns its peer.
    pub fn lose(&mut self, port: &mut Port, remote: Remote) -> Option<u64> {
        self.give_up_handshake(remote);
        let peer = self.routes.get(&remote)?.peer;
        self.hang_up(port, peer, DisconnectPacket::Withhold);
        Some(peer)
    }

    pub fn path_to(&self, peer: u64) -> Option<Path> {
        self.connections.get(&peer).map(|connection| connection.path)
    }

    fn answer_request(
        &mut self,
        port: &mut Port,
        context: &mut PortContext,
        path: Path,
        request: &mut [u8],
    ) -> Result<(), Rejected> {
        let mac = *request.get(MAC_AT..).and_then(<[u8]>::first_chunk).ok_or(Rejected)?;
        if self.routes.get(&path.remote()).is_some_and(|route| route.mac == mac) {
            return Ok(());
        }
        let expires = match &self.admission {
            Some(admission) => admission.expiry(request).ok_or(Rejected)?,
            None => Duration::MAX,
        };
        let repeated =
            self.handshakes.get(&path.remote()).filter(|route| route.mac == mac).copied();
        let (member, alias) = match repeated {
            Some(route) => (route.member, route.alias),
            None => (self.pool.find_room(), self.new_alias()),
        };
        let netcode = self.pool.netcode(member);
        let ServerResult::ConnectionAccepted { client_id: token, payload: challenge, .. } =
            quietly(|| netcode.process_packet(0, alias, request))
        else {
            return Err(Rejected);
        };
        if repeated.is_some() {
            port.send(context, path, challenge);
            return Ok(());
        }
        let is_unused =
            self.admission.as_mut().is_none_or(|admission| admission.spend(token, expires));
        if is_unused {
            port.send(context, path, challenge);
        }
        self.pool.begin_handshake(member);
        if !is_unused {
            self.pool.vacate(member);
            return Err(Rejected);
        }
        self.give_up_handshake(path.remote());
        self.handshakes.insert(path.remote(), Route { peer: 0, member, alias, mac });
        self.begun.push_back((self.uptime, path.remote(), alias));
        self.give_up_old_handshakes();
        Ok(())
    }

    fn new_alias(&mut self) -> SocketAddr {
        self.aliases += 1;
        (Ipv4Addr::from_bits(self.aliases as u32), (self.aliases >> 32) as u16).into()
    }

    fn new_peer(&mut self) -> u64 {
        loop {
            self.last_peer = self.last_peer.wrapping_add(1);
            let peer = own_peer_id(self.last_peer);
            if !self.connections.contains_key(&peer) {
                return peer;
            }
        }
    }

    fn answer_response(
        &mut self,
        port: &mut Port,
        context: &mut PortContext,
        path: Path,
        response: &mut [u8],
    ) -> Result<Option<Received<'static>>, Rejected> {
        let Some(&route) = self.handshakes.get(&path.remote()) else {
            // A client repeats its response until it hears that it is connected.
            return if self.is_connected_to(path.remote()) { Ok(None) } else { Err(Rejected) };
        };
        let netcode = self.pool.netcode(route.member);
        let ServerResult::ClientConnected { client_id: token, user_data, payload, .. } =
            quietly(|| netcode.process_packet(0, route.alias, response))
        else {
            return Err(Rejected);
        };
        let keep_alive = payload.to_vec();
        let slot = netcode.clients_id_iter_with_slots().find(|(_, id)| *id == token);
        self.pool.finish_handshake(route.member);
        let claims = Claims::decode(&user_data);
        let player = self.admission.as_ref().and_then(|admission| admission.admit(token, &claims));
        // A member knows only its own ids, so a duplicate in another is caught here.
        let is_refused =
            (self.admission.is_some() && player.is_none()) || self.tokens.contains(&token);
        let Some((slot, _)) = slot.filter(|_| !is_refused) else {
            self.pool.netcode(route.member).disconnect(token);
            self.give_up_handshake(path.remote());
            return Err(Rejected);
        };
        port.send(context, path, &keep_alive);
        self.handshakes.remove(&path.remote());
        let replaced = self.routes.get(&path.remote()).map(|old| old.peer);
        if let Some(old) = replaced {
            self.hang_up(port, old, DisconnectPacket::Withhold);
        }
        let peer = self.new_peer();
        port.keep(path);
        self.routes.insert(path.remote(), Route { peer, ..route });
        self.tokens.insert(token);
        self.connections.insert(peer, Connection { token, member: route.member, slot, path });
        self.unconfirmed.insert(peer);
        Ok(Some(Received::Opened { peer, player, replaced }))
    }

    fn decrypt<'a>(
        &mut self,
        port: &mut Port,
        sender: Remote,
        datagram: &'a mut [u8],
    ) -> Result<Option<Received<'a>>, Rejected> {
        let &Route { peer, member, alias, .. } = self.routes.get(&sender).ok_or(Rejected)?;
        let netcode = self.pool.netcode(member);
        match quietly(|| netcode.process_packet(0, alias, datagram)) {
            ServerResult::Payload { payload: packet, .. } => {
                self.unconfirmed.remove(&peer);
                Ok(Some(Received::Packet { peer, packet }))
            }
            ServerResult::ClientDisconnected { .. } => {
                self.forget(port, peer);
                Ok(Some(Received::Closed { peer }))
            }
            ServerResult::None => Ok(None),
            _ => Err(Rejected),
        }
    }

    pub fn send(&mut self, port: &mut Port, context: &mut PortContext, peer: u64, packet: &[u8]) {
        if let Some(&Connection { token, member, slot, path }) = self.connections.get(&peer)
            && let Ok((.., datagram)) =
                self.pool.netcode(member).generate_payload_packet(slot, token, packet)
        {
            port.send(context, path, datagram);
        }
    }

    pub fn send_keep_alives(&mut self, port: &mut Port, context: &mut PortContext) {
        for peer in &self.unconfirmed {
            if let Some(&Connection { token, member, slot, path }) = self.connections.get(peer)
                && let ServerResult::PacketToSend { payload, .. } =
                    self.pool.netcode(member).generate_client_ping(slot, token)
            {
                port.send(context, path, payload);
            }
        }
    }

    pub fn hang_up(&mut self, port: &mut Port, peer: u64, disconnect_packet: DisconnectPacket) {
        if let Some(&Connection { token, member, path, .. }) = self.connections.get(&peer)
            && let ServerResult::ClientDisconnected { payload: Some(datagram), .. } =
                self.pool.netcode(member).disconnect(token)
            && disconnect_packet == DisconnectPacket::Send
        {
            for _ in 0..DISCONNECT_REPEATS {
                port.send_now(path, datagram);
            }
        }
        self.forget(port, peer);
    }

    fn forget(&mut self, port: &mut Port, peer: u64) {
        if let Some(connection) = self.connections.remove(&peer) {
            self.routes.remove(&connection.path.remote());
            self.unconfirmed.remove(&peer);
            self.tokens.remove(&connection.token);
            self.pool.vacate(connection.member);
            port.release(connection.path);
        }
    }
}

/// A datagram that is forged, damaged, late or from a stranger.
struct Rejected;
