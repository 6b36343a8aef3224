//! The UDP transport, on loopback. Time is still virtual, so no test depends on the machine's speed.

use std::net::{SocketAddr, UdpSocket};

use bevy::time::TimeUpdateStrategy;
use bevy_ambit::transport::ListeningOn;
use bevy_ambit_testing::headless_app;
use renetcode2::{ClientAuthentication, NetcodeClient};

use crate::game::*;

pub fn app(start: impl FnOnce(&mut Commands)) -> App {
    let mut app = headless_app(game);
    app.insert_resource(TimeUpdateStrategy::ManualDuration(ms(20)));
    start(&mut app.world_mut().commands());
    app.world_mut().flush();
    app
}

fn server() -> (App, SocketAddr) {
    let server = app(|commands| commands.listen("127.0.0.1:0"));
    let address = **server.world().resource::<ListeningOn>();
    (server, address)
}

/// Steps the apps until `done`, for at most 30 s of their time.
#[track_caller]
pub fn run_until(apps: &mut [&mut App], mut done: impl FnMut(&mut [&mut App]) -> bool) {
    for _ in 0..1_500 {
        apps.iter_mut().for_each(|app| app.update());
        if done(apps) {
            return;
        }
        // Some systems deliver on loopback a moment later.
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    panic!("still waiting");
}

pub fn joined(server: &mut App, connect: impl Into<Connect>) -> App {
    let mut client = app(|commands| commands.connect(connect));
    run_until(&mut [server, &mut client], |apps| {
        *apps[1].world().resource::<Role>() == Role::Client
    });
    client
}

pub fn ended(app: &App) -> bool {
    !heard(app.world()).endings.is_empty()
}

#[test]
fn state_crosses_a_real_socket_and_a_simulated_bad_link() {
    let (mut server, address) = server();
    server.insert_resource(SimulatedLink::new(distant().with_loss(0.3).with_duplication(0.1)));
    let mut client = joined(&mut server, address);
    server.world_mut().spawn((Replicated, Health(7)));
    run_until(&mut [&mut server, &mut client], |apps| heard(apps[1].world()).entered == 1);
    let world = client.world_mut();
    assert_eq!(world.query::<&Health>().single(world).unwrap(), &Health(7));
    assert!(stats(world).round_trip >= ms(238));
    assert!(stats(server.world()).simulated_losses > 0);
}

#[test]
fn each_side_hears_of_the_others_farewell_or_silence() {
    let (mut server, address) = server();
    server.world_mut().resource_mut::<AmbitSettings>().reconnect_grace = ms(0);
    drop(joined(&mut server, address));
    let mut frozen = joined(&mut server, address);
    run_until(&mut [&mut server], |apps| heard(apps[0].world()).departures.len() == 2);
    assert_eq!(
        heard(server.world()).departures,
        [DisconnectReason::ClosedByPeer, DisconnectReason::TimedOut]
    );
    run_until(&mut [&mut frozen], |apps| ended(apps[0]));

    let mut client = joined(&mut server, address);
    run_until(&mut [&mut client], |apps| ended(apps[0]));
    assert_eq!(heard(client.world()).endings, [DisconnectReason::TimedOut]);

    let mut client = joined(&mut server, address);
    drop(server);
    run_until(&mut [&mut client], |apps| ended(apps[0]));
    assert_eq!(heard(client.world()).endings, [DisconnectReason::ClosedByPeer]);
}

#[test]
fn a_frozen_client_catches_up_and_past_the_timeout_is_disconnected_once_and_can_rejoin() {
    let (mut server, address) = server();
    let mut client = joined(&mut server, address);
    let master = server.world_mut().spawn((Replicated, Health(0))).id();
    let health = |client: &mut App| {
        client.world_mut().query::<&Health>().single(client.world()).ok().cloned()
    };
    for (frames, endings) in [(150, 0), (600, 1)] {
        for frame in 1..=frames {
            server.world_mut().entity_mut(master).insert(Health(frame));
            server.update();
        }
        // The frame in which it thaws is as long as the freeze.
        client.insert_resource(TimeUpdateStrategy::ManualDuration(ms(20) * frames as u32)).update();
        client.insert_resource(TimeUpdateStrategy::ManualDuration(ms(20)));
        if endings == 1 {
            run_until(&mut [&mut server, &mut client], |apps| ended(apps[1]));
            client.world_mut().commands().connect(address);
            client.world_mut().flush();
        }
        run_until(&mut [&mut server, &mut client], |apps| health(apps[1]) == Some(Health(frames)));
        assert_eq!(
            (heard(client.world()).endings.len(), heard(server.world()).returns),
            (endings, endings)
        );
    }
}

#[test]
fn a_port_in_use_is_named() {
    let (_first, address) = server();
    let second = app(|commands| commands.listen(address));
    assert_error(second.world(), &[&address.to_string(), "choose another port"]);
    assert_eq!(*second.world().resource::<Role>(), Role::Idle);
}

#[test]
fn no_server_there_is_named() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let mut client = app(|commands| commands.connect(address));
    run_until(&mut [&mut client], |apps| ended(apps[0]));
    assert_error(client.world(), &[&address.to_string(), "no server answered; start one"]);
}

