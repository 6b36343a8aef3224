//! A small physics shooter, with its servers and bots in the same process.

mod bots;
mod controls;
mod level;
mod rules;
mod servers;
mod view;

use std::{sync::mpsc, time::Duration};

use bevy::{prelude::*, winit::WinitSettings};
use bevy_ambit::prelude::*;
use bevy_ambit_overlay::{AmbitOverlayPlugin, ServerLink};
use clap::{Parser, value_parser};

use self::level::Population;

/// A and D run, W or space jumps, the left mouse button shoots and the right one throws. F1 shows the overlay.
#[derive(Parser)]
struct Cli {
    /// The round trip to simulate
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(..=1_000))]
    rtt_ms: u64,
    /// The percentage of packets to lose, each way
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u8).range(..=50))]
    loss: u8,
    /// With two, the border runs down the middle of the arena
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=2))]
    servers: u32,
    /// How many bots fight
    #[arg(long, default_value_t = 3)]
    bots: u16,
    /// How many birds fly far off
    #[arg(long, default_value_t = 300)]
    crowd: u16,
}

fn main() -> AppExit {
    let cli = Cli::parse();
    let link = LinkConditions::default()
        .with_round_trip(Duration::from_millis(cli.rtt_ms))
        .with_loss(f32::from(cli.loss) / 100.0);
    let window = Window { title: "Arena".into(), ..default() };
    let overlay_link = ServerLink::default();
    let mut app = App::new();
    app.add_plugins(DefaultPlugins.set(WindowPlugin { primary_window: Some(window), ..default() }))
        .add_plugins((AmbitPlugins, rules::plugin, level::plugin, controls::plugin, view::plugin))
        .add_plugins(AmbitOverlayPlugin::default().with_server(overlay_link.clone()))
        // A client keeps up with its server when another window has the focus, too.
        .insert_resource(WinitSettings::continuous())
        .insert_resource(SimulatedLink::new(link));

    let (send_entrance, entrance) = mpsc::channel();
    let population = Population { bots: cli.bots, crowd: cli.crowd };
    std::thread::spawn(move || {
        servers::run(cli.servers, population, &overlay_link, &send_entrance)
    });
    // A server that cannot start has logged why.
    let Ok(entrance) = entrance.recv() else { return AppExit::error() };
    app.add_systems(Startup, move |mut commands: Commands| commands.connect(entrance.clone())).run()
}
