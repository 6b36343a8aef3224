//! A remote client's place on the server, which outlasts any one connection.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use ambit_core::wire::messages::SessionKey;
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};

use crate::{ClientLeft, DisconnectReason, PlayerId, Rejection};

/// A client that missed more outcomes than this gets its entities back, but not those outcomes.
const KEPT_OUTCOMES: usize = 1_024;

#[derive(Component)]
#[component(on_insert = index, on_discard = forget, on_despawn = vacate)]
pub(crate) struct Seat {
    /// `None` while the client is away.
    pub connection: Option<Entity>,
    /// The time given to its last action. The next may not be earlier.
    pub last_action_time: Duration,
    pub(super) key: SessionKey,
    pub(super) player: Option<PlayerId>,
    /// Whether the game has heard that the client is leaving.
    pub(super) dismissed: bool,
    answered: u64,
    /// The rejections among the latest outcomes, by their numbers. The rest were successes.
    rejections: VecDeque<(u64, Rejection)>,
}

impl Seat {
    pub(super) fn new(connection: Entity, player: Option<PlayerId>) -> Self {
        Self {
            connection: Some(connection),
            last_action_time: Duration::ZERO,
            key: renetcode2::generate_random_bytes(),
            player,
            dismissed: false,
            answered: 0,
            rejections: VecDeque::new(),
        }
    }

    /// Remembers an action's outcome, in case the link is lost before it arrives.
    pub fn record(&mut self, outcome: &Result<(), Rejection>) {
        self.rejections.extend(outcome.clone().err().map(|rejection| (self.answered, rejection)));
        self.answered += 1;
        self.rejections.pop_front_if(|(number, _)| self.answered - *number > KEPT_OUTCOMES as u64);
    }

    /// The outcomes after the first `heard`, if they are all still known.
    pub(super) fn outcomes_after(&self, heard: u64) -> Option<Vec<Result<(), Rejection>>> {
        (self.answered.checked_sub(heard)? <= KEPT_OUTCOMES as u64).then(|| {
            let mut outcomes = vec![Ok(()); (self.answered - heard) as usize];
            for (number, rejection) in self.rejections.iter().filter(|(number, _)| *number >= heard)
            {
                outcomes[(number - heard) as usize] = Err(rejection.clone());
            }
            outcomes
        })
    }
}

#[derive(Resource, Default)]
pub(super) struct Seats {
    pub by_key: HashMap<SessionKey, Entity>,
    pub by_player: HashMap<PlayerId, Entity>,
}

fn index(mut world: DeferredWorld, context: HookContext) {
    let Some(&Seat { key, player, .. }) = world.get(context.entity) else { return };
    let mut seats = world.resource_mut::<Seats>();
    seats.by_key.insert(key, context.entity);
    seats.by_player.extend(player.map(|player| (player, context.entity)));
}

fn forget(mut world: DeferredWorld, context: HookContext) {
    let Some(&Seat { key, player, .. }) = world.get(context.entity) else { return };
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
