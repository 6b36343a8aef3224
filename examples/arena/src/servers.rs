//! The servers, as apps that one thread steps in real time.

use std::{
    sync::mpsc,
    time::{Duration, Instant},
};

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::ListeningOn};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_overlay::ServerLink;
use bevy_ambit_store::prelude::*;
use bevy_ambit_testing::headless_app;

use crate::{
    bots,
    level::{self, Population},
    rules,
};

const FRAME: Duration = Duration::from_micros(16_667);

/// Sends the player's way in, and runs until the process ends. Returns at once if a server cannot listen.
pub fn run(
    count: u32,
    population: Population,
    link: &ServerLink,
    entrance: &mpsc::Sender<Connect>,
) {
    let (key, engines) = (TokenKey::generate(), Engines::in_process());
    let start = |number: u32| {
        let mut app = headless_app(|app| {
            app.add_plugins((
                TransformPlugin,
                rules::plugin,
                level::plugin,
                bots::plugin,
                link.clone(),
            ))
            .insert_resource(population);
            if count > 1 {
                join_cluster(app, engines.clone(), number);
            } else {
                app.add_systems(Startup, level::populate);
            }
        });
        app.world_mut().commands().listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
        app.world_mut().flush();
        app
    };
    let mut servers = Vec::from_iter((0..count).map(start));
    let Some(address) = servers[0].world().get_resource::<ListeningOn>() else { return };
    _ = entrance.send(Connect::with_token(key.issue(
        PlayerId(1),
        **address,
        Duration::from_secs(300),
    )));
    let mut next_frame = Instant::now();
    loop {
        servers.iter_mut().for_each(App::update);
        next_frame = Instant::now().max(next_frame + FRAME);
        std::thread::sleep(next_frame.saturating_duration_since(Instant::now()));
    }
}

/// Server 0 has the left half of the world, and server 1 the right.
fn join_cluster(app: &mut App, engines: Engines, number: u32) {
    let mut settings = ClusterSettings::default();
    let side = if number == 0 { -1.0 } else { 1.0 };
    settings.name = Some(format!("server {}", number + 1));
    settings.region = Some(Region::xy(Rect::new(0.0, -1_000.0, side * 1_000.0, 1_000.0)));
    app.add_plugins(ClusterPlugin::new(engines).with_settings(settings)).add_observer(
        |opened: On<WorldOpened>, mut commands: Commands| {
            if opened.is_new {
                commands.run_system_cached(level::populate);
            }
        },
    );
    app.world_mut().resource_mut::<AmbitSettings>().top_speed = 20.0;
}
