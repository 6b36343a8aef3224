//! A client's moves between the servers of a cluster. The game sees one unbroken session.

use std::{collections::VecDeque, time::Duration};

use ambit_core::wire::{
    fragment::Reassembler,
    messages::{Endpoint, FallbackServers, JoinReason, Ready, Redirect, WireMessage},
};
use bevy::prelude::*;

use super::{
    handlers::{Handled, Incoming},
    hooks::{SendHeld, ServerChanged},
    session::{ClientSession, MAX_JOINED_FROM_SERVER},
};
use crate::{
    connection::{channels::Outbox, link::Link, reliability::Reliability},
    io::{drain::DisconnectPacket, transport::SessionTransport},
    shared::{clock::LONGEST_STEP, hooks::run_hooks_later, role::DisconnectReason},
};

/// After this much silence the server is pinged more often, so that a quiet one is not taken for dead.
const SUSPECT_AFTER: Duration = Duration::from_millis(400);
/// How long each fallback server gets to answer before the next is dialled too.
const NEXT_FALLBACK_AFTER: Duration = Duration::from_millis(1_200);
/// Actions wait at most this long for the new server to bring their actors into view. The outcome
/// of one that came sooner would lack its writes, and so undo the prediction.
const SETTLING: Duration = Duration::from_millis(500);

const MAX_FALLBACKS: usize = 8;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Settled,
    /// It plays on, and connects to the next server meanwhile.
    Approaching,
    /// It has said that it is ready.
    Ready,
    /// It changes connection at the end of this frame's messages.
    Switching,
    /// It has no welcome on its present connection.
    Between,
    /// It is welcome, and waits for its own entities.
    Settling,
}

#[derive(Default)]
pub(crate) struct Migration {
    stage: Stage,
    pub(super) reason: JoinReason,
    /// While there is one, it has the connection's own messages, and the session's outbox keeps the
    /// game's for the next server.
    pub(super) direct: Option<Outbox>,
    /// Of the present server, if it is not the one dialled.
    pub(super) address: Option<String>,
    /// Whether an entity that the player controls has yet to come into view at the new server. The layer above sets it.
    pub awaits_own_entities: bool,
    pub(super) silence: Duration,
    since_welcome: Duration,
    fallbacks: VecDeque<Endpoint>,
    /// The silence after which they are tried.
    patience: Duration,
    /// Whether it has given up on a server since its last welcome.
    pub(super) has_lost_link: bool,
    /// The silence at which the standby connection to a fallback server was opened.
    tried_at: Option<Duration>,
    /// How often the present server has said to approach another, or to stay.
    redirects: u32,
}

impl Migration {
    /// Whether actions wait for the next server.
    pub fn holds_actions(&self) -> bool {
        self.direct.is_some()
    }

    /// How long ago the present server admitted it, if it has come from another.
    pub fn since_arrival(&self) -> Option<Duration> {
        self.address.as_ref().map(|_| self.since_welcome)
    }

    /// Whether anything here depends on the passing of time, as it does only in a cluster.
    pub(super) fn has_timers(&self) -> bool {
        self.stage != Stage::Settled || !self.fallbacks.is_empty() || self.address.is_some()
    }

    /// Whether it is on its way to another server, or knows of one to fall back on.
    pub(super) fn has_other_servers(&self) -> bool {
        matches!(self.stage, Stage::Ready | Stage::Switching) || !self.fallbacks.is_empty()
    }

    /// Whether the present server may have handed the session on already.
    pub(super) fn is_committed(&self) -> bool {
        matches!(self.stage, Stage::Ready | Stage::Between)
    }

    /// A welcome has come, maybe after a redirection. Returns whether the client has given up on a server since the last.
    pub(super) fn arrive(&mut self, is_migration: bool) -> bool {
        self.stage = Stage::Settling;
        if is_migration {
            self.since_welcome = Duration::ZERO;
        }
        is_migration && std::mem::take(&mut self.has_lost_link)
    }

    fn keep_fallbacks(&mut self, FallbackServers { endpoints, after }: FallbackServers) {
        self.fallbacks = endpoints.into_iter().take(MAX_FALLBACKS).collect();
        self.patience = after;
    }

    fn dial(
        &mut self,
        transport: &mut SessionTransport,
        endpoint: &Endpoint,
        stage: Stage,
        reason: JoinReason,
    ) -> Handled {
        self.stage = stage;
        self.reason = reason;
        self.tried_at = None;
        transport.drop_standby();
        transport.dial_standby(endpoint).map_err(|cause| {
            DisconnectReason::Transport(format!("the next server cannot be dialled: {cause}"))
        })
    }

    fn try_fallback(&mut self, transport: &mut SessionTransport) {
        let Some(endpoint) = self.fallbacks.pop_front() else { return };
        debug!(silence = ?self.silence, "dialling a fallback server");
        self.tried_at = Some(self.silence);
        if let Err(cause) = transport.dial_standby(&endpoint) {
            warn!("a fallback server cannot be dialled: {cause}");
        }
        self.fallbacks.push_back(endpoint);
    }

    pub fn is_between_servers(&self) -> bool {
        self.stage == Stage::Between
    }

    /// Whether it waits for a cluster to find its place, which can take longer than a timeout.
    pub(super) fn is_queueing(&self, said_hello: bool) -> bool {
        said_hello && self.is_between_servers()
    }

    /// Whether the server is so silent that a fallback server may soon be tried.
    pub(super) fn suspects_server(&self) -> bool {
        !self.fallbacks.is_empty() && self.silence > SUSPECT_AFTER
    }
}

