//! What a run does, as plain data with a text form.

mod generate;
mod step;
mod switch;
mod syntax;

use std::{
    collections::BTreeSet,
    fmt,
    str::{FromStr, SplitWhitespace},
};

pub(crate) use self::step::{ActionLevel, Event, Input, Kind, Order, Step, StoreFault};
pub use self::switch::Switch;
use self::syntax::next;

const MAX_SERVERS: u8 = 9;
/// The ids below this are the avatars'.
pub(crate) const MAX_PLAYERS: u8 = 10;

/// The servers that a game runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deployment {
    /// One server, whose own player is player 0.
    Host {
        /// Whether it has a store.
        is_stored: bool,
    },
    /// One server with no player of its own.
    Dedicated {
        /// Whether it has a store.
        is_stored: bool,
    },
    /// This many servers, each with a region.
    Cluster(u8),
    /// This many servers, which are dealt the players in turn.
    RoundRobin(u8),
}

impl Deployment {
    pub(crate) fn servers(self) -> u8 {
        match self {
            Self::Host { .. } | Self::Dedicated { .. } => 1,
            Self::Cluster(servers) | Self::RoundRobin(servers) => servers,
        }
    }

    pub(crate) fn is_stored(self) -> bool {
        !matches!(self, Self::Host { is_stored: false } | Self::Dedicated { is_stored: false })
    }

    pub(crate) fn is_cluster(self) -> bool {
        matches!(self, Self::Cluster(_) | Self::RoundRobin(_))
    }

    pub(crate) fn is_host(self) -> bool {
        matches!(self, Self::Host { .. })
    }

    fn parse(words: &mut SplitWhitespace) -> Result<Self, String> {
        Ok(match words.next().unwrap_or_default() {
            "host" => Self::Host { is_stored: false },
            "stored-host" => Self::Host { is_stored: true },
            "dedicated" => Self::Dedicated { is_stored: false },
            "stored-dedicated" => Self::Dedicated { is_stored: true },
            "cluster" => Self::Cluster(count(words, MAX_SERVERS)?),
            "round-robin" => Self::RoundRobin(count(words, MAX_SERVERS)?),
            other => {
                return Err(format!(
                    "`{other}` is none of host, stored-host, dedicated, stored-dedicated, cluster, round-robin"
                ));
            }
        })
    }
}

impl fmt::Display for Deployment {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Host { is_stored: false } => write!(formatter, "host"),
            Self::Host { is_stored: true } => write!(formatter, "stored-host"),
            Self::Dedicated { is_stored: false } => write!(formatter, "dedicated"),
            Self::Dedicated { is_stored: true } => write!(formatter, "stored-dedicated"),
            Self::Cluster(servers) => write!(formatter, "cluster {servers}"),
            Self::RoundRobin(servers) => write!(formatter, "round-robin {servers}"),
        }
    }
}

fn count(words: &mut SplitWhitespace, most: u8) -> Result<u8, String> {
    let count = next(words)?;
    if (1..=most).contains(&count) { Ok(count) } else { Err(format!("give from 1 to {most}")) }
}

/// A game, a deployment and what happens to them. It prints as text that parses back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// Decides where avatars start, which servers are dialled, and which packets suffer a fault.
    pub seed: u64,
    /// The servers.
    pub deployment: Deployment,
    pub(crate) players: u8,
    pub(crate) options: BTreeSet<Switch>,
    pub(crate) steps: Vec<Step>,
}

impl Plan {
    fn parse_line(&mut self, line: &str) -> Result<(), String> {
        let mut words = line.split_whitespace();
        match words.next() {
            None => {}
            Some("seed") => self.seed = next(&mut words)?,
            Some("deployment") => self.deployment = Deployment::parse(&mut words)?,
            Some("players") => self.players = count(&mut words, MAX_PLAYERS)?,
            Some("options") => {
                self.options = words.by_ref().map(str::parse).collect::<Result<_, _>>()?;
            }
            Some(_) => {
                words = line.split_whitespace();
                self.steps.push(Step::parse(&mut words)?);
            }
        }
        words.next().map_or(Ok(()), |extra| Err(format!("`{extra}` is one word too many")))
    }
}

impl FromStr for Plan {
    type Err = String;

    /// Passes over blank lines, and comments from `#`.
    fn from_str(text: &str) -> Result<Self, String> {
        let mut plan = Self {
            seed: 0,
            deployment: Deployment::Dedicated { is_stored: false },
            players: 1,
            options: BTreeSet::new(),
            steps: Vec::new(),
        };
        for (index, line) in text.lines().enumerate() {
            let line = line.split_once('#').map_or(line, |(before, _)| before);
            plan.parse_line(line).map_err(|cause| format!("line {}: {cause}", index + 1))?;
        }
        Ok(plan)
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        writeln!(formatter, "seed {}", self.seed)?;
        writeln!(formatter, "deployment {}", self.deployment)?;
        writeln!(formatter, "players {}", self.players)?;
        if !self.options.is_empty() {
            let options = Vec::from_iter(self.options.iter().map(Switch::to_string));
            writeln!(formatter, "options {}", options.join(" "))?;
        }
        for step in &self.steps {
            writeln!(formatter, "{step}")?;
        }
        Ok(())
    }
}
