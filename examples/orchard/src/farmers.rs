//! Each player is a farmer.

use bevy::prelude::*;
use bevy_ambit::{Controls, prelude::*};
use serde::{Deserialize, Serialize};

#[derive(Component, Serialize, Deserialize)]
pub struct Farmer {
    hue: f32,
}

#[derive(Component, Default, Serialize, Deserialize)]
pub struct Basket {
    pub apples: u32,
}

pub fn plugin(app: &mut App) {
    app.replicate_motion::<Transform>()
        .replicate::<Farmer>()
        .replicate::<Basket>()
        .add_observer(spawn_farmer)
        .add_observer(draw_farmer.run_if(playing))
        .add_observer(|_: On<Connected>| info!("joined the game"))
        .add_observer(|left: On<Disconnected>| info!("left the game: {}", left.reason));
}

// This runs on the server, for a host's own player too.
fn spawn_farmer(
    joined: On<ClientJoined>,
    returning: Query<&Controls>,
    mut count: Local<f32>,
    mut commands: Commands,
) {
    *count += 1.0;
    if returning.contains(joined.client) {
        return;
    }
    let place = Vec2::from_angle(*count * 2.4) * 150.0;
    commands.spawn((
        Replicated,
        Farmer { hue: (*count * 70.0 + 130.0) % 360.0 },
        Basket::default(),
        Transform::from_translation(place.extend(1.0)),
        ControlledBy(joined.client),
        Pivot::of(joined.client),
        ConsistencyZones::new([Zone::everywhere()]),
    ));
}

// `Sprite` is not replicated, so each window adds its own.
fn draw_farmer(add: On<Add, Farmer>, farmers: Query<&Farmer>, mut commands: Commands) -> Result {
    let color = Color::hsl(farmers.get(add.entity)?.hue, 0.9, 0.7);
    commands.entity(add.entity).insert(Sprite::from_color(color, Vec2::splat(36.0)));
    Ok(())
}
