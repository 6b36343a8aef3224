//! Masters, replicas and who controls them.

use std::{collections::VecDeque, fmt, time::Duration};

use ambit_core::masters::Row;
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    platform::collections::HashMap,
    prelude::*,
};

use crate::{
    AmbitError, LocalClient, Role,
    border::Foreign,
    server::{Asleep, MasterTable},
};

/// Replicates this entity to the clients whose zones hold it.
///
/// Only [registered](crate::AmbitAppExt) components are sent. An entity with no position goes to
/// every client, and a child of a replicated parent goes wherever its root does. Removing this
/// component, or inserting `Disabled`, despawns the replicas and leaves the entity.
///
/// Every entity with it also has a [`NetId`], and either [`Owned`] or [`Replica`].
#[derive(Component, Clone, Copy, Debug, Default)]
#[component(on_add = become_master, on_remove = stop_replicating)]
pub struct Replicated;

/// The master of this entity is in this app. Ambit inserts it.
///
/// In a cluster, filter the systems that change masters by it, since a server also has replicas.
#[derive(Component, Debug)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Owned;

/// It has a row in the table that viewers are served from. It is a master, or a server's replica of
/// another server's.
#[derive(Component, Debug)]
#[component(on_discard = free_row)]
pub(crate) struct Filed {
    pub row: Row,
}

/// This entity is a copy of a master elsewhere. Ambit spawns and despawns it.
///
/// It is inserted last, so an `On<Add, Replica>` observer sees the other components. On a client,
/// [`ReplicaLeaving`](crate::ReplicaLeaving) says why it goes, and a game's writes to it are
/// [logged](crate::ReplicaWritesAppExt).
#[derive(Component, Debug)]
pub struct Replica {
    pub(crate) updated_at: Duration,
}

impl Replica {
    /// The [world time](crate::WorldClock) at which a change to it last arrived.
    pub fn updated_at(&self) -> Duration {
        self.updated_at
    }
}

/// This replica shows the predicted result of an action that the server has yet to answer.
#[derive(Component, Debug)]
#[non_exhaustive]
pub struct Predicted;

/// The same for a master and all its replicas, and never reused. See [`NetIds`].
#[derive(
    Component,
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
#[component(immutable, clone_behavior = Ignore, on_insert = index_id, on_discard = forget_id)]
pub struct NetId(pub(crate) ambit_core::NetId);

impl NetId {
    /// The reverse of [`to_bits`](Self::to_bits).
    pub fn from_bits(bits: u64) -> Self {
        Self(ambit_core::NetId(bits))
    }

    /// The id as a number.
    pub fn to_bits(self) -> u64 {
        self.0.0
    }
}

impl fmt::Display for NetId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "#{}", self.0.0)
    }
}

/// How many despawned replicas a client remembers, for the messages that name them and come late.
const MAX_DESPAWNED: usize = 1_024;

/// Finds this app's entity for a [`NetId`].
#[derive(Resource, Default, Debug)]
pub struct NetIds {
    masters: HashMap<ambit_core::NetId, Entity>,
    /// While this app is a client. The server's ids have nothing to do with this app's own masters'.
    replicas: Option<HashMap<ambit_core::NetId, Entity>>,
    /// The replicas whose masters were despawned most recently, oldest first.
    despawned: VecDeque<(ambit_core::NetId, Entity)>,
}

impl NetIds {
    /// On a client the replica with this id, and elsewhere the master or another server's replica.
    pub fn entity(&self, id: NetId) -> Option<Entity> {
        self.find(id.0)
    }

    /// Every entity that it can find, in no order.
    pub fn entities(&self) -> impl Iterator<Item = Entity> {
        self.all().values().copied()
    }

    pub(crate) fn find(&self, id: ambit_core::NetId) -> Option<Entity> {
        self.all().get(&id).copied()
    }

    pub(crate) fn all(&self) -> &HashMap<ambit_core::NetId, Entity> {
        self.replicas.as_ref().unwrap_or(&self.masters)
    }

