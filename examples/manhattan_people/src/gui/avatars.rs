//! How people look: a glowing disc that faces its way, leaves tracks, and pulses at a bump.

use bevy::{prelude::*, transform::TransformSystems};
use bevy_ambit::prelude::*;
use manhattan_people::{Avatar, City, Walker};

const TRACK_SECONDS: f32 = 1.2;

pub fn plugin(app: &mut App) {
    app.add_systems(Startup, make_shapes).add_systems(Update, (dress, animate, fade)).add_systems(
        PostUpdate,
        leave_tracks.after(AmbitSystems::Smooth).before(TransformSystems::Propagate),
    );
}

/// Shapes of radius 1.
#[derive(Resource)]
struct Shapes {
    disc: Handle<Mesh>,
    nose: Handle<Mesh>,
}

/// The drawn child of an avatar. Its own `Transform` is free to turn and swell.
#[derive(Component)]
struct Body {
    color: Color,
    bumps: Option<u32>,
    /// Falls to zero after a bump. It starts at -1, so that a newcomer grows into view.
    swelling: f32,
    last_track: Vec2,
}

#[derive(Component)]
struct Track {
    seconds_left: f32,
}

fn make_shapes(mut meshes: ResMut<Assets<Mesh>>, mut commands: Commands) {
    let nose = Triangle2d::new(vec2(1.75, 0.0), vec2(0.6, 0.75), vec2(0.6, -0.75));
    commands.insert_resource(Shapes { disc: meshes.add(Circle::new(1.0)), nose: meshes.add(nose) });
}

fn dress(
    undressed: Query<(Entity, &Avatar, Has<Controlled>), Added<Avatar>>,
    shapes: Res<Shapes>,
    mut materials: ResMut<Assets<ColorMaterial>>,
    mut commands: Commands,
) {
    for (entity, avatar, is_player) in &undressed {
        // Steps of the golden angle keep neighbours' hues apart.
        let color = if is_player {
            Color::WHITE
        } else {
            Color::oklch(0.78, 0.13, avatar.number as f32 * 137.5 % 360.0)
        };
        let solid = MeshMaterial2d(materials.add(color));
        let glow = MeshMaterial2d(materials.add(color.with_alpha(0.04)));
        commands.entity(entity).insert(Visibility::default()).with_child((
            Body { color, bumps: None, swelling: -1.0, last_track: Vec2::INFINITY },
            Mesh2d(shapes.disc.clone()),
            solid.clone(),
            Transform::from_scale(Vec3::ZERO),
            children![
                (Mesh2d(shapes.nose.clone()), solid),
                (
                    Mesh2d(shapes.disc.clone()),
                    glow,
                    Transform::from_xyz(0.0, 0.0, -1.0).with_scale(Vec3::splat(2.6))
                ),
            ],
        ));
    }
}

fn animate(
    mut bodies: Query<(&ChildOf, &mut Body, &mut Transform)>,
    walkers: Query<&Walker>,
    city: Res<Shared<City>>,
    time: Res<Time>,
) {
    for (parent, mut body, mut transform) in &mut bodies {
        let Ok(walker) = walkers.get(parent.parent()) else { continue };
        if body.bumps.replace(walker.bumps).is_some_and(|before| before < walker.bumps) {
            body.swelling = 0.45;
        }
        body.swelling.smooth_nudge(&0.0, 9.0, time.delta_secs());
        transform.scale = Vec2::splat(city.avatar_radius() * (1.0 + body.swelling)).extend(1.0);
        let facing = Quat::from_rotation_z(walker.heading.vector().to_angle());
        transform.rotation.smooth_nudge(&facing, 22.0, time.delta_secs());
    }
}

/// Runs while `Transform` holds the smoothed position, so that trails follow what is drawn.
fn leave_tracks(
    mut bodies: Query<(&ChildOf, &mut Body)>,
    avatars: Query<&Transform>,
    city: Res<Shared<City>>,
    mut commands: Commands,
) {
    let radius = city.avatar_radius();
    for (parent, mut body) in &mut bodies {
        let Ok(at) = avatars.get(parent.parent()).map(|at| at.translation.truncate()) else {
            continue;
        };
        if at.distance(body.last_track) > radius * 1.3 {
            body.last_track = at;
            commands.spawn((
                Track { seconds_left: TRACK_SECONDS },
                Sprite::from_color(body.color, Vec2::splat(radius * 0.5)),
                Transform::from_translation(at.extend(-5.0)),
            ));
        }
    }
}

fn fade(
    mut tracks: Query<(Entity, &mut Track, &mut Sprite)>,
    time: Res<Time>,
    mut commands: Commands,
) {
    for (entity, mut track, mut sprite) in &mut tracks {
        track.seconds_left -= time.delta_secs();
        sprite.color.set_alpha(0.6 * (track.seconds_left / TRACK_SECONDS).powi(2));
        if track.seconds_left <= 0.0 {
            commands.entity(entity).despawn();
        }
    }
}
