//! The ground and the walls, as one mesh however many walls there are.

use bevy::{
    asset::RenderAssetUsages,
    mesh::{Indices, PrimitiveTopology},
    prelude::*,
};
use bevy_ambit::prelude::*;
use manhattan_people::City;

const BEYOND: Color = Color::srgb_u8(9, 11, 19);
const GROUND: Color = Color::srgb_u8(18, 23, 38);
const GRID: Color = Color::srgb_u8(26, 33, 52);
const KERB: Color = Color::srgb_u8(96, 116, 165);
const SHADOW: Color = Color::srgb_u8(10, 13, 23);
const DARKEST_WALL: Color = Color::srgb_u8(58, 72, 110);
const BLOCK: f32 = 50.0;

pub fn plugin(app: &mut App) {
    app.insert_resource(ClearColor(BEYOND)).add_systems(Startup, build);
}

/// Rectangles, each drawn over those before it.
#[derive(Default)]
struct Quads {
    corners: Vec<[f32; 3]>,
    colors: Vec<[f32; 4]>,
}

impl Quads {
    fn add(&mut self, from: Vec2, to: Vec2, margin: f32, color: Color) {
        let Rect { min, max } = Rect::from_corners(from, to).inflate(margin);
        self.corners.extend(
            [[min.x, min.y], [max.x, min.y], [max.x, max.y], [min.x, max.y]]
                .map(|[x, y]| [x, y, 0.0]),
        );
        self.colors.extend([color.to_linear().to_f32_array(); 4]);
    }

    fn into_mesh(self) -> Mesh {
        let firsts = (0..self.corners.len() as u32).step_by(4);
        Mesh::new(PrimitiveTopology::TriangleList, RenderAssetUsages::default())
            .with_inserted_indices(Indices::U32(
                firsts.flat_map(|n| [n, n + 1, n + 2, n, n + 2, n + 3]).collect(),
            ))
            .with_inserted_attribute(Mesh::ATTRIBUTE_POSITION, self.corners)
            .with_inserted_attribute(Mesh::ATTRIBUTE_COLOR, self.colors)
    }
}

fn build(
    city: Res<Shared<City>>,
    mut meshes: ResMut<Assets<Mesh>>,
    mut materials: ResMut<Assets<ColorMaterial>>,
    mut commands: Commands,
) {
    let corner = Vec2::splat(city.side() / 2.0);
    let thickness = city.avatar_radius() / 4.5;
    let mut quads = Quads::default();
    quads.add(-corner, corner, 2.0, KERB);
    quads.add(-corner, corner, 0.0, GROUND);
    for line in (1..(city.side() / BLOCK) as u32).map(|n| n as f32 * BLOCK - corner.x) {
        quads.add(vec2(line, -corner.y), vec2(line, corner.y), thickness / 2.0, GRID);
        quads.add(vec2(-corner.x, line), vec2(corner.x, line), thickness / 2.0, GRID);
    }
    let drop = vec2(1.2, -1.2) * thickness;
    for [from, to] in city.walls() {
        quads.add(from + drop, to + drop, thickness, SHADOW);
    }
    let mut rng = fastrand::Rng::with_seed(city.seed());
    for &[from, to] in city.walls() {
        quads.add(from, to, thickness, DARKEST_WALL.mix(&KERB, rng.f32() * 0.7));
    }
    commands.spawn((
        Mesh2d(meshes.add(quads.into_mesh())),
        MeshMaterial2d(materials.add(Color::WHITE)),
        Transform::from_xyz(0.0, 0.0, -10.0),
    ));
}
