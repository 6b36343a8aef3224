//! The overlay through a 3D camera, in an offline game that draws nothing of its own.

use std::time::Duration;

use bevy::{core_pipeline::tonemapping::Tonemapping, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_overlay::AmbitOverlayPlugin;

fn main() {
    App::new()
        .add_plugins((DefaultPlugins, AmbitPlugins, AmbitOverlayPlugin::default()))
        .replicate_motion::<Transform>()
        .add_observer(spawn_pivot)
        .add_systems(Startup, start)
        .add_systems(Update, orbit)
        .run();
}

#[derive(Component)]
struct Orbit(Dir3);

fn start(mut commands: Commands) {
    let view = Transform::from_xyz(150.0, 130.0, 260.0).looking_at(Vec3::X * 40.0, Vec3::Y);
    commands.spawn((Camera3d::default(), Tonemapping::None, view));
    for n in 1..=30 {
        let tilt = Quat::from_euler(EulerRot::YXZ, n as f32 * 2.4, (n as f32).sin() * 0.6, 0.0);
        let start = Transform::from_translation(tilt * Vec3::X * (10.0 + 4.0 * n as f32));
        commands.spawn((Replicated, start, Orbit(tilt * Dir3::Y)));
    }
    commands.play_offline();
}

fn spawn_pivot(joined: On<ClientJoined>, mut commands: Commands) {
    let zones = [Zone::within(50.0), Zone::within(110.0).time(Duration::from_secs(2)).value(12.0)];
    commands.spawn((Transform::default(), Pivot::of(joined.client), ConsistencyZones::new(zones)));
}

fn orbit(mut bodies: Query<(&mut Transform, &Orbit)>, time: Res<Time>) {
    for (mut transform, axis) in &mut bodies {
        transform
            .translate_around(Vec3::ZERO, Quat::from_axis_angle(*axis.0, time.delta_secs() / 2.0));
    }
}
