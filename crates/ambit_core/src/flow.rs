//! Congestion control for the reliable channel, which renet does not have.
//!
//! renet offers every unacknowledged message again at a fixed interval, whatever the round trip and
//! however much there is. [`Flow`] says which of those repeats go, and how much may be unacknowledged.
//! To renet, a packet that is withheld is one more that was lost.

use std::{collections::VecDeque, ops::RangeInclusive, time::Duration};

/// renet offers a message again no sooner than this. Shorter would double the traffic on every
/// distant link that has no [`Flow`]; longer would make one loss a visible pause.
pub const RESEND_TIME: Duration = Duration::from_millis(200);
/// However slow the round trip seems, a message counts as lost after this.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1);
/// The window of a link that has lost little.
pub const LARGEST_WINDOW: usize = 32 << 10;
const SMALLEST_WINDOW: usize = 2_400;
/// The window shrinks by what is lost, and grows by what arrives over this. So it stays open on a link
/// that loses under a fifth by chance, and overruns a full one by about that much.
const GROWTH_DIVISOR: usize = 4;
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
        }
    }
}

impl Flow {
    /// Takes what renet still holds, and the round trip if it is known.
    pub fn update(&mut self, unacknowledged: usize, round_trip: Option<Duration>, now: Duration) {
        let arrived = self.unacknowledged.saturating_sub(unacknowledged);
        self.window = (self.window + arrived.div_ceil(GROWTH_DIVISOR)).min(LARGEST_WINDOW);
        self.unacknowledged = unacknowledged;
        self.measured.take_if(|(_, at)| *at + LONGEST_TIMEOUT <= now);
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
                let before = self.measured.map_or(sample, |it| it.0);
                self.measured = Some((sample.max((before + sample) / 2), now));
            }
        }
    }

    /// How long a message may go unacknowledged before it counts as lost.
    pub fn timeout(&self) -> Duration {
        self.timeout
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
        self.window = self.window.saturating_sub(lost).max(SMALLEST_WINDOW);
        for (number, bytes) in messages {
            self.repeated.0 += bytes;
            if let Some(left) = place(*number).and_then(|place| self.departures.get_mut(place)) {
                *left = now;
            }
        }
        true
    }
}
