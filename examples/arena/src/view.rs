//! Sprites, tracers and the camera.

use bevy::{camera::ScalingMode, prelude::*};
use bevy_ambit::{AmbitSystems, prelude::*};

use crate::{
    level::{BIRD_RADIUS, Bird, CRATE_SIZE, Crate, Wall},
    rules::{FIGHTER_SIZE, Fighter, GRENADE_RADIUS, Grenade, Hits, LastShot, Tracer},
};

const VIEW_HEIGHT: f32 = 28.0;
const TRACER_SECONDS: f32 = 0.35;

/// It is despawned once it is transparent.
#[derive(Component)]
struct Fading;

pub fn plugin(app: &mut App) {
    app.insert_resource(ClearColor(Color::srgb(0.07, 0.08, 0.12)))
        .add_observer(sprite_for::<Fighter>(Color::srgb(0.9, 0.4, 0.35), FIGHTER_SIZE))
        .add_observer(sprite_for::<Crate>(Color::srgb(0.65, 0.48, 0.28), Vec2::splat(CRATE_SIZE)))
        .add_observer(sprite_for::<Grenade>(
            Color::srgb(1.0, 0.9, 0.3),
            Vec2::splat(2.0 * GRENADE_RADIUS),
        ))
        .add_observer(sprite_for::<Bird>(Color::srgb(0.6, 0.65, 0.8), vec2(2.0, 1.0) * BIRD_RADIUS))
        .add_observer(draw_wall)
        .add_observer(draw_tracer)
        .add_systems(Startup, spawn_camera)
        .add_systems(Update, (mark_player, show_score, show_others_shots, fade))
        .add_systems(
            PostUpdate,
            follow.after(AmbitSystems::Smooth).before(TransformSystems::Propagate),
        );
}

/// An observer serves a predicted spawn and a replica alike.
fn sprite_for<T: Component>(color: Color, size: Vec2) -> impl Fn(On<Add, T>, Commands) {
    move |add, mut commands| _ = commands.entity(add.entity).insert(Sprite::from_color(color, size))
}

fn draw_wall(add: On<Add, Wall>, walls: Query<&Wall>, mut commands: Commands) -> Result {
    commands
        .entity(add.entity)
        .insert(Sprite::from_color(Color::srgb(0.22, 0.25, 0.33), walls.get(add.entity)?.size));
    Ok(())
}

fn mark_player(mut sprite: Single<&mut Sprite, With<Controlled>>) {
    sprite.color = Color::srgb(0.35, 0.7, 1.0);
}

fn show_score(
    hits: Single<&Hits, (With<Controlled>, Changed<Hits>)>,
    mut window: Single<&mut Window>,
) {
    window.title = format!("Arena: {} hits", hits.0);
}

/// The player's own tracers come from its predicted ticks, with no delay.
fn show_others_shots(
    shots: Query<&LastShot, (Changed<LastShot>, Without<Controlled>)>,
    mut commands: Commands,
) {
    for shot in &shots {
        commands.trigger(shot.0.clone());
    }
}

fn draw_tracer(tracer: On<Tracer>, mut commands: Commands) {
    let path = tracer.to - tracer.from;
    let color = if tracer.has_hit { Color::srgb(1.0, 0.85, 0.4) } else { Color::WHITE };
    let at = Transform::from_translation(tracer.from.midpoint(tracer.to).extend(-1.0))
        .with_rotation(Quat::from_rotation_z(path.to_angle()));
    commands.spawn((Fading, Sprite::from_color(color, vec2(path.length(), 0.08)), at));
}

fn fade(
    mut sprites: Query<(Entity, &mut Sprite), With<Fading>>,
    time: Res<Time>,
    mut commands: Commands,
) {
    for (entity, mut sprite) in &mut sprites {
        let alpha = sprite.color.alpha() - time.delta_secs() / TRACER_SECONDS;
        sprite.color.set_alpha(alpha.max(0.0));
        if alpha <= 0.0 {
            commands.entity(entity).despawn();
        }
    }
}

fn spawn_camera(mut commands: Commands) {
    let scaling_mode = ScalingMode::FixedVertical { viewport_height: VIEW_HEIGHT };
    let projection =
        OrthographicProjection { scaling_mode, ..OrthographicProjection::default_2d() };
    commands.spawn((
        Camera2d,
        Projection::from(projection),
        Transform::from_xyz(0.0, VIEW_HEIGHT / 2.0 - 2.5, 0.0),
    ));
}

/// Here the player's `Transform` is the one that is drawn, so the camera does not shake with the ticks.
fn follow(
    mut camera: Single<&mut Transform, With<Camera>>,
    player: Single<&Transform, (With<Controlled>, Without<Camera>)>,
) {
    // It looks a little to the right, where the overlay covers part of the window.
    camera.translation.x = player.translation.x + 5.0;
}
