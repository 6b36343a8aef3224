//! The walk at the town's density and several sizes.

use std::path::{Path, PathBuf};

use plotters::prelude::*;
use serde_json::{Value, json};

use crate::{Fallible, round};

/// The peer's time grows with the square of the players.
const MOST_FOR_THE_PEER: u32 = 2_000;
const ROUND_MS: f64 = 100.0;

#[derive(clap::Args)]
pub struct Workload {
    /// The numbers of players
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "500,1000,2000,5000,10000,20000,30000,40000,50000",
        value_parser = clap::value_parser!(u32).range(1..=200_000),
    )]
    players: Vec<u32>,
    /// Write the plot to this SVG file
    #[arg(long)]
    plot: Option<PathBuf>,
}

type Series<'a> = (&'a str, RGBColor, Vec<(f64, f64)>);

fn plot(path: &Path, series: &[Series]) -> Fallible<()> {
    let points = || series.iter().flat_map(|series| &series.2);
    let span = |of: fn(&(f64, f64)) -> f64, also: f64| {
        points().map(of).fold(also, f64::min) / 1.3..points().map(of).fold(also, f64::max) * 1.3
    };
    let (players, times) = (span(|point| point.0, 1_000.0), span(|point| point.1, ROUND_MS));
    let page = SVGBackend::new(path, (760, 440)).into_drawing_area();
    page.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&page)
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(players.clone().log_scale(), times.log_scale())?;
    chart
        .configure_mesh()
        .x_desc("players, at the town's density")
        .y_desc("mean round, ms")
        .x_label_formatter(&|players| format!("{players:.0}"))
        .y_label_formatter(&|time| format!("{time}"))
        .label_style(("sans-serif", 16))
        .light_line_style(BLACK.mix(0.05))
        .draw()?;
    let limit = (
        "the 100 ms between rounds",
        RGBColor(140, 140, 140),
        vec![(players.start, ROUND_MS), (players.end, ROUND_MS)],
    );
    for (name, color, points) in series.iter().chain([&limit]) {
        let style = color.stroke_width(2);
        chart
            .draw_series(LineSeries::new(points.iter().copied(), style))?
            .label(*name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    for (_, color, points) in series {
        chart.draw_series(points.iter().map(|point| Circle::new(*point, 3, color.filled())))?;
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::LowerRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .border_style(BLACK.mix(0.3))
        .draw()?;
    Ok(page.present()?)
}

pub fn run(workload: &Workload) -> Fallible<Value> {
    // Found out before the minutes of measuring, and not after.
    if let Some(path) = &workload.plot {
        let opened = std::fs::File::options().append(true).create(true).open(path);
        opened.map_err(|cause| format!("cannot write {}: {cause}", path.display()))?;
    }
    let mut sizes = workload.players.clone();
    sizes.sort_unstable();
    let measure = |players| {
        let [reckoned, plain] = [false, true].map(|no_reckoning| {
            let peer = no_reckoning && players <= MOST_FOR_THE_PEER;
            round::run(&round::Workload {
                players,
                side: None,
                no_reckoning,
                peer,
                scenery: 0,
                store: false,
                rounds: 60,
                no_check: true,
            })
        });
        let peer =
            ["plain", "tuned"].into_iter().filter_map(|it| plain["peer"][it]["round_ms"].as_f64());
        json!({
            "players": players,
            "round_ms": reckoned["round_ms"],
            "slowest_round_ms": reckoned["slowest_round_ms"],
            "no_reckoning_round_ms": plain["round_ms"],
            "peer_round_ms": peer.reduce(f64::min),
        })
    };
    let runs: Vec<_> = sizes.into_iter().map(measure).collect();
    let points = |key: &str| {
        Vec::from_iter(runs.iter().filter_map(|run| run["players"].as_f64().zip(run[key].as_f64())))
    };
    if let Some(path) = &workload.plot {
        plot(
            path,
            &[
                (
                    "bevy_replicon, its better setting",
                    RGBColor(213, 94, 0),
                    points("peer_round_ms"),
                ),
                (
                    "Ambit, no dead reckoning",
                    RGBColor(86, 180, 233),
                    points("no_reckoning_round_ms"),
                ),
                ("Ambit", RGBColor(0, 80, 160), points("round_ms")),
            ],
        )?;
    }
    let fitting = points("round_ms").into_iter().take_while(|(_, time)| *time <= ROUND_MS).last();
    Ok(
        json!({ "runs": runs, "most_players_in_a_round": fitting.map(|(players, _)| players as u32) }),
    )
}
