//! Where a world is kept, and how soon.

use std::{fmt, path::PathBuf, time::Duration};

use bevy::prelude::*;

/// Where a world is kept.
#[derive(Clone, PartialEq, Eq, Reflect)]
#[reflect(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Location {
    /// A redb file.
    File(PathBuf),
    /// A PostgreSQL database, by URL. Reflection does not show the URL, which may hold a password.
    Postgres(#[reflect(ignore)] String),
}

/// Leaves out a URL's user, password and options.
impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) => write!(formatter, "{}", path.display()),
            Self::Postgres(url) => {
                write!(
                    formatter,
                    "PostgreSQL at {}",
                    hosts_and_database(url).unwrap_or("the given address")
                )
            }
        }
    }
}

/// A URL's hosts and database. `None` if a mistake in the URL may have put some of the password there.
fn hosts_and_database(url: &str) -> Option<&str> {
    let url = url.trim();
    let rest = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://"))?;
    let (before_options, options) = rest.split_once('?').unwrap_or((rest, ""));
    let place = before_options.rsplit('@').next()?;
    let has_valid_port = |host: &str| {
        let port = host.rsplit(']').next().and_then(|end| end.split_once(':'));
        port.is_none_or(|(_, port)| port.parse::<u16>().is_ok())
    };
    let hosts = place.split('/').next()?;
    (!options.contains('@') && hosts.split(',').all(has_valid_port)).then_some(place)
}

impl fmt::Debug for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// The store's settings. Change the resource at any time.
///
/// | after something of level | the world is stored |
/// | --- | --- |
/// | none | Nothing calls for it, and such components are never stored. |
/// | low | within [`staleness`](Self::staleness) |
/// | medium, high | within [`window`](Self::window) |
/// | exact | at once, and before any party hears of it |
#[derive(Resource, Clone, Debug, Reflect)]
#[reflect(Resource, Clone, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    /// Read when a session starts, so one app can open several saves in turn.
    pub location: Location,
    /// How long a low change, such as walking, may stay unstored. Default: 1 s.
    pub staleness: Duration,
    /// How long a medium or high change, a spawn or a despawn may stay unstored. This bound
    /// holds while a commit and two frames take under half of it. Default: 100 ms.
    pub window: Duration,
    /// Whether nothing goes to any client until the medium and high changes before it are stored,
    /// so that nobody sees what a crash then undoes. Default: false.
    pub hold_replication: bool,
    /// When a commit has taken this long, the store counts as behind: it reports that, and actions
    /// that nobody may hear of before they are stored are refused. Default: 1 s.
    pub max_lag: Duration,
    /// How long ending the session or the app waits for the last commit. Default: 10 s.
    pub flush_timeout: Duration,
}

impl StoreSettings {
    /// The defaults, for a world kept at `location`.
    pub fn at(location: Location) -> Self {
        Self {
            location,
            staleness: Duration::from_secs(1),
            window: Duration::from_millis(100),
            hold_replication: false,
            max_lag: Duration::from_secs(1),
            flush_timeout: Duration::from_secs(10),
        }
    }
}
