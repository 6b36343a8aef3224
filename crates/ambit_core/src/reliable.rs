//! When the reliable channel retransmits and what it acknowledges, where renet's own rules fall short.
//!
//! renet offers every unacknowledged message again at a fixed interval, whatever the round trip and
//! however much there is. [`ReliableSender`] says which of those retransmissions go, and keeps the
//! connection's [`CongestionController`] informed. To renet, a withheld packet is one more that was lost.

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

use crate::congestion::{CongestionController, MIN_RELIABLE_BYTES};

/// renet offers a message again no sooner than this. Shorter would double the traffic on every distant
/// link that has no [`ReliableSender`]; longer would make one loss a visible pause.
pub const RESEND_TIME: Duration = Duration::from_millis(200);
/// However slow the round trip seems, a message counts as lost after this. renet forgets a packet,
/// and so ignores its acknowledgement, after 3 s.
const LONGEST_TIMEOUT: Duration = Duration::from_millis(2_500);
/// With no more than so many bytes unacknowledged, from so many frames, an early retransmission costs little and hides a
/// loss sooner.
const THIN_STREAM_BYTES: usize = 300;
const THIN_STREAM_FRAMES: usize = 8;

/// The retransmission timers of one connection's reliable messages.
#[derive(Default)]
pub struct ReliableSender {
    is_waiting: bool,
    /// When each message from `first_message` on last left. All before those are overdue or acknowledged.
    sent_at: VecDeque<Duration>,
    first_message: u64,
    /// The numbers of the packets of each frame that sent messages, and its time.
    frames: VecDeque<(RangeInclusive<u64>, Duration)>,
    burst: RetransmissionBurst,
}

/// What has been retransmitted within one timeout.
#[derive(Default)]
struct RetransmissionBurst {
    started: Duration,
    bytes: usize,
    /// How many bursts have begun since anything was acknowledged.
    unanswered: u32,
}

impl ReliableSender {
    /// Takes the bytes that renet still holds. Call it after giving renet an acknowledgement, and
    /// before sending.
    pub fn update(
        &mut self,
        congestion: &mut CongestionController,
        unacknowledged: usize,
        now: Duration,
    ) {
        let delivered = congestion.reliable_in_flight().saturating_sub(unacknowledged);
        if delivered > 0 {
            congestion.handle_delivery(delivered);
            self.burst.unanswered = 0;
        }
        congestion.set_reliable_in_flight(unacknowledged);
        congestion.update(now);
        self.is_waiting = unacknowledged > 0;

        while self.frames.pop_front_if(|(_, sent)| *sent + 2 * LONGEST_TIMEOUT <= now).is_some() {}
        let is_past = |sent: &mut Duration| unacknowledged == 0 || *sent + LONGEST_TIMEOUT <= now;
        while self.sent_at.pop_front_if(is_past).is_some() {
            self.first_message += 1;
        }
    }

    /// Notes that these packets, with messages among them, have left together.
    pub fn handle_sent_packets(&mut self, packets: RangeInclusive<u64>, now: Duration) {
        self.frames.push_back((packets, now));
    }

    /// Takes the number of the latest packet that the peer has had, and measures the round trip by it.
    pub fn handle_ack(
        &mut self,
        congestion: &mut CongestionController,
        latest: u64,
        now: Duration,
    ) {
        while let Some((packets, sent)) =
            self.frames.pop_front_if(|(packets, _)| *packets.start() <= latest)
        {
            if packets.contains(&latest) {
                congestion.handle_round_trip(now.saturating_sub(sent), now);
            }
        }
    }

    /// Whether anything is unacknowledged.
    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Whether there is room for the next message. If so, it counts as sent.
    pub fn try_send(
        &mut self,
        congestion: &mut CongestionController,
        bytes: usize,
        now: Duration,
    ) -> bool {
        let in_flight = congestion.reliable_in_flight();
        let fits = in_flight < congestion.reliable_limit();
        if fits {
            congestion.set_reliable_in_flight(in_flight + bytes);
            self.is_waiting = true;
            self.sent_at.push_back(now);
        }
        fits
    }

