//! A client's moves between the servers of a cluster. The game sees one unbroken session.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::{
    Kind, NetId,
    inbox::Inbox,
    wire::{
        fragment::Reassembler,
        messages::{ClientMessage, Endpoint, FallbackServers, JoinReason, Redirect, Welcome},
    },
};
use bevy::prelude::*;

use super::{ClientSession, MAX_MESSAGE_BYTES, connection, replicas, resume};
use crate::{
    AmbitStats, DisconnectReason, Reconnected, action,
    registry::{CONTROL, Registry},
    transport::{Farewell, LONGEST_STEP, Outbox, Standby, UnfinishedHandoff},
};

/// After this much silence the server is pinged more often, so that a quiet one is not taken for dead.
const WORRY_AFTER: Duration = Duration::from_millis(400);
/// How long each spare gets to answer before the next is dialled too.
const NEXT_SPARE_AFTER: Duration = Duration::from_millis(1_200);
/// Actions wait at most this long for the new server to bring their actors into view. The outcome
/// of one that came sooner would lack its writes, and so undo the prediction.
const SETTLING: Duration = Duration::from_millis(500);
/// How long a replica outlasts the move, if the new server does not bring it into view.
const CARRIED_FOR: Duration = Duration::from_secs(1);
/// How long after a move the new server may still repeat a despawn from before it.
const REPEATS_FOR: Duration = Duration::from_secs(5);
const MAX_SPARES: usize = 8;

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
pub(crate) struct Journey {
    stage: Stage,
    pub(super) approach: JoinReason,
    /// While there is one, it has the connection's own messages, and the session's outbox keeps the
    /// game's for the next server.
    pub(super) detour: Option<Outbox>,
    /// Of the present server, if it is not the one dialled.
    pub(super) address: Option<String>,
    /// The replicas that only an earlier server has spoken of, with their components.
    pub(super) carried: BTreeMap<NetId, Vec<Kind>>,
    pub(super) silence: Duration,
    since_welcome: Duration,
    spares: VecDeque<Endpoint>,
    /// The silence after which they are tried.
    patience: Duration,
    /// Whether it has given up on a server since its last welcome.
    has_lost_link: bool,
    /// The silence at which the standby connection to a spare was opened.
    tried_at: Option<Duration>,
    /// How often the present server has said to approach another, or to stay.
    directions: u32,
}

impl Journey {
    /// Whether actions wait for the next server.
    pub fn holds_actions(&self) -> bool {
        self.detour.is_some()
    }

    pub(super) fn is_between_servers(&self) -> bool {
        self.stage == Stage::Between
    }

    /// Whether it waits for a cluster to find its place, which can take longer than a timeout.
    pub(super) fn is_queueing(&self, said_hello: bool) -> bool {
        said_hello && self.is_between_servers()
    }

    pub(super) fn has_just_moved(&self) -> bool {
        self.address.is_some() && self.since_welcome < REPEATS_FOR
    }

    /// The first welcome has come, maybe after a redirection.
    pub(super) fn begin(&mut self) {
        self.stage = Stage::Settling;
    }

    /// Whether the server is so silent that a spare may soon be tried.
    pub(super) fn suspects_server(&self) -> bool {
        !self.spares.is_empty() && self.silence > WORRY_AFTER
    }
}

impl ClientSession {
    /// Where the answer to a proposal goes. The server that asked cannot hand this client on without it.
    pub(crate) fn outbox_for_answers(&mut self) -> &mut Outbox {
        match &mut self.journey.detour {
            Some(detour) if self.journey.stage == Stage::Ready => detour,
            _ => &mut self.outbox,
        }
    }
}

fn journey(world: &mut World) -> &mut Journey {
    &mut world.resource_mut::<ClientSession>().into_inner().journey
}

pub(super) fn follow(world: &mut World, direction: Redirect) -> Result<(), DisconnectReason> {
    let is_welcome = world.resource::<ClientSession>().is_welcome();
    let open = |world: &mut World, door, stage, approach| {
        let state = journey(world);
        (state.stage, state.approach, state.tried_at) = (stage, approach, None);
        Standby::open(world, &door).map_err(|cause| {
            DisconnectReason::Transport(format!("the next server cannot be dialled: {cause}"))
        })
    };
    let keep = |world: &mut World, FallbackServers { endpoints: doors, after }| {
        journey(world).spares = doors.into_iter().take(MAX_SPARES).collect();
        journey(world).patience = after;
    };
    if matches!(direction, Redirect::Prepare(_) | Redirect::Stay) {
        journey(world).directions = journey(world).directions.wrapping_add(1);
    }
    match (direction, journey(world).stage) {
        (Redirect::Fallbacks(spares), _) => keep(world, spares),
        (Redirect::Elsewhere(door, spares), _) if !is_welcome => {
            keep(world, spares);
            open(world, door, Stage::Switching, JoinReason::Redirected)?;
        }
        (Redirect::Prepare(door), _) if is_welcome => {
            settle(world);
            open(world, door, Stage::Approaching, JoinReason::HandedOff)?;
        }
        (Redirect::Switch, Stage::Ready) => journey(world).stage = Stage::Switching,
        (Redirect::Stay, _) if is_welcome => {
            world.remove_resource::<Standby>();
            settle(world);
        }
        _ => return Err(DisconnectReason::Malformed("a direction came out of turn".into())),
    }
    Ok(())
}

