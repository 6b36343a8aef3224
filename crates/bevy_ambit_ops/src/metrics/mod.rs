//! Copies the server's figures into Prometheus's metrics, at the end of each frame. Those are atomic, so a scrape
//! never holds up a frame.

mod list;

use std::time::Instant;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::Cluster;
use bevy_ambit_store::Store;
use prometheus::{Gauge, Histogram, HistogramOpts, IntCounter, Opts, Registry, core::Collector};

use self::list::{COUNTERS, GAUGES, Reading, Series};
use crate::health::Readiness;

/// In seconds. They are closest around a frame at 60 a second, and end at a cluster's lease.
const TIME_BUCKETS: [f64; 13] =
    [0.0005, 0.001, 0.002, 0.004, 0.008, 0.012, 0.017, 0.025, 0.05, 0.1, 0.25, 1.0, 2.0];

#[derive(Resource)]
pub(crate) struct Metrics {
    registry: Registry,
    frames: Histogram,
    rounds: Histogram,
    /// One for each of [`COUNTERS`], with its last reading.
    counters: Vec<(IntCounter, u64)>,
    /// One for each of [`GAUGES`].
    gauges: Vec<Gauge>,
    frame_started: Instant,
    rounds_seen: u64,
}

fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("its name and its labels are valid");
    registry.register(Box::new(metric.clone())).expect("no other has the same name and labels");
    metric
}

fn options<T>(series: &Series<T>) -> Opts {
    let options = Opts::new(series.name, series.help);
    match series.label {
        Some((name, value)) => options.const_label(name, value),
        None => options,
    }
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let histogram = |name, help| {
            register(
                &registry,
                Histogram::with_opts(HistogramOpts::new(name, help).buckets(TIME_BUCKETS.into())),
            )
        };
        Self {
            frames: histogram(
                "ambit_frame_seconds",
                "The time of each frame's work, the game's included.",
            ),
            rounds: histogram(
                "ambit_round_seconds",
                "The time of each round, which updates all the clients.",
            ),
            counters: COUNTERS
                .iter()
                .map(|it| (register(&registry, IntCounter::with_opts(options(it))), 0))
                .collect(),
            gauges: GAUGES
                .iter()
                .map(|it| register(&registry, Gauge::with_opts(options(it))))
                .collect(),
            registry,
            frame_started: Instant::now(),
            rounds_seen: 0,
        }
    }

    /// A handle that shares the values.
    pub fn registry(&self) -> Registry {
        self.registry.clone()
    }
}

pub(crate) fn begin_frame(mut metrics: ResMut<Metrics>) {
    metrics.frame_started = Instant::now();
}

pub(crate) fn end_frame(
    In(readiness): In<Readiness>,
    metrics: ResMut<Metrics>,
    stats: Res<AmbitStats>,
    settings: Res<AmbitSettings>,
    store: Option<Res<Store>>,
    cluster: Option<Res<Cluster>>,
    connected: Query<(), (With<Client>, Without<Away>, Without<LocalClient>)>,
    away: Query<(), (With<Client>, With<Away>)>,
    masters: Query<(), With<Owned>>,
) {
    let metrics = metrics.into_inner();
    let reading = Reading {
        stats: &stats,
        store: store.as_deref(),
        cluster: cluster.as_deref(),
        readiness,
        connected: connected.count(),
        away: away.count(),
        max_clients: settings.max_clients,
        masters: masters.count(),
    };
    for (series, (counter, last)) in COUNTERS.iter().zip(&mut metrics.counters) {
        let now = (series.read)(&reading);
        // A store's and a cluster's counts start again with each session.
        counter.inc_by(now.checked_sub(*last).unwrap_or(now));
        *last = now;
    }
    for (series, gauge) in GAUGES.iter().zip(&metrics.gauges) {
        gauge.set((series.read)(&reading));
    }
    if std::mem::replace(&mut metrics.rounds_seen, stats.rounds) < stats.rounds {
        metrics.rounds.observe(stats.round_time.as_secs_f64());
    }
    metrics.frames.observe(metrics.frame_started.elapsed().as_secs_f64());
}
