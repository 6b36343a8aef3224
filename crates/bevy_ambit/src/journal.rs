//! What `bevy_ambit_store` needs from a server.
//! It is for Ambit's own crates, and may change in any release.
//!
//! A store takes *cuts* of the world between [`DetectChanges`](crate::AmbitSystems::DetectChanges) and
//! [`Send`](crate::AmbitSystems::Send), when no action is half done. The server keeps back what must
//! not be heard of yet until the store says that the cut which holds it is safe.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bevy::{platform::collections::HashMap, prelude::*};

use crate::{
    AmbitSettings, Level, NetId, Owned, PlayerId, Rejection, Replicated, WorldClock,
    action::ServerActions,
    components::Filed,
    queries::with_query,
    registry::Registry,
    server::{Connection, MasterTable, Seat, Seats},
};
pub use crate::{
    grant::{grant_where, granted_types, regranted},
    hierarchy::{ancestors, descendants},
    motion::halt,
    registry::undo_change,
    server::Doomed,
    unload::{unload, while_loading, without_spawns},
};

/// How far each counter jumps in a restart, past what was handed out after the last cut. A client may
/// still name those, and must not hit something else.
const ID_MARGIN: u64 = 1 << 14;
const SEAT_MARGIN: u64 = 1 << 8;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// It is disabled only because it, or an ancestor, is of a player who is not in the game.
#[derive(Component, Debug)]
pub struct Stowed;

/// Insert it to have a store opened and closed with each session that this app serves.
#[derive(Resource, Clone, Copy)]
pub struct StoreHooks {
    open: fn(&mut World) -> Result<(), String>,
    close: fn(&mut World),
}

impl StoreHooks {
    /// `open` runs before any client can join. Its error keeps the session from starting, and is
    /// reported as [`AmbitError::Store`](crate::AmbitError::Store). `close` runs when all have left.
    pub fn new(open: fn(&mut World) -> Result<(), String>, close: fn(&mut World)) -> Self {
        Self { open, close }
    }

    pub(crate) fn open(world: &mut World) -> Result<(), String> {
        world.get_resource::<Self>().copied().map_or(Ok(()), |hooks| (hooks.open)(world))
    }

    pub(crate) fn close(world: &mut World) {
        world.get_resource::<Self>().copied().into_iter().for_each(|hooks| (hooks.close)(world));
    }
}

/// Where a server had got to, so that after a restart its ids are still new and its clock goes on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bookmark {
    /// The [world time](WorldClock).
    pub time: Duration,
    /// The counters from which ids are made.
    pub counters: [u64; 3],
}

/// The server's part of a cut.
#[derive(Debug)]
#[non_exhaustive]
pub struct Cut {
    /// For [`Journal::set_stored`].
    pub number: u64,
    /// For [`Journal::open`].
    pub bookmark: Bookmark,
    /// Which of each player's actions the cut holds, if that has changed. Keep the latest of each for
    /// [`Journal::open`]. Another release may ignore them.
    pub sessions: Vec<(PlayerId, Vec<u8>)>,
    /// The players who have been gone too long to resume, so that theirs can be dropped.
    pub expired: Vec<PlayerId>,
}

type Deferred = Box<dyn FnOnce(&mut World, Result<(), Rejection>) + Send + Sync>;

/// Exists while a store is open.
#[derive(Resource)]
pub struct Journal {
    /// Whether nothing goes to any client until the actions of level medium and high before it are
    /// stored. Those of level exact are always kept from their parties and onlookers.
    pub holds_replication: bool,
    /// Whether the store cannot keep up. Actions that would have to be kept back are then refused.
    pub is_behind: bool,
    next_cut: u64,
    stored: u64,
    is_urgent: bool,
    /// The cuts that every connection must wait for, and that a new one must.
    everyone_needs: u64,
    newcomers_need: u64,
    /// What a host's own player is told once a cut is stored.
    deferred: VecDeque<(u64, Deferred)>,
    restored: HashMap<PlayerId, Vec<u8>>,
    departed: HashMap<PlayerId, Vec<u8>>,
    /// The stored sessions that have no seat here, each with the time since which that has been so.
    vacated: BTreeMap<PlayerId, Duration>,
    next_sweep: Duration,
}

