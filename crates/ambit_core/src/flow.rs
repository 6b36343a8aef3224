//! Congestion control for the reliable channel, which renet does not have.
//!
//! renet offers every unacknowledged message again at a fixed interval, whatever the round trip and
//! however much there is. [`Flow`] says which of those repeats go, and how much may be unacknowledged.
//! To renet, a packet that is withheld is one more that was lost.

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

/// renet offers a message again no sooner than this. Shorter would double the traffic on every
/// distant link that has no [`Flow`]; longer would make one loss a visible pause.
pub const RESEND_TIME: Duration = Duration::from_millis(200);
/// However slow the round trip seems, a message counts as lost after this. renet forgets a packet,
/// and so ignores its acknowledgement, after 3 s.
const LONGEST_TIMEOUT: Duration = Duration::from_millis(2_500);
/// How long one measured round trip speaks for the link.
const SAMPLE_LIFE: Duration = Duration::from_secs(1);
/// The window of a link that has lost little.
const LARGEST_WINDOW: usize = 32 << 10;
const SMALLEST_WINDOW: usize = 2_400;
/// The window grows by what arrives over this, and shrinks by what is lost. So it overruns a full link
/// by about a fifth.
const GROWTH_DIVISOR: usize = 4;
/// A round trip this much over the quickest shows a queue, and so a full link.
const QUEUEING: Duration = Duration::from_millis(100);
/// With no queue a loss is probably chance, and counts over this. A dead link still closes the window.
const CHANCE_DIVISOR: usize = 8;
/// With no loss for this long, the window is as new.
const RECOVERY: Duration = Duration::from_secs(10);
/// With no more than this unacknowledged, an early repeat costs little and hides a loss sooner.
const THIN_BYTES: usize = 300;

/// One connection's sending side.
pub struct Flow {
    window: usize,
    unacknowledged: usize,
    timeout: Duration,
    /// When each message from `first` on last left. All before those are overdue or acknowledged.
    departures: VecDeque<Duration>,
    first: u64,
    /// The bytes repeated in the timeout that began then.
    repeated: (usize, Duration),
    /// The numbers of the packets of each frame that sent messages, and its time.
    frames: VecDeque<(RangeInclusive<u64>, Duration)>,
    /// The round trip that messages have lately had, and when that was measured. It follows a queue
    /// that they build up much sooner than pings do.
    measured: Option<(Duration, Duration)>,
    quickest: Duration,
    last_loss: Duration,
}

impl Default for Flow {
    fn default() -> Self {
        Self {
            window: LARGEST_WINDOW,
            unacknowledged: 0,
            timeout: RESEND_TIME,
            departures: VecDeque::new(),
            first: 0,
            repeated: (0, Duration::ZERO),
            frames: VecDeque::new(),
            measured: None,
            quickest: Duration::MAX,
            last_loss: Duration::ZERO,
        }
    }
}

impl Flow {
    /// Takes what renet still holds, and the round trip if it is known.
    pub fn update(&mut self, unacknowledged: usize, round_trip: Option<Duration>, now: Duration) {
        let arrived = self.unacknowledged.saturating_sub(unacknowledged);
        self.window = (self.window + arrived.div_ceil(GROWTH_DIVISOR)).min(LARGEST_WINDOW);
        if self.last_loss + RECOVERY <= now {
            self.window = LARGEST_WINDOW;
        }
        self.unacknowledged = unacknowledged;
        self.quickest = self.quickest.min(round_trip.unwrap_or(Duration::MAX));
        self.measured = self.fresh_sample(now);
        while self.frames.pop_front_if(|frame| frame.1 + 2 * LONGEST_TIMEOUT <= now).is_some() {}
        let round_trip = round_trip.max(self.measured.map(|it| it.0)).unwrap_or_default();
        self.timeout = round_trip.mul_f32(1.25).clamp(RESEND_TIME, LONGEST_TIMEOUT);
        let is_past = |left: &mut Duration| unacknowledged == 0 || *left + LONGEST_TIMEOUT <= now;
        while self.departures.pop_front_if(is_past).is_some() {
            self.first += 1;
        }
    }

