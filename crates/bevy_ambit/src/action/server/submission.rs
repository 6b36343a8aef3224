//! An action on its way through a server, and where it has come from.

use std::time::Duration;

use ambit_core::{NetId, wire::actions::ActionRequest};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use crate::action::outcome::Resolver;

pub(crate) struct Submission {
    pub request: ActionRequest,
    pub first_spawn: NetId,
    pub origin: Origin,
}

/// Whom an action's outcome goes to.
pub(crate) enum Submitter {
    /// A remote client, and its number for the action.
    Remote(Entity, u64),
    Local(Resolver),
    /// Nobody, for a remote client's action of level none.
    Unanswered,
}

impl Submitter {
    pub fn remote(&self) -> Option<Entity> {
        match self {
            Self::Remote(client, _) => Some(*client),
            _ => None,
        }
    }
}

/// Where an action has come from, and how long it has been trying.
#[cfg_attr(
    not(feature = "sharding"),
    expect(dead_code, reason = "only a store or a cluster has actions wait")
)]
pub(crate) struct Origin {
    pub submitter: Submitter,
    /// The client on whose behalf it is made, if any.
    pub player: Option<Entity>,
    pub priority: Priority,
    pub retries: u8,
}

/// Orders the actions of a whole cluster by when they first arrived. The lesser goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Priority {
    pub arrived: Duration,
    pub serial: u64,
}

#[derive(Resource, Default)]
pub(crate) struct ActionCounters {
    /// The last number given to an action, an exchange or a lock's holder.
    pub last_id: u64,
    /// Numbers the actions that no session counts, for the ids of what they spawn.
    pub unnumbered: u64,
    /// The session serial that those take.
    pub own_serial: u32,
}

impl ActionCounters {
    pub fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn origin(
        &mut self,
        submitter: Submitter,
        player: Option<Entity>,
        now: Duration,
    ) -> Origin {
        Origin {
            submitter,
            player,
            priority: Priority { arrived: now, serial: self.next_id() },
            retries: 0,
        }
    }
}
