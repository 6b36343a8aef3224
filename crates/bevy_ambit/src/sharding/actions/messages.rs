//! What the servers of a cluster say to each other about actions.

use ambit_core::{
    NetId, Write, ordering::Keys, queue::Evaluation, rejection::Rejection,
    wire::actions::ActionRequest,
};
use bevy::{ecs::system::SystemParam, prelude::*};
use serde::{Deserialize, Serialize};

use crate::{
    action::server::submission::Priority,
    durability::journal::Journal,
    sharding::shard::{Content, Recipient, ServerId, Shard},
    shared::ids,
};

/// Each action is named by its coordinator's number for this try at it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum ActionMessage {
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

/// Triggered just before another server's action writes to a master here. The next checkpoint must store how
/// to undo that, which a recovery does unless [`TransactionEnded`] has been stored too.
#[derive(Event)]
#[non_exhaustive]
pub struct ParticipantPreparing {
    /// Names the action in the whole cluster.
    pub action: u64,
    /// The master.
    pub entity: Entity,
    /// The types that it writes, besides despawning the entity.
    pub components: Vec<std::any::TypeId>,
}

/// Triggered on a coordinator that commits an action, and on a participant that has heard the end of
/// one. The next checkpoint must drop what was stored for undoing it.
#[derive(Event)]
#[non_exhaustive]
pub struct TransactionEnded {
    /// As in [`ParticipantPreparing`].
    pub action: u64,
    /// The participants' masters.
    pub written: Vec<ids::NetId>,
}

/// Sends to the other servers, for as long as this one is in the cluster.
#[derive(SystemParam)]
pub(crate) struct Peers<'w> {
    pub shard: Option<ResMut<'w, Shard>>,
    journal: Option<ResMut<'w, Journal>>,
}

impl Peers<'_> {
    pub fn send(&mut self, to: ServerId, message: ActionMessage) {
        if let Some(shard) = &mut self.shard {
            shard.send(Recipient::One(to), Content::Action(message));
        }
    }

    /// It is stored with the next checkpoint, and so arrives even if this server dies.
    pub fn send_durably(&mut self, to: ServerId, message: ActionMessage) {
        if let Some(journal) = &mut self.journal {
            journal.demand();
        }
        if let Some(shard) = &mut self.shard {
            shard.send(Recipient::Durably(to), Content::Action(message));
        }
    }
}

pub(crate) fn send_to_peer(In((to, message)): In<(ServerId, ActionMessage)>, mut peers: Peers) {
    peers.send(to, message);
}
