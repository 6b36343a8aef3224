//! The `ambit` command: inspects, exports and backs up a stored world, makes keys and tokens, and shows a cluster.

mod arguments;
mod cluster;
mod error;
mod export;
mod output;
mod secrets;
mod tokens;
mod world;

use std::{io::Write, process::ExitCode};

use clap::{CommandFactory, Parser};

use self::{
    arguments::{Arguments, ClusterCommand, Command, KeyCommand, TokenCommand, WorldCommand},
    error::Error,
    output::Report,
};

fn main() -> ExitCode {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(usage) => {
            let text = usage.to_string();
            let safe = secrets::redact(&text);
            if usage.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
                print_json_error(safe.trim_start_matches("error: ").trim_end());
            } else if safe == text {
                usage.exit();
            } else {
                eprint!("{safe}");
            }
            return ExitCode::from(2);
        }
    };
    let is_json = arguments.json;
    let print = |report: Report| match report.print(is_json) {
        Err(cause) if !has_reader_left(&cause) => Err(Error::Output(cause)),
        _ => Ok(report.is_success),
    };
    match run(arguments.command).and_then(|report| report.map_or(Ok(true), print)) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(Error::Output(cause)) if has_reader_left(&cause) => ExitCode::SUCCESS,
        Err(error) => {
            let message = secrets::redact(&error.to_string());
            if is_json {
                print_json_error(&message);
            } else {
                eprintln!("error: {message}");
            }
            ExitCode::FAILURE
        }
    }
}

/// As after `| head`, when the reader has all that it wants. That is no failure, and hides none.
fn has_reader_left(cause: &std::io::Error) -> bool {
    cause.kind() == std::io::ErrorKind::BrokenPipe
}

fn print_json_error(message: &str) {
    eprintln!("{}", serde_json::json!({ "error": message }));
}

/// There is no report if the command's own data has gone to standard output.
fn run(command: Command) -> Result<Option<Report>, Error> {
    let report = match command {
        Command::World(WorldCommand::Info(it)) => world::info(&it.world)?,
        Command::World(WorldCommand::Check(it)) => world::check(&it.world)?,
        Command::World(WorldCommand::Export { source, output, force, skip_damaged }) => {
            return world::export(&source.world, output.as_deref(), force, skip_damaged);
        }
        Command::World(WorldCommand::Import { target, input, force }) => {
            world::import(&target.world, input.as_deref(), force)?
        }
        Command::World(WorldCommand::Backup { source, to, force }) => {
            world::copy(&source.world, &to, force)?
        }
        Command::World(WorldCommand::Restore { target, from, force }) => {
            world::copy(&from, &target.world, force)?
        }
        Command::Key(KeyCommand::New { file, force }) => tokens::new_key(&file, force)?,
        Command::Token(TokenCommand::New(request)) => tokens::new_token(&request)?,
        Command::Cluster(ClusterCommand::Status(it)) => cluster::status(&it.world)?,
        Command::Cluster(ClusterCommand::Players(it)) => cluster::players(&it.world)?,
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "ambit", &mut script);
            std::io::stdout().write_all(&script).map_err(Error::Output)?;
            return Ok(None);
        }
    };
    Ok(Some(report))
}
