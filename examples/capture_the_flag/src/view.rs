//! What a player sees and presses.

use bevy::{core_pipeline::tonemapping::Tonemapping, prelude::*, winit::WinitSettings};
use bevy_ambit::prelude::*;
use bevy_ambit_overlay::Overlay;
use bevy_egui::{EguiContexts, EguiPrimaryContextPass, egui};

use crate::rules::{CallForHelp, FIELD, Flag, News, Run, Runner, Score, Team};

const NEWS_SECONDS: f32 = 4.0;

pub fn plugin(app: &mut App) {
    app.world_mut().resource_mut::<Overlay>().visible = false;
    app.insert_resource(ClearColor(Color::srgb_u8(14, 18, 28)))
        .insert_resource(WinitSettings::continuous())
        .init_resource::<Headline>()
        .add_observer(|ended: On<Disconnected>, mut headline: ResMut<Headline>| {
            *headline = Headline {
                text: format!("Disconnected: {}", ended.reason),
                about: None,
                until: f32::INFINITY,
            };
        })
        .add_systems(Startup, build_field)
        .add_systems(Update, (dress, read_news, steer))
        .add_systems(EguiPrimaryContextPass, show_text);
}

#[derive(Resource, Default)]
struct Headline {
    text: String,
    about: Option<Entity>,
    until: f32,
}

fn color(team: Team) -> Color {
    if team == Team::Red { Color::srgb_u8(240, 90, 80) } else { Color::srgb_u8(80, 150, 250) }
}

fn shape(assets: &AssetServer, mesh: impl Into<Mesh>, color: Color, at: Vec3) -> impl Bundle {
    let material = StandardMaterial { perceptual_roughness: 0.9, ..color.into() };
    (
        Mesh3d(assets.add(mesh.into())),
        MeshMaterial3d(assets.add(material)),
        Transform::from_translation(at),
    )
}

fn build_field(assets: Res<AssetServer>, mut commands: Commands) {
    let looking_from = |from| Transform::from_translation(from).looking_at(Vec3::Z * 2.0, Vec3::Y);
    commands.spawn((Camera3d::default(), Tonemapping::None, looking_from(vec3(0.0, 38.0, 42.0))));
    commands.spawn((
        DirectionalLight { illuminance: 3_000.0, ..default() },
        looking_from(vec3(8.0, 20.0, 12.0)),
    ));
    commands.spawn(shape(
        &assets,
        Plane3d::new(Vec3::Y, FIELD + 1.0),
        Color::srgb_u8(44, 78, 60),
        Vec3::ZERO,
    ));
    commands.spawn(shape(
        &assets,
        Cuboid::new(0.2, 0.05, FIELD.y * 2.0),
        Color::srgb_u8(150, 175, 160),
        Vec3::ZERO,
    ));
    for team in [Team::Red, Team::Blue] {
        commands.spawn(shape(
            &assets,
            Cylinder::new(3.0, 0.1),
            color(team).darker(0.15),
            team.base(),
        ));
    }
}

/// The meshes are children that only this app has.
fn dress(
    new: Query<(Entity, &Team, Has<Flag>, Has<Controlled>), Added<Team>>,
    assets: Res<AssetServer>,
    mut commands: Commands,
) {
    for (entity, &team, is_flag, is_mine) in &new {
        let mut entity = commands.entity(entity);
        entity.insert(Visibility::default());
        if is_flag {
            entity.with_child(shape(&assets, Cylinder::new(0.1, 4.0), Color::WHITE, Vec3::Y * 2.0));
            entity.with_child(shape(
                &assets,
                Cuboid::new(2.0, 1.3, 0.1),
                color(team),
                vec3(1.0, 3.3, 0.0),
            ));
        } else {
            entity.with_child(shape(&assets, Capsule3d::new(0.6, 1.0), color(team), Vec3::Y * 1.1));
        }
        if is_mine {
            entity.with_child(shape(&assets, Torus::new(0.9, 1.1), Color::WHITE, Vec3::Y * 0.1));
        }
    }
}

fn steer(
    me: Single<Entity, With<Controlled>>,
    keys: Res<ButtonInput<KeyCode>>,
    mut last: Local<Vec2>,
    mut actions: Actions,
    mut post: Post,
) {
    use KeyCode::*;
    let held = |either: [KeyCode; 2]| f32::from(keys.any_pressed(either));
    let way = vec2(
        held([KeyD, ArrowRight]) - held([KeyA, ArrowLeft]),
        held([KeyS, ArrowDown]) - held([KeyW, ArrowUp]),
    );
    if std::mem::replace(&mut *last, way) != way {
        actions.submit(*me, Run(way));
    }
    if keys.just_pressed(Space) {
        post.to_server(CallForHelp);
    }
}

fn read_news(
    mut news: MessageReader<FromServer<News>>,
    mut headline: ResMut<Headline>,
    time: Res<Time>,
) {
    if let Some(News(text, about)) = news.read().last().map(|news| &news.message) {
        *headline = Headline {
            text: text.clone(),
            about: Some(*about),
            until: time.elapsed_secs() + NEWS_SECONDS,
        };
    }
}

fn show_text(
    mut contexts: EguiContexts,
    camera: Single<(&Camera, &GlobalTransform)>,
    runners: Query<&GlobalTransform, With<Runner>>,
    score: Res<Score>,
    headline: Res<Headline>,
    time: Res<Time>,
) -> Result {
    let context = contexts.ctx_mut()?;
    let (painter, screen) =
        (context.layer_painter(egui::LayerId::background()), context.content_rect());
    let write = |at, size, text: &str| {
        let words = painter.layout(
            text.into(),
            egui::FontId::proportional(size),
            egui::Color32::WHITE,
            900.0,
        );
        painter.galley(at - words.size() / 2.0, words, egui::Color32::WHITE);
    };
    write(
        screen.center_top() + egui::vec2(0.0, 30.0),
        28.0,
        &format!("Red {} : {} Blue", score.0[0], score.0[1]),
    );
    write(
        screen.center_bottom() - egui::vec2(0.0, 24.0),
        15.0,
        "WASD or arrows: run · Space: call for help · F1: zones",
    );
    if time.elapsed_secs() < headline.until {
        write(screen.center_top() + egui::vec2(0.0, 76.0), 19.0, &headline.text);
        // A runner that this player cannot see is a placeholder, and gets no mark.
        let runner = headline.about.and_then(|runner| runners.get(runner).ok());
        if let Some(at) = runner.and_then(|at| {
            camera.0.world_to_viewport(camera.1, at.translation() + Vec3::Y * 6.5).ok()
        }) {
            write(egui::pos2(at.x, at.y), 28.0, "!");
        }
    }
    Ok(())
}
