//! Submitting an action, and telling the game what became of it.

use std::{
    any::type_name,
    sync::atomic::{AtomicU64, Ordering},
};

use ambit_core::{
    rejection::Rejection,
    wire::messages::{Answer, WireMessage},
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    advice::OutcomeRuns,
    client::{predict::predict_and_send, state::Pending},
    events::{ActionId, ActionResolved, ExchangeId, Outcome},
    outcome::Resolver,
    plan::encode_action,
    rules::Action,
    server::{admission::admit_local_action, proposals::take_answer},
    types::misuse_error,
};
use crate::{
    connection::{client::session::ClientSession, events::LocalClient},
    replication::components::{Controlled, ControlledBy},
    shared::{
        clock::WorldClock,
        ids::{NetId, id_of},
        level::Level,
        registry::short_name,
        role::Role,
        stats::AmbitStats,
        steps::as_step,
        systems::{call, call_later},
    },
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
        self.commands.queue(as_step(move |world: &mut World| submit(world, id, actor, action)));
        id
    }

    /// Agrees to an [`ActionProposed`](crate::ActionProposed). It does nothing once that has ended.
    pub fn confirm(&mut self, exchange: ExchangeId) {
        self.commands
            .queue(as_step(call_later(answer, Answer { exchange: exchange.0, confirms: true })));
    }

    /// Aborts an [`ActionProposed`](crate::ActionProposed), even after confirming, unless it has ended.
    pub fn decline(&mut self, exchange: ExchangeId) {
        self.commands
            .queue(as_step(call_later(answer, Answer { exchange: exchange.0, confirms: false })));
    }
}

fn answer(
    In(answer): In<Answer>,
    player: Query<Entity, With<LocalClient>>,
    session: Option<ResMut<ClientSession>>,
    mut commands: Commands,
) {
    let Some(player) = player.iter().next() else { return };
    match session {
        Some(mut session) => session.outbox_for_answers().reliable(&answer.encode()),
        None => commands.queue(call_later(take_answer, (player, answer))),
    }
}

fn submit<A: Action>(world: &mut World, id: ActionId, actor: Entity, mut action: A) {
    let submitted_at = world.resource::<Time<Real>>().elapsed();
    // Dated to the start of the frame, a move covers ground in it, as `speed * delta` would.
    let time = world.resource::<WorldClock>().frame_start();
    let request =
        check_actor(world, actor).and_then(|()| encode_action(world, actor, &mut action, time));

    world.resource_mut::<AmbitStats>().count_submission(A::LEVEL);
    debug!(action = %short_name::<A>(), action_id = id.0, id = %NetId(id_of(world, actor)), "action submitted");
    let was_sent = request.is_ok();
    let resolver = Resolver(Box::new(move |world, outcome| {
        debug!(action = %short_name::<A>(), action_id = id.0, ?outcome, "action resolved");
        if let Outcome::Rejected(rejection) = &outcome
            && let Some(error) = misuse_error(rejection)
        {
            error.report(world);
        }
        if A::LEVEL != Level::None {
            world.resource_mut::<AmbitStats>().count_outcome(A::LEVEL, &outcome);
            let response_time = world.resource::<Time<Real>>().elapsed() - submitted_at;
            let is_in_doubt = was_sent && outcome == Outcome::Rejected(Rejection::NotConnected);
            world.get_resource_or_init::<OutcomeRuns>().note(
                type_name::<A>(),
                &outcome,
                is_in_doubt,
            );
            let resolved =
                ActionResolved { id, actor, action, outcome, is_in_doubt, response_time };
            world.trigger(resolved);
        }
    }));

    match request {
        Err(rejection) => resolver.resolve(world, Err(rejection), true),
        Ok(request) if world.resource::<Role>().is_serving() => {
            call(world, admit_local_action, (request, resolver))
        }
        Ok(request) if A::LEVEL == Level::None => {
            world.resource_mut::<ClientSession>().outbox.unreliable(&request.encode());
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
                timing: None,
            };
            predict_and_send(world, pending, A::LEVEL);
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
