//! How well each of a viewer's zones has been served lately (Edara, sections 4.2 and 6.2).
//!
//! Each round in which a replica is due counts as one event. The update that is finally sent
//! delivers those that are still within the zone's latency, and the earlier ones are missed.

use std::time::Duration;

use smallvec::SmallVec;

use crate::schedule::Standing;

/// Events count in full for the rest of their period, and fade out during the next.
const PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
struct Tally {
    /// In this period and the last.
    delivered: [u32; 2],
    missed: [u32; 2],
    fuzziness: f32,
}

#[derive(Default)]
pub(super) struct Clarity {
    zones: SmallVec<[Tally; 3]>,
    period_ends: Duration,
    /// How much the last period still counts.
    fading: f32,
}

impl Clarity {
    pub fn advance(&mut self, now: Duration) {
        if now >= self.period_ends {
            self.period_ends = now + PERIOD;
            for tally in &mut self.zones {
                tally.delivered = [0, tally.delivered[0]];
                tally.missed = [0, tally.missed[0]];
            }
        }
        self.fading = (self.period_ends - now).div_duration_f32(PERIOD);
    }

    #[inline]
    pub fn count(&mut self, zone: usize, fuzziness: f32, delivered: u32, missed: u32) {
        if self.zones.len() <= zone {
            self.zones.resize(zone + 1, Tally::default());
        }
        let tally = &mut self.zones[zone];
        tally.delivered[0] = tally.delivered[0].saturating_add(delivered);
        tally.missed[0] = tally.missed[0].saturating_add(missed);
        tally.fuzziness = fuzziness;
    }

    /// `at_stake` events of this round are missed unless they are sent now, and `ahead` of them go
    /// before the one in question.
    pub fn standing(&self, zone: usize, at_stake: u32, ahead: u32) -> Standing {
        let Tally { delivered, missed, fuzziness } =
            self.zones.get(zone).copied().unwrap_or_default();
        let [delivered, missed] =
            [delivered, missed].map(|[new, old]| new as f32 + old as f32 * self.fading);
        let share = |delivered: f32, missed: f32| {
            if missed > 0.0 { delivered / (delivered + missed) } else { 1.0 }
        };
        let clarity_without =
            share(delivered + ahead as f32, missed + at_stake.saturating_sub(ahead) as f32);
        Standing { zone, clarity: share(delivered, missed), clarity_without, fuzziness }
    }

    pub fn standings(&self) -> impl Iterator<Item = Standing> {
        (0..self.zones.len()).map(|zone| self.standing(zone, 0, 0))
    }

    pub fn is_consistent(&self) -> bool {
        self.zones.iter().all(|tally| tally.missed == [0; 2])
            || self.standings().all(|standing| standing.is_consistent())
    }
}
