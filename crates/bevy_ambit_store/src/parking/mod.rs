//! Parks a player's stored entities when the player leaves, and gives them back on the next join.

mod despawns;
pub(crate) mod grants;
pub(crate) mod subtrees;

use bevy::{
    ecs::{relationship::RelationshipSourceCollection, world::DeferredWorld},
    prelude::*,
};
use bevy_ambit::{
    Controls, Grants, Pivots,
    disabling::{including_disabled, query_all},
    durability,
    prelude::*,
    sharding::{Foreign, Guest},
};

use self::subtrees::{has_parked_ancestor, update_subtree};
use crate::{
    changes::Changes,
    entities::{Persistent, insert, remove},
    hierarchy::detach,
    players::{DormantGrant, DormantPivot, Owner, Parked, Players},
};

pub(crate) fn add_observers(app: &mut App) {
    app.add_observer(grants::drop_dormant_grant)
        .add_observer(unpark_on_join)
        .add_observer(park_on_leave)
        .add_observer(despawns::detach_players_entities);
    including_disabled(app.world_mut(), |world| {
        world.add_observer(subtrees::follow_parent::<Insert>);
        world.add_observer(subtrees::follow_parent::<Remove>);
    });
}

fn unpark_on_join(identified: On<Insert, (PlayerId, LocalClient, Guest)>, mut commands: Commands) {
    let client = identified.entity;
    commands.queue(move |world: &mut World| unpark(world, client));
}

/// Who a client is. Call it only for one that has a `PlayerId`, is a guest or is local.
fn identify(world: &World, client: Entity) -> Option<Owner> {
    world.get::<Client>(client)?;
    Some(match (world.get::<PlayerId>(client), world.get::<Guest>(client)) {
        (Some(player), _) => Owner::Player(player.0),
        (None, Some(guest)) => Owner::Guest(guest.0.0),
        (None, None) => Owner::Local,
    })
}

/// Gives a client all that waits for its player.
fn unpark(world: &mut World, client: Entity) {
    let Some(owner) = identify(world, client) else { return };
    let is_known = world.resource::<Players>().owner(client) == Some(owner);
    if is_known || !world.contains_resource::<Changes>() {
        return;
    }
    if let Some(former) = world.resource_mut::<Players>().set_client(owner, client) {
        replace_in_visibility_lists(world, former, client);
        // With a game's own logins, the player's former client may still be there, away.
        reassign(world, former, client);
    }
    // What the client has already was stored as nobody's, if the game has only now said who it is.
    reassign(world, client, client);

    let waiting = world.resource_mut::<Players>().take_waiting(owner);
    let is_theirs =
        |entity: &Entity| world.get::<Parked>(*entity).is_some_and(|parked| parked.0 == owner);
    let parked = Vec::from_iter(waiting.iter().filter(is_theirs));
    debug!(player = ?owner, ?client, entities = parked.len(), "loading a player");
    for &entity in &parked {
        remove::<Parked>(world, entity);
    }
    // Each is enabled first, or observers of what it is given could not query it.
    for entity in parked {
        trace_entity(world, entity, owner, "unparking an entity");
        if has_parked_ancestor(world, entity) {
            detach(world, entity);
        }
        update_subtree(world, entity);
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.insert_if_new(ControlledBy(client));
        }
    }
    for entity in waiting {
        wake(world, entity, owner, client);
    }
}

fn trace_entity(world: &World, entity: Entity, player: Owner, message: &str) {
    trace!(
        id = world.get::<NetId>(entity).map(bevy::log::tracing::field::display),
        ?entity,
        ?player,
        "{message}"
    );
}

fn replace_in_visibility_lists(world: &mut World, former: Entity, client: Entity) {
    let mut lists = query_all::<&mut VisibleTo, ()>(world);
    for mut list in lists.iter_mut(world).filter(|list| list.0.contains(&former)) {
        for listed in list.0.iter_mut().filter(|listed| **listed == former) {
            *listed = client;
        }
    }
}

