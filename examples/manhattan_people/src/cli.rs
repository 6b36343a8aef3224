//! The command line.

use std::{path::PathBuf, sync::Arc, time::Duration};

use bevy_ambit::prelude::*;
use clap::{Parser, Subcommand, value_parser};
use manhattan_people::{City, ManhattanPlugin};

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
    /// How many bots to run; each is a real client
    #[arg(long, global = true, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(..=4_000))]
    pub bots: u32,
    /// How many walls; the same on a server and its clients
    #[arg(long, global = true, value_name = "N", default_value_t = 1_200, value_parser = value_parser!(u32).range(..=1_000_000))]
    pub walls: u32,
    /// Places the walls and steers the bots; the same on a server and its clients
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Add this to each client's round trip
    #[arg(long, global = true, value_name = "N", default_value_t = 0, value_parser = value_parser!(u64).range(..=2_000))]
    pub rtt_ms: u64,
    /// Lose this share of each client's packets, in each direction
    #[arg(long, global = true, value_name = "PERCENT", default_value_t = 0.0, value_parser = percent)]
    pub loss: f32,
    /// Who evaluates walking and picking up; the server's choice counts
    #[arg(long, global = true, value_enum, default_value_t = EvaluationFlag::Server)]
    evaluation: EvaluationFlag,
    /// Keep the world in this file, which is made if it is missing; for a process with a server
    #[arg(long, global = true, value_name = "FILE")]
    pub world: Option<PathBuf>,
    /// Spread the town over this many servers in this process; only with no subcommand
    #[arg(long, global = true, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=16))]
    pub servers: u32,
    /// End standard output with the report as one JSON object
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum EvaluationFlag {
    Server,
    Client,
    Broadcast,
}

#[derive(Subcommand, Clone)]
pub enum Part {
    /// Run a dedicated server
    Server(Listening),
    /// Run a server that has a window and a player of its own
    Host(Listening),
    /// Join a server with a window, or with --headless as one bot
    Client(Joining),
    /// Join a server with bots
    Bots(Joining),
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
pub struct Joining {
    /// The server
    #[arg(long, default_value = USUAL_ADDRESS)]
    pub address: String,
}

impl Listening {
    pub fn listen(&self) -> Listen {
        let listen = Listen::on(&self.address);
        if self.allow_unauthenticated { listen.allow_unauthenticated() } else { listen }
    }
}

impl Cli {
    pub fn game(&self) -> ManhattanPlugin {
        let evaluation = match self.evaluation {
            EvaluationFlag::Server => Evaluation::Server,
            EvaluationFlag::Client => Evaluation::Client,
            EvaluationFlag::Broadcast => Evaluation::Broadcast,
        };
        ManhattanPlugin {
            evaluation,
            world: self.world.clone(),
            ..ManhattanPlugin::new(Arc::new(City::new(self.walls as usize, self.seed)))
        }
    }

    /// The simulated link of the `nth` app.
    pub fn link(&self, nth: u32) -> SimulatedLink {
        let conditions =
            LinkConditions::default().with_round_trip(Duration::from_millis(self.rtt_ms));
        let mut link = SimulatedLink::new(conditions.with_loss(self.loss / 100.0));
        link.seed = self.seed.rotate_left(16) ^ u64::from(nth);
        link
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, such as 10")
}

fn percent(text: &str) -> Result<f32, &'static str> {
    let percent = text.trim_end_matches('%').parse().ok();
    percent
        .filter(|percent| (0.0..100.0).contains(percent))
        .ok_or("give a number from 0 to below 100, such as 5")
}
