//! The client's side of a grant.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    Key, Kind, NetId, Write,
    wire::{
        MAX_REQUEST_BYTES,
        messages::{GrantedWrite, WireMessage},
    },
};
use bevy::prelude::*;

use crate::{
    connection::client::{
        handlers::ApplyReceived,
        hooks::{Disconnecting, SessionEnded},
        session::ClientSession,
    },
    motion::{
        segment::Motion,
        tracking::{hand_to_systems, stop_inferring},
    },
    replication::{
        client::{
            apply::{find_replica, receive_values},
            hooks::{ReceiveHook, ReceiveHooks},
            updates::{drop_carried_replicas, send_ack},
            writes::detection::check_replicas,
        },
        components::Granted,
        server::changes::DetectsOnClient,
        values::encode_or_last,
    },
    shared::{
        error::AmbitError, hooks::HookAppExt, ids, registry::Registry, schedule::Phase,
        settings::AmbitSettings,
    },
};

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<HeldGrants>()
        .add_hook(send_last_writes)
        .add_hook(forget_grants)
        .add_systems(ApplyReceived, detect_while_granted.after(drop_carried_replicas))
        .add_systems(
            Phase::ClientSend,
            send_writes
                .run_if(|grants: Res<HeldGrants>| !grants.keys.is_empty())
                .after(check_replicas)
                .before(send_ack),
        );
    ReceiveHooks::add::<Granted, HeldGrants>(app);
}

pub(crate) struct Held {
    epoch: u64,
    /// What to go back to when overruled, or when the grant ends.
    on_server: Option<Vec<u8>>,
    sent: Option<Vec<u8>>,
}

#[derive(Resource, Default)]
pub(crate) struct HeldGrants {
    keys: BTreeMap<Key, Held>,
    next_send: Duration,
}

/// The client's own value is the newer for as long as it writes that key.
impl ReceiveHook for HeldGrants {
    fn receive(&mut self, _: Entity, write: &Write) -> bool {
        let Some(held) = self.keys.get_mut(&write.key) else { return false };
        held.on_server.clone_from(&write.value);
        true
    }

    fn overrides(&self, key: Key) -> bool {
        self.keys.contains_key(&key)
    }

    fn written_by_game(&self) -> Vec<Key> {
        self.keys.keys().copied().collect()
    }

    fn take_final_values(&mut self, id: NetId) -> Vec<Write> {
        self.keys
            .range(id.keys())
            .map(|(&key, held)| Write { key, value: held.on_server.clone() })
            .collect()
    }

    fn forget(&mut self, id: NetId) {
        self.keys.extract_if(id.keys(), |_, _| true).for_each(drop);
    }
}

/// A client infers the motion of what it has been granted.
fn detect_while_granted(grants: Res<HeldGrants>, mut detects: ResMut<DetectsOnClient>) {
    detects.0 = !grants.keys.is_empty();
}

fn forget_grants(
    _: InMut<SessionEnded>,
    mut grants: ResMut<HeldGrants>,
    mut detects: ResMut<DetectsOnClient>,
) {
    *grants = default();
    detects.0 = false;
}

/// Takes the server's word on what is granted of one replica, each kind with its epoch.
pub(super) fn apply_grant(world: &mut World, entity: Entity, granted: Vec<(Kind, u64)>) {
    let registry = world.resource::<Registry>().clone();
    let Some(&ids::NetId(id)) = world.get(entity) else { return };
    let mut granted = BTreeMap::from_iter(granted);
    granted.retain(|kind, _| usize::from(kind.0) < registry.kinds());
    let motion = registry.kind_of::<Motion>();
    let has_any = !granted.is_empty();

    let keys = &mut world.resource_mut::<HeldGrants>().into_inner().keys;
    let has_ended = |key: &Key, held: &mut Held| granted.get(&key.1) != Some(&held.epoch);
    for ((_, kind), held) in Vec::from_iter(keys.extract_if(id.keys(), has_ended)) {
        if Some(kind) == motion
            && let Ok(entity) = world.get_entity_mut(entity)
        {
            stop_inferring(entity);
        }
        receive_values(world, id, [(kind, held.on_server)]);
    }
    for (kind, epoch) in granted {
        if world.resource::<HeldGrants>().keys.contains_key(&(id, kind)) {
            continue;
        }
        let held = Held {
            epoch,
            on_server: encode_or_last(world, entity, kind),
            sent: registry.component(kind).capture_plain(world, entity),
        };
        world.resource_mut::<HeldGrants>().keys.insert((id, kind), held);
        if Some(kind) == motion
            && let Ok(entity) = world.get_entity_mut(entity)
        {
            hand_to_systems(entity);
        }
    }
    if let Ok(mut entity) = world.get_entity_mut(entity) {
        if has_any {
            entity.insert_if_new(Granted);
        } else {
            entity.remove::<Granted>();
        }
    }
}

fn send_last_writes(
    _: InMut<Disconnecting>,
    mut grants: ResMut<HeldGrants>,
    mut commands: Commands,
) {
    grants.next_send = Duration::ZERO;
    commands.run_system_cached(send_writes);
}

/// Sends the granted components that have changed.
fn send_writes(
    mut params: ParamSet<(&World, (ResMut<HeldGrants>, ResMut<ClientSession>))>,
    mut commands: Commands,
) {
    let world = params.p0();
    let (now, grants) = (world.resource::<Time<Real>>().elapsed(), world.resource::<HeldGrants>());
    if now < grants.next_send {
        return;
    }
    let next_send = now + world.resource::<AmbitSettings>().write_interval;
    let mut changed = Vec::new();
    for (&key, held) in &grants.keys {
        let Some(entity) = find_replica(world, key.0) else { continue };
        let component = world.resource::<Registry>().component(key.1);
        let plain = component.capture_plain(world, entity);
        if held.sent == plain {
            continue;
        }
        let Some(value) = component.capture(world, entity).transpose() else { continue };
        let write = value.and_then(|value| match value.bytes.len() <= MAX_REQUEST_BYTES {
            true => Ok(GrantedWrite { key, epoch: held.epoch, value: value.bytes.into() }),
            false => Err(AmbitError::WriteTooLarge { entity, name: component.name }),
        });
        changed.push((key, plain, write));
    }
    let (mut grants, mut session) = params.p1();
    for (key, plain, write) in changed {
        grants.keys.entry(key).and_modify(|held| held.sent = plain);
        match write {
            Ok(write) => {
                session.outbox.reliable(&write.encode());
                grants.next_send = next_send;
            }
            Err(error) => error.report_later(&mut commands),
        }
    }
}
