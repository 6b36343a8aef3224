//! The walk in real time on the loopback interface, over UDP, WebTransport or WebSocket.

use std::{
    io::Write,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use bevy::prelude::*;
use bevy_ambit::{
    prelude::*,
    transport::{ListeningOn, TransportAddress},
};
use bevy_ambit_testing::headless_app;
use bevy_ambit_web::WebPlugin;
use clap::value_parser;
use serde_json::{Value, json};

use crate::{
    Fallible,
    bot_links::Over,
    figures::millis,
    heap,
    walk::{Steered, Walk, side_for},
};

const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 60);
/// How long all the bots may take to join.
pub const JOINING_TIME: Duration = Duration::from_secs(60);
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Workload {
    /// How many clients walk. Each has a socket of its own
    #[arg(long, default_value_t = 4_000, value_parser = value_parser!(u32).range(1..=25_000))]
    players: u32,
    /// How long to measure for, once all have joined
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=3_600))]
    seconds: u64,
    /// What carries every client's connection
    #[arg(long, value_enum, default_value_t = Over::Udp)]
    over: Over,
}

pub fn walk(players: u32) -> Walk {
    Walk { side: side_for(players), reckoning: true, steered: true }
}

/// Counted where a link ends, since a client whose link fails stays on as away.
#[derive(Resource, Default)]
struct Disconnects(u64);

fn clients(server: &mut App) -> usize {
    let world = server.world_mut();
    world.query_filtered::<(), (With<Client>, Without<Away>)>().iter(world).len()
}

fn inputs(server: &mut App) -> u64 {
    let world = server.world_mut();
    world.query::<&Steered>().iter(world).map(|steered| steered.inputs).sum()
}

/// The time that all this process's threads have run for, where the system tells as Linux does.
fn cpu_time() -> Option<Duration> {
    let nanos_of = |thread: std::io::Result<std::fs::DirEntry>| {
        let figures = std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()?;
        figures.split(' ').next()?.parse::<u64>().ok()
    };
    std::fs::read_dir("/proc/self/task")
        .ok()?
        .map(nanos_of)
        .sum::<Option<u64>>()
        .map(Duration::from_nanos)
}

/// Runs frames at their rate until `done`, and returns how long each took.
fn run_until(server: &mut App, mut done: impl FnMut(&mut App, Duration) -> bool) -> Vec<Duration> {
    let (start, mut frames) = (Instant::now(), Vec::new());
    while !done(server, start.elapsed()) {
        let started = Instant::now();
        server.update();
        frames.push(started.elapsed());
        std::thread::sleep(FRAME.saturating_sub(started.elapsed()));
    }
    frames
}

pub fn run(&Workload { players, seconds, over }: &Workload) -> Fallible<Value> {
    let key = TokenKey::generate();
    let mut server = headless_app(|app| {
        app.add_plugins(walk(players))
            .init_resource::<Disconnects>()
            .add_observer(|_: On<Add, Away>, mut count: ResMut<Disconnects>| count.0 += 1)
            .add_observer(|_: On<ClientLeft>, mut count: ResMut<Disconnects>| count.0 += 1);
        if over != Over::Udp {
            app.add_plugins(WebPlugin::default());
        }
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        settings.max_clients = players as usize;
    });
    server.world_mut().commands().listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
    server.world_mut().flush();
    let address =
        **server.world().get_resource::<ListeningOn>().ok_or("cannot listen on loopback")?;

    let web_address = server
        .world()
        .get_resource::<TransportAddress>()
        .map(|address| format!("--address={address}"));
    let heap_before = heap::bytes_in_use();
    let lifetime = (JOINING_TIME + WARM_UP).as_secs() + seconds + 10;
    let mut bots = Command::new(std::env::current_exe()?)
        .args(["udp-bots", "--json", &format!("--port={}", address.port())])
        .args([format!("--players={players}"), format!("--seconds={lifetime}")])
        .arg(format!("--over={over:?}").to_lowercase())
        .args(web_address)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    // The bots stop when this is closed, as it also is if this process dies.
    let mut orders = bots.stdin.take().expect("it was piped");
    orders.write_all(&key.to_bytes())?;

    eprintln!("waiting for {players} bots to join");
    let mut has_failed = false;
    run_until(&mut server, |server, waited| {
        has_failed = !matches!(bots.try_wait(), Ok(None));
        has_failed || clients(server) == players as usize || waited > JOINING_TIME
    });
    if has_failed {
        return Err("the bots' process ended before they had joined".into());
    }
    run_until(&mut server, |_, waited| waited > WARM_UP);

    eprintln!("measuring for {seconds} s");
    let (before, inputs_before) =
        (server.world().resource::<AmbitStats>().clone(), inputs(&mut server));
    let cpu_before = cpu_time();
    let started = Instant::now();
    let mut frames = run_until(&mut server, |_, waited| waited.as_secs() >= seconds);
    let elapsed = started.elapsed().as_secs_f64();
    let cpu_share =
        cpu_time().zip(cpu_before).map(|(after, before)| (after - before).as_secs_f64() / elapsed);
    let heap_growth =
        heap::bytes_in_use().zip(heap_before).map(|(after, before)| after.saturating_sub(before));
    let (connected, disconnects) =
        (clients(&mut server), server.world().resource::<Disconnects>().0);
    let inputs = inputs(&mut server).saturating_sub(inputs_before);
    drop(orders);
    let report: Value = serde_json::from_slice(&bots.wait_with_output()?.stdout)
        .map_err(|_| "the bots' process ended with no report")?;

    let after = server.world().resource::<AmbitStats>();
    let each = |total: u64| total as f64 / f64::from(players) / elapsed;
    frames.sort_unstable();
    Ok(json!({
        "clients_connected": connected,
        "disconnects": disconnects,
        "rounds_per_s": (after.rounds - before.rounds) as f64 / elapsed,
        "frame_ms_p50": millis(frames[frames.len() / 2]),
        "frame_ms_p99": millis(frames[frames.len() * 99 / 100]),
        "busy_share": frames.iter().sum::<Duration>().as_secs_f64() / elapsed,
        "process_cpu_share": cpu_share,
    "heap_bytes_per_client": heap_growth.map(|bytes| bytes / players as usize),
    "inputs_per_client_per_s": each(inputs),
        "wire_bytes_per_client_per_s": each(after.wire_bytes_sent - before.wire_bytes_sent),
        "wire_bytes_from_client_per_s": each(after.wire_bytes_received - before.wire_bytes_received),
        "deferred_updates": after.deferred_updates - before.deferred_updates,
        "replicas_per_client": report["replicas_per_client"],
        "bots_connected": report["bots_connected"],
    }))
}
