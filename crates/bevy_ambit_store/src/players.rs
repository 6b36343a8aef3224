//! Keeps an absent player's entities out of the world, and gives them back.

use bevy::{
    ecs::{
        lifecycle::HookContext, relationship::RelationshipSourceCollection, world::DeferredWorld,
    },
    platform::collections::HashMap,
    prelude::*,
};
use bevy_ambit::disabling::query_all;
use bevy_ambit::{
    Controls, Grants, Pivots,
    border::{Foreign, Guest},
    prelude::*,
};
use serde::{Deserialize, Serialize};

use crate::{
    Persistent,
    changes::Changes,
    grants::DormantGrant,
    hierarchy::set_down,
    passengers::keep_stored_descendants,
    registry::insert,
    stowing::{is_under_parked, restow},
};

/// Who a client is, across sessions and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Owner {
    /// The player of a host or an offline game.
    Local,
    Player(u64),
    /// A cluster's client that has no token, for as long as it stays.
    Guest(u64),
}

/// The player who controls this [`Persistent`] entity is not in the game. It and its descendants are
/// `Disabled`, where they would otherwise have been despawned, until that player joins again.
///
/// Query for it with `Allow<Disabled>`. Despawn it to forget it.
#[derive(Component, Clone, Copy, Debug)]
#[component(immutable, on_insert = await_owner)]
pub struct Parked(pub(crate) Owner);

impl Parked {
    /// Whose it is. `None` is the player of a host or an offline game, or one who has no id.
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

#[derive(Resource, Default)]
pub(crate) struct Players {
    /// Each player's latest `Client` entity, which may be gone, and the reverse.
    clients: HashMap<Owner, Entity>,
    owners: HashMap<Entity, Owner>,
    /// What may be waiting for each.
    waiting: HashMap<Owner, Vec<Entity>>,
}

impl Players {
    pub fn owner(&self, client: Entity) -> Option<Owner> {
        self.owners.get(&client).copied()
    }

