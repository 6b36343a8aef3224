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
pub(crate) fn send(world: &mut World, mut action: Pending) {
    let limit = world.resource::<AmbitSettings>().max_pending_actions;
    let mut session = world.resource_mut::<ClientSession>();
    if session.queue.pending() >= limit {
        return action.resolve(world, Outcome::Rejected(Rejection::TooManyPending));
    }
    let time = Duration::from_millis(action.request.time_ms).max(session.last_action_time);
    session.last_action_time = time;
    action.request.time_ms = time.as_millis() as u64;
    session.outbox.reliable(&ClientMessage::Action(action.request.clone()).encode());
    predict(world, action);
}

fn predict(world: &mut World, action: Pending) {
    let registry = world.resource::<Registry>().clone();
    let evaluation = evaluate(world, &action.request);
    let effects = evaluation.as_deref().unwrap_or_default();
    let writes: Vec<_> = effects.iter().map(|effect| (effect.entity, effect.to_write())).collect();
    let capture = |effect: &Effect| {
        Some((effect.key, registry.component(effect.key.1).capture_bytes(world, effect.entity)?))
    };
    let mut before: BTreeMap<_, _> = effects.iter().filter_map(capture).collect();

    let prediction = evaluation.map(|_| writes.iter().map(|(_, write)| write.clone()).collect());
    world.resource_mut::<ClientSession>().queue.push(action, prediction, |key| before.remove(&key));
    for (entity, write) in writes {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.insert_if_new(Predicted);
        }
        client::write(world, &write);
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
        answered.into_iter().for_each(|(action, outcome)| action.resolve(world, outcome));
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

/// Resolves the answered actions of a session that has ended, and returns the rest.
pub(crate) fn wind_up(
    world: &mut World,
    mut queue: OptimisticQueue<Pending>,
    outcomes: Vec<Evaluation>,
) -> Vec<Pending> {
    let (answered, _) = answer(&mut queue, outcomes);
    answered.into_iter().for_each(|(action, outcome)| action.resolve(world, outcome));
    queue.roll_back().1
}
