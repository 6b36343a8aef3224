//! A coordinator's record of each action that it is deciding with other servers, and what it tells them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use ambit_core::{Write, ordering::Keys, rejection::Rejection};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    messages::{ActionMessage, Peers, Vote},
    remote_values::server_of,
};
use crate::{
    action::{
        plan::Plan,
        server::{
            exchange::Exchanges, hooks::ActionsAdvancing, install::Reject, locks::Locks,
            proposals::give_verdict, submission::Origin,
        },
    },
    connection::server::hooks::ClientReleased,
    durability::backlog::{Backlogs, Sequence},
    sharding::shard::ServerId,
    shared::{clock::WorldClock, level::Level, systems::call_later},
};

/// How long another server may take to answer, which includes storing a checkpoint.
const PATIENCE: Duration = Duration::from_secs(1);

/// How often an action is tried again because a system has changed its result.
pub(crate) const MAX_RETRIES: u8 = 3;

pub(super) fn split_by_server(world: &World, keys: &Keys) -> BTreeMap<ServerId, Keys> {
    let mut parts = BTreeMap::<_, Keys>::new();
    for key in &keys.reads {
        let Some(server) = server_of(world, key.0) else { continue };
        let part = parts.entry(server).or_default();
        part.reads.push(*key);
        part.writes.extend(keys.may_write(key).then_some(key));
    }
    parts
}

pub(crate) struct Transaction {
    /// Each participant's share of the footprint.
    pub parts: BTreeMap<ServerId, Keys>,
    /// `None` once its exchange has it.
    pub action: Option<(Plan, Origin)>,
    pub is_exchange: bool,
    /// The participants whose parties have yet to confirm the exchange.
    pub unconfirmed: BTreeSet<ServerId>,
    /// The participants whose answers to the last request have yet to come, and by when they must.
    pub awaited: BTreeSet<ServerId>,
    pub deadline: Duration,
    pub held: Vec<Write>,
    pub votes: BTreeMap<ServerId, Vote>,
}

impl Transaction {
    pub fn is_of(&self, client: Entity) -> bool {
        self.action.as_ref().is_some_and(|(_, origin)| origin.submitter.remote() == Some(client))
    }

    /// Notes that every participant is being sent a request.
    pub fn await_all(&mut self, now: Duration) {
        self.awaited = self.parts.keys().copied().collect();
        self.deadline = now + PATIENCE;
    }
}

#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct Transactions(BTreeMap<u64, Transaction>);

impl Transactions {
    pub fn has_one_of(&self, client: Entity) -> bool {
        self.values().any(|transaction| transaction.is_of(client))
    }

    /// Takes one server's answer. Returns the action's record if that was the last that it waited for.
    pub fn count_answer(
        &mut self,
        id: u64,
        from: ServerId,
        keep: impl FnOnce(&mut Transaction),
    ) -> Option<&mut Transaction> {
        let transaction = self.get_mut(&id)?;
        if !transaction.awaited.remove(&from) {
            return None;
        }
        keep(transaction);
        transaction.awaited.is_empty().then_some(transaction)
    }

    pub fn abort_where(&self, is_lost: impl Fn(&Transaction) -> bool, commands: &mut Commands) {
        for (&id, _) in self.iter().filter(|(_, transaction)| is_lost(transaction)) {
            commands.queue(call_later(abort_transaction, (id, Rejection::Unreachable)));
        }
    }
}

#[derive(SystemParam)]
pub(crate) struct Coordination<'w> {
    pub transactions: ResMut<'w, Transactions>,
    pub locks: ResMut<'w, Locks>,
    pub backlogs: ResMut<'w, Backlogs>,
    pub peers: Peers<'w>,
    pub clock: Res<'w, WorldClock>,
}

impl Coordination<'_> {
    /// Frees this server's own locks, and lets the submitter's later actions go on.
    pub fn take_action(&mut self, id: u64) -> Option<(Plan, Origin)> {
        let (plan, origin) = self.transactions.get_mut(&id)?.action.take()?;
        if plan.level != Level::Exact {
            self.locks.free(id, &plan.keys);
            self.backlogs.set_blocked(Sequence::of(&plan.request, &origin.submitter), false);
        }
        Some((plan, origin))
    }

    /// Tells the participants how it has ended.
    pub fn finish(&mut self, id: u64, result: Result<(), Rejection>) {
        let Some(transaction) = self.transactions.remove(&id) else { return };
        debug!(transaction = id, ?result, "two-phase commit ended");
        for (server, keys) in transaction.parts {
            let message = ActionMessage::End { id, result: result.clone() };
            // Only an exchange's parties need to know whether what was merely read has been committed.
            if result.is_ok() && (!keys.writes.is_empty() || transaction.is_exchange) {
                self.peers.send_durably(server, message);
                continue;
            }
            // A durable message arrives even with the bus down, but may then overtake the request that it ends.
            if result == Err(Rejection::Unreachable) || !keys.writes.is_empty() {
                self.peers.send_durably(server, message.clone());
            }
            self.peers.send(server, message);
        }
    }

    /// Ends this try, and has the action wait for another.
    pub fn wait(&mut self, id: u64, plan: Plan, origin: Origin, commands: &mut Commands) {
        self.finish(id, Err(Rejection::Locked));
        if let Some(reject) = self.backlogs.wait(plan, origin, true, self.clock.now()) {
            commands.queue(reject);
        }
    }
}

pub(crate) fn finish_transaction(
    In((id, result)): In<(u64, Result<(), Rejection>)>,
    mut coordination: Coordination,
) {
    coordination.finish(id, result);
}

pub(crate) fn abort_transaction(
    In((id, rejection)): In<(u64, Rejection)>,
    mut coordination: Coordination,
    exchanges: Res<Exchanges>,
    mut commands: Commands,
) {
    match coordination.take_action(id) {
        Some((_, origin)) => {
            coordination.finish(id, Err(rejection.clone()));
            commands.queue(Reject(origin.submitter, rejection));
        }
        None if exchanges.contains_key(&id) => {
            commands.queue(call_later(give_verdict, (id, Err(rejection))))
        }
        None => {}
    }
}

pub(crate) fn abort_overdue_transactions(
    _: InMut<ActionsAdvancing>,
    transactions: Res<Transactions>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    transactions.abort_where(
        |transaction| !transaction.awaited.is_empty() && clock.now() >= transaction.deadline,
        &mut commands,
    );
}

pub(crate) fn abort_transactions_of(
    InMut(released): InMut<ClientReleased>,
    transactions: Res<Transactions>,
    mut commands: Commands,
) {
    if !released.keeps_requests {
        transactions.abort_where(|transaction| transaction.is_of(released.client), &mut commands);
    }
}
