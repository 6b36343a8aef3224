//! Checks each action that reaches a server, and starts it.

use std::time::Duration;

use ambit_core::{
    rejection::Rejection,
    wire::actions::{ActionRequest, first_spawn},
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    install::Reject,
    load::{TimeLimit, shed},
    push::EvaluatorState,
    submission::{ActionCounters, Submission, Submitter},
};
use crate::{
    action::{outcome::Resolver, types::ActionTypes},
    connection::{
        channels::Channel,
        server::{
            handlers::{Quota, Request, Violation},
            session::Session,
        },
    },
    replication::components::ControlledBy,
    shared::{
        clock::WorldClock,
        ids::{NetId, NetIds, Owned},
        level::Level,
        settings::AmbitSettings,
        stats::AmbitStats,
        systems::call_later,
    },
};

/// How far ahead of the server's clock an action may be dated, since a client's clock is a guess.
const MAX_LEAD: Duration = Duration::from_millis(100);

/// On a remote client: what the server knows of it as a sender of actions.
#[derive(Component, Default)]
pub(crate) struct ActionSender {
    /// The time given to its last action. The next may not be earlier.
    pub last_action_time: Duration,
    /// The number of the last action that was given another time than it came with.
    pub last_retimed: Option<u64>,
    pub evaluator: EvaluatorState,
}

/// This frame's actions of level none, which go last, and how many others came.
#[derive(Resource, Default)]
pub(crate) struct Arrivals {
    expendable: Vec<(Entity, ActionRequest)>,
    others: usize,
}

pub(crate) fn action_quota(request: &ActionRequest, _: Channel) -> Quota {
    Quota::Request { size: request.size(), can_reject: true }
}

/// For the messages that the server asks for.
pub(crate) fn solicited<M>(_: &M, channel: Channel) -> Quota {
    if channel == Channel::Reliable { Quota::Solicited } else { Quota::Forbidden }
}

#[derive(SystemParam)]
pub(crate) struct ActionAdmission<'w, 's> {
    senders: Query<'w, 's, (&'static mut Session, &'static mut ActionSender)>,
    actors: Query<'w, 's, (Option<&'static ControlledBy>, Has<Owned>)>,
    counters: ResMut<'w, ActionCounters>,
    ids: Res<'w, NetIds>,
    clock: Res<'w, WorldClock>,
    settings: Res<'w, AmbitSettings>,
    commands: Commands<'w, 's>,
}

impl ActionAdmission<'_, '_> {
    /// Clamps the action's time, and checks that the client controls its actor.
    fn check(&mut self, client: Entity, request: &mut ActionRequest) -> Result<(), Rejection> {
        let now = self.clock.now();
        let earliest = now.saturating_sub(self.settings.max_action_age);
        let (_, mut sender) = self.senders.get_mut(client).map_err(|_| Rejection::NotConnected)?;
        let time = Duration::from_millis(request.time_ms)
            .clamp(earliest, now + MAX_LEAD)
            .max(sender.last_action_time);
        request.time_ms = time.as_millis() as u64;
        sender.last_action_time = time;
        let actor = self.ids.find(request.actor).ok_or(Rejection::MissingEntity)?;
        match self.actors.get(actor) {
            Ok((Some(controller), _)) if controller.0 == client => Ok(()),
            _ => Err(Rejection::NotControlled),
        }
    }

    fn start(
        &mut self,
        request: ActionRequest,
        first_spawn: ambit_core::NetId,
        submitter: Submitter,
        player: Option<Entity>,
    ) {
        let origin = self.counters.origin(submitter, player, self.clock.now());
        self.commands.queue(Submission { request, first_spawn, origin });
    }

