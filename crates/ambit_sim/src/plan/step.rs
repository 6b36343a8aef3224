//! One line of a plan.
//!
//! Any step is valid in any state, and does nothing if what it names is not there. So a plan stays
//! valid when steps are removed. Entities are named by the game's own ids: a player's avatar has the
//! player's number.

use std::{fmt, str::SplitWhitespace};

use serde::{Deserialize, Serialize};

use super::syntax::{next, verbs, words};

words! {
    /// What an entity is in the game.
    #[derive(Serialize, Deserialize)]
    Kind {
        /// A player's stored body, with a purse.
        Avatar "avatar",
        /// Stored, and controlled by a player.
        Pet "pet",
        /// Controlled by a player, and not stored.
        Mount "mount",
        /// Stored, with a purse that a player can pick up.
        Coin "coin",
        /// Stored, with components of many shapes.
        Crate "crate",
        /// Like a crate, but not stored.
        Prop "prop",
        /// Stored. It stays where it is until it is slain.
        Monster "monster",
        /// What a monster drops.
        Loot "loot",
    }
}

impl Kind {
    pub fn is_stored(self) -> bool {
        !matches!(self, Self::Mount | Self::Prop)
    }
}

words! {
    /// An action's consistency level.
    ActionLevel {
        None "none",
        Low "low",
        Medium "medium",
        High "high",
        Exact "exact",
    }
}

words! {
    /// What is wrong with a server's connection to the store.
    StoreFault {
        /// Nothing gets through.
        Down "down",
        /// A commit takes several frames.
        Slow "slow",
        /// The commit is made, but the answer is held up.
        Late "late",
    }
}

verbs! {
    /// What a player does.
    Input {
        Walk "walk" { x: i16, z: i16 },
        /// Moves a coin from the avatar's purse to another.
        Give "give" { to: u16, level: ActionLevel },
        /// Empties a coin's purse into the avatar's, and despawns it.
        PickUp "pick-up" { coin: u16, level: ActionLevel },
        /// Spawns a coin out of the avatar's purse.
        Drop "drop" { coin: u16, x: i16, z: i16 },
        /// Writes a crate's lock, which has a skipped field.
        Open "open" { id: u16 },
        /// Writes a crate's dial, if that is granted.
        Turn "turn" { id: u16, value: u8 },
        /// Sets a held tick input.
        Pace "pace" { pace: i8 },
        /// Makes a press, at most one in a frame.
        Stomp "stomp" {},
        /// Sends the server a message.
        Say "say" {},
        LogOut "log-out" {},
    }
}

verbs! {
    /// What a server's systems do. One that names an entity is carried out where its master is.
    Order {
        Spawn "spawn" { id: u16, kind: Kind, x: i16, z: i16 },
        /// Spawns a pet or a mount, where the player's client is.
        Summon "summon" { id: u16, kind: Kind, player: u8 },
        /// Sets down the entity's children first.
        Despawn "despawn" { id: u16 },
        /// Clones a master or a replica.
        Clone "clone" { id: u16, copy: u16 },
        Teleport "teleport" { id: u16, x: i16, z: i16 },
        /// Sets `ChildOf`, unless that could ever make a cycle.
        Attach "attach" { id: u16, parent: u16 },
        /// Sets `ChildOf`, come what may.
        Tangle "tangle" { id: u16, parent: u16 },
        Detach "detach" { id: u16 },
        /// Writes an enum that holds lists and maps, and a component that is only stored.
        Write "write" { id: u16, value: u8 },
        Aim "aim" { id: u16, target: u16 },
        /// Writes an enum that has a skipped variant.
        Bless "bless" { id: u16, value: u8 },
        /// Writes a value that cannot be encoded.
        Curse "curse" { id: u16 },
        /// Removes a required component.
        Strip "strip" { id: u16 },
        /// Inserts `Disabled`, or the game's own disabling component.
        Disable "disable" { id: u16, own: bool },
        Enable "enable" { id: u16 },
        Grant "grant" { id: u16, player: u8 },
        /// Writes a resource, on the leading server.
        Dawn "dawn" { day: u8 },
        /// Pays every purse, with no thought for who has the master.
        Rain "rain" {},
        /// Sends a player a message.
        Tell "tell" { player: u8 },
        /// Ends the session.
        Close "close" {},
    }
}

verbs! {
    /// What happens to the processes and to what is between them. `servers` is a set, with bit `n`
    /// for server `n`. Only `wait` and `pause` take their `frames` before the next step.
    Event {
        Wait "wait" { frames: u8 },
        LogIn "log-in" { player: u8 },
        KillClient "kill-client" { player: u8 },
        /// `loss` is in percent, and `delay` is the round trip and the jitter in milliseconds.
        Link "link" { player: u8, loss: u8, delay: u16, frames: u8 },
        Bus "bus" { loss: u8, delay: u16, frames: u8 },
        /// The bus carries nothing between these servers and the rest.
        Partition "partition" { servers: u16, frames: u8 },
        Store "store" { fault: StoreFault, servers: u16, frames: u8 },
        /// These servers run no frames.
        Freeze "freeze" { servers: u16, frames: u8 },
        /// Pauses `Time<Virtual>`.
        Pause "pause" { server: u8, frames: u8 },
        Kill "kill" { server: u8 },
        KillAll "kill-all" {},
        /// Sends `AppExit`.
        Exit "exit" { server: u8 },
        /// Calls `Cluster::leave`.
        Leave "leave" { server: u8 },
        /// Listens again, in a new process if the last has gone.
        Start "start" { server: u8 },
        /// Steps a server's wall clock.
        StepClock "step-clock" { server: u8, seconds: i16 },
    }
}

/// One line of a plan. Servers' numbers wrap round, so a plan also runs on fewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Player(u8, Input),
    Server(u8, Order),
    Servers(Order),
    Event(Event),
}

impl Step {
    pub(super) fn parse(words: &mut SplitWhitespace) -> Result<Self, String> {
        let mut rest = words.clone();
        let step = match rest.next() {
            Some("player") => Self::Player(next(&mut rest)?, Input::parse(&mut rest)?),
            Some("server") => Self::Server(next(&mut rest)?, Order::parse(&mut rest)?),
            Some("servers") => Self::Servers(Order::parse(&mut rest)?),
            _ => return Event::parse(words).map(Self::Event),
        };
        *words = rest;
        Ok(step)
    }
}

impl fmt::Display for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Player(player, input) => write!(formatter, "player {player} {input}"),
            Self::Server(server, order) => write!(formatter, "server {server} {order}"),
            Self::Servers(order) => write!(formatter, "servers {order}"),
            Self::Event(event) => event.fmt(formatter),
        }
    }
}
