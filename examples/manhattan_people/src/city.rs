//! The walls.

use bevy::prelude::*;
use rstar::{AABB, RTree, primitives::Rectangle};
use serde::{Deserialize, Serialize};

const USUAL_SIDE: f32 = 1_000.0;
const WALL_LENGTH: f32 = 10.0;
/// An avatar's radius where the walls leave room for it.
const FULL_RADIUS: f32 = 4.5;
/// A walker stops this far short of a wall, which is more than rounding can carry it.
const GAP: f32 = 0.02;

/// One of the four directions of the streets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "north is up")]
pub enum Heading {
    North,
    East,
    South,
    West,
}

impl Heading {
    const CLOCKWISE: [Self; 4] = [Self::North, Self::East, Self::South, Self::West];

    /// Any of the four.
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self::CLOCKWISE[usize::from(rng.u8(..4))]
    }

    /// Ninety degrees to the right.
    #[must_use]
    pub fn turned(self) -> Self {
        Self::CLOCKWISE[(self as usize + 1) % 4]
    }

    /// A unit vector.
    pub fn vector(self) -> Vec2 {
        [Vec2::Y, Vec2::X, Vec2::NEG_Y, Vec2::NEG_X][self as usize]
    }
}

/// Walls along the two axes, placed at random.
#[derive(Serialize)]
pub struct City {
    side: f32,
    seed: u64,
    walls: Vec<[Vec2; 2]>,
    #[serde(skip)]
    index: RTree<Rectangle<[f32; 2]>>,
}

impl City {
    /// A city 1,000 across.
    pub fn new(walls: usize, seed: u64) -> Self {
        Self::with_side(USUAL_SIDE, walls, seed)
    }

    /// The same arguments give the same city on every machine.
    pub fn with_side(side: f32, walls: usize, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut wall = || {
            let along = if rng.bool() { Vec2::X } else { Vec2::Y } * WALL_LENGTH;
            let start = vec2(rng.f32(), rng.f32()) * (side - along) - side / 2.0;
            [start, start + along]
        };
        let walls: Vec<_> = (0..walls).map(|_| wall()).collect();
        let boxes =
            walls.iter().map(|[from, to]| Rectangle::from_corners(from.to_array(), to.to_array()));
        Self { side, seed, index: RTree::bulk_load(boxes.collect()), walls }
    }

    /// The side of the world, which is centred on the origin.
    pub fn side(&self) -> f32 {
        self.side
    }

    /// The seed that it was made from.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The two ends of each wall.
    pub fn walls(&self) -> &[[Vec2; 2]] {
        &self.walls
    }

    /// Avatars shrink in a dense city, or there would be nowhere for them to stand.
    pub fn avatar_radius(&self) -> f32 {
        let mean_gap = self.side * self.side / (WALL_LENGTH * self.walls.len().max(1) as f32);
        FULL_RADIUS.min(mean_gap / 5.0)
    }

    /// The walls that touch a box, each grown by an avatar's radius.
    fn obstacles(&self, a: Vec2, b: Vec2) -> impl Iterator<Item = Rect> {
        let radius = self.avatar_radius();
        let reach = Rect::from_corners(a, b).inflate(radius);
        let found = self.index.locate_in_envelope_intersecting(AABB::from_corners(
            reach.min.into(),
            reach.max.into(),
        ));
        found.map(move |wall| {
            Rect::from_corners(wall.lower().into(), wall.upper().into()).inflate(radius)
        })
    }

    /// Whether an avatar here would be clear of every wall.
    pub fn is_free(&self, position: Vec2) -> bool {
        self.obstacles(position, position).next().is_none()
    }

    /// A random place to stand, in a central square of side `spread`.
    pub fn free_spot(&self, rng: &mut fastrand::Rng, spread: f32) -> Vec2 {
        let spread = spread.min(self.side - 2.0 * FULL_RADIUS);
        let spots = std::iter::repeat_with(|| (vec2(rng.f32(), rng.f32()) - 0.5) * spread);
        spots.take(1_000).find(|spot| self.is_free(*spot)).unwrap_or_default()
    }

    /// How far an avatar can walk before it meets a wall or the edge, up to `most`.
    pub fn clearance(&self, from: Vec2, heading: Heading, most: f32) -> f32 {
        let direction = heading.vector();
        let to_edge = self.side / 2.0 - self.avatar_radius() - from.dot(direction);
        let to_walls = self.obstacles(from, from + direction * most).filter_map(|wall| {
            let entry = (wall.min - from).dot(direction).min((wall.max - from).dot(direction));
            // A wall that it already overlaps must not trap it.
            (entry > -GAP).then_some(entry)
        });
        (to_walls.fold(to_edge, f32::min) - GAP).clamp(0.0, most)
    }
}
