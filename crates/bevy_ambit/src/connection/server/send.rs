//! Turns each connection's outbox into packets.

use ambit_core::wire::bundle::Bundler;
use bevy::prelude::*;
use bevy_renet::RenetServer;

use super::{connection::Connection, peers::PeerChanges};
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
    mut connections: Query<&mut Connection>,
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
    let has_work = |connection: &Mut<Connection>| {
        !connection.outbox.is_empty()
            || connection.reliability.is_due(now)
            || connection.barrier.is_some()
    };
    if !mute.0 {
        for connection in connections.iter_mut().filter(has_work) {
            let Connection { id, reliability, coalescing, outbox, barrier, .. } =
                connection.into_inner();
            let is_urgent = outbox.is_urgent() || reliability.owes_ack() || barrier.is_some();
            let waits = !is_urgent
                && (outbox.is_empty() || coalescing.poll_wait(&SERVER, now, time.delta()));
            let outbox = if waits {
                // Only retransmissions may go.
                &mut Outbox::default()
            } else {
                coalescing.note_flush();
                coalescing.note_traffic(now);
                barrier.as_mut().map_or(outbox, |barrier| &mut barrier.ready)
            };
            let out = Bundler::new(&mut queues.packets.departures, *id);
            stats.payload_bytes_sent +=
                reliability.send(&mut (&mut renet.0, *id), outbox, out, now) as u64;
        }
    }
    changes.end_frame(renet, &mut queues, has_renet_changed);
}
