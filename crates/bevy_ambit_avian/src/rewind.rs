//! Lag compensation with avian's colliders.

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_ambit::ticks::{Rewind, Rewindable, Rewound};

use super::{
    Direction,
    avian::{collision::collider::contact_query, math::Vector, prelude::*},
    vector_of,
};

/// Where a cast has met a collider.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ColliderHit {
    /// The collider's entity.
    pub entity: Entity,
    /// How far the cast went.
    pub distance: f32,
}

/// Casts rays and shapes against the colliders as a player was shown them. See [`Rewind`] for where to use it.
///
/// The colliders of replicated bodies that can move are rewound. The others, such as walls, are tested where they are.
/// Sensors, disabled colliders and the shooter's own are left out.
#[derive(SystemParam)]
pub struct RewindColliders<'w, 's> {
    rewind: Rewind<'w, 's>,
    spatial: SpatialQuery<'w, 's>,
    colliders: Query<
        'w,
        's,
        (&'static Collider, &'static CollisionLayers, Has<Rewindable>),
        (Without<Sensor>, Without<ColliderDisabled>),
    >,
}

impl RewindColliders<'_, '_> {
    /// The first collider along a ray, as the client that controls `shooter` saw them.
    pub fn cast_ray(
        &self,
        shooter: Entity,
        origin: Vector,
        direction: Direction,
        max_distance: f32,
        filter: &SpatialQueryFilter,
    ) -> Option<ColliderHit> {
        let seen = self.rewind.seen_by(shooter);
        let is_fixed = |entity| self.is_fixed(&seen, entity);
        let fixed = self.spatial.cast_ray_predicate(
            origin,
            direction,
            max_distance,
            true,
            filter,
            &is_fixed,
        );
        let fixed = fixed.map(|hit| ColliderHit { entity: hit.entity, distance: hit.distance });
        self.first_hit(&seen, fixed, filter, |collider, position, rotation| {
            Some(collider.cast_ray(position, rotation, origin, *direction, max_distance, true)?.0)
        })
    }

    /// The first collider that `shape` touches as it moves from `start`, as the client that controls `shooter` saw them.
    pub fn cast_shape(
        &self,
        shooter: Entity,
        shape: &Collider,
        start: Transform,
        direction: Direction,
        max_distance: f32,
        filter: &SpatialQueryFilter,
    ) -> Option<ColliderHit> {
        let (origin, turn) = (vector_of(start.translation), Rotation::from(start.rotation));
        let config = ShapeCastConfig::from_max_distance(max_distance);
        let seen = self.rewind.seen_by(shooter);
        let is_fixed = |entity| self.is_fixed(&seen, entity);
        let fixed = self.spatial.cast_shape_predicate(
            shape,
            origin,
            super::angle_of(turn),
            direction,
            &config,
            filter,
            &is_fixed,
        );
        let fixed = fixed.map(|hit| ColliderHit { entity: hit.entity, distance: hit.distance });
        self.first_hit(&seen, fixed, filter, |collider, position, rotation| {
            let impact = contact_query::time_of_impact(
                shape,
                origin,
                turn,
                *direction,
                collider,
                position,
                rotation,
                Vector::ZERO,
                max_distance,
            );
            Some(impact.ok()??.time_of_impact)
        })
    }

    fn is_fixed(&self, seen: &Rewound, entity: Entity) -> bool {
        !seen.is_own(entity)
            && self.colliders.get(entity).is_ok_and(|(.., is_rewindable)| !is_rewindable)
    }

    fn first_hit(
        &self,
        seen: &Rewound,
        fixed: Option<ColliderHit>,
        filter: &SpatialQueryFilter,
        cast: impl Fn(&Collider, Vector, Rotation) -> Option<f32>,
    ) -> Option<ColliderHit> {
        let hit = |(entity, transform): (Entity, Transform)| {
            let (collider, ..) = self
                .colliders
                .get(entity)
                .ok()
                .filter(|(_, layers, _)| filter.test(entity, **layers))?;
            let distance =
                cast(collider, vector_of(transform.translation), transform.rotation.into())?;
            Some(ColliderHit { entity, distance })
        };
        seen.iter().filter_map(hit).chain(fixed).min_by(|a, b| a.distance.total_cmp(&b.distance))
    }
}
