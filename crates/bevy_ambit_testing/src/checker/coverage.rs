//! Works out, with its own geometry, which of a client's zones covered an entity.

use bevy::prelude::*;
use bevy_ambit::{Bounds, prelude::*};

use super::history::{Frame, PivotSample, Sample, Viewer};

/// Allows for rounding in distances, as a share of the distance.
pub(super) const ROUNDING: f32 = 1e-4;

#[derive(Default)]
pub(super) struct Coverage {
    /// The bounds of each zone that it was certainly in.
    pub inside: Vec<Bounds>,
    /// The bounds of a zone whose edge it was just beyond.
    pub at_edge: Option<Bounds>,
    /// The innermost zone that it was certainly in, and the innermost that it may have counted as in.
    pub zone: Option<usize>,
    pub zone_at_best: Option<usize>,
    pub controlled: bool,
}

fn distance(zones: &ConsistencyZones, offset: Vec3) -> f32 {
    let offset = match zones.axes() {
        ZoneAxes::Xy => offset.with_z(0.0),
        ZoneAxes::Xz => offset.with_y(0.0),
        _ => offset,
    };
    if zones.shape() == ZoneShape::Square { offset.abs().max_element() } else { offset.length() }
}

fn innermost(a: Option<usize>, b: Option<usize>) -> Option<usize> {
    a.into_iter().chain(b).min()
}

impl Coverage {
    pub fn of(frame: &Frame, client: Entity, id: NetId, settings: &AmbitSettings) -> Self {
        let (Some(master), Some(viewer)) = (frame.masters.get(&id), frame.clients.get(&client))
        else {
            return Self::default();
        };
        let coverage = match master.parent {
            Some(parent) => Self::of(frame, client, parent, settings),
            None => Self::of_root(id, master, viewer, settings),
        };
        let is_hidden = master.visible_to.as_ref().is_some_and(|list| !list.0.contains(&client))
            || viewer.vetoed.contains(&id);
        let controlled =
            master.controller.map_or(coverage.controlled, |controller| controller == client);
        if viewer.own.contains(&id) && coverage.is_in_reach() {
            let zones = if controlled { Self::regardless_of_distance() } else { coverage };
            Self { controlled, inside: vec![Bounds::EVERY_CHANGE], ..zones }
        } else if is_hidden {
            Self::default()
        } else {
            Self { controlled, ..coverage }
        }
    }

    /// Whether the client controls the entity, or the nearest of its ancestors that any does.
    pub fn controls(frame: &Frame, client: Entity, id: NetId) -> bool {
        let mut lineage = std::iter::successors(frame.masters.get(&id), |master| {
            frame.masters.get(&master.parent?)
        });
        lineage.find_map(|master| master.controller) == Some(client)
    }

    fn regardless_of_distance() -> Self {
        Self {
            inside: vec![Bounds::EVERY_CHANGE],
            zone: Some(0),
            zone_at_best: Some(0),
            ..default()
        }
    }

    fn of_root(id: NetId, master: &Sample, viewer: &Viewer, settings: &AmbitSettings) -> Self {
        let mut coverage = Self::default();
        if viewer.own.contains(&id) {
            coverage.inside.push(Bounds::EVERY_CHANGE);
        }
        let Some(position) = master.position else {
            let seen = master
                .layer
                .is_none_or(|layer| viewer.pivots.iter().any(|pivot| pivot.layer == layer));
            return if seen { Self::regardless_of_distance() } else { coverage };
        };
        for PivotSample { centre, zones, top_speed, .. } in
            viewer.pivots.iter().filter(|pivot| pivot.layer == master.layer.unwrap_or_default())
        {
            let rings = zones
                .views()
                .find(|(class, _)| *class == master.class)
                .map_or(zones.zones(), |(_, rings)| rings);
            let distance = distance(zones, position - *centre) - master.aura;
            let look_ahead = settings.look_ahead.max(settings.round_interval).as_secs_f32();
            let lead = (top_speed + master.top_speed) * look_ahead;
            let radii = || {
                (1..)
                    .zip(rings)
                    .map(|(nth, zone)| zone.radius + if nth == rings.len() { lead } else { 0.0 })
            };
            let zone = radii().position(|radius| distance <= radius);
            let at_best = radii()
                .position(|radius| distance <= radius * (1.0 + settings.edge_margin + ROUNDING));
            match (zone, at_best.and(rings.last())) {
                (Some(zone), _) => coverage.inside.push(rings[zone].bounds),
                (None, last) => {
                    coverage.at_edge = coverage.at_edge.or(last.map(|zone| zone.bounds))
                }
            }
            coverage.zone = innermost(coverage.zone, zone);
            coverage.zone_at_best = innermost(coverage.zone_at_best, at_best);
        }
        coverage
    }

    pub fn is_in_reach(&self) -> bool {
        !self.inside.is_empty() || self.at_edge.is_some()
    }
}