impl Journal {
    /// Starts a journal from the last cut that was stored, if there is one.
    pub fn open(world: &mut World, last: Option<Bookmark>, sessions: Vec<(PlayerId, Vec<u8>)>) {
        if let Some(Bookmark { time, counters: [ids, seats, unnumbered] }) = last {
            world.resource_mut::<WorldClock>().skip_to(time);
            world.resource_mut::<MasterTable>().reserve_ids(ids.saturating_add(ID_MARGIN));
            let last_serial = &mut world.resource_mut::<Seats>().into_inner().last_serial;
            *last_serial =
                (seats.saturating_add(SEAT_MARGIN) % 0xff_ffff).max((*last_serial).into()) as u32;
            let last = &mut world.resource_mut::<ServerActions>().into_inner().unnumbered;
            *last = unnumbered.saturating_add(ID_MARGIN).max(*last);
        }
        let now = world.resource::<WorldClock>().now();
        world.insert_resource(Self {
            vacated: sessions.iter().map(|(player, _)| (*player, now)).collect(),
            next_sweep: now,
            holds_replication: false,
            is_behind: false,
            next_cut: 1,
            stored: 0,
            is_urgent: false,
            everyone_needs: 0,
            newcomers_need: 0,
            deferred: VecDeque::new(),
            restored: sessions.into_iter().collect(),
            departed: HashMap::new(),
        });
    }

    /// Ends the journal. An action of the app's own player that is not stored by now is rejected.
    pub fn close(world: &mut World) {
        let Some(journal) = world.remove_resource::<Self>() else { return };
        for (cut, tell) in journal.deferred {
            tell(world, if cut <= journal.stored { Ok(()) } else { Err(Rejection::NotConnected) });
        }
    }

    /// Takes a cut. Store it whole, with every change to the world since the last.
    ///
    /// # Panics
    ///
    /// If no journal is open.
    pub fn cut(world: &mut World) -> Cut {
        let mut journal = world.resource_mut::<Self>();
        let (number, mut sessions) = (journal.next_cut, std::mem::take(&mut journal.departed));
        (journal.next_cut, journal.is_urgent) = (number + 1, false);
        with_query::<&mut Seat, (), _>(world, |world, seats| {
            sessions.extend(seats.iter_mut(world).filter_map(|mut seat| seat.save()));
        });
        let counters = [
            world.resource::<MasterTable>().last_id(),
            world.resource::<Seats>().last_serial.into(),
            world.resource::<ServerActions>().unnumbered,
        ];
        let bookmark = Bookmark { time: world.resource::<WorldClock>().now(), counters };
        let expired = Self::take_expired(world);
        sessions.retain(|player, _| !expired.contains(player));
        Cut { number, bookmark, sessions: sessions.into_iter().collect(), expired }
    }

    fn take_expired(world: &mut World) -> Vec<PlayerId> {
        let now = world.resource::<WorldClock>().now();
        // A client gives up after its timeout and its grace. Its own timeout may be the longer.
        let &AmbitSettings { timeout, reconnect_grace, .. } = world.resource();
        let kept_for = timeout.saturating_add(reconnect_grace).saturating_mul(2);
        let Self { vacated, restored, next_sweep, .. } = world.resource_mut::<Self>().into_inner();
        if now < *next_sweep {
            return Vec::new();
        }
        *next_sweep = now + SWEEP_INTERVAL;
        let expired = vacated.extract_if(.., |_, since| now.saturating_sub(*since) > kept_for);
        let expired = Vec::from_iter(expired.map(|(player, _)| player));
        for player in &expired {
            restored.remove(player);
        }
        expired
    }

    /// Makes this server the one that drops these players' stored sessions, unless they come back.
    pub fn adopt_sessions(world: &mut World, players: &[PlayerId]) {
        let now = world.resource::<WorldClock>().now();
        for player in players {
            if !world.resource::<Seats>().by_player.contains_key(player) {
                world.resource_mut::<Self>().vacated.insert(*player, now);
            }
        }
    }

    /// Whether anything of level medium or above has happened since the last cut.
    pub fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    /// Makes the next cut urgent, and keeps nothing back.
    pub fn hasten(&mut self) {
        self.is_urgent = true;
    }

    /// Makes the next cut awaited, as an exact action does.
    pub fn demand(&mut self) {
        (self.is_urgent, self.newcomers_need) = (true, self.next_cut);
    }

    /// The latest cut that anyone waits for, or has waited for.
    pub fn awaited(&self) -> u64 {
        self.newcomers_need
    }

    /// Notes a change at this level. The server notes its actions itself.
    pub fn note(&mut self, level: Level) {
        self.is_urgent |= level >= Level::Medium;
        if self.keeps_back(level) {
            self.newcomers_need = self.next_cut;
        }
        if self.holds_replication && level >= Level::Medium {
            self.everyone_needs = self.next_cut;
        }
    }

