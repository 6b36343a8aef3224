//! The program outside a browser: all of the demo in one process, or one part.

use std::{
    io::{IsTerminal, stderr},
    process::ExitCode,
    time::Duration,
};

use bevy::{
    log::{BoxedFmtLayer, LogPlugin, tracing_subscriber},
    prelude::*,
};
use clap::{CommandFactory, Parser, error::ErrorKind};

#[cfg(feature = "gui")]
use crate::window::play;
use crate::{
    cli::{Cli, Dedicated, Part},
    headless, site,
};

const HEADLESS_LENGTH: Duration = Duration::from_secs(10);

pub fn run() -> ExitCode {
    let mut cli = Cli::parse();
    if let Err(error) = cli.read_scenario() {
        eprintln!("error: {error}");
        return ExitCode::from(2);
    }
    if cli.world.is_some() && matches!(cli.part, Some(Part::Client(_) | Part::Bots(_))) {
        let advice = "only a server keeps the world; give --world to `server` or `host`";
        Cli::command().error(ErrorKind::ArgumentConflict, advice).exit();
    }
    if cli.scenario.servers > 1 && matches!(cli.part, Some(Part::Server(_) | Part::Host(_))) {
        let advice = "several servers share one process with their bots; run them with no subcommand, or give --servers 1";
        Cli::command().error(ErrorKind::ArgumentConflict, advice).exit();
    }
    // The log is global, and this process may run many apps.
    App::new().add_plugins(LogPlugin { fmt_layer: plain_log, ..default() });

    if !cli.headless && !matches!(cli.part, Some(Part::Server(_) | Part::Bots(_) | Part::Web(_))) {
        match play(&cli) {
            Ok(code) => return code,
            Err(cause) => {
                let length = *cli.seconds.get_or_insert(HEADLESS_LENGTH);
                eprintln!("No window: {cause}. Running headless for {length:?} instead.");
            }
        }
    }
    let report = match &cli.part {
        None => headless::run_whole(&cli, cli.seconds.unwrap_or(HEADLESS_LENGTH)),
        Some(Part::Server(server)) => headless::run_server(&cli, server),
        Some(Part::Host(listening)) => {
            let server =
                Dedicated { listening: listening.clone(), metrics: None, remote_overlay: None };
            headless::run_server(&cli, &server)
        }
        Some(Part::Web(serving)) => site::run(&cli, serving),
        Some(Part::Client(joining)) => headless::run_bots(&cli, 1, joining),
        Some(Part::Bots(joining)) => headless::run_bots(&cli, cli.scenario.bots, joining),
    };
    report.map_or(ExitCode::FAILURE, |report| report.finish(cli.json))
}

/// Short lines on standard error, coloured only for a terminal.
fn plain_log(_: &mut App) -> Option<BoxedFmtLayer> {
    let layer = tracing_subscriber::fmt::layer().without_time().with_target(false);
    Some(Box::new(layer.with_ansi(stderr().is_terminal()).with_writer(stderr)))
}

#[cfg(not(feature = "gui"))]
fn play(_: &Cli) -> Result<ExitCode, &'static str> {
    Err("this build lacks the `gui` feature")
}
