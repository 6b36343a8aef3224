//! Stand-ins for the entities that a replica refers to, and that are out of view.

use ambit_core::NetId;
use bevy::{platform::collections::HashMap, prelude::*};

use crate::shared::ids::{self, NetIds, OutOfView};

#[derive(Resource, Default)]
pub(crate) struct StandIns {
    /// Whether an unknown id may be of an entity elsewhere, as on a client or in a cluster.
    pub is_enabled: bool,
    pub by_id: HashMap<NetId, Entity>,
}

/// The entity for a reference: a master, a replica, or else a stand-in.
pub fn resolve_reference(world: &mut World, id: ids::NetId) -> Entity {
    if let Some(found) = world.resource::<NetIds>().entity(id) {
        return found;
    }
    let stand_ins = world.resource::<StandIns>();
    if id.0 == NetId::NONE || !stand_ins.is_enabled {
        return Entity::PLACEHOLDER;
    }
    if let Some(&stand_in) = stand_ins.by_id.get(&id.0)
        && world.get_entity(stand_in).is_ok()
    {
        return stand_in;
    }
    let stand_in = world.spawn(OutOfView(id)).id();
    world.resource_mut::<StandIns>().by_id.insert(id.0, stand_in);
    stand_in
}

/// Gives `components` to the stand-in for an id that is coming into view, or else to a new entity.
pub(crate) fn materialise<B: Bundle>(
    In((id, components)): In<(NetId, B)>,
    mut stand_ins: ResMut<StandIns>,
    mut commands: Commands,
) -> Entity {
    match stand_ins.by_id.remove(&id).and_then(|stand_in| commands.get_entity(stand_in).ok()) {
        Some(mut stand_in) => stand_in.remove::<OutOfView>().insert(components).id(),
        None => commands.spawn(components).id(),
    }
}
