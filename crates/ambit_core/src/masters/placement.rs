//! Where each master is filed, for finding who sees it.

use glam::Vec3;

use super::{Among, Masters, Row, STIRRED, Spread};
use crate::{Kind, NetId, ViewerId};

/// No hierarchy is this deep, so a longer chain of parents is a cycle.
pub(crate) const MAX_DEPTH: usize = 256;

/// Where a master is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// At a point, which must be [in range](crate::motion::in_range).
    At(Vec3),
    /// It has no position, so distance does not matter.
    Everywhere,
    /// It is seen when its parent is.
    ChildOf(Row),
}

/// What else decides who sees a master.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Traits {
    /// With `None`, one that has a position is in layer 0, and one that has none is in all.
    pub layer: Option<u32>,
    /// Picks a pivot's view.
    pub class: u16,
    /// How much nearer than it is it counts as being. Finite, and zero or more.
    pub aura: f32,
    /// The speed that the game says it keeps to, or zero. Finite too.
    pub top_speed: f32,
    /// Whether it has a controller of its own, and so keeps its secrets from its parent's.
    pub is_controlled: bool,
    /// If set, no other viewer sees it. Sorted.
    pub visible_to: Option<Vec<ViewerId>>,
}

/// Whose rounds look at a master with no position. Others never meet it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    All,
    Layer(u32),
    Viewer(ViewerId),
}

/// Where the last round found a master.
pub(crate) enum Whereabouts {
    /// It did not exist yet.
    Unborn,
    /// It has no position, or has been filed anew since.
    Unknown,
    At {
        root: Row,
        position: Vec3,
        spread: Spread,
    },
}

impl Traits {
    fn scopes(&self) -> Vec<Scope> {
        match (self.layer, &self.visible_to) {
            (Some(layer), _) => vec![Scope::Layer(layer)],
            (None, Some(viewers)) => viewers.iter().copied().map(Scope::Viewer).collect(),
            (None, None) => vec![Scope::All],
        }
    }
}

impl Masters {
    /// Says where a master is now.
    pub fn place(&mut self, row: Row, place: Place) {
        if let Place::At(position) = place
            && self.index.get(row.0).is_some()
        {
            return self.index.shift(row.0, position);
        }
        if self.get(row).is_none_or(|master| master.place == Some(place)) {
            return;
        }
        self.unfile(row);
        self.pending.post(row, STIRRED);
        let Some(master) = &mut self.rows[row.0 as usize] else { return };
        master.place = Some(place);
        master.first_placed_in_round.get_or_insert(self.round);
        match place {
            Place::At(position) => {
                let Traits { layer, class, aura, top_speed, .. } = master.traits;
                self.index.insert(row.0, (layer.unwrap_or(0), class), position, aura, top_speed);
            }
            Place::Everywhere => {
                self.placeless.extend(master.traits.scopes().into_iter().map(|scope| (scope, row)));
            }
            Place::ChildOf(parent) => {
                self.get_mut(parent).into_iter().for_each(|p| p.children.push(row))
            }
        }
    }

    /// Hides a master and its children until it is placed again.
    pub fn unplace(&mut self, row: Row) {
        self.unfile(row);
    }

    /// Sets a master's traits.
    pub fn classify(&mut self, row: Row, traits: Traits) {
        if self.get(row).is_some_and(|master| master.traits != traits) {
            let place = self.unfile(row);
            let master = self.rows[row.0 as usize].as_mut().expect("it was just found");
            master.traits = traits;
            self.log.iter_mut().for_each(|log| log.push((master.id, Kind::EXISTS)));
            place.into_iter().for_each(|place| self.place(row, place));
        }
    }

    /// Takes a master out of every list, and returns where it was.
    pub(super) fn unfile(&mut self, row: Row) -> Option<Place> {
        let master = self.rows[row.0 as usize].as_mut()?;
        self.pending.post(row, STIRRED);
        let mut place = master.place.take()?;
        match place {
            Place::At(_) => {
                // Only the index follows it as it moves.
                place = self.index.get(row.0).map_or(place, |entry| Place::At(entry.position));
                self.index.remove(row.0);
            }
            Place::Everywhere => {
                master
                    .traits
                    .scopes()
                    .into_iter()
                    .for_each(|scope| _ = self.placeless.remove(&(scope, row)));
            }
            Place::ChildOf(parent) => {
                self.pending.post(parent, STIRRED);
                self.get_mut(parent)?.children.retain(|child| *child != row);
            }
        }
        Some(place)
    }

    /// The point at which a master was last placed.
    pub fn position(&self, row: Row) -> Option<Vec3> {
        self.index.get(row.0).map(|entry| entry.position)
    }

    pub(crate) fn whereabouts(&self, row: Row) -> Whereabouts {
        if self.get(row).is_none_or(|master| master.inserted_in_round == self.round) {
            return Whereabouts::Unborn;
        }
        let parent = |row: &Row| match self.get(*row)?.place {
            Some(Place::ChildOf(parent)) => Some(parent),
            _ => None,
        };
        let mut lineage = std::iter::successors(Some(row), parent).take(MAX_DEPTH);
        let root =
            lineage.try_fold(row, |_, row| (self.pending.get(row) & STIRRED == 0).then_some(row));
        let found = root.and_then(|root| Some((root, self.index.get(root.0)?)));
        found.map_or(Whereabouts::Unknown, |(root, entry)| Whereabouts::At {
            root,
            position: self.index.last_position(root.0),
            spread: entry.spread,
        })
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

    pub(crate) fn placeless(&self, scope: Scope) -> impl Iterator<Item = Row> {
        self.placeless.range((scope, Row(0))..=(scope, Row(u32::MAX))).map(|(_, row)| *row)
    }

    /// The masters of a layer within `radius` of `centre`, in the order of their ids.
    pub fn within(&self, layer: u32, centre: Vec3, radius: f32) -> Vec<NetId> {
        let mut found = Vec::new();
        self.index.visit(
            Among::All,
            layer,
            centre,
            |_, _| Some(Vec3::splat(radius)),
            |key, entry| {
                if entry.position.distance(centre) <= radius {
                    found.extend(self.get(Row(key)).map(|master| master.id));
                }
            },
        );
        found.sort_unstable();
        found.dedup();
        found
    }
}
