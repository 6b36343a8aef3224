//! Who each client is across sessions and restarts, and the components that wait for an absent player.

use bevy::{
    ecs::{entity::EntityHashSet, lifecycle::HookContext, world::DeferredWorld},
    platform::collections::HashMap,
    prelude::*,
};
use bevy_ambit::{disabling::query_all, prelude::*};
use serde::{Deserialize, Serialize};

/// Who a client is, across sessions and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Reflect, Serialize, Deserialize)]
pub(crate) enum Owner {
    /// The player of a host or an offline game.
    Local,
    Player(u64),
    /// A cluster's client that has no token, for as long as it stays.
    Guest(u64),
}

/// The player who controls this [`Persistent`](crate::Persistent) entity is not in the game. The entity
/// and its descendants are `Disabled`, rather than despawned, until that player joins again.
///
/// Query for it with `Allow<Disabled>`. Despawn it to forget it.
#[derive(Component, Clone, Copy, Debug, Reflect)]
#[reflect(Component, Clone, Debug)]
#[component(immutable, on_insert = await_owner)]
pub struct Parked(pub(crate) Owner);

impl Parked {
    /// The absent player. `None` is the player of a host or an offline game, or one who has no id.
    pub fn player(&self) -> Option<PlayerId> {
        match self.0 {
            Owner::Local | Owner::Guest(_) => None,
            Owner::Player(id) => Some(PlayerId(id)),
        }
    }
}

/// This was the pivot of a player who is not in the game.
#[derive(Component, Clone, Copy)]
#[component(immutable, on_insert = await_owner)]
pub(crate) struct DormantPivot(pub Owner);

/// This was granted to a player who is not in the game.
#[derive(Component, Serialize, Deserialize, Clone)]
#[component(immutable, clone_behavior = Ignore, on_insert = await_owner)]
pub(crate) struct DormantGrant {
    pub owner: Owner,
    /// The names of the granted types.
    pub components: Vec<String>,
}

/// Maps players to their clients, and to the entities that wait for them.
#[derive(Resource, Default)]
pub(crate) struct Players {
    /// Each player's latest `Client` entity, which may be gone, and the reverse.
    clients: HashMap<Owner, Entity>,
    owners: HashMap<Entity, Owner>,
    /// The entities that may be waiting for each player.
    waiting: HashMap<Owner, Vec<Entity>>,
}

impl Players {
    pub fn owner(&self, client: Entity) -> Option<Owner> {
        self.owners.get(&client).copied()
    }

    /// The player's latest client, which may have been despawned.
    pub fn client(&self, owner: Owner) -> Option<Entity> {
        self.clients.get(&owner).copied()
    }

    /// Makes `client` the player's, and returns the player's former client.
    pub fn set_client(&mut self, owner: Owner, client: Entity) -> Option<Entity> {
        let former = self.clients.insert(owner, client).filter(|former| *former != client);
        if let Some(former) = former {
            self.owners.remove(&former);
        }
        self.owners.insert(client, owner);
        former
    }

    pub fn take_waiting(&mut self, owner: Owner) -> Vec<Entity> {
        self.waiting.remove(&owner).unwrap_or_default()
    }
}

/// Forgets the former clients that no `VisibleTo` lists.
pub(crate) fn forget_unlisted(world: &mut World) {
    let mut lists = query_all::<&VisibleTo, ()>(world);
    let listed = EntityHashSet::from_iter(lists.iter(world).flat_map(|list| list.0.clone()));
    world.resource_scope(|world, players: Mut<Players>| {
        let Players { clients, owners, waiting } = players.into_inner();
        owners.retain(|client, _| listed.contains(client) || world.get_entity(*client).is_ok());
        clients.retain(|_, client| owners.contains_key(client));
        waiting
            .retain(|_, entities| entities.iter().any(|entity| world.get_entity(*entity).is_ok()));
    });
}

/// Whether anything here waits for the player, or lists them.
pub fn is_remembered(world: &World, player: PlayerId) -> bool {
    let Players { clients, waiting, .. } = world.resource();
    let is_known = |owner: &Owner| clients.contains_key(owner) || waiting.contains_key(owner);
    [Owner::Player(player.0), Owner::Guest(player.0)].iter().any(is_known)
}

/// An entity that stands for the player in a `VisibleTo`, until they join.
pub(crate) fn last_client(world: &mut World, owner: Owner) -> Entity {
    world.resource::<Players>().client(owner).unwrap_or_else(|| {
        let gone = world.spawn_empty().id();
        world.despawn(gone);
        world.resource_mut::<Players>().set_client(owner, gone);
        gone
    })
}

/// Lists an entity as waiting for the players that its components name.
fn await_owner(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    let owners = [
        world.get::<Parked>(entity).map(|parked| parked.0),
        world.get::<DormantPivot>(entity).map(|pivot| pivot.0),
        world.get::<DormantGrant>(entity).map(|grant| grant.owner),
    ];
    if let Some(mut players) = world.get_resource_mut::<Players>() {
        for owner in owners.into_iter().flatten() {
            players.waiting.entry(owner).or_default().push(entity);
        }
    }
}

/// Whether a pivot or a grant of the entity's waits for an absent player.
pub(crate) fn is_dormant(world: &World, entity: Entity) -> bool {
    world.get::<DormantPivot>(entity).is_some() || world.get::<DormantGrant>(entity).is_some()
}
