//! The clock that a server and its clients share.

use std::time::Duration;

use bevy::prelude::*;

use crate::{border::Border, client::ClientSession};

/// Longer frames are hitches, and an action made after one is not dated back over all of it.
const LONGEST_FRAME: Duration = Duration::from_millis(100);

/// World time: the server's clock, which a client follows.
///
/// It runs in real time, whatever `Time<Virtual>` does. On a client it jumps once, before
/// [`Connected`](crate::Connected), and is then steered gently, unless it is over 500 ms out. With a
/// store, a server's goes on from where the stored world left off.
#[derive(Resource, Default, Debug)]
pub struct WorldClock {
    now: Duration,
    frame_start: Duration,
}

impl WorldClock {
    pub(crate) fn skip_to(&mut self, time: Duration) {
        if time > self.now {
            (self.now, self.frame_start) = (time, time);
        }
    }

    /// Takes up a cluster's time, even if that is earlier.
    pub(crate) fn join(&mut self, time: Duration) {
        (self.now, self.frame_start) = (time, time);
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

pub(crate) fn advance(
    mut clock: ResMut<WorldClock>,
    time: Res<Time<Real>>,
    client: Option<ResMut<ClientSession>>,
    border: Option<ResMut<Border>>,
) {
    let synchronised = match (client, border) {
        (Some(mut client), _) => client.clock.read(time.elapsed()),
        (_, Some(mut border)) => border.clock.read(time.elapsed()),
        _ => None,
    };
    let now = synchronised.unwrap_or(clock.now.saturating_add(time.delta()));
    clock.frame_start = clock.now.clamp(now.saturating_sub(LONGEST_FRAME), now);
    clock.now = now;
}
