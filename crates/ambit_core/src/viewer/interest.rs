//! Whether a viewer sees one master, under which bounds, and for how long that is sure to hold.

use std::sync::Arc;

use glam::Vec3;
use smallvec::SmallVec;

use super::Round;
use crate::{
    NetId, ViewerId,
    masters::{Body, Despawned, MAX_DEPTH, Master, Masters, Place, Row},
    pace::Pace,
    zones::{Bounds, Service, Zone, Zones},
};

/// A point from which a viewer sees.
#[derive(Clone, Copy)]
pub struct Eye<'a> {
    /// Where it is.
    pub centre: Vec3,
    /// The layer that it sees.
    pub layer: u32,
    /// Its zones. Only a new allocation counts as a change.
    pub zones: &'a Arc<Zones>,
    /// The speed that the game says it keeps to, or zero.
    pub top_speed: f32,
}

/// A master of which a viewer gets every change, wherever it is.
#[derive(Clone, Copy, PartialEq, Eq)]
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
    /// What it controls or has been granted, with their ancestors, sorted by row.
    pub own: &'a [Own],
    /// The game's last word on each entity that is not the viewer's own, if it wants one.
    pub allows: Option<&'a dyn Fn(NetId) -> bool>,
}

/// An [`Eye`] as the last round found it.
#[derive(Clone)]
pub(super) struct KnownEye {
    pub pace: Pace,
    pub layer: u32,
    pub zones: Arc<Zones>,
    pub top_speed: f32,
}

#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub bounds: Bounds,
    pub service: Service,
    /// Whether any zone that holds it has no time bound, and so sends what has settled.
    pub settles: bool,
    /// The innermost zone that holds it, and the innermost that would with the edge margin.
    pub zone: u8,
    pub zone_with_margin: u8,
    pub controls: bool,
    /// For a member of a hierarchy, its root and how far below that it is.
    pub family: Option<(Row, u8)>,
    /// False in the margin beyond the last zone, where a replica stays but does not enter.
    inside: bool,
}

impl Sighting {
    fn regardless_of_distance(zone: u8) -> Self {
        Self {
            bounds: Bounds::EVERY_CHANGE,
            service: Service::AT_ONCE,
            settles: true,
            zone,
            zone_with_margin: zone,
            controls: false,
            family: None,
            inside: true,
        }
    }

    fn joined(self, other: Option<Self>) -> Self {
        let Some(other) = other else { return self };
        Self {
            bounds: self.bounds.tightest(other.bounds),
            service: self.service.tightest(other.service),
            settles: self.settles || other.settles,
            zone: self.zone.min(other.zone),
            zone_with_margin: self.zone_with_margin.min(other.zone_with_margin),
            inside: self.inside || other.inside,
            ..self
        }
    }
}

/// How one eye's zones hold one master.
pub(super) struct Hold {
    /// Its innermost zone, and the innermost that would hold it with the edge margin. `None` if it
    /// is past even the last margin.
    pub zones: Option<(u8, u8)>,
    /// False in the margin beyond the last zone, where a replica stays but does not enter.
    pub inside: bool,
    /// The least number of seconds before that could change: the gap to the nearest edge over both
    /// paces, which is Morgan's approximate upper bound value.
    pub lasts: f32,
}

impl KnownEye {
    // As a call, it adds a thirtieth to the instructions of a round.
    #[inline(always)]
    pub fn hold(&self, body: &Body, held: bool, round: &Round) -> Hold {
        let rings = self.zones.view(body.class).filter(|_| body.layer == self.layer);
        let Some((outermost, inner)) = rings.and_then(|rings| rings.zones().split_last()) else {
            return Hold { zones: None, inside: false, lasts: f32::INFINITY };
        };
        let apart = self.zones.distance(body.position - self.pace.at);
        let (distance, stretch) = (apart - body.spread.aura, round.stretch());
        // Out to here the two predicted areas of influence overlap.
        let edge = outermost.radius + round.lead(self.top_speed + body.spread.top_speed);

        let least = |a: f32, b: f32| if b < a { b } else { a };
        // Crossing the edge itself matters only to what is out of view.
        let mut gap = least(
            (distance - edge * stretch).abs(),
            if held { f32::INFINITY } else { (distance - edge).abs() },
        );
        let (mut zone, mut zone_with_margin) = (0, 0);
        for &Zone { radius, .. } in inner {
            zone += u8::from(distance > radius);
            zone_with_margin += u8::from(distance > radius * stretch);
            gap = least(gap, least((distance - radius).abs(), (distance - radius * stretch).abs()));
        }
        let rounding = apart * 1e-5 + self.pace.at.abs().element_sum() * 1e-6;
        let closing = self.pace.limit + body.spread.pace;
        Hold {
            zones: (distance <= edge * stretch).then_some((zone, zone_with_margin)),
            inside: distance <= edge,
            lasts: if closing > 0.0 { (gap - rounding) / closing } else { f32::INFINITY },
        }
    }

    fn sight(&self, body: &Body, held: bool, round: &Round) -> (Option<Sighting>, f32) {
        let Hold { zones, inside, lasts } = self.hold(body, held, round);
        let sighting =
            zones.zip(self.zones.view(body.class)).map(|((zone, zone_with_margin), rings)| {
                let Zone { bounds, service, .. } = rings.zones()[usize::from(zone)];
                let settles = bounds.time.is_none();
                Sighting {
                    bounds,
                    service,
                    settles,
                    zone,
                    zone_with_margin,
                    controls: false,
                    family: None,
                    inside,
                }
            });
        (sighting, lasts)
    }
}