    /// Returns the player's former client.
    fn seat(&mut self, owner: Owner, client: Entity) -> Option<Entity> {
        let former = self.clients.insert(owner, client).filter(|former| *former != client);
        former.inspect(|former| _ = self.owners.remove(former));
        self.owners.insert(client, owner);
        former
    }
}

/// Forgets the former clients that no `VisibleTo` lists.
pub(crate) fn forget_unlisted(world: &mut World) {
    let mut lists = query_all::<&VisibleTo, ()>(world);
    let listed = bevy::ecs::entity::EntityHashSet::from_iter(
        lists.iter(world).flat_map(|list| list.0.clone()),
    );
    world.resource_scope(|world, players: Mut<Players>| {
        let Players { clients, owners, waiting } = players.into_inner();
        owners.retain(|client, _| listed.contains(client) || world.get_entity(*client).is_ok());
        clients.retain(|_, client| owners.contains_key(client));
        waiting.retain(|_, entities| entities.iter().any(|it| world.get_entity(it).is_ok()));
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
    world.resource::<Players>().clients.get(&owner).copied().unwrap_or_else(|| {
        let gone = world.spawn_empty().id();
        world.despawn(gone);
        world.resource_mut::<Players>().seat(owner, gone);
        gone
    })
}

pub(crate) fn await_owner(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    let owners = [
        world.get(entity).map(|it: &Parked| it.0),
        world.get(entity).map(|it: &DormantPivot| it.0),
        world.get(entity).map(|it: &DormantGrant| it.owner),
    ];
    if let Some(mut players) = world.get_resource_mut::<Players>() {
        owners
            .into_iter()
            .flatten()
            .for_each(|owner| players.waiting.entry(owner).or_default().push(entity));
    }
}

pub(crate) fn plugin(app: &mut App) {
    let arrive = |insert: On<Insert, (PlayerId, LocalClient, Guest)>, mut commands: Commands| {
        let client = insert.entity;
        commands.queue(move |world: &mut World| give_back(world, client));
    };
    app.init_resource::<Players>().add_observer(arrive).add_observer(depart);
}

fn give_back(world: &mut World, client: Entity) {
    let Some(entity) = world
        .get_entity(client)
        .ok()
        .filter(|it| it.contains::<Client>() && world.contains_resource::<Changes>())
    else {
        return;
    };
    let guest = entity.get::<Guest>().map_or(Owner::Local, |guest| Owner::Guest(guest.0.0));
    let owner = entity.get::<PlayerId>().map_or(guest, |player| Owner::Player(player.0));
    if world.resource::<Players>().owner(client) == Some(owner) {
        return;
    }
    let former = world.resource_mut::<Players>().seat(owner, client);
    if let Some(former) = former {
        let mut lists = query_all::<&mut VisibleTo, ()>(world);
        for mut list in lists.iter_mut(world).filter(|list| list.0.contains(&former)) {
            list.0.iter_mut().filter(|it| **it == former).for_each(|it| *it = client);
        }
    }
    // What it has already was stored as nobody's, if the game has only now said who it is. And with a
    // game's own logins, the player's former client may still be there, away.
    for holder in former.into_iter().chain([client]) {
        for entity in related::<Controls>(world, holder) {
            insert(world, entity, ControlledBy(client));
        }
        for entity in related::<Pivots>(world, holder) {
            insert(world, entity, Pivot::of(client));
        }
        for entity in related::<Grants>(world, holder) {
            if let Some(grant) = world.get::<Grant>(entity) {
                let grant = bevy_ambit::journal::regranted(grant, client);
                insert(world, entity, grant);
            }
        }
    }

    let waiting = world.resource_mut::<Players>().waiting.remove(&owner).unwrap_or_default();
    let is_theirs = |id: &Entity| world.get::<Parked>(*id).is_some_and(|it| it.0 == owner);
    let parked = Vec::from_iter(waiting.iter().filter(is_theirs));
    parked
        .iter()
        .for_each(|id| _ = world.get_entity_mut(id).map(|mut it| _ = it.remove::<Parked>()));
    // Each is enabled first, or observers of what it is given could not query it.
    for id in parked {
        if is_under_parked(world, id) {
            set_down(world, id);
        }
        restow(world, id);
        _ = world.get_entity_mut(id).map(|mut it| _ = it.insert_if_new(ControlledBy(client)));
    }
    for id in waiting {
        wake(world, id, owner, client);
    }
}

/// Whether a pivot or a grant of the entity's waits for an absent player.
pub(crate) fn is_dormant(world: &World, entity: Entity) -> bool {
    world.get::<DormantPivot>(entity).is_some() || world.get::<DormantGrant>(entity).is_some()
}

/// Gives the pivot and the grant that wait for `owner` to that player's client.
fn wake(world: &mut World, entity: Entity, owner: Owner, client: Entity) {
    if world.get::<Foreign>(entity).is_some() {
        return;
    }
    if world.get::<DormantPivot>(entity).is_some_and(|it| it.0 == owner) {
        world.entity_mut(entity).remove::<DormantPivot>().insert_if_new(Pivot::of(client));
    }
    if let Some(grant) = world.get::<DormantGrant>(entity).filter(|it| it.owner == owner).cloned() {
        grant.wake(world, entity, client);
    }
}

/// For a master that has come from another server, whose player may be here already.
pub(crate) fn wake_for_present_player(world: &mut World, entity: Entity) {
    let pivot = world.get::<DormantPivot>(entity).map(|pivot| pivot.0);
    let grant = world.get::<DormantGrant>(entity).map(|grant| grant.owner);
    for owner in pivot.into_iter().chain(grant) {
        let client = world.resource::<Players>().clients.get(&owner).copied();
        if let Some(client) = client.filter(|client| world.get::<Client>(*client).is_some()) {
            wake(world, entity, owner, client);
        }
    }
}

fn related<R: RelationshipTarget>(world: &World, client: Entity) -> Vec<Entity> {
    let all = world.get::<R>(client).into_iter().flat_map(R::iter);
    all.filter(|entity| world.get::<Persistent>(*entity).is_some()).collect()
}

/// Runs just before the client's entities would be despawned with it.
fn depart(despawn: On<Despawn, Client>, mut world: DeferredWorld) {
    let client = despawn.entity;
    let Some(owner) =
        world.resource::<Players>().owner(client).filter(|_| world.contains_resource::<Changes>())
    else {
        return;
    };
    if matches!(owner, Owner::Guest(_)) {
        return;
    }
    let (controlled, pivots) =
        (related::<Controls>(&world, client), related::<Pivots>(&world, client));
    let dormant = |entity| Some((entity, DormantGrant::of(&world, entity)?));
    let grants = Vec::from_iter(related::<Grants>(&world, client).into_iter().filter_map(dormant));
    let mut unstored = Vec::new();
    if let Some(mut controls) = world.get_mut::<Controls>(client) {
        unstored.extend(
            RelationshipTarget::iter(&*controls).filter(|entity| !controlled.contains(entity)),
        );
        controlled.iter().for_each(|it| {
            _ = RelationshipSourceCollection::remove(controls.collection_mut_risky(), it)
        });
    }
    world.commands().queue(move |world: &mut World| {
        for entity in unstored {
            keep_stored_descendants(world, entity);
        }
        for (entity, grant) in grants {
            insert(world, entity, grant);
        }
        pivots.into_iter().for_each(|pivot| insert(world, pivot, DormantPivot(owner)));
        for &id in &controlled {
            _ = world
                .get_entity_mut(id)
                .map(|mut it| _ = it.remove::<ControlledBy>().insert(Parked(owner)));
        }
        controlled.into_iter().for_each(|id| restow(world, id));
    });
}
