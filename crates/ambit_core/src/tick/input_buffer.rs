//! The server's buffer of one client's inputs, from which it takes exactly one in each tick.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{
    MAX_TICK,
    clocks::SPARE_INPUTS,
    input::{
        InputPacket, InputValue, MAX_HELD, MAX_INPUT_BYTES, MAX_PRESSES, MAX_TICKS_IN_PACKET,
        Press, count_due,
    },
    snapshot::InputStatus,
};
use crate::wire::view::View;

/// An input further ahead than this is dropped.
const MAX_AHEAD: u64 = 128;
/// With more inputs than this waiting, as after a hitch of the server's, all but the last few are skipped.
const MAX_BUFFERED: u64 = 32;
/// After this many ticks whose new inputs all came too late, the buffer goes back to take them.
const MAX_LATE_TICKS: u32 = 4;
/// A held input is repeated for this many ticks at most, so that a lost player does not run on.
const MAX_REPEATS: u32 = 32;

/// A packet was malformed, oversized or for a far tick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadInput;

/// How far a server has come in a client's inputs, for the next server to go on from.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct InputProgress {
    next: u64,
    presses: u64,
}

struct Buffered {
    held: Vec<InputValue>,
    view: View,
}

/// What one tick takes.
pub struct TickInput<'a> {
    /// The held values, which are the last tick's if this one's have not come.
    pub held: &'a [InputValue],
    /// At most one of each type for each entity.
    pub presses: Vec<Press>,
    /// What the client had on its screen. `None` if its input has not come.
    pub view: Option<View>,
    /// Whether the input was due and had not come.
    pub is_missing: bool,
}

/// One client's inputs.
#[derive(Default)]
pub struct InputBuffer {
    /// By number. The latest few that came too late are kept too.
    inputs: BTreeMap<u64, Buffered>,
    /// The number for the next tick. `None` until enough have come to start.
    next: Option<u64>,
    inherited: Option<InputProgress>,
    /// The inputs before this have been taken or skipped.
    first_wanted: u64,
    newest: u64,
    has_new: bool,
    ticks_waited: u64,
    late_ticks: u32,
    repeats: u32,
    held: Vec<InputValue>,
    presses: VecDeque<Press>,
    /// `None` until the first packet.
    presses_taken: Option<u64>,
    least_buffered: Option<i64>,
}

impl InputBuffer {
    /// A buffer that goes on where another server stopped.
    pub fn resuming(progress: InputProgress) -> Self {
        Self { inherited: Some(progress), ..Self::default() }
    }

    /// Where another server should go on from.
    pub fn progress(&self) -> Option<InputProgress> {
        let own = self.next.zip(self.presses_taken);
        own.map(|(next, presses)| InputProgress { next, presses }).or(self.inherited)
    }

    /// The number of the input for the next tick, once it has begun to take them.
    pub fn next_number(&self) -> Option<u64> {
        self.next
    }

    /// Whether the next tick is sure to take an input's number.
    pub fn can_start(&self) -> bool {
        self.next.is_some() || self.ticks_waited.max(self.inputs.len() as u64) > SPARE_INPUTS
    }

    /// How many inputs are waiting.
    pub fn buffered(&self) -> u32 {
        self.inputs.len() as u32
    }

