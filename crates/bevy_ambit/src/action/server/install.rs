//! Writes results to the masters, and sends them as commits to those who get them at once.

use ambit_core::{
    Key, Version, Write,
    masters::Place,
    motion::in_range,
    queue::Evaluation,
    wire::{MAX_ENTITY_BYTES, actions::Commit, messages::ServerMessage},
};
use bevy::prelude::*;

use super::{Submitter, areas, controller_of};
use crate::{
    Layer, Motion, NetId, NetIds, Owned, Rejection, Replicated,
    action::{
        plan::{Plan, Replay},
        storage::Storage,
    },
    border::{self, Border, Foreign},
    components::Filed,
    journal,
    motion::{layer_of, lineage, world_position},
    registry::{EXISTS, Loss, Registry},
    server::{
        Author, MasterTable, Relevance, Seat, Unannounced, Viewing, Withheld, publish,
        publish_current, relevant_clients, send_reliably,
    },
    turn::in_turn,
};

#[derive(Default)]
pub(super) struct Delivery {
    /// Whether every viewer gets the writes now, and not within its zones' bounds.
    pub eager: bool,
    pub settles: Option<u64>,
    /// What it spawns goes in this entity's layer.
    pub actor: Option<Entity>,
}

pub(super) fn install(
    world: &mut World,
    result: Evaluation,
    submitter: Submitter,
    delivery: Delivery,
) {
    install_for(world, None, result, submitter, delivery);
}

/// With the action's `plan`, the masters keep their skipped fields.
pub(super) fn install_for(
    world: &mut World,
    plan: Option<&Plan>,
    result: Evaluation,
    submitter: Submitter,
    delivery: Delivery,
) {
    let outcome = result.as_ref().map(drop).map_err(Clone::clone);
    let writes = result.unwrap_or_default();
    let replay = plan.and_then(|plan| Replay::prepare(world, world, plan, &writes));
    let version = world.resource_mut::<MasterTable>().advance();
    spawn(world, &writes, delivery.actor);
    // Sent before the writes are applied, while what they despawn can still be looked up.
    deliver(world, version, &writes, outcome.clone(), &submitter, &delivery);
    for write in writes.iter().filter(|write| write.key.1 != EXISTS) {
        apply(world, write, replay.as_ref());
    }
    despawn(world, &writes);
    if let Submitter::Local(resolver) = submitter {
        resolver.resolve(world, outcome, true);
    }
}

/// Makes the entities that `writes` spawn, with no components yet, in the layer of `actor`.
pub(super) fn spawn(world: &mut World, writes: &[Write], actor: Option<Entity>) -> Vec<Entity> {
    let mut spawned = Vec::new();
    for spawn in writes.iter().filter(|write| write.is_spawn()) {
        let layer = actor.map_or(0, |actor| layer_of(world, actor));
        let row = world.resource_mut::<MasterTable>().insert_as(spawn.key.0);
        let mut entity = world.spawn((Filed { row }, Owned, NetId(spawn.key.0), Replicated));
        spawned.push(entity.id());
        if layer != 0 {
            entity.insert(Layer(layer));
        }
    }
    spawned
}

pub(super) fn despawn(world: &mut World, writes: &[Write]) {
    for despawn in writes.iter().filter(|write| write.is_despawn()) {
        match world.resource::<NetIds>().find(despawn.key.0) {
            Some(entity) if world.get::<Foreign>(entity).is_some() => {
                border::unload_replica(world, entity)
            }
            Some(entity) => _ = world.despawn(entity),
            None => {}
        }
    }
}

/// Sends the outcome to a remote submitter, and the writes to all who get them at once.
pub(super) fn deliver(
    world: &mut World,
    version: Version,
    writes: &[Write],
    outcome: Result<(), Rejection>,
    submitter: &Submitter,
    delivery: &Delivery,
) {
    let commit = Commit { version, settles: delivery.settles, ..default() };
    if let &Submitter::Remote(client, number) = submitter
        && let Some(mut seat) = world.get_mut::<Seat>(client)
    {
        seat.record(number, &outcome);
        let commit = Commit { outcome: Some((number, outcome)), ..commit.clone() };
        send_commit(world, client, commit, writes);
    }
    if delivery.eager {
        if world.contains_resource::<Border>() {
            super::state(world).eager.extend(writes.iter().map(|write| write.key.0));
        }
        send_to_onlookers(world, &commit, writes, submitter.remote());
    }
}

pub(super) fn apply(world: &mut World, write: &Write, replay: Option<&Replay>) {
    write_master(world, write, replay, Loss::OtherServer);
}

/// Puts back the value from before an action that has been called off.
pub(super) fn take_back(world: &mut World, write: &Write) {
    write_master(world, write, None, Loss::Undo);
}

