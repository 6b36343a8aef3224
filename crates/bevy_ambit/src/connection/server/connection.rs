//! A remote peer's connection, from the transport's first word of it to its last packet.

use std::time::Duration;

use ambit_core::{
    cache,
    congestion::SharedCongestion,
    limiter::Limiter,
    wire::{
        MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES,
        fragment::Reassembler,
        messages::{Refused, WireMessage},
    },
};
use bevy::{
    ecs::{lifecycle::HookContext, system::SystemParam, world::DeferredWorld},
    platform::{collections::HashMap, hash::RandomState},
    prelude::*,
};
use bevy_renet::RenetServer;

use super::{barrier::SendBarrier, session::Session};
use crate::{
    connection::{
        channels::{Channel, Outbox},
        coalescing::Coalescing,
        flush::Flush,
        reliability::Reliability,
    },
    io::token::PlayerId,
    shared::role::DisconnectReason,
};

/// Room for the largest request with its entities, or for a manifest of a few thousand types.
const MAX_JOINED_BYTES: usize = 8 * MAX_REQUEST_BYTES;
/// How long a peer is kept after its last message, so that the end does not overtake that.
const LINGER: Duration = Duration::from_secs(2);
/// In how many frames after that it is sent the reason unreliably, past whatever holds that up.
const REFUSAL_REPEATS: usize = 3;
/// How long it is kept after the last of those, so that the end does not overtake them.
const LAST_LINGER: Duration = Duration::from_secs(1);

/// Despawning its entity disconnects the peer.
#[derive(Component)]
#[require(Timers)]
#[component(on_remove = disconnect_peer)]
pub(crate) struct Connection {
    pub outbox: Outbox,
    /// More waits to go to it than is allowed.
    pub too_slow: bool,

    /// It has said hello, and waits for a cluster to find its place.
    pub is_queueing: bool,
    /// It has reached the other server that it was told to approach.
    pub is_ready_to_move: bool,
    /// How often it has been told to approach one, or to stay.
    pub redirects: u32,
    /// Exists while any of its messages wait for a store.
    pub barrier: Option<Box<SendBarrier>>,
    pub(super) id: u64,
    pub(super) reliability: Reliability,
    /// What it has done in this frame that ends it.
    pub(super) fault: Option<Box<DisconnectReason>>,
    /// Who the transport says that it is.
    pub(super) player: Option<PlayerId>,
    /// `None` before it has joined, and after it has been refused.
    pub(super) client: Option<Entity>,
    pub(super) said_hello: bool,

    closes_at: Option<Duration>,
    refusal: Option<Box<Refusal>>,
    pub(super) reassembler: Reassembler,
    pub(super) requests: Limiter,
    pub(super) bytes: Limiter,
}

/// When a [`Connection`] next needs attention. It is small, so that a frame need not read the idle ones.
#[derive(Component, Default)]
pub(crate) struct Timers {
    /// Once it has joined, how long it has been silent; before that, how long joining has taken.
    pub(super) waited: Duration,
    /// Unless the connection changes, it has nothing to send before this real time.
    pub(super) send_at: Duration,
    /// Whether it was last found with messages that wait for company, and with no others.
    pub(super) is_coalescing: bool,
    pub(super) coalescing: Coalescing,
    /// Whether it was last found open and within its limits, with a transport that brings its packets here.
    pub(super) is_settled: bool,
}

impl Timers {
    /// Call it when something from the peer has been read.
    pub(super) fn note_packet(&mut self, connection: &Connection) {
        if connection.client.is_some() || connection.is_queueing {
            self.waited = Duration::ZERO;
        }
        self.is_settled &= connection.fault.is_none();
    }
}

/// Why a peer is refused, and how often it is still to be told so unreliably.
struct Refusal {
    message: Vec<u8>,
    repeats_left: usize,
}

impl Connection {
    /// `is_bundled` says whether its packets pass through Ambit's queues.
    pub(super) fn new(id: u64, player: Option<PlayerId>, is_bundled: bool) -> Self {
        Self {
            outbox: Outbox::default(),
            too_slow: false,
            is_queueing: false,
            is_ready_to_move: false,
            redirects: 0,
            barrier: None,
            id,
            reliability: Reliability::new(is_bundled),
            fault: None,
            player,
            client: None,
            said_hello: false,

            closes_at: None,
            refusal: None,
            reassembler: Reassembler::new(MAX_JOINED_BYTES),
            requests: Limiter::default(),
            bytes: Limiter::default(),
        }
    }

    /// About how much later than on an idle link a reliable message would arrive. `now` is real time.
    pub fn lag(&self, now: Duration) -> Duration {
        self.reliability.lag(&self.outbox, now)
    }

    /// Its one view of its link, which the client's viewer shares.
    pub fn congestion(&self) -> SharedCongestion {
        self.reliability.congestion.clone()
    }

    /// Ends it at the end of the next frame's reading.
    pub fn fail(&mut self, reason: DisconnectReason) {
        self.fault.get_or_insert_with(|| Box::new(reason));
    }