    /// Takes a packet, or drops all of it.
    pub fn handle(&mut self, packet: InputPacket) -> Result<(), BadInput> {
        let oldest = check(&packet)?;
        let expected = self.next.or(self.inputs.keys().next().copied());
        if expected.is_some_and(|expected| packet.newest > expected + MAX_AHEAD) {
            // If nothing else comes, the client is right and this server has lost time.
            if self.repeats >= MAX_REPEATS {
                self.next = None;
                self.inputs.clear();
            }
            return Err(BadInput);
        }
        let mut taken = self.presses_taken.unwrap_or(packet.first_press);
        // A client that has started anew since the handoff has other numbers.
        if let Some(progress) = self.inherited.take()
            && packet.newest + 1 >= progress.next
        {
            self.first_wanted = progress.next;
            taken = progress.presses;
        }

        for number in oldest.max(self.first_wanted)..=packet.newest {
            let age = packet.newest - number;
            self.inputs.entry(number).or_insert_with(|| Buffered {
                held: packet.held_at(age),
                view: packet.view.earlier(age),
            });
        }
        self.has_new |= packet.newest > self.newest;
        self.newest = self.newest.max(packet.newest);
        let too_late = self.newest.min(self.next.unwrap_or(0)).saturating_sub(SPARE_INPUTS);
        self.skip_to(too_late);

        // The client has given up on the presses in between.
        if packet.first_press > taken + self.presses.len() as u64 {
            self.presses.clear();
            taken = packet.first_press;
        }
        let known = (taken + self.presses.len() as u64 - packet.first_press) as usize;
        let room = MAX_PRESSES - self.presses.len();
        self.presses.extend(packet.presses.into_iter().skip(known).take(room));
        self.presses_taken = Some(taken);
        Ok(())
    }

    fn skip_to(&mut self, number: u64) {
        if number > self.first_wanted {
            self.first_wanted = number;
            self.inputs = self.inputs.split_off(&number);
        }
    }

    /// The number for this tick, after starting, skipping or going back if that is called for.
    fn choose_number(&mut self) -> Option<u64> {
        let has_new = std::mem::take(&mut self.has_new);
        let first = self.inputs.keys().next().copied();
        let next = match (self.next, first) {
            (Some(next), _) => next,
            (None, None) => return None,
            (None, Some(first)) => {
                if !self.can_start() {
                    self.ticks_waited += 1;
                    return None;
                }
                first
            }
        };
        if self.newest >= next {
            self.late_ticks = 0;
        } else if has_new {
            self.late_ticks += 1;
        }
        Some(match first {
            Some(first) if self.late_ticks >= MAX_LATE_TICKS => first,
            _ if self.newest > next + MAX_BUFFERED => self.newest - SPARE_INPUTS,
            _ => next,
        })
    }

    /// Takes the input for one tick.
    pub fn take(&mut self) -> TickInput<'_> {
        let number = self.choose_number();
        let mut view = None;
        match number.and_then(|number| Some((number, self.inputs.remove(&number)?))) {
            Some((number, input)) => {
                self.skip_to(number + 1);
                self.held = input.held;
                self.repeats = 0;
                view = Some(input.view);
            }
            None if self.repeats >= MAX_REPEATS => self.held.clear(),
            None => self.repeats += 1,
        }
        let mut presses = Vec::new();
        if let Some(number) = number {
            self.next = Some(number + 1);
            let buffered = self.newest as i64 - number as i64;
            self.least_buffered =
                Some(self.least_buffered.map_or(buffered, |least| least.min(buffered)));
            presses.extend(self.presses.drain(..count_due(self.presses.iter(), number)));
            self.presses_taken = self.presses_taken.map(|taken| taken + presses.len() as u64);
        }
        TickInput {
            held: &self.held,
            presses,
            view,
            is_missing: number.is_some() && view.is_none(),
        }
    }

    /// What to tell the client in the snapshot of the tick that has just run.
    pub fn take_status(&mut self) -> Option<InputStatus> {
        let buffered = self.least_buffered.take()?.clamp(i8::MIN.into(), i8::MAX.into()) as i8;
        Some(InputStatus { number: self.next? - 1, buffered, presses: self.presses_taken? })
    }
}

