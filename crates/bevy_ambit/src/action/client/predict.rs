//! The client's predictions, and their reconciliation with the server's outcomes.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{Write, queue::Evaluation, rejection::Rejection, wire::actions::first_spawn};
use bevy::prelude::*;

use super::state::{ClientActions, Pending};
use crate::{
    action::{plan::Plan, types::ActionTypes},
    connection::client::session::ClientSession,
    replication::{
        client::{
            apply::{find_replica, replica_markers, write_replicas},
            departures::leave_if_unknown,
        },
        components::Predicted,
        values::ValueSource,
    },
    shared::{
        hooks::run_hooks,
        ids::NetId,
        level::Level,
        registry::kinds::EXISTS,
        settings::AmbitSettings,
        stats::AmbitStats,
        steps::run_step,
        systems::{call, call_later},
    },
};

/// A new action is about to be sent, and its prediction to be shown. A hook may give it a timing.
pub(crate) struct ActionSending(pub Pending);

/// Predicts a new action and sends it (Algorithm 1, step 2).
pub(crate) fn predict_and_send(world: &mut World, mut action: Pending, level: Level) {
    let limit = world.resource::<AmbitSettings>().max_pending_actions;
    let mut actions = world.resource_mut::<ClientActions>();
    if actions.unanswered() >= limit {
        return action.resolver.resolve(world, Err(Rejection::TooManyPending), true);
    }
    actions.last_time = Duration::from_millis(action.request.time_ms).max(actions.last_time);
    action.request.time_ms = actions.last_time.as_millis() as u64;
    action.number = actions.next_number;
    match predict(world, &action) {
        // A low action goes anyway, since the replicas that it read may be stale. An exact one is
        // about to be shown fresh ones.
        Err(rejection) if matches!(level, Level::Medium | Level::High) => {
            action.resolver.resolve(world, Err(rejection), true)
        }
        prediction => {
            let ActionSending(action) = run_hooks(world, ActionSending(action));
            if let Some(action) = call(world, send_action, action) {
                show_prediction(world, action, prediction);
            }
        }
    }
}

fn send_action(
    In(action): In<Pending>,
    mut actions: ResMut<ClientActions>,
    mut session: ResMut<ClientSession>,
    types: Res<ActionTypes>,
) -> Option<Pending> {
    actions.send(action, &mut session, &types)
}

fn predict(world: &World, action: &Pending) -> Evaluation {
    action.stable.clone().unwrap_or_else(|| {
        let first_spawn = first_spawn(world.resource::<ClientActions>().serial, action.number);
        Plan::new(world, action.request.clone(), first_spawn, None)?.evaluate(world, world)
    })
}

/// Queues an action, and puts its predicted writes into the world.
fn show_prediction(world: &mut World, action: Pending, prediction: Evaluation) {
    let writes = prediction.clone().unwrap_or_default();
    let mut before: BTreeMap<_, _> =
        writes.iter().map(|write| (write.key, ValueSource::get(world, write.key))).collect();
    world
        .resource_mut::<ClientActions>()
        .queue
        .push(action, prediction, |key| before.remove(&key).flatten());
    write_replicas(world, &writes);
    for write in &writes {
        if let Some(entity) = find_replica(world, write.key.0) {
            world.entity_mut(entity).insert_if_new(Predicted);
        }
    }
    for write in writes.iter().filter(|write| write.key.1 == EXISTS) {
        let markers = replica_markers(world);
        if let Some(entity) = find_replica(world, write.key.0) {
            world.entity_mut(entity).insert_if_new(markers);
        }
    }
}

pub(crate) fn has_unread(actions: Res<ClientActions>) -> bool {
    !actions.outcomes.is_empty() || actions.needs_replay
}

/// Matches this frame's outcomes with their predictions (Algorithm 1, step 5). If any differs,
/// restores the stable state and predicts the remaining actions again (Algorithm 3).
pub(crate) fn reconcile_optimistic_queue(world: &mut World) {
    run_step(world, |world| {
        let mut actions = world.resource_mut::<ClientActions>();
        let answered = actions.take_answered();
        let replays = std::mem::take(&mut actions.needs_replay);
        let (restore, replay) =
            if replays { actions.queue.roll_back() } else { (actions.queue.release(), Vec::new()) };
        if replays {
            debug!(actions = replay.len(), "predictions rolled back and replayed");
            world.resource_mut::<AmbitStats>().reconciliations += 1;
        }
        // A predicted spawn is only disabled, whole, since the replay may well spawn it again.
        let unspawned = |id| restore.contains(&Write { key: (id, EXISTS), value: None });
        let needed =
            restore.iter().filter(|write| write.key.1 == EXISTS || !unspawned(write.key.0));
        write_replicas(world, &Vec::from_iter(needed.cloned()));
        for action in replay {
            let prediction = predict(world, &action);
            show_prediction(world, action, prediction);
        }
        call(world, unmark_settled, ());
        for (resolver, result, as_predicted) in answered {
            resolver.resolve(world, result, as_predicted);
        }
    });
}

/// Clears the mark from replicas that show no prediction any more, and despawns the predicted
/// spawns that the server has not made.
pub(crate) fn unmark_settled(
    _: In<()>,
    marked: Query<(Entity, &NetId), With<Predicted>>,
    actions: Res<ClientActions>,
    mut commands: Commands,
) {
    for (entity, &NetId(id)) in &marked {
        if !actions.queue.is_predicted(id) && !actions.provisional.covers(id) {
            commands.entity(entity).try_remove::<Predicted>();
            commands.queue(call_later(leave_if_unknown, id));
        }
    }
}
