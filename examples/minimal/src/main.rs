//! Run it once to host, and again with an address to join: `minimal 127.0.0.1:5000`.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

fn main() {
    App::new()
        .add_plugins((DefaultPlugins, AmbitPlugins))
        .replicate_motion::<Transform>()
        .replicate::<Hue>()
        .add_action::<Walk>()
        .add_observer(spawn_avatar)
        .add_observer(draw_avatar)
        .add_systems(Startup, start)
        .add_systems(Update, steer)
        .run();
}

#[derive(Component, Serialize, Deserialize)]
struct Hue(f32);

#[derive(Serialize, Deserialize)]
struct Walk(Vec2);

impl Action for Walk {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.glide(txn.actor(), self.0.normalize_or_zero().extend(0.0) * 200.0, Duration::MAX)
    }
}

fn start(mut commands: Commands) {
    commands.spawn(Camera2d);
    match std::env::args().nth(1) {
        Some(address) => commands.connect(address),
        None => commands.host("127.0.0.1:5000"),
    }
}

fn spawn_avatar(joined: On<ClientJoined>, mut count: Local<f32>, mut commands: Commands) {
    *count += 1.0;
    let zones = ConsistencyZones::new([Zone::within(200.0), Zone::within(600.0).value(20.0)]);
    let avatar = (Replicated, Hue(*count * 137.0 % 360.0), Transform::default());
    commands.spawn((avatar, ControlledBy(joined.client), Pivot::of(joined.client), zones));
}

fn draw_avatar(add: On<Add, Hue>, hues: Query<&Hue>, mut commands: Commands) -> Result {
    let color = Color::hsl(hues.get(add.entity)?.0, 0.8, 0.6);
    commands.entity(add.entity).insert(Sprite::from_color(color, Vec2::splat(30.0)));
    Ok(())
}

fn steer(me: Single<Entity, With<Controlled>>, keys: Res<ButtonInput<KeyCode>>, mut act: Actions) {
    use KeyCode::*;
    let axis = |more, less| f32::from(keys.pressed(more)) - f32::from(keys.pressed(less));
    if keys.get_just_pressed().len() + keys.get_just_released().len() > 0 {
        act.submit(*me, Walk(vec2(axis(ArrowRight, ArrowLeft), axis(ArrowUp, ArrowDown))));
    }
}
