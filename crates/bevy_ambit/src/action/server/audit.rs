//! Decides whether to believe a client's result.

use std::time::Duration;

use ambit_core::{
    Write,
    queue::Evaluation,
    rejection::Rejection,
    wire::actions::{Completion, MAX_SPAWNS},
};
use bevy::prelude::*;

use super::{load::take_over, pipeline::evaluate};
use crate::{
    action::{events::EvaluationMismatch, plan::Plan},
    motion::{segment::Motion, time_scale::TimeScale},
    replication::values::ValueSource,
    shared::{
        clock::WorldClock,
        registry::{Registry, kinds::EXISTS},
        settings::AmbitSettings,
        stats::AmbitStats,
        systems::call,
    },
};

/// A longer reason for a rejection is not taken from a client, since the server keeps it a while.
const MAX_REASON_BYTES: usize = 256;

/// Picks one result from each run of so many, at a place that no client can foresee.
#[derive(Resource, Default)]
pub(crate) struct Auditor {
    left_in_run: u32,
    chosen: u32,
}

impl Auditor {
    fn picks_next(&mut self, share: f32) -> bool {
        if share.is_nan() || share <= 0.0 {
            return false;
        }
        let run = ((1.0 / share) as u32).max(1);
        if self.left_in_run == 0 || self.left_in_run > run {
            self.left_in_run = run;
            self.chosen = u32::from_le_bytes(renetcode2::generate_random_bytes()) % run;
        }
        self.left_in_run -= 1;
        self.left_in_run == self.chosen
    }
}

/// The result to install for an action whose turn has come: the claimed one, or the server's own.
pub(super) fn judge_result(
    world: &mut World,
    plan: &Plan,
    claim: Option<(Entity, Completion)>,
) -> Evaluation {
    let share = world.resource::<AmbitSettings>().audit_share;
    // A result from other values is no lie: a system may have written since they were sent.
    let inputs = || world.fingerprint(&plan.keys.reads) ^ TimeScale::fingerprint(world);
    let current = claim.filter(|(_, claim)| claim.inputs == inputs());
    let Some((client, Completion { result: claimed, .. })) = current else {
        return call(world, take_over, plan.evaluation).and_then(|()| evaluate(world, plan));
    };

    let flaw = claimed.as_ref().ok().and_then(|writes| flaw(world, plan, writes));
    let is_plain = match &claimed {
        Err(Rejection::Rule(reason)) => reason.len() <= MAX_REASON_BYTES,
        Err(other) => *other == Rejection::MissingEntity,
        Ok(_) => true,
    };
    let picked = world.resource_mut::<Auditor>().picks_next(share);
    if flaw.is_none() && is_plain && !picked {
        return claimed;
    }
    world.resource_mut::<AmbitStats>().actions_audited += 1;
    let result = evaluate(world, plan);
    if result != claimed {
        world.resource_mut::<AmbitStats>().evaluation_mismatches += 1;
        let problem = flaw.unwrap_or("the result differs from the server's");
        world.trigger(EvaluationMismatch { client, action: plan.name, problem });
    }
    result
}

/// What is wrong with these writes that can be seen without running the rules.
fn flaw(world: &World, plan: &Plan, writes: &[Write]) -> Option<&'static str> {
    let own_ids = plan.first_spawn.0..plan.first_spawn.0 + MAX_SPAWNS;
    let spawns = |id| writes.iter().any(|write| write.key == (id, EXISTS) && write.value.is_some());
    let registry = world.resource::<Registry>();
    if !writes.is_sorted_by(|a, b| a.key < b.key) {
        return Some("the writes are out of order");
    }
    let latest = world.resource::<WorldClock>().now() + Duration::from_secs(1);
    writes.iter().find_map(|Write { key, value }| {
        let &(id, kind) = key;
        let allowed = if own_ids.contains(&id.0) {
            spawns(id) && (kind == EXISTS || registry.is_writable(kind))
        } else {
            plan.keys.may_write(key)
                && ValueSource::get(world, (id, EXISTS)).is_some()
                && (kind != EXISTS || value.is_none())
        };
        if !allowed {
            return Some("a write is outside the footprint");
        }
        let decoded = registry
            .component(kind)
            .read(value.as_deref().filter(|_| kind != EXISTS)?, |_| Entity::PLACEHOLDER);
        let sound = decoded.is_ok_and(|value| {
            value.downcast_ref::<Motion>().is_none_or(|motion| motion.0.is_plausible(latest))
        });
        (!sound).then_some("a value cannot be read, or is out of range")
    })
}
