//! Plays the game as it stands after each step of `docs/tutorial.md`, with no window.

#[path = "../src/browser.rs"]
mod browser;
#[path = "../src/farmers.rs"]
mod farmers;
#[path = "../src/picking.rs"]
mod picking;
#[path = "../src/saving.rs"]
mod saving;
#[path = "../src/trees.rs"]
mod trees;
#[path = "../src/walking.rs"]
mod walking;

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, channel},
    time::{Duration, Instant},
};

use bevy::{ecs::query::QueryFilter, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_store::{Location, Store, StoreSettings};
use bevy_ambit_testing::{Player, Simulation, headless_app};

use self::{
    farmers::{Basket, Farmer},
    trees::Tree,
};

const TREES: usize = 21 * 11;
const SECOND: Duration = Duration::from_secs(1);
/// For what takes a moment in real time.
const PATIENCE: Duration = Duration::from_secs(60);

/// What `main` adds after that many steps. The sixth adds nothing to a client.
fn game(app: &mut App, steps: u32) {
    app.init_resource::<ButtonInput<KeyCode>>();
    let plugins: [(u32, fn(&mut App)); 6] = [
        (1, farmers::plugin),
        (2, trees::plugin),
        (3, picking::plugin),
        (4, walking::plugin),
        (5, saving::plugin),
        (7, browser::plugin),
    ];
    for (_, plugin) in plugins.into_iter().filter(|(step, _)| *step <= steps) {
        plugin(app);
    }
    if (2..5).contains(&steps) {
        app.add_systems(Update, trees::plant.run_if(serving.and_then(run_once)));
    }
}

/// A host, and a client on a slow link.
fn play(steps: u32) -> (Simulation, Player) {
    let mut sim = Simulation::hosted(1, move |app| game(app, steps));
    let player = sim.join(LinkConditions::default().with_round_trip(Duration::from_millis(300)));
    sim.run_for(2 * SECOND);
    (sim, player)
}

fn count<F: QueryFilter>(world: &mut World) -> usize {
    world.query_filtered::<(), F>().iter(world).count()
}

fn own<T: Component>(world: &mut World) -> &T {
    world.query_filtered::<&T, With<Controlled>>().single(world).unwrap()
}

fn keys(world: &mut World) -> Mut<'_, ButtonInput<KeyCode>> {
    world.resource_mut()
}

#[test]
fn both_windows_draw_both_farmers() {
    let (mut sim, player) = play(1);
    assert_eq!(count::<(With<Farmer>, With<Sprite>)>(sim.server()), 2);
    assert_eq!(count::<(With<Farmer>, With<Sprite>)>(sim.client(player)), 2);
}

#[test]
fn a_client_has_only_the_trees_in_its_zones_and_the_far_ones_lag() {
    let (mut sim, player) = play(2);
    assert_eq!(count::<(With<Tree>, With<Sprite>)>(sim.server()), TREES);
    assert!((50..TREES / 2).contains(&count::<(With<Tree>, With<Sprite>)>(sim.client(player))));
    sim.run_until(|sim| {
        let world = sim.client(player);
        let apples = Vec::from_iter(world.query::<&Tree>().iter(world).map(|tree| tree.apples));
        apples.iter().max().unwrap() - apples.iter().min().unwrap() >= 2
    });
}

#[test]
fn an_apple_is_in_the_basket_at_once_and_the_server_agrees() {
    let (mut sim, player) = play(3);
    keys(sim.client(player)).press(KeyCode::Space);
    sim.step();
    keys(sim.client(player)).reset_all();
    assert_eq!(own::<Basket>(sim.client(player)).apples, 1);
    sim.run_for(SECOND);
    let server = sim.server();
    assert_eq!(server.query::<&Basket>().iter(server).map(|basket| basket.apples).sum::<u32>(), 1);
}

#[test]
fn walking_answers_at_once_and_never_steps_back() {
    let (mut sim, player) = play(4);
    let x = |sim: &mut Simulation| own::<Transform>(sim.client(player)).translation.x;
    let start = x(&mut sim);
    keys(sim.client(player)).press(KeyCode::ArrowRight);
    let path = Vec::from_iter((0..50).map(|_| {
        sim.step();
        x(&mut sim)
    }));
    assert!(path[1] > start && path.is_sorted(), "{path:?}");
    assert!((190.0..210.0).contains(&(path[49] - start)), "{path:?}");
}

