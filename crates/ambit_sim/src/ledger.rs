//! The game's own record of what it did and what it was told. It outlives every process.

use std::{
    collections::BTreeMap,
    fmt,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{Level, Outcome};

use crate::{Failure, plan::Kind};

/// Virtual time is counted in frames of this length.
pub const FRAME: Duration = Duration::from_millis(50);
/// The store's `window`, in frames. It holds while a commit and two frames take under half of it.
pub const WINDOW: u32 = 7;
/// The store's `staleness`, in frames.
pub const STALENESS: u32 = 10;

/// A handle to the run's one [`Ledger`].
#[derive(Resource, Clone, Default)]
pub struct SharedLedger(Arc<Mutex<Ledger>>);

impl SharedLedger {
    pub fn lock(&self) -> MutexGuard<'_, Ledger> {
        // The history is wanted most of all after a panic.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A server's time from one `listen` to its end.
#[derive(Default)]
pub struct Session {
    /// For how many frames running it has been awake, with a store that works.
    pub healthy_frames: u32,
    /// What was done before these frames is promised to be stored: at level low, and above it.
    low_stored_before: u32,
    urgent_stored_before: u32,
    pub has_ended: bool,
    /// Whether it ended with no flush.
    pub has_crashed: bool,
}

impl Session {
    pub fn count_healthy_frame(&mut self, frame: u32) {
        self.healthy_frames += 1;
        if self.healthy_frames > STALENESS {
            self.low_stored_before = frame - STALENESS;
        }
        if self.healthy_frames > WINDOW {
            self.urgent_stored_before = frame - WINDOW;
        }
    }

    /// Whether it has had time to learn if it has been fenced out.
    pub fn is_settled(&self) -> bool {
        self.healthy_frames > WINDOW
    }
}

/// Where and when a master was changed, which says whether a crash may have undone that.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    pub session: usize,
    pub frame: u32,
    pub level: Level,
}

/// What the one who asked for a [`Payment`] knows of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Pending,
    Accepted,
    Rejected,
    /// No outcome is owed, or the one that came says that it cannot be known.
    Unknown,
}

/// Something that leaves numbered receipts in purses, all of them or none.
pub struct Payment {
    pub what: String,
    /// The player who submitted it, if it is an action.
    pub player: Option<u8>,
    pub level: Level,
    pub receipts: usize,
    /// How many coins it brings into the world.
    pub minted: i64,
    pub status: Status,
    /// Each time that a server applied it. After a crash there may be several.
    pub applied: Vec<Stamp>,
}

/// Something of an entity that has one value at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attribute {
    Existence,
    Parent,
    /// Its `x`, as long as only systems have moved it.
    Place,
    Purse,
    Gear,
    Secret,
    Aim,
    Relic,
    Curse,
    Armour,
    Lock,
    Dial,
    Health,
    Stride,
    /// The player who holds its grant.
    Grant,
    /// The resource.
    Day,
}

impl fmt::Display for Attribute {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What an attribute is, or was set to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Absent,
    Present,
    Text(String),
    /// A reference, by the game's id.
    Id(u16),
    /// A reference that leads to nothing in this app.
    Dangling,
    /// The ledger cannot tell.
    Any,
}

/// A reliable message between a player and a server.
pub struct Message {
    pub player: u8,
    pub is_from_player: bool,
    pub frame: u32,
    /// Whether its sender disconnected in the same frame.
    pub is_last: bool,
    pub times_heard: u32,
}

/// A client's replica of a monster went, while its avatar was close by.
pub struct Vanishing {
    pub player: u8,
    pub id: u16,
    pub frame: u32,
    pub health: Option<u32>,
}

#[derive(Default)]
pub struct Ledger {
    pub frame: u32,
    /// The game's systems and players have stopped, so that the worlds can converge.
    pub is_over: bool,
    pub history: Vec<String>,
    /// The first check that failed while the game ran.
    pub failure: Option<Failure>,
    pub sessions: Vec<Session>,
    /// Each is known by its index.
    pub payments: Vec<Payment>,
    pub kinds: BTreeMap<u16, Kind>,
    pub writes: BTreeMap<(u16, Attribute), Vec<(Stamp, Value)>>,
    /// Whether a hierarchy may have had a cycle, after which its places mean nothing.
    pub is_tangled: bool,
    /// Whether a system has taken another server's entity from its parent.
    pub has_detached_replica: bool,
    /// The attributes whose types an error has named.
    pub refused: Vec<Attribute>,
    /// Whether an error has said that undoing an action has reset skipped fields.
    pub is_told_of_undo: bool,
    pub messages: Vec<Message>,
    /// The latest message heard, by the receiving session if any, and the player.
    pub last_heard: BTreeMap<(Option<usize>, u8), usize>,
    pub vanishings: Vec<Vanishing>,
    /// By player and monster: the last frame in which its replica was at the edge of the player's sight.
    pub last_far: BTreeMap<(u8, u16), u32>,
    /// The players who heard of a monster's death in a message that named nothing.
    pub nameless_deaths: Vec<(u8, u16)>,
    /// Whether each player's app is in a session.
    pub online: BTreeMap<u8, bool>,
    /// When each player last joined a server, other than by a handoff or a failover.
    pub last_connected: BTreeMap<u8, u32>,
    /// When each player asked to log out or in.
    pub logins_and_logouts: Vec<(u8, u32)>,
    /// The frames in which a connection may have broken, and those in which packets were only slow or lost.
    pub outages: Vec<Range<u32>>,
    pub noise: Vec<Range<u32>>,
}

