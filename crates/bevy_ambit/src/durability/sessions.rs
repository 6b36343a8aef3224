//! Stores each player's session with the world, so that no action is applied twice after a restart.

use std::collections::BTreeMap;

use ambit_core::{codec, rejection::Rejection, wire::messages::SessionKey};
use bevy::prelude::*;

use super::journal::Journal;
use crate::{
    connection::server::{handshake::JoinAttempt, hooks::Admitting, session::Session},
    io::token::PlayerId,
    shared::clock::WorldClock,
};

/// How many rejections a stored session keeps, since it is stored again after every action.
const SAVED_REJECTIONS: usize = 32;

const SAVED_VERSION: u32 = 1;

/// Its version, then the key, the serial, and the three fields for the outcomes.
type Saved = (u32, SessionKey, u32, u64, BTreeMap<u64, Rejection>, Option<u64>);

impl Session {
    /// What a restarted server needs so as not to apply an action twice, if that has changed.
    pub fn save(&mut self) -> Option<(PlayerId, Vec<u8>)> {
        let player = self.player.filter(|_| !std::mem::replace(&mut self.is_saved, true))?;
        Some((player, self.encode()))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut newest = self.rejections.iter().rev().map(|(number, why)| (*number, why.clone()));
        let undecided = self.undecided.iter().map(|number| (*number, Rejection::NotStored));
        let rejections = newest.by_ref().take(SAVED_REJECTIONS).chain(undecided).collect();
        let forgotten = newest.next().map(|(number, _)| number).max(self.forgotten);
        let saved: Saved =
            (SAVED_VERSION, self.key, self.serial, self.received, rejections, forgotten);
        codec::encode(&saved).expect("it holds only types that the codec supports")
    }

    /// The session that was saved, for a client whose oldest unanswered action is number `first`.
    pub fn restore(player: PlayerId, saved: &[u8], first: u64) -> Option<Self> {
        let (SAVED_VERSION, key, serial, received, rejections, forgotten) =
            codec::decode::<Saved>(saved).ok()?
        else {
            return None;
        };
        // The client may have heard of actions that the crash has undone, and will not send those again.
        let received = Some(received.max(first))
            .filter(|_| first <= received.saturating_add(u32::MAX.into()))?;
        Some(Self { received, rejections, forgotten, ..Self::new(key, Some(player), serial) })
    }
}

pub(super) fn restore_session(InMut(admitting): InMut<Admitting>, mut journal: ResMut<Journal>) {
    let JoinAttempt { player: Some(player), resume, .. } = admitting.attempt else { return };
    let saved = journal.take_session(player);
    admitting.restored =
        saved.zip(resume).and_then(|(saved, (_, first))| Session::restore(player, &saved, first));
}

pub(super) fn keep_session(
    insert: On<Insert, Session>,
    sessions: Query<&Session>,
    mut journal: If<ResMut<Journal>>,
) {
    if let Ok(&Session { player: Some(player), .. }) = sessions.get(insert.entity) {
        journal.keep_session(player);
    }
}

pub(super) fn note_departure(
    discard: On<Discard, Session>,
    mut sessions: Query<&mut Session>,
    clock: Res<WorldClock>,
    mut journal: If<ResMut<Journal>>,
) {
    if let Ok(mut session) = sessions.get_mut(discard.entity)
        && let Some(player) = session.player
    {
        journal.note_departure(player, session.save().map(|(_, saved)| saved), clock.now());
    }
}
