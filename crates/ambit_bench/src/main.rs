//! Benchmarks of the real plugins. `docs/performance.md` has the methods and the figures.

mod actions;
mod bot;
mod carrier;
mod figures;
mod heap;
mod peer;
mod round;
mod walk;

use clap::{Parser, Subcommand};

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
    /// The server's cost for each Manhattan move, by evaluation
    Actions(actions::Workload),
}

fn main() {
    let cli = Cli::parse();
    let result = match cli.benchmark {
        Benchmark::Round(workload) => round::run(&workload),
        Benchmark::Actions(workload) => actions::run(&workload),
    };
    if cli.json { println!("{result}") } else { println!("{result:#}") }
}
