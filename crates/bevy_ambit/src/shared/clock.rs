//! The clock that a server and its clients share.

use std::time::Duration;

use bevy::prelude::*;

/// Longer frames are hitches, and an action made after one is not dated back over all of it.
const LONGEST_FRAME: Duration = Duration::from_millis(100);

/// World time: the server's clock, which a client follows.
///
/// It runs in real time, whatever `Time<Virtual>` does. On a client it jumps once, before
/// [`Connected`](crate::Connected), and is then steered gently, unless it is over 500 ms out. With a
/// store, a server's goes on from where the stored world left off.
#[derive(Resource, Default, Debug, Reflect)]
#[reflect(Resource)]
pub struct WorldClock {
    now: Duration,
    frame_start: Duration,
    /// The next frame's time, if the clock follows another machine's.
    #[reflect(ignore)]
    steered_to: Option<Duration>,
}

impl WorldClock {
    /// Gives the next frame this time, in place of the last frame's plus the time that has passed.
    pub(crate) fn steer_to(&mut self, time: Option<Duration>) {
        self.steered_to = time;
    }

    #[cfg(feature = "durability")]
    pub(crate) fn skip_to(&mut self, time: Duration) {
        if time > self.now {
            self.reset_to(time);
        }
    }

    /// Sets the time, even if that is earlier.
    #[cfg(feature = "durability")]
    pub(crate) fn reset_to(&mut self, time: Duration) {
        self.now = time;
        self.frame_start = time;
    }

    /// The world time of this frame.
    pub fn now(&self) -> Duration {
        self.now
    }

    /// The world time of the frame before, or 100 ms ago if that is later. An action submitted
    /// now has this [time](crate::Txn::time), so that a move covers ground in this frame.
    pub fn frame_start(&self) -> Duration {
        self.frame_start
    }
}

pub(crate) fn advance_clock(mut clock: ResMut<WorldClock>, time: Res<Time<Real>>) {
    let now = clock.steered_to.take().unwrap_or(clock.now.saturating_add(time.delta()));
    clock.frame_start = clock.now.clamp(now.saturating_sub(LONGEST_FRAME), now);
    clock.now = now;
}

/// The most that one frame counts towards a timeout. After a hitch of our own, the peer's packets
/// are waiting in the socket, and it has not been silent at all.
pub(crate) const LONGEST_STEP: Duration = Duration::from_secs(1);
