//! The command line.

use std::{path::PathBuf, time::Duration};

use bevy_ambit::{FileError, TomlFile, inspect::Access, prelude::*};
use clap::{Parser, Subcommand, value_parser};
use manhattan_people::{Evaluator, ManhattanPlugin, Scenario};

const USUAL_ADDRESS: &str = "127.0.0.1:5000";

/// Avatars walk among walls, and turn when they bump. With no subcommand: a server, bots and a
/// window, over UDP on loopback.
#[derive(Parser, Clone)]
#[command(version)]
pub struct Cli {
    #[command(subcommand)]
    pub part: Option<Part>,
    /// Open no window; at the end, report what happened
    #[arg(long, global = true)]
    pub headless: bool,
    /// Stop after this long [default: 10 for a headless run of the whole, otherwise never]
    #[arg(long, global = true, value_name = "N", value_parser = seconds)]
    pub seconds: Option<Duration>,
    /// Take the world, the bots, the zones, the link and the rest from this TOML file; flags overrule it
    #[arg(long = "scenario", global = true, value_name = "FILE")]
    file: Option<PathBuf>,
    /// What the file and the flags come to.
    #[arg(skip)]
    pub scenario: Scenario,
    /// How many bots to run; each is a real client [default: 64]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u32).range(..=4_000))]
    bots: Option<u32>,
    /// How many walls; the same on a server and its clients [default: 1200]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u32).range(..=1_000_000))]
    walls: Option<u32>,
    /// Places the walls and steers the bots; the same on a server and its clients [default: 1]
    #[arg(long, global = true, value_name = "N")]
    seed: Option<u64>,
    /// Add this to each client's round trip [default: 0]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u64).range(..=2_000))]
    rtt_ms: Option<u64>,
    /// Lose this share of each client's packets, in each direction [default: 0.0]
    #[arg(long, global = true, value_name = "PERCENT", value_parser = percent)]
    loss: Option<f32>,
    /// Who evaluates walking and picking up; the server's choice counts [default: server]
    #[arg(long, global = true, value_enum, ignore_case = true)]
    evaluation: Option<Evaluator>,
    /// Keep the world in this file, which is made if it is missing; for a process with a server
    #[arg(long, global = true, value_name = "FILE")]
    pub world: Option<PathBuf>,
    /// Spread the town over this many servers in this process; only with no subcommand, or with `web` [default: 1]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u32).range(1..=16))]
    servers: Option<u32>,
    /// End standard output with the report as one JSON object
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand, Clone)]
pub enum Part {
    /// Run a dedicated server
    Server(Dedicated),
    /// Run a server that has a window and a player of its own
    Host(Listening),
    /// Join a server with a window, or with --headless as one bot
    Client(Joining),
    /// Join a server with bots
    Bots(Joining),
    /// Run servers and bots, and serve the game as a page; `cargo run --release -p manhattan_page` builds one and runs this
    Web(Serving),
}

#[derive(clap::Args, Clone)]
pub struct Listening {
    /// Where to listen
    #[arg(long, default_value = USUAL_ADDRESS)]
    address: String,
    /// Allow an address other than loopback; anyone who can reach it can join
    #[arg(long)]
    allow_unauthenticated: bool,
}

#[derive(clap::Args, Clone)]
pub struct Dedicated {
    #[command(flatten)]
    pub listening: Listening,
    /// Serve /metrics, /healthz and /readyz here, over HTTP
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<String>,
    /// Let every client's overlay read the server's side, or tune it too
    #[arg(long, value_name = "read|tune", value_parser = access)]
    pub remote_overlay: Option<Access>,
}

#[derive(clap::Args, Clone)]
pub struct Joining {
    /// The server: a host and a port for UDP, or a ws:// URL
    #[arg(long, default_value = USUAL_ADDRESS)]
    pub address: String,
}

#[derive(clap::Args, Clone)]
pub struct Serving {
    /// The folder with the built page
    #[arg(long, value_name = "FOLDER")]
    pub page: PathBuf,
    /// The port of the page, on loopback; 0 takes any free one
    #[arg(long, default_value_t = 8_080)]
    pub port: u16,
    /// Also serve /masters, /pause and /resume, for a test
    #[arg(long)]
    pub inspect: bool,
}

impl Joining {
    pub fn is_url(&self) -> bool {
        self.address.contains("://")
    }
}

impl Listening {
    pub fn listen(&self) -> Listen {
        let listen = Listen::on(&self.address);
        if self.allow_unauthenticated { listen.allow_unauthenticated() } else { listen }
    }
}

impl Cli {
    pub fn read_scenario(&mut self) -> Result<(), FileError> {
        let it = &mut self.scenario;
        if let Some(path) = &self.file {
            *it = Scenario::from_file(&TomlFile::read(path)?)?;
        }
        (it.bots, it.walls) = (self.bots.unwrap_or(it.bots), self.walls.unwrap_or(it.walls));
        (it.seed, it.servers) = (self.seed.unwrap_or(it.seed), self.servers.unwrap_or(it.servers));
        it.evaluation = self.evaluation.map_or(it.evaluation, Evaluation::from);
        it.link.round_trip = self.rtt_ms.map_or(it.link.round_trip, Duration::from_millis);
        it.link.loss = self.loss.map_or(it.link.loss, |percent| percent / 100.0);
        Ok(())
    }

    pub fn game(&self) -> ManhattanPlugin {
        ManhattanPlugin { world: self.world.clone(), ..self.scenario.game() }
    }

    /// The simulated link of the `nth` app.
    pub fn link(&self, nth: u32) -> SimulatedLink {
        let mut link = SimulatedLink::new(self.scenario.link);
        link.seed = self.scenario.seed.rotate_left(16) ^ u64::from(nth);
        link
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, such as 10")
}

fn access(text: &str) -> Result<Access, &'static str> {
    match text {
        "read" => Ok(Access::Read),
        "tune" => Ok(Access::Tune),
        _ => Err("give read or tune"),
    }
}

fn percent(text: &str) -> Result<f32, &'static str> {
    let percent = text.trim_end_matches('%').parse().ok();
    percent
        .filter(|percent| (0.0..100.0).contains(percent))
        .ok_or("give a number from 0 to below 100, such as 5")
}