/// A viewer's outlook in the round before. A pivot that dies with others still sees them die.
#[derive(Default)]
pub(super) struct FormerOutlook {
    pub eyes: Vec<KnownEye>,
    pub own: Vec<Own>,
}

/// One viewer's look at the masters in one round.
pub(super) struct Survey<'a> {
    pub viewer: ViewerId,
    pub masters: &'a Masters,
    pub round: &'a Round,
    pub eyes: &'a [KnownEye],
    pub outlook: &'a Outlook<'a>,
    pub former: &'a FormerOutlook,
}

impl Survey<'_> {
    /// Returns how the viewer sees a master, if at all, and the least number of seconds before that
    /// could change unless the master is stirred. `holds` says whether it has a replica already.
    pub fn sight(&self, row: Row, holds: impl Fn(Row) -> bool) -> (Option<Sighting>, f32) {
        const NEVER: (Option<Sighting>, f32) = (None, f32::INFINITY);
        let (mut root, mut below) = (row, SmallVec::<[(Row, &Master); 4]>::new());
        let top = loop {
            let Some(master) = self.masters.get(root).filter(|_| below.len() < MAX_DEPTH) else {
                return NEVER;
            };
            let Some(Place::ChildOf(parent)) = master.place else { break master };
            below.push((std::mem::replace(&mut root, parent), master));
        };

        let held = holds(root);
        let (sighting, mut holds_for) = self.sight_root(root, top, held);
        let Some(mut sighting) = sighting.filter(|sighting| sighting.inside || held) else {
            return (None, holds_for);
        };
        if self.outlook.allows.is_some() {
            holds_for = 0.0;
        }
        let mut admitted = self.admit(root, top, &mut sighting);
        sighting.family = (!top.children.is_empty()).then_some((root, below.len() as u8));
        for &(row, master) in below.iter().rev() {
            admitted = admitted && self.admit(row, master, &mut sighting);
        }
        (admitted.then_some(sighting), holds_for)
    }

    fn sight_root(&self, row: Row, master: &Master, held: bool) -> (Option<Sighting>, f32) {
        // Owning a child brings its root into view, but into no inner zone.
        let mut found = self.own(row).next().map(|_| Sighting::regardless_of_distance(u8::MAX));
        let mut holds_for = f32::INFINITY;
        if let Some(body) = self.masters.index.get(row.0) {
            for (sighting, lasts) in self.eyes.iter().map(|eye| eye.sight(body, held, self.round)) {
                found = sighting.map(|sighting| sighting.joined(found)).or(found);
                holds_for = holds_for.min(lasts);
            }
        } else if master.place == Some(Place::Everywhere)
            && master
                .traits
                .layer
                .is_none_or(|layer| self.eyes.iter().any(|eye| eye.layer == layer))
        {
            found = Some(Sighting::regardless_of_distance(0));
        }
        (found, holds_for)
    }

    /// How the viewer saw a master at the moment of its despawn, if at all.
    pub fn sight_despawned(&self, despawned: &Despawned, held: bool) -> Option<Sighting> {
        let exposure = &despawned.exposure;
        // Nothing hides an ancestor of the viewer's own, such as the vehicle that its avatar is in.
        let is_above_own = |row| self.former.own.contains(&Own { row, controls: false });
        let listed = |viewers: &Vec<ViewerId>| viewers.binary_search(&self.viewer).is_ok();
        if !exposure.traits.visible_to.as_ref().is_none_or(listed) && !is_above_own(despawned.row) {
            return None;
        }
        let is_own = exposure.owners.contains(&self.viewer) || is_above_own(exposure.root);
        let mut found = is_own.then(|| Sighting::regardless_of_distance(u8::MAX));
        let mut eyes = self.eyes.iter().chain(&self.former.eyes);
        if let Place::At(position) = exposure.place? {
            let body = Body::at_rest(position, &exposure.traits);
            for sighting in eyes.filter_map(|eye| eye.sight(&body, held, self.round).0) {
                found = Some(sighting.joined(found));
            }
        } else if exposure.traits.layer.is_none_or(|layer| eyes.any(|eye| eye.layer == layer)) {
            found = Some(Sighting::regardless_of_distance(0));
        }
        let mut sighting = found.filter(|sighting| sighting.inside || held)?;
        sighting.family = Some((exposure.root, exposure.depth));
        if exposure.controller == Some(self.viewer) {
            sighting.controls = true;
            sighting.zone = 0;
            sighting.zone_with_margin = 0;
        }
        Some(sighting)
    }

    fn own(&self, row: Row) -> impl Iterator<Item = &Own> {
        let own = self.outlook.own;
        own[own.partition_point(|own| own.row < row)..].iter().take_while(move |own| own.row == row)
    }

    /// Whether the viewer may see it. Tightens the sighting if it is the viewer's own.
    fn admit(&self, row: Row, master: &Master, sighting: &mut Sighting) -> bool {
        sighting.controls &= !master.traits.is_controlled;
        if self.own(row).next().is_some() {
            sighting.controls |= self.own(row).any(|own| own.controls);
            (sighting.bounds, sighting.service) = (Bounds::EVERY_CHANGE, Service::AT_ONCE);
            if sighting.controls {
                (sighting.zone, sighting.zone_with_margin) = (0, 0);
            }
            return true;
        }
        let listed = |viewers: &Vec<ViewerId>| viewers.binary_search(&self.viewer).is_ok();
        master.place.is_some()
            && master.traits.visible_to.as_ref().is_none_or(listed)
            && self.outlook.allows.is_none_or(|allows| allows(master.id))
    }
}
