//! Ends a server's connections so that what has been sent to them still arrives.

use bevy::prelude::*;

use super::{Connection, Seat, Viewing, clients, connection::Connections};
use crate::{
    AmbitSettings, Client, DisconnectReason, WorldClock,
    border::Border,
    journal::{self, Journal},
    message::Mail,
    transport::{self, Farewell, Flushes},
};

/// Keeps a despawned client's connection until its messages have arrived.
pub(super) fn outlive_client(
    despawn: On<Despawn, Seat>,
    mut seats: Query<&mut Seat>,
    mut mail: Query<(&mut Mail, &Viewing)>,
    mut connections: Query<&mut Connection>,
    clock: Res<WorldClock>,
) {
    if let Ok(mut seat) = seats.get_mut(despawn.entity)
        && let Some(entity) = seat.connection.take()
        && let Ok(mut connection) = connections.get_mut(entity)
    {
        if let Ok((mut mail, viewing)) = mail.get_mut(despawn.entity) {
            mail.flush(&mut viewing.lock(), &mut connection);
        }
        connection.close(clock.now());
    }
}

/// Makes every client leave, closes the store, and then the transport.
pub(super) fn end_session(world: &mut World) {
    clients::deliver_last_mail(world);
    let mut everyone = world.query_filtered::<Entity, With<Client>>();
    for client in Vec::from_iter(everyone.iter(world)) {
        clients::see_off(world, client, DisconnectReason::Requested);
        _ = world.try_despawn(client);
    }
    world.flush();
    let is_mute = is_mute(world);
    hold_what_is_not_stored(world);
    journal::once_stored(world, |world, stored| {
        if stored.is_ok() {
            for mut connection in world.query::<&mut Connection>().iter_mut(world) {
                connection.release_up_to(u64::MAX, 0);
            }
        }
    });
    journal::StoreHooks::close(world);
    let flushes = if is_mute { Flushes::new() } else { take_flushes(world) };
    // They are unlisted first, since despawning a listed connection cuts it off.
    let ended = std::mem::take(&mut world.resource_mut::<Connections>().0);
    let mut ended = Vec::from_iter(ended);
    ended.sort_unstable_by_key(|(peer, _)| *peer);
    for (_, connection) in ended {
        _ = world.try_despawn(connection);
    }
    transport::close_server(world, flushes, Some(Farewell::Send));
}

/// Leaves the session as it is, for a store to save, and gives up only its connections.
pub(super) fn close_on_exit(world: &mut World) {
    if transport::uses_udp(world) && !is_mute(world) {
        clients::deliver_last_mail(world);
        world.run_system_cached(flush_all_mail).expect("it needs no resource");
        hold_what_is_not_stored(world);
        let flushes = take_flushes(world);
        transport::close_server(world, flushes, None);
    }
}

/// A cluster's server that may have been replaced must tell its clients nothing.
fn is_mute(world: &World) -> bool {
    world.get_resource::<Border>().is_some_and(|border| border.is_mute)
}

fn hold_what_is_not_stored(world: &mut World) {
    world.try_resource_scope(|world, journal: Mut<Journal>| {
        for mut connection in world.query::<&mut Connection>().iter_mut(world) {
            let (stored, everyone_needs) = journal.progress(connection.welcome_needs_cut);
            connection.release_up_to(stored, everyone_needs);
        }
    });
}

/// Sends the reliable messages that still wait for their entities, since no round will follow.
fn flush_all_mail(
    mut clients: Query<(&Seat, &mut Mail, &Viewing)>,
    mut connections: Query<&mut Connection>,
) {
    for (seat, mut mail, viewing) in &mut clients {
        if let Some(mut connection) = seat.connection.and_then(|it| connections.get_mut(it).ok()) {
            mail.flush(&mut viewing.lock(), &mut connection);
        }
    }
}

fn take_flushes(world: &mut World) -> Flushes {
    let linger = world.resource::<AmbitSettings>().linger;
    let now = world.resource::<Time<Real>>().elapsed();
    let mut connections = world.query::<&mut Connection>();
    connections.iter_mut(world).map(|mut open| (open.id, open.take_flush(linger, now))).collect()
}
