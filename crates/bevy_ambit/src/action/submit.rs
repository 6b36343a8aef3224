//! Submitting an action, and telling the game what became of it.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use ambit_core::{
    queue::Evaluation,
    wire::{actions::ActionRequest, messages::ClientMessage},
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{Action, ActionId, ActionResolved, ExchangeId, Level, Outcome, client, plan, server};
use crate::{
    AmbitStats, Controlled, ControlledBy, LocalClient, Rejection, Role, WorldClock,
    client::ClientSession, turn::step,
};

#[derive(Resource, Default)]
pub(super) struct ActionIds(AtomicU64);

/// Submits [`Action`]s, and answers those that are proposed to this app's player.
#[derive(SystemParam)]
pub struct Actions<'w, 's> {
    commands: Commands<'w, 's>,
    ids: Res<'w, ActionIds>,
}

impl Actions<'_, '_> {
    /// Makes `actor` do `action`. It shows when commands are next applied, and leaves for the
    /// server in the same frame. An [`ActionResolved<A>`] follows.
    ///
    /// `actor` must be [`Controlled`]. An app that holds the masters may also act through any
    /// that no client controls.
    pub fn submit<A: Action>(&mut self, actor: Entity, action: A) -> ActionId {
        let id = ActionId(self.ids.0.fetch_add(1, Ordering::Relaxed));
        self.commands.queue(step(move |world| submit(world, id, actor, action)));
        id
    }

    /// Agrees to an [`ActionProposed`](crate::ActionProposed). It does nothing once that has ended.
    pub fn confirm(&mut self, exchange: ExchangeId) {
        self.commands.queue(step(move |world| answer(world, exchange.0, true)));
    }

    /// Aborts an [`ActionProposed`](crate::ActionProposed), even after confirming, unless it has ended.
    pub fn decline(&mut self, exchange: ExchangeId) {
        self.commands.queue(step(move |world| answer(world, exchange.0, false)));
    }
}

fn answer(world: &mut World, exchange: u64, confirms: bool) {
    let Some(player) = world.query_filtered::<Entity, With<LocalClient>>().iter(world).next()
    else {
        return;
    };
    match world.get_resource_mut::<ClientSession>() {
        Some(mut session) => session
            .outbox_for_answers()
            .reliable(&ClientMessage::Answer { exchange, confirms }.encode()),
        None => server::handle_answer(world, player, exchange, confirms),
    }
}

/// Tells the game what became of an action.
pub(crate) struct Resolver(Box<dyn FnOnce(&mut World, Outcome) + Send + Sync>);

impl Resolver {
    pub fn resolve(self, world: &mut World, result: Result<(), Rejection>, as_predicted: bool) {
        let success = if as_predicted { Outcome::Confirmed } else { Outcome::Corrected };
        self.0(world, result.map_or_else(Outcome::Rejected, |()| success));
    }
}

/// A client's action that awaits its outcome.
pub(crate) struct Pending {
    pub number: u64,
    pub resolver: Resolver,
    pub(super) id: ActionId,
    pub(super) submitted_at: Duration,
    pub(super) request: ActionRequest,
    /// Its result in the server's order, once this client has evaluated it there.
    pub(super) stable: Option<Evaluation>,
    /// Whether that differed from the prediction.
    pub(super) corrected: bool,
}

fn submit<A: Action>(world: &mut World, id: ActionId, actor: Entity, mut action: A) {
    let submitted_at = world.resource::<Time<Real>>().elapsed();
    // Dated to the start of the frame, a move covers ground in it, as `speed * delta` would.
    let time = world.resource::<WorldClock>().frame_start();
    let request =
        check_actor(world, actor).and_then(|()| plan::encode(world, actor, &mut action, time));

    world.resource_mut::<AmbitStats>().count_submission(A::LEVEL);
    let was_sent = request.is_ok();
    let resolver = Resolver(Box::new(move |world, outcome| {
        if let Outcome::Rejected(rejection) = &outcome {
            plan::report_misuse(world, rejection);
        }
        if A::LEVEL != Level::None {
            world.resource_mut::<AmbitStats>().count_outcome(A::LEVEL, &outcome);
            let response_time = world.resource::<Time<Real>>().elapsed() - submitted_at;
            let is_in_doubt = was_sent && outcome == Outcome::Rejected(Rejection::NotConnected);
            let resolved =
                ActionResolved { id, actor, action, outcome, is_in_doubt, response_time };
            world.trigger(resolved);
        }
    }));

    match request {
        Err(rejection) => resolver.resolve(world, Err(rejection), true),
        Ok(request) if world.resource::<Role>().is_serving() => {
            server::handle_local(world, request, resolver)
        }
        Ok(request) if A::LEVEL == Level::None => {
            world
                .resource_mut::<ClientSession>()
                .outbox
                .unreliable(&ClientMessage::Action(request).encode());
        }
        Ok(request) => {
            let pending = Pending {
                number: 0,
                resolver,
                id,
                submitted_at,
                request,
                stable: None,
                corrected: false,
            };
            client::submit(world, pending, A::LEVEL);
        }
    }
}

fn check_actor(world: &World, actor: Entity) -> Result<(), Rejection> {
    let role = *world.resource::<Role>();
    if !role.is_serving() && !role.is_playing() {
        return Err(Rejection::NotConnected);
    }
    let actor = world.get_entity(actor).map_err(|_| Rejection::MissingEntity)?;
    let allowed =
        actor.contains::<Controlled>() || (role.is_serving() && !actor.contains::<ControlledBy>());
    if allowed { Ok(()) } else { Err(Rejection::NotControlled) }
}
