//! Other servers' entities as an action here reads and writes them.

use ambit_core::{Key, NetId, Write, queue::Evaluation};
use bevy::prelude::*;

use crate::{
    action::{plan::Plan, server::hooks::ReplicaChange},
    replication::values::ValueSource,
    sharding::{
        replica_writes::note_received,
        replicas::{Foreign, unload_replica},
        shard::ServerId,
        values::Values,
    },
    shared::{ids::NetIds, registry::Registry, stats::AmbitStats},
};

/// Other servers' values, in front of the world's.
pub(crate) struct RemoteValues<'a> {
    /// Sorted by key.
    pub values: &'a [Write],
    pub rest: &'a World,
}

impl ValueSource for RemoteValues<'_> {
    fn get(&self, key: Key) -> Option<Vec<u8>> {
        match self.values.binary_search_by_key(&key, |write| write.key) {
            Ok(place) => self.values[place].value.clone(),
            Err(_) => ValueSource::get(self.rest, key),
        }
    }

    fn is_unencodable(&self, key: Key) -> bool {
        self.values.binary_search_by_key(&key, |write| write.key).is_err()
            && self.rest.is_unencodable(key)
    }
}

pub(super) fn server_of(world: &World, id: NetId) -> Option<ServerId> {
    Some(world.get::<Foreign>(world.resource::<NetIds>().find(id)?)?.0)
}

pub(super) fn own_master(world: &World, id: NetId) -> Option<Entity> {
    world.resource::<NetIds>().find(id).filter(|entity| world.get::<Foreign>(*entity).is_none())
}

/// Runs the rules with other servers' `values`, which are sorted by key, in place of the replicas'.
pub(crate) fn evaluate_with(
    (InRef(plan), InRef(values)): (InRef<Plan>, InRef<[Write]>),
    mut params: ParamSet<(&World, ResMut<AmbitStats>)>,
) -> Evaluation {
    params.p1().actions_evaluated += 1;
    let world = params.p0();
    plan.evaluate(world, &RemoteValues { values, rest: world })
}

/// Puts other servers' values on their replicas.
pub(crate) fn refresh_replicas(world: &mut World, values: Vec<Write>) {
    for Write { key, value } in values {
        if world.resource::<Registry>().is_writable(key.1)
            && let Some(entity) =
                server_of(world, key.0).and(world.resource::<NetIds>().find(key.0))
            && ValueSource::get(world, key) != value
        {
            Values(vec![(key.1, value)]).write(world, entity);
        }
    }
}

/// Shows an action's own change on a replica, ahead of its master's server.
pub(crate) fn change_replica(InMut(change): InMut<ReplicaChange>, world: &mut World) {
    match change {
        ReplicaChange::Write { entity, write, decoded } => {
            let registry = world.resource::<Registry>().clone();
            let component = registry.component(write.key.1);
            let plain = decoded.as_deref().and_then(|value| component.plain(value));
            note_received(world, *entity, write.key.1, write.value.take().zip(plain));
            component.write(world, *entity, decoded.take());
        }
        ReplicaChange::Despawn(entity) => unload_replica(world, *entity),
    }
}
