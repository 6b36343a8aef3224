//! A server's side: its connections, and the sessions that outlast them.

pub(crate) mod barrier;
pub(crate) mod connection;
pub(crate) mod handlers;
pub(crate) mod handshake;
pub(crate) mod hooks;
pub(crate) mod leaving;
pub(crate) mod lifecycle;
pub(crate) mod peers;
pub(crate) mod receive;
pub(crate) mod send;
pub(crate) mod session;

use std::hash::Hash;

use bevy::prelude::*;
use bevy_renet::{RenetReceive, RenetServer};

use self::{
    connection::Connections,
    handlers::{BatchedMessages, ClientMessageHandlers, Requesters},
    leaving::end_grace,
    lifecycle::close_server_on_exit,
    peers::{PeerChanges, apply_peer_events, has_peer_events, track_connections},
    receive::receive_from_clients,
    send::{SendingPaused, send_to_clients},
    session::Sessions,
};
use super::link::CustomLinger;
use crate::{
    io::DrainOnExit,
    shared::{
        role::serving,
        schedule::{AmbitSystems, Exiting, Phase, add_single_threaded},
    },
};

/// The parts of a server's frame, in the order in which they run.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ServerSystems {
    /// [`Phase::ServerReceive`]: reads packets, and queues a handler for each message.
    Read,
    /// [`Phase::ServerReceive`]: the layers above read their [batched messages](handlers::BatchedMessages).
    ReadBatches,
    /// [`Phase::ServerReceive`]: the handlers have run, and the layers above go on from there.
    AfterRequests,
    /// [`Phase::ServerSend`]: the layers above fill the outboxes.
    Produce,
}

pub(crate) fn plugin(app: &mut App) {
    use ServerSystems::*;
    let has_transport =
        || resource_exists::<RenetServer>.and_then(not(resource_exists::<CustomLinger>));
    add_single_threaded(app, Phase::ServerReceive);
    add_single_threaded(app, Phase::ServerSend);
    app.init_resource::<BatchedMessages>()
        .init_resource::<ClientMessageHandlers>()
        .init_resource::<Connections>()
        .init_resource::<Requesters>()
        .init_resource::<SendingPaused>()
        .init_resource::<PeerChanges>()
        .init_resource::<Sessions>()
        .add_observer(track_connections)
        .configure_sets(
            Phase::ServerReceive,
            (
                (Read, ReadBatches)
                    .chain_ignore_deferred()
                    .run_if(has_transport())
                    .before(end_grace),
                // An observer of the game's may have ended the session by then.
                AfterRequests.run_if(serving).after(end_grace),
            ),
        )
        .configure_sets(Phase::ServerSend, Produce.before(send_to_clients))
        .add_systems(
            PreUpdate,
            apply_peer_events
                .run_if(has_peer_events)
                .after(AmbitSystems::ReceivePackets)
                .before(RenetReceive),
        )
        .add_systems(Phase::ServerReceive, (receive_from_clients.in_set(Read), end_grace))
        .add_systems(Phase::ServerSend, send_to_clients.run_if(serving.and_then(has_transport())))
        .add_systems(Exiting, close_server_on_exit.run_if(serving).before(DrainOnExit));
}
