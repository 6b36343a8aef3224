//! A remote peer's connection, from the transport's first word of it to its last packet.

use std::time::Duration;

use ambit_core::{
    limiter::Limiter,
    wire::{
        MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES, bundle::Bundler, fragment::Reassembler,
        messages::ServerMessage,
    },
};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    platform::{collections::HashMap, hash::RandomState},
    prelude::*,
};
use bevy_renet::{RenetServer, RenetServerEvent, renet::ServerEvent};

use super::{clients, delay::Delay};
use crate::{
    AmbitSettings, AmbitStats, DisconnectReason, PlayerId,
    border::Border,
    journal::Journal,
    transport::{CustomLinger, Dock, Flush, Gate, Outbox},
    turn::step,
};

/// Room for the largest request with its entities, or for a manifest of a few thousand types.
const MAX_JOINED_BYTES: usize = 8 * MAX_REQUEST_BYTES;
/// How long a peer is kept after its last message, so that the end does not overtake that.
const LINGER: Duration = Duration::from_secs(2);
/// In how many frames after that it is sent the reason unreliably, past whatever holds that up.
const LAST_CALLS: usize = 3;
/// How long it is kept after the last of those, so that the end does not overtake them.
const LAST_LINGER: Duration = Duration::from_secs(1);
/// How far ahead of what has been read a client's reliable messages may be. renet counts only their
/// bytes, and a tiny one takes far more than that to hold.
const MAX_MESSAGES_AHEAD: u64 = 1 << 14;
/// How many connections there may be beyond `max_clients`, joining or being refused.
const SPARE_CONNECTIONS: usize = 1_024;

/// Despawning its entity disconnects the peer.
#[derive(Component)]
#[component(on_remove = hang_up)]
pub(crate) struct Connection {
    pub outbox: Outbox,
    /// More waits to go to it than is allowed.
    pub too_slow: bool,
    /// What is put in the outbox waits until this cut is stored.
    pub needs_cut: u64,
    /// Its welcome tells of an action in this cut, so it waits for that even if the store is failing.
    pub welcome_needs_cut: u64,
    /// It has said hello, and waits for a cluster to find its place.
    pub is_queueing: bool,
    /// It has reached the other server that it was told to approach.
    pub is_ready_to_move: bool,
    /// How often it has been told to approach one, or to stay.
    pub directions: u32,
    delay: Option<Box<Delay>>,
    pub(super) id: u64,
    pub(super) gate: Gate,
    /// What it has done in this frame that ends it.
    pub(super) fault: Option<Box<DisconnectReason>>,
    /// Who the transport says that it is.
    pub(super) player: Option<PlayerId>,
    /// `None` before it has joined, and after it has been refused.
    pub(super) client: Option<Entity>,
    pub(super) said_hello: bool,
    /// Once it has joined, how long it has been silent; before that, how long joining has taken.
    pub(super) waited: Duration,
    closes_at: Option<Duration>,
    is_refused: bool,
    last_calls: Vec<Vec<u8>>,
    pub(super) joiner: Reassembler,
    pub(super) requests: Limiter,
    pub(super) bytes: Limiter,
}

impl Connection {
    /// For what tells nothing of the world, and so need not wait for a store.
    pub(super) fn prompt_outbox(&mut self) -> &mut Outbox {
        self.delay.as_mut().map_or(&mut self.outbox, |delay| &mut delay.ready)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.outbox.is_overfull() || self.delay.as_ref().is_some_and(|delay| delay.is_overfull())
    }

    pub fn is_closing(&self) -> bool {
        self.closes_at.is_some()
    }

    /// Closes it once a last message has had time to arrive.
    pub fn close_with(&mut self, message: &ServerMessage, now: Duration) {
        (self.client, self.closes_at) = (None, Some(now + LINGER));
        self.outbox.reliable(&message.encode());
    }

    /// Closes it as soon as its reliable messages have arrived.
    pub(super) fn close(&mut self, now: Duration) {
        self.client = None;
        self.closes_at.get_or_insert(now);
    }

    /// Whether a connection that is closing has waited long enough. Call it once in a frame.
    pub(super) fn poll_closed(
        &mut self,
        renet: &mut RenetServer,
        now: Duration,
        linger: Duration,
    ) -> bool {
        let Some(overdue) = self.closes_at.and_then(|time| now.checked_sub(time)) else {
            return false;
        };
        if self.is_refused {
            return !self.repeat_refusal(now);
        }
        overdue >= linger
            || (self.delay.is_none() && Gate::is_flushed(&(&mut renet.0, self.id), &self.outbox))
    }

    /// Lets go what needs no later cut than `stored`, and keeps the rest back.
    pub(super) fn release_up_to(&mut self, stored: u64, everyone_needs: u64) {
        let needs = everyone_needs.max(self.needs_cut);
        if needs > stored || self.delay.is_some() {
            self.delay.get_or_insert_default().pass(&mut self.outbox, needs, stored);
        }
        if let Some(delay) = self.delay.take_if(|delay| delay.is_over()) {
            self.outbox = delay.ready;
        }
    }

    /// Takes what may still go to the peer once the session has ended.
    pub(super) fn take_flush(&mut self, linger: Duration, now: Duration) -> Flush {
        let outbox = std::mem::take(self.prompt_outbox());
        Flush::new(std::mem::take(&mut self.gate), outbox, linger, now)
    }

