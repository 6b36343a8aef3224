//! Lag compensation: testing against what a client was shown.

use std::time::Duration;

use ambit_core::{rejection::Rejection, tick::snapshot::Mode};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    hitbox::Hitbox,
    input::TakesInput,
    pose_history::PoseHistory,
    server::stream::{Stream, Streams},
};
use crate::{
    action::txn::Txn,
    replication::components::{ControlledBy, controller_of},
    shared::{hierarchy::walk_up, settings::AmbitSettings},
};

/// Finds where a player was shown each [`Rewindable`](crate::ticks::Rewindable) entity, so that a shot which looked
/// like a hit is one.
///
/// Use it in [`Simulate`](crate::ticks::Simulate), for the moment of that tick's input or press, or in an observer of
/// [`ActionApplied`](crate::ActionApplied), for that of the action. A client gets what it last drew, so the same
/// system can predict the hit. It reads no `Transform`, and so goes with any query.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::{prelude::*, ticks::*}, serde::{Deserialize, Serialize}};
/// # #[derive(Component)] struct Health(u32);
/// #[derive(Clone, Serialize, Deserialize)]
/// struct Fire(Dir3);
///
/// fn shoot(
///     shooters: Query<(Entity, &Transform, &InputPress<Fire>), With<Simulated>>,
///     mut targets: Query<&mut Health, With<Owned>>,
///     rewind: Rewind,
/// ) {
///     for (shooter, transform, fire) in &shooters {
///         if let Some(&Fire(aim)) = fire.get()
///             && let Some(hit) = rewind.seen_by(shooter).cast_ray(Ray3d::new(transform.translation, aim), 100.0)
///             && let Ok(mut health) = targets.get_mut(hit.entity)
///         {
///             health.0 = health.0.saturating_sub(10);
///         }
///     }
/// }
/// # App::new().add_systems(Simulate, shoot);
/// ```
#[derive(SystemParam)]
pub struct Rewind<'w, 's> {
    targets: Query<'w, 's, (Entity, &'static PoseHistory, Option<&'static Hitbox>)>,
    parents: Query<'w, 's, &'static ChildOf>,
    controllers: Query<'w, 's, &'static ControlledBy>,
    holders: Query<'w, 's, (), With<TakesInput>>,
    streams: Res<'w, Streams>,
    settings: Res<'w, AmbitSettings>,
}

impl<'w, 's> Rewind<'w, 's> {
    /// The world as the client that controls `shooter`, or an ancestor of it, was shown it. For a bot or a host's own
    /// player, that is the world after the last tick.
    pub fn seen_by(&self, shooter: Entity) -> Rewound<'_, 'w, 's> {
        let client = self.lineage(shooter).find_map(|member| self.controllers.get(member).ok());
        let holder = self.lineage(shooter).find(|member| self.holders.contains(*member));
        Rewound {
            rewind: self,
            shooter: holder.unwrap_or(shooter),
            stream: client.and_then(|client| self.streams.0.get(&client.0)),
        }
    }

    fn lineage(&self, entity: Entity) -> impl Iterator<Item = Entity> {
        [entity]
            .into_iter()
            .chain(walk_up(entity, |child| self.parents.get(child).ok().map(ChildOf::parent)))
    }
}

/// The world as one player was shown it. See [`Rewind`].
pub struct Rewound<'a, 'w, 's> {
    rewind: &'a Rewind<'w, 's>,
    shooter: Entity,
    stream: Option<&'a Stream>,
}

/// Where a cast has met a [`Hitbox`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The entity that has the hitbox.
    pub entity: Entity,
    /// How far along the ray it is.
    pub distance: f32,
    /// Where that entity was shown, in the world's frame.
    pub transform: Transform,
}

