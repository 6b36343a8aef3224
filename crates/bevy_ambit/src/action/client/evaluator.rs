//! Evaluates ordered actions on exact values (SEVE, Algorithm 4).
//!
//! Zones never write here, because replicas are stale. Results are kept by their place in the
//! order, so a blind write cannot overwrite a later result, and an older action can come after a
//! newer one.

use std::collections::BTreeMap;

use ambit_core::{
    Key, Write,
    ordering::Order,
    queue::Evaluation,
    wire::{
        MAX_COMPLETION_BYTES, Malformed,
        actions::{ActionRequest, Batch, Completion, Ordered, Purpose, Source, first_spawn},
        messages::WireMessage,
    },
};
use bevy::prelude::*;

use super::{provisional::show_provisional, state::ClientActions};
use crate::{
    action::{events::ActionStable, plan::Plan},
    connection::client::session::ClientSession,
    motion::time_scale::TimeScale,
    replication::{client::updates::Updates, values::ValueSource},
    shared::{ids::NetIds, registry::kinds::EXISTS, stats::AmbitStats, systems::call},
};

/// Far more than a queue's worth of results.
const MAX_RESULT_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct Evaluator {
    /// The writes of actions that the server has not installed, as far as this client has heard.
    results: BTreeMap<Order, Vec<Write>>,
    bytes: usize,
    /// The installed values that batches have brought. The server sends only those that have changed since.
    installed: BTreeMap<Key, Vec<u8>>,
    installed_bytes: usize,
}

impl Evaluator {
    fn install(&mut self, starts_afresh: bool, writes: Vec<Write>) -> Result<(), Malformed> {
        if starts_afresh {
            self.installed.clear();
            self.installed_bytes = 0;
        }
        self.installed_bytes += size(&writes);
        for Write { key, value } in writes {
            match value {
                Some(value) => self.installed.insert(key, value),
                None => self.installed.remove(&key),
            };
        }
        if self.installed_bytes > MAX_RESULT_BYTES {
            return Err(Malformed("too many installed values are never forgotten"));
        }
        Ok(())
    }
}

fn size(writes: &[Write]) -> usize {
    size_of::<Write>() + writes.iter().map(Write::size).sum::<usize>()
}

/// Each key's values by the place of the action that wrote them.
#[derive(Default)]
struct Versions {
    values: BTreeMap<(Key, Order), Option<Vec<u8>>>,
}

impl Versions {
    fn add(&mut self, order: Order, writes: impl IntoIterator<Item = Write>) {
        self.values.extend(writes.into_iter().map(|write| ((write.key, order), write.value)));
    }
}

/// What one action reads.
struct Inputs<'a> {
    versions: &'a Versions,
    installed: &'a BTreeMap<Key, Vec<u8>>,
    /// The action's place.
    reader: Order,
}

impl Inputs<'_> {
    fn latest(&self, key: Key) -> Option<Vec<u8>> {
        match self.versions.values.range((key, 0)..(key, self.reader)).next_back() {
            Some((_, written)) => written.clone(),
            None => self.installed.get(&key).cloned(),
        }
    }
}

impl ValueSource for Inputs<'_> {
    fn get(&self, key: Key) -> Option<Vec<u8>> {
        self.latest((key.0, EXISTS)).and_then(|_| self.latest(key))
    }
}

pub(super) fn evaluate_batch(world: &mut World, batch: Batch) -> Result<(), Malformed> {
    let evaluator = &mut world.resource_mut::<ClientActions>().into_inner().evaluator;
    for (_, installed) in evaluator.results.extract_if(..batch.oldest, |_, _| true) {
        evaluator.bytes -= size(&installed);
    }
    evaluator.install(batch.starts_afresh, batch.blind)?;
    let mut versions = Versions::default();
    for order in std::collections::BTreeSet::from_iter(batch.known) {
        versions.add(order, evaluator.results.get(&order).cloned().unwrap_or_default());
    }

    for Ordered { order, nearby, source } in batch.actions {
        let (request, first_spawn, own_number, purpose) = match source {
            Source::Own { number, time_ms } => {
                let actions = world.resource_mut::<ClientActions>().into_inner();
                let (own, _) = (actions.queue.find(|action| action.number == number))
                    .ok_or(Malformed("an ordered action is not this client's own"))?;
                let time_ms = time_ms.unwrap_or(own.request.time_ms);
                let request = ActionRequest { time_ms, ..own.request.clone() };
                (request, first_spawn(actions.serial, number), Some(number), Purpose::Needed)
            }
            Source::Other { request, first_spawn, purpose } => {
                (request, ambit_core::NetId(first_spawn.0.min(u64::MAX / 2)), None, purpose)
            }
        };
        let plan = Plan::new(world, request, first_spawn, Some(nearby))
            .map_err(|_| Malformed("an ordered action cannot be read"))?;
        let installed = &world.resource::<ClientActions>().evaluator.installed;
        let inputs = Inputs { versions: &versions, installed, reader: order };
        let result = plan.evaluate(world, &inputs);
        let writes = result.clone().unwrap_or_default();
        // Without a completion, the server evaluates it after the deadline.
        if purpose == Purpose::Needed && size(&writes) <= MAX_COMPLETION_BYTES {
            let completion = Completion {
                order,
                inputs: inputs.fingerprint(&plan.keys.reads) ^ TimeScale::fingerprint(world),
                result: result.clone(),
            };
            let mut session = world.resource_mut::<ClientSession>();
            // The next server would take it for one of its own.
            if !session.migration.holds_actions() {
                session.outbox.reliable(&completion.encode());
                let completed = own_number.map(|number| (number, writes.clone()));
                world.resource_mut::<Updates>().completed.extend(completed);
            }
        }
        world.resource_mut::<AmbitStats>().actions_evaluated += 1;
        if let Some(number) = own_number {
            call(world, stabilise, (number, result));
        } else if purpose == Purpose::Broadcast {
            call(world, show_provisional, (order, writes.clone()));
        }

        versions.add(order, writes.clone());
        let evaluator = &mut world.resource_mut::<ClientActions>().into_inner().evaluator;
        evaluator.bytes += size(&writes);
        evaluator.bytes -= evaluator.results.insert(order, writes).map_or(0, |old| size(&old));
        if evaluator.bytes > MAX_RESULT_BYTES {
            return Err(Malformed("too many ordered actions are never installed"));
        }
    }
    Ok(())
}

/// Puts an own action's result in the place of its prediction (Algorithm 4, step 5).
fn stabilise(
    In((number, mut result)): In<(u64, Evaluation)>,
    state: ResMut<ClientActions>,
    ids: Res<NetIds>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    if let Ok(writes) = &mut result {
        let spawned: Vec<_> =
            writes.iter().filter(|write| write.is_spawn()).map(|write| write.key.0).collect();
        writes.retain(|write| spawned.contains(&write.key.0) || ids.find(write.key.0).is_some());
    }
    let (state, now) = (state.into_inner(), time.elapsed());
    let Some((action, prediction)) = state.queue.find(|action| action.number == number) else {
        return;
    };
    action.corrected = !prediction.iter().flatten().eq(result.iter().flatten());
    action.stable = Some(result);
    let stable = ActionStable { id: action.id, response_time: now - action.submitted_at };
    state.needs_replay |= action.corrected;
    commands.trigger(stable);
}
