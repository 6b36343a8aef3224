//! The rules on lightyear, set up as its `fps` and `avian_2d` examples are. Its settings are its defaults, but for the
//! send rate and the interpolation delay, which are Ambit's.
//!
//! Its lag compensation needs avian, so a character that a plain system moves is a kinematic body here.

use avian2d::prelude::*;
use bevy::{ecs::entity::MapEntities, prelude::*};
use lightyear::{
    frame_interpolation::{FrameInterpolate, FrameInterpolationPlugin},
    prelude::{
        AppComponentExt, Controlled, ControlledBy, Interpolated, InterpolationDelay,
        InterpolationTarget, NetworkTarget, Predicted, PredictionBuilderExt, Replicate,
        input::{
            InputConfig,
            client::InputSystems,
            native::{ActionState, InputMarker, InputPlugin},
        },
    },
};
use lightyear_avian2d::prelude::*;
use lightyear_core::timeline::is_in_rollback;
use serde::{Deserialize, Serialize};

use crate::arena::{
    rules::{
        self, HalfWidth, Hits, Movement, PROJECTILE_VELOCITY, Projectile, SHOT_RANGE, Stick,
        Velocity,
    },
    stage,
};

#[derive(Component, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Runner,
    Onlooker,
    Crate,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Reflect)]
pub enum Press {
    Jump,
    Launch,
    Fire(Vec2),
}

/// For the next tick.
#[derive(Resource, Default)]
pub struct Pressed(pub Option<Press>);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, Reflect, MapEntities)]
pub struct Controls {
    stick: f32,
    press: Option<Press>,
}

pub fn shared(app: &mut App, movement: Movement, half_width: HalfWidth) {
    rules::add_resources(app, half_width);
    let config = InputConfig { lag_compensation: true, ..default() };
    app.add_plugins(InputPlugin::<Controls> { config });
    app.component::<Kind>().replicate();
    app.component::<Projectile>().replicate();
    let physics = PhysicsPlugins::default()
        .build()
        .disable::<PhysicsTransformPlugin>()
        .disable::<PhysicsInterpolationPlugin>()
        .disable::<IslandPlugin>()
        .disable::<IslandSleepingPlugin>();
    app.add_plugins((TransformPlugin, LightyearAvianPlugin::default(), physics));
    if movement == Movement::Plain {
        app.component::<Velocity>().replicate().predict();
        app.add_systems(FixedUpdate, move_characters);
        return;
    }
    app.add_systems(FixedUpdate, steer_bodies);
    for (centre, block) in rules::level(half_width) {
        app.world_mut().spawn((
            block,
            Position(centre),
            Transform::from_translation(centre.extend(0.0)),
        ));
    }
}

pub fn server(app: &mut App) {
    // The box around a character's recent places is a child collider, which must not meet the floor.
    let make_sensor = |add: On<Add, AabbEnvelopeHolder>, mut commands: Commands| {
        commands.entity(add.entity).insert(Sensor);
    };
    app.add_plugins(LagCompensationPlugin)
        .add_observer(make_sensor)
        .add_systems(FixedUpdate, (rules::age_projectiles::<Replicate>, launch).chain())
        .add_systems(
            FixedPostUpdate,
            shoot.in_set(LagCompensationSystems::Collisions).after(PhysicsSystems::StepSimulation),
        );
}

pub fn client(app: &mut App, movement: Movement) {
    let take_control = |add: On<Add, Controlled>, mut commands: Commands| {
        commands
            .entity(add.entity)
            .insert((InputMarker::<Controls>::default(), ActionState::<Controls>::default()));
    };
    let add_bodies = move |new: Query<
        (Entity, &Kind),
        (With<Predicted>, With<Position>, Without<RigidBody>),
    >,
                           mut commands: Commands| {
        for (entity, &kind) in &new {
            add_body(commands.entity(entity).insert(FrameInterpolate), kind, movement);
        }
    };
    if !app.is_plugin_added::<FrameInterpolationPlugin>() {
        app.add_plugins(FrameInterpolationPlugin);
    }
    app.init_resource::<Pressed>()
        .add_observer(take_control)
        .add_systems(
            FixedPreUpdate,
            (write_controls, stage::count_tick)
                .run_if(not(is_in_rollback))
                .in_set(InputSystems::WriteClientInputs),
        )
        .add_systems(Update, (add_bodies, show_interpolated));
}

pub fn add_body(entity: &mut EntityCommands, kind: Kind, movement: Movement) {
    match (kind, movement) {
        (Kind::Runner, Movement::Plain) => entity.insert_if_new((
            RigidBody::Kinematic,
            rules::character_shape(),
            Velocity::default(),
        )),
        (Kind::Runner, Movement::Avian) => entity.insert(rules::character_body()),
        (Kind::Onlooker, _) => entity.insert(RigidBody::Kinematic),
        (Kind::Crate, _) => entity.insert(rules::crate_body()),
    };
}

fn show_interpolated(
    new: Query<Entity, (With<Interpolated>, With<Position>, With<Rotation>, Without<Transform>)>,
    mut commands: Commands,
) {
    for entity in &new {
        commands.entity(entity).insert(Transform::default());
    }
}

fn write_controls(
    mut state: Single<&mut ActionState<Controls>, With<InputMarker<Controls>>>,
    stick: Res<Stick>,
    mut pressed: ResMut<Pressed>,
) {
    state.0 = Controls { stick: stick.0, press: pressed.0.take() };
}

fn move_characters(
    mut characters: Query<(&ActionState<Controls>, &mut Velocity, &mut Position)>,
    half_width: Res<HalfWidth>,
) {
    for (controls, mut velocity, mut position) in &mut characters {
        rules::steer(&mut velocity.0, controls.stick, controls.press == Some(Press::Jump));
        position.0 = rules::fall_and_slide(position.0, &mut velocity.0, *half_width);
    }
}

fn steer_bodies(mut characters: Query<(&ActionState<Controls>, &mut LinearVelocity)>) {
    for (controls, mut velocity) in &mut characters {
        rules::steer(&mut velocity.0, controls.stick, controls.press == Some(Press::Jump));
    }
}

fn launch(characters: Query<(&ActionState<Controls>, &Position)>, mut commands: Commands) {
    for (controls, &position) in &characters {
        if controls.press == Some(Press::Launch) {
            commands.spawn((
                (
                    Projectile::default(),
                    RigidBody::Kinematic,
                    position,
                    LinearVelocity(PROJECTILE_VELOCITY),
                ),
                Replicate::to_clients(NetworkTarget::All),
                InterpolationTarget::to_clients(NetworkTarget::All),
            ));
        }
    }
}

fn shoot(
    shooters: Query<(&ActionState<Controls>, &Position, &ControlledBy)>,
    delays: Query<&InterpolationDelay>,
    rewound: LagCompensationSpatialQuery,
    mut hits: ResMut<Hits>,
) {
    for (controls, position, controller) in &shooters {
        if let Some(Press::Fire(target)) = controls.press
            && let Some(ray) = rules::shot(position.0, target)
            && let Ok(&delay) = delays.get(controller.owner)
        {
            let hit = rewound.cast_ray(
                delay,
                ray.origin,
                ray.direction,
                SHOT_RANGE,
                true,
                &mut default(),
            );
            hits.0 += u32::from(hit.is_some());
        }
    }
}
