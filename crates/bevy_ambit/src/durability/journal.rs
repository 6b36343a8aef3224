//! Numbers a store's checkpoints, and keeps track of what waits for each.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::rejection::Rejection;
use bevy::{ecs::system::SystemParam, platform::collections::HashMap, prelude::*};

use super::commits::COMMIT_HOOK;
use crate::{
    action::server::{hooks::CommitHook, submission::ActionCounters},
    connection::server::session::{Session, Sessions},
    io::token::PlayerId,
    replication::components::MasterTable,
    shared::{clock::WorldClock, level::Level, settings::AmbitSettings, steps::as_step},
};

/// How far each counter jumps in a restart, past what was handed out after the last checkpoint. A client may
/// still name those, and must not hit something else.
const ID_MARGIN: u64 = 1 << 14;
const SERIAL_MARGIN: u64 = 1 << 8;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Where a server had got to, so that after a restart its ids are still new and its clock goes on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryPoint {
    /// The [world time](WorldClock).
    pub time: Duration,
    /// The counters from which ids are made.
    pub counters: [u64; 3],
}

/// The server's part of a checkpoint.
#[derive(Debug)]
#[non_exhaustive]
pub struct Checkpoint {
    /// For [`Journal::set_stored`].
    pub number: u64,
    /// For [`Journal::open`].
    pub recovery_point: RecoveryPoint,
    /// Which of each player's actions the checkpoint holds, if that has changed. Keep the latest of each for
    /// [`Journal::open`]. Another release may ignore them.
    pub sessions: Vec<(PlayerId, Vec<u8>)>,
    /// The players who have been gone too long to resume, so that theirs can be dropped.
    pub expired: Vec<PlayerId>,
}

pub(crate) type Deferred = Box<dyn FnOnce(&mut World, Result<(), Rejection>) + Send + Sync>;

/// Exists while a store is open.
#[derive(Resource)]
pub struct Journal {
    /// Whether nothing goes to any client until the actions of level medium and high before it are
    /// stored. Those of level exact are always kept from their parties and onlookers.
    pub holds_replication: bool,
    /// Whether the store cannot keep up. Actions that would have to be kept back are then refused.
    pub is_behind: bool,
    next_checkpoint: u64,
    stored: u64,
    is_urgent: bool,
    /// The checkpoints that every connection must wait for, and that a new one must.
    everyone_needs: u64,
    newcomers_need: u64,
    /// What a host's own player is told once a checkpoint is stored.
    deferred: VecDeque<(u64, Deferred)>,
    restored: HashMap<PlayerId, Vec<u8>>,
    departed: HashMap<PlayerId, Vec<u8>>,
    /// The stored sessions that have no session here, each with the time since which that has been so.
    vacated: BTreeMap<PlayerId, Duration>,
    next_sweep: Duration,
}

/// What [`Journal::open`] and [`Journal::checkpoint`] read and set.
#[derive(SystemParam)]
pub struct Counters<'w> {
    clock: ResMut<'w, WorldClock>,
    masters: ResMut<'w, MasterTable>,
    sessions: ResMut<'w, Sessions>,
    actions: ResMut<'w, ActionCounters>,
}

/// What [`Journal::checkpoint`] saves besides those.
#[derive(SystemParam)]
pub struct LiveSessions<'w, 's> {
    all: Query<'w, 's, &'static mut Session>,
    settings: Res<'w, AmbitSettings>,
}

impl Journal {
    /// A system that starts a journal from the last checkpoint that was stored, if there is one, and the stored sessions.
    pub fn open(
        In((last, sessions)): In<(Option<RecoveryPoint>, Vec<(PlayerId, Vec<u8>)>)>,
        mut counters: Counters,
        mut commands: Commands,
    ) {
        if let Some(RecoveryPoint { time, counters: [ids, serials, unnumbered] }) = last {
            counters.clock.skip_to(time);
            counters.masters.reserve_ids(ids.saturating_add(ID_MARGIN));
            let last_serial = &mut counters.sessions.last_serial;
            *last_serial = (serials.saturating_add(SERIAL_MARGIN) % 0xff_ffff)
                .max((*last_serial).into()) as u32;
            counters.actions.unnumbered =
                unnumbered.saturating_add(ID_MARGIN).max(counters.actions.unnumbered);
        }
        let now = counters.clock.now();
        commands.insert_resource(COMMIT_HOOK);
        commands.insert_resource(Self {
            vacated: sessions.iter().map(|(player, _)| (*player, now)).collect(),
            next_sweep: now,
            holds_replication: false,
            is_behind: false,
            next_checkpoint: 1,
            stored: 0,
            is_urgent: false,
            everyone_needs: 0,
            newcomers_need: 0,
            deferred: VecDeque::new(),
            restored: sessions.into_iter().collect(),
            departed: HashMap::new(),
        });
    }

    /// A system that ends the journal. An action of the app's own player that is not stored by now is rejected.
    pub fn close(journal: Option<ResMut<Self>>, mut commands: Commands) {
        let Some(mut journal) = journal else { return };
        commands.remove_resource::<Self>();
        commands.remove_resource::<CommitHook>();
        for (checkpoint, tell) in std::mem::take(&mut journal.deferred) {
            let stored =
                if checkpoint <= journal.stored { Ok(()) } else { Err(Rejection::NotConnected) };
            commands.queue(move |world: &mut World| tell(world, stored));
        }
    }

