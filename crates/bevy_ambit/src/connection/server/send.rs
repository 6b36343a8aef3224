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
    connection::{
        channels::Outbox,
        coalescing::{Coalescing, SERVER},
    },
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
    let busy = connections.iter_mut().filter_map(|(connection, mut timers)| {
        let is_busy = connection.is_changed()
            || timers.send_at <= now
            || (timers.is_coalescing && !timers.coalescing.poll_wait(&SERVER, now, time.delta()));
        is_busy.then(|| (connection, timers.into_inner()))
    });
    cache::in_batches(busy, |batch, next| {
        let mut turns = [Turn::Idle; cache::BATCH];
        for ((connection, timers), turn) in batch.iter_mut().zip(&mut turns).filter(|_| !mute.0) {
            *turn = take_turn(connection, &mut timers.coalescing, &time);
            if *turn != Turn::Idle {
                connection.reliability.prefetch();
                connection.outbox.prefetch_messages();
            }
        }
        for (connection, _) in next {
            cache::prefetch(&**connection);
        }
        for ((connection, timers), turn) in batch.iter_mut().zip(turns) {
            let departures = &mut queues.packets.departures;
            stats.payload_bytes_sent += send(connection, turn, renet, departures, now) as u64;
            timers.is_coalescing = turn == Turn::Idle && !mute.0 && has_messages(connection);
            timers.send_at = if has_messages(connection) && !timers.is_coalescing {
                Duration::ZERO
            } else {
                connection.reliability.next_due()
            };
            timers.is_settled = connection.is_settled();
        }
    });
    changes.end_frame(renet, &mut queues, has_renet_changed);
}

fn has_messages(connection: &Connection) -> bool {
    !connection.outbox.is_empty() || connection.barrier.is_some()
}

/// What a connection sends in this frame.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    Idle,
    /// Only retransmissions. Its messages wait for company.
    Retransmit,
    Flush,
}

/// It reads none of the connection's buffers, so those of one that waits are never fetched.
fn take_turn(connection: &Connection, coalescing: &mut Coalescing, time: &Time<Real>) -> Turn {
    let now = time.elapsed();
    if !has_messages(connection) && !connection.reliability.is_due(now) {
        return Turn::Idle;
    }
    let Connection { reliability, outbox, barrier, .. } = connection;
    let is_urgent = outbox.is_urgent() || reliability.owes_ack() || barrier.is_some();
    if is_urgent || !(outbox.is_empty() || coalescing.poll_wait(&SERVER, now, time.delta())) {
        coalescing.note_flush();
        coalescing.note_traffic(now);
        Turn::Flush
    } else if reliability.is_due(now) || !reliability.is_bundled {
        Turn::Retransmit
    } else {
        Turn::Idle
    }
}

/// Returns the bytes of the messages that have gone.
fn send(
    connection: &mut Mut<Connection>,
    turn: Turn,
    renet: &mut RenetServer,
    departures: &mut PacketBuffer<u64>,
    now: Duration,
) -> usize {
    if turn == Turn::Idle {
        return 0;
    }
    let Connection { id, reliability, outbox, barrier, .. } = &mut **connection;
    let outbox = match turn {
        Turn::Flush => barrier.as_mut().map_or(outbox, |barrier| &mut barrier.ready),
        _ => &mut Outbox::default(),
    };
    reliability.send(&mut (&mut renet.0, *id), outbox, Bundler::new(departures, *id), now)
}
