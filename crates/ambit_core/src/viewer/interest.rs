//! Whether a viewer sees one master, under which bounds, and for how long that is sure to hold.

use std::sync::Arc;

use glam::Vec3;
use smallvec::SmallVec;

use super::round::Round;
use crate::{
    NetId, ViewerId,
    masters::{Body, Despawned, MAX_DEPTH, Master, Masters, Place, Row, ViewBox},
    speed_bound::SpeedBound,
    zones::{Bounds, Service, Zone, Zones},
};

/// A point from which a viewer sees.
#[derive(Clone, Copy)]
pub struct Viewpoint<'a> {
    /// Where it is.
    pub centre: Vec3,
    /// The layer that it sees.
    pub layer: u32,
    /// Its zones. Only a new allocation counts as a change.
    pub zones: &'a Arc<Zones>,
    /// The speed that the game says it keeps to, or zero.
    pub top_speed: f32,
}

impl Viewpoint<'_> {
    /// A box that holds all that it can see in a round.
    pub fn view_box(&self, round: &Round) -> ViewBox {
        let half_extent = round.half_extent(self.zones, self.top_speed);
        ViewBox { layer: self.layer, centre: self.centre, half_extent }
    }
}

/// A master of which a viewer gets every change, wherever it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OwnedMaster {
    /// The master.
    pub row: Row,
    /// Whether the viewer controls it, and does not just hold a grant of it or own a descendant.
    pub controls: bool,
}

/// All that decides what one viewer sees.
pub struct Interest<'a> {
    /// Its pivots.
    pub viewpoints: &'a [Viewpoint<'a>],
    /// What it controls or has been granted, with their ancestors, sorted by row.
    pub owned: &'a [OwnedMaster],
    /// The game's own visibility check, if it has one. It is not asked about what the viewer owns.
    pub allows: Option<&'a dyn Fn(NetId) -> bool>,
}

/// A [`Viewpoint`] as the last round found it.
#[derive(Clone)]
pub(super) struct KnownViewpoint {
    pub speed_bound: SpeedBound,
    pub layer: u32,
    pub zones: Arc<Zones>,
    pub top_speed: f32,
}

/// How a viewer sees one master: the bounds and service that apply, and the zone that holds it.
#[derive(Clone, Copy)]
pub(super) struct Relevance {
    pub bounds: Bounds,
    pub service: Service,
    /// Whether any zone that holds it has no time bound, and so sends what has settled.
    pub settles: bool,
    /// The innermost zone that holds it, and the innermost that would with the edge margin.
    pub zone: u8,
    pub zone_with_margin: u8,
    pub controls: bool,
    /// For a member of a hierarchy, its root and how far below that it is.
    pub hierarchy: Option<(Row, u8)>,
    /// False in the margin beyond the last zone, where a replica stays but does not enter.
    inside: bool,
}

impl Relevance {
    fn regardless_of_distance(zone: u8) -> Self {
        Self {
            bounds: Bounds::EVERY_CHANGE,
            service: Service::AT_ONCE,
            settles: true,
            zone,
            zone_with_margin: zone,
            controls: false,
            hierarchy: None,
            inside: true,
        }
    }