#[test]
fn an_address_without_a_port_is_named() {
    assert_error(
        app(|commands| commands.connect("127.0.0.1")).world(),
        &["127.0.0.1", "a host and a port"],
    );
    assert_error(
        app(|commands| commands.listen("127.0.0.1")).world(),
        &["127.0.0.1", "with a port"],
    );
}

#[test]
fn listening_beyond_loopback_takes_an_explicit_choice() {
    assert_error(app(|commands| commands.listen("0.0.0.0:0")).world(), &["allow_unauthenticated"]);
}

#[test]
fn the_datagrams_that_panic_netcode_are_dropped() {
    let (mut server, address) = server();
    let mut raw = RawClient::new(address, 1);
    run_until(&mut [&mut server], |_| raw.step());
    // A sequence of fifteen bytes, a body shorter than the MAC, and the largest sequence.
    for (prefix, length) in [(0xf5, 40), (0x85, 18), (0x85, 40)] {
        let mut datagram = vec![0xff; length];
        datagram[0] = prefix;
        raw.socket.send_to(&datagram, address).unwrap();
    }
    drop(joined(&mut server, address));
}

/// A netcode client with no app around it.
pub struct RawClient {
    socket: UdpSocket,
    netcode: NetcodeClient,
}

impl RawClient {
    fn new(server_addr: SocketAddr, client_id: u64) -> Self {
        let protocol_id = u64::from_be_bytes(*b"ambit\0\0\0");
        let token = ClientAuthentication::Unsecure {
            protocol_id,
            client_id,
            socket_id: 0,
            server_addr,
            user_data: None,
        };
        Self::on(UdpSocket::bind("127.0.0.1:0").unwrap(), token)
    }

    pub fn with_token(socket: UdpSocket, token: &ConnectToken) -> Self {
        let connect_token = renetcode2::ConnectToken::read(&mut &token.to_bytes()[..]).unwrap();
        Self::on(socket, ClientAuthentication::Secure { connect_token })
    }

    fn on(socket: UdpSocket, token: ClientAuthentication) -> Self {
        socket.set_nonblocking(true).unwrap();
        let now = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap();
        Self { socket, netcode: NetcodeClient::new(now, token).unwrap() }
    }

    pub fn say_farewell(&mut self) {
        let (server, datagram) = self.netcode.disconnect().unwrap();
        self.socket.send_to(datagram, server).unwrap();
    }

    /// Returns whether it is connected.
    pub fn step(&mut self) -> bool {
        let mut buffer = [0; 1_400];
        while let Ok(length) = self.socket.recv(&mut buffer) {
            self.netcode.process_packet(&mut buffer[..length]);
        }
        self.netcode.update(ms(20));
        if let Some((datagram, server)) = self.netcode.generate_ping() {
            self.socket.send_to(datagram, server).unwrap();
        }
        self.netcode.is_connected()
    }
}

fn peers(server: &App) -> usize {
    server.world().resource::<bevy_renet::RenetServer>().connected_clients()
}

#[test]
fn one_port_takes_more_peers_than_one_netcode_server_can() {
    let (mut server, address) = server();
    // Each is dropped once it has connected, to stay within the limit on open files. The server
    // keeps it for ten seconds of its own time, and an address that is reused must not count twice.
    let mut used = std::collections::HashSet::new();
    for batch in 0..11 {
        let fresh = (batch * 10_000..).map(|id| RawClient::new(address, id));
        let mut raws: Vec<_> =
            fresh.filter(|raw| used.insert(raw.socket.local_addr().unwrap())).take(100).collect();
        run_until(&mut [&mut server], |_| {
            raws.iter_mut().map(RawClient::step).filter(|done| *done).count() == 100
        });
    }
    assert_eq!(peers(&server), 1_100);
}

#[test]
fn an_id_that_is_already_connected_is_refused_in_any_shard() {
    let (mut server, address) = server();
    let mut first = RawClient::new(address, 7);
    run_until(&mut [&mut server], |_| first.step());
    let mut others: Vec<_> = (0..8).map(|_| RawClient::new(address, 7)).collect();
    for _ in 0..50 {
        server.update();
        assert!(first.step());
        assert!(others.iter_mut().all(|other| !other.step()));
    }
    assert_eq!(peers(&server), 1);
}
