//! Which masters a viewer may see, and under which bounds.

use glam::Vec3;

use crate::{
    NetId, ViewerId,
    masters::{Masters, Row, Scope},
    zones::{Bounds, Zones},
};

/// A point from which a viewer sees.
pub struct Eye<'a> {
    /// Where it is.
    pub centre: Vec3,
    /// The layer that it sees.
    pub layer: u32,
    /// Its zones.
    pub zones: &'a Zones,
}

/// A master of which a viewer gets every change, wherever it is.
#[derive(Clone, Copy)]
pub struct Own {
    /// The master.
    pub row: Row,
    /// Whether the viewer controls it, and does not just hold a grant of it or own a descendant.
    pub controls: bool,
}

/// All that decides what one viewer sees.
pub struct Outlook<'a> {
    /// Its pivots.
    pub eyes: &'a [Eye<'a>],
    /// What it controls or has been granted, sorted by row.
    pub own: &'a [Own],
    /// The game's last word on each entity that is not the viewer's own.
    pub allows: &'a dyn Fn(NetId) -> bool,
}

#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub row: Row,
    pub bounds: Bounds,
    /// Whether any zone that holds it has no time bound, and so sends what has settled.
    pub settles: bool,
    pub distance: f32,
    /// The innermost zone that holds it, and the innermost that would with the edge margin.
    pub zone: u8,
    pub zone_with_margin: u8,
    pub controls: bool,
    /// For a member of a hierarchy, its root and how far below that it is.
    pub family: Option<(Row, u16)>,
    /// False in the margin beyond the last zone, where a replica stays but does not enter.
    inside: bool,
}

impl Sighting {
    fn regardless_of_distance(row: Row, zone: u8) -> Self {
        Self {
            row,
            bounds: Bounds::EVERY_CHANGE,
            settles: true,
            distance: 0.0,
            zone,
            zone_with_margin: zone,
            controls: false,
            family: None,
            inside: true,
        }
    }
}

impl Outlook<'_> {
    /// Fills `out` with one sighting for each master in view, sorted by row. `holds` says whether
    /// the viewer has a replica already.
    pub(super) fn survey(
        &self,
        viewer: ViewerId,
        masters: &Masters,
        edge_margin: f32,
        holds: impl Fn(Row) -> bool,
        out: &mut Vec<Sighting>,
    ) {
        out.clear();
        self.find_roots(viewer, masters, 1.0 + edge_margin, out);
        out.sort_unstable_by_key(|sighting| sighting.row);
        out.dedup_by(|other, kept| {
            let same = other.row == kept.row;
            if same {
                kept.bounds = kept.bounds.tightest(other.bounds);
                kept.distance = kept.distance.min(other.distance);
                kept.zone = kept.zone.min(other.zone);
                kept.zone_with_margin = kept.zone_with_margin.min(other.zone_with_margin);
                kept.inside |= other.inside;
                kept.settles |= other.settles;
            }
            same
        });
        out.retain_mut(|root| {
            (root.inside || holds(root.row)) && self.admit(viewer, masters, root)
        });

        let roots = out.len();
        let mut next = 0;
        while let Some(parent) = out.get_mut(next) {
            next += 1;
            let children = masters.get(parent.row).map_or(&[][..], |master| &master.children);
            if children.is_empty() {
                continue;
            }
            let (root, level) = *parent.family.get_or_insert((parent.row, 0));
            let inherited = Sighting { family: Some((root, level.saturating_add(1))), ..*parent };
            for &row in children {
                let mut child = Sighting { row, ..inherited };
                if self.admit(viewer, masters, &mut child) {
                    out.push(child);
                }
            }
        }
        if out.len() > roots {
            out.sort_unstable_by_key(|sighting| sighting.row);
        }
    }

    fn find_roots(
        &self,
        viewer: ViewerId,
        masters: &Masters,
        stretch: f32,
        out: &mut Vec<Sighting>,
    ) {
        // Owning a child brings its root into view, but into no inner zone.
        let roots = self.own.iter().filter_map(|own| masters.root(own.row));
        out.extend(roots.map(|row| Sighting::regardless_of_distance(row, u8::MAX)));
        let layers = self.eyes.iter().map(|eye| Scope::Layer(eye.layer));
        for scope in layers.chain([Scope::All, Scope::Viewer(viewer)]) {
            out.extend(
                masters.placeless(scope).map(|row| Sighting::regardless_of_distance(row, 0)),
            );
        }
        for &Eye { centre, layer, zones } in self.eyes {
            let half_extent = |class| {
                Some(zones.half_extent(zones.view(class)?.zones().last()?.radius * stretch))
            };
            masters.index.visit(layer, centre, half_extent, |key, class, position| {
                let distance = zones.distance(position - centre);
                let Some(rings) = zones.view(class) else { return };
                let Some(with_margin) = rings.index_at(distance / stretch) else { return };
                let holder = rings.index_at(distance);
                let zone = holder.unwrap_or(rings.zones().len() - 1);
                out.push(Sighting {
                    row: Row(key),
                    bounds: rings.zones()[zone].bounds,
                    settles: rings.zones()[zone].bounds.time.is_none(),
                    distance,
                    zone: zone as u8,
                    zone_with_margin: with_margin as u8,
                    controls: false,
                    family: None,
                    inside: holder.is_some(),
                });
            });
        }
    }

    /// Whether the viewer may see it. Tightens the sighting if it is the viewer's own.
    fn admit(&self, viewer: ViewerId, masters: &Masters, sighting: &mut Sighting) -> bool {
        let Some(master) = masters.get(sighting.row) else { return false };
        sighting.controls &= !master.traits.is_controlled;
        let from = self.own.partition_point(|own| own.row < sighting.row);
        let mut own = self.own[from..].iter().take_while(|own| own.row == sighting.row).peekable();
        if own.peek().is_some() {
            let controls = own.any(|own| own.controls) || sighting.controls;
            (sighting.bounds, sighting.distance, sighting.controls) =
                (Bounds::EVERY_CHANGE, 0.0, controls);
            if controls {
                (sighting.zone, sighting.zone_with_margin) = (0, 0);
            }
            return true;
        }
        let listed = |viewers: &Vec<ViewerId>| viewers.binary_search(&viewer).is_ok();
        master.is_placed()
            && master.traits.visible_to.as_ref().is_none_or(listed)
            && (self.allows)(master.id)
    }
}