/// Runs after each frame's messages.
pub(super) fn advance(world: &mut World) {
    let step = world.resource::<Time<Real>>().delta().min(LONGEST_STEP);
    let is_connected = Standby::is_connected(world);
    let session = world.resource_mut::<ClientSession>().into_inner();
    let state = &mut session.journey;
    (state.silence, state.since_welcome) = (state.silence + step, state.since_welcome + step);
    let awaits_its_own = || state.carried.values().any(|kinds| kinds.contains(&CONTROL));
    match (state.stage, state.tried_at) {
        (Stage::Switching, _) => switch(world, Farewell::Send),
        (_, Some(tried_at)) if state.silence < tried_at => {
            state.tried_at = None;
            world.remove_resource::<Standby>();
        }
        (_, Some(_)) if is_connected => {
            state.approach = JoinReason::Direct;
            switch(world, Farewell::Withhold);
        }
        (Stage::Approaching, None) if is_connected => {
            session.outbox.reliable(&ClientMessage::Ready { redirects: state.directions }.encode());
            (state.stage, state.detour) = (Stage::Ready, Some(std::mem::take(&mut session.outbox)));
        }
        (Stage::Settling, _) if state.since_welcome > SETTLING || !awaits_its_own() => {
            settle(world)
        }
        // The server may have handed the seat on before it fell silent, and if not, the next will know.
        (Stage::Ready, None) if state.silence > state.patience => {
            state.approach = JoinReason::Direct;
            switch(world, Farewell::Withhold);
        }
        (Stage::Ready, None) => {}
        (_, tried_at)
            if state.silence > tried_at.map_or(state.patience, |it| it + NEXT_SPARE_AFTER) =>
        {
            try_a_spare(world)
        }
        _ => {}
    }
    let state = journey(world);
    if !state.is_between_servers() && state.since_welcome > CARRIED_FOR && !state.carried.is_empty()
    {
        let unseen = std::mem::take(&mut state.carried).into_keys().collect();
        replicas::leave(world, unseen);
    }
}

fn try_a_spare(world: &mut World) {
    let state = journey(world);
    let Some(door) = state.spares.pop_front() else { return };
    state.spares.push_back(door.clone());
    state.tried_at = Some(state.silence);
    if let Err(cause) = Standby::open_also(world, &door) {
        warn!("a spare server cannot be dialled: {cause}");
    }
}

/// Drops the present connection for the standby one, and keeps the replicas and the actions.
fn switch(world: &mut World, farewell: Farewell) {
    let Some(address) = Standby::promote(world, farewell) else { return };
    let inbox = Inbox::new(world.resource::<Registry>().kinds());
    let session = world.resource_mut::<ClientSession>().into_inner();
    (session.gate, session.said_hello, session.waited) = default();
    session.joiner = Reassembler::new(MAX_MESSAGE_BYTES);
    let state = &mut session.journey;
    state.carried.extend(std::mem::replace(&mut session.inbox, inbox).into_view());
    if state.detour.replace(Outbox::default()).is_none() {
        session.outbox = Outbox::default();
    }
    state.has_lost_link |= farewell == Farewell::Withhold;
    (state.stage, state.address) = (Stage::Between, Some(address));
    (state.silence, state.tried_at, state.directions) = default();
    action::leave_server(world);
}

/// Takes the welcome of a server other than the session's first.
pub(super) fn arrive(world: &mut World, welcome: Welcome) {
    world.resource_mut::<AmbitStats>().server_changes += 1;
    action::reach_server(world, welcome.session, welcome.missed.clone());
    let mut session = world.resource_mut::<ClientSession>();
    resume::take_ticket(&mut session, &welcome);
    (session.journey.stage, session.journey.since_welcome) = (Stage::Settling, Duration::ZERO);
    if std::mem::take(&mut session.journey.has_lost_link) {
        world.trigger(Reconnected {});
    }
}

/// Sends all that has waited.
fn settle(world: &mut World) {
    release(world.resource_mut::<ClientSession>().into_inner());
}

fn release(session: &mut ClientSession) {
    session.journey.stage = Stage::Settled;
    if let Some(mut outbox) = session.journey.detour.take() {
        session.actions.send_held(&mut outbox);
        outbox.append(std::mem::take(&mut session.outbox));
        session.outbox = outbox;
    }
}

/// As the session ends, takes what may go to the present server now, and any move that must be
/// finished before the rest may go.
pub(super) fn take_unsent(world: &mut World) -> (Outbox, Option<UnfinishedHandoff>) {
    let registry = world.resource::<Registry>().clone();
    let standby = world.remove_resource::<Standby>();
    let session = world.resource_mut::<ClientSession>().into_inner();
    let Some(ticket) = session.ticket else { return default() };
    let stage = session.journey.stage;
    if !matches!(stage, Stage::Ready | Stage::Between) {
        release(session);
        return (std::mem::take(&mut session.outbox), None);
    }
    let resume = (ticket.key, session.actions.oldest_unanswered());
    let hello = connection::hello(&registry, Some(resume), session.journey.approach);
    let mut outbox = session.journey.detour.take().unwrap_or_default();
    if !session.said_hello {
        outbox.reliable(&hello);
    }
    let mut held = Outbox::default();
    // A server that fell silent may have lost earlier actions, which these must not overtake.
    if !session.journey.has_lost_link {
        session.actions.send_held(&mut held);
    }
    held.append(std::mem::take(&mut session.outbox));
    let next = standby.filter(|_| stage == Stage::Ready).map(|standby| (standby, hello));
    let joiner = std::mem::replace(&mut session.joiner, Reassembler::new(MAX_MESSAGE_BYTES));
    (outbox, Some(UnfinishedHandoff { held, next, joiner }))
}
