//! An action's writes that are on the masters, where systems see them, before anyone else may.
//!
//! An exact action is in this state until it is stored, and a participant's share of a joint action
//! until the coordinator has decided. The caller keeps other actions off the keys meanwhile.

use ambit_core::{Key, Write};
use bevy::{ecs::entity_disabling::Disabled, prelude::*};

use super::{
    Submitter,
    install::{self, Delivery},
};
use crate::{
    AmbitError, ControlledBy, Motion, NetId, NetIds, Pose,
    action::{
        plan::{Replay, handle, id_behind},
        storage::Storage,
    },
    components::Filed,
    grant,
    hierarchy::descendants,
    registry::{EXISTS, Registry},
    server::{Asleep, Doomed, MasterTable, Unannounced, Withheld},
};

pub(super) struct Unpublished {
    writes: Vec<Write>,
    /// For each write, this world's own encoding of what it left, which tells of a later change.
    left: Vec<Option<Vec<u8>>>,
    /// What has been disabled in place of being despawned.
    hidden: Vec<Entity>,
}

fn find(world: &World, key: Key) -> Option<Entity> {
    world.resource::<NetIds>().find(key.0)
}

fn plain(world: &World, key: Key) -> Option<Vec<u8>> {
    world.resource::<Registry>().component(key.1).capture_plain(world, find(world, key)?)
}

impl Unpublished {
    /// What the writes spawn goes in the layer of `actor`.
    pub fn apply(
        world: &mut World,
        writes: Vec<Write>,
        replay: Option<Replay>,
        actor: Option<Entity>,
    ) -> Self {
        for write in &writes {
            let earlier = Storage::get(world, write.key);
            world.resource_mut::<Withheld>().insert(write.key, earlier);
        }
        for spawned in install::spawn(world, &writes, actor) {
            if let Ok(mut spawned) = world.get_entity_mut(spawned) {
                spawned.insert(Unannounced);
            }
        }
        let mut left = Vec::new();
        for write in &writes {
            if write.key.1 != EXISTS {
                install::apply(world, write, replay.as_ref());
            }
            left.push(plain(world, write.key));
        }
        let mut hidden = Vec::new();
        for despawn in writes.iter().filter(|write| write.is_despawn()) {
            if let Some(entity) = find(world, despawn.key) {
                hidden.extend(doom(world, entity));
            }
        }
        Self { writes, left, hidden }
    }

    pub fn entities(&self) -> Vec<NetId> {
        let mut ids = Vec::from_iter(self.writes.iter().map(|write| NetId(write.key.0)));
        ids.dedup();
        ids
    }

    /// Returns the value that each key had before.
    fn release(&self, world: &mut World) -> Vec<Option<Vec<u8>>> {
        for &entity in &self.hidden {
            if let Ok(mut entity) = world.get_entity_mut(entity) {
                entity.remove::<(Disabled, Doomed)>();
            }
        }
        let mut earlier = Vec::new();
        for write in &self.writes {
            earlier.push(world.resource_mut::<Withheld>().remove(write.key));
            // Other servers were sent none of the changes since.
            world.resource_mut::<MasterTable>().note_for_peers(write.key);
            let Some(entity) = find(world, write.key) else { continue };
            if write.key.1 == EXISTS {
                let mut entity = world.entity_mut(entity);
                entity.remove::<(Unannounced, Doomed, Asleep)>();
                if let Some(mut filed) = entity.get_mut::<Filed>() {
                    filed.set_changed();
                }
            } else {
                // A client's granted writes were dropped meanwhile.
                grant::overrule(world, entity, write.key.1);
            }
        }
        earlier
    }

    /// Lets everyone hear of the writes, with what systems have done to them since.
    pub fn publish(self, world: &mut World, submitter: Submitter, eager: bool) {
        self.release(world);
        let keys = Vec::from_iter(self.writes.iter().map(|write| write.key));
        let (commit, mut writes) = install::snapshot(world, &keys, false);
        writes.extend(self.writes.into_iter().filter(|write| write.key.1 == EXISTS));
        writes.sort_by_key(|write| write.key);
        let delivery = Delivery { eager, ..default() };
        install::deliver(world, commit.version, &writes, Ok(()), &submitter, &delivery);
        install::despawn(world, &writes);
        if let Submitter::Local(resolver) = submitter {
            resolver.resolve(world, Ok(()), true);
        }
    }

    /// Takes the writes back, and keeps what systems have done since.
    pub fn undo(self, world: &mut World) {
        world.resource_mut::<MasterTable>().advance();
        let earlier = self.release(world);
        for ((write, left), earlier) in self.writes.iter().zip(&self.left).zip(earlier) {
            let key = write.key;
            if key.1 == EXISTS || write.value == earlier {
                continue;
            }
            let value = match plain(world, key) == *left {
                true => Some(earlier),
                false => undo_beneath(world, write, earlier).map(Some),
            };
            match value {
                Some(value) => install::take_back(world, &Write { key, value }),
                None => _ = install::snapshot(world, &[key], false),
            }
        }
    }
}

/// Takes a master out of the game's queries, with what would be despawned along with it. Returns
/// the entities that it has disabled.
fn doom(world: &mut World, top: Entity) -> Vec<Entity> {
    // A passenger must go on seeing.
    let mut family = descendants(world, top, |it| world.get::<ControlledBy>(it).is_none());
    family.retain(|entity| world.get::<Disabled>(*entity).is_none());
    world.entity_mut(top).insert(Doomed { is_top: true });
    for &entity in &family {
        if let Ok(mut entity) = world.get_entity_mut(entity) {
            entity.insert_if_new((Doomed { is_top: false }, Disabled));
        }
    }
    family
}

/// The value without an action's write, when a system has changed it since. `None` leaves it as it is.
fn undo_beneath(world: &mut World, write: &Write, earlier: Option<Vec<u8>>) -> Option<Vec<u8>> {
    let registry = world.resource::<Registry>().clone();
    // A system that has moved an entity has said where it is.
    if [registry.kind_of::<Motion>(), registry.kind_of::<Pose>()].contains(&Some(write.key.1)) {
        return None;
    }
    let component = registry.component(write.key.1);
    let entity = find(world, write.key);
    let now = entity.and_then(|entity| component.capture_bytes(world, entity));
    let merge = || {
        let read = |bytes: &Option<Vec<u8>>| component.read(bytes.as_ref()?, handle).ok();
        let merged = component.undo?(&*read(&earlier)?, &*read(&write.value)?, &*read(&now)?)?;
        Some(component.value(&*merged, &id_behind).ok()?.bytes)
    };
    let (merged, name, id) = (merge(), component.name, NetId(write.key.0));
    match merged {
        Some(_) => warn!(
            "another server's action was called off after a system had changed the `{name}` of {id} \
             too, so the action's own change has been subtracted from it"
        ),
        None => AmbitError::NotUndone { id, name }.report(world),
    }
    merged
}
