//! Which masters a viewer's zones hold, and under which bounds.

use glam::Vec3;

use crate::{
    masters::{Masters, Row},
    zones::{Bounds, Zones},
};

pub(super) struct Sighting {
    pub row: Row,
    pub bounds: Bounds,
    pub distance: f32,
    /// False in the margin beyond the last zone, where a replica stays but does not enter.
    pub inside: bool,
}

/// Fills `out` with one sighting for each master in range, sorted by row.
pub(super) fn survey<'a>(
    masters: &Masters,
    pivots: impl Iterator<Item = (Vec3, &'a Zones)>,
    controlled: impl Iterator<Item = Row>,
    edge_margin: f32,
    out: &mut Vec<Sighting>,
) {
    out.clear();
    out.extend(controlled.chain(masters.everywhere.iter().copied()).map(|row| Sighting {
        row,
        bounds: Bounds::EVERY_CHANGE,
        distance: 0.0,
        inside: true,
    }));
    for (centre, zones) in pivots {
        let outermost = zones.outermost();
        let reach = outermost.radius * (1.0 + edge_margin);
        masters.index.visit(centre, zones.half_extent(reach), |key, position| {
            let distance = zones.distance(position - centre);
            if distance <= reach {
                let zone = zones.index_at(distance).map(|index| &zones.rings()[index]);
                let bounds = zone.unwrap_or(outermost).bounds;
                out.push(Sighting { row: Row(key), bounds, distance, inside: zone.is_some() });
            }
        });
    }
    out.sort_unstable_by_key(|sighting| sighting.row);
    out.dedup_by(|other, kept| {
        let same = other.row == kept.row;
        if same {
            kept.bounds = kept.bounds.tightest(other.bounds);
            kept.distance = kept.distance.min(other.distance);
            kept.inside |= other.inside;
        }
        same
    });
}
