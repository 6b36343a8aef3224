//! Keeps an exact action from everyone until it is stored, and nothing else.

use ambit_core::{Write, ordering::Keys, rejection::Rejection};
use bevy::prelude::*;

use super::{
    backlog::{ResumeBacklogs, start_in_order},
    barriers::{LastExactAction, keep_back},
    journal::Journal,
    unpublished::Unpublished,
};
use crate::{
    action::{
        plan::Plan,
        server::{
            hooks::{CommitHook, Decision},
            install::install,
            locks::{LockPurpose, Locks},
            pipeline::update_gauges,
            proposals::tell_parties,
            replay::Replay,
            submission::{ActionCounters, Submitter},
        },
    },
    connection::server::session::{Session, connection_of},
    replication::server::commits::Commits,
    shared::{
        ids::NetId,
        level::Level,
        registry::kinds::EXISTS,
        systems::{call, call_later},
    },
};

pub(crate) const COMMIT_HOOK: CommitHook = CommitHook {
    schedule: start_in_order,
    check: check_store,
    commit: commit_durably,
    tell_parties: |world, id, parties| call(world, tell_parties_once_stored, (id, parties)),
};

/// Refuses an action that would have to be kept back, while the store is behind.
pub(crate) fn check_store(world: &World, plan: &Plan) -> Result<(), Rejection> {
    let refuses =
        world.get_resource::<Journal>().is_some_and(|journal| journal.refuses(plan.level));
    if refuses { Err(Rejection::NotStored) } else { Ok(()) }
}

/// An exact action's writes are applied now, so that the next checkpoint has them, and published once that is stored.
fn commit_durably(world: &mut World, plan: &Plan, decision: Decision) {
    if decision.result.is_ok() {
        world.resource_mut::<Journal>().note(plan.level);
    }
    let (writes, submitter, actor) = match decision {
        Decision { result: Ok(writes), submitter, delivery } if plan.level == Level::Exact => {
            (writes, submitter, delivery.actor)
        }
        decision => return install(world, Some(plan), decision),
    };
    let keys = keys_to_lock(&writes, actor.and_then(|actor| world.get(actor)));
    let id = world.resource_mut::<ActionCounters>().next_id();
    world.resource_mut::<Locks>().take(id, &keys, Level::Exact, LockPurpose::Storing);

    // What the game's observers and systems make of the action could give it away too.
    let mut clients = call(
        world,
        |InRef(writes): InRef<[Write]>, commits: Commits| commits.onlookers(writes),
        writes.as_slice(),
    );
    clients.extend(submitter.remote());
    call(world, keep_back, clients);
    let checkpoint = world.resource::<Journal>().awaited();
    debug!(action = %ShortName(plan.name), checkpoint, "action waits for the store");
    let connection = submitter.remote().and_then(|client| connection_of(world, client));
    if let Submitter::Remote(client, number) = submitter
        && let Some(mut session) = world.get_mut::<Session>(client)
    {
        session.record(number, &Ok(()));
        world.entity_mut(client).insert(LastExactAction(checkpoint));
    }

    let replay = Replay::prepare(world, world, plan, &writes);
    let unpublished = Unpublished::apply(world, writes.clone(), replay, actor);
    world.resource_mut::<Journal>().once_stored(Box::new(move |world, stored| {
        world.resource_mut::<Locks>().free(id, &keys);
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
        ResumeBacklogs.apply(world);
        call(world, update_gauges, ());
    }));
}

/// The actor is locked too, so that its client does not change server without the outcome.
fn keys_to_lock(writes: &[Write], actor: Option<&NetId>) -> Keys {
    let writes = Vec::from_iter(writes.iter().map(|write| write.key));
    let entities = writes.iter().map(|key| key.0).chain(actor.map(|id| id.0));
    let mut reads = Vec::from_iter(entities.map(|id| (id, EXISTS)).chain(writes.iter().copied()));
    reads.sort_unstable();
    reads.dedup();
    Keys { reads, writes }
}

fn tell_parties_once_stored(
    In((id, parties)): In<(u64, Vec<Entity>)>,
    sessions: Query<&Session>,
    mut journal: ResMut<Journal>,
    mut commands: Commands,
) {
    for &party in &parties {
        let connection = sessions.get(party).ok().and_then(|session| session.connection);
        journal.once_stored(Box::new(move |world, result| {
            // A party that has lost its connection meanwhile has been told that it cannot know.
            if connection_of(world, party) == connection {
                call(world, tell_parties, (id, vec![party], result));
            }
        }));
    }
    commands.queue(call_later(keep_back, parties));
}
