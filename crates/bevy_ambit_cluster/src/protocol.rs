//! What servers send each other.
//!
//! A durable [`Message`] is also stored in its receiver's mailbox, so the layout and the serde names of
//! these types are part of the stored format.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{
    NetId,
    sharding::{HandoffPayload, PeerMessage, RemoteViewpoint, ServerId, TickClock, Values},
};
use bevy_ambit_store::cluster_support::StoredComponents;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// What the bus carries, after the sender's id. A packet may be lost.
#[derive(Serialize, Deserialize)]
pub(crate) enum Packet {
    /// Part of the reliable stream of [`Message`]s.
    Link {
        ack: u64,
        segment: Option<(u64, ByteBuf)>,
    },
    /// Asks the leader for the world time. It has the sender's own time.
    Ping(Duration),
    Pong {
        sent: Duration,
        time: Duration,
    },
    /// The receiver has been fenced out.
    Fenced,
}

/// Arrives once, and in order.
#[derive(Serialize, Deserialize)]
pub(crate) enum Message {
    /// Part of a cross-server action, or one of the game's messages.
    #[serde(rename = "Note")]
    Forwarded(PeerMessage),
    #[serde(rename = "Notice")]
    Viewpoints(ViewpointUpdate),
    /// A client with these viewpoints is about to be handed to the receiver.
    #[serde(rename = "Expect")]
    Prefetch(Vec<RemoteViewpoint>),
    Changes(Vec<Change>),
    /// The sender needs all of this master again, if it still exists.
    #[serde(rename = "Lost")]
    Resend(NetId),
    /// The sender asks whether the receiver has this master.
    WhoHolds(NetId),
    /// The answer to [`WhoHolds`](Self::WhoHolds).
    Holds {
        id: NetId,
        is_here: bool,
    },
    Handoff(Handoff),
    /// An encoded message that is also in the receiver's mailbox in the store, under this number.
    Durable(u64, Vec<u8>),
    /// The cluster's pause and speed, as far as the sender knows.
    Time(SharedTime),
    /// The leader's numbering of ticks.
    Ticks(TickClock),
    /// Like [`Changes`](Self::Changes), where the values with these indices are [deltas](crate::deltas). It is never durable.
    CodedChanges {
        changes: Vec<Change>,
        coded: Vec<u32>,
    },
}

/// Changes to the sender's viewpoints, each of which has a key. The first subscribes the sender to
/// the receiver's changes.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ViewpointUpdate {
    pub moved: Vec<(u64, RemoteViewpoint)>,
    pub removed: Vec<u64>,
}

/// A change to what the receiver sees of the sender's masters.
#[derive(Serialize, Deserialize)]
pub(crate) enum Change {
    /// The whole of a master: its replicated values, and what is `stored` of it that a replica needs.
    Enter {
        id: NetId,
        epoch: OwnershipEpoch,
        values: Values,
        stored: StoredComponents,
    },
    Update {
        id: NetId,
        values: Values,
        is_eager: bool,
    },
    /// The master has been despawned, or has only gone out of view.
    Leave {
        id: NetId,
        is_despawned: bool,
    },
    /// The master has been handed to another server.
    Moved {
        id: NetId,
        to: ServerId,
    },
    /// The replicated resources, from the leader.
    Resources(Values),
}

/// Grows each time that a master changes server, so that a former owner's late message is recognised.
#[derive(
    Component, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize,
)]
#[component(clone_behavior = Ignore)]
#[serde(rename = "Tenure")]
pub(crate) struct OwnershipEpoch(pub u64);

impl OwnershipEpoch {
    /// The least epoch that a master can have if it changes server at this world time.
    pub fn at(time: Duration) -> Self {
        Self(time.as_millis() as u64)
    }
}

/// A migration group on its way to the receiver.
#[derive(Serialize, Deserialize)]
pub(crate) struct Handoff {
    #[serde(rename = "parcel")]
    pub payload: HandoffPayload,
    /// The stored components of each master, and then of each client.
    #[serde(rename = "baggage")]
    pub stored: Vec<StoredComponents>,
    /// In the same order, the names of the components that stay behind.
    #[serde(rename = "leftovers")]
    pub left_behind: Vec<Vec<String>>,
    /// The highest epoch among the masters.
    #[serde(rename = "tenure")]
    pub epoch: OwnershipEpoch,
    /// In world time.
    pub sent_at: Duration,
}

/// The cluster's pause and speed.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct SharedTime {
    pub is_paused: Register<bool>,
    pub speed: Register<f64>,
}

/// A last-writer-wins register.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Register<T> {
    pub value: T,
    /// The world time of the write in milliseconds, or zero for what a server joined with.
    pub version: u64,
    pub author: ServerId,
}
