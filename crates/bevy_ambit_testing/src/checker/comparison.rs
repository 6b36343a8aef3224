//! Decides whether one client's view of one entity is within its zone's bounds.

use std::{any::Any, time::Duration};

use ambit_core::wire::actions::first_spawn;
use bevy::prelude::*;
use bevy_ambit::{Bounds, OutOfView, prelude::*, ticks::CurrentTimeline};

use super::{
    coverage::{Coverage, ROUNDING},
    history::{Frame, History, Sample, Timeline},
    watched::{Audience, Watched},
};

pub(super) struct Comparison<'a> {
    pub history: &'a History,
    pub watched: &'a [Watched],
    pub client: Entity,
    /// The earliest moment that the client may be showing. `None` requires equality now.
    pub since: Option<Duration>,
}

impl Comparison<'_> {
    /// The frames that the client may be showing, newest first.
    fn frames(&self) -> impl Iterator<Item = &Frame> {
        let since = self.since.unwrap_or(self.history.now());
        self.history.frames.iter().rev().take_while(move |frame| frame.time >= since)
    }

    fn coverage(&self, frame: &Frame, id: NetId) -> Coverage {
        // A client that has come back was owed nothing before its present connection.
        let connection = |frame: &Frame| Some(frame.clients.get(&self.client)?.connection);
        if self.history.frames.back().and_then(connection) != connection(frame) {
            return Coverage::default();
        }
        Coverage::of(frame, self.client, id, &self.history.settings)
    }

    fn was_ever(&self, id: NetId, predicate: impl Fn(&Sample) -> bool) -> bool {
        self.frames().any(|frame| frame.masters.get(&id).is_some_and(&predicate))
    }

    pub fn absence(&self, id: NetId) -> Result<(), String> {
        let could_be_absent = self.frames().any(|frame| self.coverage(frame, id).inside.is_empty());
        // A window that begins in the middle of a long frame begins with the world as it was before.
        let before = self.history.frames.iter().rev().nth(self.frames().count());
        let is_new =
            self.since.is_some() && before.is_some_and(|frame| !frame.masters.contains_key(&id));
        if could_be_absent || is_new {
            Ok(())
        } else {
            Err("is in range but has no replica".into())
        }
    }

    pub fn replica(&self, id: NetId, replica: EntityRef, world: &World) -> Result<(), String> {
        // Whoever spawns an entity by an action has it until the next round, wherever it is.
        let just_spawned = self.frames().any(|frame| !frame.masters.contains_key(&id))
            && self.was_ever(id, |_| true);
        if just_spawned && id.to_bits() >= first_spawn(0, 0).0 && self.since.is_some() {
            return Ok(());
        }
        let timeline = self.history.timelines.get(&id);
        let timeline =
            timeline.filter(|_| self.frames().any(|frame| self.coverage(frame, id).is_in_reach()));
        let timeline = timeline.ok_or("is out of range or gone, but has a replica")?;
        // It may have final values, which its master had only between two recorded frames.
        if !self.history.has_master(id) {
            return Ok(());
        }

        // A snapshot is exact, where a segment is rounded.
        let allowed = if replica.contains::<CurrentTimeline>() {
            2.0 * self.history.settings.motion_tolerance.max(0.01)
        } else {
            0.0
        };
        let client_time = world.resource::<WorldClock>().now();
        if let (Some(motion), Some(at)) = (replica.get::<Motion>(), replica.get::<Transform>())
            && at.translation.distance(motion.position_at(client_time)) > allowed
            && !replica.contains::<Granted>()
        {
            return Err("has a replica whose Transform is not on its segment".into());
        }
        let controls = |master: &Sample| master.controller == Some(self.client);
        if !self.was_ever(id, |master| controls(master) == replica.contains::<Controlled>()) {
            return Err("has a replica that is wrong about who controls it".into());
        }
        let parent = replica.get::<ChildOf>().and_then(|child| {
            world
                .get::<NetId>(child.parent())
                .copied()
                .or_else(|| world.get(child.parent()).map(OutOfView::id))
        });
        if !self.was_ever(id, |master| master.parent == parent) {
            return Err("has a replica with the wrong parent".into());
        }
        for (index, watched) in self.watched.iter().enumerate().take(timeline.values.len()) {
            let held = (watched.get)(replica);
            let mut verdicts =
                self.frames().map(|frame| self.component(frame, id, timeline, index, held));
            if let Some(Err(newest)) = verdicts.next()
                && !verdicts.any(|verdict| verdict.is_ok())
            {
                let master =
                    watched.show(timeline.values[index].last().and_then(|last| last.value()));
                return Err(format!(
                    "{newest}: the replica has {}, the master {master}",
                    watched.show(held)
                ));
            }
        }
        Ok(())
    }

    /// Whether `held` was within its bounds in `frame`.
    fn component(
        &self,
        frame: &Frame,
        id: NetId,
        timeline: &Timeline,
        index: usize,
        held: Option<&dyn Any>,
    ) -> Result<(), &'static str> {
        let watched = &self.watched[index];
        let coverage = self.coverage(frame, id);
        let (may_have, must_have) = match watched.audience {
            Audience::Everyone => (true, true),
            Audience::Controller => (coverage.controlled, coverage.controlled),
            Audience::InnerZones(count) => (
                coverage.zone_at_best.is_some_and(|zone| zone < count),
                coverage.zone.is_some_and(|zone| zone < count),
            ),
        };
        match held {
            Some(_) if !may_have => return Err("has a component that is hidden from this client"),
            None if !must_have => return Ok(()),
            _ => {}
        }
        let values = &timeline.values[index];
        let values = &values[..values.partition_point(|value| value.since <= frame.time)];
        let matching = values.iter().rposition(|value| watched.equal(value.value(), held));
        let matching = matching.ok_or("has a value that its master never had")?;
        let (Some(first_missed), Some(current)) = (values.get(matching + 1), values.last()) else {
            return Ok(());
        };
        if self.since.is_none() {
            return Err("has diverged");
        }
        if first_missed.since == frame.time && values[matching].since == frame.time {
            return Ok(());
        }
        let (master, held) = current.value().zip(held).ok_or("missed an insertion or a removal")?;

        let zones = if coverage.inside.is_empty() {
            Vec::from_iter(coverage.at_edge)
        } else {
            coverage.inside
        };
        let missed = timeline
            .changes
            .iter()
            .filter(|change| (first_missed.since..=frame.time).contains(&change.time));
        let mut missed_ticks: Vec<_> = missed.map(|change| change.tick).collect();
        missed_ticks.dedup();
        let divergence =
            watched.divergence.as_ref().map_or(0.0, |apart| apart(master, held, frame.time));

        if zones.is_empty() || zones.contains(&Bounds::EVERY_CHANGE) {
            Err("missed a change in a zone with no bounds")
        } else if zones
            .iter()
            .filter_map(|zone| zone.time)
            .any(|limit| frame.time - first_missed.since > limit)
        {
            Err("broke the time bound")
        } else if zones
            .iter()
            .filter_map(|zone| zone.sequence)
            .any(|limit| missed_ticks.len() > limit as usize)
        {
            Err("broke the sequence bound")
        } else if zones
            .iter()
            .filter_map(|zone| zone.value)
            .any(|limit| divergence > limit * (1.0 + ROUNDING))
        {
            Err("broke the value bound")
        } else if zones.iter().any(|zone| zone.time.is_none())
            && frame.time - current.since > self.history.settings.settle_time * 2
        {
            Err("never got the last change")
        } else {
            Ok(())
        }
    }
}
