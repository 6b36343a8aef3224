//! Shapes to shoot at.

use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::pose_history::PoseHistory;

/// A cast stops when it is this near to the surface.
const CONTACT: f32 = 1e-4;
const MAX_CAST_STEPS: usize = 64;

/// The server remembers where this entity has been, so that [`Rewind`](crate::ticks::Rewind) can say where a client
/// was shown it. It may be a master, or a child of one.
#[derive(Component, Clone, Copy, Debug, Default, Reflect)]
#[reflect(Component, Default)]
#[require(PoseHistory)]
pub struct Rewindable;

/// A shape around an entity's origin, which [`Rewind`](crate::ticks::Rewind) and an action can test. It is replicated,
/// and follows the entity's rotation and scale. A 2D game tests it with rays in its own plane.
#[derive(Component, Clone, Copy, Debug, PartialEq, Serialize, Deserialize, Reflect)]
#[reflect(Component)]
#[require(Rewindable)]
pub struct Hitbox {
    half_size: Vec3,
    radius: f32,
}

impl Hitbox {
    /// A sphere or a circle.
    pub fn sphere(radius: f32) -> Self {
        Self { half_size: Vec3::ZERO, radius }
    }

    /// A box whose sides have these lengths.
    pub fn cuboid(size: Vec3) -> Self {
        Self { half_size: size / 2.0, radius: 0.0 }
    }

    /// A capsule along the y axis. `length` leaves out its two round ends.
    pub fn capsule(radius: f32, length: f32) -> Self {
        Self { half_size: Vec3::Y * length / 2.0, radius }
    }

    /// The points within `radius` of a box. Every hitbox is one of these.
    pub fn rounded(half_size: Vec3, radius: f32) -> Self {
        Self { half_size, radius }
    }

    /// Half the size of its [box](Self::rounded).
    pub fn half_size(&self) -> Vec3 {
        self.half_size
    }

    /// How far the shape reaches beyond its [box](Self::rounded).
    pub fn radius(&self) -> f32 {
        self.radius
    }

    /// The way from the nearest point of its box to `point`, and its radius, when it is at `transform`.
    fn separation(&self, transform: &Transform, point: Vec3) -> (Vec3, f32) {
        let rotation = transform.rotation.normalize();
        let half_size = (self.half_size * transform.scale).abs();
        let local = rotation.inverse() * (point - transform.translation);
        let outside = local - local.max(-half_size).min(half_size);
        (rotation * outside, self.radius * transform.scale.abs().max_element())
    }

    /// How far `point` is from the shape at `transform`. It is zero inside.
    pub fn distance(&self, transform: &Transform, point: Vec3) -> f32 {
        let (outside, radius) = self.separation(transform, point);
        (outside.length() - radius).max(0.0)
    }

    /// How far a sphere of `radius` goes along `ray` before it touches the shape at `transform`, if that is at most
    /// `max_distance`. A radius of zero casts the ray itself.
    pub fn cast(
        &self,
        transform: &Transform,
        ray: Ray3d,
        radius: f32,
        max_distance: f32,
    ) -> Option<f32> {
        // The gap to a convex shape is convex along a line, so Newton's method never steps past the first contact.
        let mut distance = 0.0;
        for _ in 0..MAX_CAST_STEPS {
            let (outside, own_radius) = self.separation(transform, ray.get_point(distance));
            let gap = outside.length() - own_radius - radius;
            if gap <= CONTACT * (1.0 + distance / 100.0) {
                return Some(distance);
            }
            let closing_speed = -outside.normalize_or_zero().dot(*ray.direction);
            distance += gap / closing_speed;
            if !(closing_speed > 0.0 && distance <= max_distance) {
                return None;
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cast_finds_the_first_contact_with_each_shape() {
        let at = Transform::from_xyz(10.0, 0.0, 0.0);
        let cast = |hitbox: Hitbox, at: Transform, height: f32, radius: f32| {
            let distance = hitbox.cast(&at, Ray3d::new(Vec3::Y * height, Dir3::X), radius, 20.0);
            distance.map(|distance| (distance * 100.0).round() / 100.0)
        };
        assert_eq!(cast(Hitbox::sphere(1.0), at, 0.6, 0.0), Some(9.2));
        assert_eq!(cast(Hitbox::sphere(1.0), at, 1.01, 0.0), None);
        assert_eq!(cast(Hitbox::sphere(0.5), at, 0.6, 0.5), Some(9.2));
        assert_eq!(cast(Hitbox::capsule(1.0, 4.0), at, 2.6, 0.0), Some(9.2));
        let cube = Hitbox::cuboid(Vec3::ONE);
        assert_eq!(cast(cube, at.with_scale(Vec3::splat(2.0)), 0.99, 0.0), Some(9.0));
        assert_eq!(
            cast(cube, at.with_rotation(Quat::from_rotation_z(45_f32.to_radians())), 0.0, 0.0),
            Some(9.29)
        );
        assert_eq!(cast(cube, Transform::from_xyz(-10.0, 0.0, 0.0), 0.0, 0.0), None);
        assert_eq!(cast(cube, Transform::from_xyz(21.0, 0.0, 0.0), 0.0, 0.0), None);
    }
}
