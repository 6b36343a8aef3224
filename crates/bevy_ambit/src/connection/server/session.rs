//! A remote client's session on the server. It outlasts any one connection, and numbers the client's actions
//! so that none is applied twice.

use std::collections::{BTreeMap, HashMap};

use ambit_core::{rejection::Rejection, wire::messages::SessionKey};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};

use smallvec::SmallVec;

use super::connection::Connection;
use crate::{
    connection::events::ClientLeft,
    io::token::PlayerId,
    shared::{clock::WorldClock, role::DisconnectReason},
};

/// A client that missed more rejections or outcomes than this gets its entities back, but not those.
const KEPT_OUTCOMES: usize = 1_024;
const MAX_MISSED: u64 = 1 << 16;

#[derive(Component)]
#[component(on_insert = index_session, on_discard = unindex_session, on_despawn = close_session)]
pub(crate) struct Session {
    /// `None` while the client is away.
    pub connection: Option<Entity>,

    /// Sets the ids of what its actions spawn apart from all others.
    pub serial: u32,

    pub key: SessionKey,
    pub player: Option<PlayerId>,
    /// Whether the game has heard that the client is leaving, or need not.
    pub dismissed: bool,

    pub received: u64,
    /// The rejections among the latest outcomes, by their numbers. The rest were successes.
    pub rejections: BTreeMap<u64, Rejection>,
    pub forgotten: Option<u64>,
    /// The actions that have no outcome yet, in order.
    pub undecided: SmallVec<[u64; 2]>,
    pub is_saved: bool,
}

impl Session {
    pub fn new(key: SessionKey, player: Option<PlayerId>, serial: u32) -> Self {
        Self {
            serial,

            connection: None,

            key,
            player,
            dismissed: false,

            received: 0,
            rejections: BTreeMap::new(),
            forgotten: None,
            undecided: SmallVec::new(),
            is_saved: false,
        }
    }

    /// The number of the action that has just arrived.
    pub fn take_number(&mut self) -> u64 {
        self.undecided.push(self.received);
        self.received += 1;
        self.is_saved = false;
        self.received - 1
    }

    /// Remembers an action's outcome, in case the link is lost before it arrives.
    pub fn record(&mut self, number: u64, outcome: &Result<(), Rejection>) {
        if let Ok(at) = self.undecided.binary_search(&number) {
            self.undecided.remove(at);
        }
        self.is_saved = false;
        self.rejections.extend(outcome.clone().err().map(|rejection| (number, rejection)));
        if self.rejections.len() > KEPT_OUTCOMES {
            self.forgotten =
                self.rejections.pop_first().map(|(number, _)| number).max(self.forgotten);
        }
    }

    /// The outcomes from number `first` on, if `key` is this session's and they are all still known. Every action
    /// must have one.
    pub fn missed_since(
        &self,
        (key, first): (SessionKey, u64),
    ) -> Option<Vec<Result<(), Rejection>>> {
        if key != self.key {
            return None;
        }
        let outcome = |number| self.rejections.get(&number).cloned().map_or(Ok(()), Err);
        let known = self.received.checked_sub(first)? <= MAX_MISSED && self.forgotten < Some(first);
        known.then(|| (first..self.received).map(outcome).collect())
    }
}

#[derive(Resource, Default)]
pub(crate) struct Sessions {
    pub last_serial: u32,
    pub by_key: HashMap<SessionKey, Entity>,
    pub by_player: HashMap<PlayerId, Entity>,
}

impl Sessions {
    pub fn next_serial(&mut self) -> u32 {
        self.last_serial = self.last_serial % 0xff_ffff + 1;
        self.last_serial
    }
}

fn index_session(mut world: DeferredWorld, context: HookContext) {
    let Some(&Session { key, player, .. }) = world.get(context.entity) else { return };
    let mut sessions = world.resource_mut::<Sessions>();
    sessions.by_key.insert(key, context.entity);
    sessions.by_player.extend(player.map(|player| (player, context.entity)));
}

fn unindex_session(mut world: DeferredWorld, context: HookContext) {
    let Some(&Session { key, player, .. }) = world.get(context.entity) else { return };

    let mut sessions = world.resource_mut::<Sessions>();
    sessions.by_key.remove(&key);
    if let Some(player) = player {
        sessions.by_player.remove(&player);
    }
}

fn close_session(mut world: DeferredWorld, context: HookContext) {
    let Some(&Session { connection, dismissed, .. }) = world.get(context.entity) else { return };
    // The connection is kept until its messages have arrived.
    let now = world.resource::<WorldClock>().now();
    if let Some(mut connection) =
        connection.and_then(|connection| world.get_mut::<Connection>(connection))
    {
        connection.close(now);
    }
    let mut commands = world.commands();
    if !dismissed {
        commands
            .trigger(ClientLeft { client: context.entity, reason: DisconnectReason::Requested });
    }
}

/// The connection of a remote client, unless it is away.
pub(crate) fn connection_of(world: &World, client: Entity) -> Option<Entity> {
    world.get::<Session>(client)?.connection
}
