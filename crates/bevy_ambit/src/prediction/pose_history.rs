//! Where a rewindable entity has been.

use std::{collections::VecDeque, time::Duration};

use ambit_core::tick::is_jump;
use bevy::prelude::*;

use super::placement::{blend, in_world, is_valid, placement, placement_at};
use crate::{
    motion::segment::Motion,
    shared::{hierarchy::walk_up, ids::NetId},
};

#[derive(Clone, Copy)]
struct PastPose {
    tick: u64,
    /// In the world's frame.
    transform: Transform,
    teleports: u64,
}

/// On a server, the poses after the latest ticks. On a client, the one that the last frame drew.
#[derive(Component, Default)]
#[component(clone_behavior = Ignore)]
pub(super) struct PoseHistory {
    /// Oldest first.
    poses: VecDeque<PastPose>,
    /// `None` if neither it nor any ancestor is replicated.
    pub replicated: Option<ReplicatedAs>,
}

/// The replicated entities that decide whether and where a client sees an entity.
#[derive(Clone, Copy)]
pub(super) struct ReplicatedAs {
    /// The entity itself, or its nearest replicated ancestor.
    pub nearest: ambit_core::NetId,
    pub root: ambit_core::NetId,
    pub root_position: Vec3,
}

impl PoseHistory {
    pub fn latest(&self) -> Option<Transform> {
        self.poses.back().map(|pose| pose.transform)
    }

    /// The first pose after its last teleport or jump, if that came after `tick`.
    pub fn landing_after(&self, tick: f64) -> Option<Transform> {
        let speed = |to: usize| {
            let (from, to) = (self.poses.get(to.checked_sub(1)?)?, self.poses.get(to)?);
            Some(
                from.transform.translation.distance(to.transform.translation)
                    / (to.tick - from.tick) as f32,
            )
        };
        let speed = |to: usize| speed(to).unwrap_or(0.0);
        // A start from rest is no jump, although the latest has no step after it yet to show that.
        let usual_speed =
            || (2..self.poses.len()).map(|to| speed(to - 1).min(speed(to))).fold(0.0, f32::max);
        let lands = |at: &usize| {
            self.poses[*at].teleports != self.poses[at - 1].teleports
                || (is_jump(speed(at - 1), speed(*at), speed(at + 1))
                    && is_jump(usual_speed(), speed(*at), 0.0))
        };
        let mut later =
            (1..self.poses.len()).rev().take_while(|at| self.poses[*at].tick as f64 > tick);
        later.find(lands).map(|at| self.poses[at].transform)
    }

    /// The pose at `tick`, as a client that is sent every `interval`th draws it.
    pub fn interpolated(&self, tick: f64, interval: u8) -> Option<Transform> {
        let from = tick as u64 / u64::from(interval) * u64::from(interval);
        let at_or_after =
            |tick| self.poses.iter().find(|pose| pose.tick >= tick).or(self.poses.back());
        let (from, to) = (at_or_after(from)?, at_or_after(from + u64::from(interval))?);
        let share = (tick - from.tick as f64) / (to.tick - from.tick).max(1) as f64;
        Some(blend(&from.transform, &to.transform, share.clamp(0.0, 1.0) as f32))
    }
}

/// What to record.
#[derive(Clone, Copy)]
pub(super) enum Moment {
    /// On a server, a tick that simulates up to `time`, to be kept for `ticks_kept`.
    Tick { tick: u64, time: Duration, ticks_kept: u64 },
    /// On a client, what is about to be drawn.
    Frame,
}

pub(super) fn record_poses(
    In(moment): In<Moment>,
    mut params: ParamSet<((&World, Query<Entity, With<PoseHistory>>), Query<&mut PoseHistory>)>,
) {
    let (world, entities) = params.p0();
    let (tick, ticks_kept) = match moment {
        Moment::Tick { tick, ticks_kept, .. } => (tick, ticks_kept),
        Moment::Frame => (0, 0),
    };
    let local = |entity| match moment {
        Moment::Tick { time, .. } => placement_at(world, entity, time),
        Moment::Frame => placement(world, entity),
    };
    let observe = |entity: Entity| {
        let transform = in_world(world, entity, local).filter(is_valid)?;
        let ancestors = walk_up(entity, |child| world.get::<ChildOf>(child).map(ChildOf::parent));
        let (mut replicated, mut teleports) = (None::<ReplicatedAs>, 0_u64);
        for member in [entity].into_iter().chain(ancestors) {
            let Some(&NetId(id)) = world.get(member) else { continue };
            let root_position = local(member).map_or(Vec3::ZERO, |placement| placement.translation);
            let nearest = replicated.map_or(id, |below| below.nearest);
            replicated = Some(ReplicatedAs { nearest, root: id, root_position });
            teleports = teleports
                .wrapping_add(world.get::<Motion>(member).map_or(0, |motion| motion.0.teleports()));
        }
        Some((entity, PastPose { tick, transform, teleports }, replicated))
    };
    let observed = Vec::from_iter(entities.iter().filter_map(observe));
    let mut histories = params.p1();
    for (entity, pose, replicated) in observed {
        let Ok(mut history) = histories.get_mut(entity) else { continue };
        history.poses.retain(|past| past.tick < tick && past.tick + ticks_kept >= tick);
        history.poses.push_back(pose);
        history.replicated = replicated;
    }
}
