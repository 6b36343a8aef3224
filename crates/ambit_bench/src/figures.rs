//! What is measured of a walk, the same for Ambit and for its peer.

use std::time::Duration;

use serde_json::{Value, json};

use crate::walk::ROUND;

pub const WARM_UP_ROUNDS: u32 = 20;
/// How many of the clients are whole Bevy apps.
pub const FULL_CLIENTS: usize = 4;
/// Errors are measured, and replicas checked, in this many more rounds after the timed ones.
pub const SAMPLED_ROUNDS: u32 = 60;

#[derive(Default)]
pub struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    pub fn add(&mut self, value: impl Into<f64>) {
        self.sum += value.into();
        self.count += 1;
    }

    pub fn get(&self) -> f64 {
        self.sum / self.count as f64
    }
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

#[derive(Default)]
pub struct Figures {
    pub rounds: Vec<Duration>,
    pub replicas: Mean,
    pub payload_bytes: u64,
    pub position_error: Mean,
}

impl Figures {
    pub fn round_ms(&self) -> f64 {
        millis(self.rounds.iter().sum()) / self.rounds.len() as f64
    }

    /// Turns a total over the timed rounds into one for each client and second.
    pub fn rate(&self, total: u64, players: u32) -> f64 {
        total as f64 / f64::from(players) / (ROUND.as_secs_f64() * self.rounds.len() as f64)
    }

    pub fn to_json(&self, players: u32) -> Value {
        json!({
            "round_ms": self.round_ms(),
            "slowest_round_ms": self.rounds.iter().max().copied().map(millis),
            "replicas_per_client": self.replicas.get(),
            "payload_bytes_per_client_per_s": self.rate(self.payload_bytes, players),
            "mean_position_error": self.position_error.get(),
        })
    }
}
