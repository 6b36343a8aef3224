//! Packs a migration group for another server, and unpacks it there.

use std::time::Duration;

use ambit_core::{Kind, tick::input_buffer::InputProgress, wire::messages::Redirect};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    admission::Guest,
    messages::LastMessages,
    migration::{MigrationGroup, relations},
    replica_writes::{Realign, ReceivedValues},
    replicas::{Foreign, promote_replica, spawn_replica},
    shard::ServerId,
    values::Values,
};
use crate::{
    action::server::admission::ActionSender,
    authority::{grant::Grant, server::Epochs},
    connection::{
        events::{Away, Client},
        server::{
            connection::Connection,
            leaving::kick_client,
            session::{Session, Sessions},
        },
    },
    durability::{
        journal::Journal,
        unload::{while_loading, without_spawns},
    },
    io::token::PlayerId,
    message::queue::MessageQueue,
    motion::tracking::{is_moved_by_systems, resume_motion, stop_inferring, unseen_move},
    prediction::server::{
        handoff::{input_progress, place_waiting, waiting_placement},
        stream::InheritedInputs,
    },
    replication::{
        components::{ControlledBy, MasterRow},
        server::{
            publish::{BeforePublish, publish_current},
            view::Arriving,
        },
        zones::Pivot,
    },
    shared::{
        clock::WorldClock,
        hooks::run_hooks,
        ids::{NetId, Owned, Replica},
        registry::{Registry, component::insert_if_alive},
        role::DisconnectReason,
        settings::AmbitSettings,
        systems::{call, call_later},
    },
};

/// The least that a session waits for its client to follow it.
const LEAST_GRACE: Duration = Duration::from_secs(10);

/// A [`MigrationGroup`] on its way.
#[derive(Clone, Serialize, Deserialize)]
pub struct HandoffPayload {
    masters: Vec<Master>,
    clients: Vec<MigratedClient>,
}

/// Clients are named by their places in the payload.
#[derive(Clone, Serialize, Deserialize)]
struct Master {
    id: NetId,
    values: Values,
    controller: Option<usize>,
    pivot: Option<usize>,
    grant: Option<(usize, Vec<(Kind, u64)>)>,
    is_moved_by_systems: bool,
    /// Where it waits for its client's inputs, if it does.
    waits_at: Option<Transform>,
}

#[derive(Clone, Serialize, Deserialize)]
struct MigratedClient {
    player: PlayerId,
    is_guest: bool,
    /// Which a game with logins of its own gives to a guest.
    login: Option<PlayerId>,
    session: Vec<u8>,
    last_action_time: Duration,
    /// When it will leave, if it is away already.
    away_until: Option<Duration>,
    last_messages: LastMessages,
    inputs: Option<InputProgress>,
}

impl MigrationGroup {
    /// Gives it to the server `to`. Its masters become replicas, and its clients are told to switch.
    pub fn pack(self, world: &mut World, to: ServerId) -> HandoffPayload {
        // No segment shows a move since changes were last detected, or one made while it was disabled.
        for &entity in &self.masters {
            if let Some(motion) = unseen_move(world, entity) {
                world.entity_mut(entity).insert(motion);
            }
        }
        let place =
            |client: Option<Entity>| self.clients.iter().position(|member| Some(*member) == client);
        let master = |&entity: &Entity| {
            let [controller, pivot, grantee] = relations(world, entity).map(place);
            Some(Master {
                id: *world.get(entity)?,
                values: Values::all(world, entity),
                controller,
                pivot,
                grant: grantee.zip(world.get::<Epochs>(entity).map(|epochs| epochs.kinds.clone())),
                is_moved_by_systems: is_moved_by_systems(world, entity),
                waits_at: waiting_placement(world, entity),
            })
        };
        let migrated = |&client: &Entity| {
            let session = world.get::<Session>(client)?;
            Some(MigratedClient {
                player: session.player?,
                is_guest: world.get::<Guest>(client).is_some(),
                login: world.get(client).copied(),
                session: session.encode(),
                last_action_time: world.get::<ActionSender>(client)?.last_action_time,
                away_until: world.get::<Away>(client).map(|away| away.until),
                last_messages: LastMessages::of(world, client),
                inputs: input_progress(world, client),
            })
        };
        let payload = HandoffPayload {
            masters: self.masters.iter().filter_map(master).collect(),
            clients: self.clients.iter().filter_map(migrated).collect(),
        };
        while_loading(world, |world| {
            for entity in self.masters {
                let updated_at = world.resource::<WorldClock>().now();
                let Ok(mut master) = world.get_entity_mut(entity) else { continue };
                if let Some(id) = master.get::<NetId>() {
                    debug!(%id, %entity, server = %to, "master handed off");
                }
                master.remove::<(ControlledBy, Pivot, Grant)>();
                let Ok(mut master) = world.get_entity_mut(entity) else { continue };
                master.insert(Foreign(to));
                stop_inferring(master);
                if let Ok(mut master) = world.get_entity_mut(entity) {
                    master.remove::<Owned>().insert(Replica { updated_at });
                }
                insert_if_alive(world, entity, ReceivedValues::of_own(world, entity));
                if let Some(&Realign(realign)) = world.get_resource() {
                    realign(world, Some(entity));
                }
            }
        });
        let now = world.resource::<WorldClock>().now();
        for client in self.clients {
            let Some(mut session) = world.get_mut::<Session>(client) else { continue };
            session.dismissed = true;
            if let Some(mut connection) = session
                .connection
                .take()
                .and_then(|connection| world.get_mut::<Connection>(connection))
            {
                connection.close_with(&Redirect::Switch, now);
            }
            world.despawn(client);
        }
        for migrated in &payload.clients {
            world.resource_mut::<Journal>().keep_session(migrated.player);
        }
        payload
    }
}