impl Ledger {
    pub fn note(&mut self, line: impl fmt::Display) {
        self.history.push(format!("{:4} {line}", self.frame));
    }

    pub fn fail(&mut self, kind: &str, detail: String) {
        self.failure.get_or_insert(Failure::new(kind, detail));
    }

    pub fn stamp(&self, session: usize, level: Level) -> Stamp {
        Stamp { session, frame: self.frame, level }
    }

    /// Whether the store's promises rule out that a crash has undone this.
    pub fn is_durable(&self, stamp: Stamp) -> bool {
        let session = &self.sessions[stamp.session];
        let stored_before = match stamp.level {
            Level::None | Level::Low => session.low_stored_before,
            _ => session.urgent_stored_before,
        };
        !session.has_crashed || stamp.frame < stored_before
    }

    /// Records an action that a player is about to submit, and returns its number.
    pub fn submit(&mut self, player: u8, what: String, level: Level, receipts: usize) -> u32 {
        let status = if level == Level::None { Status::Unknown } else { Status::Pending };
        let (player, applied) = (Some(player), Vec::new());
        self.add(Payment { what, player, level, receipts, minted: 0, status, applied })
    }

    /// Records coins that a server is about to add to a master's purse, and returns their number.
    pub fn mint(&mut self, stamp: Stamp, what: String, coins: i64) -> u32 {
        self.add(Payment {
            what: format!("{what} in session {}", stamp.session),
            player: None,
            level: stamp.level,
            receipts: 1,
            minted: coins,
            status: Status::Accepted,
            applied: vec![stamp],
        })
    }

    fn add(&mut self, payment: Payment) -> u32 {
        let number = self.payments.len() as u32;
        self.note(format_args!("payment {number} is {}", payment.what));
        self.payments.push(payment);
        number
    }

    pub fn apply(&mut self, number: u32, session: usize) {
        self.note(format_args!("payment {number} is applied in session {session}"));
        let stamp = self.stamp(session, self.payments[number as usize].level);
        self.payments[number as usize].applied.push(stamp);
    }

    pub fn resolve(&mut self, number: u32, outcome: &Outcome, is_in_doubt: bool) {
        self.note(format_args!("payment {number} is {outcome:?}"));
        let status = match outcome {
            Outcome::Confirmed | Outcome::Corrected => Status::Accepted,
            Outcome::Rejected(_) if is_in_doubt => Status::Unknown,
            Outcome::Rejected(_) => Status::Rejected,
            _ => Status::Unknown,
        };
        if std::mem::replace(&mut self.payments[number as usize].status, status) != Status::Pending
        {
            self.fail("second outcome", format!("payment {number} is also {outcome:?}"));
        }
    }

    /// The player's process has gone, and its pending actions with it.
    pub fn forget_process(&mut self, player: u8) {
        self.online.remove(&player);
        for payment in &mut self.payments {
            if payment.player == Some(player) && payment.status == Status::Pending {
                payment.status = Status::Unknown;
            }
        }
    }

    pub fn write(&mut self, stamp: Stamp, id: u16, attribute: Attribute, value: Value) {
        let session = stamp.session;
        self.note(format_args!("the {attribute} of {id} is {value:?} in session {session}"));
        self.writes.entry((id, attribute)).or_default().push((stamp, value));
    }

    /// Every write to an attribute, the oldest first.
    pub fn writes_to(&self, id: u16, attribute: Attribute) -> &[(Stamp, Value)] {
        self.writes.get(&(id, attribute)).map_or(&[], Vec::as_slice)
    }

    /// The values that an attribute may have now: the last that is durable, and all after it. If none
    /// is durable, the first is `otherwise`.
    pub fn possible(&self, id: u16, attribute: Attribute, otherwise: Value) -> Vec<Value> {
        let mut values = vec![otherwise];
        for (stamp, value) in self.writes_to(id, attribute) {
            if self.is_durable(*stamp) {
                values.clear();
            }
            values.push(value.clone());
        }
        values
    }

    /// Records a message that is about to be sent, and returns its number.
    pub fn send(&mut self, player: u8, is_from_player: bool, is_last: bool) -> u32 {
        let number = self.messages.len() as u32;
        let way = if is_from_player { "from" } else { "to" };
        self.note(format_args!("message {number} is sent {way} player {player}"));
        let frame = self.frame;
        self.messages.push(Message { player, is_from_player, frame, is_last, times_heard: 0 });
        number
    }

    /// `session` is the server's, or `None` if the player heard it.
    pub fn hear(&mut self, number: u32, session: Option<usize>) {
        self.note(format_args!("message {number} is heard"));
        let number = number as usize;
        let message = &mut self.messages[number];
        message.times_heard += 1;
        let latest = self.last_heard.insert((session, message.player), number);
        if message.times_heard > 1 {
            self.fail("repeated message", format!("message {number} is heard again"));
        } else if let Some(latest) = latest.filter(|latest| *latest > number) {
            self.fail("reordered message", format!("message {number} is heard after {latest}"));
        }
    }
}