    /// A system that takes a checkpoint. Store it whole, with every change to the world since the last.
    pub fn checkpoint(
        mut journal: ResMut<Self>,
        counters: Counters,
        mut live: LiveSessions,
    ) -> Checkpoint {
        let (number, mut sessions) =
            (journal.next_checkpoint, std::mem::take(&mut journal.departed));
        journal.next_checkpoint += 1;
        journal.is_urgent = false;
        sessions.extend(live.all.iter_mut().filter_map(|mut session| session.save()));
        let time = counters.clock.now();
        let counters = [
            counters.masters.last_id(),
            counters.sessions.last_serial.into(),
            counters.actions.unnumbered,
        ];
        let expired = journal.take_expired(time, &live.settings);
        sessions.retain(|player, _| !expired.contains(player));
        Checkpoint {
            number,
            recovery_point: RecoveryPoint { time, counters },
            sessions: sessions.into_iter().collect(),
            expired,
        }
    }

    fn take_expired(&mut self, now: Duration, settings: &AmbitSettings) -> Vec<PlayerId> {
        if now < self.next_sweep {
            return Vec::new();
        }
        self.next_sweep = now + SWEEP_INTERVAL;
        // A client gives up after its timeout and its grace. Its own timeout may be the longer.
        let kept_for = settings.timeout.saturating_add(settings.reconnect_grace).saturating_mul(2);
        let expired = self.vacated.extract_if(.., |_, since| now.saturating_sub(*since) > kept_for);
        let expired = Vec::from_iter(expired.map(|(player, _)| player));
        for player in &expired {
            self.restored.remove(player);
        }
        expired
    }

    /// A system that makes this server the one that drops these players' stored sessions, unless they come back.
    pub fn adopt_sessions(
        InRef(players): InRef<[PlayerId]>,
        mut journal: ResMut<Self>,
        counters: Counters,
    ) {
        for player in
            players.iter().filter(|player| !counters.sessions.by_player.contains_key(player))
        {
            journal.vacated.insert(*player, counters.clock.now());
        }
    }

    /// Calls `tell` once the next checkpoint is stored, or with a rejection if it never is.
    pub(crate) fn once_stored(&mut self, tell: Deferred) {
        self.deferred.push_back((self.next_checkpoint, tell));
    }

    /// Whether anything of level medium or above has happened since the last checkpoint.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// Makes the next checkpoint urgent, and keeps nothing back.
    pub fn request_urgent_checkpoint(&mut self) {
        self.is_urgent = true;
    }

    /// Makes the next checkpoint awaited, as an exact action does.
    pub fn demand(&mut self) {
        self.is_urgent = true;
        self.newcomers_need = self.next_checkpoint;
    }

    /// The latest checkpoint that anyone waits for, or has waited for.
    pub fn awaited(&self) -> u64 {
        self.newcomers_need
    }

    /// Notes a change at this level. The server notes its actions itself.
    pub fn note(&mut self, level: Level) {
        self.is_urgent |= level >= Level::Medium;
        if self.keeps_back(level) {
            self.newcomers_need = self.next_checkpoint;
        }
        if self.holds_replication && level >= Level::Medium {
            self.everyone_needs = self.next_checkpoint;
        }
    }

    /// Says that this checkpoint, and so every earlier one, will survive a crash.
    pub fn set_stored(&mut self, checkpoint: u64) {
        self.stored = self.stored.max(checkpoint);
    }

    /// Whether anyone waits to hear of something in the next checkpoint.
    pub fn is_awaited(&self) -> bool {
        self.newcomers_need == self.next_checkpoint
    }

    fn keeps_back(&self, level: Level) -> bool {
        level == Level::Exact || (self.holds_replication && level >= Level::Medium)
    }

    pub(crate) fn refuses(&self, level: Level) -> bool {
        self.is_behind && self.keeps_back(level)
    }

    /// The last checkpoint whose messages a connection may be sent, and the one that every connection must
    /// wait for. An exact action keeps its own writes back, so while the store is behind all else may
    /// go, unless the connection has been told something that `must_wait_for` a checkpoint.
    pub(crate) fn progress(&self, must_wait_for: u64) -> (u64, u64) {
        let may_go = self.is_behind && !self.holds_replication && must_wait_for <= self.stored;
        (if may_go { u64::MAX } else { self.stored }, self.everyone_needs)
    }

    pub(crate) fn take_session(&mut self, player: PlayerId) -> Option<Vec<u8>> {
        self.restored.remove(&player)
    }

    #[cfg(feature = "sharding")]
    pub(crate) fn offer_session(&mut self, player: PlayerId, stored: Option<Vec<u8>>) {
        let latest = self.departed.get(&player).cloned().or(stored);
        self.restored.extend(latest.map(|session| (player, session)));
    }

    /// A player's session has gone. `session` is its state, unless the store has that already.
    pub(crate) fn note_departure(
        &mut self,
        player: PlayerId,
        session: Option<Vec<u8>>,
        now: Duration,
    ) {
        self.departed.extend(session.map(|session| (player, session)));
        self.vacated.insert(player, now);
    }

    /// The player has a session, here or on the server that it has been handed to.
    pub(crate) fn keep_session(&mut self, player: PlayerId) {
        self.vacated.remove(&player);
    }
}

pub(crate) fn tell_what_is_stored(mut journal: ResMut<Journal>, mut commands: Commands) {
    let stored = journal.stored;
    while let Some((_, tell)) =
        journal.deferred.pop_front_if(|(checkpoint, _)| *checkpoint <= stored)
    {
        commands.queue(as_step(move |world: &mut World| tell(world, Ok(()))));
    }
}
