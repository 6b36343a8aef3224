//! The side that holds replicas.

mod connection;
mod journey;
mod pings;
mod references;
mod replicas;
mod resume;

use std::time::Duration;

use ambit_core::{
    clock::ClockSync,
    inbox::Inbox,
    wire::{MAX_ENTITY_BYTES, fragment::Reassembler, messages::GameMessage},
};
use bevy::prelude::*;

pub(crate) use self::replicas::{finish_entering, leave_if_unknown, replica, show, write};
use self::resume::{Suspended, Ticket};
use crate::disabling::query_all;
use crate::{
    AmbitError, AmbitSettings, AmbitSystems, Connect, DisconnectReason, Disconnected, NetIds,
    OutOfView, Replica, Role,
    action::{self, ClientActions},
    grant::{self, HeldGrants},
    registry::Registry,
    session::run_nested,
    transport::{self, AfterLast, CloseOnExit, Farewell, Flush, Gate, Outbox},
};

/// Room for the largest commit or message, with its framing.
const MAX_MESSAGE_BYTES: usize = 2 * MAX_ENTITY_BYTES;

/// Exists from `connect` until the session ends.
#[derive(Resource)]
pub(crate) struct ClientSession {
    /// `None` until the server's welcome.
    pub local_client: Option<Entity>,
    pub clock: ClockSync,
    pub outbox: Outbox,
    pub actions: ClientActions,
    pub grants: HeldGrants,
    pub journey: journey::Journey,
    gate: Gate,
    pings: pings::ExtraPings,
    /// Why the session ends in the next frame.
    ending: Option<DisconnectReason>,
    address: String,
    has_token: bool,
    /// Since the welcome, how long the server has been silent; before it, how long joining has taken.
    waited: Duration,
    said_hello: bool,
    ticket: Option<Ticket>,
    inbox: Inbox,
    joiner: Reassembler,
    references: references::References,
    /// This frame's messages, which wait for its replicas, and whether each is reliable.
    letters: Vec<(GameMessage, bool)>,
}

impl ClientSession {
    /// Whether the server at the other end of the present connection has admitted it.
    fn is_welcome(&self) -> bool {
        self.local_client.is_some() && !self.journey.is_between_servers()
    }

    fn note_sign_of_life(&mut self) {
        self.journey.silence = Duration::ZERO;
        if self.is_welcome() || self.journey.is_queueing(self.said_hello) {
            self.waited = Duration::ZERO;
        }
    }
}

pub(crate) struct ClientPlugin;

impl Plugin for ClientPlugin {
    fn build(&self, app: &mut App) {
        let in_session = resource_exists::<ClientSession>;
        let suspended = resource_exists::<Suspended>.and_then(not(in_session));
        app.add_systems(
            PreUpdate,
            (
                connection::receive_from_server.run_if(in_session),
                action::reconcile_optimistic_queue.run_if(in_session),
                resume::give_up_when_too_late.run_if(suspended),
            )
                .chain()
                .in_set(AmbitSystems::Receive)
                .ambiguous_with(AmbitSystems::Receive),
        )
        .add_systems(
            PostUpdate,
            (
                grant::send_writes.run_if(grant::holds_grants),
                connection::send_to_server.run_if(in_session),
            )
                .chain()
                .in_set(AmbitSystems::Send)
                .ambiguous_with(AmbitSystems::Send),
        )
        .add_systems(
            AfterLast,
            close_on_exit
                .run_if(on_message::<AppExit>.and_then(in_session))
                .in_set(CloseOnExit)
                .ambiguous_with(CloseOnExit),
        );
    }
}

