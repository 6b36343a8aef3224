//! What a client keeps after losing its link, so that its actions are applied exactly once.

use std::time::Duration;

use bevy::prelude::*;

use super::{hooks::ResumeAbandoned, session::ResumeToken};
use crate::shared::{
    hooks::{run_hooks, run_hooks_later},
    steps::as_step,
};

/// Exists from the loss of a link until the client is back, or its grace is over.
#[derive(Resource)]
pub(crate) struct Suspended {
    /// The server that was dialled, and the last, which in a cluster may be another.
    pub addresses: [String; 2],
    pub had_token: bool,
    pub token: ResumeToken,
    /// The number of the oldest unanswered action, or of the next.
    pub first_unanswered: u64,
    pub since: Duration,
}

impl Suspended {
    /// Whether the server at `address` may be shown the key. Without a connect token the key alone gets
    /// the session, so it is a secret. With one it only tells this process from the player's others.
    pub fn may_resume_at(&self, address: &str, has_token: bool) -> bool {
        let is_same_server =
            |known: &String| places(address).all(|place| places(known).any(|other| other == place));
        (self.had_token && has_token) || self.addresses.iter().any(is_same_server)
    }
}

/// The places that an address lists. A URL's fragment is left out, since it has what changes, such as a certificate's hash.
fn places(address: &str) -> impl Iterator<Item = &str> {
    address
        .split_whitespace()
        .map(|word| word.split('#').next().unwrap_or(word).trim_end_matches('/'))
}

/// Forgets the session that was lost, if there is one.
pub(crate) fn abandon_resume(commands: &mut Commands) {
    commands.remove_resource::<Suspended>();
    commands.queue(run_hooks_later(ResumeAbandoned));
}

pub(crate) fn give_up_when_too_late(
    suspended: Res<Suspended>,
    time: Res<Time<Real>>,
    mut commands: Commands,
) {
    if time.elapsed() > suspended.since + suspended.token.grace {
        commands.remove_resource::<Suspended>();
        commands.queue(as_step(|world: &mut World| {
            run_hooks(world, ResumeAbandoned);
        }));
    }
}
