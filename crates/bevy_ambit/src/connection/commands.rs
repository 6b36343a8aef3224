//! The calls that start and end a session.

use bevy::prelude::*;

use super::{
    client::lifecycle::{start_client, stop_client},
    server::{
        leaving::kick_client,
        lifecycle::{start_server, stop_server},
    },
};
use crate::{
    io::options::{Connect, Listen},
    shared::{
        error::AmbitError,
        role::{DisconnectReason, Role},
        steps::as_session_change,
        systems::call_later,
    },
};

/// Starts and ends sessions. A failure is logged and triggered as an [`AmbitError`].
pub trait AmbitCommands: sealed::Sealed {
    /// Becomes a dedicated server.
    fn listen(&mut self, listen: impl Into<Listen>);

    /// Becomes a server with a player of its own.
    fn host(&mut self, listen: impl Into<Listen>);

    /// Becomes a host that opens no socket.
    fn play_offline(&mut self);

    /// Joins a server. [`Connected`](crate::Connected) or [`Disconnected`](crate::Disconnected)
    /// follows.
    fn connect(&mut self, connect: impl Into<Connect>);

    /// Ends the session, whatever the role. Masters stay, but for those that clients controlled.
    ///
    /// The role is idle at once. Reliable messages and actions that have been sent still reach the
    /// other side before it sees the end, within [`linger`](crate::AmbitSettings::linger).
    fn disconnect(&mut self);

    /// On a server, makes a remote client leave. It sees `reason` as [`DisconnectReason::Refused`].
    fn kick(&mut self, client: Entity, reason: impl Into<String>);
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::prelude::Commands<'_, '_> {}
}

impl AmbitCommands for Commands<'_, '_> {
    fn listen(&mut self, listen: impl Into<Listen>) {
        let listen = listen.into();
        self.queue(if_idle(move |world: &mut World| {
            start_server(world, Role::Server, Some(listen))
        }));
    }

    fn host(&mut self, listen: impl Into<Listen>) {
        let listen = listen.into();
        self.queue(if_idle(move |world: &mut World| start_server(world, Role::Host, Some(listen))));
    }

    fn play_offline(&mut self) {
        self.queue(if_idle(|world: &mut World| start_server(world, Role::Offline, None)));
    }

    fn connect(&mut self, connect: impl Into<Connect>) {
        self.queue(if_idle(call_later(start_client, connect.into())));
    }

    fn kick(&mut self, client: Entity, reason: impl Into<String>) {
        self.queue(as_session_change(call_later(kick_client, (client, reason.into()))));
    }

    fn disconnect(&mut self) {
        self.queue(as_session_change(|world: &mut World| {
            if world.resource::<Role>().is_serving() {
                stop_server(world);
            } else {
                stop_client(world, DisconnectReason::Requested);
            }
        }));
    }
}

/// Starts a session, unless one is running.
fn if_idle(start: impl Command<Out = ()> + Sync) -> impl Command<Out = ()> {
    as_session_change(|world: &mut World| match *world.resource::<Role>() {
        Role::Idle => start.apply(world),
        role => AmbitError::SessionRunning { role }.report(world),
    })
}
