//! Starts a client's session, and ends it.

use ambit_core::wire::fragment::Reassembler;
use bevy::prelude::*;

use super::{
    hooks::{Connecting, Disconnecting, SendHeld, SessionEnded},
    migration::settle_migration,
    resume::{Suspended, abandon_resume},
    session::{ClientSession, MAX_JOINED_FROM_SERVER},
};
use crate::{
    connection::{
        channels::Outbox,
        drains::UnfinishedHandoff,
        events::Disconnected,
        flush::Flush,
        link::{Link, close_link},
    },
    io::{drain::DisconnectPacket, options::Connect, transport::SessionTransport},
    shared::{
        error::AmbitError,
        hooks::{run_hooks, run_hooks_later},
        registry::Registry,
        role::{DisconnectReason, Role},
        settings::AmbitSettings,
        steps::run_nested,
        systems::{call, call_later},
    },
};

/// No real address is longer. One that is may be a token's text, given by mistake, whose keys must not be logged.
const MAX_ADDRESS_BYTES: usize = 512;

pub(crate) fn start_client(
    In(connect): In<Connect>,
    suspended: Option<Res<Suspended>>,
    mut commands: Commands,
) {
    let mut address = connect.address().unwrap_or_else(|| "the server".into());
    address.truncate(address.floor_char_boundary(MAX_ADDRESS_BYTES));
    debug!(address, "connecting");
    if suspended.is_some_and(|suspended| !suspended.may_resume_at(&address, connect.has_token())) {
        abandon_resume(&mut commands);
    }
    commands.insert_resource(Role::Connecting);
    commands.insert_resource(ClientSession::new(address, connect.has_token()));
    commands.queue(run_hooks_later(Connecting));
    commands.queue(move |world: &mut World| {
        if let Err(cause) = call(world, open_client_link, connect) {
            let cause = match cause.kind() {
                // A transport's own error names its cure.
                std::io::ErrorKind::Other => cause.to_string(),
                _ => format!("{cause}; give a host and a port, such as 127.0.0.1:5000"),
            };
            stop_client(world, DisconnectReason::Transport(cause));
        }
    });
}

fn open_client_link(In(connect): In<Connect>, mut link: Link) -> std::io::Result<()> {
    link.open_client(connect)
}

pub(crate) fn stop_client(world: &mut World, reason: DisconnectReason) {
    use DisconnectReason::*;
    let is_final = matches!(reason, Requested | Refused(_) | Malformed(_));
    if is_final {
        abandon_resume(&mut world.commands());
        world.flush();
    }
    if !world.contains_resource::<ClientSession>() {
        return;
    }
    debug!(%reason, "session ended");
    match reason {
        Requested => call(world, close_after_flushing, ()),
        _ if is_final => call(world, close_link, DisconnectPacket::Send),
        // A disconnect packet would tell the server to give up this client's session at once.
        _ => call(world, close_link, DisconnectPacket::Withhold),
    }
    let Some(session) = world.remove_resource::<ClientSession>() else { return };
    world.insert_resource(Role::Idle);
    let token = session.resume_token.filter(|token| !is_final && !token.grace.is_zero());
    let ended = run_hooks(world, SessionEnded { may_resume: token.is_some(), first_unanswered: 0 });
    if let Some(token) = token {
        world.insert_resource(Suspended {
            addresses: [session.address.clone(), session.migration.address.unwrap_or_default()],
            had_token: session.has_token,
            token,
            first_unanswered: ended.first_unanswered,
            since: world.resource::<Time<Real>>().elapsed(),
        });
    }
    if let Some(client) = session.local_client {
        _ = world.try_despawn(client);
    } else if reason != Requested {
        AmbitError::Connect { address: session.address, reason: reason.clone() }.report(world);
    }
    world.trigger(Disconnected { reason });
}

/// Closes the link once all that the game has sent or written has reached the server.
fn close_after_flushing(mut commands: Commands) {
    commands.queue(|world: &mut World| {
        run_nested(world, |world: &mut World| {
            run_hooks(world, Disconnecting);
        })
    });
    commands.queue(call_later(flush_and_close, ()));
}

fn flush_and_close(
    _: In<()>,
    mut session: ResMut<ClientSession>,
    registry: Res<Registry>,
    mut commands: Commands,
) {
    let Some(token) = session.resume_token else {
        return commands.queue(call_later(close_with, None));
    };
    if !session.migration.is_committed() {
        settle_migration(&mut session, &mut commands);
        return commands.queue(call_later(close_with, None));
    }
    // Only the next server can take the rest, so the move must be finished first.
    let hello = session.hello(&registry, Some((token.key, session.first_unanswered)));
    let mut outbox = session.migration.direct.replace(Outbox::default()).unwrap_or_default();
    if !session.said_hello {
        outbox.reliable(&hello);
    }
    // A server that fell silent may have lost earlier actions, which these must not overtake.
    if !session.migration.has_lost_link {
        commands.queue(run_hooks_later(SendHeld));
    }
    commands.queue(call_later(close_with, Some((outbox, hello))));
}

/// During a move, it takes what may go to the present server now, and the hello for the next.
fn close_with(
    In(moving): In<Option<(Outbox, Vec<u8>)>>,
    mut session: ResMut<ClientSession>,
    mut link: Link,
    settings: Res<AmbitSettings>,
    time: Res<Time<Real>>,
) {
    session.merge_outboxes();
    let rest = std::mem::take(&mut session.outbox);
    let (outbox, handoff) = match moving {
        Some((outbox, hello)) => {
            let has_next = !session.migration.is_between_servers() && link.transport.has_standby();
            let reassembler = std::mem::replace(
                &mut session.reassembler,
                Reassembler::new(MAX_JOINED_FROM_SERVER),
            );
            (
                outbox,
                Some(UnfinishedHandoff {
                    held: rest,
                    next_hello: has_next.then_some(hello),
                    reassembler,
                }),
            )
        }
        None if session.resume_token.is_some() => (rest, None),
        None => (Outbox::default(), None),
    };
    if handoff.as_ref().is_none_or(|handoff| handoff.next_hello.is_none()) {
        link.transport.drop_standby();
    }
    let flush = Flush::new(
        std::mem::take(&mut session.reliability),
        outbox,
        settings.linger,
        time.elapsed(),
    );
    link.close_client_after(flush, handoff);
}

/// The game sees no `Disconnected`, since it has not asked for one.
pub(crate) fn close_client_on_exit(transport: SessionTransport, mut commands: Commands) {
    if transport.owns_socket() {
        commands.run_system_cached(close_after_flushing);
        // If the app runs on after all, the session times out on a transport that carries nothing.
        commands
            .run_system_cached(|mut link: Link| _ = link.open_client(Connect::custom_transport()));
    }
}
