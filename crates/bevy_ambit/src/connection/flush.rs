//! Gets a connection's last reliable messages to its peer after the session has ended.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use ambit_core::wire::bundle::{self, Bundler};

use super::{
    channels::{Channel, Outbox},
    reliability::Reliability,
    renet::Renet,
};
use crate::shared::clock::LONGEST_STEP;

/// The connections of an ended session that still have something to deliver, by peer.
pub(crate) type Flushes = BTreeMap<u64, Flush>;

pub(crate) struct Flush {
    /// Whether it goes on even when all has arrived, since more will be appended.
    pub(super) expects_more: bool,
    /// The reliable fragments that have come since it last sent.
    pub(super) unread: VecDeque<Vec<u8>>,
    reliability: Reliability,
    outbox: Outbox,
    time_left: Duration,
    silence: Duration,
    last_sent: Duration,
}

impl Flush {
    pub fn new(reliability: Reliability, outbox: Outbox, linger: Duration, now: Duration) -> Self {
        Self {
            expects_more: false,
            unread: VecDeque::new(),
            reliability,
            outbox,
            time_left: linger,
            silence: Duration::ZERO,
            last_sent: now,
        }
    }

    pub(super) fn append(&mut self, later: Outbox) {
        self.outbox.append(later);
    }

    /// Goes on with the same deadline on a new connection, whose first message is `hello`.
    pub(super) fn start_over_with(&mut self, hello: &[u8]) {
        self.reliability = Reliability::new(true);
        self.unread.clear();
        self.outbox = Outbox::default();
        self.outbox.reliable(hello);
    }

    /// Takes the peer's acknowledgements. Its messages are acknowledged and dropped, so that a peer
    /// which is leaving too does not wait for its own deadline.
    pub fn receive(&mut self, datagram: &[u8], now: Duration) {
        self.silence = Duration::ZERO;
        for part in bundle::parts(datagram) {
            let keep = |channel, chunk: &[u8]| {
                if channel == Channel::Reliable {
                    self.unread.push_back(chunk.to_vec());
                }
            };
            if part.and_then(|part| self.reliability.receive(part, now, keep)).is_err() {
                self.time_left = Duration::ZERO;
            }
        }
    }

    /// Sends what is due. Returns false once all has arrived, or the deadline has passed.
    pub fn send(&mut self, renet: &mut impl Renet, out: Bundler, now: Duration) -> bool {
        let step = now.saturating_sub(self.last_sent).min(LONGEST_STEP);
        self.last_sent = now;
        self.time_left = self.time_left.saturating_sub(step);
        self.silence += step;
        while renet.receive(Channel::Unreliable).is_some() {}
        while renet.receive(Channel::Reliable).is_some() {}
        self.unread.clear();
        if self.is_over(renet) {
            return false;
        }
        self.reliability.send(renet, &mut self.outbox, out, now);
        true
    }

    pub fn is_over(&self, renet: &impl Renet) -> bool {
        self.time_left.is_zero()
            || !renet.is_open()
            || (!self.expects_more && self.reliability.is_flushed(renet, &self.outbox))
    }

    /// Gives up if the peer has been silent for longer than `patience`.
    pub fn limit_silence(&mut self, patience: Duration) {
        if self.silence > patience {
            self.time_left = Duration::ZERO;
        }
    }
}