    /// For what tells nothing of the world, and so need not wait for a store.
    pub(super) fn prompt_outbox(&mut self) -> &mut Outbox {
        self.barrier.as_mut().map_or(&mut self.outbox, |barrier| &mut barrier.ready)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.outbox.is_overfull()
            || self.barrier.as_ref().is_some_and(|barrier| barrier.is_overfull())
    }

    /// Whether only a timeout or a packet could end it.
    pub(super) fn is_settled(&self) -> bool {
        self.reliability.is_bundled
            && self.fault.is_none()
            && !self.is_closing()
            && !self.too_slow
            && !self.is_overfull()
    }

    pub fn is_closing(&self) -> bool {
        self.closes_at.is_some()
    }

    /// Closes it once a last message has had time to arrive.
    #[cfg(feature = "sharding")]
    pub fn close_with(&mut self, message: &impl WireMessage, now: Duration) {
        self.client = None;
        self.closes_at = Some(now + LINGER);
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
        if self.refusal.is_some() {
            return !self.repeat_refusal(now);
        }
        overdue >= linger
            || (self.barrier.is_none()
                && self.reliability.is_flushed(&(&mut renet.0, self.id), &self.outbox))
    }

    /// Takes what may still go to the peer once the session has ended.
    pub(super) fn take_flush(&mut self, linger: Duration, now: Duration) -> Flush {
        let outbox = std::mem::take(self.prompt_outbox());
        Flush::new(std::mem::take(&mut self.reliability), outbox, linger, now)
    }

    pub(super) fn refuse(&mut self, reason: String, now: Duration) {
        self.client = None;
        if self.refusal.is_none() {
            self.closes_at = Some(now + LINGER);
            let message = Refused { reason }.encode();
            self.outbox.reliable(&message);
            let repeats_left = if message.len() <= MAX_MESSAGE_BYTES { REFUSAL_REPEATS } else { 0 };
            self.refusal = Some(Box::new(Refusal { message, repeats_left }));
        }
    }

    /// Tells a refused peer why once more. Returns false if that has been done often enough.
    fn repeat_refusal(&mut self, now: Duration) -> bool {
        let Some(refusal) = self.refusal.as_mut().filter(|refusal| refusal.repeats_left > 0) else {
            return false;
        };
        let outbox = self.barrier.as_mut().map_or(&mut self.outbox, |barrier| &mut barrier.ready);
        outbox.unreliable(&refusal.message);
        refusal.repeats_left -= 1;
        if refusal.repeats_left == 0 {
            self.closes_at = Some(now + LAST_LINGER);
        }
        true
    }
}

#[derive(Resource, Default)]
pub(crate) struct Connections(pub HashMap<u64, Entity, RandomState>);

fn disconnect_peer(mut world: DeferredWorld, context: HookContext) {
    let Some(&Connection { id, .. }) = world.get(context.entity) else { return };
    // If the transport closed it, the id may already belong to a new connection.
    if world.resource::<Connections>().0.get(&id) == Some(&context.entity) {
        world.resource_mut::<Connections>().0.remove(&id);
        if let Some(mut renet) = world.get_resource_mut::<RenetServer>() {
            renet.disconnect(id);
        }
    }
}

/// [Fetches](cache) what adding a message on a channel to these connections reads.
pub(crate) fn prefetch_outboxes(
    connections: &Query<&Connection>,
    channel: Channel,
    entities: impl Iterator<Item = Entity> + Clone,
) {
    for connection in connections.iter_many(entities.clone()) {
        cache::prefetch(&connection.outbox);
    }
    for connection in connections.iter_many(entities) {
        connection.outbox.prefetch_buffer(channel);
    }
}

/// Sends to remote clients, by their `Client` entities.
#[derive(SystemParam)]
pub(crate) struct ClientConnections<'w, 's> {
    sessions: Query<'w, 's, &'static Session>,
    connections: Query<'w, 's, &'static mut Connection>,
}

impl ClientConnections<'_, '_> {
    /// `None` for a client that is away, or is the app's own player.
    pub fn get_mut(&mut self, client: Entity) -> Option<Mut<'_, Connection>> {
        self.connections.get_mut(self.sessions.get(client).ok()?.connection?).ok()
    }

    /// By the connection's own entity.
    pub fn by_entity(&mut self, connection: Entity) -> Option<Mut<'_, Connection>> {
        self.connections.get_mut(connection).ok()
    }

    /// For reliable messages, by the connections' own entities. See [`prefetch_outboxes`].
    pub fn prefetch_outboxes(&self, entities: impl Iterator<Item = Entity> + Clone) {
        prefetch_outboxes(&self.connections.as_readonly(), Channel::Reliable, entities);
    }

    /// Sends reliably, unless the client is away.
    pub fn send(&mut self, client: Entity, message: &impl WireMessage) {
        if let Some(mut connection) = self.get_mut(client) {
            connection.outbox.reliable(&message.encode());
        }
    }
}
