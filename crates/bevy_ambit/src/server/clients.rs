//! Clients dropping out and leaving, and a host's own player joining.

use bevy::prelude::*;

use super::{Connection, Seat, Viewing};
use crate::{
    AmbitSettings, Away, Client, ClientJoined, ClientLeft, DisconnectReason, Grants, LocalClient,
    WorldClock, action, grant,
    message::{Mail, deliver_mail},
    transport::PeerId,
    turn::step,
};

pub(super) fn admit_local(world: &mut World) -> Entity {
    let client = world.spawn((Client, LocalClient)).id();
    world.entity_mut(client).insert((Viewing::new(client, None), Mail::default()));
    world.trigger(ClientJoined { client });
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

/// Ends a connection. Its client is away if the link failed, and otherwise leaves.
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
    action::release_client(world, client);

    let grace = world.resource::<AmbitSettings>().reconnect_grace;
    if grace.is_zero() || !matches!(reason, TimedOut | TooSlow | Transport(_)) {
        return dismiss(world, client, reason);
    }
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
    let reason = DisconnectReason::Refused(reason);
    world.run_system_cached(deliver_mail).expect("its data always exists");
    match world.get::<Seat>(client).map(|seat| seat.connection) {
        Some(Some(connection)) => end_connection(world, connection, reason),
        Some(None) => dismiss(world, client, reason),
        None => {}
    }
}

pub(super) fn end_grace(
    away: Query<(Entity, &Away)>,
    clock: Res<WorldClock>,
    mut commands: Commands,
) {
    for (client, _) in away.iter().filter(|(_, away)| clock.now() >= away.until) {
        commands.queue(step(move |world| {
            if let Some(reason) = world.get::<Away>(client).map(|away| away.reason.clone()) {
                dismiss(world, client, reason);
            }
        }));
    }
}

/// Despawns a client, after telling the game, or a bare connection.
pub(super) fn dismiss(world: &mut World, peer: Entity, reason: DisconnectReason) {
    if world.get::<Client>(peer).is_some() {
        action::release_client(world, peer);
        world.get_mut::<Seat>(peer).into_iter().for_each(|mut seat| seat.dismissed = true);
        world.trigger(ClientLeft { client: peer, reason });
        world.flush();
    }
    _ = world.get_entity_mut(peer).map(EntityWorldMut::despawn);
}
