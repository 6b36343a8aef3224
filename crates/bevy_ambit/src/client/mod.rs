//! The side that holds replicas.

mod connection;
mod replicas;

use std::time::Duration;

use ambit_core::{
    clock::ClockSync,
    inbox::Inbox,
    queue::{Evaluation, OptimisticQueue},
    wire::{MAX_ENTITY_BYTES, stream::Joiner},
};
use bevy::prelude::*;

pub(crate) use self::replicas::write;
use crate::{
    AmbitError, AmbitSystems, Connect, DisconnectReason, Disconnected, Replica, Role,
    action::{self, Pending},
    registry::Registry,
    transport::{self, Outbox},
};

/// Room for the largest entity or commit, with its framing.
const MAX_MESSAGE_BYTES: usize = 2 * MAX_ENTITY_BYTES;

/// Exists from `connect` until the session ends.
#[derive(Resource)]
pub(crate) struct ClientSession {
    /// `None` until the server's welcome.
    pub local_client: Option<Entity>,
    pub clock: ClockSync,
    pub outbox: Outbox,
    pub queue: OptimisticQueue<Pending>,
    /// The server's answers that `reconcile_optimistic_queue` has yet to see.
    pub outcomes: Vec<Evaluation>,
    /// The time given to the last action. The next may not be earlier.
    pub last_action_time: Duration,
    address: String,
    /// Hitches count for little here, so that a slow first frame does not use up the timeout.
    connecting_for: Duration,
    said_hello: bool,
    inbox: Inbox,
    reliable: Joiner,
    bulk: Joiner,
}

pub(crate) struct ClientPlugin;

impl Plugin for ClientPlugin {
    fn build(&self, app: &mut App) {
        let in_session = resource_exists::<ClientSession>;
        app.add_systems(
            PreUpdate,
            (connection::receive_from_server, action::reconcile_optimistic_queue)
                .chain()
                .distributive_run_if(in_session)
                .in_set(AmbitSystems::Receive)
                .ambiguous_with(AmbitSystems::Receive),
        )
        .add_systems(
            PostUpdate,
            connection::send_to_server
                .run_if(in_session)
                .in_set(AmbitSystems::Send)
                .ambiguous_with(AmbitSystems::Send),
        );
    }
}

pub(crate) fn start(world: &mut World, connect: Connect) {
    world.insert_resource(Role::Connecting);
    world.insert_resource(ClientSession {
        local_client: None,
        clock: ClockSync::default(),
        outbox: Outbox::default(),
        queue: OptimisticQueue::default(),
        outcomes: Vec::new(),
        last_action_time: Duration::ZERO,
        address: connect.address.clone().unwrap_or_else(|| "the server".into()),
        connecting_for: Duration::ZERO,
        said_hello: false,
        inbox: Inbox::new(world.resource::<Registry>().kinds()),
        reliable: Joiner::new(MAX_MESSAGE_BYTES),
        bulk: Joiner::new(MAX_MESSAGE_BYTES),
    });
    if let Err(cause) = transport::open_client(world, &connect) {
        let cause = format!("{cause}; give a host and a port, such as 127.0.0.1:5000");
        stop(world, DisconnectReason::Transport(cause));
    }
}

pub(crate) fn stop(world: &mut World, reason: DisconnectReason) {
    let Some(session) = world.remove_resource::<ClientSession>() else { return };
    transport::close(world);
    world.insert_resource(Role::Idle);
    action::abandon(world, session.queue, session.outcomes);
    let replicas: Vec<_> = world.query_filtered::<Entity, With<Replica>>().iter(world).collect();
    for entity in replicas.into_iter().chain(session.local_client) {
        if let Ok(entity) = world.get_entity_mut(entity) {
            entity.despawn();
        }
    }
    if session.local_client.is_none() && reason != DisconnectReason::Requested {
        AmbitError::Connect { address: session.address, reason: reason.clone() }.report(world);
    }
    world.trigger(Disconnected { reason });
}
