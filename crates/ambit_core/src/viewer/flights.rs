//! State packets on their way to a viewer: which arrived, and which to give up on.

use std::{ops::RangeInclusive, time::Duration};

use smallvec::SmallVec;

use super::{transfers::Transfers, window::Window};
use crate::{NetId, Stamp};

/// How long to wait for an acknowledgement before any round trip has been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(250);
/// Allows for the frames in which each side reads its socket.
const TIMEOUT_SLACK: Duration = Duration::from_millis(30);
/// Packets given up on are remembered for this long. Without their late acknowledgements, a round
/// trip that suddenly grew would never be measured.
const REMEMBER_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) enum Cargo {
    /// An alias, and the stamp of its snapshot.
    Values(u32, Stamp),
    Leave(NetId),
    /// A despawned entity that enters, so that a message can name it.
    Enter(NetId),
    /// A large packet's sequence number, and the index of a piece of it.
    Fragment(u64, u32),
}

impl Cargo {
    pub fn alias(self) -> Option<u32> {
        if let Self::Values(alias, _) = self { Some(alias) } else { None }
    }
}

struct Flight {
    sequence: u64,
    sent_at: Duration,
    cargo: Vec<Cargo>,
    bytes: usize,
    given_up: bool,
}

#[derive(Default)]
pub(super) struct Flights {
    pub window: Window,
    pub transfers: Transfers,
    /// By sequence number.
    flights: SmallVec<[Flight; 2]>,
    /// An emptied list, for the next flight to use.
    spare: Vec<Cargo>,
    last_sequence: u64,
    /// The smoothed round trip and its mean deviation.
    pub round_trip: Option<(Duration, Duration)>,
}

impl Flights {
    pub fn next_sequence(&self) -> u64 {
        self.last_sequence + 1
    }

    /// What the oldest packet on its way carries.
    pub fn oldest_cargo(&self) -> &[Cargo] {
        self.flights.first().map_or(&[], |flight| &flight.cargo)
    }

    pub fn take_sequence(&mut self) -> u64 {
        self.last_sequence += 1;
        self.last_sequence
    }

    /// Notes that the newest datagram, which leaves at `now`, carries `bytes` more.
    pub fn load(
        &mut self,
        sequence: u64,
        now: Duration,
        bytes: usize,
        cargo: impl IntoIterator<Item = Cargo>,
    ) {
        if self.flights.last().is_none_or(|newest| newest.sequence != sequence) {
            let cargo = std::mem::take(&mut self.spare);
            self.flights.push(Flight { sequence, sent_at: now, cargo, bytes: 0, given_up: false });
        }
        let flight = self.flights.last_mut().expect("there is at least the one just made");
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
            let from = self.flights.partition_point(|flight| flight.sequence < *range.start());
            let to = self.flights.partition_point(|flight| flight.sequence <= *range.end());
            for mut flight in self.flights.drain(from..to) {
                self.window.in_flight -= if flight.given_up { 0 } else { flight.bytes };
                self.window.handle_delivery(flight.bytes, now.saturating_sub(flight.sent_at));
                latest_departure = latest_departure.max(Some(flight.sent_at));
                for cargo in flight.cargo.drain(..) {
                    match cargo {
                        Cargo::Fragment(whole, index) => {
                            let complete = self.transfers.handle_arrival(whole, index);
                            complete.into_iter().flatten().for_each(|cargo| arrived(whole, cargo));
                        }
                        _ => arrived(flight.sequence, cargo),
                    }
                }
                self.spare = flight.cargo;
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
        if self.flights.is_empty() {
            return;
        }
        let timeout = self.round_trip.map_or(FIRST_TIMEOUT, |(mean, deviation)| {
            mean + (deviation * 4).min(mean) + TIMEOUT_SLACK
        });
        self.flights.retain_mut(|flight| {
            let age = now.saturating_sub(flight.sent_at);
            if !flight.given_up && age >= timeout.min(REMEMBER_FOR) {
                flight.given_up = true;
                self.window.handle_loss(flight.bytes);
                for &cargo in &flight.cargo {
                    match cargo {
                        Cargo::Fragment(whole, index) => self.transfers.handle_loss(whole, index),
                        _ => lost(flight.sequence, cargo),
                    }
                }
            }
            age < REMEMBER_FOR
        });
    }
}
