//! The client's side of a grant.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    Key, Kind, NetId, Write, codec,
    wire::{
        MAX_REQUEST_BYTES,
        messages::{ClientMessage, GrantedWrite},
    },
};
use bevy::prelude::*;

use super::Granted;
use crate::{
    AmbitError, AmbitSettings, Motion,
    client::{self, ClientSession},
    motion,
    registry::Registry,
    turn::in_turn,
};

struct Held {
    epoch: u64,
    /// What to go back to when overruled, or when the grant ends.
    on_server: Option<Vec<u8>>,
    sent: Option<Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct HeldGrants {
    keys: BTreeMap<Key, Held>,
    next_send: Duration,
}

impl HeldGrants {
    /// Takes a value from the server. Returns false if the client's own is newer, as it is for as
    /// long as the client writes that key.
    pub fn lets_through(&mut self, write: &Write) -> bool {
        self.keys.get_mut(&write.key).map(|held| held.on_server.clone_from(&write.value)).is_none()
    }

    /// Lets the next writes go at once.
    pub fn hasten(&mut self) {
        self.next_send = Duration::ZERO;
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.keys.keys().copied()
    }

    pub fn holds(&self, key: Key) -> bool {
        self.keys.contains_key(&key)
    }

    /// The server's values of what is granted of one entity.
    pub fn on_server(&self, id: NetId) -> impl Iterator<Item = Write> {
        let held = self.keys.range(id.keys());
        held.map(|(&key, held)| Write { key, value: held.on_server.clone() })
    }

    pub fn forget(&mut self, id: NetId) {
        self.keys.extract_if(id.keys(), |_, _| true).for_each(drop);
    }
}

pub(crate) fn holds_grants(session: Option<Res<ClientSession>>) -> bool {
    session.is_some_and(|session| !session.grants.keys.is_empty())
}

/// Takes the server's word on what is granted of one entity.
pub(crate) fn apply_grant(world: &mut World, id: NetId, value: Option<&[u8]>) {
    let registry = world.resource::<Registry>().clone();
    let Some(entity) = client::replica(world, id) else { return };
    let mut granted: BTreeMap<Kind, u64> =
        value.and_then(|bytes| codec::decode(bytes).ok()).unwrap_or_default();
    granted.retain(|kind, _| usize::from(kind.0) < registry.kinds());
    let motion = registry.kind_of::<Motion>();
    let is_granted = !granted.is_empty();

    let keys = &mut world.resource_mut::<ClientSession>().into_inner().grants.keys;
    let ended = |key: &Key, held: &mut Held| granted.get(&key.1) != Some(&held.epoch);
    for (key, held) in keys.extract_if(id.keys(), ended).collect::<Vec<_>>() {
        if Some(key.1) == motion {
            _ = world.get_entity_mut(entity).map(motion::stop_inferring);
        }
        client::show(world, vec![Write { key, value: held.on_server }]);
    }
    for (kind, epoch) in granted {
        if world.resource::<ClientSession>().grants.keys.contains_key(&(id, kind)) {
            continue;
        }
        let value = registry.component(kind).capture_bytes(world, entity);
        let held = Held {
            epoch,
            on_server: value,
            sent: registry.component(kind).capture_plain(world, entity),
        };
        world.resource_mut::<ClientSession>().grants.keys.insert((id, kind), held);
        if Some(kind) == motion {
            _ = world.get_entity_mut(entity).map(motion::hand_to_systems);
        }
    }
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        if is_granted {
            entity.insert_if_new(Granted)
        } else {
            entity.remove::<Granted>()
        };
    }
}

/// Sends the granted components that have changed.
pub(crate) fn send_writes(world: &mut World) {
    in_turn(world, |world| {
        let now = world.resource::<Time<Real>>().elapsed();
        let interval = world.resource::<AmbitSettings>().write_interval;
        let grants = &mut world.resource_mut::<ClientSession>().into_inner().grants;
        if now < grants.next_send {
            return;
        }
        let keys: Vec<_> = grants.keys.keys().copied().collect();
        let registry = world.resource::<Registry>().clone();
        for key in keys {
            let Some(entity) = client::replica(world, key.0) else { continue };
            let component = registry.component(key.1);
            let plain = component.capture_plain(world, entity);
            if world.resource::<ClientSession>().grants.keys[&key].sent == plain {
                continue;
            }
            let Some(value) = component.capture(world, entity).transpose() else { continue };
            let session = world.resource_mut::<ClientSession>().into_inner();
            let held = session.grants.keys.get_mut(&key).expect("the keys were just listed");
            held.sent = plain;
            let value = match value {
                Ok(value) => value.bytes,
                Err(error) => {
                    error.report(world);
                    continue;
                }
            };
            if value.len() > MAX_REQUEST_BYTES {
                AmbitError::WriteTooLarge { entity, name: component.name }.report(world);
                continue;
            }
            session.outbox.reliable(
                &ClientMessage::Write(GrantedWrite { key, epoch: held.epoch, value }).encode(),
            );
            session.grants.next_send = now + interval;
        }
    });
}
