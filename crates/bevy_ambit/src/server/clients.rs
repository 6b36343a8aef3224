//! Clients dropping out and leaving, and a host's own player joining.

use std::time::Duration;

use bevy::prelude::*;

use super::{Connection, Seat, Viewing};
use crate::{
    AmbitSettings, Away, Client, ClientJoined, ClientLeft, DisconnectReason, Grants, LocalClient,
    WorldClock,
    action::{self, ServerActions},
    grant,
    message::{Mail, deliver_mail},
    session::run_nested,
    transport::PeerId,
    turn::step,
};

/// How long a client that has logged out stays for its actions that wait.
const LONGEST_LOGOUT: Duration = Duration::from_secs(5);

pub(super) fn admit_local(world: &mut World) -> Entity {
    let client = world.spawn((Client, LocalClient)).id();
    world.entity_mut(client).insert((Viewing::new(client, None, default()), Mail::default()));
    world.trigger(ClientJoined { client, is_resumed: false });
    client
}

/// Closes a connection, after telling the peer why if there is a `refusal`.
pub(super) fn hang_up(world: &mut World, connection: Entity, refusal: Option<String>) {
    let now = world.resource::<WorldClock>().now();
    match (world.get_mut::<Connection>(connection), refusal) {
        (Some(mut connection), Some(reason)) => connection.refuse(reason, now),
        (Some(_), None) => _ = world.despawn(connection),
        (None, _) => {}
    }
}

/// Ends a connection. Its client is away if the link failed, or until the actions that it sent before
/// logging out are decided. Otherwise it leaves.
pub(super) fn end_connection(world: &mut World, connection: Entity, reason: DisconnectReason) {
    use DisconnectReason::*;

    let client = world.get::<Connection>(connection).and_then(|connection| connection.client);
    let refusal = match &reason {
        Refused(why) => Some(why.clone()),
        Malformed(what) => Some(format!("this client broke the protocol: {what}")),
        _ => None,
    };
    hang_up(world, connection, refusal);
    let Some(client) = client else { return };
    let Some(mut seat) = world.get_mut::<Seat>(client) else { return };
    seat.connection = None;
    let grace = if reason == ClosedByPeer && world.resource::<ServerActions>().has_waiting(client) {
        action::stop_waiting_for(world, client);
        LONGEST_LOGOUT
    } else {
        action::release_client(world, client);
        let grace = world.resource::<AmbitSettings>().reconnect_grace;
        if grace.is_zero() || !matches!(reason, TimedOut | TooSlow | Transport(_)) {
            return dismiss(world, client, reason);
        }
        grace
    };
    let granted: Vec<_> =
        world.get::<Grants>(client).into_iter().flat_map(|grants| grants.iter()).collect();
    granted.into_iter().for_each(|entity| _ = world.get_entity_mut(entity).map(grant::release));
    let until = world.resource::<WorldClock>().now().saturating_add(grace);
    if let Ok(mut client) = world.get_entity_mut(client) {
        client.remove::<(Viewing, Mail, PeerId)>().insert(Away { until, reason });
    }
}

/// Makes a client leave, and tells it why.
pub(crate) fn kick(world: &mut World, client: Entity, reason: String) {
    let Some(&Seat { connection, .. }) = world.get(client) else { return };
    deliver_last_mail(world);
    see_off(world, client, DisconnectReason::Refused(reason.clone()));
    _ = world.try_despawn(client);
    if let Some(connection) = connection {
        hang_up(world, connection, Some(reason));
    }
}

/// Tells the game that a client is leaving, while the game's messages can still reach that client.
pub(super) fn see_off(world: &mut World, client: Entity, reason: DisconnectReason) {
    run_nested(world, move |world| announce_leaving(world, client, reason));
    if world.get::<Mail>(client).is_some_and(Mail::has_reliable) {
        deliver_last_mail(world);
    }
}

/// Passes the game's messages to the connections now, since the end of the frame is too late.
pub(super) fn deliver_last_mail(world: &mut World) {
    world.run_system_cached(deliver_mail).expect("its data always exists");
}

pub(super) fn end_grace(
    away: Query<(Entity, &Away)>,
    actions: Res<ServerActions>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    let is_over = |(client, away): &(Entity, &Away)| {
        clock.now() >= away.until || (has_logged_out(away) && !actions.has_waiting(*client))
    };
    for (client, _) in away.iter().filter(is_over) {
        commands.queue(step(move |world| {
            if let Some(reason) = world.get::<Away>(client).map(|away| away.reason.clone()) {
                dismiss(world, client, reason);
            }
        }));
    }
}

fn has_logged_out(away: &Away) -> bool {
    away.reason == DisconnectReason::ClosedByPeer
}

/// Makes a client leave now if it has logged out, since its player is about to join anew.
pub(super) fn finish_logout(world: &mut World, client: Entity) {
    if world.get::<Away>(client).is_some_and(has_logged_out) {
        dismiss(world, client, DisconnectReason::ClosedByPeer);
    }
}

/// Despawns a client that has no connection, after telling the game.
fn dismiss(world: &mut World, client: Entity, reason: DisconnectReason) {
    announce_leaving(world, client, reason);
    _ = world.try_despawn(client);
}

fn announce_leaving(world: &mut World, client: Entity, reason: DisconnectReason) {
    if world.get::<Client>(client).is_none() {
        return;
    }
    action::release_client(world, client);
    if let Some(mut seat) = world.get_mut::<Seat>(client) {
        seat.dismissed = true;
    }
    world.trigger(ClientLeft { client, reason });
    world.flush();
}
