//! Submitting an action, and telling the game what became of it.

use std::sync::atomic::{AtomicU64, Ordering};

use ambit_core::wire::messages::ActionRequest;
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{Action, ActionId, ActionResolved, Outcome, commit, evaluate, predict};
use crate::{AmbitStats, Controlled, ControlledBy, Rejection, Role, WorldClock, turn::step};

#[derive(Resource, Default)]
pub(super) struct ActionIds(AtomicU64);

/// Submits [`Action`]s.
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
}

/// An action that awaits its outcome.
pub(crate) struct Pending {
    pub(super) request: ActionRequest,
    resolve: Box<dyn FnOnce(&mut World, Outcome) + Send + Sync>,
}

impl Pending {
    /// Tells the game what became of it.
    pub fn resolve(self, world: &mut World, outcome: Outcome) {
        (self.resolve)(world, outcome);
    }
}

fn submit<A: Action>(world: &mut World, id: ActionId, actor: Entity, mut action: A) {
    let submitted_at = world.resource::<Time<Real>>().elapsed();
    // Dated to the start of the frame, a move covers ground in it, as `speed * delta` would.
    let time = world.resource::<WorldClock>().frame_start();
    let request =
        check_actor(world, actor).and_then(|()| evaluate::encode(world, actor, &mut action, time));

    let mut stats = world.resource_mut::<AmbitStats>();
    stats.actions_submitted += 1;
    stats.actions_pending += 1;
    let resolve = move |world: &mut World, outcome: Outcome| {
        let stats = world.resource_mut::<AmbitStats>().into_inner();
        stats.actions_pending -= 1;
        match &outcome {
            Outcome::Confirmed => stats.actions_confirmed += 1,
            Outcome::Corrected => stats.actions_corrected += 1,
            Outcome::Rejected(rejection) => {
                stats.actions_rejected += 1;
                evaluate::report_misuse(world, rejection);
            }
        }
        let response_time = world.resource::<Time<Real>>().elapsed() - submitted_at;
        world.trigger(ActionResolved { id, actor, action, outcome, response_time });
    };

    match request {
        Err(rejection) => resolve(world, Outcome::Rejected(rejection)),
        Ok(request) if world.resource::<Role>().is_serving() => {
            let result = commit::apply_local(world, &request);
            resolve(world, result.map_or_else(Outcome::Rejected, |()| Outcome::Confirmed));
        }
        Ok(request) => predict::send(world, Pending { request, resolve: Box::new(resolve) }),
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