    fn merged_with(self, other: Option<Self>) -> Self {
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

/// How one viewpoint's zones hold one master.
pub(super) struct ZoneMatch {
    /// Its innermost zone, and the innermost that would hold it with the edge margin.
    pub zones: (u8, u8),
    /// False if it is past even the last margin. It then has no zones.
    pub is_within_margin: bool,
    /// False in the margin beyond the last zone, where a replica stays but does not enter.
    pub inside: bool,
    /// The least number of seconds before that could change: the gap to the nearest edge over both
    /// speed bounds, which is Morgan's approximate upper bound value.
    pub lasts: f32,
}

impl KnownViewpoint {
    pub fn centre(&self) -> Vec3 {
        self.speed_bound.at
    }

    /// Its layer, and its cell's place along a Z-order curve. A cell is half as wide as it can see.
    pub fn locality(&self) -> u32 {
        let cell = (self.centre() * 2.0 / self.zones.outer_radius()).as_ivec3();
        let spread = |coordinate: i32| {
            let bits = coordinate as u32 & 0xff;
            let bits = (bits | bits << 8) & 0x00_f00f;
            let bits = (bits | bits << 4) & 0x0c_30c3;
            (bits | bits << 2) & 0x24_9249
        };
        self.layer << 24 | spread(cell.z) << 2 | spread(cell.y) << 1 | spread(cell.x)
    }

    /// As its zones measure distance.
    #[inline]
    pub fn distance_to(&self, position: Vec3) -> f32 {
        self.zones.distance(position - self.centre())
    }

    // As a call, it adds a thirtieth to the instructions of a round.
    #[inline(always)]
    pub fn match_zones(&self, body: &Body, held: bool, round: &Round) -> ZoneMatch {
        let rings = self.zones.view(body.class).filter(|_| body.layer == self.layer);
        let Some((outermost, inner)) = rings.and_then(|rings| rings.zones().split_last()) else {
            return ZoneMatch {
                zones: (0, 0),
                is_within_margin: false,
                inside: false,
                lasts: f32::INFINITY,
            };
        };
        let apart = self.distance_to(body.position);
        let (distance, stretch) = (apart - body.influence.aura, round.stretch());
        // Out to here the two predicted areas of influence overlap.
        let edge = outermost.radius + round.lead(self.top_speed + body.influence.top_speed);

        let least = |a: f32, b: f32| if b < a { b } else { a };
        // Crossing the edge itself matters only to what is out of view.
        let to_edge = std::hint::select_unpredictable(held, f32::INFINITY, (distance - edge).abs());
        let mut gap = least((distance - edge * stretch).abs(), to_edge);
        let (mut zone, mut zone_with_margin) = (0, 0);
        for &Zone { radius, .. } in inner {
            zone += u8::from(distance > radius);
            zone_with_margin += u8::from(distance > radius * stretch);
            gap = least(gap, least((distance - radius).abs(), (distance - radius * stretch).abs()));
        }
        let rounding = apart * 1e-5 + self.centre().abs().element_sum() * 1e-6;
        let closing = self.speed_bound.limit + body.influence.speed_bound;
        ZoneMatch {
            zones: (zone, zone_with_margin),
            is_within_margin: distance <= edge * stretch,
            inside: distance <= edge,
            lasts: if closing > 0.0 { (gap - rounding) / closing } else { f32::INFINITY },
        }
    }

    fn relevance(&self, body: &Body, held: bool, round: &Round) -> (Option<Relevance>, f32) {
        let ZoneMatch { zones, is_within_margin, inside, lasts } =
            self.match_zones(body, held, round);
        let zones = is_within_margin.then_some(zones);
        let relevance =
            zones.zip(self.zones.view(body.class)).map(|((zone, zone_with_margin), rings)| {
                let Zone { bounds, service, .. } = rings.zones()[usize::from(zone)];
                let bounds = round.bounds_of(zone, bounds);
                let settles = bounds.time.is_none();
                Relevance {
                    bounds,
                    service,
                    settles,
                    zone,
                    zone_with_margin,
                    controls: false,
                    hierarchy: None,
                    inside,
                }
            });
        (relevance, lasts)
    }
}

/// A viewer's interest in the round before. A pivot that dies with others still sees them die.
#[derive(Default)]
pub(super) struct FormerInterest {
    pub viewpoints: Vec<KnownViewpoint>,
    pub owned: Vec<OwnedMaster>,
}

/// Works out the relevance of masters to one viewer in one round.
pub(super) struct RelevanceQuery<'a> {
    pub viewer: ViewerId,
    pub masters: &'a Masters,
    pub round: &'a Round,
    pub viewpoints: &'a [KnownViewpoint],
    pub interest: &'a Interest<'a>,
    pub former: &'a FormerInterest,
}

impl RelevanceQuery<'_> {
    /// Returns how the viewer sees a master, if at all, and the least number of seconds before that
    /// could change unless the master's visibility becomes dirty. `holds` says whether the viewer
    /// has a replica already.
    pub fn relevance(&self, row: Row, holds: impl Fn(Row) -> bool) -> (Option<Relevance>, f32) {
        const NEVER: (Option<Relevance>, f32) = (None, f32::INFINITY);
        let (mut root, mut below) = (row, SmallVec::<[(Row, &Master); 4]>::new());
        let top = loop {
            let Some(master) = self.masters.get(root).filter(|_| below.len() < MAX_DEPTH) else {
                return NEVER;
            };
            let Some(Place::ChildOf(parent)) = master.place else { break master };
            below.push((std::mem::replace(&mut root, parent), master));
        };

        let held = holds(root);
        let (relevance, mut holds_for) = self.root_relevance(root, top, held);
        let Some(mut relevance) = relevance.filter(|relevance| relevance.inside || held) else {
            return (None, holds_for);
        };
        let mut admitted = self.admit(root, top, &mut relevance);
        relevance.hierarchy = (!top.children.is_empty()).then_some((root, below.len() as u8));
        for &(row, master) in below.iter().rev() {
            admitted = admitted && self.admit(row, master, &mut relevance);
        }
        // A veto may change its mind in any round. `is_vetoed` is enough for a lone master that is in view.
        if self.interest.allows.is_some() && (!admitted || relevance.hierarchy.is_some()) {
            holds_for = 0.0;
        }
        (admitted.then_some(relevance), holds_for)
    }