/// Gives client `to` the persistent entities that client `from` controls, sees from or is granted.
fn reassign(world: &mut World, from: Entity, to: Entity) {
    for entity in persistent_sources::<Controls>(world, from) {
        insert(world, entity, ControlledBy(to));
    }
    for entity in persistent_sources::<Pivots>(world, from) {
        insert(world, entity, Pivot::of(to));
    }
    for entity in persistent_sources::<Grants>(world, from) {
        if let Some(grant) = world.get::<Grant>(entity) {
            let grant = durability::regranted(grant, to);
            insert(world, entity, grant);
        }
    }
}

/// Gives the pivot and the grant that wait for `owner` to that player's client.
fn wake(world: &mut World, entity: Entity, owner: Owner, client: Entity) {
    if world.get::<Foreign>(entity).is_some() {
        return;
    }
    if world.get::<DormantPivot>(entity).is_some_and(|pivot| pivot.0 == owner) {
        world.entity_mut(entity).remove::<DormantPivot>().insert_if_new(Pivot::of(client));
    }
    if let Some(dormant) = world.get::<DormantGrant>(entity)
        && dormant.owner == owner
    {
        let grant = grants::from_dormant(world, dormant, entity, client);
        insert(world, entity, grant);
    }
}

/// Wakes the pivot and the grant of a master that has come from another server, if its player is here.
pub(crate) fn wake_for_present_player(world: &mut World, entity: Entity) {
    let pivot = world.get::<DormantPivot>(entity).map(|pivot| pivot.0);
    let grant = world.get::<DormantGrant>(entity).map(|grant| grant.owner);
    for owner in pivot.into_iter().chain(grant) {
        if let Some(client) = world.resource::<Players>().client(owner)
            && world.get::<Client>(client).is_some()
        {
            wake(world, entity, owner, client);
        }
    }
}

/// The persistent entities that a client's `R` lists.
fn persistent_sources<R: RelationshipTarget>(world: &World, client: Entity) -> Vec<Entity> {
    let all = world.get::<R>(client).into_iter().flat_map(R::iter);
    all.filter(|entity| world.get::<Persistent>(*entity).is_some()).collect()
}

/// Runs just before the client's entities would be despawned with it.
fn park_on_leave(despawn: On<Despawn, Client>, mut world: DeferredWorld) {
    let client = despawn.entity;
    let Some(owner) = world.resource::<Players>().owner(client) else { return };
    if matches!(owner, Owner::Guest(_)) || !world.contains_resource::<Changes>() {
        return;
    }
    let controlled = persistent_sources::<Controls>(&world, client);
    let pivots = persistent_sources::<Pivots>(&world, client);
    let granted = persistent_sources::<Grants>(&world, client).into_iter();
    let grants = Vec::from_iter(
        granted.filter_map(|entity| Some((entity, grants::to_dormant(&world, entity)?))),
    );
    debug!(player = ?owner, ?client, entities = controlled.len(), "parking a player");
    let mut unstored = Vec::new();
    if let Some(mut controls) = world.get_mut::<Controls>(client) {
        unstored.extend(
            RelationshipTarget::iter(&*controls).filter(|entity| !controlled.contains(entity)),
        );
        // Bevy's hook is about to despawn all that is in this list.
        for &entity in &controlled {
            RelationshipSourceCollection::remove(controls.collection_mut_risky(), entity);
        }
    }
    world.commands().queue(move |world: &mut World| {
        for entity in unstored {
            despawns::keep_stored_descendants(world, entity);
        }
        for (entity, grant) in grants {
            insert(world, entity, grant);
        }
        for pivot in pivots {
            insert(world, pivot, DormantPivot(owner));
        }
        for &entity in &controlled {
            trace_entity(world, entity, owner, "parking an entity");
            if let Ok(mut entity) = world.get_entity_mut(entity) {
                entity.remove::<ControlledBy>().insert(Parked(owner));
            }
        }
        for entity in controlled {
            update_subtree(world, entity);
        }
    });
}
