//! The scenes that are played, and what each measures.

use std::{collections::BTreeSet, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::TickStats};
use serde_json::{Map, Value};

use super::{
    game::{FRAME, Fire, HALF_SIZE, Hits, Jump, Launch, Movement, Projectile, crate_at},
    stage::{Setting, SpeedHack, Stage, Work},
};

const HALF_WIDTH: f32 = 10.0;
/// A smaller step than this is a physics engine's contact settling, and is far below a pixel.
const LEAST_STEP: f32 = 0.002;
/// Long enough for all that is on its way to arrive.
const SETTLE: Duration = Duration::from_secs(2);

type Figures = Map<String, Value>;

pub fn play_all(setting: Setting) -> Figures {
    let mut figures = Figures::new();
    for scene in [start_from_rest, run_into_walls, dodge_shots, flood, launch_projectiles] {
        scene(setting, &mut figures);
    }
    if setting.movement == Movement::Avian {
        push_crates(setting, &mut figures);
    }
    figures
}

fn seconds(frames: usize) -> f32 {
    FRAME.as_secs_f32() * frames as f32
}

/// The longest wait of ten. Motion in the frame of the press is a delay of none.
fn start_from_rest(setting: Setting, figures: &mut Figures) {
    let mut stage = Stage::new(setting, HALF_WIDTH);
    let mut longest = 0;
    for stick in [1.0, -1.0].repeat(5) {
        let before = stage.drawn(stage.runner);
        stage.hold_stick(stick);
        let waited = stage.sim.run_until(|sim| {
            let drawn = sim.seen::<GlobalTransform>(stage.runner.player, stage.runner.master);
            drawn.is_some_and(|drawn| (drawn.translation().x - before.x) * stick > LEAST_STEP)
        });
        longest = longest.max(waited.div_duration_f64(FRAME).round() as u64 - 1);
        stage.hold_stick(0.0);
        stage.sim.run_for(Duration::from_millis(700));
    }
    figures.insert("input_delay_frames".into(), longest.into());
}

/// Holds a wobbling stick towards each wall in turn, for long enough to stand against it, and jumps every 1.5 s.
/// Returns the stick's direction.
fn run_and_jump(stage: &mut Stage, frame: usize) -> f32 {
    let direction = if ((frame + 90) / 210).is_multiple_of(2) { 1.0 } else { -1.0 };
    stage.hold_stick(direction * (0.9 + 0.1 * (9.0 * seconds(frame)).sin()));
    if frame.is_multiple_of(90) {
        stage.press(stage.runner, Jump);
    }
    stage.sim.step();
    direction
}

fn run_into_walls(setting: Setting, figures: &mut Figures) {
    let mut stage = Stage::new(setting, HALF_WIDTH);
    let before = stage.of_runner::<AmbitStats>();
    let (mut backward_steps, mut deepest) = (0, 0.0_f32);
    for frame in 0..setting.frames {
        let last = stage.drawn(stage.runner);
        let direction = run_and_jump(&mut stage, frame);
        backward_steps +=
            u32::from((stage.drawn(stage.runner).x - last.x) * direction < -LEAST_STEP);
        for drawn in [stage.runner, stage.onlooker].map(|viewer| stage.drawn(viewer)) {
            deepest = deepest.max(drawn.x.abs() + HALF_SIZE - HALF_WIDTH).max(HALF_SIZE - drawn.y);
        }
    }
    let after = stage.of_runner::<AmbitStats>();
    let rate = |bytes: u64| Value::from((bytes as f32 / seconds(setting.frames)).round());
    figures.insert("backward_steps".into(), backward_steps.into());
    figures.insert("deepest_overlap".into(), deepest.into());
    figures.insert(
        "payload_bytes_up_per_s".into(),
        rate(after.payload_bytes_sent - before.payload_bytes_sent),
    );
    figures.insert(
        "payload_bytes_down_per_s".into(),
        rate(after.payload_bytes_received - before.payload_bytes_received),
    );
}

