//! Gives an action the current place and motion of masters that no viewer could see.

use ambit_core::{NetId, ordering::Keys, rejection::Rejection, wire::actions::ActionRequest};
use bevy::prelude::*;

use crate::{
    action::plan::Plan,
    motion::{pose::Pose, segment::Motion},
    replication::{
        components::MasterTable,
        server::{
            sleep::{Asleep, Unseen},
            unseen::follow_unseen,
        },
    },
    shared::{ids::NetIds, registry::Registry},
};

/// Resolves an action's footprint among the masters.
pub(crate) fn plan_action(
    world: &mut World,
    request: ActionRequest,
    first_spawn: NetId,
) -> Result<Plan, Rejection> {
    let plan = Plan::new(world, request, first_spawn, None)?;
    if plan.has_area && follow_unseen(world) {
        return Plan::new(world, plan.request, first_spawn, None);
    }
    Ok(plan)
}

/// Wakes the unseen masters whose motion or pose an action may use.
pub(super) fn wake_movers(world: &mut World, keys: &Keys) {
    if !world.resource::<MasterTable>().any_unseen() {
        return;
    }
    let registry = world.resource::<Registry>();
    let kinds = [registry.kind_of::<Motion>(), registry.kind_of::<Pose>()];
    for &(id, kind) in keys.reads.iter().chain(&keys.writes) {
        if kinds.contains(&Some(kind))
            && let Some(entity) = world.resource::<NetIds>().find(id)
            && world.get::<Unseen>(entity).is_some()
        {
            world.entity_mut(entity).remove::<Asleep>();
        }
    }
}