impl HandoffPayload {
    /// The ids of its masters.
    pub fn ids(&self) -> impl Iterator<Item = NetId> {
        self.masters.iter().map(|master| master.id)
    }

    /// Takes in what `from` has packed. `prepare` gets the new clients and masters, in the order of
    /// the group's, when they have their replicated components and are not yet `Owned`.
    pub fn unpack(
        self,
        world: &mut World,
        from: ServerId,
        prepare: impl FnOnce(&mut World, &MigrationGroup),
    ) -> MigrationGroup {
        while_loading(world, |world| {
            let (ids, mut group) = (Vec::from_iter(self.ids()), MigrationGroup::default());
            // A payload for an entity that is here already would be a second master, and is ignored.
            group.masters.extend(
                ids.iter().map(|id| spawn_replica(world, *id, from).unwrap_or(Entity::PLACEHOLDER)),
            );
            group.clients.extend(
                self.clients.iter().map(|migrated| call(world, spawn_migrated_client, migrated)),
            );
            let client =
                |place: Option<usize>| place.and_then(|place| group.clients.get(place)).copied();
            let masters = || {
                self.masters
                    .iter()
                    .zip(group.masters.iter().copied())
                    .filter(|pair| pair.1 != Entity::PLACEHOLDER)
            };
            // What the game's observers spawn for these, they have spawned on the first server already.
            let fill = |world: &mut World| {
                for (master, entity) in masters() {
                    master.values.clone().replace(world, entity);
                }
                prepare(world, &group);
            };
            without_spawns(world, |_, _| true, fill);
            for (master, entity) in masters() {
                call(world, promote_replica, entity);
                if let Some(at) = master.waits_at {
                    place_waiting(world, entity, at);
                }
                let Ok(mut taken) = world.get_entity_mut(entity) else { continue };
                debug!(id = %master.id, %entity, server = %from, "master handed in");
                if let Some(mut master) = taken.get_mut::<MasterRow>() {
                    master.set_changed();
                }
                if let Some(client) = client(master.controller) {
                    taken.insert(ControlledBy(client));
                }
                if let Some(client) = client(master.pivot) {
                    taken.insert(Pivot::of(client));
                }
                resume_motion(taken, master.is_moved_by_systems);
                if let Some((place, kinds)) = &master.grant
                    && let Some(client) = client(Some(*place))
                {
                    resume_grant(world, entity, client, kinds.clone());
                }
            }
            for (migrated, client) in self.clients.into_iter().zip(&group.clients) {
                call(world, LastMessages::catch_up, (migrated.last_messages, *client));
            }
            group
        })
    }
}

/// Spawns a client that has been handed here, which is away until its hello.
fn spawn_migrated_client(
    InRef(migrated): InRef<MigratedClient>,
    sessions: Res<Sessions>,
    settings: Res<AmbitSettings>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) -> Entity {
    if let Some(&stale) = sessions.by_player.get(&migrated.player) {
        commands.queue(call_later(
            kick_client,
            (stale, "this player has joined again from elsewhere".into()),
        ));
    }
    let grace = settings.reconnect_grace.max(LEAST_GRACE);
    let until = migrated.away_until.unwrap_or(clock.now().saturating_add(grace));
    let mut client = commands.spawn((
        Client,
        MessageQueue::default(),
        Away { until, reason: DisconnectReason::TimedOut },
    ));
    if migrated.away_until.is_none() {
        client.insert(Arriving);
    }
    if let Some(session) = Session::restore(migrated.player, &migrated.session, 0) {
        client.insert((
            session,
            ActionSender { last_action_time: migrated.last_action_time, ..default() },
        ));
    }
    if let Some(progress) = migrated.inputs {
        client.insert(InheritedInputs::new(progress));
    }
    if migrated.is_guest {
        client.insert(Guest(migrated.player));
    }
    if let Some(player) = if migrated.is_guest { migrated.login } else { Some(migrated.player) } {
        client.insert(player);
    }
    client.id()
}

/// Goes on with another server's grant. Its epochs stay, so the client's writes still count.
fn resume_grant(world: &mut World, entity: Entity, client: Entity, mut kinds: Vec<(Kind, u64)>) {
    let registry = world.resource::<Registry>().clone();
    kinds.retain(|(kind, _)| registry.is_writable(*kind));
    // Before it is granted, so that the values which came with it do not pass for a system's writes.
    for &(kind, _) in &kinds {
        publish_current(world, entity, kind);
    }
    let types = kinds.iter().map(|(kind, _)| registry.component(*kind));
    let grant = Grant {
        client,
        components: types.map(|component| (component.type_id, component.name)).collect(),
    };
    let Ok(mut master) = world.get_entity_mut(entity) else { return };
    master.insert(Epochs { client, kinds: kinds.clone(), published: default() }).insert(grant);
    for (kind, _) in kinds {
        run_hooks(world, BeforePublish { entity, kind, is_current: false });
    }
}
