//! The segments that a client has been sent of the rewindable entities, from which it has dead reckoned them.

use std::{collections::VecDeque, time::Duration};

use ambit_core::{NetId, motion::Segment};
use bevy::{platform::collections::HashMap, prelude::*};

/// By now a correction has faded from the screen, and no rewind goes so far.
const KEPT_FOR: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Sent {
    last_packet: u64,
    /// Each with the world time at which it was sent. Oldest first.
    segments: VecDeque<(Duration, Segment)>,
}

/// It has an entry for each such entity that is in view.
#[derive(Default)]
pub(in crate::prediction) struct SentMotions(HashMap<NetId, Sent>);

impl SentMotions {
    pub fn has(&self, id: NetId) -> bool {
        self.0.contains_key(&id)
    }

    /// Takes over what `before` has of an entity that a round at `now` has left in view. `segment` is its master's,
    /// which went to the client if `last_packet` is new.
    pub fn note(
        &mut self,
        before: &mut Self,
        id: NetId,
        last_packet: u64,
        segment: Option<Segment>,
        now: Duration,
    ) {
        let mut sent = before.0.remove(&id).unwrap_or_default();
        let is_new = std::mem::replace(&mut sent.last_packet, last_packet) != last_packet;
        match segment {
            Some(segment)
                if is_new && sent.segments.back().is_none_or(|(_, last)| *last != segment) =>
            {
                sent.segments.push_back((now, segment));
            }
            Some(_) => {}
            None => sent.segments.clear(),
        }
        while sent.segments.get(1).is_some_and(|(time, _)| *time + KEPT_FOR < now) {
            sent.segments.pop_front();
        }
        self.0.insert(id, sent);
    }

    /// Where the client drew the entity at the world time `time`, if each segment took `delay` to reach it. This
    /// follows the client's smoothing, and takes no account of loss.
    pub fn drawn_at(
        &self,
        id: NetId,
        time: Duration,
        delay: Duration,
        half_life: Duration,
    ) -> Option<Vec3> {
        let mut segments = self.0.get(&id)?.segments.iter();
        let (mut shown, mut offset) = (segments.next()?.1, Vec3::ZERO);
        for &(sent, next) in segments.take_while(|(sent, _)| *sent + delay <= time) {
            let arrived = sent + delay;
            if next.jumped_since(&shown) || half_life.is_zero() {
                offset = Vec3::ZERO;
            } else {
                let kept = 0.5_f32.powf((time - arrived).div_duration_f32(half_life));
                offset += (shown.position_at(arrived) - next.position_at(arrived)) * kept;
            }
            shown = next;
        }
        Some(shown.position_at(time) + offset)
    }
}
