//! Which actions need other servers, and which part of this layer each of their messages goes to.

use ambit_core::rejection::Rejection;
use bevy::prelude::*;

use super::{
    coordinator::{begin_transaction, handle_busy, handle_confirmation, handle_held, handle_vote},
    independent::handle_independent_writes,
    messages::ActionMessage,
    participant::{
        Participations, ask_own_parties, end_participation, handle_prepare, hold_for_exchange,
    },
    remote_values::server_of,
    transactions::{Transactions, abort_transaction},
};
use crate::{
    action::{
        plan::Plan,
        server::{hooks::RemoteCommit, locks::Locks, proposals::Proposals},
    },
    connection::server::hooks::AnyUndecided,
    durability::backlog::{Backlogs, ResumeBacklogs, Sequence},
    sharding::shard::ServerId,
    shared::{ids::NetId, level::Level, registry::kinds::EXISTS, systems::call},
};

pub(crate) const REMOTE_COMMIT: RemoteCommit = RemoteCommit {
    involves: spans_servers,
    claims: needs_two_phase_commit,
    yields: |world, plan, priority| {
        world.resource::<Participations>().has_earlier_request(&plan.keys, priority)
    },
    begin: |world, plan, origin| call(world, begin_transaction, (plan, origin)),
};

/// Whether the footprint has another server's entity.
fn spans_servers(world: &World, plan: &Plan) -> bool {
    plan.keys.reads.iter().any(|key| key.1 == EXISTS && server_of(world, key.0).is_some())
}

/// Below level medium, reading a replica will do.
fn needs_two_phase_commit(world: &World, plan: &Plan) -> bool {
    if plan.level >= Level::Medium {
        return spans_servers(world, plan);
    }
    !plan.may_duplicate && plan.keys.writes.iter().any(|key| server_of(world, key.0).is_some())
}

pub(crate) fn handle_action_message(world: &mut World, from: ServerId, message: ActionMessage) {
    match message {
        ActionMessage::Hold { id, keys } => hold_for_exchange(world, from, id, keys),
        ActionMessage::Held { id, values } => handle_held(world, from, id, values),
        ActionMessage::Propose { id, request, parties, shown } => {
            ask_own_parties(world, id, request, &parties, shown)
        }
        ActionMessage::Confirmed { id } => call(world, handle_confirmation, (from, id)),
        ActionMessage::Prepare(prepare) => call(world, handle_prepare, (from, prepare)),
        ActionMessage::Prepared { id, vote } => handle_vote(world, from, id, vote),
        // It is tried again in the next frame.
        ActionMessage::Busy { id } => return call(world, handle_busy, (from, id)),
        ActionMessage::Refused { id, rejection } => call(world, abort_transaction, (id, rejection)),
        ActionMessage::End { id, result } => end_participation(world, id, result),
        ActionMessage::Write(writes) => handle_independent_writes(world, from, writes),
    }
    // Before the next request can take the locks that have been freed.
    ResumeBacklogs.apply(world);
}

/// Ends every action that waits for this server, or that it has not ended. `None` stands for every other server.
pub(crate) fn end_actions_with(
    In(gone): In<Option<ServerId>>,
    transactions: Res<Transactions>,
    mut participations: ResMut<Participations>,
    mut commands: Commands,
) {
    let is_gone = |server: ServerId| gone.is_none_or(|gone| gone == server);
    transactions.abort_where(
        |transaction| transaction.parts.keys().any(|server| is_gone(*server)),
        &mut commands,
    );
    for id in participations.forget_coordinators(is_gone) {
        commands.queue(move |world: &mut World| {
            end_participation(world, id, Err(Rejection::Unreachable))
        });
    }
}

pub(crate) fn note_undecided(InMut(asked): InMut<AnyUndecided>, world: &World) {
    asked.is_undecided |= waits_for_other_servers(world, asked.client);
}

fn waits_for_other_servers(world: &World, client: Entity) -> bool {
    world.resource::<Transactions>().has_one_of(client)
        || world.resource::<Participations>().has_prepared_one_of(client, world.resource())
}

/// Whether any of these masters is locked, or any of these clients awaits an exchange, a lock or another server.
pub(crate) fn is_busy(world: &World, masters: &[Entity], clients: &[Entity]) -> bool {
    let (locks, backlogs) = (world.resource::<Locks>(), world.resource::<Backlogs>());
    // If any key of an entity is locked, its existence is too.
    let is_locked = |id: &NetId| {
        locks.holders((id.0, EXISTS)).next().is_some() || backlogs.has(Sequence::Actor(id.0))
    };
    let waits = |&client: &Entity| {
        is_party(world, client)
            || backlogs.has(Sequence::Client(client))
            || waits_for_other_servers(world, client)
    };
    masters.iter().filter_map(|master| world.get(*master)).any(is_locked)
        || clients.iter().any(waits)
}

pub(crate) fn is_party(world: &World, client: Entity) -> bool {
    world.resource::<Proposals>().values().any(|proposal| proposal.has_party(client))
}
