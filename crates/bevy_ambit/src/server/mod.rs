//! The side that holds the masters.

mod changes;
mod clients;
mod connection;
mod round;

use ambit_core::{masters::Masters, viewer::Viewer};
use bevy::prelude::*;
use bevy_renet::RenetServer;

pub(crate) use self::{
    changes::{ChangeDetection, DetectionSystems, Pass, watch},
    connection::Connection,
    round::publish,
};
use crate::{
    AmbitError, AmbitSystems, Connected, DisconnectReason, Disconnected, Listen, Role, serving,
    transport,
};

#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct MasterTable(Masters);

/// On a client's entity where the masters are: what that client has been sent.
#[derive(Component, Deref, DerefMut)]
pub(crate) struct Viewing(Viewer);

pub(crate) struct ServerPlugin;

impl Plugin for ServerPlugin {
    fn build(&self, app: &mut App) {
        let has_transport = resource_exists::<RenetServer>;
        app.init_resource::<MasterTable>()
            .init_resource::<connection::Connections>()
            .init_resource::<round::NextRound>()
            .add_plugins(changes::plugin)
            .add_observer(connection::track_connections)
            .add_systems(
                PreUpdate,
                connection::receive_from_clients
                    .run_if(has_transport)
                    .in_set(AmbitSystems::Receive),
            )
            .add_systems(
                FixedLast,
                changes::update_received::<true>
                    .run_if(serving)
                    .in_set(AmbitSystems::DetectChanges),
            )
            .add_systems(
                PostUpdate,
                (
                    changes::update_received::<false>.in_set(AmbitSystems::DetectChanges),
                    (round::round_triggered, connection::send_to_clients.run_if(has_transport))
                        .chain()
                        .in_set(AmbitSystems::Send),
                )
                    .run_if(serving),
            );
    }
}

pub(crate) fn start(world: &mut World, role: Role, listen: Option<Listen>) {
    if let Some(listen) = listen
        && let Err(cause) = transport::open_server(world, &listen)
    {
        let address = listen.address.unwrap_or_default();
        return AmbitError::Listen { address, cause }.report(world);
    }
    world.insert_resource(role);
    if role.is_playing() {
        let client = clients::admit_local(world);
        world.trigger(Connected { client });
    }
}

pub(crate) fn stop(world: &mut World) {
    let mut clients = world.query_filtered::<Entity, Or<(With<Connection>, With<Viewing>)>>();
    for client in clients.iter(world).collect::<Vec<_>>() {
        clients::dismiss(world, client, DisconnectReason::Requested);
    }
    transport::close(world);
    if std::mem::take(&mut *world.resource_mut::<Role>()).is_playing() {
        world.trigger(Disconnected { reason: DisconnectReason::Requested });
    }
}
