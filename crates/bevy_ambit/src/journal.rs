//! What `bevy_ambit_store` needs from a server.
//! It is for Ambit's own crates, and may change in any release.
//!
//! A store takes *cuts* of the world between [`DetectChanges`](crate::AmbitSystems::DetectChanges) and
//! [`Send`](crate::AmbitSystems::Send), when no action is half done. The server keeps back what must
//! not be heard of yet until the store says that the cut which holds it is safe.

use std::{collections::VecDeque, time::Duration};

use bevy::{platform::collections::HashMap, prelude::*};

use crate::{
    Level, NetId, Owned, PlayerId, Rejection, Replicated, WorldClock,
    action::ServerActions,
    components::Filed,
    registry::Registry,
    server::{Connection, MasterTable, Seat, Seats},
};

/// How far each counter jumps in a restart, past what was handed out after the last cut. A client may
/// still name those, and must not hit something else.
const ID_MARGIN: u64 = 1 << 14;
const SEAT_MARGIN: u64 = 1 << 8;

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
        world.insert_resource(Self {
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
        sessions
            .extend(world.query::<&mut Seat>().iter_mut(world).filter_map(|mut seat| seat.save()));
        let counters = [
            world.resource::<MasterTable>().last_id(),
            world.resource::<Seats>().last_serial.into(),
            world.resource::<ServerActions>().unnumbered,
        ];
        let bookmark = Bookmark { time: world.resource::<WorldClock>().now(), counters };
        Cut { number, bookmark, sessions: sessions.into_iter().collect() }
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

    /// The last cut stored, and the one that every connection must wait for.
    pub(crate) fn progress(&self) -> (u64, u64) {
        (self.stored, self.everyone_needs)
    }

    pub(crate) fn take_session(&mut self, player: PlayerId) -> Option<Vec<u8>> {
        self.restored.remove(&player)
    }

    pub(crate) fn offer_session(&mut self, player: PlayerId, stored: Option<Vec<u8>>) {
        let latest = self.departed.get(&player).cloned().or(stored);
        self.restored.extend(latest.map(|session| (player, session)));
    }

    pub(crate) fn note_departure(&mut self, session: (PlayerId, Vec<u8>)) {
        self.departed.extend([session]);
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
