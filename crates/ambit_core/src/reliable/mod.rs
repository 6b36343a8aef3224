//! The reliable, ordered channel of a connection whose datagrams pass through Ambit.
//!
//! It has [renet's packets](crate::wire::renet), but not its code. renet repeats every unacknowledged message at a
//! fixed interval, whatever the round trip and the congestion window. Its bookkeeping was also a third of the time of
//! a server whose players act.

mod queue;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::{queue::OutgoingMessages, receiver::Receiver, sender::Sender};
use crate::congestion::CongestionController;

/// No message is sent again sooner than this. Shorter would double the traffic on every distant link that renet
/// serves; longer would make one loss a visible pause.
pub const RESEND_TIME: Duration = Duration::from_millis(200);
/// However slow the round trip seems, a message counts as lost after this.
const LONGEST_TIMEOUT: Duration = Duration::from_millis(2_500);
/// An acknowledgement may be held back to share a datagram, and then waits for a frame at each end.
const ACK_ALLOWANCE: Duration = Duration::from_millis(85);

/// How long a reliable message may go unacknowledged before it counts as lost.
fn retransmission_timeout(congestion: &CongestionController, now: Duration) -> Duration {
    let estimator = congestion.round_trip_estimator();
    let round_trip = estimator.smoothed().max(estimator.recent(now)).unwrap_or_default();
    (round_trip + (round_trip / 4).max(ACK_ALLOWANCE)).clamp(RESEND_TIME, LONGEST_TIMEOUT)
}

/// About how much later than on an idle link a reliable message would arrive, behind `backlog` bytes.
pub fn lag(congestion: &CongestionController, backlog: usize, now: Duration) -> Duration {
    let windows = (congestion.reliable_in_flight() + backlog) / congestion.reliable_limit();
    let windows = windows.try_into().unwrap_or(u32::MAX);
    congestion.round_trip_estimator().queueing_delay(now)
        + retransmission_timeout(congestion, now).saturating_mul(windows)
}
