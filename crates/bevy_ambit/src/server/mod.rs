//! The side that holds the masters.

mod changes;
mod clients;
mod closing;
mod connection;
mod delay;
mod joining;
mod outlook;
mod placement;
mod publish;
mod relevance;
mod requests;
mod round;
mod seat;
mod sleep;
mod viewing;
mod withheld;
mod workers;

use ambit_core::masters::Masters;
use bevy::prelude::*;
use bevy_renet::{RenetSend, RenetServer};

pub use self::withheld::Doomed;
pub(crate) use self::{
    changes::{
        ChangeDetection, DetectionSystems, Pass, file_resource, follows_frame, watch,
        watch_eagerly, watch_resource,
    },
    clients::kick,
    connection::{Connection, lag_of, send_reliably},
    joining::{Hello, admit},
    placement::locate_by,
    publish::{Author, publish, publish_current},
    relevance::{Relevance, relevant_clients},
    seat::{Seat, Seats},
    sleep::{Asleep, Awake},
    viewing::{Arriving, Viewing},
    withheld::{Unannounced, Withheld},
};
use crate::{
    AmbitError, AmbitSystems, Connected, DisconnectReason, Disconnected, Listen, Role, action,
    border::Border,
    diagnostics, grant, journal, message, serving,
    transport::{self, AfterLast, CloseOnExit, CustomLinger, Farewell},
};

#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct MasterTable(Masters);

pub(crate) struct ServerPlugin;

impl Plugin for ServerPlugin {
    fn build(&self, app: &mut App) {
        let has_transport =
            || resource_exists::<RenetServer>.and_then(not(resource_exists::<CustomLinger>));
        let exits = || on_message::<AppExit>.and_then(serving);
        // A client infers the motion of what it has been granted.
        let writes = || serving.or_else(grant::holds_grants);
        app.init_resource::<MasterTable>()
            .init_resource::<connection::Connections>()
            .init_resource::<round::NextRound>()
            .init_resource::<round::Workshop>()
            .init_resource::<Relevance>()
            .init_resource::<seat::Seats>()
            .add_plugins((changes::plugin, placement::plugin, grant::plugin, diagnostics::plugin))
            .add_plugins(crate::hierarchy::plugin)
            .add_observer(connection::track_connections)
            .add_observer(closing::outlive_client)
            .add_observer(crate::border::spare_newcomers)
            .add_systems(
                AfterLast,
                closing::close_on_exit
                    .run_if(exits())
                    .in_set(CloseOnExit)
                    .ambiguous_with(CloseOnExit),
            )
            // A cluster closes its server's transport in `Last`.
            .add_systems(
                PostUpdate,
                closing::close_on_exit
                    .run_if(resource_exists::<Border>.and_then(exits()))
                    .after(RenetSend)
                    .ambiguous_with_all(),
            )
            .add_systems(
                PreUpdate,
                (
                    action::measure_load,
                    requests::receive_from_clients.run_if(has_transport()),
                    clients::end_grace,
                    action::advance_actions,
                )
                    .chain()
                    .distributive_run_if(serving)
                    .in_set(AmbitSystems::Receive),
            )
            .add_systems(
                FixedLast,
                changes::update_received::<true>
                    .run_if(writes())
                    .in_set(AmbitSystems::DetectChanges),
            )
            .add_systems(
                PostUpdate,
                (
                    changes::update_received::<false>
                        .run_if(writes())
                        .in_set(AmbitSystems::DetectChanges),
                    (
                        action::send_eager_writes,
                        round::round_triggered,
                        message::deliver_mail,
                        connection::send_to_clients.run_if(has_transport()),
                    )
                        .chain()
                        .distributive_run_if(serving)
                        .in_set(AmbitSystems::Send),
                ),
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
    if let Err(cause) = journal::StoreHooks::open(world) {
        world.insert_resource(Role::Idle);
        transport::close(world, Farewell::Withhold);
        return AmbitError::Store { cause }.report(world);
    }
    if role.is_playing() {
        let client = clients::admit_local(world);
        world.trigger(Connected { client });
    }
}

pub(crate) fn stop(world: &mut World) {
    closing::end_session(world);
    if std::mem::take(&mut *world.resource_mut::<Role>()).is_playing() {
        world.trigger(Disconnected { reason: DisconnectReason::Requested });
    }
}
