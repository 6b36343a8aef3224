//! Decides whether one client's view of one entity keeps the promise.

use std::{any::Any, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{Bounds, prelude::*};

use super::{
    history::{Frame, History, Timeline},
    watched::Watched,
};

/// Allows for rounding in distances, as a share of the distance.
const ROUNDING: f32 = 1e-4;

pub(super) struct Judge<'a> {
    pub history: &'a History,
    pub watched: &'a [Watched],
    pub client: Entity,
    /// The earliest moment that the client may be showing. `None` requires equality now.
    pub since: Option<Duration>,
}

/// How a client's zones held an entity in one frame.
#[derive(Default)]
struct Hold {
    /// The bounds of each zone that it was certainly in.
    inside: Vec<Bounds>,
    /// The bounds of a zone whose edge it was just beyond.
    at_edge: Option<Bounds>,
}

fn distance(zones: &ConsistencyZones, offset: Vec3) -> f32 {
    let offset = match zones.axes() {
        ZoneAxes::Xy => offset.with_z(0.0),
        ZoneAxes::Xz => offset.with_y(0.0),
        _ => offset,
    };
    if zones.shape() == ZoneShape::Square { offset.abs().max_element() } else { offset.length() }
}

impl Judge<'_> {
    /// The frames that the client may be showing, newest first.
    fn frames(&self) -> impl Iterator<Item = &Frame> {
        let since = self.since.unwrap_or(self.history.now());
        self.history.frames.iter().rev().take_while(move |frame| frame.time >= since)
    }

    fn hold(&self, frame: &Frame, id: NetId) -> Hold {
        let mut hold = Hold::default();
        let (Some(master), Some(pivots)) =
            (frame.masters.get(&id), frame.clients.get(&self.client))
        else {
            return hold;
        };
        let Some(position) = master.position.filter(|_| master.controller != Some(self.client))
        else {
            return Hold { inside: vec![Bounds::EVERY_CHANGE], at_edge: None };
        };
        let reach = 1.0 + self.history.settings.edge_margin + ROUNDING;
        for (centre, zones) in pivots {
            let distance = distance(zones, position - *centre);
            match zones.zones().iter().find(|zone| distance <= zone.radius) {
                Some(zone) => hold.inside.push(zone.bounds),
                None => {
                    let last = zones.zones().last().filter(|zone| distance <= zone.radius * reach);
                    hold.at_edge = hold.at_edge.or(last.map(|zone| zone.bounds));
                }
            }
        }
        hold
    }

    pub fn absence(&self, id: NetId) -> Result<(), String> {
        let could_be_absent = self.frames().any(|frame| self.hold(frame, id).inside.is_empty());
        if could_be_absent { Ok(()) } else { Err("is in range but has no replica".into()) }
    }

    pub fn replica(
        &self,
        id: NetId,
        replica: EntityRef,
        client_time: Duration,
    ) -> Result<(), String> {
        let in_reach = |hold: Hold| !hold.inside.is_empty() || hold.at_edge.is_some();
        let timeline = self.history.timelines.get(&id);
        let timeline =
            timeline.filter(|_| self.frames().any(|frame| in_reach(self.hold(frame, id))));
        let timeline = timeline.ok_or("is out of range or gone, but has a replica")?;

        if let Some(motion) = replica.get::<Motion>()
            && replica.get::<Transform>().map(|at| at.translation)
                != Some(motion.position_at(client_time))
        {
            return Err("has a replica whose Transform is not on its segment".into());
        }
        let controlled =
            |frame: &Frame| frame.masters.get(&id).map(|m| m.controller == Some(self.client));
        if !self.frames().any(|frame| controlled(frame) == Some(replica.contains::<Controlled>())) {
            return Err("has a replica that is wrong about who controls it".into());
        }
        for (index, watched) in self.watched.iter().enumerate().take(timeline.versions.len()) {
            let held = (watched.get)(replica);
            let mut verdicts =
                self.frames().map(|frame| self.component(frame, id, timeline, index, held));
            if let Some(Err(newest)) = verdicts.next()
                && !verdicts.any(|verdict| verdict.is_ok())
            {
                let master = watched.show(timeline.versions[index].last().and_then(|v| v.value()));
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
        let versions = &timeline.versions[index];
        let versions = &versions[..versions.partition_point(|version| version.since <= frame.time)];
        let matching = versions.iter().rposition(|version| watched.equal(version.value(), held));
        let matching = matching.ok_or("has a value that its master never had")?;
        let (Some(first_missed), Some(current)) = (versions.get(matching + 1), versions.last())
        else {
            return Ok(());
        };
        if self.since.is_none() {
            return Err("has diverged");
        }
        if first_missed.since == frame.time && versions[matching].since == frame.time {
            return Ok(());
        }
        let (master, held) = current.value().zip(held).ok_or("missed an insertion or a removal")?;

        let hold = self.hold(frame, id);
        let zones = if hold.inside.is_empty() { Vec::from_iter(hold.at_edge) } else { hold.inside };
        let missed =
            timeline.changes.iter().filter(|c| (first_missed.since..=frame.time).contains(&c.0));
        let mut missed_ticks: Vec<_> = missed.map(|change| change.1).collect();
        missed_ticks.dedup();
        let divergence =
            watched.divergence.as_ref().map_or(0.0, |apart| apart(master, held, frame.time));

        if zones.is_empty() || zones.contains(&Bounds::EVERY_CHANGE) {
            Err("missed a change in a zone with no bounds")
        } else if zones
            .iter()
            .filter_map(|z| z.time)
            .any(|limit| frame.time - first_missed.since > limit)
        {
            Err("broke the time bound")
        } else if zones
            .iter()
            .filter_map(|z| z.sequence)
            .any(|limit| missed_ticks.len() > limit as usize)
        {
            Err("broke the sequence bound")
        } else if zones
            .iter()
            .filter_map(|z| z.value)
            .any(|limit| divergence > limit * (1.0 + ROUNDING))
        {
            Err("broke the value bound")
        } else if zones.iter().all(|zone| zone.time.is_none())
            && hold.at_edge.is_none_or(|zone| zone.time.is_none())
            && frame.time - current.since > self.history.settings.settle_time * 2
        {
            Err("never got the last change")
        } else {
            Ok(())
        }
    }
}
