//! Starts a server, and stops it so that what has been sent to its clients still arrives.

use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    connection::{Connection, Connections},
    handshake::NotAdmitting,
    hooks::{FlushNow, ServerClosing, ServerStarting, SessionOpened},
    leaving::DespawnClient,
    send::SendingPaused,
};
use crate::{
    connection::{
        events::{Client, ClientJoined, Connected, Disconnected, LocalClient},
        flush::Flushes,
        link::{Link, close_link},
    },
    io::{drain::DisconnectPacket, options::Listen, transport::SessionTransport},
    shared::{
        error::AmbitError,
        hooks::{run_hooks, run_hooks_later},
        role::{DisconnectReason, Role},
        settings::AmbitSettings,
        systems::call,
    },
};

pub(crate) fn start_server(world: &mut World, role: Role, listen: Option<Listen>) {
    let open = |InRef(listen): InRef<Listen>, mut link: Link| link.open_server(listen);
    if let Some(listen) = listen
        && let Err(cause) = call(world, open, &listen)
    {
        let address = listen.address.unwrap_or_default();
        return AmbitError::Listen { address, cause }.report(world);
    }
    world.insert_resource(role);
    if let Some(cause) = run_hooks(world, ServerStarting::default()).store_error {
        world.insert_resource(Role::Idle);
        call(world, close_link, DisconnectPacket::Withhold);
        return AmbitError::Store { cause }.report(world);
    }
    debug!(?role, "session started");
    if role.is_playing() {
        let client = world.spawn((Client, LocalClient)).id();
        run_hooks(
            world,
            SessionOpened {
                client,
                connection: None,
                replaces_connection: false,
                is_inherited: false,
                tells_outcomes: false,
                guest: None,
            },
        );
        world.trigger(ClientJoined { client, is_resumed: false });
        world.trigger(Connected { client });
    }
}

/// Makes every client leave, closes the store, and then the transport.
pub(crate) fn stop_server(world: &mut World) {
    run_hooks(world, FlushNow::Ready);
    let mut everyone = world.query_filtered::<Entity, With<Client>>();
    for client in Vec::from_iter(everyone.iter(world)) {
        DespawnClient::with_last_messages(client, DisconnectReason::Requested).apply(world);
    }
    world.flush();
    let is_mute = world.resource::<SendingPaused>().0;
    run_hooks(world, ServerClosing::Stopped);
    call(world, end_all_connections, is_mute);
    debug!("session ended");
    if std::mem::take(&mut *world.resource_mut::<Role>()).is_playing() {
        world.trigger(Disconnected { reason: DisconnectReason::Requested });
    }
}

fn end_all_connections(
    In(is_mute): In<bool>,
    mut closing: Closing,
    mut listed: ResMut<Connections>,
    mut commands: Commands,
) {
    let flushes = if is_mute { Flushes::new() } else { closing.take_flushes() };
    // They are unlisted first, since despawning a listed connection cuts it off.
    let mut ended = Vec::from_iter(listed.0.drain());
    ended.sort_unstable();
    for (_, connection) in ended {
        commands.entity(connection).try_despawn();
    }
    closing.link.transport.set_disconnect_packet(DisconnectPacket::Send);
    closing.link.close_server_after(flushes);
}

/// Leaves the session as it is, for a store to save, and gives up only its connections.
pub(crate) fn close_server_on_exit(
    transport: SessionTransport,
    mute: Res<SendingPaused>,
    mut commands: Commands,
) {
    if transport.owns_socket() && !mute.0 {
        commands.queue(run_hooks_later(FlushNow::Ready));
        commands.queue(run_hooks_later(FlushNow::Everything));
        commands.queue(run_hooks_later(ServerClosing::Exiting));
        commands.run_system_cached(|mut closing: Closing| {
            let flushes = closing.take_flushes();
            closing.link.close_server_after(flushes);
        });
    }
}

#[derive(SystemParam)]
struct Closing<'w, 's> {
    link: Link<'w, 's>,
    connections: Query<'w, 's, &'static mut Connection>,
    settings: Res<'w, AmbitSettings>,
    time: Res<'w, Time<Real>>,
    not_admitting: Option<Res<'w, NotAdmitting>>,
}

impl Closing<'_, '_> {
    fn take_flushes(&mut self) -> Flushes {
        let (linger, now) = (self.settings.linger, self.time.elapsed());
        if let Some(NotAdmitting(reason)) = self.not_admitting.as_deref() {
            for mut connection in &mut self.connections {
                // It was still joining, or on its way here from another server.
                if connection.client.is_none() && !connection.is_closing() {
                    connection.refuse(reason.clone(), now);
                }
            }
        }
        self.connections
            .iter_mut()
            .map(|mut connection| (connection.id, connection.take_flush(linger, now)))
            .collect()
    }
}
