//! Cuts a failing plan down.

use crate::{
    Deployment, Plan,
    plan::{Event, Step},
    runner::{Options, run_with},
};

/// In frames. It is enough for a failover.
const SHORT_PATIENCE: u32 = 100;

/// A plan that still fails with this [kind](crate::Failure::kind), and from which no one step,
/// option or player can be taken.
pub fn shrink(plan: &Plan, kind: &str) -> Plan {
    let fails = |plan: &Plan, options| {
        run_with(plan, options).failure.is_some_and(|failure| failure.kind == kind)
    };
    // Most of a failing run is the wait for it to converge, so a shorter one is tried first.
    let (hasty, patient) =
        (Options { patience: SHORT_PATIENCE, ..Options::default() }, Options::default());
    if fails(plan, hasty) {
        let shrunk = shrink_while(plan, |plan| fails(plan, hasty));
        if fails(&shrunk, patient) {
            return shrunk;
        }
    }
    shrink_while(plan, |plan| fails(plan, patient))
}

pub(crate) fn shrink_while(plan: &Plan, fails: impl Fn(&Plan) -> bool) -> Plan {
    let mut best = plan.clone();
    loop {
        let before = best.clone();
        // Fewer apps first, since that makes every later run cheaper.
        while let Some(simpler) = simpler_setups(&best).into_iter().find(&fails) {
            best = simpler;
        }
        remove_steps(&mut best, &fails);
        join_waits(&mut best);
        if best == before {
            return best;
        }
    }
}

fn simpler_setups(plan: &Plan) -> Vec<Plan> {
    let plain = Deployment::Dedicated { is_stored: false };
    let stored = Deployment::Dedicated { is_stored: true };
    let deployments = match plan.deployment {
        Deployment::Host { is_stored: false } | Deployment::Dedicated { is_stored: true } => {
            vec![plain]
        }
        Deployment::Host { is_stored: true } => vec![stored, Deployment::Host { is_stored: false }],
        Deployment::Dedicated { is_stored: false } => vec![],
        Deployment::Cluster(servers) => {
            [stored].into_iter().chain((1..servers).map(Deployment::Cluster)).collect()
        }
        Deployment::RoundRobin(servers) => [stored, Deployment::Cluster(servers)]
            .into_iter()
            .chain((2..servers).map(Deployment::RoundRobin))
            .collect(),
    };
    let mut plans = Vec::from_iter(
        deployments.into_iter().map(|deployment| Plan { deployment, ..plan.clone() }),
    );
    if plan.players > 1 {
        plans.push(Plan { players: plan.players - 1, ..plan.clone() });
    }
    for option in &plan.options {
        let mut simpler = plan.clone();
        simpler.options.remove(option);
        plans.push(simpler);
    }
    plans
}

/// Tries without each half, then each quarter, and so on. The time that the steps took is kept at
/// first, since most failures need the rest to stay as far apart as they were.
fn remove_steps(best: &mut Plan, fails: &impl Fn(&Plan) -> bool) {
    for removes_waits in [false, true] {
        let is_removable =
            |step: &Step| matches!(step, Step::Event(Event::Wait { .. })) == removes_waits;
        let mut size = best.steps.iter().filter(|step| is_removable(step)).count().div_ceil(2);
        while size > 0 {
            let mut end = best.steps.len();
            while end > 0 {
                let indices = (0..end).rev().filter(|index| is_removable(&best.steps[*index]));
                let indices = Vec::from_iter(indices.take(size));
                let Some(&first) = indices.last() else { break };
                let mut candidate = best.clone();
                for index in indices {
                    candidate.steps.remove(index);
                }
                if fails(&candidate) {
                    *best = candidate;
                }
                end = first;
            }
            size /= 2;
        }
    }
}

/// This changes nothing but the plan's length.
fn join_waits(plan: &mut Plan) {
    plan.steps.dedup_by(|later, earlier| match (later, earlier) {
        (Step::Event(Event::Wait { frames: more }), Step::Event(Event::Wait { frames })) => {
            frames.checked_add(*more).map(|sum| *frames = sum).is_some()
        }
        _ => false,
    });
}