    /// Says that this cut, and so every earlier one, will survive a crash.
    pub fn set_stored(&mut self, cut: u64) {
        self.stored = self.stored.max(cut);
    }

    /// Whether anyone waits to hear of something in the next cut.
    pub fn is_awaited(&self) -> bool {
        self.newcomers_need == self.next_cut
    }

    fn keeps_back(&self, level: Level) -> bool {
        level == Level::Exact || (self.holds_replication && level >= Level::Medium)
    }

    pub(crate) fn refuses(&self, level: Level) -> bool {
        self.is_behind && self.keeps_back(level)
    }

    /// The last cut whose messages a connection may be sent, and the one that every connection must
    /// wait for. An exact action keeps its own writes back, so while the store is behind all else may
    /// go, unless the connection has been told something that `must_wait_for` a cut.
    pub(crate) fn progress(&self, must_wait_for: u64) -> (u64, u64) {
        let may_go = self.is_behind && !self.holds_replication && must_wait_for <= self.stored;
        (if may_go { u64::MAX } else { self.stored }, self.everyone_needs)
    }

    pub(crate) fn take_session(&mut self, player: PlayerId) -> Option<Vec<u8>> {
        self.restored.remove(&player)
    }

    pub(crate) fn offer_session(&mut self, player: PlayerId, stored: Option<Vec<u8>>) {
        let latest = self.departed.get(&player).cloned().or(stored);
        self.restored.extend(latest.map(|session| (player, session)));
    }

    /// A player's seat has gone. `session` is its state, unless the store has that already.
    pub(crate) fn note_departure(
        &mut self,
        player: PlayerId,
        session: Option<Vec<u8>>,
        now: Duration,
    ) {
        self.departed.extend(session.map(|session| (player, session)));
        self.vacated.insert(player, now);
    }

    /// The player has a seat, here or on the server that it has been handed to.
    pub(crate) fn keep_session(&mut self, player: PlayerId) {
        self.vacated.remove(&player);
    }
}

/// Spawns a master with the id that it had before a restart. A master that already has that id gets
/// a new one, so call this after [`Journal::open`], and before any client has joined.
pub fn respawn(world: &mut World, id: u64) -> Entity {
    let id = ambit_core::NetId(id);
    if let Some(other) = world.resource::<crate::NetIds>().find(id) {
        world.entity_mut(other).remove::<Replicated>().insert(Replicated);
    }
    let row = world.resource_mut::<MasterTable>().insert_as(id);
    world.spawn((Filed { row }, Owned, NetId(id), Replicated)).id()
}

/// How many components one of this type requires. Inserting in this order puts each before any that
/// requires it.
pub fn count_required(world: &World, component: std::any::TypeId) -> usize {
    let components = world.components();
    let info = components.get_id(component).and_then(|id| components.get_info(id));
    info.map_or(0, |info| info.required_components().iter_ids().count())
}

/// The level of a replicated component or resource type.
pub fn level_of<T: Component>(world: &World) -> Option<Level> {
    let registry = world.resource::<Registry>();
    Some(registry.component(registry.kind_of::<T>()?).level)
}

/// Keeps back what goes to a remote client from now on, until all that is kept from anyone is stored.
pub(crate) fn keep_back(world: &mut World, client: Entity) {
    let Some(needs) = world.get_resource::<Journal>().map(|journal| journal.newcomers_need) else {
        return;
    };
    let connection = world.get::<Seat>(client).and_then(|seat| seat.connection);
    if let Some(mut connection) = connection.and_then(|it| world.get_mut::<Connection>(it)) {
        connection.needs_cut = needs;
    }
}

/// Calls `tell` once the next cut is stored, or with a rejection if it never is.
pub(crate) fn once_stored(
    world: &mut World,
    tell: impl FnOnce(&mut World, Result<(), Rejection>) + Send + Sync + 'static,
) {
    match world.get_resource_mut::<Journal>().map(Mut::into_inner) {
        Some(journal) => journal.deferred.push_back((journal.next_cut, Box::new(tell))),
        None => tell(world, Ok(())),
    }
}

pub(crate) fn tell_what_is_stored(world: &mut World) {
    while let Some(journal) = world.get_resource_mut::<Journal>().map(Mut::into_inner)
        && let Some((_, tell)) = journal.deferred.pop_front_if(|(cut, _)| *cut <= journal.stored)
    {
        tell(world, Ok(()));
    }
}
