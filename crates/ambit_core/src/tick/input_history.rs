//! A client's recent inputs, kept to be sent again and to be replayed.

use std::collections::VecDeque;

use super::{
    input::{
        HeldRuns, InputPacket, InputValue, MAX_PRESSES, MAX_TICKS_IN_PACKET, Press, count_due,
    },
    snapshot::InputStatus,
};
use crate::wire::{MAX_MESSAGE_BYTES, messages::WireMessage, view::View};

/// The most ticks that a client can replay.
pub const MAX_HISTORY: usize = 256;
/// How many inputs that have been sent before go in a packet. Any older one would come after its tick.
const REPEATS: usize = 3;
/// More presses than this wait for a later packet, so that one of each held input always fits.
const MAX_PRESSES_IN_PACKET: usize = 16;

/// The inputs that a client has made.
#[derive(Default)]
pub struct InputHistory {
    /// The held values of the latest inputs, oldest first.
    held: VecDeque<Vec<InputValue>>,
    next_number: u64,
    unsent: usize,
    /// The number after the last that a server is known to have taken.
    first_unacknowledged: u64,
    /// Whether the present server has begun to take them.
    is_running: bool,
    /// The presses that no server is known to have taken, and how many came before them.
    presses: VecDeque<Press>,
    first_press: u64,
}

impl InputHistory {
    /// The number that the next input will have.
    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    /// How many presses it has had.
    pub fn presses_made(&self) -> u64 {
        self.first_press + self.presses.len() as u64
    }

    /// Adds the next input.
    pub fn push(
        &mut self,
        held: Vec<InputValue>,
        presses: impl IntoIterator<Item = (InputValue, View)>,
    ) {
        let number = self.next_number;
        self.next_number += 1;
        self.unsent += 1;
        self.held.push_back(held);
        if self.held.len() > MAX_HISTORY {
            self.held.pop_front();
        }
        self.presses.extend(presses.into_iter().map(|(value, view)| Press { number, value, view }));
        // A press that has waited through so long an outage would be a surprise.
        let is_stale = |press: &Press| press.number + (MAX_HISTORY as u64) < number;
        while self.presses.len() > MAX_PRESSES || self.presses.front().is_some_and(is_stale) {
            self.presses.pop_front();
            self.first_press += 1;
        }
    }

    /// The held values of an input, unless it is too old.
    pub fn held(&self, number: u64) -> Option<&[InputValue]> {
        let age = usize::try_from(self.next_number.checked_sub(number)?).ok()?;
        self.held.get(self.held.len().checked_sub(age)?).map(Vec::as_slice)
    }

    /// The presses that the server will take with input `number`, if it has `taken` so many by then.
    /// It adds them to that count.
    pub fn take_presses(&self, number: u64, taken: &mut u64) -> Vec<InputValue> {
        *taken = self.first_press.max(*taken);
        let waiting = self.presses.iter().skip((*taken - self.first_press) as usize);
        let count = count_due(waiting.clone(), number);
        *taken += count as u64;
        waiting.take(count).map(|press| press.value.clone()).collect()
    }

    /// Takes what the latest snapshot says.
    pub fn acknowledge(&mut self, status: InputStatus) {
        self.is_running = true;
        self.first_unacknowledged = status.number + 1;
        while self.first_press < status.presses && self.presses.pop_front().is_some() {
            self.first_press += 1;
        }
    }

    /// Notes that another server will go on from where the last one stopped.
    pub fn change_server(&mut self) {
        self.is_running = false;
    }

    /// The packet for the inputs that have been added since the last one, if there are any.
    pub fn packet(&mut self, acknowledged: u64, view: View) -> Option<InputPacket> {
        let unsent = Some(std::mem::take(&mut self.unsent)).filter(|unsent| *unsent > 0)?;
        let unacknowledged = self.next_number.saturating_sub(self.first_unacknowledged) as usize;
        let wanted = match self.is_running {
            true => unsent + unsent.max(REPEATS),
            false => unacknowledged,
        };
        let mut count = wanted.clamp(1, self.held.len().min(MAX_TICKS_IN_PACKET));
        let mut presses = self.presses.len().min(MAX_PRESSES_IN_PACKET);
        loop {
            let packet = InputPacket {
                acknowledged,
                view,
                newest: self.next_number - 1,
                count: count as u8,
                held: self.runs(count),
                first_press: self.first_press,
                presses: self.presses.iter().take(presses).cloned().collect(),
            };
            if packet.encode().len() <= MAX_MESSAGE_BYTES {
                return Some(packet);
            }
            match (count, presses) {
                (2.., _) => count -= count.div_ceil(4),
                (_, 1..) => presses -= 1,
                _ => return None,
            }
        }
    }

    /// The newest input's held values, back through `count` inputs.
    fn runs(&self, count: usize) -> Vec<HeldRuns> {
        let runs_of = |newest: &InputValue| {
            let inputs = self.held.iter().rev().take(count);
            let values =
                inputs.map_while(|held| held.iter().find(|value| value.has_same_slot(newest)));
            let mut runs: Vec<(u8, Vec<u8>)> = Vec::new();
            for value in values {
                match runs.last_mut() {
                    Some((ticks, bytes)) if *bytes == value.bytes => *ticks += 1,
                    _ => runs.push((1, value.bytes.clone())),
                }
            }
            HeldRuns { entity: newest.entity, kind: newest.kind, runs }
        };
        self.held.back().into_iter().flatten().map(runs_of).collect()
    }
}
