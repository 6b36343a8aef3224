//! One connection's view of its link: the round trip, the congestion window and the bytes in flight.
//!
//! Reliable messages and state packets both report to one [`CongestionController`], and both ask it
//! how much they may send. Reliable messages have first call on the window. State packets get what
//! is left, and never less than a quarter.

mod round_trip;
mod window;

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use self::{round_trip::RoundTripEstimator, window::Window};

/// State packets may always use one part in this many of the window.
const STATE_SHARE_DIVISOR: usize = 4;
/// A round never sends more than this, since a default socket buffer holds little more.
const MAX_ROUND_BYTES: usize = 150_000;
/// Two full packets of reliable messages may be in flight however small the window is.
pub(crate) const MIN_RELIABLE_BYTES: usize = 2_400;
/// No more reliable bytes than this are in flight however large the window is. They are all scanned
/// for losses, and the peer limits how far ahead of a lost message it will buffer.
const MAX_RELIABLE_BYTES: usize = 32 << 10;

/// Decides how many bytes one connection may have in flight.
///
/// Every time that it is given must come from one clock, which does not jump.
#[derive(Default)]
pub struct CongestionController {
    round_trip: RoundTripEstimator,
    window: Window,
    in_flight: InFlight,
}

/// The bytes that have been sent, and have been neither acknowledged nor given up on.
#[derive(Default)]
struct InFlight {
    reliable: usize,
    state: usize,
}

impl InFlight {
    fn total(&self) -> usize {
        self.reliable + self.state
    }
}

impl CongestionController {
    /// Takes a measured round trip: of a state packet, a reliable packet or a ping.
    pub fn handle_round_trip(&mut self, sample: Duration, now: Duration) {
        self.round_trip.add(sample, now);
        self.window.handle_round_trip(sample);
    }

    /// The smoothed round trip, once one has been measured.
    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip.smoothed()
    }

    /// The bytes a second that the link has been found to carry, while it is congested.
    pub fn congested_rate(&self) -> Option<u64> {
        self.window.congested_rate()
    }

    /// What the two retransmission timers are set from.
    pub(crate) fn round_trip_estimator(&self) -> &RoundTripEstimator {
        &self.round_trip
    }

    /// Brings the window up to date.
    pub(crate) fn update(&mut self, now: Duration) {
        self.window.update(self.in_flight.total(), now);
    }

    /// The bytes of state packets that a round may send now. The next round is `interval` away.
    pub(crate) fn state_room(&mut self, now: Duration, interval: Duration) -> usize {
        self.window.set_round_interval(interval);
        self.update(now);
        let window = self.window.size();
        let left_by_reliable = window.saturating_sub(self.in_flight.reliable);
        let limit = left_by_reliable.max(window / STATE_SHARE_DIVISOR);
        limit.saturating_sub(self.in_flight.state).min(MAX_ROUND_BYTES)
    }

    /// Takes the bytes of state packets that are now in flight.
    pub(crate) fn set_state_in_flight(&mut self, bytes: usize) {
        self.in_flight.state = bytes;
    }

    /// The most reliable bytes that may be in flight.
    ///
    /// Reliable messages do not wait for state packets that are over their share. The window is then
    /// overdrawn for one round trip, in which rounds send nothing.
    pub(crate) fn reliable_limit(&self) -> usize {
        // They come in bursts, so the rate that they have had says little of what the link can carry.
        if !self.window.is_congested() {
            return MAX_RELIABLE_BYTES;
        }
        let window = self.window.size();
        let kept_for_state = self.in_flight.state.min(window / STATE_SHARE_DIVISOR);
        (window - kept_for_state).clamp(MIN_RELIABLE_BYTES, MAX_RELIABLE_BYTES)
    }

    pub(crate) fn reliable_in_flight(&self) -> usize {
        self.in_flight.reliable
    }

    /// Takes the bytes of reliable messages that are now unacknowledged. The rest have been delivered.
    pub fn update_reliable(&mut self, unacknowledged: usize, now: Duration) {
        self.handle_delivery(self.in_flight.reliable.saturating_sub(unacknowledged));
        self.in_flight.reliable = unacknowledged;
        self.update(now);
    }

    /// Whether another reliable message may be sent.
    pub fn has_room_for_reliable(&self) -> bool {
        self.in_flight.reliable < self.reliable_limit()
    }

    /// Counts a reliable message that is being sent for the first time.
    pub fn add_reliable(&mut self, bytes: usize) {
        self.in_flight.reliable += bytes;
    }

    /// Counts bytes of either sort that have been acknowledged.
    pub(crate) fn handle_delivery(&mut self, bytes: usize) {
        self.window.handle_delivery(bytes);
    }

    /// Counts bytes of either sort whose acknowledgement is overdue.
    pub(crate) fn handle_loss(&mut self, bytes: usize) {
        self.window.handle_loss(bytes);
    }
}

/// A handle to a connection's [`CongestionController`].
///
/// The connection makes it, and gives a clone to its [`Viewer`](crate::viewer::Viewer). The lock is
/// never contended. It is there so that a round can run viewers in parallel without their connections.
#[derive(Clone, Default)]
pub struct SharedCongestion(Arc<Mutex<CongestionController>>);

impl SharedCongestion {
    /// The controller. Drop the guard before calling the viewer, which locks it too.
    pub fn lock(&self) -> MutexGuard<'_, CongestionController> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts [fetching](crate::cache) the controller.
    #[inline]
    pub fn prefetch(&self) {
        crate::cache::prefetch(&*self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_millis(100);

    #[test]
    fn state_gets_what_reliable_messages_leave_and_at_least_a_quarter() {
        let mut controller = CongestionController::default();
        let window = controller.state_room(Duration::ZERO, INTERVAL);
        controller.add_reliable(1_000);
        assert_eq!(controller.state_room(Duration::ZERO, INTERVAL), window - 1_000);
        controller.add_reliable(window);
        assert_eq!(controller.state_room(Duration::ZERO, INTERVAL), window / 4);
    }

    #[test]
    fn on_a_congested_link_state_takes_at_most_a_quarter_from_reliable_messages() {
        let mut controller = CongestionController::default();
        controller.handle_round_trip(INTERVAL, Duration::ZERO);
        controller.update(3 * INTERVAL);
        assert_eq!(controller.reliable_limit(), MAX_RELIABLE_BYTES);

        controller.handle_round_trip(3 * INTERVAL, 3 * INTERVAL);
        controller.handle_loss(5_000);
        controller.update(6 * INTERVAL);
        let window = controller.reliable_limit();
        assert_eq!(window, 8 << 10);
        controller.set_state_in_flight(1_000);
        assert_eq!(controller.reliable_limit(), window - 1_000);
        controller.set_state_in_flight(window);
        assert_eq!(controller.reliable_limit(), window - window / 4);
    }
}
