//! A server and bots as apps in this process, stepped together in real time.

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::ListeningOn};
use bevy_ambit_store::Store;
use bevy_ambit_testing::headless_app;
use manhattan_people::{Bot, ManhattanPlugin, Move, Steering};

use crate::cli::Cli;

const FRAME: Duration = Duration::from_micros(16_667);

/// How many of an app's actions were answered in each whole number of milliseconds.
#[derive(Resource, Default)]
pub struct ResponseTimes(pub std::collections::BTreeMap<u128, u64>);

pub struct Town {
    pub server: Option<App>,
    pub bots: Vec<App>,
    game: ManhattanPlugin,
    next_frame: Instant,
}

/// Says how the session ended, unless the game itself ended it.
pub fn log_disconnection(ended: On<Disconnected>) {
    match &ended.reason {
        DisconnectReason::Requested | DisconnectReason::NoServer => {}
        DisconnectReason::Refused(_) => info!("use the same --walls and --seed as the server"),
        reason => warn!("disconnected: {reason}"),
    }
}

impl Town {
    pub fn new(game: ManhattanPlugin) -> Self {
        Self { server: None, bots: Vec::new(), game, next_frame: Instant::now() }
    }

    fn app(&self, extra: impl FnOnce(&mut App), start: impl FnOnce(&mut Commands)) -> App {
        let mut app = headless_app(|app| extra(app.add_plugins(self.game.clone())));
        start(&mut app.world_mut().commands());
        app.world_mut().flush();
        app
    }

    /// Returns the server's address, or `None` after logging why it cannot listen.
    pub fn start_server(&mut self, listen: Listen, extra: impl FnOnce(&mut App)) -> Option<String> {
        let server = self.app(extra, |commands| commands.listen(listen));
        let address = server.world().get_resource::<ListeningOn>()?.to_string();
        self.server = Some(server);
        Some(address)
    }

    /// Stores the server's world, if it keeps one. `None` means that the cause has been logged.
    pub fn flush(&mut self) -> Option<()> {
        Store::flush(self.server.as_mut()?.world_mut()).map_err(|error| error!("{error}")).ok()
    }

    pub fn start_bots(&mut self, cli: &Cli, count: u32, address: &str) {
        for _ in 0..count {
            let link = cli.link(self.bots.len() as u32 + 1);
            let speaks_for_all = self.bots.is_empty();
            let set_up = |app: &mut App| {
                app.insert_resource(Steering::Wander(fastrand::Rng::with_seed(link.seed)))
                    .insert_resource(link)
                    .insert_resource(Bot)
                    .init_resource::<ResponseTimes>()
                    .add_observer(
                        |resolved: On<ActionResolved<Move>>, mut times: ResMut<ResponseTimes>| {
                            *times.0.entry(resolved.response_time.as_millis()).or_default() += 1;
                        },
                    );
                if speaks_for_all {
                    app.add_observer(log_disconnection);
                }
            };
            self.bots.push(self.app(set_up, |commands| commands.connect(address)));
        }
    }

    pub fn count_bots(&self, role: Role) -> usize {
        self.bots.iter().filter(|bot| *bot.world().resource::<Role>() == role).count()
    }

    /// Waits for the next frame, and runs it in every app.
    pub fn step(&mut self) {
        std::thread::sleep(self.next_frame.saturating_duration_since(Instant::now()));
        self.next_frame = Instant::now().max(self.next_frame + FRAME);
        self.server.iter_mut().chain(&mut self.bots).for_each(App::update);
    }
}
