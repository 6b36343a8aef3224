//! Limits how fast one connection is read, so that a flood costs the other connections little.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::pipe::PACKET_OVERHEAD;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct ReadRate {
    bytes_per_period: u64,
    spent: u64,
    period_ends: Instant,
}

impl ReadRate {
    /// It allows four times Ambit's own limit, so that a client which is over that still hears so from Ambit.
    pub fn above(max_receive_rate: u32) -> Self {
        Self {
            bytes_per_period: 4 * u64::from(max_receive_rate),
            spent: 0,
            period_ends: Instant::now() + PERIOD,
        }
    }

    pub fn unlimited() -> Self {
        Self::above(u32::MAX)
    }

    /// Counts a packet, and waits if the period's bytes are spent.
    pub async fn spend(&mut self, bytes: usize) {
        self.spent += (bytes + PACKET_OVERHEAD) as u64;
        if self.spent > self.bytes_per_period {
            sleep_until(self.period_ends).await;
            self.spent = 0;
            self.period_ends = Instant::now() + PERIOD;
        }
    }
}
