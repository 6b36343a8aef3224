//! The client's predictions, and their reconciliation with the server's outcomes.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    queue::{Evaluation, OptimisticQueue},
    wire::messages::ClientMessage,
};
use bevy::prelude::*;

use super::{
    Outcome, Pending,
    evaluate::{Effect, evaluate},
};
use crate::{
    AmbitSettings, AmbitStats, NetId, Predicted, Rejection,
    client::{self, ClientSession},
    registry::Registry,
    turn::in_turn,
};

/// Predicts a new action and sends it (Algorithm 1, step 2). One that the prediction rejects is
/// sent too, since the replicas that it read may be stale.
pub(super) fn send(world: &mut World, mut action: Pending) {
    let limit = world.resource::<AmbitSettings>().max_pending_actions;
    let mut session = world.resource_mut::<ClientSession>();
    if session.queue.pending() >= limit {
        return (action.resolve)(world, Outcome::Rejected(Rejection::TooManyPending));
    }
    let time = Duration::from_millis(action.request.time_ms).max(session.last_action_time);
    session.last_action_time = time;
    action.request.time_ms = time.as_millis() as u64;
    session.outbox.reliable(&ClientMessage::Action(action.request.clone()).encode());
    predict(world, action);
}

fn predict(world: &mut World, action: Pending) {
    let registry = world.resource::<Registry>().clone();
    let (effects, prediction) = match evaluate(world, &action.request) {
        Ok(effects) => {
            let writes = effects.iter().map(Effect::to_write).collect();
            (effects, Ok(writes))
        }
        Err(rejection) => (Vec::new(), Err(rejection)),
    };
    let mut before = BTreeMap::new();
    for effect in &effects {
        let value = registry.component(effect.key.1).capture(world.entity(effect.entity));
        before.extend(value.ok().flatten().map(|value| (effect.key, value.bytes)));
    }
    world.resource_mut::<ClientSession>().queue.push(action, prediction, |key| before.remove(&key));
    for Effect { entity, key: (_, kind), value } in effects {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.insert_if_new(Predicted);
        }
        registry.component(kind).write(world, entity, value.map(|(component, _)| component));
    }
}

/// Matches this frame's outcomes with their predictions (Algorithm 1, step 5). If any differs,
/// restores the stable state and predicts the remaining actions again (Algorithm 3).
pub(crate) fn reconcile_optimistic_queue(world: &mut World) {
    in_turn(world, |world| {
        let session = world.resource_mut::<ClientSession>().into_inner();
        if session.outcomes.is_empty() {
            return;
        }
        let (answered, as_predicted) =
            answer(&mut session.queue, std::mem::take(&mut session.outcomes));
        let (restore, replay) = if as_predicted {
            (session.queue.release(), Vec::new())
        } else {
            session.queue.roll_back()
        };
        world.resource_mut::<AmbitStats>().reconciliations += u64::from(!as_predicted);
        restore.iter().for_each(|write| client::write(world, write));
        replay.into_iter().for_each(|action| predict(world, action));

        world.run_system_cached(unmark_settled).expect("the session lasts through this step");
        answered.into_iter().for_each(|(action, outcome)| (action.resolve)(world, outcome));
    });
}

/// Takes the answered actions off the queue. Also returns whether all went as predicted.
fn answer(
    queue: &mut OptimisticQueue<Pending>,
    outcomes: Vec<Evaluation>,
) -> (Vec<(Pending, Outcome)>, bool) {
    let mut all_as_predicted = true;
    let answered = outcomes.into_iter().filter_map(|result| {
        let (action, as_predicted) = queue.handle_outcome(&result)?;
        all_as_predicted &= as_predicted;
        Some(match result {
            Ok(_) if as_predicted => (action, Outcome::Confirmed),
            Ok(_) => (action, Outcome::Corrected),
            Err(rejection) => (action, Outcome::Rejected(rejection)),
        })
    });
    (answered.collect(), all_as_predicted)
}

fn unmark_settled(
    predicted: Query<(Entity, &NetId), With<Predicted>>,
    session: Res<ClientSession>,
    mut commands: Commands,
) {
    for (entity, _) in predicted.iter().filter(|(_, id)| !session.queue.is_predicted(id.0)) {
        commands.entity(entity).try_remove::<Predicted>();
    }
}

/// Resolves the actions of a session that has ended.
pub(crate) fn abandon(
    world: &mut World,
    mut queue: OptimisticQueue<Pending>,
    outcomes: Vec<Evaluation>,
) {
    let (answered, _) = answer(&mut queue, outcomes);
    let (_, unanswered) = queue.roll_back();
    let lost =
        unanswered.into_iter().map(|action| (action, Outcome::Rejected(Rejection::NotConnected)));
    for (action, outcome) in answered.into_iter().chain(lost) {
        (action.resolve)(world, outcome);
    }
}
