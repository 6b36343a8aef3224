//! What the UDP transport assumes of sockets and of the wall clock.

use std::{net::SocketAddr, time::Duration};

use bevy::time::TimeUpdateStrategy;
use bevy_ambit::transport::{ListeningOn, VirtualNetwork};
use bevy_ambit_testing::headless_app;

use crate::{
    game::*,
    udp::{app, joined, run_until},
};

const FRAME: Duration = ms(20);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);

/// Apps on the UDP transport, over a virtual network. Each is known by its index.
#[derive(Default)]
pub struct Lan {
    pub network: VirtualNetwork,
    pub apps: Vec<App>,
}

impl Lan {
    /// Adds an idle app that has the game, and whatever `extra` adds.
    pub fn add(&mut self, extra: impl FnOnce(&mut App)) -> usize {
        let mut app = headless_app(|app| extra(app.add_plugins(game)));
        app.insert_resource(self.network.clone())
            .insert_resource(TimeUpdateStrategy::ManualDuration(FRAME))
            .update();
        self.apps.push(app);
        self.apps.len() - 1
    }

    pub fn world(&mut self, app: usize) -> &mut World {
        self.apps[app].world_mut()
    }

    pub fn command(&mut self, app: usize, queue: impl FnOnce(&mut Commands)) {
        queue(&mut self.world(app).commands());
        self.world(app).flush();
    }

    pub fn listen(&mut self, app: usize, listen: impl Into<Listen>) -> SocketAddr {
        self.command(app, |commands| commands.listen(listen));
        **self.world(app).resource::<ListeningOn>()
    }

    /// Returns whether the app was let in.
    pub fn connect(&mut self, app: usize, connect: impl Into<Connect>) -> bool {
        self.command(app, |commands| commands.connect(connect));
        while self.role(app) == Role::Connecting {
            self.step();
        }
        self.role(app) == Role::Client
    }

    pub fn role(&self, app: usize) -> Role {
        *self.apps[app].world().resource()
    }

    pub fn step(&mut self) {
        self.network.advance(FRAME);
        self.apps.iter_mut().for_each(App::update);
    }

    pub fn run_for(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / FRAME.as_millis() {
            self.step();
        }
    }
}

/// A server that takes tokens, and one client. Its login service shares the server's clock.
struct Logins {
    lan: Lan,
    key: TokenKey,
    address: SocketAddr,
}

impl Logins {
    const SERVER: usize = 0;
    const CLIENT: usize = 1;

    fn new() -> Self {
        let mut lan = Lan::default();
        let key = TokenKey::generate();
        lan.add(|_| {});
        lan.add(|app| app.world_mut().resource_mut::<AmbitSettings>().timeout = ms(1_000));
        let address = lan.listen(Self::SERVER, Listen::on("127.0.0.1:0").with_tokens(key.clone()));
        lan.run_for(ms(100));
        Self { lan, key, address }
    }

    fn clock(&mut self) -> &mut VirtualNetwork {
        self.lan.world(Self::SERVER).resource_mut::<VirtualNetwork>().into_inner()
    }

    fn issue(&mut self, lifetime: Duration) -> ConnectToken {
        self.clock().clone().issue(&self.key, PlayerId(1), self.address, lifetime)
    }

    fn admits(&mut self, token: ConnectToken) -> bool {
        let is_in = self.lan.connect(Self::CLIENT, token);
        self.lan.command(Self::CLIENT, |commands| commands.disconnect());
        self.lan.run_for(ms(100));
        is_in
    }
}

#[test]
fn short_tokens_work_and_expire_after_the_wall_clock_has_stepped_back() {
    let mut logins = Logins::new();
    let before = logins.issue(MINUTE);
    assert!(logins.admits(before));
    logins.clock().step_clock_back(HOUR);
    let [used, stale] = [(); 2].map(|()| logins.issue(ms(2_000)));
    assert!(logins.admits(used));
    logins.lan.run_for(ms(3_000));
    assert!(!logins.admits(stale));
}

#[test]
fn a_clock_that_steps_forwards_and_back_admits_new_tokens_and_no_used_one() {
    let mut logins = Logins::new();
    let used = logins.issue(MINUTE * 10);
    assert!(logins.admits(used.clone()));
    logins.clock().step_clock_forwards(HOUR * 48);
    logins.lan.run_for(MINUTE);
    let ahead = logins.issue(MINUTE);
    assert!(logins.admits(ahead));
    logins.clock().reset_clock();
    let fresh = logins.issue(MINUTE);
    assert!(logins.admits(fresh));
    assert!(!logins.admits(used));
}