    /// Whether the game now hides a master that the viewer has in view.
    pub fn is_vetoed(&self, row: Row) -> bool {
        let hides = |allows: &dyn Fn(NetId) -> bool| {
            self.owned(row).next().is_none()
                && self.masters.get(row).is_some_and(|master| !allows(master.id))
        };
        self.interest.allows.is_some_and(hides)
    }

    fn root_relevance(&self, row: Row, master: &Master, held: bool) -> (Option<Relevance>, f32) {
        // Owning a child brings its root into view, but into no inner zone.
        let mut found = self.owned(row).next().map(|_| Relevance::regardless_of_distance(u8::MAX));
        let mut holds_for = f32::INFINITY;
        if let Some(body) = self.masters.index.get(row.0) {
            for viewpoint in self.viewpoints {
                let (relevance, lasts) = viewpoint.relevance(body, held, self.round);
                if let Some(relevance) = relevance {
                    found = Some(relevance.merged_with(found));
                }
                holds_for = holds_for.min(lasts);
            }
        } else if master.place == Some(Place::Everywhere)
            && master.profile.layer.is_none_or(|layer| {
                self.viewpoints.iter().any(|viewpoint| viewpoint.layer == layer)
            })
        {
            found = Some(Relevance::regardless_of_distance(0));
        }
        (found, holds_for)
    }

    /// How the viewer saw a master at the moment of its despawn, if at all.
    pub fn despawn_relevance(&self, despawned: &Despawned, held: bool) -> Option<Relevance> {
        let visibility = &despawned.visibility;
        // Nothing hides an ancestor of the viewer's own, such as the vehicle that its avatar is in.
        let is_above_own = |row| self.former.owned.contains(&OwnedMaster { row, controls: false });
        let listed = |viewers: &Vec<ViewerId>| viewers.binary_search(&self.viewer).is_ok();
        if !visibility.profile.visible_to.as_ref().is_none_or(listed)
            && !is_above_own(despawned.row)
        {
            return None;
        }
        let is_own = visibility.owners.contains(&self.viewer) || is_above_own(visibility.root);
        let mut found = is_own.then(|| Relevance::regardless_of_distance(u8::MAX));
        let mut viewpoints = self.viewpoints.iter().chain(&self.former.viewpoints);
        if let Place::At(position) = visibility.place? {
            let body = Body::at_rest(position, &visibility.profile);
            for viewpoint in viewpoints {
                if let (Some(relevance), _) = viewpoint.relevance(&body, held, self.round) {
                    found = Some(relevance.merged_with(found));
                    // No bound holds a despawn back, so another viewpoint could only show more components.
                    if (relevance.inside || held) && !despawned.master.depends_on_zone {
                        break;
                    }
                }
            }
        } else if visibility
            .profile
            .layer
            .is_none_or(|layer| viewpoints.any(|viewpoint| viewpoint.layer == layer))
        {
            found = Some(Relevance::regardless_of_distance(0));
        }
        let mut relevance = found.filter(|relevance| relevance.inside || held)?;
        relevance.hierarchy = Some((visibility.root, visibility.depth));
        if visibility.controller == Some(self.viewer) {
            relevance.controls = true;
            relevance.zone = 0;
            relevance.zone_with_margin = 0;
        }
        Some(relevance)
    }

    fn owned(&self, row: Row) -> impl Iterator<Item = &OwnedMaster> {
        let owned = self.interest.owned;
        owned[owned.partition_point(|owned| owned.row < row)..]
            .iter()
            .take_while(move |owned| owned.row == row)
    }

    /// Whether the viewer may see it. Tightens the relevance if it is the viewer's own.
    fn admit(&self, row: Row, master: &Master, relevance: &mut Relevance) -> bool {
        relevance.controls &= !master.profile.is_controlled;
        if self.owned(row).next().is_some() {
            relevance.controls |= self.owned(row).any(|owned| owned.controls);
            relevance.bounds = Bounds::EVERY_CHANGE;
            relevance.service = Service::AT_ONCE;
            if relevance.controls {
                relevance.zone = 0;
                relevance.zone_with_margin = 0;
            }
            return true;
        }
        let listed = |viewers: &Vec<ViewerId>| viewers.binary_search(&self.viewer).is_ok();
        master.place.is_some()
            && master.profile.visible_to.as_ref().is_none_or(listed)
            && self.interest.allows.is_none_or(|allows| allows(master.id))
    }
}
