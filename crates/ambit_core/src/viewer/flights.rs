//! State packets on their way to a viewer: which arrived, and which to give up on.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use crate::{NetId, Stamp, masters::Row};

/// How long to wait for an acknowledgement before any round trip has been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(250);
/// Allows for the frames in which each side reads its socket.
const TIMEOUT_SLACK: Duration = Duration::from_millis(30);
/// Packets given up on are remembered for this long. Without their late acknowledgements, a round
/// trip that suddenly grew would never be measured.
const REMEMBER_FOR: Duration = Duration::from_secs(4);

pub(super) enum Cargo {
    Values(Row, Stamp),
    Leave(NetId),
}

struct Flight {
    sent_at: Duration,
    cargo: Vec<Cargo>,
    /// Zero for a datagram. Bulk packets are reliable, so they are never given up on.
    bulk_bytes: usize,
    given_up: bool,
}

#[derive(Default)]
pub(super) struct Flights {
    flights: BTreeMap<u64, Flight>,
    last_sequence: u64,
    /// The smoothed round trip and its mean deviation.
    round_trip: Option<(Duration, Duration)>,
    pub bulk_bytes: usize,
}

impl Flights {
    pub fn next_sequence(&self) -> u64 {
        self.last_sequence + 1
    }

    /// Takes the next sequence number for a packet that leaves at `now`.
    pub fn open(&mut self, now: Duration, bulk_bytes: usize) -> u64 {
        self.last_sequence += 1;
        self.bulk_bytes += bulk_bytes;
        let flight = Flight { sent_at: now, cargo: Vec::new(), bulk_bytes, given_up: false };
        self.flights.insert(self.last_sequence, flight);
        self.last_sequence
    }

    pub fn load(&mut self, sequence: u64, cargo: Cargo) {
        self.flights.get_mut(&sequence).expect("only open packets are loaded").cargo.push(cargo);
    }

    pub fn acknowledge(
        &mut self,
        packets: &[RangeInclusive<u64>],
        now: Duration,
        mut arrived: impl FnMut(u64, &Cargo),
    ) {
        let mut latest_departure = None;
        for range in packets.iter().filter(|range| !range.is_empty()) {
            for (sequence, flight) in self.flights.extract_if(range.clone(), |_, _| true) {
                self.bulk_bytes -= flight.bulk_bytes;
                if flight.bulk_bytes == 0 {
                    latest_departure = latest_departure.max(Some(flight.sent_at));
                }
                flight.cargo.iter().for_each(|cargo| arrived(sequence, cargo));
            }
        }
        if let Some(sample) = latest_departure.map(|sent_at| now.saturating_sub(sent_at)) {
            let (mean, deviation) = self.round_trip.unwrap_or((sample, sample / 4));
            self.round_trip =
                Some(((mean * 7 + sample) / 8, (deviation * 3 + mean.abs_diff(sample)) / 4));
        }
    }

    pub fn detect_losses(&mut self, now: Duration, mut lost: impl FnMut(u64, &Cargo)) {
        let timeout = self.round_trip.map_or(FIRST_TIMEOUT, |(mean, deviation)| {
            mean + (deviation * 4).min(mean) + TIMEOUT_SLACK
        });
        self.flights.retain(|&sequence, flight| {
            let age = now.saturating_sub(flight.sent_at);
            if flight.bulk_bytes == 0 && !flight.given_up && age >= timeout.min(REMEMBER_FOR) {
                flight.given_up = true;
                flight.cargo.iter().for_each(|cargo| lost(sequence, cargo));
            }
            !flight.given_up || age < REMEMBER_FOR
        });
    }
}