/// Returns the number of the packet's oldest input.
fn check(packet: &InputPacket) -> Result<u64, BadInput> {
    let held = packet.held.iter().flat_map(|held| &held.runs).map(|(_, bytes)| bytes);
    let mut values = held.chain(packet.presses.iter().map(|press| &press.value.bytes));
    let is_valid = packet.newest < MAX_TICK / 2
        && packet.first_press < MAX_TICK / 2
        && (1..=MAX_TICKS_IN_PACKET).contains(&packet.count.into())
        && packet.held.len() <= MAX_HELD
        && packet.presses.iter().all(|press| press.number <= packet.newest)
        && values.all(|bytes| bytes.len() <= MAX_INPUT_BYTES);
    if !is_valid {
        return Err(BadInput);
    }
    (packet.newest + 1).checked_sub(packet.count.into()).ok_or(BadInput)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{NetId, tick::input_history::InputHistory};

    fn value(byte: u8) -> InputValue {
        InputValue { entity: NetId(1), kind: 0, bytes: vec![byte] }
    }

    /// A client whose held input is the low byte of its number, and that presses in every tenth tick.
    fn tick(client: &mut InputHistory) -> InputPacket {
        let number = client.next_number();
        let presses = number.is_multiple_of(10).then(|| (value(number as u8), View::default()));
        client.push(vec![value(number as u8)], presses);
        client.packet(0, View::default()).unwrap()
    }

    /// The held byte, and the pressed ones.
    fn take(server: &mut InputBuffer, client: &mut InputHistory) -> (Option<u8>, Vec<u8>) {
        let input = server.take();
        let presses = input.presses.iter().map(|press| press.value.bytes[0]).collect();
        let held = input.held.first().map(|held| held.bytes[0]);
        if let Some(status) = server.take_status() {
            client.acknowledge(status);
        }
        (held, presses)
    }

    #[test]
    fn two_lost_packets_in_a_row_lose_no_input() {
        let (mut client, mut server) = (InputHistory::default(), InputBuffer::default());
        let mut held = Vec::new();
        for nth in 0..100 {
            let packet = tick(&mut client);
            if nth % 7 < 5 {
                server.handle(packet).unwrap();
            }
            held.extend(take(&mut server, &mut client).0);
        }
        assert_eq!(held, Vec::from_iter(0..98));
    }

    #[test]
    fn each_press_counts_once_through_an_outage_a_lasting_delay_and_a_flood() {
        let (mut client, mut server) = (InputHistory::default(), InputBuffer::default());
        let (mut link, mut pressed) = (VecDeque::new(), Vec::new());
        for nth in 0..150 {
            for _ in 0..if (100..110).contains(&nth) { 8 } else { 1 } {
                link.push_back(tick(&mut client));
            }
            if (20..45).contains(&nth) {
                link.clear();
            }
            while link.len() > if nth < 60 { 0 } else { 9 } {
                server.handle(link.pop_front().unwrap()).unwrap();
            }
            let (held, presses) = take(&mut server, &mut client);
            pressed.extend(presses);
            if nth == 90 {
                assert_eq!(
                    held,
                    Some(90 - 9 - SPARE_INPUTS as u8),
                    "it has gone back for the late inputs"
                );
            }
        }
        assert!(pressed.len() > 17);
        assert_eq!(pressed, Vec::from_iter((0..).step_by(10).take(pressed.len())));
    }

    #[test]
    fn the_next_server_goes_on_with_the_next_input_and_the_next_press() {
        let (mut client, mut first) = (InputHistory::default(), InputBuffer::default());
        for _ in 0..13 {
            first.handle(tick(&mut client)).unwrap();
            first.take();
        }
        let mut second = InputBuffer::resuming(first.progress().unwrap());
        client.change_server();
        for _ in 0..12 {
            tick(&mut client);
        }
        second.handle(tick(&mut client)).unwrap();
        let taken = Vec::from_iter((0..10).map(|_| take(&mut second, &mut client)));
        assert_eq!(taken[0], (Some(11), vec![]));
        assert_eq!(taken[9], (Some(20), vec![20]));
    }

    #[test]
    fn a_far_or_oversized_input_is_dropped_whole() {
        let (mut client, mut server) = (InputHistory::default(), InputBuffer::default());
        let good = tick(&mut client);
        server.handle(good.clone()).unwrap();
        let mut large = good.clone();
        large.held[0].runs[0].1 = vec![0; MAX_INPUT_BYTES + 1];
        for bad in [
            large,
            InputPacket { newest: 1_000, ..good.clone() },
            InputPacket { newest: u64::MAX, ..good.clone() },
            InputPacket { count: 2, ..good.clone() },
            InputPacket { first_press: u64::MAX, ..good },
        ] {
            assert_eq!(server.handle(bad), Err(BadInput));
        }
        assert_eq!(server.inputs.len(), 1);
    }
}
