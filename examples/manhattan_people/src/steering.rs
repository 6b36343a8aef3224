//! Turns a player's or a bot's wishes into moves.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use crate::{Gait, Heading, Move, Walker, rules::STRIDE};

/// One who is boxed in tries again no sooner than this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(60);
/// At each move a bot picks a new heading with this chance, so that none circles for ever.
const WHIM: f32 = 0.04;

/// What this app's avatar should do.
#[derive(Resource, Clone, Debug, Default)]
pub enum Steering {
    /// Stand still.
    #[default]
    Stand,
    /// Go this way, and around whatever is in it.
    Towards(Heading),
    /// Walk on wherever the last bump sent it: a bot.
    Wander(fastrand::Rng),
}

pub(crate) fn steer(
    avatar: Single<(Entity, &Walker, &Motion), With<Controlled>>,
    mut steering: ResMut<Steering>,
    gait: Res<Shared<Gait>>,
    clock: Res<WorldClock>,
    mut last: Local<Option<(Move, Duration)>>,
    mut actions: Actions,
) {
    let (avatar, walker, motion) = *avatar;
    let (last_move, moved_at) = last.unwrap_or((Move::Stop, Duration::ZERO));
    let waited = clock.now().saturating_sub(moved_at);
    // An action is dated to the start of its frame, by when the segment must have ended.
    let halted = motion.velocity_at(clock.frame_start()) == Vec3::ZERO;
    let due = waited >= STRIDE || (halted && waited >= SHORTEST_PAUSE);
    let next = match &mut *steering {
        Steering::Stand if last_move != Move::Stop => Move::Stop,
        Steering::Towards(heading) if due || last_move != gait.walk(*heading) => {
            gait.walk(*heading)
        }
        Steering::Wander(rng) if due => {
            gait.walk(if rng.f32() < WHIM { Heading::random(rng) } else { walker.heading })
        }
        _ => return,
    };
    *last = Some((next, clock.now()));
    actions.submit(avatar, next);
}
