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

use bevy::{ecs::schedule::SingleThreadedExecutor, prelude::*};

use self::{
    handlers::{ApplyReceived, ServerMessageAppExt, ServerMessageHandlers},
    lifecycle::close_client_on_exit,
    migration::{advance_migration, follow_direction},
    receive::{handle_pong, handle_refusal, handle_welcome, receive_from_server},
    resume::{Suspended, give_up_when_too_late},
    send::send_to_server,
    session::{ClientSession, steer_clock},
};
use super::server::{ServerSystems, lifecycle::close_server_on_exit, send::send_to_clients};
use crate::{
    io::DrainOnExit,
    shared::{
        clock::advance_clock,
        schedule::{AmbitSystems, Exiting},
    },
};

pub(crate) fn plugin(app: &mut App) {
    let in_session = resource_exists::<ClientSession>;
    let mut apply_received = Schedule::new(ApplyReceived);
    apply_received.set_executor(SingleThreadedExecutor::new());
    app.add_schedule(apply_received)
        .init_resource::<ServerMessageHandlers>()
        .handle_from_server_at_any_time(handle_refusal)
        .handle_from_server_at_any_time(handle_pong)
        .handle_from_server_at_any_time(handle_welcome)
        .handle_from_server_at_any_time(follow_direction)
        .add_systems(
            PreUpdate,
            steer_clock
                .run_if(in_session)
                .before(advance_clock)
                .in_set(AmbitSystems::ReceivePackets),
        )
        .add_systems(
            PreUpdate,
            (
                receive_from_server.run_if(in_session),
                give_up_when_too_late
                    .run_if(resource_exists::<Suspended>.and_then(not(in_session))),
            )
                .chain()
                .after(ServerSystems::AfterRequests)
                .in_set(AmbitSystems::Receive),
        )
        .add_systems(ApplyReceived, advance_migration)
        .add_systems(
            PostUpdate,
            send_to_server.run_if(in_session).after(send_to_clients).in_set(AmbitSystems::Send),
        )
        .add_systems(
            Exiting,
            close_client_on_exit.run_if(in_session).after(close_server_on_exit).before(DrainOnExit),
        );
}
