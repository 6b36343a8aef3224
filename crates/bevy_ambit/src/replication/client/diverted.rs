//! Keeps the rounds' values off the components that a higher layer writes, and puts them back afterwards.

use ambit_core::{Key, Kind, NetId, Write};
use bevy::{platform::collections::HashMap, prelude::*};

use super::hooks::ReceiveHook;
use crate::{
    replication::values::encode_or_last,
    shared::{ids::NetIds, registry::Registry},
};

/// Exists in a game that has ticks. Nothing that a round, a commit or an action says reaches a diverted component.
#[derive(Resource, Default)]
pub(crate) struct Diverted(HashMap<NetId, DivertedEntity>);

#[derive(Default)]
struct DivertedEntity {
    /// The server's latest value of each diverted component.
    values: Vec<Write>,
    /// Whether the game has spawned it here, and so has written its other components too.
    is_spawned_here: bool,
}

impl Diverted {
    pub fn covers(&self, key: Key) -> bool {
        self.0.get(&key.0).is_some_and(|entity| entity.values.iter().any(|write| write.key == key))
    }

    /// Diverts just these `kinds` of an entity. `present` gives the value of one that was not diverted yet.
    /// Returns the server's values for those that no longer are.
    pub fn set(
        &mut self,
        id: NetId,
        kinds: &[Kind],
        mut present: impl FnMut(Kind) -> Option<Vec<u8>>,
    ) -> Vec<Write> {
        if kinds.is_empty() {
            return self.end(id);
        }
        let values = &mut self.0.entry(id).or_default().values;
        let ended = values.extract_if(.., |write| !kinds.contains(&write.key.1)).collect();
        for &kind in kinds {
            if values.iter().all(|write| write.key.1 != kind) {
                values.push(Write { key: (id, kind), value: present(kind) });
            }
        }
        ended
    }

    /// Returns the server's values for all of an entity's diverted components, which no longer are.
    pub fn end(&mut self, id: NetId) -> Vec<Write> {
        self.0.remove(&id).map(|entity| entity.values).unwrap_or_default()
    }

    pub fn note_spawned_here(&mut self, id: NetId) {
        self.0.entry(id).or_default().is_spawned_here = true;
    }
}

/// Removes the diverted relationships to the entities that are about to go, and returns whose they were.
///
/// Their timelines have yet to change them, and the rounds cannot. Bevy would despawn a child with its parent.
pub(super) fn unlink_diverted(world: &mut World, is_going: impl Fn(NetId) -> bool) -> Vec<Entity> {
    let Some(diverted) = world.get_resource::<Diverted>() else { return Vec::new() };
    let registry = world.resource::<Registry>().clone();
    let link = |(id, kind): Key| {
        let component =
            Some(registry.component(kind)).filter(|it| it.is_relationship && !is_going(id))?;
        let (entity, mut names_one) = (world.resource::<NetIds>().find(id)?, false);
        let note = |target| {
            names_one |= is_going(target);
            Entity::PLACEHOLDER
        };
        component.read(&encode_or_last(world, entity, kind)?, note).ok()?;
        names_one.then_some((entity, kind))
    };
    let keys = diverted.0.values().flat_map(|entity| &entity.values).map(|write| write.key);
    let mut links = Vec::from_iter(keys.filter_map(link));
    links.sort_unstable();
    for &(entity, kind) in &links {
        registry.component(kind).write(world, entity, None);
    }
    links.into_iter().map(|(entity, _)| entity).collect()
}

impl ReceiveHook for Diverted {
    /// It lets the value through, so that what it refers to is put on record. It is dropped just before the write.
    fn receive(&mut self, _: Entity, write: &Write) -> bool {
        let values = self.0.get_mut(&write.key.0).map(|entity| &mut entity.values);
        if let Some(known) = values.into_iter().flatten().find(|known| known.key == write.key) {
            known.value.clone_from(&write.value);
        }
        false
    }

    fn overrides(&self, key: Key) -> bool {
        self.covers(key) || self.0.get(&key.0).is_some_and(|entity| entity.is_spawned_here)
    }

    /// They stay diverted until the replica leaves, since its timeline may not have reached the despawn.
    fn take_final_values(&mut self, _: NetId) -> Vec<Write> {
        Vec::new()
    }

    fn forget(&mut self, id: NetId) {
        self.0.remove(&id);
    }
}
