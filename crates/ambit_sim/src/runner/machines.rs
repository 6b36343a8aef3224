//! A deployment's processes, stepped together one frame at a time.

use std::time::Duration;

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{prelude::*, transport::VirtualNetwork};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_store::Store;

use super::{apps::Apps, faults::Faults};
use crate::{
    Failure, Plan,
    game::{
        Orders, Session,
        components::{Shelved, tagged},
    },
    ledger::{self, FRAME, SharedLedger},
    oracle::{self, View},
    plan::{Order, StoreFault},
    watchdog::Watchdog,
};

/// How long a commit to a file may take in real time. The watchdog ends the run before that.
const COMMIT_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Default)]
struct Server {
    app: Option<App>,
    /// Its index in the ledger, while it lasts.
    session: Option<usize>,
}

struct Client {
    app: App,
    /// If so, it dials a server whenever it has no session.
    wants_to_play: bool,
}

pub struct Machines {
    servers: Vec<Server>,
    /// By player. A host's own player has none.
    clients: Vec<Option<Client>>,
    /// After the apps, so that they close the store before its folder goes.
    pub apps: Apps,
    pub faults: Faults,
    pub ledger: SharedLedger,
    rng: fastrand::Rng,
    watchdog: Watchdog,
}

impl Machines {
    pub fn new(plan: &Plan, ledger: SharedLedger, plugin: fn(&mut App)) -> Self {
        let apps = Apps::new(plan, ledger.clone(), plugin);
        let client = |player| {
            let is_remote = player > 0 || !plan.deployment.is_host();
            is_remote.then(|| Client { app: apps.client(player), wants_to_play: true })
        };
        Self {
            servers: (0..plan.deployment.servers()).map(|_| Server::default()).collect(),
            clients: (0..plan.players).map(client).collect(),
            apps,
            faults: Faults::default(),
            ledger,
            rng: fastrand::Rng::with_seed(plan.seed),
            watchdog: Watchdog::start(plan),
        }
    }

    fn wrap(&self, server: u8) -> u8 {
        server % self.servers.len() as u8
    }

    pub fn server_mut(&mut self, server: u8) -> Option<&mut World> {
        let index = usize::from(self.wrap(server));
        self.servers[index].app.as_mut().map(App::world_mut)
    }

    pub fn awake_server_mut(&mut self, server: u8) -> Option<&mut World> {
        if self.faults.is_frozen(self.wrap(server)) { None } else { self.server_mut(server) }
    }

    pub fn player_mut(&mut self, player: u8) -> Option<&mut World> {
        if player == 0 && self.apps.rules.deployment.is_host() {
            return self.awake_server_mut(0);
        }
        self.clients.get_mut(usize::from(player))?.as_mut().map(|client| client.app.world_mut())
    }

