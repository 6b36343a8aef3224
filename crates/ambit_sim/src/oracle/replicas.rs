//! Every replica equals its master, none lacks one, and each player has what it should.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::Controlled;

use super::{Master, Masters, View, values::is_last_good_value};
use crate::{
    Failure,
    game::{SIGHT, components::*},
    ledger::{Attribute, Ledger, Value},
};

const POSITION_TOLERANCE: f32 = 0.1;
const REPLICATED: [Attribute; 11] = [
    Attribute::Parent,
    Attribute::Purse,
    Attribute::Gear,
    Attribute::Aim,
    Attribute::Relic,
    Attribute::Curse,
    Attribute::Armour,
    Attribute::Lock,
    Attribute::Dial,
    Attribute::Health,
    Attribute::Stride,
];

pub fn check_control(player: &View, masters: &Masters) -> Result<(), Failure> {
    let number = player.number;
    let theirs = masters.values().filter(|master| master.tag.owner == Some(number));
    for id in [u16::from(number)].into_iter().chain(theirs.map(|master| master.tag.id)) {
        if !find(player.world, id).is_some_and(|entity| entity.contains::<Controlled>()) {
            let role = player.world.resource::<bevy_ambit::Role>();
            let detail = format!("player {number}, whose role is {role:?}, does not control {id}");
            return Err(Failure::new("no control", detail));
        }
    }
    Ok(())
}

pub fn check_enabled(masters: &Masters) -> Result<(), Failure> {
    match masters.values().find(|master| master.entity.contains::<Disabled>()) {
        Some(Master { tag, server, .. }) => Err(Failure::new(
            "left disabled",
            format!("{} {} on server {server}", tag.kind, tag.id),
        )),
        None => Ok(()),
    }
}

/// `side` is "server" or "client".
pub fn check_replicas(
    view: &View,
    side: &str,
    masters: &Masters,
    ledger: &Ledger,
) -> Result<(), Failure> {
    let View { number, world } = *view;
    let is_copy = |entity: EntityRef| {
        !is_master(entity) || !world.resource::<bevy_ambit::Role>().is_serving()
    };
    let mut seen = Vec::new();
    for (Tag { id, kind, .. }, replica) in tagged(world).filter(|(_, entity)| is_copy(*entity)) {
        let fail = |problem: &str, detail: String| {
            let detail = format!("{side} {number} has {kind} {id} {detail}");
            Err(Failure::new(format!("{problem} on a {side}"), detail))
        };
        let Some(master) = masters.get(&id) else { return fail("ghost", "with no master".into()) };
        if seen.contains(&id) || std::ptr::eq(master.world, world) {
            return fail("ghost", "twice".into());
        }
        seen.push(id);
        if replica.contains::<Disabled>() {
            return fail("disabled replica", "disabled".into());
        }
        for attribute in REPLICATED {
            let found = read(world, replica.id(), attribute);
            let expected = read(master.world, master.entity.id(), attribute);
            let fits = match (&expected, &found) {
                // The target is out of one app's view, and must be there if the other has it.
                (Value::Id(target), Value::Dangling) => find(world, *target).is_none(),
                (Value::Dangling, Value::Id(target)) => find(master.world, *target).is_none(),
                _ => expected == found || is_last_good_value(id, attribute, &found, ledger),
            };
            if !fits {
                return fail(
                    &format!("stale {attribute}"),
                    format!("with {found:?}, not {expected:?}"),
                );
            }
        }
        let place = |entity: EntityRef| entity.get::<Transform>().map(|place| place.translation);
        let (found, expected) = (place(replica), place(master.entity));
        if found
            .zip(expected)
            .is_none_or(|(found, expected)| found.distance(expected) > POSITION_TOLERANCE)
        {
            return fail("stale position", format!("at {found:?}, not {expected:?}"));
        }
    }
    Ok(())
}

/// A player has every hierarchy whose root is well within its sight.
pub fn check_view(player: &View, masters: &Masters, ledger: &Ledger) -> Result<(), Failure> {
    let avatar = masters.get(&player.number.into()).filter(|_| !ledger.is_tangled);
    let Some(eye) = avatar.and_then(|avatar| world_position(avatar.world, avatar.entity.id()))
    else {
        return Ok(());
    };
    for (&id, Master { world, entity, tag, .. }) in masters {
        let root = lineage(world, entity.id()).last().and_then(|root| world_position(world, root));
        if root.is_some_and(|root| root.distance(eye) < SIGHT - 1.0)
            && find(player.world, id).is_none()
        {
            let detail = format!("player {} lacks {} {id}", player.number, tag.kind);
            return Err(Failure::new("missing replica", detail));
        }
    }
    Ok(())
}
