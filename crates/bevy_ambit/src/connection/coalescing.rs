//! Lets messages that are not urgent wait for a datagram that is going anyway.
//!
//! A datagram's headers are larger than most messages, and each costs a system call and an encryption. Nothing
//! waits on a quiet connection, where it would be unlikely to find company.

use std::time::Duration;

/// No message waits for longer. It is three frames at 60 a second.
const LONGEST_WAIT: Duration = Duration::from_millis(51);

/// How one side of a connection waits.
pub(super) struct Policy {
    most_frames: u8,
    /// For how long after its last traffic it expects more.
    busy_for: Duration,
}

/// A server holds back onlookers' copies of actions, while rounds or other actions keep the connection busy.
pub(super) const SERVER: Policy = Policy { most_frames: 3, busy_for: Duration::from_millis(150) };

/// A client holds back acknowledgements, while its player keeps acting. As in TCP, that time counts as part of the
/// round trip by which the server sets its timeouts.
pub(super) const CLIENT: Policy = Policy { most_frames: u8::MAX, busy_for: Duration::from_secs(1) };

#[derive(Default)]
pub(crate) struct Coalescing {
    last_traffic: Option<Duration>,
    waiting_since: Option<Duration>,
    frames_waited: u8,
}

impl Coalescing {
    /// Whether what may wait should do so until the next frame, which is `frame` away. Ask once in a frame.
    pub(super) fn poll_wait(&mut self, policy: &Policy, now: Duration, frame: Duration) -> bool {
        let since = *self.waiting_since.get_or_insert(now);
        let waits = self.frames_waited < policy.most_frames
            && now + frame <= since + LONGEST_WAIT
            && self.last_traffic.is_some_and(|last| since <= last + policy.busy_for);
        self.frames_waited += u8::from(waits);
        waits
    }

    /// Notes that all that waited has gone.
    pub(super) fn note_flush(&mut self) {
        self.waiting_since = None;
        self.frames_waited = 0;
    }

    /// Notes traffic of the sort that is likely to be followed by more.
    pub(super) fn note_traffic(&mut self, now: Duration) {
        self.last_traffic = Some(now);
    }
}
