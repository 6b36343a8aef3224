//! What the server says about actions. It is acted on in order, after the frame's replicas.

use ambit_core::wire::{
    Malformed,
    actions::Batch,
    messages::{Proposal, ProposalEnded},
};
use bevy::prelude::*;

use super::{
    evaluator::evaluate_batch,
    provisional::settle_provisional,
    state::{ClientActions, Notice},
};
use crate::{
    action::{
        events::{ExchangeEnded, ExchangeId},
        types::{ActionStage, ActionTypes, Announcement},
    },
    connection::client::{
        handlers::{Handled, Incoming},
        session::ClientSession,
    },
    replication::client::updates::CommitReceived,
    shared::{ids::NetIds, role::DisconnectReason, systems::call},
};

/// Far more than all the other clients may have open.
const MAX_PROPOSALS: usize = 1 << 20;

pub(crate) fn note_commit(
    InMut(CommitReceived { commit }): InMut<CommitReceived>,
    mut actions: ResMut<ClientActions>,
    mut session: ResMut<ClientSession>,
) {
    actions.notices.extend(commit.settles.map(Notice::Settled));
    let Some((number, outcome)) = commit.outcome.take() else { return };
    if actions.outcomes.len() >= actions.unanswered() {
        return session.fail(DisconnectReason::malformed("an outcome answers no action"));
    }
    debug!(session = actions.serial, number, ?outcome, "outcome received");
    actions.outcomes.push((number, outcome.map(|()| std::mem::take(&mut commit.writes))));
}

pub(crate) fn note_batch(
    In(batch): In<Incoming<Batch>>,
    mut actions: ResMut<ClientActions>,
) -> Handled {
    actions.notices.push(Notice::Batch(batch.message));
    Ok(())
}

pub(crate) fn note_proposal(
    In(proposal): In<Incoming<Proposal>>,
    mut actions: ResMut<ClientActions>,
) -> Handled {
    actions.notices.push(Notice::Proposal(proposal.message));
    Ok(())
}

pub(crate) fn note_proposal_end(
    In(end): In<Incoming<ProposalEnded>>,
    mut actions: ResMut<ClientActions>,
) -> Handled {
    actions.notices.push(Notice::ProposalEnded(end.message));
    Ok(())
}

pub(crate) fn read_notices(world: &mut World) {
    for notice in std::mem::take(&mut world.resource_mut::<ClientActions>().notices) {
        let read = match notice {
            Notice::Batch(batch) => evaluate_batch(world, batch),
            Notice::Settled(order) => {
                call(world, settle_provisional, Some(order));
                Ok(())
            }
            Notice::Proposal(proposal) => call(world, announce_proposal, proposal),
            Notice::ProposalEnded(ProposalEnded { exchange, result }) => {
                world.resource_mut::<ClientActions>().proposed.remove(&exchange);
                world.trigger(ExchangeEnded::new(ExchangeId(exchange), result));
                Ok(())
            }
        };
        if let Err(cause) = read {
            return world.resource_mut::<ClientSession>().fail(DisconnectReason::malformed(cause));
        }
    }
}

fn announce_proposal(
    In(Proposal { exchange, request }): In<Proposal>,
    mut actions: ResMut<ClientActions>,
    types: Res<ActionTypes>,
    ids: Res<NetIds>,
    mut commands: Commands,
) -> Result<(), Malformed> {
    actions.proposed.insert(exchange);
    if actions.proposed.len() > MAX_PROPOSALS {
        return Err(Malformed("too many exchanges never end"));
    }
    commands.queue(
        Announcement::new(&types, &ids, &request).of(ActionStage::Proposed(ExchangeId(exchange))),
    );
    Ok(())
}
