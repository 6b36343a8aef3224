//! Turns each connection's outbox into packets.

use std::time::Duration;

use ambit_core::{
    cache,
    wire::{bundle::Bundler, packet_buffer::PacketBuffer},
};
use bevy::prelude::*;
use bevy_renet::RenetServer;

use super::{
    connection::{Connection, Timers},
    peers::PeerChanges,
};
use crate::{
    connection::{channels::Outbox, coalescing::SERVER},
    io::packets::ServerQueues,
    shared::stats::AmbitStats,
};

/// Whether the server sends nothing to any client, so that they look for another. A cluster's server that
/// may have been replaced must tell its clients nothing.
#[derive(Resource, Default)]
pub struct SendingPaused(pub bool);

pub(crate) fn send_to_clients(
    mut renet: ResMut<RenetServer>,
    mut connections: Query<(&mut Connection, &mut Timers)>,
    mut queues: ResMut<ServerQueues>,
    mut changes: ResMut<PeerChanges>,
    mut stats: ResMut<AmbitStats>,
    time: Res<Time<Real>>,
    mute: Res<SendingPaused>,
) {
    let now = time.elapsed();
    let has_renet_changed = renet.is_changed();
    let renet = renet.bypass_change_detection();
    // Whatever no transport has taken is lost.
    queues.packets.departures.clear();
    let busy = connections
        .iter_mut()
        .filter(|(connection, timers)| connection.is_changed() || timers.send_at <= now);
    cache::in_batches(busy, |batch, next| {
        for (connection, _) in &*batch {
            connection.prefetch_buffers();
        }
        for (connection, _) in next {
            cache::prefetch(&**connection);
        }
        for (connection, timers) in batch {
            let has_messages = |connection: &Connection| {
                !connection.outbox.is_empty() || connection.barrier.is_some()
            };
            if !mute.0 && (has_messages(connection) || connection.reliability.is_due(now)) {
                stats.payload_bytes_sent +=
                    send(connection, renet, &mut queues.packets.departures, &time) as u64;
            }
            timers.send_at = if has_messages(connection) {
                Duration::ZERO
            } else {
                connection.reliability.next_due()
            };
            timers.is_settled = connection.is_settled();
        }
    });
    changes.end_frame(renet, &mut queues, has_renet_changed);
}

/// Returns the bytes of the messages that have gone.
fn send(
    connection: &mut Connection,
    renet: &mut RenetServer,
    departures: &mut PacketBuffer<u64>,
    time: &Time<Real>,
) -> usize {
    let (Connection { id, reliability, coalescing, outbox, barrier, .. }, now) =
        (connection, time.elapsed());
    let is_urgent = outbox.is_urgent() || reliability.owes_ack() || barrier.is_some();
    let waits =
        !is_urgent && (outbox.is_empty() || coalescing.poll_wait(&SERVER, now, time.delta()));
    let outbox = if waits {
        // Only retransmissions may go.
        &mut Outbox::default()
    } else {
        coalescing.note_flush();
        coalescing.note_traffic(now);
        barrier.as_mut().map_or(outbox, |barrier| &mut barrier.ready)
    };
    reliability.send(&mut (&mut renet.0, *id), outbox, Bundler::new(departures, *id), now)
}
