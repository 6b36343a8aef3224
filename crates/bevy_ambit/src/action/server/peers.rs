//! What a cluster asks of a server's actions.

use ambit_core::ordering::Keys;
use bevy::prelude::*;

use super::{
    ServerActions,
    backlog::{self, Sequence},
    exchange, hold, independent, joint,
    notes::JointNote,
    queue,
};
use crate::{NetId, border::ServerId, registry::EXISTS};

pub(crate) fn handle_note(world: &mut World, from: ServerId, note: JointNote) {
    match note {
        JointNote::Hold { id, keys } => hold::hold(world, from, id, keys),
        JointNote::Held { id, values } => joint::handle_held(world, from, id, values),
        JointNote::Propose { id, request, parties, shown } => {
            hold::propose(world, id, &request, &parties, shown)
        }
        JointNote::Confirmed { id } => exchange::handle_confirmation(world, id, from),
        JointNote::Prepare(prepare) => hold::handle_prepare(world, from, prepare),
        JointNote::Prepared { id, vote } => joint::handle_vote(world, from, id, vote),
        // It is tried again in the next frame.
        JointNote::Busy { id } => return joint::handle_busy(world, from, id),
        JointNote::Refused { id, rejection } => joint::abort(world, id, rejection),
        JointNote::End { id, result } => hold::end(world, id, result),
        JointNote::Write(writes) => independent::handle_writes(world, from, writes),
    }
    // Before the next request can take the locks that have been freed.
    backlog::resume(world);
}

/// Ends every action that waits for one of these servers, or that one of them has not ended.
pub(crate) fn forget_servers(world: &mut World, is_gone: impl Fn(ServerId) -> bool) {
    joint::abort_those_with(world, &is_gone);
    hold::end_those_of(world, is_gone);
}

/// Ends every action that waits, since this server is no longer in its cluster.
pub(crate) fn leave_cluster(world: &mut World) {
    forget_servers(world, |_| true);
    backlog::reject_where(world, |_| true);
}

/// Whether any of these masters is locked, or any of these clients awaits an exchange or another server.
pub(crate) fn is_busy(world: &World, masters: &[Entity], clients: &[Entity]) -> bool {
    let ServerActions { locks, backlogs, .. } = world.resource();
    let is_locked = |id: &NetId| locks.covers(*id) || backlogs.has(Sequence::Actor(id.0));
    let waits = |&client: &Entity| {
        is_party(world, client) || world.resource::<ServerActions>().has_waiting(client)
    };
    masters.iter().filter_map(|master| world.get(*master)).any(is_locked)
        || clients.iter().any(waits)
}

impl ServerActions {
    /// Whether an action that a client has sent or confirmed waits for a lock or for another server.
    pub fn has_waiting(&self, client: Entity) -> bool {
        self.joints.has_one_of(client)
            || self.backlogs.has(Sequence::Client(client))
            || self.exchanges.has_confirmed_one_of(client)
            || self.holds.has_prepared_one_of(client)
    }
}

pub(crate) fn is_party(world: &World, client: Entity) -> bool {
    let state = world.resource::<ServerActions>();
    state.exchanges.has_party(client) || state.holds.has_party(client)
}

/// Installs every queued action that names one of these masters, or is one of these clients'.
pub(crate) fn settle(world: &mut World, masters: &[Entity], clients: &[Entity]) {
    let existence = |entity: &Entity| Some((world.get::<NetId>(*entity)?.0, EXISTS));
    let mut all = Vec::from_iter(masters.iter().filter_map(existence));
    all.sort_unstable();
    queue::force(world, &Keys { reads: all.clone(), writes: all }, None);
    for client in clients {
        queue::force(world, &default(), Some(*client));
    }
}
