//! The state of a client's session.

use std::time::Duration;

use ambit_core::{
    clock::ClockSync,
    codec,
    wire::{
        MAX_ENTITY_BYTES,
        fragment::Reassembler,
        messages::{Hello, Introduction, PROTOCOL_VERSION, SessionKey, WireMessage},
    },
};
use bevy::prelude::*;

use super::{migration::Migration, pings::ExtraPings};
use crate::{
    connection::{channels::Outbox, coalescing::Coalescing, reliability::Reliability},
    shared::{clock::WorldClock, registry::Registry, role::DisconnectReason},
};

/// Room for the largest commit or message, with its framing.
pub(crate) const MAX_JOINED_FROM_SERVER: usize = 2 * MAX_ENTITY_BYTES;

/// Exists from `connect` until the session ends.
#[derive(Resource)]
pub(crate) struct ClientSession {
    /// `None` until the server's welcome.
    pub local_client: Option<Entity>,
    pub outbox: Outbox,
    pub migration: Migration,
    /// What the next hello gives as the oldest unanswered action. The layer above keeps it current until then.
    pub first_unanswered: u64,
    /// Whether the game has been given messages in this frame, which it should read before the session ends.
    pub has_new_messages: bool,
    pub said_hello: bool,
    /// Whether a layer has work left for the next frame, even if that brings no message.
    needs_applying: bool,
    pub(super) clock: ClockSync,
    pub(super) reliability: Reliability,
    pub(super) pings: ExtraPings,
    pub(super) coalescing: Coalescing,
    /// The bytes that have come since it last sent anything.
    pub(super) unanswered_bytes: usize,
    /// What has gone wrong in this frame that ends the session.
    pub(super) fault: Option<DisconnectReason>,
    /// Why the session ends in the next frame.
    pub(super) ending: Option<DisconnectReason>,
    pub(super) address: String,
    pub(super) has_token: bool,
    /// Since the welcome, how long the server has been silent; before it, how long joining has taken.
    pub(super) waited: Duration,
    pub(super) resume_token: Option<ResumeToken>,
    pub(super) reassembler: Reassembler,
}

/// A client's claim to its session on a server.
#[derive(Clone, Copy)]
pub(crate) struct ResumeToken {
    pub key: SessionKey,
    pub grace: Duration,
}

impl ClientSession {
    pub(super) fn new(address: String, has_token: bool) -> Self {
        Self {
            local_client: None,
            outbox: Outbox::default(),
            migration: Migration::default(),
            first_unanswered: 0,
            has_new_messages: false,
            said_hello: false,
            needs_applying: false,
            clock: ClockSync::default(),
            reliability: Reliability::default(),
            pings: ExtraPings::default(),
            coalescing: Coalescing::default(),
            unanswered_bytes: 0,
            fault: None,
            ending: None,
            address,
            has_token,
            waited: Duration::ZERO,
            resume_token: None,
            reassembler: Reassembler::new(MAX_JOINED_FROM_SERVER),
        }
    }

    /// Ends the session once this frame's messages have been applied.
    pub fn fail(&mut self, reason: DisconnectReason) {
        self.fault.get_or_insert(reason);
    }

    /// Has the next frame run [`ApplyReceived`](super::handlers::ApplyReceived), even if it brings no message.
    pub fn apply_again(&mut self) {
        self.needs_applying = true;
    }

    pub(super) fn take_needs_applying(&mut self) -> bool {
        std::mem::take(&mut self.needs_applying) || self.migration.has_timers()
    }

    /// Whether the server at the other end of the present connection has admitted it.
    pub(super) fn is_welcome(&self) -> bool {
        self.local_client.is_some() && !self.migration.is_between_servers()
    }

    pub(super) fn note_sign_of_life(&mut self) {
        self.migration.silence = Duration::ZERO;
        if self.is_welcome() || self.migration.is_queueing(self.said_hello) {
            self.waited = Duration::ZERO;
        }
    }

    /// What goes to the present server even during a move, while the other outbox waits for the next.
    pub fn direct_outbox(&mut self) -> &mut Outbox {
        self.migration.direct.as_mut().unwrap_or(&mut self.outbox)
    }

    /// `resume` is the key of a session to take up again, and the number of its oldest unanswered action.
    pub(super) fn hello(&self, registry: &Registry, resume: Option<(SessionKey, u64)>) -> Vec<u8> {
        let introduction =
            Introduction { manifest: registry.manifest(), resume, reason: self.migration.reason };
        let introduction =
            codec::encode(&introduction).expect("an introduction is strings and numbers");
        Hello { version: PROTOCOL_VERSION, introduction }.encode()
    }
}

pub(crate) fn steer_clock(
    mut session: ResMut<ClientSession>,
    mut clock: ResMut<WorldClock>,
    time: Res<Time<Real>>,
) {
    clock.steer_to(session.clock.read(time.elapsed()));
}