    /// Whether a packet that retransmits these messages, given as their numbers and sizes, should go.
    pub fn try_retransmit(
        &mut self,
        congestion: &mut CongestionController,
        messages: &[(u64, usize)],
        now: Duration,
    ) -> bool {
        let timeout = retransmission_timeout(congestion, now);
        let mut lost = 0;
        for &(number, bytes) in messages {
            if self.sent_at_mut(number).is_none_or(|sent| *sent + timeout <= now) {
                lost += bytes;
            }
        }
        let is_thin = congestion.reliable_in_flight() <= THIN_STREAM_BYTES
            && self.frames.len() <= THIN_STREAM_FRAMES;
        if lost == 0 && !is_thin {
            return false;
        }
        if self.burst.started + timeout <= now {
            let unanswered = self.burst.unanswered.saturating_add(1);
            self.burst = RetransmissionBurst { started: now, bytes: 0, unanswered };
        }
        // Each burst that follows an unanswered one is half its size, so that a dead link is not flooded.
        let halvings = self.burst.unanswered.saturating_sub(1);
        let limit = congestion.reliable_limit().unbounded_shr(halvings);
        if self.burst.bytes >= limit.max(MIN_RELIABLE_BYTES) {
            return false;
        }
        congestion.handle_loss(lost);
        for &(number, bytes) in messages {
            self.burst.bytes += bytes;
            if let Some(sent) = self.sent_at_mut(number) {
                *sent = now;
            }
        }
        true
    }

    fn sent_at_mut(&mut self, message: u64) -> Option<&mut Duration> {
        let index = usize::try_from(message.checked_sub(self.first_message)?).ok()?;
        self.sent_at.get_mut(index)
    }
}

/// How long a reliable message may go unacknowledged before it counts as lost.
pub fn retransmission_timeout(congestion: &CongestionController, now: Duration) -> Duration {
    let estimator = congestion.round_trip_estimator();
    let round_trip = estimator.smoothed().max(estimator.recent(now)).unwrap_or_default();
    (round_trip + round_trip / 4).clamp(RESEND_TIME, LONGEST_TIMEOUT)
}

/// About how much later than on an idle link a reliable message would arrive, behind `backlog` bytes.
pub fn lag(congestion: &CongestionController, backlog: usize, now: Duration) -> Duration {
    let windows = (congestion.reliable_in_flight() + backlog) / congestion.reliable_limit();
    let windows = windows.try_into().unwrap_or(u32::MAX);
    congestion.round_trip_estimator().queueing_delay(now)
        + retransmission_timeout(congestion, now).saturating_mul(windows)
}

/// How many acknowledgements name each packet.
const ACK_COPIES: usize = 4;

/// Which of the packets that have come the next acknowledgement must still name.
///
/// renet names a packet in every acknowledgement until one of those is itself acknowledged. Withheld
/// packets leave gaps in the numbers, so on a long link that would be a list of dozens each time.
pub struct AckHistory {
    /// The lowest packet that came before each of the last few acknowledgements, newest first.
    lowest: [u64; ACK_COPIES],
}

impl Default for AckHistory {
    fn default() -> Self {
        Self { lowest: [u64::MAX; ACK_COPIES] }
    }
}

impl AckHistory {
    /// Notes that this packet has come.
    pub fn handle_packet(&mut self, number: u64) {
        self.lowest[0] = self.lowest[0].min(number);
    }

    /// The lowest packet that the acknowledgement which is now leaving must name.
    pub fn take_floor(&mut self) -> u64 {
        let floor = self.lowest.into_iter().fold(u64::MAX, u64::min);
        self.lowest.rotate_right(1);
        self.lowest[0] = u64::MAX;
        floor
    }
}
