//! The scenes that are played, and what each measures.

use std::collections::BTreeSet;

use bevy::prelude::*;
use serde_json::{Map, Value};

use super::{
    rules::{FRAME, HALF_SIZE, Hits, Movement},
    stage::{Setting, SpeedHack, Stage, Who},
};

const HALF_WIDTH: f32 = 10.0;
/// A smaller step than this is a physics engine's contact settling, and is far below a pixel.
const LEAST_STEP: f32 = 0.002;
/// Long enough for all that is on its way to arrive.
const SETTLE_FRAMES: usize = 120;

pub type Figures = Map<String, Value>;

pub fn play_all<S: Stage>(setting: Setting) -> Figures {
    let mut figures = Figures::new();
    for scene in [
        start_from_rest::<S>,
        run_into_walls::<S>,
        dodge_shots::<S>,
        flood::<S>,
        launch_projectiles::<S>,
    ] {
        scene(setting, &mut figures);
    }
    if setting.movement == Movement::Avian {
        push_crates::<S>(setting, &mut figures);
    }
    figures
}

fn seconds(frames: usize) -> f32 {
    FRAME.as_secs_f32() * frames as f32
}

fn per_second(bytes: u64, setting: Setting) -> Value {
    (bytes as f32 / seconds(setting.frames)).round().into()
}

/// The longest wait of ten. Motion in the frame of the press is a delay of none.
fn start_from_rest<S: Stage>(setting: Setting, figures: &mut Figures) {
    let mut stage = S::start(setting, HALF_WIDTH);
    let mut longest = 0;
    for stick in [1.0, -1.0].repeat(5) {
        let before = stage.drawn(Who::Runner);
        stage.hold_stick(stick);
        let waited = (0..SETTLE_FRAMES).position(|_| {
            stage.step();
            (stage.drawn(Who::Runner).x - before.x) * stick > LEAST_STEP
        });
        longest = longest.max(waited.expect("the runner moves"));
        stage.hold_stick(0.0);
        stage.run_frames(42);
    }
    figures.insert("input_delay_frames".into(), longest.into());
}

/// Holds a wobbling stick towards each wall in turn, for long enough to stand against it, and jumps every 1.5 s.
/// Returns the stick's direction.
fn run_and_jump(stage: &mut impl Stage, frame: usize) -> f32 {
    let direction = if ((frame + 90) / 210).is_multiple_of(2) { 1.0 } else { -1.0 };
    stage.hold_stick(direction * (0.9 + 0.1 * (9.0 * seconds(frame)).sin()));
    if frame.is_multiple_of(90) {
        stage.jump();
    }
    stage.step();
    direction
}

fn run_into_walls<S: Stage>(setting: Setting, figures: &mut Figures) {
    let mut stage = S::start(setting, HALF_WIDTH);
    let before = stage.totals();
    let (mut backward_steps, mut deepest) = (0, 0.0_f32);
    for frame in 0..setting.frames {
        let last = stage.drawn(Who::Runner);
        let direction = run_and_jump(&mut stage, frame);
        backward_steps +=
            u32::from((stage.drawn(Who::Runner).x - last.x) * direction < -LEAST_STEP);
        for drawn in [Who::Runner, Who::Onlooker].map(|who| stage.drawn(who)) {
            deepest = deepest.max(drawn.x.abs() + HALF_SIZE - HALF_WIDTH).max(HALF_SIZE - drawn.y);
        }
    }
    let after = stage.totals();
    figures.insert("backward_steps".into(), backward_steps.into());
    figures.insert("deepest_overlap".into(), deepest.into());
    figures.insert(
        "payload_bytes_up_per_s".into(),
        per_second(after.bytes_up - before.bytes_up, setting),
    );
    figures.insert(
        "payload_bytes_down_per_s".into(),
        per_second(after.bytes_down - before.bytes_down, setting),
    );
}

/// The runner reverses every 310 ms. The onlooker shoots at its centre, and then one width to its side.
fn dodge_shots<S: Stage>(setting: Setting, figures: &mut Figures) {
    let mut stage = S::start(setting, HALF_WIDTH);
    let (mut truth, mut drawn) = (Vec::new(), Vec::new());
    for (key, aside) in [("hit_share", 0.0), ("false_hit_share", 2.0 * HALF_SIZE)] {
        let mut shots = 0_u32;
        // The last second lets the shots arrive.
        for frame in 0..setting.frames + 60 {
            let turns = (seconds(truth.len()) / 0.31) as u32;
            stage.hold_stick(if turns.is_multiple_of(2) { 1.0 } else { -1.0 });
            if frame.is_multiple_of(7) && frame < setting.frames {
                let target = stage.drawn(Who::Onlooker) + Vec2::X * aside;
                stage.fire(target);
                shots += 1;
            }
            stage.step();
            truth.push(stage.truth());
            drawn.push(stage.drawn(Who::Onlooker));
        }
        let hits = std::mem::take(&mut stage.server().resource_mut::<Hits>().0);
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
fn flood<S: Stage>(setting: Setting, figures: &mut Figures) {
    const FRAMES: usize = 240;
    let [honest, flooding] = [1, 8].map(|speed| {
        let mut stage = S::start(setting, 400.0);
        stage.hold_stick(1.0);
        stage.run_frames(SETTLE_FRAMES);
        stage.client(Who::Runner).insert_resource(SpeedHack(speed));
        let (start, ticks) = (stage.truth(), stage.work().ticks);
        stage.run_frames(FRAMES);
        (stage.truth().x - start.x, stage.work().ticks - ticks)
    });
    figures.insert("flood_gain".into(), (flooding.0 / honest.0).into());
    figures.insert("flood_inputs_per_tick".into(), (f64::from(flooding.1) / FRAMES as f64).into());
}

fn launch_projectiles<S: Stage>(setting: Setting, figures: &mut Figures) {
    let mut stage = S::start(setting, HALF_WIDTH);
    let (mut launched, mut seen) = (0_u32, BTreeSet::new());
    for frame in 0..setting.frames + SETTLE_FRAMES {
        if frame.is_multiple_of(13) && frame < setting.frames {
            stage.launch();
            launched += 1;
        }
        stage.step();
        seen.extend(stage.projectiles_drawn());
    }
    figures
        .insert("projectiles_seen_share".into(), (seen.len() as f64 / f64::from(launched)).into());
}

fn push_crates<S: Stage>(setting: Setting, figures: &mut Figures) {
    let mut stage = S::start(setting, HALF_WIDTH);
    for x in [-7.0, -5.5, -4.0, -2.5, -1.5, 1.5, 2.5, 4.0, 5.5, 7.0] {
        for y in [0.4, 1.2] {
            stage.spawn_crate(vec2(x, y));
        }
    }
    stage.run_frames(SETTLE_FRAMES);
    let (before, worked) = (stage.totals(), stage.work().frame_time);
    for frame in 0..setting.frames {
        run_and_jump(&mut stage, frame);
    }
    let (after, frame_time) =
        (stage.totals(), (stage.work().frame_time - worked) / setting.frames as u32);
    figures.insert("rollbacks".into(), (after.rollbacks - before.rollbacks).into());
    figures.insert("client_frame_us".into(), (frame_time.as_micros() as u64).into());
    figures.insert(
        "payload_bytes_down_per_s_with_crates".into(),
        per_second(after.bytes_down - before.bytes_down, setting),
    );
}