    /// Starts an action that no session counts.
    fn start_unnumbered(
        &mut self,
        request: ActionRequest,
        submitter: Submitter,
        player: Option<Entity>,
    ) {
        self.counters.unnumbered += 1;
        let first_spawn = first_spawn(self.counters.own_serial, self.counters.unnumbered);
        self.start(request, first_spawn, submitter, player);
    }
}

/// Takes an action that was submitted in this app.
pub(crate) fn admit_local_action(
    In((request, resolver)): In<(ActionRequest, Resolver)>,
    mut admission: ActionAdmission,
) {
    let submitter = Submitter::Local(resolver);
    match admission.ids.find(request.actor).and_then(|actor| admission.actors.get(actor).ok()) {
        // Another server has its master.
        Some((_, false)) => admission.commands.queue(Reject(submitter, Rejection::NotControlled)),
        actor => {
            let player = actor.and_then(|(controller, _)| Some(controller?.0));
            admission.start_unnumbered(request, submitter, player);
        }
    }
}

/// Takes a remote client's action. An unreliable one must be of level none, and waits for the frame's others.
pub(crate) fn admit_remote_action(
    In(received): In<Request<ActionRequest>>,
    admission: ActionAdmission,
    arrivals: ResMut<Arrivals>,
    time_limit: TimeLimit,
    types: Res<ActionTypes>,
) -> Result<(), Violation> {
    admit_action_at((In(received), In(None)), admission, arrivals, time_limit, types)
}

/// The same, where a reliable action may be given another time than it came with.
pub(crate) fn admit_action_at(
    (In(received), In(time)): (In<Request<ActionRequest>>, In<Option<Duration>>),
    mut admission: ActionAdmission,
    mut arrivals: ResMut<Arrivals>,
    mut time_limit: TimeLimit,
    types: Res<ActionTypes>,
) -> Result<(), Violation> {
    let Request { client, message: mut request, channel, is_within_rate } = received;
    if channel == Channel::Unreliable {
        if types.get(request.kind).is_none_or(|known| known.level != Level::None) {
            return Err(Violation("an action that must be reliable was not".into()));
        }
        arrivals.expendable.push((client, request));
        return Ok(());
    }
    // A client that is over its rate must not have other clients' actions shed.
    arrivals.others += usize::from(is_within_rate);
    let claimed_time = request.time_ms;
    request.time_ms = time.map_or(claimed_time, |time| time.as_millis() as u64);
    let checked = admission.check(client, &mut request);
    let Ok((mut session, mut sender)) = admission.senders.get_mut(client) else { return Ok(()) };
    let (serial, number) = (session.serial, session.take_number());
    if request.time_ms != claimed_time {
        sender.last_retimed = Some(number);
    }
    debug!(
        session = serial,
        number,
        action = %ShortName(types.get(request.kind).map_or("unknown", |known| known.name)),
        id = %NetId(request.actor),
        "action received"
    );
    let submitter = Submitter::Remote(client, number);
    let checked = if is_within_rate { checked } else { Err(Rejection::TooFast) };
    match checked.and_then(|()| time_limit.check()) {
        Ok(()) => admission.start(request, first_spawn(serial, number), submitter, Some(client)),
        Err(rejection) => admission.commands.queue(Reject(submitter, rejection)),
    }
    Ok(())
}

/// Starts as many of the frame's actions of level none as there is room for.
pub(crate) fn admit_expendable_actions(
    mut arrivals: ResMut<Arrivals>,
    settings: Res<AmbitSettings>,
    mut stats: ResMut<AmbitStats>,
    mut commands: Commands,
) {
    let Arrivals { mut expendable, others } = std::mem::take(&mut *arrivals);
    stats.actions_shed += shed(&mut expendable, settings.shed_above.saturating_sub(others)) as u64;
    for arrival in expendable {
        commands.queue(call_later(admit_expendable_action, arrival));
    }
}

fn admit_expendable_action(
    In((client, mut request)): In<(Entity, ActionRequest)>,
    mut admission: ActionAdmission,
) {
    if admission.check(client, &mut request).is_ok() {
        admission.start_unnumbered(request, Submitter::Unanswered, Some(client));
    }
}
