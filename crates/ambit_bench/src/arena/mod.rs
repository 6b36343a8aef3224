//! How an action game feels over a slow and lossy link, in virtual time. Every position is read as it is drawn.

mod ambit;
#[cfg(feature = "lightyear")]
mod lightyear;
mod rules;
mod scenes;
mod stage;

use std::time::Duration;

use bevy_ambit::LinkConditions;
use clap::value_parser;
use serde_json::Value;

use self::{
    ambit::AmbitStage,
    rules::Movement,
    scenes::Figures,
    stage::{Setting, Stage},
};
use crate::Fallible;

/// For these, less is worse.
const SHARES_WANTED: [&str; 3] = ["hit_share", "projectiles_seen_share", "flood_inputs_per_tick"];

#[derive(clap::Args)]
pub struct Workload {
    /// Each client's round trip
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u64).range(..=1_000))]
    rtt_ms: u64,
    /// The percentage of packets lost, each way
    #[arg(long, default_value_t = 2.0, value_parser = parse_loss)]
    loss: f32,
    /// The most that a packet's delay varies by
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u64).range(..=200))]
    jitter_ms: u64,
    /// Virtual seconds for each scene
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(2..=600))]
    seconds: u64,
    /// Chooses which packets are lost
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also run lightyear, under `peer`. It needs `--features lightyear`
    #[arg(long)]
    peer: bool,
}

fn parse_loss(text: &str) -> Result<f32, &'static str> {
    let percent = text.parse().ok().filter(|percent| (0.0..=50.0).contains(percent));
    percent.ok_or("give a percentage from 0 to 50")
}

pub fn run(workload: &Workload) -> Fallible<Value> {
    let peer = workload.peer.then(|| measure_peer(workload)).transpose()?;
    let mut figures = measure::<AmbitStage>(workload);
    figures.extend(peer.map(|peer| ("peer".into(), peer.into())));
    Ok(figures.into())
}

#[cfg(feature = "lightyear")]
fn measure_peer(workload: &Workload) -> Fallible<Figures> {
    Ok(measure::<lightyear::LightyearStage>(workload))
}

#[cfg(not(feature = "lightyear"))]
fn measure_peer(_: &Workload) -> Fallible<Figures> {
    Err("this build lacks lightyear; give cargo `--features lightyear`".into())
}

/// Each key has the worse of its two runs, which follow under `plain` and `avian`.
fn measure<S: Stage>(workload: &Workload) -> Figures {
    let link = LinkConditions::default()
        .with_round_trip(Duration::from_millis(workload.rtt_ms))
        .with_jitter(Duration::from_millis(workload.jitter_ms))
        .with_loss(workload.loss / 100.0);
    let [plain, avian] = [Movement::Plain, Movement::Avian].map(|movement| {
        scenes::play_all::<S>(Setting {
            movement,
            link,
            seed: workload.seed,
            frames: workload.seconds as usize * 60,
        })
    });
    let mut result = Figures::new();
    for (key, with_avian) in &avian {
        let without = plain.get(key).unwrap_or(with_avian);
        let is_less = without.as_f64() < with_avian.as_f64();
        let worse =
            if is_less == SHARES_WANTED.contains(&key.as_str()) { without } else { with_avian };
        result.insert(key.clone(), worse.clone());
    }
    result.insert("plain".into(), plain.into());
    result.insert("avian".into(), avian.into());
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_game_feels_local_at_200_ms() {
        let result = run(&Workload {
            rtt_ms: 200,
            loss: 2.0,
            jitter_ms: 0,
            seconds: 3,
            seed: 1,
            peer: false,
        })
        .unwrap();
        for (key, wanted) in [
            ("input_delay_frames", 0.0..=1.0),
            ("backward_steps", 0.0..=0.0),
            ("deepest_overlap", 0.0..=0.05),
            ("onlooker_error", 0.0..=0.08),
            ("hit_share", 0.99..=1.0),
            ("false_hit_share", 0.0..=0.01),
            ("flood_gain", 0.0..=1.01),
            ("flood_inputs_per_tick", 7.0..=9.0),
            ("projectiles_seen_share", 1.0..=1.0),
        ] {
            assert!(wanted.contains(&result[key].as_f64().unwrap()), "{key} in {result:#}");
        }
    }
}
