//! A client's inputs, and the message that carries them.

use serde::{Deserialize, Serialize};

use crate::{
    NetId,
    wire::{messages::WireMessage, view::View},
};

/// The most that one input may take up, encoded.
pub const MAX_INPUT_BYTES: usize = 128;
/// The most ticks that one packet may cover.
pub(super) const MAX_TICKS_IN_PACKET: usize = 64;
/// The most pairs of an entity and an input type that a client may send.
pub const MAX_HELD: usize = 32;
/// The most presses that may wait for their ticks.
pub(super) const MAX_PRESSES: usize = 128;

/// One value of one input type, for one entity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InputValue {
    /// The entity that it controls.
    pub entity: NetId,
    /// Its type, by its place in the manifest.
    pub kind: u8,
    /// The encoded value.
    pub bytes: Vec<u8>,
}

impl InputValue {
    pub(super) fn has_same_slot(&self, other: &Self) -> bool {
        (self.entity, self.kind) == (other.entity, other.kind)
    }
}

/// An input that counts once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Press {
    /// The number of the first input that may have it.
    pub number: u64,
    /// What was pressed.
    pub value: InputValue,
    /// What the player was looking at.
    pub view: View,
}

/// How many of the waiting `presses` belong to the tick of input `number`. They are taken in order, and no
/// entity has two of one type in a tick. The server and a client's replay both go by this.
pub(super) fn count_due<'a>(
    presses: impl Iterator<Item = &'a Press> + Clone,
    number: u64,
) -> usize {
    let is_due = |(nth, press): &(usize, &Press)| {
        press.number <= number
            && !presses.clone().take(*nth).any(|earlier| earlier.value.has_same_slot(&press.value))
    };
    presses.clone().enumerate().take_while(is_due).count()
}

/// The values of one input type for one entity, from the newest tick backwards.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldRuns {
    /// The entity.
    pub entity: NetId,
    /// The type.
    pub kind: u8,
    /// Each value, after the number of ticks that have it. Older ticks have none.
    pub runs: Vec<(u8, Vec<u8>)>,
}

/// A client's latest inputs, and its acknowledgement of a snapshot.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct InputPacket {
    /// The tick of the latest snapshot that it has.
    pub acknowledged: u64,
    /// What it had on its screen when it made the newest input.
    pub view: View,
    /// The number of the newest input.
    pub newest: u64,
    /// How many inputs, up to that one, the packet has.
    pub count: u8,
    /// Their held values.
    pub held: Vec<HeldRuns>,
    /// How many presses came before those here.
    pub first_press: u64,
    /// Those that the server is not known to have taken.
    pub presses: Vec<Press>,
}

impl WireMessage for InputPacket {
    const TAG: u8 = 8;
    const USUAL_BYTES: usize = 128;
}

impl InputPacket {
    /// The held values of the input that is `age` before the newest.
    pub(super) fn held_at(&self, age: u64) -> Vec<InputValue> {
        let value_at = |held: &HeldRuns| {
            let mut covered = 0;
            let (_, bytes) = held.runs.iter().find(|(ticks, _)| {
                covered += u64::from(*ticks);
                covered > age
            })?;
            Some(InputValue { entity: held.entity, kind: held.kind, bytes: bytes.clone() })
        };
        self.held.iter().filter_map(value_at).collect()
    }
}
