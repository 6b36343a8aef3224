//! Joining a cluster, hearing from its other servers, and leaving it.

use std::time::Duration;

use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    actions::routing::{REMOTE_COMMIT, end_actions_with, handle_action_message},
    messages::{KEPT_FOR, receive_forwarded},
    shard::{Content, PeerMessage, ServerId, Shard},
};
use crate::{
    action::server::{hooks::RemoteCommit, submission::ActionCounters},
    authority::server::LastEpoch,
    connection::{
        events::Client,
        link::close_link,
        server::{connection::Connection, send::SendingPaused, session::Session},
    },
    durability::{backlog::Backlogs, journal::Journal, unload::unload},
    io::{drain::DisconnectPacket, transport::SessionTransport},
    replication::{
        components::{MasterRow, MasterTable, Replicated},
        stand_ins::StandIns,
    },
    shared::{
        clock::WorldClock,
        disabling::query_all,
        error::AmbitError,
        ids::{OutOfView, Owned},
        role::Role,
        steps::run_step,
        systems::{call, call_later},
    },
};

/// What [`open_shard`] sets.
#[derive(SystemParam)]
pub struct Opening<'w, 's> {
    clock: ResMut<'w, WorldClock>,
    masters: ResMut<'w, MasterTable>,
    actions: ResMut<'w, ActionCounters>,
    epochs: ResMut<'w, LastEpoch>,
    stand_ins: ResMut<'w, StandIns>,
    owned: Query<'w, 's, Entity, With<Owned>>,
}

/// A system that makes this server `me`, at world time `time`. Its ids count from `me` times 2³², and its own
/// actions take the session number `serial`, which no client anywhere may have.
pub fn open_shard(
    In((me, serial, time)): In<(ServerId, u32, Duration)>,
    mut state: Opening,
    mut commands: Commands,
) {
    debug!(server = %me, "shard opened");
    let base = u64::from(me.0) << 32;
    state.clock.reset_to(time);
    state.masters.reserve_ids(base);
    state.masters.log = Some(Vec::new());
    state.masters.despawn_history = KEPT_FOR;
    state.actions.last_id = base;
    state.actions.own_serial = serial;
    state.epochs.0 = base;
    *state.stand_ins = StandIns { is_enabled: true, ..default() };
    // If the app is dropped, as in a panic, its clients go to other servers and do not take that for the end.
    commands.run_system_cached(|mut transport: SessionTransport| {
        transport.set_disconnect_packet(DisconnectPacket::Withhold)
    });
    // Other servers have given the same ids to what they spawned before they joined.
    for entity in &state.owned {
        commands.entity(entity).try_remove::<Replicated>().try_insert(Replicated);
    }
    commands.insert_resource(Shard::new(me));
    commands.insert_resource(REMOTE_COMMIT);
}

/// Despawns every master and replica, which are other servers' from now on.
pub fn close_shard(world: &mut World) {
    call(world, end_actions_with, None);
    call(
        world,
        |mut backlogs: ResMut<Backlogs>, mut commands: Commands| {
            backlogs.reject_where(|_| true, &mut commands)
        },
        (),
    );
    world.remove_resource::<Shard>();
    world.remove_resource::<RemoteCommit>();
    world.insert_resource(StandIns::default());
    world.insert_resource(SendingPaused(false));
    let mut masters = world.resource_mut::<MasterTable>();
    masters.log = None;
    masters.despawn_history = Duration::ZERO;
    let mut shared = query_all::<Entity, Or<(With<MasterRow>, With<OutOfView>)>>(world);
    let shared = Vec::from_iter(shared.iter(world));
    unload(world, &shared);
}

/// Ends the session with no disconnect packets and no [`ClientLeft`](crate::ClientLeft), so that the clients
/// go to other servers. It does not call the store's hook.
pub fn abandon_shard(world: &mut World, cause: Option<String>) {
    run_step(world, |world| {
        call(world, close_link, DisconnectPacket::Withhold);
        close_shard(world);
        call(world, Journal::close, ());
        call(world, drop_clients, ());
        world.insert_resource(Role::Idle);
        if let Some(cause) = cause {
            AmbitError::Cluster { cause }.report(world);
        }
    });
}

fn drop_clients(
    mut sessions: Query<&mut Session>,
    peers: Query<Entity, Or<(With<Connection>, With<Client>)>>,
    mut commands: Commands,
) {
    for mut session in &mut sessions {
        session.dismissed = true;
    }
    for entity in &peers {
        commands.entity(entity).try_despawn();
    }
}

/// Acts on another server's message. Call it within [a step](run_step).
pub fn receive_from_peer(world: &mut World, from: ServerId, message: PeerMessage) {
    match message.0 {
        Content::Action(message) => handle_action_message(world, from, message),
        Content::GameMessage(message) => call(world, receive_forwarded, (from, message)),
    }
}

/// A system that gives up on a server that has been fenced out. Call it after receiving all that it had stored.
pub fn forget_server(
    In(server): In<ServerId>,
    mut shard: ResMut<Shard>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    commands.queue(call_later(end_actions_with, Some(server)));
    shard.game_messages.note_gone(server, clock.now());
}