pub(crate) fn start(world: &mut World, connect: Connect) {
    let address = connect.address().unwrap_or_else(|| "the server".into());
    if world
        .get_resource::<Suspended>()
        .is_some_and(|suspended| !suspended.may_resume_at(&address, connect.has_token()))
    {
        resume::give_up(world);
    }
    world.insert_resource(Role::Connecting);
    world.resource_mut::<NetIds>().set_client(true);
    world.insert_resource(ClientSession {
        local_client: None,
        clock: ClockSync::default(),
        outbox: Outbox::default(),
        actions: ClientActions::default(),
        grants: HeldGrants::default(),
        journey: default(),
        gate: Gate::default(),
        pings: default(),
        ending: None,
        address,
        has_token: connect.has_token(),
        waited: Duration::ZERO,
        said_hello: false,
        ticket: None,
        inbox: Inbox::new(world.resource::<Registry>().kinds()),
        joiner: Reassembler::new(MAX_MESSAGE_BYTES),
        references: references::References::default(),
        letters: Vec::new(),
    });
    if let Err(cause) = transport::open_client(world, connect) {
        let cause = format!("{cause}; give a host and a port, such as 127.0.0.1:5000");
        stop(world, DisconnectReason::Transport(cause));
    }
}

pub(crate) fn stop(world: &mut World, reason: DisconnectReason) {
    use DisconnectReason::*;

    let is_final = matches!(reason, Requested | Refused(_) | Malformed(_));
    if is_final {
        resume::give_up(world);
    }
    if !world.contains_resource::<ClientSession>() {
        return;
    }
    match reason {
        Requested => close_after_flushing(world),
        _ if is_final => transport::close(world, Farewell::Send),
        // A farewell would tell the server to give up this client's place at once.
        _ => transport::close(world, Farewell::Withhold),
    }
    let Some(session) = world.remove_resource::<ClientSession>() else { return };
    world.insert_resource(Role::Idle);
    let next_number = session.actions.next_number;
    let unanswered = action::wind_up(world, session.actions);
    match session.ticket.filter(|ticket| !is_final && !ticket.grace.is_zero()) {
        Some(ticket) => {
            let since = world.resource::<Time<Real>>().elapsed();
            world.insert_resource(Suspended {
                addresses: [session.address.clone(), session.journey.address.unwrap_or_default()],
                had_token: session.has_token,
                ticket,
                first_unanswered: unanswered.first().map_or(next_number, |action| action.number),
                unanswered,
                since,
            });
        }
        None => resume::reject_all(world, unanswered),
    }

    replicas::announce_session_end(world);
    let mut from_the_server = query_all::<Entity, Or<(With<Replica>, With<OutOfView>)>>(world);
    let entities: Vec<_> = from_the_server.iter(world).chain(session.local_client).collect();
    entities.into_iter().for_each(|entity| despawn(world, entity));
    world.resource_mut::<NetIds>().set_client(false);
    if session.local_client.is_none() && reason != Requested {
        AmbitError::Connect { address: session.address, reason: reason.clone() }.report(world);
    }
    world.trigger(Disconnected { reason });
}

/// Closes the transport once all that the game has sent or written has reached the server.
fn close_after_flushing(world: &mut World) {
    world.resource_mut::<ClientSession>().grants.hasten();
    run_nested(world, grant::send_writes);
    let linger = world.resource::<AmbitSettings>().linger;
    let now = world.resource::<Time<Real>>().elapsed();
    let (outbox, handoff) = journey::take_unsent(world);
    let session = world.resource_mut::<ClientSession>().into_inner();
    let flush = Flush::new(std::mem::take(&mut session.gate), outbox, linger, now);
    transport::close_client(world, flush, handoff);
}

/// The game sees no `Disconnected`, since it has not asked for one.
fn close_on_exit(world: &mut World) {
    if transport::uses_udp(world) {
        close_after_flushing(world);
        // If the app runs on after all, the session times out on a transport that carries nothing.
        _ = transport::open_client(world, Connect::custom_transport());
    }
}

/// Despawns, unless a parent or the game already has.
fn despawn(world: &mut World, entity: Entity) {
    _ = world.get_entity_mut(entity).map(EntityWorldMut::despawn);
}
