//! Gives a client's actions their places among its ticks, and applies them again when those are replayed.
//!
//! The action layer predicts an action's other writes, as it does in any game. Those to predicted state are diverted,
//! and are made here.

use std::collections::BTreeMap;

use ambit_core::{
    Key, Write,
    wire::actions::{ActionTiming, first_spawn},
};
use bevy::prelude::*;

use super::{existence::set_alive, link::TickLink, timelines::Timelines};
use crate::{
    action::{
        client::{predict::ActionSending, state::ClientActions},
        plan::Plan,
    },
    motion::{pose::Pose, segment::Motion},
    prediction::{
        input::LocalInputs,
        placement::{placement, set_placement},
    },
    replication::{
        client::{apply::find_replica, diverted::Diverted},
        values::ValueSource,
    },
    shared::{
        ids::NetIds,
        level::Level,
        registry::{Registry, kinds::EXISTS},
    },
};

struct PendingAction {
    before_input: u64,
    plan: Plan,
    /// What it read of the state that is not rolled back. By now that has the action's own writes.
    other_values: BTreeMap<Key, Option<Vec<u8>>>,
}

/// The actions that write predicted state, and that the latest snapshot is from before. Oldest first.
#[derive(Resource, Default)]
pub(super) struct PendingActions(Vec<PendingAction>);

impl PendingActions {
    /// The server has run the tick of `input`.
    pub fn confirm(&mut self, input: u64) {
        self.0.retain(|action| action.before_input > input);
    }
}

struct Values<'a> {
    world: &'a World,
    action: &'a PendingAction,
}

impl ValueSource for Values<'_> {
    fn get(&self, key: Key) -> Option<Vec<u8>> {
        self.action
            .other_values
            .get(&key)
            .cloned()
            .unwrap_or_else(|| ValueSource::get(self.world, key))
    }
}

fn is_predicted(world: &World, key: Key) -> bool {
    let registry = world.resource::<Registry>();
    let is_built_in = [Some(EXISTS), registry.kind_of::<Motion>(), registry.kind_of::<Pose>()]
        .contains(&Some(key.1));
    world.resource::<Timelines>().is_predicted(key.0)
        && (is_built_in || world.resource::<Diverted>().covers(key))
}

pub(super) fn time_action(InMut(ActionSending(action)): InMut<ActionSending>, world: &mut World) {
    let before_input = world.resource::<TickLink>().inputs.next_number();
    let first_spawn = first_spawn(world.resource::<ClientActions>().serial, action.number);
    let plan = Plan::new(world, action.request.clone(), first_spawn, None)
        .ok()
        .filter(|plan| plan.level != Level::Exact);
    // One that reads no predicted state gives the same result at any tick, and need not wait for its own.
    let plan = plan.filter(|plan| {
        plan.keys.reads.iter().any(|key| key.1 != EXISTS && is_predicted(world, *key))
            || plan.keys.writes.iter().any(|key| is_predicted(world, *key))
    });
    let view = world.resource::<LocalInputs>().view;
    action.timing = Some(ActionTiming { before_input: plan.as_ref().map(|_| before_input), view });

    let Some(plan) =
        plan.filter(|plan| plan.keys.writes.iter().any(|key| is_predicted(world, *key)))
    else {
        return;
    };
    let others = plan.keys.reads.iter().filter(|key| !is_predicted(world, **key));
    let other_values = others.map(|key| (*key, ValueSource::get(world, *key))).collect();
    let action = PendingAction { before_input, plan, other_values };
    apply(world, &action);
    world.resource_mut::<PendingActions>().0.push(action);
}

/// Applies those that came just before the tick of `input`.
pub(super) fn replay_actions(world: &mut World, input: u64) {
    let mut actions = std::mem::take(&mut world.resource_mut::<PendingActions>().0);
    for action in actions.iter().filter(|action| action.before_input == input) {
        apply(world, action);
    }
    let mut pending = world.resource_mut::<PendingActions>();
    actions.append(&mut pending.0);
    pending.0 = actions;
}

fn apply(world: &mut World, action: &PendingAction) {
    let registry = world.resource::<Registry>().clone();
    let time = std::time::Duration::from_millis(action.plan.request.time_ms);
    let mut writes = action.plan.evaluate(world, &Values { world, action }).unwrap_or_default();
    writes.retain(|write| is_predicted(world, write.key));
    for Write { key: (id, kind), value } in writes {
        let Some(entity) = find_replica(world, id) else { continue };
        if kind == EXISTS {
            set_alive(world, id, value.is_some());
            continue;
        }
        let find = |id| world.resource::<NetIds>().find(id).unwrap_or(Entity::PLACEHOLDER);
        let component = registry.component(kind);
        let value = value.and_then(|bytes| component.read(&bytes, find).ok());
        let old = placement(world, entity).unwrap_or_default();
        if let Some(motion) = value.as_ref().and_then(|value| value.downcast_ref::<Motion>()) {
            set_placement(world, entity, old.with_translation(motion.position_at(time)));
        } else if let Some(pose) = value.as_ref().and_then(|value| value.downcast_ref::<Pose>()) {
            set_placement(
                world,
                entity,
                old.with_rotation(pose.rotation()).with_scale(pose.scale()),
            );
        } else {
            component.write(world, entity, value);
        }
    }
}
