//! Benchmarks of the real plugins. `docs/evaluation.md` has the method and the figures.

mod actions;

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
    /// The server's cost for each Manhattan move, by evaluation
    Actions(actions::Workload),
}

fn main() {
    let cli = Cli::parse();
    let result = match cli.benchmark {
        Benchmark::Actions(workload) => actions::run(&workload),
    };
    if cli.json { println!("{result}") } else { println!("{result:#}") }
}
