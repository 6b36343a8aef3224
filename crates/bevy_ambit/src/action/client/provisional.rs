//! Shows other clients' broadcast actions before the server has installed them (SEVE, Algorithm 1,
//! step 4).

use std::collections::BTreeMap;

use ambit_core::{Key, NetId, Write, ordering::Order};
use bevy::prelude::*;

use super::{predict::unmark_settled, state::ClientActions};
use crate::{
    replication::{
        client::apply::{find_replica, write_replicas},
        components::Predicted,
        values::ValueSource,
    },
    shared::{registry::kinds::EXISTS, systems::call_later},
};

/// For each key that shows such a result: the last action to write it, and the server's own value.
#[derive(Default)]
pub(crate) struct Provisional(BTreeMap<Key, (Order, Option<Vec<u8>>)>);

impl Provisional {
    /// Takes a value from the server. Returns false if a later action's result is showing.
    pub fn lets_through(&mut self, write: &Write) -> bool {
        self.0.get_mut(&write.key).map(|(_, value)| value.clone_from(&write.value)).is_none()
    }

    /// Forgets the results on an entity that is going. Returns the server's values that they hid.
    pub fn forget(&mut self, id: NetId) -> Vec<Write> {
        let hidden = self.0.extract_if(id.keys(), |_, _| true);
        hidden.map(|(key, (_, value))| Write { key, value }).collect()
    }

    pub(super) fn shows(&self, key: Key) -> bool {
        self.0.contains_key(&key)
    }

    pub(super) fn covers(&self, id: NetId) -> bool {
        self.0.range(id.keys()).next().is_some()
    }
}

/// Spawns and despawns wait for the server, which alone knows who may see them.
pub(crate) fn show_provisional(
    In((order, mut writes)): In<(Order, Vec<Write>)>,
    mut params: ParamSet<(&World, ResMut<ClientActions>)>,
    mut commands: Commands,
) {
    let world = params.p0();
    writes.retain(|write| write.key.1 != EXISTS && find_replica(world, write.key.0).is_some());
    let in_world = world.values(&Vec::from_iter(writes.iter().map(|write| write.key)));
    let entities =
        Vec::from_iter(writes.iter().filter_map(|write| find_replica(world, write.key.0)));
    let mut actions = params.p1();
    for Write { key, value } in in_world {
        let on_server = actions.queue.stable(key).cloned().unwrap_or(value);
        actions.provisional.0.entry(key).or_insert((order, on_server)).0 = order;
    }
    show_beneath_predictions(&mut actions, writes, &mut commands);
    for entity in entities {
        commands.entity(entity).try_insert_if_new(Predicted);
    }
}

/// Puts the server's values back where one action's result has been showing, or with `None`, any's.
pub(crate) fn settle_provisional(
    In(settled): In<Option<Order>>,
    mut params: ParamSet<(&World, ResMut<ClientActions>)>,
    mut commands: Commands,
) {
    let is_over = |_: &Key, (last, _): &mut (Order, _)| settled.is_none_or(|order| order == *last);
    let ended = Vec::from_iter(params.p1().provisional.0.extract_if(.., is_over));
    let world = params.p0();
    let mut restored = Vec::new();
    for (key, (_, value)) in ended {
        if ValueSource::get(world, key) != value
            || world.resource::<ClientActions>().queue.stable(key).is_some()
        {
            restored.push(Write { key, value });
        }
    }
    show_beneath_predictions(&mut params.p1(), restored, &mut commands);
    commands.queue(call_later(unmark_settled, ()));
}

/// Puts values into the world, except where a prediction stands in their place.
fn show_beneath_predictions(
    actions: &mut ClientActions,
    writes: Vec<Write>,
    commands: &mut Commands,
) {
    let shown =
        Vec::from_iter(writes.into_iter().filter_map(|write| actions.queue.handle_write(write)));
    commands.queue(move |world: &mut World| write_replicas(world, &shown));
}
