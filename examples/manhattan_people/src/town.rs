//! Servers and bots as apps in this process, stepped together in real time.

use std::time::{Duration, Instant};

use bevy::prelude::*;
use bevy_ambit::{
    prelude::*,
    transport::{ListeningOn, TransportAddress},
};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_store::Store;
use bevy_ambit_testing::headless_app;
use bevy_ambit_web::{Login, WebPlugin};
use manhattan_people::{Bot, ManhattanPlugin, Move, Steering};

use crate::{cli::Cli, inspection};

const FRAME: Duration = Duration::from_micros(16_667);
const TOKEN_LIFETIME: Duration = Duration::from_secs(300);

/// How many of an app's actions were answered in each whole number of milliseconds.
#[derive(Resource, Default)]
pub struct ResponseTimes(pub std::collections::BTreeMap<u128, u64>);

pub struct Town {
    pub servers: Vec<App>,
    pub bots: Vec<App>,
    game: ManhattanPlugin,
    /// Several servers must agree on who a player is, so the town then logs its players in.
    key: Option<TokenKey>,
    /// The bots that have been made to leave, and how often one has come back.
    pub absent: Vec<usize>,
    pub returns: u64,
    /// Whether its apps get `WebPlugin`.
    pub uses_web: bool,
    rng: fastrand::Rng,
    next_frame: Instant,
}

/// Says how the session ended, unless the game itself ended it.
pub fn log_disconnection(ended: On<Disconnected>) {
    match &ended.reason {
        DisconnectReason::Requested | DisconnectReason::NoServer => {}
        DisconnectReason::Refused(why) if why.contains("shared data") => {
            info!("use the same --walls and --seed as the server")
        }
        reason => warn!("disconnected: {reason}"),
    }
}

impl Town {
    pub fn new(game: ManhattanPlugin) -> Self {
        Self {
            servers: Vec::new(),
            bots: Vec::new(),
            game,
            key: None,
            absent: Vec::new(),
            returns: 0,
            uses_web: false,
            rng: fastrand::Rng::with_seed(1),
            next_frame: Instant::now(),
        }
    }

    fn app(&self, extra: impl FnOnce(&mut App), start: impl FnOnce(&mut Commands)) -> App {
        let mut app = headless_app(|app| {
            if self.uses_web {
                app.add_plugins(WebPlugin::default());
            }
            extra(app.add_plugins((self.game.clone(), inspection::plugin)));
        });
        start(&mut app.world_mut().commands());
        app.world_mut().flush();
        app
    }

    /// `None` means that why it cannot listen has been logged.
    pub fn start_server(&mut self, listen: Listen, extra: impl FnOnce(&mut App)) -> Option<()> {
        let server = self.app(extra, |commands| commands.listen(listen));
        server.world().get_resource::<ListeningOn>()?;
        self.servers.push(server);
        Some(())
    }

    /// Starts one server on loopback, or a cluster.
    pub fn start_servers(&mut self, count: u32, extra: impl Fn(&mut App)) -> Option<()> {
        let listen = Listen::on("127.0.0.1:0");
        if count == 1 {
            let listen = self.key.iter().cloned().fold(listen, Listen::with_tokens);
            return self.start_server(listen, extra);
        }
        let engines = self.game.world.take().map_or(Ok(Engines::in_process()), Engines::in_file);
        let engines = engines.map_err(|error| error!("{error}")).ok()?;
        let listen = listen.with_tokens(self.require_tokens());
        let mut settings = ClusterSettings::default();
        settings.extent =
            Region::xy(Rect::from_center_size(Vec2::ZERO, Vec2::splat(self.game.city.side())));
        (1..=count).try_for_each(|number| {
            settings.name = Some(format!("server {number}"));
            let cluster = ClusterPlugin::new(engines.clone()).with_settings(settings.clone());
            self.start_server(listen.clone(), |app| extra(app.add_plugins(cluster)))
        })
    }

