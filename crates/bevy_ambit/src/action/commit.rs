//! Applies actions to the masters, one at a time, and answers their submitters.

use std::time::Duration;

use ambit_core::{
    Stamp,
    masters::Place,
    motion::in_range,
    wire::messages::{ActionRequest, Commit, ServerMessage},
};
use bevy::prelude::*;

use super::evaluate::{Effect, evaluate, report_misuse};
use crate::{
    AmbitSettings, ControlledBy, NetIds, Owned, Rejection, WorldClock,
    registry::Registry,
    server::{Connection, MasterTable, Viewing, publish},
};

/// How far ahead of the server's clock an action may be dated, since a client's clock is a guess.
const MAX_LEAD: Duration = Duration::from_millis(100);

/// Applies an action that was submitted in this app.
pub(super) fn apply_local(world: &mut World, request: &ActionRequest) -> Result<(), Rejection> {
    let effects = evaluate(world, request)?;
    install(world, effects);
    Ok(())
}

/// Applies a remote client's action, and sends it the outcome with the exact writes.
pub(crate) fn answer(world: &mut World, client: Entity, mut request: ActionRequest) {
    let now = world.resource::<WorldClock>().now();
    let earliest = now.saturating_sub(world.resource::<AmbitSettings>().max_action_age);
    let Some(mut connection) = world.get_mut::<Connection>(client) else { return };
    let time = Duration::from_millis(request.time_ms).clamp(earliest, now + MAX_LEAD);
    connection.last_action_time = time.max(connection.last_action_time);
    request.time_ms = connection.last_action_time.as_millis() as u64;

    let actor = world.resource::<NetIds>().0.get(&request.actor);
    let result = match actor.map(|actor| world.get::<ControlledBy>(*actor)) {
        None => Err(Rejection::MissingEntity),
        Some(controller) if controller != Some(&ControlledBy(client)) => {
            Err(Rejection::NotControlled)
        }
        Some(_) => evaluate(world, &request),
    };
    let (effects, outcome) = match result {
        Ok(effects) => (effects, Ok(())),
        Err(rejection) => {
            report_misuse(world, &rejection);
            (Vec::new(), Err(rejection))
        }
    };

    let rows: Vec<_> =
        effects.iter().map(|effect| world.get::<Owned>(effect.entity).map(|o| o.row)).collect();
    let Some(mut viewer) = world.get_mut::<Viewing>(client) else { return };
    viewer.begin_commit();
    let seen = effects
        .iter()
        .zip(rows)
        .filter(|(effect, row)| row.is_some_and(|row| viewer.include_in_commit(row, effect.key.0)));
    let writes = seen.map(|(effect, _)| effect.to_write()).collect();
    let stamp = install(world, effects);
    if let Some(mut connection) = world.get_mut::<Connection>(client) {
        let commit = Commit { stamp, outcome: Some(outcome), writes };
        connection.outbox.reliable(&ServerMessage::Commit(commit).encode());
    }
}

/// Writes to the masters, and returns the writes' place in the server's order.
fn install(world: &mut World, effects: Vec<Effect>) -> Stamp {
    let registry = world.resource::<Registry>().clone();
    let stamp = world.resource_mut::<MasterTable>().advance();
    for Effect { entity, key: (_, kind), value } in effects {
        let Some(&Owned { row }) = world.get(entity) else { continue };
        let (component, value) = value.unzip();
        // Published now and not in the next round, because the submitter is about to hold this
        // value. If a system undid it first, the round would see no change and send nothing.
        if let Err(error) = publish(world, entity, row, kind, value) {
            error.report(world);
        }
        registry.component(kind).write(world, entity, component);
        // The area of the next action should find a teleported entity where it now is.
        if let Some(position) = world.get::<Transform>(entity).map(|at| at.translation)
            && in_range(position)
            && world.get::<Owned>(entity).is_some_and(|owned| owned.row == row)
        {
            world.resource_mut::<MasterTable>().place(row, Place::At(position));
        }
    }
    stamp
}