    pub(crate) fn set_client(&mut self, is_client: bool) {
        self.replicas = is_client.then(HashMap::default);
        self.despawned.clear();
    }

    pub(crate) fn take_replica(
        &mut self,
        id: ambit_core::NetId,
        is_despawned: bool,
    ) -> Option<Entity> {
        let entity = self.replicas.as_mut()?.remove(&id)?;
        if is_despawned {
            if self.despawned.len() == MAX_DESPAWNED {
                self.despawned.pop_front();
            }
            self.despawned.push_back((id, entity));
        }
        Some(entity)
    }

    /// The entity that a message means by this id. On a client, it may have been despawned.
    pub(crate) fn named_by(&self, id: ambit_core::NetId) -> Entity {
        if id == ambit_core::NetId::NONE {
            return Entity::PLACEHOLDER;
        }
        let despawned = || self.despawned.iter().rfind(|known| known.0 == id).map(|known| known.1);
        self.find(id).or_else(despawned).unwrap_or(Entity::PLACEHOLDER)
    }
}

/// The [`Client`](crate::Client) that may act through this entity.
///
/// That client gets every change to it, wherever it is. The entity is despawned when the client
/// leaves (not while it is [`Away`](crate::Away)), unless a [`ClientLeft`](crate::ClientLeft) observer removes this component.
#[derive(Component, Clone, Copy, Debug, PartialEq, Eq)]
#[relationship(relationship_target = Controls)]
pub struct ControlledBy(pub Entity);

/// On a [`Client`](crate::Client): the entities that are [`ControlledBy`] it.
#[derive(Component, Debug)]
#[relationship_target(relationship = ControlledBy, linked_spawn)]
pub struct Controls(smallvec::SmallVec<[Entity; 1]>);

/// This app's own player controls this entity, on a client, a host or offline. Ambit inserts it.
#[derive(Component, Debug)]
#[non_exhaustive]
pub struct Controlled;

fn become_master(mut world: DeferredWorld, context: HookContext) {
    world.commands().entity(context.entity).queue_silenced(|mut entity: EntityWorldMut| {
        // A replica has its id before any component that could require `Replicated`.
        if !entity.contains::<Replicated>() || entity.contains::<NetId>() {
            return;
        }
        if entity.contains::<crate::replica_writes::Shown>() {
            entity.remove::<(Replicated, crate::replica_writes::Shown)>();
            return;
        }
        let Some(mut masters) = entity.get_resource_mut::<MasterTable>() else {
            panic!("`Replicated` was used in an app without Ambit; add `AmbitPlugins` first");
        };
        let (row, id) = masters.insert();
        let is_client = *entity.resource::<Role>() == Role::Client;
        let error = AmbitError::MasterOnClient { entity: entity.id() };
        entity.insert((Filed { row }, Owned, NetId(id)));
        if is_client {
            error.report(entity.into_world_mut());
        }
    });
}

fn stop_replicating(mut world: DeferredWorld, context: HookContext) {
    world
        .commands()
        .entity(context.entity)
        .try_remove::<(Filed, Owned, Foreign, Asleep, Replica, NetId)>();
}

fn free_row(mut world: DeferredWorld, context: HookContext) {
    if let Some(&Filed { row }) = world.get(context.entity)
        && let Some(mut masters) = world.get_resource_mut::<MasterTable>()
    {
        masters.remove(row);
    }
}

fn index_id(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    let Some(&NetId(id)) = world.get(entity) else { return };
    let is_master = world.get::<Filed>(entity).is_some();
    let ids = world.resource_mut::<NetIds>().into_inner();
    let map = if is_master { Some(&mut ids.masters) } else { ids.replicas.as_mut() };
    map.into_iter().for_each(|map| _ = map.insert(id, entity));
}

fn forget_id(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    let Some(&NetId(id)) = world.get(entity) else { return };
    let ids = world.resource_mut::<NetIds>().into_inner();
    for map in ids
        .replicas
        .iter_mut()
        .chain([&mut ids.masters])
        .filter(|map| map.get(&id) == Some(&entity))
    {
        map.remove(&id);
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