    /// Notes that these packets, with messages among them, have left together.
    pub fn handle_departure(&mut self, packets: RangeInclusive<u64>, now: Duration) {
        self.frames.push_back((packets, now));
    }

    /// Takes the number of the latest packet that the peer has had.
    pub fn handle_ack(&mut self, latest: u64, now: Duration) {
        while let Some((packets, left)) = self.frames.pop_front_if(|it| *it.0.start() <= latest) {
            if packets.contains(&latest) {
                let sample = now.saturating_sub(left);
                self.quickest = self.quickest.min(sample);
                let before = self.measured.map_or(sample, |it| it.0);
                self.measured = Some((sample.max((before + sample) / 2), now));
            }
        }
    }

    /// How long a message may go unacknowledged before it counts as lost.
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    fn fresh_sample(&self, now: Duration) -> Option<(Duration, Duration)> {
        self.measured.filter(|(_, at)| now < *at + SAMPLE_LIFE.max(self.timeout))
    }

    /// How long messages have lately waited on the way, in a full link or for a busy peer.
    fn queueing(&self, now: Duration) -> Duration {
        self.fresh_sample(now).map_or(Duration::ZERO, |it| it.0.saturating_sub(self.quickest))
    }

    /// About how much later than on an idle link a message would arrive, behind `backlog` bytes.
    pub fn lag(&self, backlog: usize, now: Duration) -> Duration {
        let windows = (self.unacknowledged + backlog) / self.window;
        self.queueing(now) + self.timeout.saturating_mul(windows.try_into().unwrap_or(u32::MAX))
    }

    /// Whether anything is unacknowledged.
    pub fn is_waiting(&self) -> bool {
        self.unacknowledged > 0
    }

    /// Whether there is room for the next message. If so, it counts as sent.
    pub fn try_send(&mut self, bytes: usize, now: Duration) -> bool {
        let fits = self.unacknowledged < self.window;
        if fits {
            self.unacknowledged += bytes;
            self.departures.push_back(now);
        }
        fits
    }

    /// Whether a packet that repeats these messages, given as their numbers and sizes, should go.
    pub fn try_repeat(&mut self, messages: &[(u64, usize)], now: Duration) -> bool {
        let first = self.first;
        let place = |number: u64| usize::try_from(number.checked_sub(first)?).ok();
        let is_overdue = |(number, _): &&(u64, usize)| {
            let left = place(*number).and_then(|place| self.departures.get(place));
            left.is_none_or(|left| *left + self.timeout <= now)
        };
        let lost: usize = messages.iter().filter(is_overdue).map(|message| message.1).sum();
        if self.repeated.1 + self.timeout <= now {
            self.repeated = (0, now);
        }
        if (lost == 0 && self.unacknowledged > THIN_BYTES) || self.repeated.0 >= self.window {
            return false;
        }
        if lost > 0 {
            let cut = if self.queueing(now) > QUEUEING { lost } else { lost / CHANCE_DIVISOR };
            (self.window, self.last_loss) =
                (self.window.saturating_sub(cut).max(SMALLEST_WINDOW), now);
        }
        for (number, bytes) in messages {
            self.repeated.0 += bytes;
            if let Some(left) = place(*number).and_then(|place| self.departures.get_mut(place)) {
                *left = now;
            }
        }
        true
    }
}

/// How many acknowledgements name each packet.
const ACK_COPIES: usize = 4;

/// One connection's receiving side.
///
/// renet names a packet in every acknowledgement until one of those is itself acknowledged. Withheld
/// packets leave gaps in the numbers, so on a long link that would be a list of dozens each time.
pub struct Receipts {
    /// The lowest packet that came before each of the last few acknowledgements, newest first.
    lowest: [u64; ACK_COPIES],
}

impl Default for Receipts {
    fn default() -> Self {
        Self { lowest: [u64::MAX; ACK_COPIES] }
    }
}

impl Receipts {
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
