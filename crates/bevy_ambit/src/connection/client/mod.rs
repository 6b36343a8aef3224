//! A client's side: its one connection, its session, and its moves between a cluster's servers.

pub(crate) mod handlers;
pub(crate) mod hooks;
pub(crate) mod lifecycle;
pub(crate) mod migration;
pub(crate) mod pings;
pub(crate) mod receive;
pub(crate) mod resume;
pub(crate) mod send;
pub(crate) mod session;

use bevy::prelude::*;

use self::{
    handlers::{ApplyReceived, ServerMessageAppExt, ServerMessageHandlers},
    lifecycle::close_client_on_exit,
    migration::{advance_migration, follow_direction},
    receive::{handle_pong, handle_refusal, handle_welcome, receive_from_server},
    resume::{Suspended, give_up_when_too_late},
    send::send_to_server,
    session::{ClientSession, steer_clock},
};
use super::server::lifecycle::close_server_on_exit;
use crate::{
    io::DrainOnExit,
    shared::{
        clock::advance_clock,
        schedule::{Exiting, Phase, add_single_threaded},
    },
};

pub(crate) fn plugin(app: &mut App) {
    let in_session = resource_exists::<ClientSession>;
    add_single_threaded(app, Phase::ClientReceive);
    add_single_threaded(app, ApplyReceived);
    add_single_threaded(app, Phase::ClientSend);
    app.init_resource::<ServerMessageHandlers>()
        .handle_from_server_at_any_time(handle_refusal)
        .handle_from_server_at_any_time(handle_pong)
        .handle_from_server_at_any_time(handle_welcome)
        .handle_from_server_at_any_time(follow_direction)
        .add_systems(Phase::ReceivePackets, steer_clock.run_if(in_session).before(advance_clock))
        .add_systems(
            Phase::ClientReceive,
            (
                receive_from_server.run_if(in_session),
                give_up_when_too_late
                    .run_if(resource_exists::<Suspended>.and_then(not(in_session))),
            )
                .chain(),
        )
        .add_systems(ApplyReceived, advance_migration)
        .add_systems(Phase::ClientSend, send_to_server.run_if(in_session))
        .add_systems(
            Exiting,
            close_client_on_exit.run_if(in_session).after(close_server_on_exit).before(DrainOnExit),
        );
}
