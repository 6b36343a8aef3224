//! Run it to host, with `join` to join, or with `serve` for a dedicated server. An address may follow.

mod browser;
mod farmers;
mod picking;
mod saving;
#[cfg(not(target_family = "wasm"))]
mod servers;
mod trees;
mod walking;

use std::time::Duration;

use bevy::{app::ScheduleRunnerPlugin, log::LogPlugin, prelude::*};
use bevy_ambit::prelude::*;

fn main() -> AppExit {
    let mut arguments = std::env::args().skip(1);
    let usual_mode = if cfg!(target_family = "wasm") { "join" } else { "host" };
    let mode = arguments.next().unwrap_or(usual_mode.into());
    let address = arguments.next().unwrap_or("127.0.0.1:5000".into());

    let mut app = App::new();
    if mode == "serve" {
        let frames = ScheduleRunnerPlugin::run_loop(Duration::from_secs(1) / 60);
        app.add_plugins((MinimalPlugins.set(frames), LogPlugin::default()));
    } else {
        app.add_plugins(DefaultPlugins);
        app.add_systems(Startup, |mut commands: Commands| _ = commands.spawn(Camera2d));
    }
    app.add_plugins(AmbitPlugins);
    app.add_plugins(farmers::plugin);
    app.add_plugins(trees::plugin);
    app.add_plugins(picking::plugin);
    app.add_plugins(walking::plugin);
    app.add_plugins(saving::plugin);
    #[cfg(not(target_family = "wasm"))]
    app.add_plugins(servers::plugin);
    app.add_plugins(browser::plugin);
    app.add_systems(Startup, move |mut commands: Commands| match mode.as_str() {
        "host" => commands.host(&address),
        "join" => commands.connect(&address),
        "serve" => commands.listen(&address),
        other => panic!("`{other}` is not host, join or serve"),
    });
    app.run()
}
