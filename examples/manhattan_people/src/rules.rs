//! Walking, written once for the server and for prediction.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use bevy::{platform::time::Instant, prelude::*};
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{Avatar, City, Heading};

/// A walker moves again at least this often, so it looks this far ahead for other people.
pub(crate) const STRIDE: Duration = Duration::from_millis(300);
/// A segment runs to the next wall, or for this long. Long segments are what make a straight walk
/// free for onlookers.
const LONGEST_SEGMENT: Duration = Duration::from_secs(4);
/// A segment with less than this left is renewed, so that distant onlookers hear in time.
const RENEW_WITHIN: Duration = Duration::from_secs(2);
/// Being blocked within this time is a bump. Paths are also compared at this interval.
const INSTANT: Duration = Duration::from_millis(10);

/// The most that a scenario may ask for.
const MAX_REACH: u16 = 1_000;

/// What [`ManhattanPlugin`](crate::ManhattanPlugin) says of walking.
#[derive(Serialize)]
pub struct Gait {
    pub(crate) speed: f32,
    pub(crate) reach: u16,
    pub(crate) cost: Duration,
    /// How often this app has evaluated a move, as a prediction or otherwise.
    #[serde(skip)]
    pub evaluations: AtomicU64,
}

impl Gait {
    /// A move this way.
    pub fn walk(&self, heading: Heading) -> Move {
        Move::Walk(heading, self.reach)
    }
}

/// Which way an avatar faces.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Walker {
    /// The way that it last set off.
    pub heading: Heading,
    /// How often it has bumped into something.
    pub bumps: u32,
}

/// What an avatar can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Move {
    /// Walk this way; if it is blocked, turn right until a way is not. Look this far around for people,
    /// which is in the action because its footprint can depend on nothing else.
    Walk(Heading, u16),
    /// Stand still.
    Stop,
}

impl Action for Move {
    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint.write::<Motion>(actor).write::<Walker>(actor);
        if let Self::Walk(_, reach) = *self {
            footprint
                .area_around(actor, reach.min(MAX_REACH).into())
                .read::<Motion>()
                .read::<Avatar>();
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let (started, gait) = (Instant::now(), txn.shared::<Gait>()?);
        let &Gait { speed, reach, cost, .. } = gait;
        gait.evaluations.fetch_add(1, Ordering::Relaxed);
        while started.elapsed() < cost {
            std::hint::spin_loop();
        }
        let actor = txn.actor();
        let Self::Walk(wanted, looks) = *self else {
            return txn.glide(actor, Vec3::ZERO, Duration::ZERO);
        };

        if looks != reach {
            return Err(Rejection::because("a move must look as far as the rules say"));
        }
        let mut heading = wanted;
        let mut free = free_time(txn, heading)?;
        while free < INSTANT && heading.turned() != wanted {
            heading = heading.turned();
            free = free_time(txn, heading)?;
        }
        let old = txn.get::<Walker>(actor)?;
        let walker = Walker { heading, bumps: old.bumps.wrapping_add((heading != wanted).into()) };
        if walker != *old {
            txn.set(actor, walker)?;
        }

        let velocity = heading.vector().extend(0.0) * speed;
        let motion = txn.get::<Motion>(actor)?;
        let left = motion.end().unwrap_or_default().saturating_sub(txn.time());
        let still_good = motion.velocity_at(txn.time()) == velocity
            && left <= free + INSTANT
            && left + INSTANT >= free.min(RENEW_WITHIN);
        if still_good { Ok(()) } else { txn.glide(actor, velocity, free) }
    }
}

/// How long the actor can walk this way before it meets a wall or a person.
fn free_time(txn: &Txn, heading: Heading) -> Result<Duration, Rejection> {
    let (city, speed) = (txn.shared::<City>()?, txn.shared::<Gait>()?.speed);
    let from = txn.position(txn.actor())?.truncate();
    let clearance = city.clearance(from, heading, speed * LONGEST_SEGMENT.as_secs_f32());
    let mut free = Duration::from_millis((clearance / speed * 1e3) as u64);

    for &other in txn.nearby().iter().filter(|other| **other != txn.actor()) {
        let Some(motion) = txn.try_get::<Avatar>(other)?.and(txn.try_get::<Motion>(other)?) else {
            continue;
        };
        let bumps = |after: &Duration| {
            let here = from + heading.vector() * speed * after.as_secs_f32();
            let towards = motion.position_at(txn.time() + *after).truncate() - here;
            // Only someone in front blocks the way, so two who overlap can always part.
            towards.length() < 2.0 * city.avatar_radius()
                && towards.dot(heading.vector()) > towards.length() / 2.0
        };
        let mut times =
            (1..).map(|n| INSTANT * n).take_while(|after| *after <= free.min(STRIDE + INSTANT * 5));
        if let Some(contact) = times.find(bumps) {
            free = contact - INSTANT;
        }
    }
    Ok(free)
}
