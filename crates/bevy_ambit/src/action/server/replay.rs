//! Keeps a master's `#[serde(skip)]` fields through an action.
//!
//! An action's result is bytes, which lack those fields, and no safe code can copy fields between two
//! values of an unknown type. So when the result is installed, the rules run once more with the
//! master's own value in place of the decoded one. If they give the same result, the master keeps
//! what they have made of its value. The result was fixed before, so this can never change it.

use std::collections::BTreeMap;

use ambit_core::{Key, NetId, Write, codec::Skipped};
use bevy::{ecs::entity::EntityHashMap, prelude::*};

use crate::{
    action::{evaluation::Evaluation, handles::handle, plan::Plan, types::ActionTypes},
    motion::time_scale::TimeScale,
    replication::{stand_ins::resolve_reference, values::ValueSource},
    shared::{
        ids::{self, NetIds, Owned},
        registry::{Registry, component::Boxed, kinds::EXISTS, skipped::Loss},
    },
};

/// Most types with room for a skipped field have only padding, so they are worth only this many runs.
const MAX_DOUBTFUL: usize = 4;

pub(crate) struct Replay<'a> {
    plan: &'a Plan,
    writes: &'a [Write],
    /// The written keys that may have skipped fields.
    keys: Vec<Key>,
    inputs: Inputs,
    /// Where the submitter was shown the entities of the footprint.
    shown: BTreeMap<NetId, Transform>,
    time_scale: TimeScale,
}

/// What the action read, from before any of its writes.
struct Inputs(BTreeMap<Key, Vec<u8>>);

impl ValueSource for Inputs {
    fn get(&self, key: Key) -> Option<Vec<u8>> {
        self.0.get(&key).cloned()
    }
}

impl<'a> Replay<'a> {
    /// Call it before any of `writes` is applied. `None` if none of them needs it.
    /// `storage` has what the rules were run on.
    pub fn prepare(
        world: &World,
        storage: &dyn ValueSource,
        plan: &'a Plan,
        writes: &'a [Write],
    ) -> Option<Self> {
        let registry = world.resource::<Registry>();
        let (mut keys, mut doubtful) = (Vec::new(), Vec::new());
        for write in writes.iter().filter(|write| write.key.1 != EXISTS && write.value.is_some()) {
            let component = registry.component(write.key.1);
            if component.skipped == Skipped::Nothing {
                continue;
            }
            let Some(entity) = world.resource::<NetIds>().find(write.key.0) else { continue };
            match component.skipped_on(world, entity) {
                Skipped::Nothing => {}
                _ if world.get::<Owned>(entity).is_none() => {}
                Skipped::Possibly => doubtful.push(write.key),
                Skipped::Something => keys.push(write.key),
            }
        }
        // A game that evaluates on its clients does so to spare the server these rules.
        if plan.evaluation == Evaluation::Server && doubtful.len() <= MAX_DOUBTFUL {
            keys.append(&mut doubtful);
        }
        if keys.is_empty() {
            return None;
        }
        let input = |key: &Key| Some((*key, storage.get(*key)?));
        let inputs = Inputs(plan.keys.reads.iter().filter_map(input).collect());
        let entities = plan.keys.reads.iter().filter(|key| key.1 == EXISTS);
        let shown =
            entities.filter_map(|&(id, _)| Some((id, plan.shown_transform(world, id)?))).collect();
        Some(Self { plan, writes, keys, inputs, shown, time_scale: *world.resource() })
    }

    pub fn covers(&self, key: Key) -> bool {
        self.keys.contains(&key)
    }

    /// Writes the result for one key that it [covers](Self::covers). `value` is `bytes`, decoded.
    pub fn write(&self, world: &mut World, entity: Entity, key: Key, bytes: &[u8], value: Boxed) {
        let registry = world.resource::<Registry>().clone();
        let component = registry.component(key.1);
        let types = world.resource::<ActionTypes>().clone();
        let found = self
            .ids_in_play(&registry, key, bytes)
            .into_iter()
            .map(|id| (resolve_reference(world, ids::NetId(id)), id));
        let ids: EntityHashMap<NetId> =
            found.filter(|(entity, _)| *entity != Entity::PLACEHOLDER).collect();
        let entities =
            EntityHashMap::from_iter(ids.iter().map(|(entity, id)| (handle(*id), *entity)));
        let mut is_lost = false;
        (component.replace)(world, entity, value, &mut |mut own, _| {
            // An entity with no id is left as it is, where the wire would have lost it.
            component
                .map_entities(&mut own, |entity| ids.get(&entity).map_or(entity, |id| handle(*id)));
            let merged = self.run(&registry, &types, key, own).and_then(|mut merged| {
                component.map_entities(&mut merged, |named| {
                    entities.get(&named).copied().unwrap_or(named)
                });
                let id_of = |entity| ids.get(&entity).copied().unwrap_or(NetId::NONE);
                let encoded = component.bytes(&*merged, &id_of).ok()?;
                is_alike(Some(&encoded), Some(bytes)).then_some(merged)
            });
            is_lost = merged.is_none();
            merged
        });
        if is_lost && let Some(error) = component.loss_error(entity, Loss::Rules) {
            error.report(world);
        }
    }

    /// The entities of the footprint, and those that the value names before and after.
    fn ids_in_play(&self, registry: &Registry, key: Key, after: &[u8]) -> Vec<NetId> {
        let keys = self.plan.keys.reads.iter().chain(self.writes.iter().map(|write| &write.key));
        let mut ids = Vec::from_iter(keys.filter(|key| key.1 == EXISTS).map(|key| key.0));
        for bytes in self.inputs.0.get(&key).map(Vec::as_slice).into_iter().chain([after]) {
            _ = registry.component(key.1).read(bytes, |id| {
                ids.push(id);
                Entity::PLACEHOLDER
            });
        }
        ids
    }

    /// What the rules make of `own`, if all else that they write is as in the result.
    fn run(&self, registry: &Registry, types: &ActionTypes, key: Key, own: Boxed) -> Option<Boxed> {
        let written = BTreeMap::from([(key, Some(own))]);
        let shown = |id| self.shown.get(&id).copied();
        let (mut txn, result) =
            self.plan.run(registry, types, self.time_scale, &self.inputs, &shown, written).ok()?;
        let own = txn.written.remove(&key)??;
        let others = txn.finish(result).ok()?;
        let expected = self.writes.iter().filter(|write| write.key != key);
        let agree = |(ours, theirs): (&Write, &Write)| {
            ours.key == theirs.key && is_alike(ours.value.as_deref(), theirs.value.as_deref())
        };
        (others.len() + 1 == self.writes.len() && others.iter().zip(expected).all(agree))
            .then_some(own)
    }
}

/// Whether they are the same bytes in any order, since two equal hash maps are encoded in two orders.
/// If the values differ after all, the next round sends the master's.
fn is_alike(ours: Option<&[u8]>, theirs: Option<&[u8]>) -> bool {
    let sorted = |bytes: &[u8]| {
        let mut bytes = bytes.to_vec();
        bytes.sort_unstable();
        bytes
    };
    ours == theirs || ours.map(sorted) == theirs.map(sorted)
}
