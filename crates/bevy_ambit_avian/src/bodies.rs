//! Lets avian move just the bodies that this app simulates, and has it follow the rest.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use serde::{Deserialize, Serialize};

use super::{
    avian::{
        collider_tree::{ColliderTreeProxyKey, ColliderTreeType, ColliderTrees, ProxyId},
        physics_transform::PhysicsTransformSystems::PositionToTransform,
        prelude::*,
    },
    vector_of,
};

/// A simulated body's `RigidBody`. It travels in that component's place, which each app sets for itself.
#[derive(Component, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct BodyKind(RigidBody);

/// Its `RigidBody` is static only because this app does not simulate it.
#[derive(Component)]
struct Pinned;

/// It has `SleepingDisabled` only because a player controls it.
#[derive(Component)]
struct KeptAwake;

/// avian writes a static body's pose back, slightly rounded. A replica must keep the one that its timeline has given it.
#[derive(Resource, Default)]
struct PinnedTransforms(Vec<(Entity, Transform)>);

/// A new master is not marked as simulated yet.
type SimulatedHere = Or<(With<Owned>, With<Simulated>)>;

pub(super) fn plugin(app: &mut App) {
    app.add_observer(note_kind)
        .add_observer(forget_kind)
        .add_observer(forget_body)
        .add_observer(note_standalone_proxy)
        .init_resource::<PinnedTransforms>()
        .add_systems(
            Simulate,
            (save_pinned.before(PositionToTransform), restore_pinned.after(PositionToTransform))
                .in_set(PhysicsSystems::Writeback),
        )
        // When a `RigidBody` is added, avian sets the `Transform` from the `Position`, so that must be current first.
        .add_systems(
            PrepareTick,
            (
                follow_transforms,
                pin,
                unpin,
                keep_awake,
                mark_rewindable,
                keep_hits::<RayCaster, RayHits>,
                keep_hits::<ShapeCaster, ShapeHits>,
            )
                .chain(),
        );
}

fn note_kind(
    insert: On<Insert, (RigidBody, Owned)>,
    simulated: Query<(&RigidBody, Option<&BodyKind>), (SimulatedHere, Without<Pinned>)>,
    mut commands: Commands,
) {
    if let Ok((&body, kind)) = simulated.get(insert.entity)
        && kind != Some(&BodyKind(body))
    {
        commands.entity(insert.entity).try_insert(BodyKind(body));
    }
}

fn forget_kind(
    remove: On<Remove, RigidBody>,
    simulated: Query<(), SimulatedHere>,
    mut commands: Commands,
) {
    if simulated.contains(remove.entity) {
        commands.entity(remove.entity).try_remove::<BodyKind>();
    }
}

fn forget_body(remove: On<Remove, BodyKind>, mut commands: Commands) {
    commands.entity(remove.entity).try_remove::<(RigidBody, Pinned)>();
}

/// avian 0.7 moves a collider that outlasts its body to another tree, does not note where, and later panics. That
/// would end a game that picks a body up by removing its `RigidBody`, or a client that undoes adding one.
fn note_standalone_proxy(remove: On<Remove, ColliderOf>, mut commands: Commands) {
    commands.entity(remove.entity).queue_silenced(|mut entity: EntityWorldMut| {
        let proxies = &entity.resource::<ColliderTrees>().standalone_tree.proxies;
        let index = proxies
            .iter()
            .find(|(_, proxy)| proxy.collider == entity.id())
            .map(|(index, _)| index as u32);
        if let Some((index, mut key)) = index.zip(entity.get_mut::<ColliderTreeProxyKey>()) {
            *key = ColliderTreeProxyKey::new(ProxyId::new(index), ColliderTreeType::Standalone);
        }
    });
}

fn pin(
    bodies: Query<Entity, (With<BodyKind>, Without<Simulated>, Without<Pinned>)>,
    mut commands: Commands,
) {
    for entity in &bodies {
        commands.entity(entity).try_insert(Pinned).try_insert(RigidBody::Static);
    }
}

fn unpin(
    bodies: Query<
        (Entity, &BodyKind, Option<&RigidBody>),
        (With<Simulated>, Or<(With<Pinned>, Changed<BodyKind>)>),
    >,
    mut commands: Commands,
) {
    for (entity, kind, body) in &bodies {
        if body != Some(&kind.0) {
            commands.entity(entity).try_insert(kind.0);
        }
        commands.entity(entity).try_remove::<Pinned>();
    }
}

/// A body that pushes a wall falls asleep and is woken over and over. A rollback would shift that cycle on the client,
/// and so cause the next rollback.
fn keep_awake(
    controlled: Query<
        Entity,
        (With<BodyKind>, Or<(With<Controlled>, With<ControlledBy>)>, Without<SleepingDisabled>),
    >,
    released: Query<Entity, (With<KeptAwake>, Without<Controlled>, Without<ControlledBy>)>,
    mut commands: Commands,
) {
    for entity in &controlled {
        commands.entity(entity).try_insert((KeptAwake, SleepingDisabled));
    }
    for entity in &released {
        commands.entity(entity).try_remove::<(KeptAwake, SleepingDisabled)>();
    }
}

/// A rollback or a snapshot sets the `Transform`. avian would see that only after the game's systems have run, and
/// would pass over a small turn.
fn follow_transforms(
    mut bodies: Query<
        (&Transform, &mut Position, &mut Rotation),
        (With<Replica>, Without<ChildOf>, Changed<Transform>),
    >,
) {
    for (transform, mut position, mut rotation) in &mut bodies {
        position.set_if_neq(Position(vector_of(transform.translation)));
        if Quat::from(*rotation) != transform.rotation {
            rotation.set_if_neq(transform.rotation.into());
        }
    }
}

fn save_pinned(
    bodies: Query<(Entity, &Transform), (With<Pinned>, Or<(Changed<Position>, Changed<Rotation>)>)>,
    mut saved: ResMut<PinnedTransforms>,
) {
    saved.0.extend(bodies.iter().map(|(entity, transform)| (entity, *transform)));
}

fn restore_pinned(mut transforms: Query<&mut Transform>, mut saved: ResMut<PinnedTransforms>) {
    for (entity, original) in saved.0.drain(..) {
        if let Ok(mut transform) = transforms.get_mut(entity) {
            transform.set_if_neq(original);
        }
    }
}

fn mark_rewindable(
    colliders: Query<(Entity, &ColliderOf), (Without<Rewindable>, Without<Sensor>)>,
    kinds: Query<&BodyKind>,
    mut commands: Commands,
) {
    for (entity, collider_of) in &colliders {
        if kinds.get(collider_of.body).is_ok_and(|kind| !kind.0.is_static()) {
            commands.entity(entity).try_insert(Rewindable);
        }
    }
}

/// A rollback to before a caster was added takes its hits away.
fn keep_hits<Caster: Component, Hits: Component + Default>(
    casters: Query<Entity, (With<Caster>, Without<Hits>)>,
    mut commands: Commands,
) {
    for entity in &casters {
        commands.entity(entity).try_insert(Hits::default());
    }
}