#[test]
fn the_trees_and_the_hosts_basket_outlast_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let location = Location::File(folder.path().join("orchard.world"));
    for apples in [1, 2] {
        let location = location.clone();
        let mut sim = Simulation::hosted(1, move |app| {
            game(app, 5);
            app.insert_resource(StoreSettings::at(location.clone()));
        });
        sim.run_for(SECOND * 3 / 2);
        keys(sim.server()).press(KeyCode::Space);
        sim.step();
        let world = sim.server();
        assert_eq!((count::<With<Tree>>(world), count::<With<Farmer>>(world)), (TREES, 1));
        assert_eq!(own::<Basket>(world).apples, apples);
        assert_eq!(Store::flush(world), Ok(()));
        world.commands().disconnect();
        world.flush();
    }
}

/// The real program, as a dedicated server.
struct Server {
    process: Child,
    log: Receiver<String>,
}

impl Server {
    /// Returns its address too.
    fn start(folder: &Path, variables: &[(&str, &str)]) -> (Self, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_orchard"));
        command.args(["serve", "127.0.0.1:0"]).current_dir(folder).stderr(Stdio::piped());
        command.env_remove("RUST_LOG").env_remove("NATS_URL").envs(variables.iter().copied());
        let mut process = command.spawn().unwrap();
        let (lines, log) = channel();
        let output = BufReader::new(process.stderr.take().unwrap());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| lines.send(line))
        });
        let server = Self { process, log };
        let mut lines = std::iter::from_fn(|| server.log.recv_timeout(PATIENCE).ok());
        let address = lines.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned()));
        (server, address.unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

fn join(address: String) -> App {
    let mut client = headless_app(|app| game(app, 7));
    client.update();
    client.world_mut().commands().connect(address);
    client.world_mut().flush();
    run_until(&mut client, |world| count::<With<Tree>>(world) > 80);
    client
}

#[track_caller]
fn run_until(client: &mut App, mut is_done: impl FnMut(&mut World) -> bool) {
    let started = Instant::now();
    while !is_done(client.world_mut()) {
        assert!(started.elapsed() < PATIENCE);
        assert_ne!(*client.world().resource::<Role>(), Role::Idle);
        client.update();
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn the_finished_program_serves_a_client_that_comes_as_a_page_does() {
    let folder = tempfile::tempdir().unwrap();
    let (_server, address) = Server::start(folder.path(), &[]);
    let mut client = join(format!("ws://{address}"));
    assert_eq!(count::<With<Farmer>>(client.world_mut()), 1);
    assert!(folder.path().join("orchard.world").exists());
}

#[test]
#[cfg(unix)]
#[ignore = "needs scripts/test-services"]
fn a_farmer_crosses_to_a_second_server_and_stays_when_that_stops_on_services() {
    let variable = |name| std::env::var(format!("AMBIT_TEST_{name}")).unwrap();
    let (nats, postgres) = (variable("NATS"), variable("POSTGRES"));
    let database = format!("orchard_{}", std::process::id());
    let mut administrator = postgres::Client::connect(&postgres, postgres::NoTls).unwrap();
    administrator.batch_execute(&format!("CREATE DATABASE {database}")).unwrap();
    let url = format!("{}/{database}", postgres.rsplit_once('/').unwrap().0);
    let certificate = variable("CERTIFICATE");
    let variables = [("NATS_URL", &*nats), ("DATABASE_URL", &url), ("SSL_CERT_FILE", &certificate)];
    let folder = tempfile::tempdir().unwrap();

    // The first farmer starts west of the middle, which stays with the first server.
    let (_west, address) = Server::start(folder.path(), &variables);
    let mut client = join(address);
    let (mut east, _) = Server::start(folder.path(), &variables);
    keys(client.world_mut()).press(KeyCode::ArrowRight);
    let x = |world: &mut World| {
        world
            .query_filtered::<&Transform, With<Controlled>>()
            .single(world)
            .map(|at| at.translation.x)
    };
    run_until(&mut client, |world| x(world).is_ok_and(|x| x > 100.0));
    keys(client.world_mut()).reset_all();
    let changes = |world: &mut World| world.resource::<AmbitStats>().server_changes;
    run_until(&mut client, |world| changes(world) == 1);

    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -INT {}", east.process.id())])
            .status()
            .unwrap()
            .success()
    );
    run_until(&mut client, |world| {
        changes(world) == 2 && east.process.try_wait().unwrap().is_some()
    });
    assert!(east.process.wait().unwrap().success());
    assert!(x(client.world_mut()).unwrap() > 100.0);
    let log = Vec::from_iter(east.log.iter());
    assert!(log.iter().any(|line| line.contains("a player has come from")), "{log:#?}");
    assert!(log.iter().all(|line| !line.contains("ERROR") && !line.contains("WARN")), "{log:#?}");
    assert!(!folder.path().join("orchard.world").exists());
}
