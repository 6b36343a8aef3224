//! Warns when the actions of one type keep going wrong, which a game that reads no outcomes would never notice.

use std::collections::BTreeMap;

use ambit_core::rejection::Rejection;
use bevy::prelude::*;

use super::events::Outcome;

/// Play alone seldom gives this many rejections or corrections in a row.
const RUN_TO_WARN: u32 = 10;

/// By the name of the action's type.
#[derive(Resource, Default)]
pub(super) struct OutcomeRuns(BTreeMap<&'static str, Runs>);

#[derive(Default)]
struct Runs {
    has_taken_effect: bool,
    rejected: Run,
    corrected: Run,
}

#[derive(Default)]
struct Run {
    length: u32,
    has_warned: bool,
}

impl Run {
    /// Lengthens or ends it. Returns true the first time that it reaches `limit`.
    fn reaches(&mut self, goes_on: bool, limit: u32) -> bool {
        self.length = if goes_on { self.length.saturating_add(1) } else { 0 };
        self.length >= limit && !std::mem::replace(&mut self.has_warned, true)
    }
}

impl OutcomeRuns {
    pub fn note(&mut self, name: &'static str, outcome: &Outcome, is_in_doubt: bool) {
        let (runs, name) = (self.0.entry(name).or_default(), ShortName(name));
        if let Outcome::Rejected(rejection) = outcome {
            if let Some(cure) = cure_for(rejection).filter(|_| !is_in_doubt)
                && runs.rejected.reaches(true, if runs.has_taken_effect { RUN_TO_WARN } else { 1 })
            {
                warn!("action `{name}` is rejected: {rejection}{cure}");
            }
            return;
        }
        runs.has_taken_effect = true;
        runs.rejected.length = 0;
        if runs.corrected.reaches(*outcome == Outcome::Corrected, RUN_TO_WARN) {
            warn!(
                "action `{name}` has been corrected {RUN_TO_WARN} times in a row; its rules must give the same result \
                 on both sides, so keep randomness, clocks and `HashMap`s out of them, and let no system keep \
                 changing what they read"
            );
        }
    }
}

/// What to add to a rejection that points to a mistake in the game. The others are part of play, or are reported already.
fn cure_for(rejection: &Rejection) -> Option<&'static str> {
    match rejection {
        Rejection::NotControlled | Rejection::NotConnected | Rejection::TooManyPending => Some(""),
        Rejection::MissingEntity => {
            Some("; give it `Replicated`, and pass each `Entity` field through `map_entities`")
        }
        Rejection::MissingComponent(_) => {
            Some("; insert one on the server, or read it with `try_get`")
        }
        Rejection::NotFinite => Some("; look for `normalize` of a zero vector"),
        Rejection::TooFast => Some("; submit only when the input changes"),
        _ => None,
    }
}
