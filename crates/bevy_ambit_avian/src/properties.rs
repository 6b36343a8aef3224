//! Replicates and predicts the components that say how a body behaves, such as its collider and its mass.
//!
//! Each is replicated as it is. A copy of them all is predicted, since some are immutable and a mesh is too large for a
//! snapshot. The copy is taken after each tick, and on a client it is the truth before the next.

use bevy::{ecs::query::QueryData, prelude::*};
use bevy_ambit::{prelude::*, ticks::*};
use serde::{Deserialize, Serialize};

use super::{
    avian::{
        math::Vector,
        parry::shape::{Cuboid, SharedShape},
        prelude::*,
    },
    bodies::BodyKind,
};

/// A collider, without its scale.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Shape {
    Ball(f32),
    Cuboid(Vector),
    Capsule([Vector; 2], f32),
    /// Only rounds carry it.
    Other,
}

/// On a client, the last collider that was [`Shape::Other`].
#[derive(Component)]
struct OtherCollider(Collider);

impl Shape {
    fn of(collider: &Collider) -> Self {
        let shape = collider.shape();
        if let Some(ball) = shape.as_ball() {
            Self::Ball(ball.radius)
        } else if let Some(cuboid) = shape.as_cuboid() {
            Self::Cuboid(cuboid.half_extents)
        } else if let Some(capsule) = shape.as_capsule() {
            Self::Capsule([capsule.segment.a, capsule.segment.b], capsule.radius)
        } else {
            Self::Other
        }
    }

    fn collider(self, other: Option<&OtherCollider>) -> Option<Collider> {
        Some(match self {
            Self::Ball(radius) => SharedShape::ball(radius).into(),
            Self::Cuboid(half_size) => SharedShape::new(Cuboid::new(half_size)).into(),
            Self::Capsule([from, to], radius) => SharedShape::capsule(from, to, radius).into(),
            Self::Other => other?.0.clone(),
        })
    }
}

macro_rules! properties {
    (values { $($value:ident: $Value:ty,)* } markers { $($marker:ident: $Marker:ident,)* }) => {
        /// Its name is what a `Misprediction` shows.
        #[derive(Component, Clone, PartialEq, Serialize, Deserialize)]
        struct BodyProperties {
            shape: Option<Shape>,
            /// As bits, which can be compared.
            locked_axes: Option<u8>,
            $($value: Option<$Value>,)*
            $($marker: bool,)*
        }

        #[derive(QueryData)]
        struct Components {
            collider: Option<&'static Collider>,
            locked_axes: Option<&'static LockedAxes>,
            $($value: Option<&'static $Value>,)*
            $($marker: Has<$Marker>,)*
        }

        impl BodyProperties {
            fn of(components: &ComponentsItem) -> Self {
                Self {
                    shape: components.collider.map(Shape::of),
                    locked_axes: components.locked_axes.map(LockedAxes::to_bits),
                    $($value: components.$value.cloned(),)*
                    $($marker: components.$marker,)*
                }
            }

            /// Gives an entity those of them that differ from what it `has`, but for the shape.
            fn insert_into(&self, entity: &mut EntityCommands, has: &Self) {
                if self.locked_axes != has.locked_axes {
                    set(entity, self.locked_axes.map(LockedAxes::from_bits));
                }
                $(if self.$value != has.$value {
                    set(entity, self.$value.clone());
                })*
                $(if self.$marker != has.$marker {
                    set(entity, self.$marker.then_some($Marker));
                })*
            }
        }

        fn replicate_each(app: &mut App) {
            $(replicate::<$Value>(app);)*
            $(replicate::<$Marker>(app);)*
        }
    };
}

properties! {
    values {
        density: ColliderDensity,
        layers: CollisionLayers,
        margin: CollisionMargin,
        friction: Friction,
        restitution: Restitution,
        mass: Mass,
        inertia: AngularInertia,
        centre: CenterOfMass,
        dominance: Dominance,
        gravity_scale: GravityScale,
        linear_damping: LinearDamping,
        angular_damping: AngularDamping,
        top_speed: MaxLinearSpeed,
        top_spin: MaxAngularSpeed,
    }
    markers {
        is_sensor: Sensor,
        is_collider_disabled: ColliderDisabled,
        is_body_disabled: RigidBodyDisabled,
    }
}

pub(super) fn plugin(app: &mut App) {
    replicate::<Collider>(app);
    replicate::<LockedAxes>(app);
    replicate::<CollisionEventsEnabled>(app);
    replicate_each(app);
    app.predict::<BodyProperties>()
        .add_systems(
            PrepareTick,
            (keep_other_colliders, follow_copies).chain().run_if(resource_equals(Role::Client)),
        )
        .add_systems(FinishTick, take_copies);
}

/// avian adds or changes some of these itself, on a client too.
fn replicate<T: Component + Serialize + serde::de::DeserializeOwned>(app: &mut App) {
    app.replicate::<T>().allow_replica_writes::<T>();
}

fn set<T: Component>(entity: &mut EntityCommands, value: Option<T>) {
    match value {
        Some(value) => entity.try_insert(value),
        None => entity.try_remove::<T>(),
    };
}

fn keep_other_colliders(
    colliders: Query<(Entity, &Collider), (With<Replica>, Changed<Collider>)>,
    mut commands: Commands,
) {
    for (entity, collider) in
        colliders.iter().filter(|(_, collider)| Shape::of(collider) == Shape::Other)
    {
        commands.entity(entity).try_insert(OtherCollider(collider.clone()));
    }
}

/// A rollback has set the copy, or a round has brought a component that the prediction is already past.
fn follow_copies(
    bodies: Query<
        (Entity, &BodyProperties, Components, Option<&OtherCollider>),
        Or<(With<Simulated>, Changed<BodyProperties>)>,
    >,
    mut commands: Commands,
) {
    for (entity, wanted, components, other) in &bodies {
        let has = BodyProperties::of(&components);
        if has == *wanted {
            continue;
        }
        let mut entity = commands.entity(entity);
        if has.shape != wanted.shape {
            set(&mut entity, wanted.shape.and_then(|shape| shape.collider(other)));
        }
        wanted.insert_into(&mut entity, &has);
    }
}

fn take_copies(
    mut bodies: Query<
        (Entity, Components, Option<&mut BodyProperties>),
        (With<Simulated>, Or<(With<BodyKind>, With<Collider>, With<BodyProperties>)>),
    >,
    mut commands: Commands,
) {
    for (entity, components, copy) in &mut bodies {
        let properties = BodyProperties::of(&components);
        match copy {
            Some(mut copy) => _ = copy.set_if_neq(properties),
            None => _ = commands.entity(entity).try_insert(properties),
        }
    }
}