    pub(super) fn refuse(&mut self, reason: String, now: Duration) {
        self.client = None;
        if !std::mem::replace(&mut self.is_refused, true) {
            self.closes_at = Some(now + LINGER);
            let refusal = ServerMessage::Refused { reason }.encode();
            self.outbox.reliable(&refusal);
            if refusal.len() <= MAX_MESSAGE_BYTES {
                self.last_calls = vec![refusal; LAST_CALLS];
            }
        }
    }

    /// Tells a refused peer why once more. Returns false if that has been done often enough.
    fn repeat_refusal(&mut self, now: Duration) -> bool {
        let Some(refusal) = self.last_calls.pop() else { return false };
        self.prompt_outbox().unreliable(&refusal);
        if self.last_calls.is_empty() {
            self.closes_at = Some(now + LAST_LINGER);
        }
        true
    }
}

#[derive(Resource, Default)]
pub(super) struct Connections(pub HashMap<u64, Entity, RandomState>);

fn hang_up(mut world: DeferredWorld, context: HookContext) {
    let Some(&Connection { id, .. }) = world.get(context.entity) else { return };
    // If the transport closed it, the id may already belong to a new connection.
    if world.resource::<Connections>().0.get(&id) == Some(&context.entity) {
        world.resource_mut::<Connections>().0.remove(&id);
        if let Some(mut renet) = world.get_resource_mut::<RenetServer>() {
            renet.disconnect(id);
        }
    }
}

pub(super) fn track_connections(
    event: On<RenetServerEvent>,
    settings: Res<AmbitSettings>,
    mut renet: If<ResMut<RenetServer>>,
    mut connections: ResMut<Connections>,
    mut dock: ResMut<Dock>,
    lingering: Option<Res<CustomLinger>>,
    mut commands: Commands,
) {
    match event.0 {
        ServerEvent::ClientConnected { client_id: id } => {
            let opened = dock.opened.remove(&id);
            if lingering.is_some()
                || connections.0.len() >= settings.max_clients.saturating_add(SPARE_CONNECTIONS)
            {
                return renet.disconnect(id);
            }
            let connection = commands.spawn(Connection {
                outbox: Outbox::default(),
                too_slow: false,
                needs_cut: 0,
                welcome_needs_cut: 0,
                is_queueing: false,
                is_ready_to_move: false,
                directions: 0,
                delay: None,
                id,
                gate: Gate::new(opened.is_some(), MAX_MESSAGES_AHEAD),
                fault: None,
                player: opened.flatten(),
                client: None,
                said_hello: false,
                waited: Duration::ZERO,
                closes_at: None,
                is_refused: false,
                last_calls: Vec::new(),
                joiner: Reassembler::new(MAX_JOINED_BYTES),
                requests: Limiter::default(),
                bytes: Limiter::default(),
            });
            connections.0.insert(id, connection.id());
        }
        ServerEvent::ClientDisconnected { client_id: id, reason } => {
            let reason = dock.closed(id, reason);
            if let Some(connection) = connections.0.remove(&id) {
                commands.queue(step(move |world| {
                    clients::end_connection(world, connection, reason);
                    // There is nobody left to read a refusal.
                    _ = world.get_entity_mut(connection).map(EntityWorldMut::despawn);
                }));
            }
        }
    }
}

pub(super) fn send_to_clients(
    mut renet: ResMut<RenetServer>,
    mut connections: Query<&mut Connection>,
    mut dock: ResMut<Dock>,
    mut stats: ResMut<AmbitStats>,
    time: Res<Time<Real>>,
    journal: Option<Res<Journal>>,
    border: Option<Res<Border>>,
) {
    let now = time.elapsed();
    // Whatever no transport has taken is lost.
    dock.departures.clear();
    if border.is_some_and(|border| border.is_mute) {
        return dock.finish_closing(&mut renet);
    }
    let has_work =
        |it: &Mut<Connection>| !it.outbox.is_empty() || it.gate.is_due(now) || it.delay.is_some();
    for mut connection in connections.iter_mut().filter(has_work) {
        let progress = |journal: &Journal| journal.progress(connection.welcome_needs_cut);
        let (stored, everyone_needs) = journal.as_deref().map_or((u64::MAX, 0), progress);
        connection.release_up_to(stored, everyone_needs);
        let Connection { id, gate, outbox, delay, .. } = &mut *connection;
        let outbox = delay.as_mut().map_or(outbox, |delay| &mut delay.ready);
        let out = Bundler::new(&mut dock.departures, *id);
        stats.payload_bytes_sent += gate.send(&mut (&mut renet.0, *id), outbox, out, now) as u64;
    }
    dock.finish_closing(&mut renet);
}

/// Sends to a remote client, unless it is away.
pub(crate) fn send_reliably(world: &mut World, client: Entity, message: &ServerMessage) {
    let connection = world.get::<super::Seat>(client).and_then(|seat| seat.connection);
    if let Some(mut connection) =
        connection.and_then(|connection| world.get_mut::<Connection>(connection))
    {
        connection.outbox.reliable(&message.encode());
    }
}

/// About how much later than on an idle link a reliable message would reach the client.
pub(crate) fn lag_of(world: &World, client: Entity) -> Duration {
    let connection = world.get::<super::Seat>(client).and_then(|seat| seat.connection);
    let Some(it) = connection.and_then(|it| world.get::<Connection>(it)) else { return default() };
    it.gate.lag(&it.outbox, world.resource::<Time<Real>>().elapsed())
}
