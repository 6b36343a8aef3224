//! The arrow keys walk.

use bevy::{input::InputSystems, prelude::*};
use bevy_ambit::{prelude::*, ticks::*};
use serde::{Deserialize, Serialize};

const SPEED: f32 = 200.0;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Heading(Vec2);

pub fn plugin(app: &mut App) {
    app.add_input::<Heading>()
        .add_systems(PreUpdate, read_keys.run_if(playing).after(InputSystems))
        .add_systems(Simulate, walk);

    // With `LAG=300`, this app's round trip is 300 ms longer.
    if let Some(millis) = std::env::var("LAG").ok().and_then(|text| text.parse().ok()) {
        let lag = std::time::Duration::from_millis(millis);
        app.insert_resource(SimulatedLink::new(LinkConditions::default().with_round_trip(lag)));
    }
}

fn read_keys(
    me: Single<Entity, With<Controlled>>,
    keys: Res<ButtonInput<KeyCode>>,
    mut inputs: Inputs,
) {
    use KeyCode::*;
    let axis = |more, less| f32::from(keys.pressed(more)) - f32::from(keys.pressed(less));
    inputs.set(*me, Heading(vec2(axis(ArrowRight, ArrowLeft), axis(ArrowUp, ArrowDown))));
}

fn walk(mut farmers: Query<(&Input<Heading>, &mut Transform), With<Simulated>>, time: Res<Time>) {
    for (heading, mut transform) in &mut farmers {
        // A client can send any value, so the rules must limit it.
        let step = heading.0.normalize_or_zero() * SPEED * time.delta_secs();
        transform.translation += step.extend(0.0);
    }
}