    pub fn players(&self) -> Vec<View<'_>> {
        let apps = self.clients.iter().map(|client| match client {
            Some(client) => Some(&client.app),
            None => self.servers[0].app.as_ref(),
        });
        (0..)
            .zip(apps)
            .filter_map(|(number, app)| Some(View { number, world: app?.world() }))
            .collect()
    }

    /// The servers in a session, each with whether it has had time to learn if it is fenced out.
    fn serving(&self) -> Vec<(View<'_>, bool)> {
        let ledger = self.ledger.lock();
        let views = (0..).zip(&self.servers).filter_map(|(number, server)| {
            let view = View { number, world: server.app.as_ref()?.world() };
            Some((view, ledger.sessions[server.session?].is_settled()))
        });
        views.collect()
    }

    /// The servers in a session, if there are any and all have had time to learn if they are fenced out.
    pub fn settled_servers(&self) -> Result<Vec<View<'_>>, Failure> {
        let serving = self.serving();
        if serving.is_empty() || serving.iter().any(|(_, is_settled)| !is_settled) {
            return Err(Failure::new("no steady server", "sessions keep ending"));
        }
        Ok(serving.into_iter().map(|(view, _)| view).collect())
    }

    /// Returns false if it is in a session already.
    pub fn start_server(&mut self, server: u8) -> bool {
        let number = self.wrap(server);
        let server = &mut self.servers[usize::from(number)];
        let is_idle = |app: &App| *app.world().resource::<Role>() == Role::Idle;
        if server.session.is_some() || !server.app.as_ref().is_none_or(is_idle) {
            return false;
        }
        let session = {
            let mut ledger = self.ledger.lock();
            let session = ledger.sessions.len();
            ledger.sessions.push(ledger::Session::default());
            ledger.note(format_args!("server {number} starts session {session}"));
            session
        };
        server.session = Some(session);
        let world = server.app.get_or_insert_with(|| self.apps.server()).world_mut();
        world.insert_resource(Session(session));
        // A server that starts by a clock that is ahead refuses every token until that time comes.
        world.resource_mut::<VirtualNetwork>().reset_clock();
        if self.apps.rules.deployment.is_host() {
            world.commands().host(self.apps.listen(number));
        } else {
            world.commands().listen(self.apps.listen(number));
        }
        world.flush();
        true
    }

    pub fn kill_server(&mut self, server: u8) {
        let number = self.wrap(server);
        self.end_session(number, true);
        self.drop_server(number);
    }

    fn drop_server(&mut self, number: u8) {
        if let Some(mut app) = self.servers[usize::from(number)].app.take() {
            VirtualNetwork::kill(app.world_mut());
        }
        if self.apps.rules.deployment.is_host() {
            self.ledger.lock().forget_process(0);
        }
    }

    fn end_session(&mut self, number: u8, is_killed: bool) {
        let Some(index) = self.servers[usize::from(number)].session.take() else { return };
        let mut ledger = self.ledger.lock();
        let session = &mut ledger.sessions[index];
        // A cluster's server that is not settled may have been fenced out, or have failed to flush.
        let has_crashed =
            is_killed || (self.apps.rules.deployment.is_cluster() && !session.is_settled());
        session.has_ended = true;
        session.has_crashed = has_crashed;
        ledger
            .note(format_args!("session {index} {}", if has_crashed { "crashes" } else { "ends" }));
    }

    pub fn kill_client(&mut self, player: u8) {
        if let Some(Some(client)) = self.clients.get_mut(usize::from(player)) {
            VirtualNetwork::kill(client.app.world_mut());
            client.app = self.apps.client(player);
            self.ledger.lock().forget_process(player);
        }
    }

    /// Returns whether the player has a client of its own.
    pub fn set_wants_to_play(&mut self, player: u8, wants_to_play: bool) -> bool {
        let Some(Some(client)) = self.clients.get_mut(usize::from(player)) else { return false };
        client.wants_to_play = wants_to_play;
        let mut ledger = self.ledger.lock();
        let next_frame = ledger.frame + 1;
        ledger.logins_and_logouts.push((player, next_frame));
        true
    }

    /// Ends every fault and the game's own activity, and calls every player back.
    pub fn heal(&mut self) {
        self.ledger.lock().note("> heal");
        self.ledger.lock().is_over = true;
        self.faults = Faults::default();
        for app in self.servers.iter_mut().filter_map(|server| server.app.as_mut()) {
            app.world_mut().resource_mut::<VirtualNetwork>().reset_clock();
            app.world_mut().resource_mut::<Time<Virtual>>().unpause();
        }
        for player in 0..self.clients.len() {
            if self.clients[player].as_ref().is_some_and(|client| !client.wants_to_play) {
                self.set_wants_to_play(player as u8, true);
            }
        }
    }

    /// Kills everything, and starts one server on what is stored.
    pub fn restart_for_audit(&mut self) {
        self.ledger.lock().note("> audit");
        self.clients.clear();
        for server in 0..self.servers.len() as u8 {
            self.kill_server(server);
        }
        self.start_server(0);
    }

    pub fn run_for(&mut self, frames: u32) -> Result<(), Failure> {
        (0..frames).try_for_each(|_| self.step())
    }

    /// Runs a frame of each server and then of each client, and checks what must always hold.
    pub fn step(&mut self) -> Result<(), Failure> {
        self.watchdog.reset();
        self.apps.network.advance(FRAME);
        let (frame, is_over) = {
            let mut ledger = self.ledger.lock();
            ledger.frame += 1;
            (ledger.frame, ledger.is_over)
        };
        self.faults.expire(frame);
        if is_over {
            self.mend();
        }
        self.set_cluster_faults(frame);
        for server in 0..self.servers.len() as u8 {
            self.step_server(server, frame);
        }
        self.step_clients();

        let settled = self.serving().into_iter().filter(|(_, is_settled)| *is_settled);
        let servers = Vec::from_iter(settled.map(|(view, _)| view));
        let mut ledger = self.ledger.lock();
        ledger.failure.take().map_or(Ok(()), Err)?;
        oracle::check_frame(&servers, &ledger)
    }

    /// Keeps a server running, and has the game enable what it has disabled.
    fn mend(&mut self) {
        if self.servers.iter().all(|server| server.session.is_none()) {
            self.start_server(0);
        }
        for app in self.servers.iter_mut().filter_map(|server| server.app.as_mut()) {
            let shelved = tagged(app.world()).filter(|(_, entity)| entity.contains::<Shelved>());
            let orders = Vec::from_iter(shelved.map(|(tag, _)| Order::Enable { id: tag.id }));
            app.world_mut().resource_mut::<Orders>().0.extend(orders);
        }
    }

    fn set_cluster_faults(&mut self, frame: u32) {
        let Some(engines) = self.apps.engines() else { return };
        let mut side = Vec::new();
        for (number, server) in (0..).zip(&mut self.servers) {
            let Some(world) = server.app.as_mut().map(App::world_mut) else { continue };
            if self.faults.is_partitioned(number) {
                side.extend(world.get_resource::<Cluster>().map(|cluster| cluster.me));
            }
            Engines::stall_store(world, self.faults.is_store_stalled(number, frame));
            Engines::delay_store_answers(
                world,
                self.faults.store(number) == Some(StoreFault::Late),
            );
        }
        engines.partition_bus(side);
        engines.set_bus_faults(self.faults.bus(), self.apps.rules.seed);
    }

    fn step_server(&mut self, number: u8, frame: u32) {
        let is_frozen = self.faults.is_frozen(number);
        let Server { app: Some(app), session } = &mut self.servers[usize::from(number)] else {
            return;
        };
        if let Some(session) = session {
            let session = &mut self.ledger.lock().sessions[*session];
            if is_frozen || self.faults.store(number).is_some() {
                session.healthy_frames = 0;
            } else {
                session.count_healthy_frame(frame);
            }
        }
        if is_frozen {
            // It finds on waking that this time has passed.
            if let TimeUpdateStrategy::ManualDuration(next) = &mut *app.world_mut().resource_mut() {
                *next += FRAME;
            }
            return;
        }
        app.update();
        app.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME));
        Store::wait(app.world_mut(), COMMIT_PATIENCE);
        let has_exited = app.should_exit().is_some();
        if has_exited || !app.world().resource::<Role>().is_serving() {
            self.end_session(number, false);
        }
        if has_exited {
            self.drop_server(number);
        }
    }

    fn step_clients(&mut self) {
        let serving = Vec::from_iter(self.serving().iter().map(|(view, _)| view.number));
        for (player, client) in (0..).zip(&mut self.clients) {
            let Some(Client { app, wants_to_play }) = client else { continue };
            let world = app.world_mut();
            world.resource_mut::<SimulatedLink>().conditions = self.faults.link(player);
            if *wants_to_play
                && *world.resource::<Role>() == Role::Idle
                && let Some(&server) = self.rng.choice(&serving)
            {
                world.commands().connect(self.apps.token(player, server));
                world.flush();
            }
            app.update();
        }
    }
}
