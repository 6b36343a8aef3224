//! Each master is as the game last left it, or as a crash may have put it back.

use super::{Master, Masters, View};
use crate::{
    Failure,
    game::{
        calendar::{WORLD, read_day},
        components::{find, read, world_position},
    },
    ledger::{Attribute, Ledger, Value},
    plan::Kind,
};

/// Far more than positions are rounded by, and far less than any two heights differ.
const HEIGHT_TOLERANCE: f32 = 0.25;

/// The game makes a second avatar only for a player who comes back without the first.
pub fn check_players(ledger: &Ledger) -> Result<(), Failure> {
    for (&id, _) in ledger.kinds.iter().filter(|(_, kind)| **kind == Kind::Avatar) {
        for pair in ledger.writes_to(id, Attribute::Existence).windows(2) {
            if ledger.is_durable(pair[0].0) {
                let detail =
                    format!("player {id} came back with no avatar in frame {}", pair[1].0.frame);
                return Err(Failure::new("lost avatar", detail));
            }
        }
    }
    Ok(())
}

pub fn check_existence(masters: &Masters, ledger: &Ledger) -> Result<(), Failure> {
    for (&id, Master { tag, server, .. }) in masters {
        if !ledger.possible(id, Attribute::Existence, Value::Absent).contains(&Value::Present) {
            let kind =
                if ledger.kinds.contains_key(&id) { "despawn undone" } else { "unexpected entity" };
            return Err(Failure::new(kind, format!("server {server} has {} {id}", tag.kind)));
        }
    }
    let has_any_ended = ledger.sessions.iter().any(|session| session.has_ended);
    for (&id, &kind) in ledger.kinds.iter().filter(|(id, _)| !masters.contains_key(id)) {
        // A mount goes with its player, and what is not stored goes with its server.
        let is_excused = kind == Kind::Mount
            || went_with_parent(id, ledger)
            || (kind == Kind::Prop && has_any_ended)
            || ledger.possible(id, Attribute::Existence, Value::Absent).contains(&Value::Absent);
        if !is_excused {
            return Err(Failure::new(format!("lost {kind}"), format!("no server has {id}")));
        }
    }
    Ok(())
}

/// The game detaches the children of what it despawns, but cannot detach one that is another server's.
/// That one goes with its parent, unless it is a player's.
fn went_with_parent(id: u16, ledger: &Ledger) -> bool {
    let last = |id, attribute| ledger.writes_to(id, attribute).last().map(|(_, value)| value);
    let parent = |id: &u16| match last(*id, Attribute::Parent) {
        Some(Value::Id(parent)) => Some(*parent),
        _ => None,
    };
    let mut ancestors = std::iter::successors(parent(&id), parent).take(ledger.kinds.len());
    !matches!(ledger.kinds[&id], Kind::Avatar | Kind::Pet)
        && ancestors.any(|it| last(it, Attribute::Existence) == Some(&Value::Absent))
}

pub fn check_attributes(masters: &Masters, ledger: &Ledger) -> Result<(), Failure> {
    for &(id, attribute) in ledger.writes.keys() {
        let Some(master) = masters.get(&id) else { continue };
        if matches!(attribute, Attribute::Existence | Attribute::Grant)
            || (attribute == Attribute::Parent && ledger.is_tangled)
        {
            continue;
        }
        let found = read(master.world, master.entity.id(), attribute);
        let possible = ledger.possible(id, attribute, Value::Any);
        let fits = |expected: &Value| match (expected, &found) {
            (Value::Any, _) => true,
            (Value::Id(parent), Value::Absent) if attribute == Attribute::Parent => {
                may_be_set_down(master, *parent, masters, ledger)
            }
            (Value::Id(target), Value::Dangling) if attribute == Attribute::Aim => {
                find(master.world, *target).is_none()
            }
            _ => *expected == found,
        };
        if !possible.iter().any(fits) && !is_last_good_value(id, attribute, &found, ledger) {
            let detail =
                format!("{} {id} has {found:?}, and not one of {possible:?}", master.tag.kind);
            return Err(Failure::new(format!("wrong {attribute}"), detail));
        }
    }
    Ok(())
}

/// A grant lasts as long as its player stays connected.
pub fn check_grants(masters: &Masters, ledger: &Ledger) -> Result<(), Failure> {
    for (&id, master) in masters {
        let Some((stamp, Value::Id(player))) = ledger.writes_to(id, Attribute::Grant).last() else {
            continue;
        };
        let has_stayed =
            ledger.last_connected.get(&(*player as u8)).is_some_and(|frame| *frame < stamp.frame);
        let found = read(master.world, master.entity.id(), Attribute::Grant);
        if has_stayed && ledger.is_durable(*stamp) && found != Value::Id(*player) {
            return Err(Failure::new(
                "lost grant",
                format!("that of {id} is {found:?}, not player {player}'s"),
            ));
        }
    }
    Ok(())
}

/// The resource is as it was last written, in each of these worlds.
pub fn check_resource(views: &[View], side: &str, ledger: &Ledger) -> Result<(), Failure> {
    let possible = ledger.possible(WORLD, Attribute::Day, Value::Absent);
    for View { number, world } in views {
        let found = read_day(world);
        if !possible.contains(&found) {
            let detail = format!("{side} {number} has {found:?}, and not one of {possible:?}");
            return Err(Failure::new(format!("wrong resource on a {side}"), detail));
        }
    }
    Ok(())
}

/// Once the game has been told that a type does not survive encoding, an earlier value will do.
pub fn is_last_good_value(id: u16, attribute: Attribute, found: &Value, ledger: &Ledger) -> bool {
    let was_written = ledger.writes_to(id, attribute).iter().any(|(_, value)| value == found);
    ledger.refused.contains(&attribute) && (was_written || *found == Value::Absent)
}

/// Whether Ambit may have taken a child from its parent.
fn may_be_set_down(child: &Master, parent: u16, masters: &Masters, ledger: &Ledger) -> bool {
    let Some(Master { tag, .. }) = masters.get(&parent) else { return true };
    let is_remade = ledger.writes_to(parent, Attribute::Existence).len() > 1;
    child.tag.owner.is_some() || !child.tag.kind.is_stored() || !tag.kind.is_stored() || is_remade
}

pub fn check_heights(masters: &Masters, ledger: &Ledger) -> Result<(), Failure> {
    for (id, master) in masters.iter().filter(|_| !ledger.is_tangled) {
        let (place, height) =
            (world_position(master.world, master.entity.id()), master.tag.height());
        if place.is_none_or(|place| (place.y - height).abs() > HEIGHT_TOLERANCE) {
            let detail =
                format!("{} {id} is at {place:?}, and not at y = {height}", master.tag.kind);
            return Err(Failure::new("displaced", detail));
        }
    }
    Ok(())
}
