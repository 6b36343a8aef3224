//! What the servers of a cluster say to each other about actions.

use ambit_core::{NetId, Write, ordering::Keys, queue::Evaluation, wire::actions::ActionRequest};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::locks::Priority;
use crate::{
    Rejection,
    border::{Border, Content, Recipient, ServerId},
};

/// Each action is named by its coordinator's number for this try at it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum JointNote {
    /// Lock these for an exchange, and send their values.
    Hold {
        id: u64,
        keys: Keys,
    },
    Held {
        id: u64,
        values: Vec<Write>,
    },
    /// Ask the controllers of these parties, and show them these values.
    Propose {
        id: u64,
        request: ActionRequest,
        parties: Vec<NetId>,
        shown: Vec<Write>,
    },
    /// All of the sender's parties have confirmed.
    Confirmed {
        id: u64,
    },
    Prepare(Prepare),
    Prepared {
        id: u64,
        vote: Vote,
    },
    /// The sender cannot take part now, and has kept no lock. A later try may work.
    Busy {
        id: u64,
    },
    Refused {
        id: u64,
        rejection: Rejection,
    },
    End {
        id: u64,
        result: Result<(), Rejection>,
    },
    /// An action that may duplicate has written these, and has not waited.
    Write(Vec<Write>),
}

/// Asks a participant to run the rules, and to apply its own share of the writes until the end.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Prepare {
    pub id: u64,
    pub priority: Priority,
    pub request: ActionRequest,
    pub first_spawn: NetId,
    pub nearby: Vec<NetId>,
    /// The participant's share of the footprint.
    pub keys: Keys,
    /// The rest of it, as the coordinator knows it.
    pub values: Vec<Write>,
}

/// What a participant has found and done.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Vote {
    /// Of its own keys, before the action.
    pub values: Vec<Write>,
    /// The fingerprint of all that it ran the rules on.
    pub inputs: u64,
    pub result: Evaluation,
}

pub(super) fn send(world: &mut World, to: ServerId, note: JointNote) {
    Border::send(world, Recipient::One(to), Content::Action(note));
}

pub(super) fn send_durably(world: &mut World, to: ServerId, note: JointNote) {
    Border::send(world, Recipient::Durably(to), Content::Action(note));
}
