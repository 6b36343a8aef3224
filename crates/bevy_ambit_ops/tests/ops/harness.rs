//! Servers and clients of a small game, on a virtual network.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use bevy::{ecs::entity_disabling::Disabled, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{
    Controls,
    prelude::*,
    transport::{ListeningOn, VirtualNetwork},
};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_ops::{OpsAddress, OpsPlugin, Shutdown};
use bevy_ambit_store::{Store, prelude::*};
use bevy_ambit_testing::{Simulation, headless_app};
use serde::{Deserialize, Serialize};

const FRAME: Duration = Duration::from_millis(20);
pub const REASON: &str = "back at six";

#[derive(Component, Serialize, Deserialize)]
pub struct Gold(pub u32);

/// It is rejected if the amount is zero.
#[derive(Serialize, Deserialize)]
pub struct Earn(pub u32);

impl Action for Earn {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Gold>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Gold>(txn.actor())?.0 += self.0;
        if self.0 == 0 { Err(Rejection::because("nothing")) } else { Ok(()) }
    }
}

#[derive(Resource, Default)]
pub struct Endings(pub Vec<DisconnectReason>);

/// Odd players start in the west, and even ones in the east.
fn welcome(
    joined: On<ClientJoined>,
    new: Query<&PlayerId, Without<Controls>>,
    mut commands: Commands,
) {
    if let Ok(player) = new.get(joined.client) {
        let place = Transform::from_xyz(if player.0 % 2 == 1 { -50.0 } else { 50.0 }, 0.0, 0.0);
        let sight = (Pivot::of(joined.client), ConsistencyZones::new([Zone::within(200.0)]));
        commands.spawn((Persistent, Gold(0), place, ControlledBy(joined.client), sight));
    }
}

pub fn game(app: &mut App) {
    app.replicate_motion::<Transform>()
        .replicate::<Gold>()
        .persist_position::<Transform>()
        .persist::<Gold>("gold")
        .add_action::<Earn>()
        .init_resource::<Endings>()
        .add_observer(welcome)
        .add_observer(|ended: On<Disconnected>, mut endings: ResMut<Endings>| {
            endings.0.push(ended.reason.clone())
        });
}

pub fn ops() -> OpsPlugin {
    OpsPlugin::default().without_signals().with_stall_limit(Duration::MAX).listen_on("127.0.0.1:0")
}

pub struct Server {
    pub app: App,
    /// It runs no more frames once it has one.
    pub exit: Option<AppExit>,
}

impl Server {
    pub fn shut_down(&mut self) {
        self.app.world_mut().resource_mut::<Shutdown>().begin(REASON);
    }

    pub fn address(&self) -> SocketAddr {
        **self.app.world().resource::<OpsAddress>()
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        get(self.address(), path)
    }

    /// The value of a series, which is named with its label.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, text) = self.get("/metrics");
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }

    pub fn gold(&mut self) -> u32 {
        let world = self.app.world_mut();
        world
            .query_filtered::<&Gold, (With<Owned>, Allow<Disabled>)>()
            .iter(world)
            .map(|gold| gold.0)
            .sum()
    }
}

pub fn send(address: SocketAddr, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut response = String::new();
    // The server may hang up on a request before it has all been written.
    _ = stream.write_all(request).and_then(|()| stream.read_to_string(&mut response));
    response
}

/// The status and the body.
pub fn get(address: SocketAddr, path: &str) -> (u16, String) {
    let response = send(address, format!("GET {path} HTTP/1.1\r\nHost: game\r\n\r\n").as_bytes());
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
}

pub struct Site {
    network: VirtualNetwork,
    key: TokenKey,
    pub servers: Vec<Server>,
    pub clients: Vec<App>,
}

impl Site {
    pub fn new() -> Self {
        Self {
            network: default(),
            key: TokenKey::generate(),
            servers: Vec::new(),
            clients: Vec::new(),
        }
    }

    fn app(&self, extra: impl FnOnce(&mut App)) -> App {
        let mut app = headless_app(|app| extra(app.add_plugins(game)));
        app.insert_resource(self.network.clone())
            .insert_resource(TimeUpdateStrategy::ManualDuration(FRAME))
            .update();
        app
    }

    pub fn start_server(&mut self, extra: impl FnOnce(&mut App)) {
        let mut app = self.app(extra);
        app.world_mut().commands().listen(Listen::on("127.0.0.1:0").with_tokens(self.key.clone()));
        app.world_mut().flush();
        self.servers.push(Server { app, exit: None });
        self.run_for(Duration::from_secs(1));
    }

    pub fn start_member(&mut self, engines: &Engines) {
        self.start_server(|app| _ = app.add_plugins((ClusterPlugin::new(engines.clone()), ops())));
    }

    /// Starts a client of that server. The players are numbered from 1.
    pub fn dial(&mut self, server: usize, link: LinkConditions) {
        let address = **self.servers[server].app.world().resource::<ListeningOn>();
        let player = PlayerId(self.clients.len() as u64 + 1);
        let mut client = self.app(|app| _ = app.insert_resource(SimulatedLink::new(link)));
        client.world_mut().commands().connect(self.network.issue(
            &self.key,
            player,
            address,
            Duration::from_secs(60),
        ));
        client.world_mut().flush();
        self.clients.push(client);
    }

    pub fn join(&mut self, server: usize, link: LinkConditions) {
        self.dial(server, link);
        self.run_until(|site| avatar(site.clients.last_mut().unwrap()).is_some());
    }

    /// Returns false if the client has no avatar.
    pub fn earn(&mut self, client: usize, amount: u32) -> bool {
        let client = &mut self.clients[client];
        avatar(client)
            .map(|avatar| Simulation::submit_in(client.world_mut(), avatar, Earn(amount)))
            .is_some()
    }

    pub fn endings(&self) -> Vec<DisconnectReason> {
        self.clients
            .iter()
            .flat_map(|client| client.world().resource::<Endings>().0.clone())
            .collect()
    }

    pub fn step(&mut self) {
        self.network.advance(FRAME);
        for server in self.servers.iter_mut().filter(|server| server.exit.is_none()) {
            assert!(Store::wait(server.app.world_mut(), Duration::from_secs(60)));
            server.app.update();
            server.exit = server.app.should_exit();
        }
        self.clients.iter_mut().for_each(App::update);
    }

    pub fn run_for(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f32(FRAME) as u32 {
            self.step();
        }
    }

    /// Returns how long it took.
    #[track_caller]
    pub fn run_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) -> Duration {
        for frame in 0..2_000 {
            if is_done(self) {
                return FRAME * frame;
            }
            self.step();
        }
        panic!("it has not happened in 40 s");
    }
}

fn avatar(client: &mut App) -> Option<Entity> {
    let world = client.world_mut();
    world.query_filtered::<Entity, With<Controlled>>().iter(world).next()
}