/// The runner reverses every 310 ms. The onlooker shoots at its centre, and then one width to its side.
fn dodge_shots(setting: Setting, figures: &mut Figures) {
    let mut stage = Stage::new(setting, HALF_WIDTH);

    let (mut truth, mut drawn) = (Vec::new(), Vec::new());
    for (key, aside) in [("hit_share", 0.0), ("false_hit_share", 2.0 * HALF_SIZE)] {
        let mut shots = 0_u32;
        // The last second lets the shots arrive.
        for frame in 0..setting.frames + 60 {
            let turns = (seconds(truth.len()) / 0.31) as u32;
            stage.hold_stick(if turns.is_multiple_of(2) { 1.0 } else { -1.0 });
            if frame.is_multiple_of(7) && frame < setting.frames {
                stage.press(stage.onlooker, Fire(stage.drawn(stage.onlooker) + Vec2::X * aside));
                shots += 1;
            }
            stage.sim.step();
            truth.push(stage.truth());
            drawn.push(stage.drawn(stage.onlooker));
        }
        let hits = std::mem::take(&mut stage.sim.server().resource_mut::<Hits>().0);
        figures.insert(key.into(), (f64::from(hits) / f64::from(shots)).into());
    }
    figures.insert("onlooker_error".into(), least_error(&truth, &drawn).into());
}

/// The mean distance between two paths, at the one delay of up to a second that fits best.
fn least_error(truth: &[Vec2], drawn: &[Vec2]) -> f32 {
    const LONGEST_DELAY: usize = 60;
    let error_at = |tenths: usize| {
        let (frames, part) = (tenths / 10, (tenths % 10) as f32 / 10.0);
        let error =
            |at: usize| truth[at - frames].lerp(truth[at - frames - 1], part).distance(drawn[at]);
        (LONGEST_DELAY..drawn.len()).map(error).sum::<f32>() / (drawn.len() - LONGEST_DELAY) as f32
    };
    (0..10 * LONGEST_DELAY).map(error_at).fold(f32::INFINITY, f32::min)
}

/// The runner's clock runs eight times too fast, so that it sends eight inputs for each of the server's ticks.
fn flood(setting: Setting, figures: &mut Figures) {
    const FRAMES: u32 = 240;
    let [honest, flooding] = [1, 8].map(|speed| {
        let mut stage = Stage::new(setting, 400.0);
        stage.hold_stick(1.0);
        stage.sim.run_for(SETTLE);
        stage.sim.client(stage.runner.player).insert_resource(SpeedHack(speed));
        let (start, ticks) = (stage.truth(), stage.of_runner::<Work>().ticks);
        stage.sim.run_for(FRAME * FRAMES);
        (stage.truth().x - start.x, stage.of_runner::<Work>().ticks - ticks)
    });
    figures.insert("flood_gain".into(), (flooding.0 / honest.0).into());
    figures
        .insert("flood_inputs_per_tick".into(), (f64::from(flooding.1) / f64::from(FRAMES)).into());
}

fn launch_projectiles(setting: Setting, figures: &mut Figures) {
    let mut stage = Stage::new(setting, HALF_WIDTH);
    let (mut launched, mut seen) = (0_u32, BTreeSet::new());
    for frame in 0..setting.frames + 120 {
        if frame.is_multiple_of(13) && frame < setting.frames {
            stage.sim.submit(stage.runner.player, stage.runner.master, Launch);
            launched += 1;
        }
        stage.sim.step();
        let world = stage.sim.client(stage.onlooker.player);
        seen.extend(
            world
                .query_filtered::<&NetId, (With<Projectile>, With<GlobalTransform>)>()
                .iter(world)
                .copied(),
        );
    }
    figures
        .insert("projectiles_seen_share".into(), (seen.len() as f64 / f64::from(launched)).into());
}

fn push_crates(setting: Setting, figures: &mut Figures) {
    let mut stage = Stage::new(setting, HALF_WIDTH);
    for x in [-7.0, -5.5, -4.0, -2.5, -1.5, 1.5, 2.5, 4.0, 5.5, 7.0] {
        for y in [0.4, 1.2] {
            stage.sim.server().spawn(crate_at(vec2(x, y)));
        }
    }
    stage.sim.run_for(SETTLE);
    let before = (
        stage.of_runner::<TickStats>(),
        stage.of_runner::<Work>(),
        stage.of_runner::<AmbitStats>(),
    );
    for frame in 0..setting.frames {
        run_and_jump(&mut stage, frame);
    }
    let frame_time =
        (stage.of_runner::<Work>().frame_time - before.1.frame_time) / setting.frames as u32;
    let bytes =
        stage.of_runner::<AmbitStats>().payload_bytes_received - before.2.payload_bytes_received;
    figures.insert(
        "rollbacks".into(),
        (stage.of_runner::<TickStats>().rollbacks - before.0.rollbacks).into(),
    );
    figures.insert("client_frame_us".into(), (frame_time.as_micros() as u64).into());
    figures.insert(
        "payload_bytes_down_per_s_with_crates".into(),
        (bytes as f32 / seconds(setting.frames)).round().into(),
    );
}
