//! The client's predictions, and their reconciliation with the server's outcomes.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    Write,
    queue::Evaluation,
    wire::{actions::first_spawn, messages::ClientMessage},
};
use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use super::{ClientActions, actions};
use crate::{
    AmbitSettings, AmbitStats, ExchangeEnded, ExchangeId, Level, NetId, Predicted, Rejection,
    action::{Pending, Resolver, plan::Plan, storage::Storage},
    client::{self, ClientSession},
    registry::{EXISTS, Registry},
    turn::in_turn,
};

/// Predicts a new action and sends it (Algorithm 1, step 2).
pub(in crate::action) fn submit(world: &mut World, mut action: Pending, level: Level) {
    let limit = world.resource::<AmbitSettings>().max_pending_actions;
    let state = actions(world);
    if state.unanswered() >= limit {
        return action.resolver.resolve(world, Err(Rejection::TooManyPending), true);
    }
    state.last_time = Duration::from_millis(action.request.time_ms).max(state.last_time);
    (action.request.time_ms, action.number) =
        (state.last_time.as_millis() as u64, state.next_number);

    match evaluate(world, &action) {
        // A low action goes anyway, since the replicas that it read may be stale. An exact one is
        // about to be shown fresh ones.
        Err(rejection) if matches!(level, Level::Medium | Level::High) => {
            action.resolver.resolve(world, Err(rejection), true)
        }
        prediction => send(world, action, level, prediction),
    }
}

/// Sends an action again after a reconnection, when there are no replicas to predict it on.
pub(crate) fn resend(world: &mut World, mut action: Pending) {
    let level = world.resource::<Registry>().action(action.request.kind).map(|known| known.level);
    action.stable = None;
    send(world, action, level.unwrap_or_default(), Err(Rejection::MissingEntity));
}

fn send(world: &mut World, mut action: Pending, level: Level, prediction: Evaluation) {
    let mut session = world.resource_mut::<ClientSession>();
    action.number = session.actions.next_number;
    if session.journey.holds_actions() {
        session.actions.first_held.get_or_insert(action.number);
    } else {
        session.outbox.reliable(&ClientMessage::Action(action.request.clone()).encode());
    }
    session.actions.next_number += 1;
    if level == Level::Exact {
        session.actions.exchanges.push(action)
    } else {
        show(world, action, prediction)
    }
}

fn evaluate(world: &World, action: &Pending) -> Evaluation {
    action.stable.clone().unwrap_or_else(|| {
        let first_spawn =
            first_spawn(world.resource::<ClientSession>().actions.seat, action.number);
        Plan::new(world, action.request.clone(), first_spawn, None)?.evaluate(world, world)
    })
}

/// Queues an action, and puts its predicted writes into the world.
fn show(world: &mut World, action: Pending, prediction: Evaluation) {
    let writes = prediction.clone().unwrap_or_default();
    let mut before: BTreeMap<_, _> =
        writes.iter().map(|write| (write.key, Storage::get(world, write.key))).collect();
    actions(world).queue.push(action, prediction, |key| before.remove(&key).flatten());
    client::write(world, &writes);
    for write in &writes {
        mark_predicted(world, write.key.0);
    }
    for write in writes.iter().filter(|write| write.key.1 == EXISTS) {
        client::finish_entering(world, write.key.0);
    }
}

pub(super) fn mark_predicted(world: &mut World, id: ambit_core::NetId) {
    if let Some(entity) = client::replica(world, id) {
        world.entity_mut(entity).insert_if_new(Predicted);
    }
}

/// Matches this frame's outcomes with their predictions (Algorithm 1, step 5). If any differs,
/// restores the stable state and predicts the remaining actions again (Algorithm 3).
pub(crate) fn reconcile_optimistic_queue(world: &mut World) {
    in_turn(world, |world| {
        let state = actions(world);
        if state.outcomes.is_empty() && !state.needs_replay {
            return;
        }
        let answered = state.take_answered();
        let replays = std::mem::take(&mut state.needs_replay);
        let (restore, replay) =
            if replays { state.queue.roll_back() } else { (state.queue.release(), Vec::new()) };
        world.resource_mut::<AmbitStats>().reconciliations += u64::from(replays);

        // A predicted spawn is only disabled, whole, since the replay may well spawn it again.
        let unspawned = |id| restore.contains(&Write { key: (id, EXISTS), value: None });
        let needed =
            restore.iter().filter(|write| write.key.1 == EXISTS || !unspawned(write.key.0));
        client::write(world, &Vec::from_iter(needed.cloned()));
        for action in replay {
            let prediction = evaluate(world, &action);
            show(world, action, prediction);
        }
        unmark_settled(world);
        answered.into_iter().for_each(|(resolver, result, as_predicted)| {
            resolver.resolve(world, result, as_predicted)
        });
    });
}

impl ClientActions {
    /// Takes the answered actions off the queue, each with whether it went as predicted.
    fn take_answered(&mut self) -> Vec<(Resolver, Result<(), Rejection>, bool)> {
        let mut answered = Vec::new();
        for (number, outcome) in std::mem::take(&mut self.outcomes) {
            let is_it = |action: &Pending| action.number == number;
            let exchange =
                self.exchanges.iter().position(is_it).map(|at| (self.exchanges.remove(at), true));
            if let Some((action, as_shown)) =
                exchange.or_else(|| self.queue.handle_outcome(is_it, &outcome))
            {
                self.needs_replay |= !as_shown;
                answered.push((action.resolver, outcome.map(drop), as_shown && !action.corrected));
            }
        }
        answered
    }
}

/// Clears the mark from replicas that show no prediction any more, and despawns the predicted
/// spawns that the server has not made.
pub(super) fn unmark_settled(world: &mut World) {
    let find = |marked: Query<(Entity, &NetId), (With<Predicted>, Allow<Disabled>)>,
                session: Res<ClientSession>| {
        let ClientActions { queue, provisional, .. } = &session.actions;
        let settled =
            marked.iter().filter(|(_, id)| !queue.is_predicted(id.0) && !provisional.covers(id.0));
        Vec::from_iter(settled.map(|(entity, id)| (entity, id.0)))
    };
    for (entity, id) in world.run_system_cached(find).expect("the session lasts through this step")
    {
        _ = world.get_entity_mut(entity).map(|mut entity| _ = entity.remove::<Predicted>());
        client::leave_if_unknown(world, id);
    }
}

/// Resolves the answered actions of a session that has ended, and returns the rest, oldest first.
pub(crate) fn wind_up(world: &mut World, mut state: ClientActions) -> Vec<Pending> {
    for (resolver, result, as_predicted) in state.take_answered() {
        resolver.resolve(world, result, as_predicted);
    }
    for exchange in std::mem::take(&mut state.proposed).into_iter().map(ExchangeId) {
        world.trigger(ExchangeEnded::new(exchange, Err(Rejection::NotConnected)));
    }
    let mut unanswered = state.queue.roll_back().1;
    unanswered.append(&mut state.exchanges);
    unanswered.sort_by_key(|action| action.number);
    unanswered
}