impl Rewound<'_, '_, '_> {
    /// Where an entity was shown, in the world's frame. `None` if it is not rewindable, or was out of view.
    pub fn transform(&self, entity: Entity) -> Option<Transform> {
        shown(self.rewind.targets.get(entity).ok()?.1, self.stream, &self.rewind.settings)
    }

    /// Whether an entity is the shooter or one of its descendants, which its shots pass through. If a weapon shoots,
    /// its nearest ancestor that takes input counts as the shooter.
    pub fn is_own(&self, entity: Entity) -> bool {
        self.rewind.lineage(entity).any(|member| member == self.shooter)
    }

    /// Each rewindable entity that was in view, and where, but for the shooter's [own](Self::is_own). Use it to test
    /// shapes of your own, or a physics engine's.
    pub fn iter(&self) -> impl Iterator<Item = (Entity, Transform)> {
        self.targets().map(|(entity, transform, _)| (entity, transform))
    }

    /// The first hitbox along `ray`.
    pub fn cast_ray(&self, ray: Ray3d, max_distance: f32) -> Option<Hit> {
        self.cast_sphere(ray, 0.0, max_distance)
    }

    /// The first hitbox that a sphere touches as it moves along `ray`.
    pub fn cast_sphere(&self, ray: Ray3d, radius: f32, max_distance: f32) -> Option<Hit> {
        let shapes = self
            .targets()
            .filter_map(|(entity, transform, hitbox)| Some((entity, transform, *hitbox?)));
        first_hit(shapes, ray, radius, max_distance)
    }

    /// The entities whose hitboxes were within `radius` of `centre`.
    pub fn within(&self, centre: Vec3, radius: f32) -> impl Iterator<Item = Entity> {
        let is_near = move |(_, transform, hitbox): &(_, Transform, Option<&Hitbox>)| {
            hitbox.is_some_and(|hitbox| hitbox.distance(transform, centre) <= radius)
        };
        self.targets().filter(is_near).map(|(entity, ..)| entity)
    }

    fn targets(&self) -> impl Iterator<Item = (Entity, Transform, Option<&Hitbox>)> {
        self.rewind.targets.iter().filter_map(|(entity, history, hitbox)| {
            let transform = shown(history, self.stream, &self.rewind.settings)?;
            (!self.is_own(entity)).then_some((entity, transform, hitbox))
        })
    }
}

impl Txn<'_> {
    /// The first [`Hitbox`] along `ray`, among the [nearby](Self::nearby) entities as the submitter was
    /// [shown](Self::shown_transform) them. The actor's is left out. The area must read `Hitbox`.
    pub fn cast_ray(&self, ray: Ray3d, max_distance: f32) -> Result<Option<Hit>, Rejection> {
        let mut shapes = Vec::new();
        for &entity in self.nearby().iter().filter(|entity| **entity != self.actor()) {
            if let Some(&hitbox) = self.try_get::<Hitbox>(entity)?
                && let Some(transform) = self.shown_transform(entity)?
            {
                shapes.push((entity, transform, hitbox));
            }
        }
        Ok(first_hit(shapes.into_iter(), ray, 0.0, max_distance))
    }
}

fn first_hit(
    shapes: impl Iterator<Item = (Entity, Transform, Hitbox)>,
    ray: Ray3d,
    radius: f32,
    max_distance: f32,
) -> Option<Hit> {
    let hit = |(entity, transform, hitbox): (Entity, Transform, Hitbox)| {
        Some(Hit {
            entity,
            distance: hitbox.cast(&transform, ray, radius, max_distance)?,
            transform,
        })
    };
    shapes.filter_map(hit).min_by(|a, b| a.distance.total_cmp(&b.distance))
}

/// Where the client that controls `actor` was shown `target`.
pub(super) fn shown_to_controller(
    world: &World,
    actor: Entity,
    target: Entity,
) -> Option<Transform> {
    let stream =
        controller_of(world, actor).and_then(|client| world.resource::<Streams>().0.get(&client));
    shown(world.get(target)?, stream, world.resource())
}

fn shown(
    history: &PoseHistory,
    stream: Option<&Stream>,
    settings: &AmbitSettings,
) -> Option<Transform> {
    let latest = history.latest()?;
    let Some((stream, ids)) = stream.zip(history.replicated) else { return Some(latest) };
    let mode = |id| Some(stream.sender.last()?.entry(id)?.mode);
    if mode(ids.nearest).is_none() && !stream.sent_motions.has(ids.nearest) {
        return None;
    }
    let Some(view) = stream.view.filter(|_| mode(ids.root) != Some(Mode::Predicted)) else {
        return Some(latest);
    };
    if let Some(landing) = history.landing_after(view.tick) {
        return Some(landing);
    }
    if let Some(Mode::Interpolated { interval }) = mode(ids.root) {
        return history.interpolated(view.tick, interval);
    }
    // A client blends from the frame before the one in which a segment arrives. A tick stands for its frame.
    let frame = stream.sender.last().map_or(Duration::ZERO, |last| last.timestep);
    let delay = (stream.sender.round_trip() / 2).saturating_sub(frame);
    let drawn =
        stream.sent_motions.drawn_at(ids.root, view.time, delay, settings.correction_half_life);
    Some(latest.with_translation(
        latest.translation + drawn.map_or(Vec3::ZERO, |drawn| drawn - ids.root_position),
    ))
}
