//! Keeps each master in the index or list by which its viewers find it.

use glam::Vec3;
use smallvec::SmallVec;

use super::{
    Masters,
    dirty::VISIBILITY_DIRTY,
    index::{Body, Subset},
    place::{InterestProfile, MAX_DEPTH, Place, Row, Scope},
};
use crate::{Kind, NetId, cache};

/// Places many masters, each at most once. That is faster than [`Masters::place`], since it reads less of each.
pub struct Moves<'a> {
    masters: &'a mut Masters,
    longest_step: f32,
}

impl Moves<'_> {
    /// Says at which point a master is now.
    #[inline]
    pub fn place(&mut self, row: Row, position: Vec3) {
        if self.masters.index.get(row.0).is_none() {
            return self.masters.place_anew(row, Place::At(position));
        }
        let step = self.masters.index.step(row.0, position);
        if step > self.longest_step {
            self.longest_step = step;
        }
    }
}

impl Drop for Moves<'_> {
    fn drop(&mut self) {
        self.masters.index.allow_for_step(self.longest_step);
    }
}

impl Masters {
    /// Starts placing many masters.
    pub fn moves(&mut self) -> Moves<'_> {
        Moves { masters: self, longest_step: 0.0 }
    }

    /// Says where a master is now.
    #[inline]
    pub fn place(&mut self, row: Row, place: Place) {
        if let Place::At(position) = place
            && self.index.get(row.0).is_some()
        {
            return self.index.shift(row.0, position);
        }
        self.place_anew(row, place);
    }

    fn place_anew(&mut self, row: Row, place: Place) {
        if self.get(row).is_none_or(|master| master.place == Some(place)) {
            return;
        }
        self.unlist_row(row);
        self.pending.mark(row, VISIBILITY_DIRTY);
        let Some(master) = self.rows[row.0 as usize].get_mut() else { return };
        master.place = Some(place);
        master.first_placed_in_round.get_or_insert(self.round);
        match place {
            Place::At(position) => {
                let InterestProfile { layer, class, aura, top_speed, .. } = master.profile;
                self.index.insert(row.0, (layer.unwrap_or(0), class), position, aura, top_speed);
            }
            Place::Everywhere => {
                self.placeless
                    .extend(master.profile.scopes().into_iter().map(|scope| (scope, row)));
            }
            Place::ChildOf(parent) => {
                for member in [row, parent] {
                    self.may_be_in_hierarchy[member.0 as usize] = true;
                }
                if let Some(parent) = self.get_mut(parent) {
                    parent.children.push(row);
                }
            }
        }
    }

    /// Hides a master and its children until it is placed again.
    pub fn unplace(&mut self, row: Row) {
        self.after_round(move |masters| _ = masters.unlist_row(row));
    }

    /// Sets a master's interest profile.
    pub fn set_profile(&mut self, row: Row, profile: InterestProfile) {
        if self.get(row).is_some_and(|master| master.profile != profile) {
            let place = self.unlist_row(row);
            let master = self.rows[row.0 as usize].get_mut().expect("it was just found");
            master.profile = profile;
            if let Some(log) = &mut self.log {
                log.push((master.id, Kind::EXISTS));
            }
            if let Some(place) = place {
                self.place(row, place);
            }
        }
    }

    /// Takes a master out of every list, and returns where it was.
    pub(super) fn unlist_row(&mut self, row: Row) -> Option<Place> {
        let master = self.rows[row.0 as usize].get_mut()?;
        self.pending.mark(row, VISIBILITY_DIRTY);
        let mut place = master.place.take()?;
        match place {
            Place::At(_) => {
                // Only the index follows it as it moves.
                place = self.index.get(row.0).map_or(place, |entry| Place::At(entry.position));
                self.index.remove(row.0);
            }
            Place::Everywhere => {
                for scope in master.profile.scopes() {
                    self.placeless.remove(&(scope, row));
                }
            }
            Place::ChildOf(parent) => {
                self.pending.mark(parent, VISIBILITY_DIRTY);
                self.get_mut(parent)?.children.retain(|child| *child != row);
            }
        }
        Some(place)
    }

    /// The point at which a master was last placed.
    pub fn position(&self, row: Row) -> Option<Vec3> {
        self.index.get(row.0).map(|entry| entry.position)
    }

    /// How much nearer than it is a master counts as being.
    pub fn aura(&self, row: Row) -> f32 {
        self.index.get(row.0).map_or(0.0, |entry| entry.influence.aura)
    }

    /// The top of a master's hierarchy, which may be the master itself.
    pub fn root(&self, mut row: Row) -> Option<Row> {
        for _ in 0..MAX_DEPTH {
            match self.get(row)?.place {
                Some(Place::ChildOf(parent)) => row = parent,
                _ => return Some(row),
            }
        }
        None
    }

    /// Whether a master is sure to have no parent and no children, without reading it.
    #[inline]
    pub(crate) fn is_alone(&self, row: Row) -> bool {
        !self.may_be_in_hierarchy[row.0 as usize]
    }

    pub(crate) fn placeless(&self, scope: Scope) -> impl Iterator<Item = Row> {
        self.placeless.range((scope, Row(0))..=(scope, Row(u32::MAX))).map(|(_, row)| *row)
    }

    /// The masters of a layer within `radius` of `centre`, in the order of their ids.
    pub fn within(&self, layer: u32, centre: Vec3, radius: f32) -> Vec<NetId> {
        let mut rows = SmallVec::<[Row; cache::BATCH]>::new();
        let mut offer = |key: u32, body: &Body| {
            if body.position.distance(centre) <= radius {
                rows.push(Row(key));
            }
        };
        self.index.visit(Subset::All, layer, centre, |_, _| Some(Vec3::splat(radius)), &mut offer);
        self.index.visit_unseen(layer, centre, radius, &mut offer);
        // An action asks, and is about to write to them. A crowd is in the caches already.
        if !rows.spilled() {
            self.prefetch_published(&rows);
        }
        let mut found = Vec::from_iter(rows.iter().filter_map(|row| self.id(*row)));
        found.sort_unstable();
        found.dedup();
        found
    }
}
