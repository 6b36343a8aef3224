//! Asks clients to confirm an exact action, and collects their answers.

use std::collections::BTreeMap;

use ambit_core::{
    Write,
    rejection::Rejection,
    wire::{
        actions::{ActionRequest, Commit},
        messages::{Answer, Proposal, ProposalEnded},
    },
};
use bevy::prelude::*;

use crate::{
    action::{
        events::{ExchangeEnded, ExchangeId},
        types::{ActionStage, ActionTypes, Announcement},
    },
    connection::{
        events::LocalClient,
        server::{
            connection::ClientConnections,
            handlers::{Request, Violation},
        },
    },
    replication::server::commits::Commits,
    shared::{ids::NetIds, systems::call_later},
};

/// Called with an error when a proposal is declined or aborted, and with success when all its parties have confirmed.
pub(crate) type OnVerdict = fn(&mut World, u64, Result<(), Rejection>);

pub(crate) struct OpenProposal {
    /// Each client that must confirm, and whether it has answered.
    pub parties: Vec<(Entity, bool)>,
    /// Whether a party's first answer stands. If not, it may still decline after confirming.
    pub answers_are_final: bool,
    pub on_verdict: OnVerdict,
}

impl OpenProposal {
    pub fn has_party(&self, client: Entity) -> bool {
        self.parties.iter().any(|party| party.0 == client)
    }

    pub fn is_confirmed(&self) -> bool {
        self.parties.iter().all(|party| party.1)
    }

    pub fn clients(&self) -> Vec<Entity> {
        self.parties.iter().map(|party| party.0).collect()
    }
}

/// By the id of their exchanges.
#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct Proposals(BTreeMap<u64, OpenProposal>);

/// What the parties to an exchange are shown.
pub(crate) struct Question {
    pub id: u64,
    pub request: ActionRequest,
    pub parties: Vec<Entity>,
    pub answers_are_final: bool,
    pub on_verdict: OnVerdict,
}

/// Shows each party the `fresh` values and the action.
pub(crate) fn ask_parties(
    (In(question), InRef((commit, fresh))): (In<Question>, InRef<(Commit, Vec<Write>)>),
    mut proposals: ResMut<Proposals>,
    mut commits: Commits,
    local: Query<(), With<LocalClient>>,
    (types, ids): (Res<ActionTypes>, Res<NetIds>),
    mut commands: Commands,
) {
    let Question { id, request, parties, answers_are_final, on_verdict } = question;
    debug!(exchange = id, ?parties, "exchange proposed");
    for &party in &parties {
        if local.contains(party) {
            commands.queue(
                Announcement::new(&types, &ids, &request).of(ActionStage::Proposed(ExchangeId(id))),
            );
            continue;
        }
        commits.send([party], commit, fresh);
        let mut request = request.clone();
        for named in request.entities.iter_mut().chain([&mut request.actor]) {
            if !commits.is_in_view(party, *named) {
                *named = ambit_core::NetId::NONE;
            }
        }
        // What the submitter saw is no business of the others.
        request.seen.clear();
        commits.connections.send(party, &Proposal { exchange: id, request });
    }
    let parties = parties.into_iter().map(|party| (party, false)).collect();
    proposals.insert(id, OpenProposal { parties, answers_are_final, on_verdict });
}

pub(crate) fn receive_answer(
    In(request): In<Request<Answer>>,
    mut commands: Commands,
) -> Result<(), Violation> {
    commands.queue(call_later(take_answer, (request.client, request.message)));
    Ok(())
}

pub(crate) fn take_answer(
    In((client, Answer { exchange, confirms })): In<(Entity, Answer)>,
    mut proposals: ResMut<Proposals>,
    mut commands: Commands,
) {
    let Some(proposal) = proposals.get_mut(&exchange) else { return };
    let Some((_, has_answered)) = proposal.parties.iter_mut().find(|party| party.0 == client)
    else {
        return;
    };
    if std::mem::replace(has_answered, true) && (confirms || proposal.answers_are_final) {
        return;
    }
    debug!(exchange, %client, confirms, "exchange answered");
    if confirms {
        commands.queue(call_later(give_verdict_if_confirmed, exchange));
    } else {
        commands.queue(call_later(give_verdict, (exchange, Err(Rejection::Declined))));
    }
}

pub(crate) fn give_verdict_if_confirmed(
    In(id): In<u64>,
    proposals: Res<Proposals>,
    commands: Commands,
) {
    if proposals.get(&id).is_some_and(OpenProposal::is_confirmed) {
        give_verdict(In((id, Ok(()))), proposals, commands);
    }
}

pub(crate) fn give_verdict(
    In((id, verdict)): In<(u64, Result<(), Rejection>)>,
    proposals: Res<Proposals>,
    mut commands: Commands,
) {
    if let Some(&OpenProposal { on_verdict, .. }) = proposals.get(&id) {
        commands.queue(move |world: &mut World| on_verdict(world, id, verdict));
    }
}

pub(crate) fn tell_parties(
    In((id, parties, result)): In<(u64, Vec<Entity>, Result<(), Rejection>)>,
    local: Query<(), With<LocalClient>>,
    mut connections: ClientConnections,
    mut commands: Commands,
) {
    for party in parties {
        let result = result.clone();
        if local.contains(party) {
            commands.trigger(ExchangeEnded::new(ExchangeId(id), result));
        } else {
            connections.send(party, &ProposalEnded { exchange: id, result });
        }
    }
}
