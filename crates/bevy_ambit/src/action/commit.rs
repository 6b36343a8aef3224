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
    AmbitSettings, ControlledBy, Motion, NetIds, Owned, Rejection, WorldClock,
    motion::{lineage, world_position},
    registry::Registry,
    server::{Author, Connection, MasterTable, Seat, Viewing, publish},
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
pub(crate) fn answer(
    world: &mut World,
    client: Entity,
    mut request: ActionRequest,
    within_rate: bool,
) {
    let now = world.resource::<WorldClock>().now();
    let earliest = now.saturating_sub(world.resource::<AmbitSettings>().max_action_age);
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    let time = Duration::from_millis(request.time_ms).clamp(earliest, now + MAX_LEAD);
    seat.last_action_time = time.max(seat.last_action_time);
    request.time_ms = seat.last_action_time.as_millis() as u64;

    let is_theirs = |entity: Entity| world.get(entity) == Some(&ControlledBy(client));
    let result = match world.resource::<NetIds>().all().get(&request.actor) {
        _ if !within_rate => Err(Rejection::TooFast),
        None => Err(Rejection::MissingEntity),
        Some(actor) if !is_theirs(*actor) => Err(Rejection::NotControlled),
        Some(_) => evaluate(world, &request),
    };
    let outcome = result.as_ref().map(drop).map_err(Rejection::clone);
    let effects = result.unwrap_or_default();

    let Some(mut viewer) = world.get::<Viewing>(client).map(Viewing::lock) else { return };
    viewer.begin_commit();
    let may_see = |effect: &&Effect| {
        let audience = world.resource::<Registry>().component(effect.key.1).audience();
        let controls = lineage(world, effect.entity).find_map(|entity| world.get(entity))
            == Some(&ControlledBy(client));
        let owned = world.get::<Owned>(effect.entity);
        owned.is_some_and(|owned| {
            viewer.include_in_commit(owned.row, effect.key.0, audience, controls)
        })
    };
    let writes = effects.iter().filter(may_see).map(Effect::to_write).collect();
    drop(viewer);

    if let Err(rejection) = &outcome {
        report_misuse(world, rejection);
    }
    let stamp = install(world, effects);
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    seat.record(&outcome);
    if let Some(mut connection) =
        seat.connection.and_then(|connection| world.get_mut::<Connection>(connection))
    {
        let commit = Commit { stamp, outcome: Some(outcome), writes };
        connection.outbox.reliable(&ServerMessage::Commit(commit).encode());
    }
}

/// Writes to the masters, and returns the writes' place in the server's order.
fn install(world: &mut World, effects: Vec<Effect>) -> Stamp {
    let registry = world.resource::<Registry>().clone();
    let stamp = world.resource_mut::<MasterTable>().advance();
    for Effect { entity, key: (_, kind), value } in effects {
        let (component, value) = value.unzip();
        // Published now and not in the next round, because the submitter is about to hold this
        // value. If a system undid it first, the round would see no change and send nothing.
        publish(world, entity, kind, value, Author::Server);
        registry.component(kind).write(world, entity, component);
        // The area of the next action should find a teleported entity where it now is.
        if registry.kind_of::<Motion>() == Some(kind)
            && lineage(world, entity).count() == 1
            && let Some(position) =
                world_position(world, entity).filter(|position| in_range(*position))
            && let Some(&Owned { row }) = world.get(entity)
        {
            world.resource_mut::<MasterTable>().place(row, Place::At(position));
        }
    }
    stamp
}
