//! A small game, and shorthands for playing it.

pub use std::time::Duration;
use std::time::Instant;

pub use bevy::prelude::*;
use bevy::time::TimeUpdateStrategy;
pub use bevy_ambit::prelude::*;
use bevy_ambit::transport::{ListeningOn, TransportAddress, Transports};
use bevy_ambit_testing::headless_app;
pub use bevy_ambit_web::{WEBSOCKET, WEBTRANSPORT, WebPlugin};
use serde::{Deserialize, Serialize};

pub const FRAME: Duration = Duration::from_millis(20);
/// In real time. Only a fault takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label(pub String);

#[derive(Serialize, Deserialize)]
pub struct Numbered(pub u32, pub Vec<u8>);

impl NetMessage for Numbered {}

#[derive(Resource, Default)]
pub struct Heard {
    pub errors: Vec<String>,
    pub numbers: Vec<u32>,
    pub departures: Vec<DisconnectReason>,
    pub endings: Vec<DisconnectReason>,
}

fn read_numbers(
    mut down: MessageReader<FromServer<Numbered>>,
    mut up: MessageReader<FromClient<Numbered>>,
    mut heard: ResMut<Heard>,
) {
    heard.numbers.extend(down.read().map(|numbered| numbered.message.0));
    heard.numbers.extend(up.read().map(|numbered| numbered.message.0));
}

pub fn app(web: WebPlugin, start: impl FnOnce(&mut Commands)) -> App {
    let mut app = headless_app(|app| {
        app.add_plugins(web)
            .init_resource::<Heard>()
            .replicate::<Label>()
            .add_server_message::<Numbered>()
            .add_client_message::<Numbered>()
            .add_systems(Update, read_numbers)
            .add_observer(|error: On<AmbitError>, mut heard: ResMut<Heard>| {
                heard.errors.push(error.to_string())
            })
            .add_observer(|left: On<ClientLeft>, mut heard: ResMut<Heard>| {
                heard.departures.push(left.reason.clone())
            })
            .add_observer(|ended: On<Disconnected>, mut heard: ResMut<Heard>| {
                heard.endings.push(ended.reason.clone())
            });
        app.world_mut().resource_mut::<AmbitSettings>().timeout = Duration::from_secs(300);
    });
    app.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME));
    command(&mut app, start);
    app
}

pub fn command(app: &mut App, queue: impl FnOnce(&mut Commands)) {
    queue(&mut app.world_mut().commands());
    app.world_mut().flush();
}

pub fn server(web: WebPlugin) -> App {
    app(web, |commands| commands.listen("127.0.0.1:0"))
}

pub fn address(server: &App) -> String {
    server.world().resource::<TransportAddress>().to_string()
}

pub fn port(server: &App) -> u16 {
    server.world().resource::<ListeningOn>().port()
}

/// A client's plugin for each transport alone.
pub fn each_transport() -> [(&'static str, WebPlugin); 2] {
    [
        (WEBTRANSPORT, WebPlugin::default().only_webtransport()),
        (WEBSOCKET, WebPlugin::default().only_websocket()),
    ]
}

pub fn step(apps: &mut [&mut App]) {
    for app in apps {
        app.update();
    }
    // The sockets' threads need a moment.
    std::thread::sleep(Duration::from_millis(2));
}

#[track_caller]
pub fn run_until(apps: &mut [&mut App], mut done: impl FnMut(&mut [&mut App]) -> bool) {
    let started = Instant::now();
    while !done(apps) {
        let errors = Vec::from_iter(apps.iter().map(|app| &heard(app).errors));
        assert!(started.elapsed() < PATIENCE, "still waiting; the errors are {errors:?}");
        step(apps);
    }
}

pub fn role(app: &App) -> Role {
    *app.world().resource()
}

pub fn heard(app: &App) -> &Heard {
    app.world().resource()
}

/// A client that has joined or given up.
#[track_caller]
pub fn dialled(server: &mut App, web: WebPlugin, connect: impl Into<Connect>) -> App {
    let mut client = app(web, |commands| commands.connect(connect));
    run_until(&mut [server, &mut client], |apps| role(apps[1]) != Role::Connecting);
    client
}

#[track_caller]
pub fn joined(server: &mut App, web: WebPlugin, connect: impl Into<Connect>) -> App {
    let client = dialled(server, web, connect);
    assert_eq!(role(&client), Role::Client, "{:?}", heard(&client).errors);
    client
}

pub fn transport(client: &mut App) -> &'static str {
    let name = |transports: Transports| transports.to_server().unwrap().name;
    client.world_mut().run_system_cached(name).unwrap()
}

pub fn post(app: &mut App, message: Numbered) {
    let send = |In(message): In<Numbered>, role: Res<Role>, mut post: Post| {
        if role.is_serving() { post.to_clients(To::All, message) } else { post.to_server(message) }
    };
    app.world_mut().run_system_cached_with(send, message).unwrap();
}

/// Checks that a large message gets to the server, and one back.
#[track_caller]
pub fn assert_plays(server: &mut App, client: &mut App) {
    let before = [&*server, &*client].map(|app| heard(app).numbers.len());
    post(server, Numbered(0, vec![1; 10_000]));
    post(client, Numbered(0, vec![2; 10_000]));
    run_until(&mut [server, client], |apps| {
        (0..2).all(|side| heard(apps[side]).numbers.len() > before[side])
    });
}

#[track_caller]
pub fn assert_error(app: &App, words: &[&str]) {
    let error = heard(app).errors.first().expect("there was no error");
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}
