//! The calls that start and end a session.

use bevy::prelude::*;

use super::{Connect, DisconnectReason, Listen, Role, nesting::change};
use crate::{AmbitError, client, server};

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
        begin(self, move |world| server::start(world, Role::Server, Some(listen)));
    }

    fn host(&mut self, listen: impl Into<Listen>) {
        let listen = listen.into();
        begin(self, move |world| server::start(world, Role::Host, Some(listen)));
    }

    fn play_offline(&mut self) {
        begin(self, |world| server::start(world, Role::Offline, None));
    }

    fn connect(&mut self, connect: impl Into<Connect>) {
        let connect = connect.into();
        begin(self, move |world| client::start(world, connect));
    }

    fn kick(&mut self, client: Entity, reason: impl Into<String>) {
        let reason = reason.into();
        self.queue(change(move |world| server::kick(world, client, reason)));
    }

    fn disconnect(&mut self) {
        self.queue(change(|world| {
            if world.resource::<Role>().is_serving() {
                server::stop(world);
            } else {
                client::stop(world, DisconnectReason::Requested);
            }
        }));
    }
}

fn begin(commands: &mut Commands, start: impl FnOnce(&mut World) + Send + Sync + 'static) {
    commands.queue(change(|world| match *world.resource::<Role>() {
        Role::Idle => start(world),
        role => AmbitError::SessionRunning { role }.report(world),
    }));
}
