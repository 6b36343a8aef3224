//! How well each of a viewer's zones has been served lately (Edara, sections 4.2 and 6.2).
//!
//! Each round in which a replica is due counts as one event. The update that is finally sent
//! delivers those that are still within the zone's latency, and the earlier ones are missed.

use std::time::Duration;

use smallvec::SmallVec;

use crate::schedule::Standing;

/// Events count for the rest of their period and all of the next.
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
}

impl Clarity {
    pub fn advance(&mut self, now: Duration) {
        if now >= self.period_ends {
            self.period_ends = now + PERIOD;
            for tally in &mut self.zones {
                (tally.delivered, tally.missed) = ([0, tally.delivered[0]], [0, tally.missed[0]]);
            }
        }
    }

    pub fn count(&mut self, zone: usize, fuzziness: f32, delivered: u32, missed: u32) {
        if self.zones.len() <= zone {
            self.zones.resize(zone + 1, Tally::default());
        }
        let tally = &mut self.zones[zone];
        tally.delivered[0] = tally.delivered[0].saturating_add(delivered);
        tally.missed[0] = tally.missed[0].saturating_add(missed);
        tally.fuzziness = fuzziness;
    }

    pub fn standing(&self, zone: usize) -> Standing {
        let Tally { delivered, missed, fuzziness } =
            self.zones.get(zone).copied().unwrap_or_default();
        let [delivered, missed] = [delivered, missed].map(|[new, old]| new as f32 + old as f32);
        let clarity = if missed > 0.0 { delivered / (delivered + missed) } else { 1.0 };
        Standing { zone, clarity, fuzziness }
    }

    pub fn standings(&self) -> impl Iterator<Item = Standing> {
        (0..self.zones.len()).map(|zone| self.standing(zone))
    }

    pub fn is_consistent(&self) -> bool {
        self.zones.iter().all(|tally| tally.missed == [0; 2])
            || self.standings().all(|standing| standing.is_consistent())
    }
}