impl ClientSession {
    /// Where the answer to a proposal goes. The server that asked cannot hand this client on without it.
    pub(crate) fn outbox_for_answers(&mut self) -> &mut Outbox {
        if self.migration.stage == Stage::Ready { self.direct_outbox() } else { &mut self.outbox }
    }

    /// Lets what has waited for the next server follow the connection's own messages.
    pub(super) fn merge_outboxes(&mut self) {
        if let Some(mut outbox) = self.migration.direct.take() {
            outbox.append(std::mem::take(&mut self.outbox));
            self.outbox = outbox;
        }
    }
}

/// Ends a move, and sends all that has waited.
pub(crate) fn settle_migration(session: &mut ClientSession, commands: &mut Commands) {
    session.migration.stage = Stage::Settled;
    if session.migration.holds_actions() {
        commands.queue(run_hooks_later(SendHeld));
        commands.run_system_cached(|mut session: ResMut<ClientSession>| session.merge_outboxes());
    }
}

pub(crate) fn follow_direction(
    In(redirect): In<Incoming<Redirect>>,
    mut session: ResMut<ClientSession>,
    mut transport: SessionTransport,
    mut commands: Commands,
) -> Handled {
    let is_welcome = session.is_welcome();
    let migration = &mut session.migration;
    if matches!(redirect.message, Redirect::Prepare(_) | Redirect::Stay) {
        migration.redirects = migration.redirects.wrapping_add(1);
    }
    match redirect.message {
        Redirect::Fallbacks(fallbacks) => migration.keep_fallbacks(fallbacks),
        Redirect::Elsewhere(endpoint, fallbacks) if !is_welcome => {
            debug!("redirected to another server");
            migration.keep_fallbacks(fallbacks);
            migration.dial(&mut transport, &endpoint, Stage::Switching, JoinReason::Redirected)?;
        }
        Redirect::Prepare(endpoint) if is_welcome => {
            debug!("connecting to the next server for a handoff");
            settle_migration(&mut session, &mut commands);
            session.migration.dial(
                &mut transport,
                &endpoint,
                Stage::Approaching,
                JoinReason::HandedOff,
            )?;
        }
        Redirect::Switch if migration.stage == Stage::Ready => migration.stage = Stage::Switching,
        Redirect::Stay if is_welcome => {
            debug!("the handoff is called off");
            transport.drop_standby();
            settle_migration(&mut session, &mut commands);
        }
        _ => return Err(DisconnectReason::malformed("a direction came out of turn")),
    }
    Ok(())
}

/// Runs after each frame's messages have been applied.
pub(crate) fn advance_migration(
    session: ResMut<ClientSession>,
    mut link: Link,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    let session = session.into_inner();
    if session.fault.is_some() {
        return;
    }
    let step = time.delta().min(LONGEST_STEP);
    let is_connected = link.transport.is_standby_connected();
    let state = &mut session.migration;
    state.silence += step;
    state.since_welcome += step;
    match (state.stage, state.tried_at) {
        (Stage::Switching, _) => {
            switch_server(session, &mut link, DisconnectPacket::Send, &mut commands)
        }
        (_, Some(tried_at)) if state.silence < tried_at => {
            state.tried_at = None;
            link.transport.drop_standby();
        }
        (_, Some(_)) if is_connected => {
            state.reason = JoinReason::Direct;
            switch_server(session, &mut link, DisconnectPacket::Withhold, &mut commands);
        }
        (Stage::Approaching, None) if is_connected => {
            session.outbox.reliable(&Ready { redirects: state.redirects }.encode());
            state.stage = Stage::Ready;
            state.direct = Some(std::mem::take(&mut session.outbox));
        }
        (Stage::Settling, _) if state.since_welcome > SETTLING || !state.awaits_own_entities => {
            settle_migration(session, &mut commands)
        }
        // The server may have handed the session on before it fell silent, and if not, the next will know.
        (Stage::Ready, None) if state.silence > state.patience => {
            state.reason = JoinReason::Direct;
            switch_server(session, &mut link, DisconnectPacket::Withhold, &mut commands);
        }
        (Stage::Ready, None) => {}
        (_, tried_at)
            if state.silence
                > tried_at.map_or(state.patience, |time| time + NEXT_FALLBACK_AFTER) =>
        {
            state.try_fallback(&mut link.transport)
        }
        _ => {}
    }
}

/// Drops the present connection for the standby one. The layers above keep their replicas and actions.
fn switch_server(
    session: &mut ClientSession,
    link: &mut Link,
    disconnect_packet: DisconnectPacket,
    commands: &mut Commands,
) {
    let Some(address) = link.promote_standby(disconnect_packet) else { return };
    debug!(address, "switched to another server");
    // A standby connection is on a socket of Ambit's own.
    session.reliability = Reliability::new(true);
    session.said_hello = false;
    session.waited = Duration::ZERO;
    session.reassembler = Reassembler::new(MAX_JOINED_FROM_SERVER);
    let state = &mut session.migration;
    if state.direct.replace(Outbox::default()).is_none() {
        session.outbox = Outbox::default();
    }
    state.has_lost_link |= disconnect_packet == DisconnectPacket::Withhold;
    state.stage = Stage::Between;
    state.address = Some(address);
    state.silence = Duration::ZERO;
    state.tried_at = None;
    state.redirects = 0;
    commands.queue(run_hooks_later(ServerChanged));
}