fn write_master(world: &mut World, write: &Write, replay: Option<&Replay>, loss: Loss) {
    let Write { key: (id, kind), value } = write;
    let registry = world.resource::<Registry>().clone();
    let component = registry.component(*kind);
    let Some(entity) = world.resource::<NetIds>().find(*id) else { return };
    let read = |bytes: &Vec<u8>| component.read(bytes, |id| border::resolve(world, NetId(id)));
    let decoded = match value.as_ref().map(read).transpose() {
        Ok(mut decoded) => decoded.take_if(|value| component.fits(world, entity, value)),
        Err(error) => return error.on(entity).report(world),
    };
    // Published now and not in the next round, because a client is about to hold this value. If a
    // system undid it first, the round would see no change and send nothing.
    let published = value
        .clone()
        .zip(decoded.as_deref())
        .map(|(bytes, decoded)| component.wrap(bytes, decoded));
    publish(world, entity, *kind, published, Author::Server);
    let jumps =
        decoded.as_deref().and_then(|value| value.downcast_ref::<Motion>()).is_some_and(|new| {
            world.get::<Motion>(entity).is_none_or(|old| new.0.teleported_since(&old.0))
        });
    match (replay.filter(|replay| replay.covers((*id, *kind))), value, decoded) {
        (_, _, new) if world.get::<Foreign>(entity).is_some() => {
            let plain = new.as_deref().and_then(|new| component.plain(new));
            border::note_received(world, entity, *kind, value.clone().zip(plain));
            component.write(world, entity, new)
        }
        (Some(replay), Some(bytes), Some(new)) => {
            replay.write(world, entity, (*id, *kind), bytes, new)
        }
        (_, _, new) => component.overwrite(world, entity, new, loss),
    }

    // The area of the next action should find a teleported entity where it now is.
    if registry.kind_of::<Motion>() == Some(*kind)
        && world.get::<Unannounced>(entity).is_none()
        && lineage(world, entity).count() == 1
        && let Some(position) = world_position(world, entity).filter(|position| in_range(*position))
        && let Some(&Filed { row }) = world.get(entity)
    {
        world.resource_mut::<MasterTable>().place(row, Place::At(position));
        if jumps {
            areas::note_jump(world, *id, position);
        }
    }
}

/// Every client that has in view an entity that `writes` name, and maybe others.
pub(super) fn onlookers(world: &mut World, writes: &[Write]) -> Vec<Entity> {
    let entities = writes.chunk_by(|a, b| a.key.0 == b.key.0);
    let row = |writes: &[Write]| {
        Some(world.get::<Filed>(world.resource::<NetIds>().find(writes[0].key.0)?)?.row)
    };
    relevant_clients(world, entities.filter_map(row).collect())
}

fn send_to_onlookers(world: &mut World, commit: &Commit, writes: &[Write], but: Option<Entity>) {
    let clients = if commit.settles.is_some() {
        let list = |clients: Query<Entity, With<Viewing>>| Vec::from_iter(&clients);
        world.run_system_cached(list).expect("it needs no resource")
    } else {
        onlookers(world, writes)
    };
    for client in clients.into_iter().filter(|client| Some(*client) != but) {
        send_commit(world, client, commit.clone(), writes);
    }
}

/// Sends `commit` with those of `writes` that the client may see, unless it would say nothing.
pub(super) fn send_commit(world: &mut World, client: Entity, mut commit: Commit, writes: &[Write]) {
    let viewer = world.get::<Viewing>(client).filter(|viewer| viewer.connection.is_some());
    let Some(mut viewer) = viewer.map(Viewing::lock) else { return };
    let find = |id| {
        let entity = world.resource::<NetIds>().find(id)?;
        Some((entity, world.get::<Filed>(entity)?.row))
    };
    // In a pass of its own, since an entity's `ChildOf` sorts before its spawn.
    let mut introduced = Vec::new();
    for spawn in writes.iter().filter(|write| write.is_spawn() && commit.outcome.is_some()) {
        let Some((_, row)) = find(spawn.key.0) else { continue };
        commit.spawned.extend(viewer.introduce(row, spawn.key.0));
        introduced.push(row);
    }
    for write in writes {
        let (id, kind) = write.key;
        let Some((entity, row)) = find(id) else { continue };
        let audience = world.resource::<Registry>().component(kind).audience();
        let controls = || controller_of(world, entity) == Some(client);
        if viewer.include_in_next_commit(row, id, audience, controls) {
            commit.writes.push(write.clone());
        }
    }
    let says_something =
        commit.outcome.is_some() || commit.settles.is_some() || !commit.writes.is_empty();
    if says_something {
        viewer.count_commit();
        drop(viewer);
        introduced
            .into_iter()
            .for_each(|row| world.resource_mut::<Relevance>().note_introduction(row, client));
        send_reliably(world, client, &ServerMessage::Commit(commit));
    }
}

/// Publishes these keys as they are now. Returns their values, and the commit to put them in.
pub(super) fn snapshot(
    world: &mut World,
    keys: &[Key],
    only_changed: bool,
) -> (Commit, Vec<Write>) {
    let version = world.resource_mut::<MasterTable>().advance();
    let mut writes = Vec::new();
    for &key in keys.iter().filter(|key| key.1 != EXISTS) {
        let Some(entity) = world.resource::<NetIds>().find(key.0) else { continue };
        if publish_current(world, entity, key.1) || !only_changed {
            let known = Withheld::of(world, entity, key.1).cloned();
            writes.push(Write { key, value: known.unwrap_or_else(|| Storage::get(world, key)) });
        }
    }
    // What does not fit a commit follows with the next round.
    let mut size = 0;
    writes.retain(|write| {
        size += write.size();
        size <= MAX_ENTITY_BYTES
    });
    (Commit { version, ..default() }, writes)
}

/// The keys of components of level medium or above that have been touched in this frame.
#[derive(Resource, Default)]
pub(crate) struct EagerWrites(pub Vec<Key>);

/// Sends what systems have written to those in this frame, as one commit.
pub(crate) fn send_eager_writes(world: &mut World) {
    in_turn(world, journal::tell_what_is_stored);
    let mut keys = std::mem::take(&mut world.resource_mut::<EagerWrites>().0);
    if keys.is_empty() {
        return;
    }
    keys.sort_unstable();
    keys.dedup();
    in_turn(world, move |world| {
        let (commit, writes) = snapshot(world, &keys, true);
        if !writes.is_empty() {
            send_to_onlookers(world, &commit, &writes, None);
        }
    });
}
