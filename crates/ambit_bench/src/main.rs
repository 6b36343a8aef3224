//! Benchmarks of the real plugins. `docs/performance.md` has the methods and the figures.

mod actions;
mod arena;
mod audit;
mod bot;
mod bot_links;
mod carrier;
mod cluster;
mod crash;
mod crowd;
mod figures;
mod game;
mod heap;
mod papers;
mod peer;
mod plot;
mod recovery;
mod round;
mod scaling;
mod schedulers;
mod town;
mod traders;
mod udp;
mod udp_bots;
mod walk;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

/// Measures Ambit. Build it in release, and run nothing else meanwhile.
#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    benchmark: Benchmark,
    /// Print the result as one line of JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Benchmark {
    /// The server's time, traffic and memory while players walk, beside bevy_replicon's
    Round(round::Workload),
    /// The server's time and traffic under a real game's load: actions, NPCs and battles
    Game(game::Workload),
    /// The walk at several sizes, with a plot
    Scaling(scaling::Workload),
    /// The walk in real time over encrypted UDP or a web transport, with the bots in a second process
    Udp(udp::Workload),
    /// The second process of `udp`
    #[command(hide = true)]
    UdpBots(udp_bots::Orders),
    /// Each scheduler's fidelity and clarity when the server's budget is short
    Schedulers(schedulers::Workload),
    /// The server's cost for each Manhattan move, by evaluation
    Actions(actions::Workload),
    /// How an action game feels over a slow and lossy link
    Arena(arena::Workload),
    /// What a stored world loses when its server is killed while players trade
    Crash(crash::Workload),
    /// The second process of `crash`
    #[command(hide = true)]
    CrashServer(traders::Orders),
    /// Handoffs and failover, with server processes on a throwaway NATS and PostgreSQL
    Cluster(cluster::Workload),
    /// A server process of `cluster`
    #[command(hide = true)]
    ClusterServer(cluster::server::Orders),
    /// The source papers' experiments, with tables and plots
    Papers(papers::Workload),
    /// How long a stored world takes to open, at several sizes
    Recovery(recovery::Workload),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = match cli.benchmark {
        Benchmark::Round(workload) => Ok(round::run(&workload)),
        Benchmark::Game(workload) => Ok(game::run(&workload)),
        Benchmark::Scaling(workload) => scaling::run(&workload),
        Benchmark::Udp(workload) => udp::run(&workload),
        Benchmark::UdpBots(orders) => udp_bots::run(&orders),
        Benchmark::Schedulers(workload) => Ok(schedulers::run(&workload)),
        Benchmark::Actions(workload) => Ok(actions::run(&workload)),
        Benchmark::Arena(workload) => arena::run(&workload),
        Benchmark::Crash(workload) => crash::run(&workload),
        Benchmark::CrashServer(orders) => traders::serve(&orders),
        Benchmark::Cluster(workload) => cluster::run(&workload),
        Benchmark::ClusterServer(orders) => cluster::server::serve(&orders),
        Benchmark::Papers(workload) => papers::run(&workload),
        Benchmark::Recovery(workload) => recovery::run(&workload),
    };
    match result {
        Ok(result) if cli.json => println!("{result}"),
        Ok(result) => println!("{result:#}"),
        Err(error) => {
            eprintln!("error: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
