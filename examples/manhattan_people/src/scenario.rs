//! All that can be chosen about a run, and its form in a file.

use std::{sync::Arc, time::Duration};

use bevy_ambit::{FileError, TomlFile, prelude::*};
use serde::{Deserialize, Serialize, de::IgnoredAny};

use crate::{City, ManhattanPlugin};

/// `docs/demo.md` has each key.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "they are named for the keys")]
pub struct Scenario {
    pub servers: u32,
    pub evaluation: Evaluation,
    pub side: f32,
    pub walls: u32,
    pub seed: u64,
    pub market: bool,
    pub speed: f32,
    pub move_reach: f32,
    pub move_cost: Duration,
    pub bots: u32,
    pub start_within: Option<f32>,
    pub stay: Option<Duration>,
    pub link: LinkConditions,
    pub zones: ConsistencyZones,
}

/// The part of a [`Scenario`] that a client must have in common with its server. A page fetches it.
#[derive(Serialize, Deserialize)]
pub struct SharedRules {
    side: f32,
    walls: u32,
    seed: u64,
    market: bool,
    speed: f32,
    move_reach: f32,
    move_cost: Duration,
}

impl From<&Scenario> for SharedRules {
    fn from(
        &Scenario { side, walls, seed, market, speed, move_reach, move_cost, .. }: &Scenario,
    ) -> Self {
        Self { side, walls, seed, market, speed, move_reach, move_cost }
    }
}

impl From<SharedRules> for Scenario {
    fn from(
        SharedRules { side, walls, seed, market, speed, move_reach, move_cost }: SharedRules,
    ) -> Self {
        Self { side, walls, seed, market, speed, move_reach, move_cost, ..Self::default() }
    }
}

/// Who evaluates walking and picking up.
#[derive(Clone, Copy, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "they are `Evaluation`'s")]
pub enum Evaluator {
    Server,
    Client,
    Broadcast,
}

impl From<Evaluator> for Evaluation {
    fn from(evaluator: Evaluator) -> Self {
        match evaluator {
            Evaluator::Server => Self::Server,
            Evaluator::Client => Self::Client,
            Evaluator::Broadcast => Self::Broadcast,
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
struct Within<const LEAST: u32, const MOST: u32, const IS_WHOLE: bool = false>(f64);

impl<const LEAST: u32, const MOST: u32, const IS_WHOLE: bool> TryFrom<f64>
    for Within<LEAST, MOST, IS_WHOLE>
{
    type Error = String;

    fn try_from(number: f64) -> Result<Self, String> {
        if (f64::from(LEAST)..=f64::from(MOST)).contains(&number)
            && !(IS_WHOLE && number.fract() != 0.0)
        {
            return Ok(Self(number));
        }
        let whole = if IS_WHOLE { "whole " } else { "" };
        Err(format!("{number:?} will not do; give a {whole}number from {LEAST} to {MOST}"))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Form {
    servers: Option<Within<1, 16, true>>,
    evaluation: Option<Evaluator>,
    world: WorldForm,
    bots: BotsForm,
    link: LinkForm,
    zones: IgnoredAny,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, headed `[world]`")]
struct WorldForm {
    side: Option<Within<50, 20_000>>,
    walls: Option<Within<0, 1_000_000, true>>,
    seed: Option<u64>,
    market: Option<bool>,
    speed: Option<Within<1, 1_000>>,
    move_reach: Option<Within<0, 1_000>>,
    move_cost_ms: Option<Within<0, 100>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, headed `[bots]`, with a `count`")]
struct BotsForm {
    count: Option<Within<0, 4_000, true>>,
    start_within: Option<Within<1, 20_000>>,
    stay_s: Option<Within<1, 100_000>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, headed `[link]`")]
struct LinkForm {
    round_trip_ms: Option<Within<0, 2_000>>,
    jitter_ms: Option<Within<0, 2_000>>,
    loss_percent: Option<Within<0, 99>>,
    bandwidth_bytes_per_s: Option<Within<1_000, 1_000_000_000, true>>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self::from_form(Form::default(), None)
    }
}

impl Scenario {
    /// What the file leaves out has its default.
    pub fn from_file(file: &TomlFile) -> Result<Self, FileError> {
        let (form, zones) = file.parse_with_zones()?;
        Ok(Self::from_form(form, zones))
    }

    fn from_form(
        Form { servers, evaluation, world, bots, link, .. }: Form,
        zones: Option<ConsistencyZones>,
    ) -> Self {
        let millis = |it: Option<f64>| Duration::from_secs_f64(it.unwrap_or(0.0) / 1e3);
        let mut conditions = LinkConditions::default()
            .with_round_trip(millis(link.round_trip_ms.map(|it| it.0)))
            .with_jitter(millis(link.jitter_ms.map(|it| it.0)))
            .with_loss(link.loss_percent.map_or(0.0, |it| it.0 as f32 / 100.0));
        conditions.bandwidth = link.bandwidth_bytes_per_s.map(|it| it.0 as u32);
        let usual = ManhattanPlugin::new(Arc::new(City::new(0, 0)));
        Self {
            servers: servers.map_or(1, |it| it.0 as u32),
            evaluation: evaluation.map_or(usual.evaluation, Evaluation::from),
            side: world.side.map_or(usual.city.side(), |it| it.0 as f32),
            walls: world.walls.map_or(1_200, |it| it.0 as u32),
            seed: world.seed.unwrap_or(1),
            market: world.market.unwrap_or(usual.market),
            speed: world.speed.map_or(usual.speed, |it| it.0 as f32),
            move_reach: world.move_reach.map_or(usual.move_reach, |it| it.0 as f32),
            move_cost: millis(world.move_cost_ms.map(|it| it.0)),
            bots: bots.count.map_or(64, |it| it.0 as u32),
            start_within: bots.start_within.map(|it| it.0 as f32),
            stay: bots.stay_s.map(|it| Duration::from_secs_f64(it.0)),
            link: conditions,
            zones: zones.unwrap_or(usual.zones),
        }
    }

    /// The game that it describes, with no store.
    pub fn game(&self) -> ManhattanPlugin {
        let &Self { evaluation, market, speed, move_reach, move_cost, start_within, .. } = self;
        let city = Arc::new(City::with_side(self.side, self.walls as usize, self.seed));
        ManhattanPlugin {
            city,
            evaluation,
            market,
            speed,
            move_reach,
            move_cost,
            start_within,
            zones: self.zones.clone(),
            world: None,
        }
    }
}
