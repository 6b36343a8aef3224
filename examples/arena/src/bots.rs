//! Fighters that a server steers, with the same inputs as a player.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::Inputs};

use crate::{
    level::{Bot, HALF_WIDTH},
    rules::{Fighter, Jump, Run, Shoot, Throw},
};

pub fn plugin(app: &mut App) {
    app.add_systems(FixedUpdate, think);
}

fn think(
    bots: Query<(Entity, &Transform), (With<Bot>, With<Owned>)>,
    players: Query<&Transform, (With<Fighter>, Without<Bot>)>,
    mut inputs: Inputs,
    time: Res<Time>,
) {
    let once_in = |seconds: f32| fastrand::f32() < time.delta_secs() / seconds;
    for (bot, at) in &bots {
        if once_in(0.8) {
            // It leans towards the middle.
            inputs.set(
                bot,
                Run((2.0 * fastrand::f32() - 1.0 - 0.7 * at.translation.x / HALF_WIDTH).signum()
                    * 0.6),
            );
        }
        if once_in(1.5) {
            inputs.press(bot, Jump);
        }
        let Some(player) = players.iter().next() else { continue };
        let error = Rot2::radians((fastrand::f32() - 0.5) * 0.6);
        let Ok(aim) = Dir2::new(error * (player.translation - at.translation).xy()) else {
            continue;
        };
        if once_in(3.0) {
            inputs.press(bot, Shoot(aim));
        } else if once_in(10.0) {
            inputs.press(bot, Throw(aim));
        }
    }
}