    /// How a player reaches the town's own servers. Any will do, so they take turns.
    pub fn entrance(&self, player: u32) -> Connect {
        let server = self.server_for(player);
        let token = self.token_for(player, server);
        token.map_or(Connect::to(**server.resource::<ListeningOn>()), Connect::with_token)
    }

    /// The same for a page. `None` if that server has stopped.
    pub fn login(&self, player: u32) -> Option<Login> {
        let server = self.server_for(player);
        let login = Login::new(server.get_resource::<TransportAddress>()?);
        Some(match self.token_for(player, server) {
            Some(token) => login.with_token(token),
            None => login,
        })
    }

    fn server_for(&self, player: u32) -> &World {
        self.servers[player as usize % self.servers.len()].world()
    }

    /// `None` if the town takes no tokens.
    fn token_for(&self, player: u32, server: &World) -> Option<ConnectToken> {
        let address = **server.resource::<ListeningOn>();
        Some(self.key.as_ref()?.issue(PlayerId(player.into()), address, TOKEN_LIFETIME))
    }

    /// Has its servers take tokens, even if there is only one.
    pub fn require_tokens(&mut self) -> TokenKey {
        self.key.get_or_insert_with(TokenKey::generate).clone()
    }

    /// Stores the world, if it is kept. `None` means that the cause has been logged.
    pub fn flush(&mut self) -> Option<()> {
        self.servers.iter_mut().try_for_each(|server| {
            if server.world().contains_resource::<Cluster>() {
                server.world_mut().write_message(AppExit::Success);
                server.update();
            }
            Store::flush(server.world_mut()).map_err(|error| error!("{error}")).ok()
        })
    }

    /// `connect` gets each one's number, from 1.
    pub fn start_bots(&mut self, cli: &Cli, count: u32, connect: impl Fn(&Self, u32) -> Connect) {
        for _ in 0..count {
            let number = self.bots.len() as u32 + 1;
            let (link, connect) = (cli.link(number), connect(self, number));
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
            self.bots.push(self.app(set_up, |commands| commands.connect(connect)));
        }
    }

    /// Has each bot leave after `stay` on average, and come back a second or so later.
    pub fn churn(&mut self, stay: Option<Duration>, connect: impl Fn(&Self, u32) -> Connect) {
        let Some(stay) = stay else { return };
        for bot in 0..self.bots.len() {
            let world = self.bots[bot].world();
            let (role, frame) = (*world.resource::<Role>(), world.resource::<Time<Real>>().delta());
            // One that has lost its session by itself stays out, and so fails the run.
            if role == Role::Client && self.rng.f32() < frame.div_duration_f32(stay) {
                self.bots[bot].world_mut().commands().disconnect();
                self.absent.push(bot);
            } else if self.absent.contains(&bot) && self.rng.f32() < frame.as_secs_f32() {
                let connect = connect(self, bot as u32 + 1);
                self.bots[bot].world_mut().commands().connect(connect);
                self.absent.retain(|it| *it != bot);
                self.returns += 1;
            }
            self.bots[bot].world_mut().flush();
        }
    }

    /// Runs `step` until those have all come back.
    pub fn end_churn(
        &mut self,
        connect: impl Fn(&Self, u32) -> Connect,
        mut step: impl FnMut(&mut Self),
    ) {
        while !self.absent.is_empty() || self.count_bots(Role::Connecting) > 0 {
            self.churn(Some(Duration::MAX), &connect);
            step(self);
        }
    }

    pub fn count_bots(&self, role: Role) -> usize {
        self.bots.iter().filter(|bot| *bot.world().resource::<Role>() == role).count()
    }

    /// Waits for the next frame, and runs it in every app.
    pub fn step(&mut self) {
        std::thread::sleep(self.next_frame.saturating_duration_since(Instant::now()));
        self.next_frame = Instant::now().max(self.next_frame + FRAME);
        self.servers.iter_mut().chain(&mut self.bots).for_each(App::update);
    }
}
