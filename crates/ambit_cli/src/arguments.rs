//! The command line.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use bevy_ambit_store::Location;
use clap::{Args, Parser, Subcommand, value_parser};

use crate::secrets::may_hold_password;

/// Looks after the worlds, keys and clusters of games that are made with Ambit
#[derive(Parser)]
#[command(name = "ambit", version)]
#[command(
    after_help = "Exit codes: 0 for success, 1 for a failure or a failed check, 2 for wrong arguments."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print the result, or the error, as one JSON object
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Inspect, export, import, back up or restore a stored world
    #[command(subcommand)]
    World(WorldCommand),
    /// Make the secret that a server shares with its login service
    #[command(subcommand)]
    Key(KeyCommand),
    /// Make a connect token, as a login service would
    #[command(subcommand)]
    Token(TokenCommand),
    /// Show what a cluster has on record in its world
    #[command(subcommand)]
    Cluster(ClusterCommand),
    /// Print a shell's completion script
    Completions {
        #[arg(value_enum)]
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
pub enum WorldCommand {
    /// Count a world's entities and values
    Info(World),
    /// Read every row of a world, and list what is wrong
    Check(World),
    /// Write a world as JSON Lines; its servers may be running
    Export {
        #[command(flatten)]
        source: World,
        /// Write to this file, and not to standard output
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Overwrite that file if it exists
        #[arg(long, requires = "output")]
        force: bool,
        /// Leave out the rows that fail their checksums, and name each on standard error
        #[arg(long)]
        skip_damaged: bool,
    },
    /// Make a world from an export, all or nothing
    Import {
        #[command(flatten)]
        target: World,
        /// Read this file, and not standard input
        #[arg(long, short, value_name = "FILE")]
        input: Option<PathBuf>,
        /// Overwrite the world if there is one
        #[arg(long)]
        force: bool,
    },
    /// Copy a world as it is at one moment; its servers may be running
    Backup {
        #[command(flatten)]
        source: World,
        /// Where to put the copy, which is itself a world
        #[arg(long, value_name = "BACKUP", value_parser = location)]
        to: Location,
        /// Overwrite the backup if there is one
        #[arg(long)]
        force: bool,
    },
    /// Make a world from a backup, all or nothing
    Restore {
        #[command(flatten)]
        target: World,
        /// The backup, which stays as it is
        #[arg(long, value_name = "BACKUP", value_parser = location)]
        from: Location,
        /// Overwrite the world if there is one
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct World {
    /// A world's file, or a URL such as postgres://user@host/database
    #[arg(env = "AMBIT_WORLD", hide_env_values = true, value_parser = location)]
    pub world: Location,
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Write a new key, as 32 bytes, to a file
    New {
        /// On Unix, only its owner may read it
        file: PathBuf,
        /// Overwrite the file if it exists
        #[arg(long)]
        force: bool,
    },
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Print a token in base64; it works once, on a server that is running already
    New(TokenRequest),
}

#[derive(Args)]
pub struct TokenRequest {
    /// The file with the server's key
    #[arg(long, value_name = "FILE")]
    pub key: PathBuf,
    /// The player's id
    #[arg(long, value_name = "N")]
    pub player: u64,
    /// The server's public address
    #[arg(long, value_name = "IP:PORT")]
    pub server: SocketAddr,
    /// How long the token lasts, up to a day
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(u64).range(1..=86_400))]
    pub seconds: u64,
    /// Write the token's bytes to this file, as `ConnectToken::from_bytes` reads them
    #[arg(long, short, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Overwrite that file if it exists
    #[arg(long, requires = "output")]
    pub force: bool,
}

#[derive(Subcommand)]
pub enum ClusterCommand {
    /// List the servers, with their states, regions and numbers of players
    Status(World),
    /// List the players that the cluster knows, with the server that has each
    Players(World),
}

/// A mistyped URL must not be taken for a file's name, since an import would make that file.
fn location(text: &str) -> Result<Location, &'static str> {
    let trimmed = text.trim();
    if ["postgres://", "postgresql://"].iter().any(|scheme| trimmed.starts_with(scheme)) {
        return Ok(Location::Postgres(trimmed.into()));
    }
    let is_like_url =
        text.contains("://") || text.starts_with("postgres:") || may_hold_password(text);
    if trimmed.is_empty() || text == "-" || (is_like_url && !Path::new(text).exists()) {
        return Err("give a file's name, or a URL that starts with postgres://");
    }
    Ok(Location::File(text.into()))
}
