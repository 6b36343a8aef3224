//! What names an entity in every app, and whether this app has its master or a replica.

use std::{collections::VecDeque, fmt, hash::Hash, time::Duration};

use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    platform::collections::HashMap,
    prelude::*,
};

/// The master of this entity is in this app. Ambit inserts it.
///
/// In a cluster, filter the systems that change masters by it, since a server also has replicas.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
#[non_exhaustive]
pub struct Owned;

/// This entity is a copy of a master elsewhere. Ambit spawns and despawns it.
///
/// It is inserted last, so an `On<Add, Replica>` observer sees the other components. On a client,
/// [`ReplicaLeaving`](crate::ReplicaLeaving) says why it goes, and a game's writes to it are
/// [logged](crate::ReplicaWritesAppExt).
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
pub struct Replica {
    pub(crate) updated_at: Duration,
}

impl Replica {
    /// The [world time](crate::WorldClock) at which a change to it last arrived.
    pub fn updated_at(&self) -> Duration {
        self.updated_at
    }
}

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
    Reflect,
)]
#[reflect(Component)]
#[component(immutable, clone_behavior = Ignore, on_discard = forget_id)]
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

    pub(crate) fn is_client(&self) -> bool {
        self.replicas.is_some()
    }

    /// Adds a master, or a server's replica of another server's master.
    pub(crate) fn add_master(&mut self, id: ambit_core::NetId, entity: Entity) {
        self.masters.insert(id, entity);
    }

    /// Adds a client's replica.
    pub(crate) fn add_replica(&mut self, id: ambit_core::NetId, entity: Entity) {
        if let Some(replicas) = &mut self.replicas {
            replicas.insert(id, entity);
        }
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

/// On a client or in a cluster, stands in for an entity that a replica refers to and that is out of view.
///
/// It has none of that entity's components, so a query for them fails. When the entity comes into
/// view, this same `Entity` becomes its replica. When a replica leaves, references to it are moved
/// to a new stand-in.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[component(clone_behavior = Ignore)]
pub struct OutOfView(pub(crate) NetId);

impl OutOfView {
    /// The entity that it stands for.
    pub fn id(&self) -> NetId {
        self.0
    }
}

/// The id of a master, a replica or a stand-in.
pub(crate) fn id_of(world: &World, entity: Entity) -> ambit_core::NetId {
    // A client's own masters mean nothing to its server.
    let is_local_master =
        world.get::<Owned>(entity).is_some() && world.resource::<NetIds>().is_client();
    let id = world
        .get::<NetId>(entity)
        .filter(|_| !is_local_master)
        .or_else(|| Some(&world.get::<OutOfView>(entity)?.0));
    id.map_or(ambit_core::NetId::NONE, |id| id.0)
}
