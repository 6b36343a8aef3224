//! What was said was heard, unless a fault or a logout excuses that.

use std::ops::Range;

use crate::{
    Failure,
    ledger::{Attribute, Ledger, Message, Value},
};

/// A message on a clean link arrives well within this many frames, even across a handoff.
const DELIVERY: u32 = 30;

fn overlap(first: &Range<u32>, second: &Range<u32>) -> bool {
    first.start < second.end && second.start < first.end
}

/// Whether nothing disturbed a player in these frames. A fault or a logout in frame `but` is ignored.
fn is_calm(ledger: &Ledger, player: u8, frames: Range<u32>, but: Option<u32>) -> bool {
    let is_noisy = ledger.noise.iter().any(|noise| overlap(noise, &frames));
    !is_noisy && stays_connected(ledger, player, frames, but)
}

fn stays_connected(ledger: &Ledger, player: u8, frames: Range<u32>, but: Option<u32>) -> bool {
    let mut outages = ledger.outages.iter().filter(|outage| Some(outage.start) != but);
    let mut changes = ledger.logins_and_logouts.iter().filter(|(_, frame)| Some(*frame) != but);
    !outages.any(|outage| overlap(outage, &frames))
        && !changes.any(|(who, frame)| *who == player && frames.contains(frame))
}

pub fn check_delivery(ledger: &Ledger) -> Result<(), Failure> {
    for (number, message) in ledger.messages.iter().enumerate() {
        let &Message { player, is_from_player, frame, is_last, times_heard } = message;
        let is_owed = is_calm(ledger, player, frame..frame + DELIVERY, is_last.then_some(frame))
            || stays_connected(ledger, player, frame..u32::MAX, None);
        if is_owed && times_heard == 0 {
            let which = if is_last { "last message" } else { "message" };
            let way = if is_from_player { "from" } else { "to" };
            let detail = format!("message {number}, {way} player {player} in frame {frame}");
            return Err(Failure::new(format!("lost {which} {way} a player"), detail));
        }
    }
    Ok(())
}

/// A player who saw a monster die close by saw its last health, and was told which it was.
pub fn check_deaths(ledger: &Ledger) -> Result<(), Failure> {
    for seen in &ledger.vanishings {
        let (player, id) = (seen.player, seen.id);
        let Some((death, Value::Absent)) = ledger.writes_to(id, Attribute::Existence).last() else {
            continue;
        };
        let frames = death.frame..death.frame + DELIVERY;
        // It may have left their view first, and they have come near before its replica went.
        let was_far = ledger.last_far.get(&(player, id)).is_some_and(|frame| *frame >= death.frame);
        if was_far || !frames.contains(&seen.frame) || !is_calm(ledger, player, frames, None) {
            continue;
        }
        if seen.health != Some(0) {
            let detail = format!("player {player} saw {id} go with health {:?}", seen.health);
            return Err(Failure::new("lost last value", detail));
        }
        if ledger.nameless_deaths.contains(&(player, id)) {
            let detail = format!("player {player} was told of the death of {id} by no name");
            return Err(Failure::new("message names nothing", detail));
        }
    }
    Ok(())
}
