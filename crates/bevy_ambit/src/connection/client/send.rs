//! Pings, says hello, and turns the outbox into packets.

use ambit_core::wire::{
    bundle::Bundler,
    messages::{Ping, WireMessage},
};
use bevy::prelude::*;
use bevy_renet::RenetClient;

use super::{resume::Suspended, session::ClientSession};
use crate::{
    connection::coalescing::CLIENT,
    io::{
        packets::{ClientQueues, THE_SERVER},
        transport::LastSession,
    },
    shared::{registry::Registry, stats::AmbitStats},
};

/// With this much to acknowledge, the server's window may be what holds it back, so a client does not wait.
const MOST_UNANSWERED_BYTES: usize = 4 << 10;

pub(crate) fn send_to_server(
    session: ResMut<ClientSession>,
    mut renet: ResMut<RenetClient>,
    mut queues: ResMut<ClientQueues>,
    mut stats: ResMut<AmbitStats>,
    suspended: Option<Res<Suspended>>,
    registry: Res<Registry>,
    last_session: LastSession,
    time: Res<Time<Real>>,
) {
    let (session, now) = (session.into_inner(), time.elapsed());
    if session.migration.holds_actions() {
        session.outbox.drain_unreliable(|_| {});
    }
    if !renet.is_connected() {
        return;
    }
    let is_extra = session.pings.poll_extra(now, session.migration.suspects_server());
    if session.clock.poll_ping(now) || is_extra {
        session.direct_outbox().unreliable(&Ping { sent: now.as_micros() as u64 }.encode());
    }
    // Replicas and actions mean nothing without the clock, so joining waits for it. It also
    // waits for the last session's connection, which it could otherwise replace too soon.
    if !session.said_hello && !last_session.is_draining() && session.clock.round_trip().is_some() {
        session.said_hello = true;
        let own = session.resume_token.map(|token| (token.key, session.first_unanswered));
        let lost = suspended.map(|suspended| (suspended.token.key, suspended.first_unanswered));
        let hello = session.hello(&registry, own.or(lost));
        session.direct_outbox().reliable(&hello);
    }
    // Whatever no transport has taken is lost.
    queues.packets.departures.clear();
    let outbox = session.migration.direct.as_mut().unwrap_or(&mut session.outbox);
    let can_wait = session.reliability.is_bundled
        && !outbox.is_urgent()
        && !session.reliability.is_timer_due(now)
        && session.unanswered_bytes < MOST_UNANSWERED_BYTES;
    let has_acks = !outbox.is_empty() || session.reliability.owes_ack();
    if can_wait && (!has_acks || session.coalescing.poll_wait(&CLIENT, now, time.delta())) {
        return;
    }
    if outbox.has_reliable() {
        session.coalescing.note_traffic(now);
    }
    session.coalescing.note_flush();
    session.unanswered_bytes = 0;
    let out = Bundler::new(&mut queues.packets.departures, THE_SERVER);
    stats.payload_bytes_sent += session.reliability.send(&mut renet.0, outbox, out, now) as u64;
}