#[test]
fn a_token_from_before_a_restart_stays_out_when_the_clock_steps_back() {
    let mut logins = Logins::new();
    let old = logins.issue(MINUTE);
    logins.lan.command(Logins::SERVER, |commands| commands.disconnect());
    logins.lan.step();
    logins.lan.listen(Logins::SERVER, Listen::on(logins.address).with_tokens(logins.key.clone()));
    logins.clock().step_clock_back(HOUR);
    assert!(!logins.admits(old));
}

#[test]
fn a_token_issued_late_in_a_second_lasts_its_whole_lifetime() {
    let mut logins = Logins::new();
    logins.lan.run_for(ms(880));
    let token = logins.issue(ms(1_000));
    logins.lan.run_for(ms(500));
    assert!(logins.admits(token));
}

#[test]
fn without_tokens_the_clocks_need_not_agree() {
    let mut lan = Lan::default();
    let [server, client] = [(); 2].map(|()| lan.add(|_| {}));
    lan.world(client).resource_mut::<VirtualNetwork>().step_clock_back(HOUR * 24);
    let address = lan.listen(server, "127.0.0.1:0");
    assert!(lan.connect(client, address));
}

#[test]
fn a_run_on_a_virtual_network_repeats_exactly() {
    let run = || {
        let mut lan = Lan::default();
        let link = SimulatedLink::new(distant().with_loss(0.3).with_jitter(ms(50)));
        let server = lan.add(|app| _ = app.insert_resource(link));
        let address = lan.listen(server, "127.0.0.1:0");
        for _ in 0..6 {
            let client = lan.add(|_| {});
            lan.command(client, |commands| commands.connect(address));
        }
        let mut trace = Vec::new();
        for _ in 0..200 {
            lan.step();
            trace.extend(lan.apps.iter().map(|app| stats(app.world()).wire_bytes_received));
        }
        assert!((1..=6).any(|client| lan.role(client) == Role::Client));
        trace
    };
    assert_eq!(run(), run());
}

/// A server on every address of this machine, and its port. `None` if the machine lacks IPv6.
fn server_on_every_address(address: &str) -> Option<(App, u16)> {
    if address.starts_with('[') && std::net::UdpSocket::bind("[::1]:0").is_err() {
        return None;
    }
    let server = app(|commands| commands.listen(Listen::on(address).allow_unauthenticated()));
    let port = server.world().resource::<ListeningOn>().port();
    Some((server, port))
}

#[test]
#[cfg(target_os = "linux")]
fn a_server_on_every_address_answers_from_the_one_that_was_dialled() {
    // Linux gives the loopback interface all of 127.0.0.0/8.
    for (mut server, port) in ["0.0.0.0:0", "[::]:0"].into_iter().flat_map(server_on_every_address)
    {
        let [mut first, mut second] =
            [1, 2].map(|host| joined(&mut server, format!("127.0.0.{host}:{port}")));
        server.world_mut().spawn((Replicated, Label("x".repeat(5_000))));
        run_until(&mut [&mut server, &mut first, &mut second], |apps| {
            apps[1..].iter().all(|client| heard(client.world()).entered == 1)
        });
        drop(server);
        run_until(&mut [&mut second], |apps| !heard(apps[0].world()).endings.is_empty());
        assert_eq!(heard(second.world()).endings, [DisconnectReason::ClosedByPeer]);
    }
}

#[test]
fn a_server_on_every_ipv6_address_takes_ipv4_clients_too() {
    if let Some((mut server, port)) = server_on_every_address("[::]:0") {
        let _clients =
            ["127.0.0.1", "[::1]"].map(|host| joined(&mut server, format!("{host}:{port}")));
        let world = server.world_mut();
        assert_eq!(world.query::<&Client>().iter(world).len(), 2);
    }
}

#[test]
fn a_packet_fits_the_smallest_ipv6_link_unfragmented() {
    // The headers of IPv6, of UDP, and of netcode in its first four billion packets.
    const ROOM: usize = 1_280 - 40 - 8 - 21;
    let mut sim = crate::messages::with_sparks_and_blobs();
    let player = sim.join(distant().with_loss(0.2));
    sim.packets_to(player);
    for size in (1..400).chain(1_150..1_250) {
        post(sim.server(), move |post| {
            post.to_clients(To::All, crate::messages::Blob(vec![7; size]))
        });
    }
    sim.master(Label("x".repeat(20_000)));
    sim.run_for(ms(5_000));
    let largest = sim.packets_to(player).iter().map(Vec::len).max().unwrap();
    assert!((1_190..=ROOM).contains(&largest), "{largest}");
}
