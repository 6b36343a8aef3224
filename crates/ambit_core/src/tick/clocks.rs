//! A client's two clocks: one runs ahead of the server for prediction, and one behind it for interpolation.
//!
//! Both count in ticks. They are steered by running a little fast or slow, so neither ever goes back.

use std::collections::VecDeque;

use super::{input_history::MAX_HISTORY, snapshot::InputStatus};

/// How many later inputs should be waiting when the server takes one. That many packets may be lost in a row.
pub const SPARE_INPUTS: u64 = 2;
/// Each clock goes by the worst of what it has measured in this many ticks.
const WINDOW: f64 = 120.0;
/// The most that an outage in the window may add to either clock's margin, in ticks.
const MAX_JITTER: f64 = 12.0;
/// The most ticks that one frame runs. The rest of a longer frame is dropped.
const MAX_TICKS_IN_FRAME: f64 = 32.0;
/// An interpolation clock that is further behind than this jumps.
const MAX_ERROR: f64 = 45.0;

/// How far to move a clock that is `error` behind, while `ticks` pass. `rate` is the share for a small error.
fn correction(error: f64, ticks: f64, rate: f64) -> f64 {
    let most = ticks * if error.abs() > 4.0 { 2.0 * rate } else { rate };
    error.clamp(-most, most)
}

/// Measurements with the times at which they were made, oldest first.
#[derive(Default)]
struct Window(VecDeque<(f64, f64)>);

impl Window {
    fn add(&mut self, now: f64, value: f64) {
        // The second test bounds it while no time passes.
        while self.0.front().is_some_and(|(time, _)| *time < now - WINDOW) || self.0.len() >= 1_024
        {
            self.0.pop_front();
        }
        self.0.push_back((now, value));
    }

    /// The least value, but for any that an outage has made.
    fn worst(&self) -> Option<f64> {
        let values = || self.0.iter().map(|(_, value)| *value);
        Some(values().reduce(f64::min)?.max(values().reduce(f64::max)? - MAX_JITTER))
    }
}

/// Says when a client runs its ticks, so that its inputs reach the server just before they are needed.
#[derive(Default)]
pub struct PredictionClock {
    now: f64,
    /// The part of a tick that has passed since the last one.
    overstep: f64,
    /// How far steering has put it ahead in all.
    lead: f64,
    /// The lead when each of the latest inputs was made, oldest first.
    leads: VecDeque<f64>,
    ticks_run: u64,
    /// How many inputs would have been buffered with no lead. So steering does not wait to see its own effect.
    margins: Window,
}

impl PredictionClock {
    /// Lets `ticks` pass. Returns how many to run.
    pub fn advance(&mut self, ticks: f64) -> u32 {
        let ticks = ticks.min(MAX_TICKS_IN_FRAME);
        self.now += ticks;
        let wanted = self.margins.worst().map_or(self.lead, |margin| SPARE_INPUTS as f64 - margin);
        let step = correction(wanted - self.lead, ticks, 0.05);
        self.lead += step;
        // The small term keeps rounding from putting off a tick that ends with the frame.
        let due = (self.overstep + ticks + step + 1e-6).floor();
        self.overstep += ticks + step - due;
        self.ticks_run += due as u64;
        self.leads.extend(std::iter::repeat_n(self.lead, due as usize));
        self.leads.drain(..self.leads.len().saturating_sub(MAX_HISTORY));
        due as u32
    }

    /// The part of a tick that has passed since the last one, from 0 to 1.
    pub fn overstep(&self) -> f32 {
        self.overstep.clamp(0.0, 1.0) as f32
    }

    /// Takes the server's report on its buffer.
    pub fn handle_status(&mut self, status: InputStatus) {
        let newest = status.number.saturating_add_signed(status.buffered.into());
        let age = self.ticks_run.saturating_sub(newest + 1) as usize;
        if let Some(lead) = self.leads.iter().rev().nth(age) {
            self.margins.add(self.now, f64::from(status.buffered) - lead);
        }
    }

    /// Forgets the reports so far, since the server has shifted the inputs against its ticks.
    pub fn forget_reports(&mut self) {
        self.margins.0.clear();
    }
}

/// Says which tick to draw, so that the snapshot after it has nearly always arrived.
#[derive(Default)]
pub struct InterpolationClock {
    now: f64,
    shown: Option<f64>,
    newest: u64,
    /// The newest snapshot's tick less this clock's own count, in each recent frame.
    offsets: Window,
    /// The same in just the frames that brought a snapshot. It shows the jitter, and not the losses.
    arrivals: Window,
}

impl InterpolationClock {
    /// Lets `ticks` pass, and returns the tick to draw. It stays `margin` ticks behind the slowest snapshot of
    /// late. A loss that fits in the margin does not move it, and a longer gap sets it back for a while.
    pub fn advance(&mut self, ticks: f64, newest: u64, margin: f64) -> f64 {
        let has_arrived = std::mem::replace(&mut self.newest, newest) != newest;
        let newest = newest as f64;
        self.now += ticks;
        self.offsets.add(self.now, newest - self.now);
        if has_arrived {
            self.arrivals.add(self.now, newest - self.now);
        }
        let for_jitter = self.arrivals.worst().map(|offset| offset - margin);
        let offset =
            for_jitter.into_iter().chain(self.offsets.worst()).fold(f64::INFINITY, f64::min);
        let wanted = self.now + offset;
        let shown = match self.shown {
            Some(last) if wanted - last - ticks < MAX_ERROR => {
                let next = last + ticks;
                (next + correction(wanted - next, ticks, 0.1)).min(newest).max(last)
            }
            _ => wanted.min(newest),
        };
        *self.shown.insert(shown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prediction_clock_settles_with_the_spare_inputs_and_does_not_overshoot() {
        for start in [-9, 0, 20] {
            let mut clock = PredictionClock::default();
            let (mut reports, mut made, mut all) = (VecDeque::new(), 0, Vec::new());
            for frame in 0..900 {
                made += i64::from(clock.advance(1.0));
                let number = frame - start;
                let buffered = made - 1 - number;
                all.push(buffered);
                reports.push_back((number, buffered));
                if reports.len() > 12
                    && let Some((number @ 0.., buffered)) = reports.pop_front()
                {
                    clock.handle_status(InputStatus {
                        number: number as u64,
                        buffered: buffered as i8,
                        presses: 0,
                    });
                }
            }
            assert!(
                all[600..].iter().all(|buffered| (2..=3).contains(buffered)),
                "{start}: {all:?}"
            );
            assert!(all.iter().all(|buffered| (start.min(2)..=start.max(3)).contains(buffered)));
        }
    }

    #[test]
    fn the_interpolation_clock_never_passes_the_newest_snapshot_nor_goes_back() {
        let (mut clock, mut last) = (InterpolationClock::default(), f64::MIN);
        for frame in 100..700 {
            let newest = if (300..330).contains(&frame) { 300 } else { frame / 2 * 2 };
            let shown = clock.advance(1.0, newest, 4.0);
            assert!(last <= shown && shown <= newest as f64);
            last = shown;
        }
        assert_eq!(last, 699.0 - 4.0);
    }

    #[test]
    fn a_lost_snapshot_does_not_change_the_interpolation_delay() {
        let mut clock = InterpolationClock::default();
        for frame in 100..700_u64 {
            let sent = frame / 2 * 2;
            let newest = if sent % 300 == 0 { sent - 2 } else { sent };
            assert_eq!(clock.advance(1.0, newest, 4.0), frame as f64 - 4.0);
        }
    }
}
