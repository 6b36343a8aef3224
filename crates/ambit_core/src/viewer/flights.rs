//! State packets on their way to a viewer: which arrived, and which to give up on.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use super::{transfers::Transfers, window::Window};
use crate::{NetId, Stamp, masters::Row};

/// How long to wait for an acknowledgement before any round trip has been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(250);
/// Allows for the frames in which each side reads its socket.
const TIMEOUT_SLACK: Duration = Duration::from_millis(30);
/// Packets given up on are remembered for this long. Without their late acknowledgements, a round
/// trip that suddenly grew would never be measured.
const REMEMBER_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) enum Cargo {
    Values(Row, Stamp),
    Leave(NetId),
    /// A large packet's sequence number, and the index of a piece of it.
    Fragment(u64, u32),
}

struct Flight {
    sent_at: Duration,
    cargo: Vec<Cargo>,
    bytes: usize,
    given_up: bool,
}

#[derive(Default)]
pub(super) struct Flights {
    pub window: Window,
    pub transfers: Transfers,
    flights: BTreeMap<u64, Flight>,
    last_sequence: u64,
    /// The smoothed round trip and its mean deviation.
    pub round_trip: Option<(Duration, Duration)>,
}

impl Flights {
    pub fn next_sequence(&self) -> u64 {
        self.last_sequence + 1
    }

    pub fn take_sequence(&mut self) -> u64 {
        self.last_sequence += 1;
        self.last_sequence
    }

    /// Notes that a datagram which leaves at `now` carries `bytes` more.
    pub fn load(&mut self, sequence: u64, now: Duration, bytes: usize, cargo: &[Cargo]) {
        let empty = || Flight { sent_at: now, cargo: Vec::new(), bytes: 0, given_up: false };
        let flight = self.flights.entry(sequence).or_insert_with(empty);
        flight.cargo.extend(cargo);
        flight.bytes += bytes;
        self.window.in_flight += bytes;
    }

    /// Gives `arrived` what is now known to have arrived, other than fragments.
    pub fn acknowledge(
        &mut self,
        packets: &[RangeInclusive<u64>],
        now: Duration,
        mut arrived: impl FnMut(u64, Cargo),
    ) {
        let mut latest_departure = None;
        for range in packets.iter().filter(|range| !range.is_empty()) {
            for (sequence, flight) in self.flights.extract_if(range.clone(), |_, _| true) {
                self.window.in_flight -= if flight.given_up { 0 } else { flight.bytes };
                self.window.handle_delivery(flight.bytes, now.saturating_sub(flight.sent_at));
                latest_departure = latest_departure.max(Some(flight.sent_at));
                for cargo in flight.cargo {
                    match cargo {
                        Cargo::Fragment(whole, index) => {
                            let complete = self.transfers.handle_arrival(whole, index);
                            complete.into_iter().flatten().for_each(|cargo| arrived(whole, cargo));
                        }
                        _ => arrived(sequence, cargo),
                    }
                }
            }
        }
        if let Some(sample) = latest_departure.map(|sent_at| now.saturating_sub(sent_at)) {
            let (mean, deviation) = self.round_trip.unwrap_or((sample, sample / 4));
            self.round_trip =
                Some(((mean * 7 + sample) / 8, (deviation * 3 + mean.abs_diff(sample)) / 4));
        }
    }

    /// Gives `lost` what has just been given up on, other than fragments.
    pub fn detect_losses(&mut self, now: Duration, mut lost: impl FnMut(u64, Cargo)) {
        let timeout = self.round_trip.map_or(FIRST_TIMEOUT, |(mean, deviation)| {
            mean + (deviation * 4).min(mean) + TIMEOUT_SLACK
        });
        self.flights.retain(|&sequence, flight| {
            let age = now.saturating_sub(flight.sent_at);
            if !flight.given_up && age >= timeout.min(REMEMBER_FOR) {
                flight.given_up = true;
                self.window.in_flight -= flight.bytes;
                for &cargo in &flight.cargo {
                    match cargo {
                        Cargo::Fragment(whole, index) => self.transfers.handle_loss(whole, index),
                        _ => lost(sequence, cargo),
                    }
                }
            }
            age < REMEMBER_FOR
        });
    }
}
