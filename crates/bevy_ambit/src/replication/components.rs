//! Masters, replicas and who controls them.

use std::num::NonZeroU64;

use ambit_core::{
    Kind, ViewerId,
    masters::{Masters, Row},
};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};

use super::{client::writes::applied::AppliedValues, server::sleep::Asleep};
use crate::{
    connection::events::LocalClient,
    shared::{
        error::AmbitError,
        hierarchy::{descendants, lineage},
        ids::{NetId, NetIds, Owned, Replica},
        role::Role,
    },
};

/// Replicates this entity to the clients whose zones hold it.
///
/// Only [registered](crate::AmbitAppExt) components are sent. An entity with no position goes to
/// every client, and a child of a replicated parent goes wherever its root does. Removing this
/// component, or inserting `Disabled`, despawns the replicas and leaves the entity.
///
/// Every entity with it also has a [`NetId`], and either [`Owned`] or [`Replica`].
#[derive(Component, Clone, Copy, Debug, Default, Reflect)]
#[reflect(Component)]
#[component(on_add = become_master, on_remove = stop_replicating)]
pub struct Replicated;

/// It has a row in the table that viewers are served from. It is a master, or a server's replica of
/// another server's.
#[derive(Component, Debug)]
#[component(on_insert = index_master, on_discard = free_row)]
pub(crate) struct MasterRow {
    pub row: Row,
}

/// This replica shows the predicted result of an action that the server has yet to answer.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Predicted;

/// The [`Client`](crate::Client) that may act through this entity.
///
/// That client gets every change to it, wherever it is. The entity is despawned when the client
/// leaves (not while it is [`Away`](crate::Away)), unless a [`ClientLeft`](crate::ClientLeft) observer removes this component.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Reflect)]
#[reflect(Component)]
#[relationship(relationship_target = Controls)]
pub struct ControlledBy(pub Entity);

/// On a [`Client`](crate::Client): the entities that are [`ControlledBy`] it.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[relationship_target(relationship = ControlledBy, linked_spawn)]
pub struct Controls(smallvec::SmallVec<[Entity; 1]>);

/// This app's own player controls this entity, on a client, a host or offline. Ambit inserts it.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Controlled;

fn become_master(mut world: DeferredWorld, context: HookContext) {
    world.commands().entity(context.entity).queue_silenced(|mut entity: EntityWorldMut| {
        // A replica has its id before any component that could require `Replicated`.
        let is_replica = entity.contains::<NetId>() && entity.contains::<AppliedValues>();
        if !entity.contains::<Replicated>() || entity.contains::<MasterRow>() || is_replica {
            return;
        }
        if entity.contains::<AppliedValues>() {
            entity.remove::<(Replicated, AppliedValues)>();
            return;
        }
        let Some(mut masters) = entity.get_resource_mut::<MasterTable>() else {
            panic!("`Replicated` was used in an app without Ambit; add `AmbitPlugins` first");
        };
        let (row, id) = masters.insert();
        let is_client = *entity.resource::<Role>() == Role::Client;
        let error = AmbitError::MasterOnClient { entity: entity.id() };
        // One that is loaded from a scene has what Ambit had put on the original.
        if entity.contains::<Replica>() {
            entity.remove::<Replica>();
        }
        entity.insert((MasterRow { row }, Owned, NetId(id)));
        if is_client {
            error.report(entity.into_world_mut());
        }
    });
}

fn stop_replicating(mut world: DeferredWorld, context: HookContext) {
    world
        .commands()
        .entity(context.entity)
        .try_remove::<(MasterRow, Owned, Asleep, Replica, NetId)>();
}

fn free_row(mut world: DeferredWorld, context: HookContext) {
    if let Some(&MasterRow { row }) = world.get(context.entity)
        && let Some(mut masters) = world.get_resource_mut::<MasterTable>()
    {
        masters.remove(row);
    }
}

pub(crate) fn mark_controlled(
    insert: On<Insert, ControlledBy>,
    controllers: Query<&ControlledBy>,
    local: Query<(), With<LocalClient>>,
    mut commands: Commands,
) {
    let mut entity = commands.entity(insert.entity);
    if controllers.get(insert.entity).is_ok_and(|controller| local.contains(controller.0)) {
        entity.try_insert(Controlled);
    } else {
        entity.try_remove::<Controlled>();
    }
}

pub(crate) fn unmark_controlled(remove: On<Remove, ControlledBy>, mut commands: Commands) {
    commands.entity(remove.entity).try_remove::<Controlled>();
}

/// This app's own player holds this entity's [`Grant`](crate::Grant). Ambit inserts it.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Granted;

/// A client writes these components of this master itself, and so sees it wherever it is.
#[derive(Component)]
#[relationship(relationship_target = Writes)]
pub(crate) struct WrittenBy {
    #[relationship]
    pub client: Entity,
    pub kinds: Vec<Kind>,
}

/// On a client: the masters that are [`WrittenBy`] it.
#[derive(Component)]
#[relationship_target(relationship = WrittenBy)]
pub(crate) struct Writes(Vec<Entity>);

/// The table of masters that viewers are served from.
#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct MasterTable(Masters);

pub(crate) fn viewer_id(client: Entity) -> ViewerId {
    ViewerId(client.to_bits())
}

/// Whether a client controls `top` or anything below it.
pub(crate) fn holds_player(world: &World, top: Entity) -> bool {
    let is_controlled = |entity: Entity| world.get::<ControlledBy>(entity).is_some();
    descendants(world, top, |_| true).into_iter().any(is_controlled)
}

/// The client that controls `entity`, or else its nearest controlled ancestor.
pub(crate) fn controller_of(world: &World, entity: Entity) -> Option<Entity> {
    lineage(world, entity).find_map(|entity| Some(world.get::<ControlledBy>(entity)?.0))
}

fn index_master(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    if let Some(&NetId(id)) = world.get(entity) {
        trace!(id = %NetId(id), %entity, "entity is replicated");
        world.resource_mut::<NetIds>().add_master(id, entity);
    }
    if let Some(&MasterRow { row }) = world.get(entity) {
        world.resource_mut::<MasterTable>().set_handle(row, NonZeroU64::new(entity.to_bits()));
    }
}
