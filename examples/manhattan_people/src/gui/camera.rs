//! A camera that follows the player, pans and zooms.

use bevy::{
    input::mouse::{AccumulatedMouseScroll, MouseScrollUnit},
    prelude::*,
    transform::TransformSystems,
};
use bevy_ambit::prelude::*;
use bevy_ambit_overlay::Overlay;
use bevy_egui::input::EguiWantsInput;
use manhattan_people::City;

/// Half the overlay's width in pixels. The player stays in the middle of what it leaves.
const OVERLAY_SHIFT: f32 = 165.0;
/// How many pixels an avatar's radius takes at first.
const AVATAR_PIXELS: f32 = 5.4;

pub fn plugin(app: &mut App) {
    app.add_systems(Startup, spawn).add_systems(Update, pan_and_zoom).add_systems(
        PostUpdate,
        follow.after(AmbitSystems::Smooth).before(TransformSystems::Propagate),
    );
}

#[derive(Component)]
struct Rig {
    /// From the player to the middle of the view.
    pan: Vec2,
    units_per_pixel: f32,
    /// Where the pointer was in the last frame of a drag.
    grip: Option<Vec2>,
}

fn spawn(city: Res<Shared<City>>, mut commands: Commands) {
    let units_per_pixel = city.avatar_radius() / AVATAR_PIXELS;
    commands.spawn((Camera2d, Rig { pan: Vec2::ZERO, units_per_pixel, grip: None }));
}

fn pan_and_zoom(
    mut rig: Single<&mut Rig>,
    window: Single<&Window>,
    buttons: Res<ButtonInput<MouseButton>>,
    keys: Res<ButtonInput<KeyCode>>,
    scroll: Res<AccumulatedMouseScroll>,
    egui: Res<EguiWantsInput>,
) {
    let pointer = window.cursor_position();
    let over_world = !egui.wants_any_pointer_input();
    if buttons.get_pressed().len() == 0 {
        rig.grip = None;
    } else if let Some((last, now)) = rig.grip.zip(pointer) {
        let dragged = (now - last) * vec2(-1.0, 1.0) * rig.units_per_pixel;
        rig.pan += dragged;
        rig.grip = Some(now);
    } else if over_world && buttons.get_just_pressed().len() > 0 {
        rig.grip = pointer;
    }

    let mut notches = match scroll.unit {
        _ if !over_world => 0.0,
        MouseScrollUnit::Line => scroll.delta.y,
        MouseScrollUnit::Pixel => scroll.delta.y / 50.0,
    };
    if !egui.wants_keyboard_input() {
        notches += f32::from(keys.just_pressed(KeyCode::Equal))
            - f32::from(keys.just_pressed(KeyCode::Minus));
        if keys.just_pressed(KeyCode::KeyC) {
            rig.pan = Vec2::ZERO;
        }
    }
    rig.units_per_pixel = (rig.units_per_pixel * 0.85_f32.powf(notches)).clamp(0.01, 3.0);
}

fn follow(
    camera: Single<(&Rig, &mut Transform)>,
    player: Single<&Transform, (With<Controlled>, Without<Rig>)>,
    overlay: Res<Overlay>,
) {
    let (rig, mut transform) = camera.into_inner();
    let shift = Vec2::X * OVERLAY_SHIFT * f32::from(overlay.visible) * rig.units_per_pixel;
    transform.translation = (player.translation.truncate() + rig.pan + shift).extend(0.0);
    transform.scale = Vec2::splat(rig.units_per_pixel).extend(1.0);
}
