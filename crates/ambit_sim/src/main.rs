//! The simulator's command line.

use std::{
    collections::BTreeMap,
    num::NonZero,
    path::PathBuf,
    process::ExitCode,
    sync::{Mutex, PoisonError},
    thread,
    time::Instant,
};

use ambit_sim::{Failure, Plan, Switch, run, shrink};
use clap::{Parser, Subcommand};

/// How many of the seeds that failed in one way are listed.
const LISTED_SEEDS: usize = 8;

/// Plays seeded games on seeded deployments with seeded faults, and checks the games' own ledgers.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Game features and faults that no seed may use, with commas between. `switches` lists them.
    #[arg(long, global = true, value_delimiter = ',', value_name = "NAMES")]
    without: Vec<Switch>,
    /// Leaves failing plans as they are.
    #[arg(long, global = true)]
    no_shrink: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Runs many seeds, counts the failures by kind, and shrinks the first of each kind.
    Seeds {
        /// How many.
        count: u64,
        /// The first seed.
        #[arg(long, default_value_t = 0)]
        from: u64,
        /// How many run at once. Default: one for each core.
        #[arg(long)]
        threads: Option<NonZero<usize>>,
        /// Runs each twice, and fails it if the two histories differ.
        #[arg(long)]
        twice: bool,
    },
    /// Runs one seed, and prints its plan and its history.
    Seed { seed: u64 },
    /// Runs the plan in a file, and prints its history.
    Plan { file: PathBuf },
    /// Lists the names that `--without` takes.
    Switches,
}

fn main() -> ExitCode {
    let Arguments { command, without, no_shrink } = Arguments::parse();
    let has_passed = match command {
        Command::Seeds { count, from, threads, twice } => {
            let threads = threads.or(thread::available_parallelism().ok()).map_or(1, NonZero::get);
            let batch = Batch { without, threads, twice, shrinks: !no_shrink };
            batch.run(from..from.saturating_add(count))
        }
        Command::Seed { seed } => run_one(&Plan::generate(seed, &without), !no_shrink),
        Command::Plan { file } => {
            let text = std::fs::read_to_string(&file).map_err(|cause| cause.to_string());
            match text.and_then(|text| text.parse()) {
                Ok(plan) => run_one(&plan, !no_shrink),
                Err(cause) => {
                    eprintln!("cannot read {}: {cause}", file.display());
                    return ExitCode::from(2);
                }
            }
        }
        Command::Switches => {
            for switch in Switch::ALL {
                println!("{switch}");
            }
            true
        }
    };
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run_one(plan: &Plan, shrinks: bool) -> bool {
    println!("{plan}");
    let report = run(plan);
    println!("{}\ndigest {:016x}", report.history.join("\n"), report.digest());
    let Some(failure) = report.failure else { return true };
    println!("{failure}");
    if shrinks {
        print_shrunk(plan, &failure);
    }
    false
}

fn print_shrunk(plan: &Plan, failure: &Failure) {
    let shrunk = shrink(plan, &failure.kind);
    let failure = run(&shrunk).failure.unwrap_or_else(|| failure.clone());
    println!("\n# {failure}\n{shrunk}");
}

struct Batch {
    without: Vec<Switch>,
    threads: usize,
    twice: bool,
    shrinks: bool,
}

impl Batch {
    fn run(&self, seeds: std::ops::Range<u64>) -> bool {
        let (started, count) = (Instant::now(), seeds.end - seeds.start);
        let mut failures = self.in_parallel(seeds, |seed| {
            let failure = self.run_seed(seed)?;
            println!("seed {seed}: {failure}");
            Some((seed, failure))
        });
        let took = started.elapsed();
        failures.sort_by_key(|(seed, _)| *seed);
        let mut by_kind = BTreeMap::<&str, Vec<&(u64, Failure)>>::new();
        for failed in &failures {
            by_kind.entry(&failed.1.kind).or_default().push(failed);
        }
        if self.shrinks {
            self.in_parallel(by_kind.values(), |failed| {
                let (seed, failure) = failed[0];
                print_shrunk(&Plan::generate(*seed, &self.without), failure);
                Some(())
            });
        }
        for (kind, failed) in &by_kind {
            let first = Vec::from_iter(failed.iter().take(LISTED_SEEDS).map(|(seed, _)| seed));
            println!("{:6}  {kind}, first in seeds {first:?}", failed.len());
        }
        println!("{} of {count} seeds failed, in {took:.1?}", failures.len());
        failures.is_empty()
    }

    fn run_seed(&self, seed: u64) -> Option<Failure> {
        let plan = Plan::generate(seed, &self.without);
        let report = run(&plan);
        if self.twice {
            let again = run(&plan).history;
            let length = again.len().max(report.history.len());
            if let Some(line) =
                (0..length).find(|line| again.get(*line) != report.history.get(*line))
            {
                let detail = format!("{:?}, then {:?}", report.history.get(line), again.get(line));
                return Some(Failure { kind: "not repeatable".into(), detail });
            }
        }
        report.failure
    }

    fn in_parallel<I: Iterator + Send, T: Send>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> Option<T> + Sync,
    ) -> Vec<T> {
        let items = Mutex::new(items);
        let next = || items.lock().unwrap_or_else(PoisonError::into_inner).next();
        let drain = || Vec::from_iter(std::iter::from_fn(next).filter_map(&work));
        thread::scope(|scope| {
            let threads = Vec::from_iter((0..self.threads).map(|_| scope.spawn(drain)));
            threads
                .into_iter()
                .flat_map(|thread| thread.join().expect("runs catch their panics"))
                .collect()
        })
    }
}
