//! Carries out a player's inputs, in that player's app.

use bevy::{ecs::entity_disabling::Disabled, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_testing::Simulation;

use super::{Player, Rules, actions::*, components::*, ledger, messages, ticks::Pedals};
use crate::plan::{ActionLevel, Input, Kind, Switch};

/// What the player does in the next frame.
#[derive(Resource, Default)]
pub struct Inputs(pub Vec<Input>);

pub fn carry_out(world: &mut World) {
    for input in std::mem::take(&mut world.resource_mut::<Inputs>().0) {
        if world.resource::<Role>().is_playing() {
            _ = try_input(world, input);
            world.flush();
        }
    }
}

/// What the player can see and point at.
fn visible(world: &World, id: u16) -> Option<Entity> {
    let entity = find(world, id)?;
    (!entity.contains::<Disabled>() && !entity.contains::<Dormant>()).then(|| entity.id())
}

/// Returns `None` if the input makes no sense now.
fn try_input(world: &mut World, input: Input) -> Option<()> {
    let player = world.resource::<Player>().0;
    let avatar = visible(world, player.into());
    let book = |world: &World, level: ActionLevel, receipts| {
        let (what, level) = (format!("player {player} {input}"), Level::ALL[level as usize]);
        ledger(world).submit(player, what, level, receipts)
    };
    match input {
        Input::Walk { x, z } => {
            let avatar = avatar.filter(|avatar| world.get::<ChildOf>(*avatar).is_none())?;
            Simulation::submit_in(world, avatar, Walk(vec2(x.into(), z.into())));
        }
        Input::Give { to, level } => {
            let avatar = avatar?;
            let to = visible(world, to).filter(|to| *to != avatar)?;
            let payment = book(world, level, 2);
            match level {
                ActionLevel::None => submit(world, avatar, Give::<0> { payment, to }),
                ActionLevel::Low => submit(world, avatar, Give::<1> { payment, to }),
                ActionLevel::Medium => submit(world, avatar, Give::<2> { payment, to }),
                ActionLevel::High => submit(world, avatar, Give::<3> { payment, to }),
                ActionLevel::Exact => submit(world, avatar, Give::<4> { payment, to }),
            }
        }
        Input::PickUp { coin: id, level } => {
            let avatar = avatar?;
            let is_coin =
                |coin: &Entity| world.get::<Tag>(*coin).is_some_and(|tag| tag.kind == Kind::Coin);
            let coin = visible(world, id).filter(is_coin)?;
            let payment = book(world, level, 1);
            match level {
                ActionLevel::None => submit(world, avatar, PickUp::<0> { payment, coin, id }),
                ActionLevel::Low => submit(world, avatar, PickUp::<1> { payment, coin, id }),
                ActionLevel::Medium => submit(world, avatar, PickUp::<2> { payment, coin, id }),
                ActionLevel::High => submit(world, avatar, PickUp::<3> { payment, coin, id }),
                ActionLevel::Exact => submit(world, avatar, PickUp::<4> { payment, coin, id }),
            }
        }
        Input::Drop { coin: id, x, z } => {
            let avatar = avatar?;
            let payment = book(world, ActionLevel::Medium, 2);
            submit(world, avatar, DropCoin { payment, id, at: vec2(x.into(), z.into()) });
        }
        Input::Open { id } => {
            let target = visible(world, id)?;
            submit(world, avatar?, Open(target));
        }
        Input::Turn { id, value } => {
            // A host's own player would write the master, which no `ClientWrite` records.
            let is_granted = |dial: &Entity| {
                world.get::<Granted>(*dial).is_some() && world.get::<Replica>(*dial).is_some()
            };
            let dial = visible(world, id).filter(is_granted)?;
            world.get_mut::<Dial>(dial)?.0 = value;
        }
        Input::Pace { pace } => world.resource_mut::<Pedals>().pace = pace,
        Input::Stomp {} => {
            let frame = ledger(world).frame;
            let stomps = &mut world.resource_mut::<Pedals>().into_inner().stomps;
            if stomps.is_empty() {
                stomps.push(frame);
            }
        }
        Input::Say {} => messages::say(world, false),
        Input::LogOut {} => {
            if world.resource::<Rules>().has(Switch::LastWords) {
                messages::say(world, true);
            }
            world.commands().disconnect();
        }
    }
    Some(())
}

fn submit(world: &mut World, avatar: Entity, action: impl Action) {
    Simulation::submit_in(world, avatar, action);
}
