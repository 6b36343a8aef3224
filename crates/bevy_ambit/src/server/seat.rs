//! A remote client's place on the server, which outlasts any one connection.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use ambit_core::{codec, wire::messages::SessionKey};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};

use crate::{
    ClientLeft, DisconnectReason, PlayerId, Rejection, WorldClock, action::Evaluator,
    journal::Journal,
};

/// A client that missed more rejections or outcomes than this gets its entities back, but not those.
const KEPT_OUTCOMES: usize = 1_024;
const MAX_MISSED: u64 = 1 << 16;
/// How many rejections a stored seat keeps, since it is stored again after every action.
const SAVED_REJECTIONS: usize = 32;

const SAVED_VERSION: u32 = 1;

/// Its version, then the key, the serial, and the three fields for the outcomes.
type Saved = (u32, SessionKey, u32, u64, BTreeMap<u64, Rejection>, Option<u64>);

#[derive(Component)]
#[component(on_insert = index, on_discard = forget, on_despawn = vacate)]
pub(crate) struct Seat {
    /// `None` while the client is away.
    pub connection: Option<Entity>,
    /// The time given to its last action. The next may not be earlier.
    pub last_action_time: Duration,
    /// Sets the ids of what its actions spawn apart from all others.
    pub serial: u32,
    pub evaluator: Evaluator,
    pub key: SessionKey,
    pub player: Option<PlayerId>,
    /// Whether the game has heard that the client is leaving, or need not.
    pub dismissed: bool,
    /// The cut that has its last exact action.
    pub outcomes_need_cut: u64,
    received: u64,
    /// The rejections among the latest outcomes, by their numbers. The rest were successes.
    rejections: BTreeMap<u64, Rejection>,
    forgotten: Option<u64>,
    /// The actions that have no outcome yet.
    undecided: BTreeSet<u64>,
    is_saved: bool,
}

impl Seat {
    pub(super) fn new(key: SessionKey, player: Option<PlayerId>, serial: u32) -> Self {
        Self {
            serial,
            evaluator: Evaluator::default(),
            connection: None,
            last_action_time: Duration::ZERO,
            key,
            player,
            dismissed: false,
            outcomes_need_cut: 0,
            received: 0,
            rejections: BTreeMap::new(),
            forgotten: None,
            undecided: BTreeSet::new(),
            is_saved: false,
        }
    }

    /// What a restarted server needs so as not to apply an action twice, if that has changed.
    pub fn save(&mut self) -> Option<(PlayerId, Vec<u8>)> {
        let player = self.player.filter(|_| !std::mem::replace(&mut self.is_saved, true))?;
        Some((player, self.encode()))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut newest = self.rejections.iter().rev().map(|(number, why)| (*number, why.clone()));
        let undecided = self.undecided.iter().map(|number| (*number, Rejection::NotStored));
        let rejections = newest.by_ref().take(SAVED_REJECTIONS).chain(undecided).collect();
        let forgotten = newest.next().map(|(number, _)| number).max(self.forgotten);
        let saved: Saved =
            (SAVED_VERSION, self.key, self.serial, self.received, rejections, forgotten);
        codec::encode(&saved).expect("it holds only types that the codec supports")
    }

    /// The seat that was saved, for a client whose oldest unanswered action is number `first`.
    pub fn restore(player: PlayerId, saved: &[u8], first: u64) -> Option<Self> {
        let (SAVED_VERSION, key, serial, received, rejections, forgotten) =
            codec::decode::<Saved>(saved).ok()?
        else {
            return None;
        };
        // The client may have heard of actions that the crash has undone, and will not send those again.
        let received = Some(received.max(first))
            .filter(|_| first <= received.saturating_add(u32::MAX.into()))?;
        Some(Self { received, rejections, forgotten, ..Self::new(key, Some(player), serial) })
    }

    /// The number of the action that has just arrived.
    pub fn take_number(&mut self) -> u64 {
        self.undecided.insert(self.received);
        (self.received, self.is_saved) = (self.received + 1, false);
        self.received - 1
    }

    /// Remembers an action's outcome, in case the link is lost before it arrives.
    pub fn record(&mut self, number: u64, outcome: &Result<(), Rejection>) {
        self.undecided.remove(&number);
        self.is_saved = false;
        self.rejections.extend(outcome.clone().err().map(|rejection| (number, rejection)));
        if self.rejections.len() > KEPT_OUTCOMES {
            self.forgotten =
                self.rejections.pop_first().map(|(number, _)| number).max(self.forgotten);
        }
    }

    /// The outcomes from number `first` on, if they are all still known. Every action must have one.
    pub(super) fn outcomes_from(&self, first: u64) -> Option<Vec<Result<(), Rejection>>> {
        let outcome = |number| self.rejections.get(&number).cloned().map_or(Ok(()), Err);
        let known = self.received.checked_sub(first)? <= MAX_MISSED && self.forgotten < Some(first);
        known.then(|| (first..self.received).map(outcome).collect())
    }
}

#[derive(Resource, Default)]
pub(crate) struct Seats {
    pub last_serial: u32,
    pub by_key: HashMap<SessionKey, Entity>,
    pub by_player: HashMap<PlayerId, Entity>,
}

impl Seats {
    pub fn next_serial(&mut self) -> u32 {
        self.last_serial = self.last_serial % 0xff_ffff + 1;
        self.last_serial
    }
}

fn index(mut world: DeferredWorld, context: HookContext) {
    let Some(&Seat { key, player, .. }) = world.get(context.entity) else { return };
    let mut seats = world.resource_mut::<Seats>();
    seats.by_key.insert(key, context.entity);
    seats.by_player.extend(player.map(|player| (player, context.entity)));
    if let Some((mut journal, player)) = world.get_resource_mut::<Journal>().zip(player) {
        journal.keep_session(player);
    }
}

fn forget(mut world: DeferredWorld, context: HookContext) {
    let Some(&Seat { key, player, .. }) = world.get(context.entity) else { return };
    if world.contains_resource::<Journal>()
        && let Some(player) = player
    {
        let saved = world.get_mut::<Seat>(context.entity).and_then(|mut seat| seat.save());
        let (session, now) = (saved.map(|it| it.1), world.resource::<WorldClock>().now());
        world.resource_mut::<Journal>().note_departure(player, session, now);
    }
    let mut seats = world.resource_mut::<Seats>();
    seats.by_key.remove(&key);
    player.into_iter().for_each(|player| _ = seats.by_player.remove(&player));
}

fn vacate(mut world: DeferredWorld, context: HookContext) {
    let Some(&Seat { connection, dismissed, .. }) = world.get(context.entity) else { return };
    let mut commands = world.commands();
    connection.into_iter().for_each(|connection| commands.entity(connection).try_despawn());
    if !dismissed {
        commands
            .trigger(ClientLeft { client: context.entity, reason: DisconnectReason::Requested });
    }
}
