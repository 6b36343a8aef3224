//! Keeps an exact action from everyone until it is stored, and nothing else.

use ambit_core::{Write, ordering::Keys};
use bevy::prelude::*;

use super::{
    Submitter, backlog, connection_of, install, locks::Purpose, state, unpublished::Unpublished,
};
use crate::{
    Level,
    action::plan::{Plan, Replay},
    journal,
    registry::EXISTS,
    server::Seat,
};

/// Applies the writes now, so that the next cut has them, and publishes them once that is stored.
pub(super) fn install_once_stored(
    world: &mut World,
    plan: &Plan,
    writes: Vec<Write>,
    submitter: Submitter,
    actor: Option<Entity>,
) {
    let mut keys = Keys { reads: Vec::new(), writes: writes.iter().map(|it| it.key).collect() };
    // The actor is locked too, so that its client does not change server without the outcome.
    let actor_id = actor.and_then(|actor| world.get::<crate::NetId>(actor)).map(|id| id.0);
    let entities = keys.writes.iter().map(|key| key.0).chain(actor_id);
    keys.reads.extend(entities.map(|id| (id, EXISTS)).chain(keys.writes.iter().copied()));
    keys.reads.sort_unstable();
    keys.reads.dedup();
    let id = state(world).next_id();
    state(world).locks.take(id, &keys, Level::Exact, Purpose::Storing);

    // What the game's observers and systems make of the action could give it away too.
    for client in install::onlookers(world, &writes).into_iter().chain(submitter.remote()) {
        journal::keep_back(world, client);
    }
    let awaited = world.resource::<journal::Journal>().awaited();
    let connection = submitter.remote().and_then(|client| connection_of(world, client));
    if let Submitter::Remote(client, number) = submitter
        && let Some(mut seat) = world.get_mut::<Seat>(client)
    {
        seat.record(number, &Ok(()));
        seat.outcomes_need_cut = awaited;
    }

    let replay = Replay::prepare(world, world, plan, &writes);
    let unpublished = Unpublished::apply(world, writes.clone(), replay, actor);
    journal::once_stored(world, move |world, stored| {
        state(world).locks.free(id, &keys);
        let submitter = match (submitter, stored) {
            (Submitter::Local(resolver), Err(rejection)) => {
                resolver.resolve(world, Err(rejection), true);
                Submitter::Unanswered
            }
            // A new connection gets the outcome with its welcome.
            (Submitter::Remote(client, _), _) if connection_of(world, client) != connection => {
                Submitter::Unanswered
            }
            (submitter, _) => submitter,
        };
        unpublished.publish(world, submitter, true);
        backlog::resume(world);
        super::update_gauges(world);
    });
}
