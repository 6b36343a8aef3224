//! Turns the keyboard and the mouse into inputs, through leafwing-input-manager.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::Inputs};
use leafwing_input_manager::{plugin::InputManagerSystem, prelude::*};

use crate::rules::{Jump, Run, Shoot, Throw};

#[derive(Actionlike, Clone, Copy, Debug, PartialEq, Eq, Hash, Reflect)]
enum Control {
    #[actionlike(Axis)]
    Run,
    Jump,
    Shoot,
    Throw,
}

pub fn plugin(app: &mut App) {
    let map = InputMap::default()
        .with_axis(Control::Run, VirtualAxis::ad())
        .with(Control::Jump, KeyCode::KeyW)
        .with(Control::Jump, KeyCode::Space)
        .with(Control::Shoot, MouseButton::Left)
        .with(Control::Throw, MouseButton::Right);
    app.add_plugins(InputManagerPlugin::<Control>::default())
        .add_systems(PreUpdate, write_inputs.after(InputManagerSystem::Update))
        .world_mut()
        .spawn(map);
}

fn write_inputs(
    controls: Single<&ActionState<Control>>,
    fighter: Single<(Entity, &GlobalTransform), With<Controlled>>,
    (window, camera): (Single<&Window>, Single<(&Camera, &GlobalTransform)>),
    mut inputs: Inputs,
) {
    let (fighter, drawn) = *fighter;
    inputs.set(fighter, Run(controls.value(&Control::Run)));
    if controls.just_pressed(&Control::Jump) {
        inputs.press(fighter, Jump);
    }
    let pointer =
        window.cursor_position().and_then(|at| camera.0.viewport_to_world_2d(camera.1, at).ok());
    let Some(aim) = pointer.and_then(|at| Dir2::new(at - drawn.translation().xy()).ok()) else {
        return;
    };
    if controls.just_pressed(&Control::Shoot) {
        inputs.press(fighter, Shoot(aim));
    }
    if controls.just_pressed(&Control::Throw) {
        inputs.press(fighter, Throw(aim));
    }
}
