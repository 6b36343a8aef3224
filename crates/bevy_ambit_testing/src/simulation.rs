//! A server and its clients, stepped together.

use std::{
    fmt::Debug,
    time::{Duration, Instant},
};

use bevy::{ecs::system::RunSystemOnce, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{ActionId, NetIds, prelude::*, transport::PeerId};

use crate::{
    app::headless_app,
    checker::{Checker, Watch},
    client::SimulatedClient,
    network::{self, Arrival, mailbox},
    replay::{Frame, Replay},
};

/// Longer than any handshake or convergence that is going to succeed.
const TIMEOUT: Duration = Duration::from_secs(20);

/// One remote client of a [`Simulation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Player(usize);

/// A server and any number of clients, each a real `App`, in virtual time.
///
/// The same seed and the same calls give the same run.
pub struct Simulation {
    seed: u64,
    game: Box<dyn Fn(&mut App)>,
    begin: fn(&mut Commands),
    server: App,
    clients: Vec<SimulatedClient>,
    checker: Checker,
    strict: bool,
    checking: bool,
    connections: u64,
    server_busy_time: Duration,
    recording: Option<Vec<Frame>>,
    frame: Duration,
    now: Duration,
    rng: fastrand::Rng,
}

fn run_commands(app: &mut App, queue: impl FnOnce(&mut Commands)) {
    queue(&mut app.world_mut().commands());
    app.world_mut().flush();
}

impl Simulation {
    /// Starts a dedicated server. `game` sets up it and each client, as a game's plugin would.
    pub fn new(seed: u64, game: impl Fn(&mut App) + 'static) -> Self {
        Self::start(seed, Box::new(game), |commands| commands.listen(Listen::custom_transport()))
    }

    /// Like [`new`](Self::new), but the server is a host, with a player of its own.
    pub fn hosted(seed: u64, game: impl Fn(&mut App) + 'static) -> Self {
        Self::start(seed, Box::new(game), |commands| commands.host(Listen::custom_transport()))
    }

    fn start(seed: u64, game: Box<dyn Fn(&mut App)>, begin: fn(&mut Commands)) -> Self {
        let mut server = Self::app(&game);
        let checker = Checker::new(server.world_mut());
        run_commands(&mut server, begin);
        Self {
            seed,
            game,
            begin,
            server,
            clients: Vec::new(),
            checker,
            strict: true,
            checking: true,
            connections: 0,
            server_busy_time: Duration::ZERO,
            recording: None,
            frame: Duration::from_millis(20),
            now: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    fn app(game: impl FnOnce(&mut App)) -> App {
        let mut app = headless_app(|app| game(app.add_plugins(network::plugin)));
        // Bevy's first frame runs `Startup` and takes no time.
        app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::ZERO)).update();
        app
    }

    /// Sets the length of a frame, which is 20 ms to begin with.
    pub fn set_frame(&mut self, frame: Duration) {
        self.frame = frame;
    }

    /// Slows one client down: it runs a frame only once this much time has passed since its last.
    pub fn set_client_frame(&mut self, player: Player, frame: Duration) {
        self.clients[player.0].least_frame = frame;
    }

    /// Has the checker compare `T` too. It always compares presence and motion.
    pub fn watch<T: Component + Clone + PartialEq + Debug>(&mut self) {
        self.watch_with(Watch::<T>::default());
    }

    /// Like [`watch`](Self::watch), for a component with a divergence or a limited audience.
    pub fn watch_with<T: Component + Clone + PartialEq + Debug>(&mut self, watch: Watch<T>) {
        self.checker.watch(self.server.world_mut(), watch);
    }

    /// Tells the checker of a game's veto. See [`Checker::watch_veto`].
    pub fn watch_veto(&mut self, hides: fn(&World, Entity, Entity) -> bool) {
        self.checker.watch_veto(hides);
    }

    /// Lets the run go on when a bound is broken, as it will be under overload. The
    /// [`checker`](Self::checker) still counts.
    pub fn tolerate_violations(&mut self) {
        self.strict = false;
    }

    /// Stops comparing the replicas in each frame, which is slow in a large world. The masters are still checked, and
    /// [`assert_converges`](Self::assert_converges) still works.
    pub fn skip_checks(&mut self) {
        self.checking = false;
    }

    /// The checker, for its counts.
    pub fn checker(&self) -> &Checker {
        &self.checker
    }

    /// Adds a client on a link with these faults, and runs until it has joined.
    ///
    /// # Panics
    ///
    /// If it is refused, or takes over 20 s.
    #[track_caller]
    pub fn join(&mut self, conditions: LinkConditions) -> Player {
        let player = self.dial(conditions, |_| {});
        self.await_welcome(player)
    }

    /// Like [`join`](Self::join), as if with a connect token for `id`.
    #[track_caller]
    pub fn join_as(&mut self, id: PlayerId, conditions: LinkConditions) -> Player {
        let player = self.add(SimulatedClient::new(Self::app(&self.game), conditions, Some(id)));
        self.await_welcome(player)
    }

    /// Connects a client whose session has ended, on a link with these faults, and runs until it
    /// has joined.
    #[track_caller]
    pub fn rejoin(&mut self, player: Player, conditions: LinkConditions) {
        self.set_link(player, conditions);
        self.redial(player);
        self.await_welcome(player);
    }

    /// Starts a client whose session has ended connecting again.
    #[track_caller]
    pub fn redial(&mut self, player: Player) {
        assert_eq!(self.role(player), Role::Idle, "that player's session has not ended");
        self.connect(player);
    }

    /// Drops the server's app with no disconnect packet, as a crash would, and starts a new one.
    /// The clients time out, and can then [`rejoin`](Self::rejoin). The checker starts afresh, watching
    /// no types.
    pub fn restart_server(&mut self) {
        self.server = Self::app(&self.game);
        self.checker = Checker::new(self.server.world_mut());
        run_commands(&mut self.server, self.begin);
    }

    /// Adds a client and starts it connecting. `extra` sets up this client alone, after the game.
    pub fn dial(&mut self, conditions: LinkConditions, extra: impl FnOnce(&mut App)) -> Player {
        let app = Self::app(|app| {
            (self.game)(app);
            extra(app);
        });
        self.add(SimulatedClient::new(app, conditions, None))
    }

    fn add(&mut self, client: SimulatedClient) -> Player {
        let player = Player(self.clients.len());
        self.clients.push(client);
        self.connect(player);
        player
    }

    fn connect(&mut self, player: Player) {
        self.connections += 1;
        self.clients[player.0].connect(&mut self.server, self.connections, &mut self.rng);
    }

    #[track_caller]
    fn await_welcome(&mut self, player: Player) -> Player {
        self.run_until(|sim| sim.role(player) != Role::Connecting);
        assert_eq!(
            self.role(player),
            Role::Client,
            "seed {}: the client could not join",
            self.seed
        );
        player
    }

    /// A client's role.
    pub fn role(&self, player: Player) -> Role {
        *self.clients[player.0].app.world().resource()
    }

    /// Ends a client's session, as `disconnect` does. Its last messages arrive in the steps that follow.
    pub fn leave(&mut self, player: Player) {
        run_commands(&mut self.clients[player.0].app, |commands| commands.disconnect());
    }

    /// Changes the faults of a client's link. A loss of 1 breaks it, and both sides time out.
    pub fn set_link(&mut self, player: Player, conditions: LinkConditions) {
        self.clients[player.0].conditions = conditions;
    }

    /// Keeps back the server's packets to a client, until [`release`](Self::release).
    pub fn hold(&mut self, player: Player) {
        self.clients[player.0].held.get_or_insert_default();
    }

    /// Stops holding, and returns the packets held, oldest first. They count as lost; pass them to
    /// [`deliver`](Self::deliver) in any order, or drop them.
    pub fn release(&mut self, player: Player) -> Vec<Vec<u8>> {
        self.clients[player.0].held.take().unwrap_or_default()
    }

    /// Gives a client a packet in its next frame, as if from the server.
    pub fn deliver(&mut self, player: Player, packet: Vec<u8>) {
        mailbox(&mut self.clients[player.0].app).incoming.push((0, Arrival::Packet(packet)));
    }

    /// Gives the server a packet in its next frame, as if from a client.
    pub fn deliver_to_server(&mut self, player: Player, packet: Vec<u8>) {
        mailbox(&mut self.server)
            .incoming
            .push((self.clients[player.0].peer, Arrival::Packet(packet)));
    }

    /// The packets that the server has sent to a client since the first call of this, unencrypted.
    pub fn packets_to(&mut self, player: Player) -> &[Vec<u8>] {
        self.clients[player.0].recorded.get_or_insert_default()
    }

    /// The bytes of all the packets that the server has sent to a client.
    pub fn bytes_to(&self, player: Player) -> u64 {
        self.clients[player.0].bytes_down
    }

    /// The bytes of all the packets that a client has sent.
    pub fn bytes_from(&self, player: Player) -> u64 {
        self.clients[player.0].bytes_up
    }

    /// The real time that the server's frames have taken so far, for benchmarks.
    pub fn server_busy_time(&self) -> Duration {
        self.server_busy_time
    }

    /// Keeps all that the server receives, for [`replay`](Self::replay).
    ///
    /// # Panics
    ///
    /// If the simulation has been stepped, or its server is a host.
    pub fn record(&mut self) {
        assert!(self.now.is_zero(), "a recording must start before the first step");
        assert_eq!(*self.server().resource::<Role>(), Role::Server, "a host cannot be replayed");
        self.recording = Some(Vec::new());
    }

    /// Ends the recording, to run the server again without the clients. Keep the simulation until
    /// that is done, since freeing it slows the allocator for a while.
    ///
    /// # Panics
    ///
    /// If [`record`](Self::record) was not called.
    pub fn replay(&mut self) -> Replay {
        let frames =
            self.recording.take().expect("call `record` before the first step").into_iter();
        let mut server = Self::app(&self.game);
        run_commands(&mut server, |commands| commands.listen(Listen::custom_transport()));
        Replay { server, frames }
    }

    /// The server's world.
    pub fn server(&mut self) -> &mut World {
        self.server.world_mut()
    }

    /// A client's world.
    pub fn client(&mut self, player: Player) -> &mut World {
        self.clients[player.0].app.world_mut()
    }

    /// A client's [`Client`] entity on the server, for [`Pivot::of`] and [`ControlledBy`].
    ///
    /// # Panics
    ///
    /// If it has not joined, or has left.
    #[track_caller]
    pub fn client_entity(&mut self, player: Player) -> Entity {
        let found = self.joined().into_iter().find(|(joined, _)| *joined == player);
        found.expect("that player is not on the server").1
    }

    fn joined(&mut self) -> Vec<(Player, Entity)> {
        let world = self.server.world_mut();
        let mut clients = world.query_filtered::<(&PeerId, Entity), With<Client>>();
        let player =
            |peer: u64| self.clients.iter().position(|remote| remote.peer == peer).map(Player);
        clients.iter(world).filter_map(|(peer, entity)| Some((player(**peer)?, entity))).collect()
    }

    /// A client's replica of a master, if it has one.
    pub fn replica(&self, player: Player, master: Entity) -> Option<Entity> {
        let id = *self.server.world().get::<NetId>(master)?;
        self.clients[player.0].app.world().resource::<NetIds>().entity(id)
    }

    /// A component of a client's replica of a master.
    pub fn seen<T: Component>(&self, player: Player, master: Entity) -> Option<&T> {
        self.clients[player.0].app.world().get(self.replica(player, master)?)
    }

    /// Submits an action on a client, through its replica of `master`.
    ///
    /// # Panics
    ///
    /// If it has no such replica.
    #[track_caller]
    pub fn submit<A: Action>(&mut self, player: Player, master: Entity, action: A) -> ActionId {
        let actor = self.replica(player, master).expect("that player has no replica of the actor");
        Self::submit_in(self.client(player), actor, action)
    }

    /// Submits an action in any world, through one of that world's own entities.
    pub fn submit_in<A: Action>(world: &mut World, actor: Entity, action: A) -> ActionId {
        let submit = move |In(action): In<A>, mut actions: Actions| actions.submit(actor, action);
        world.run_system_once_with(submit, action).expect("the world has Ambit's plugins")
    }

    /// Runs one frame of the server, then of each client, and checks the replicas.
    ///
    /// # Panics
    ///
    /// If a replica is outside its bounds.
    #[track_caller]
    pub fn step(&mut self) {
        self.now += self.frame;
        let joined = self.step_server();
        for remote in &mut self.clients {
            remote.step(&mut self.server, self.frame, self.now);
        }
        if self.checking {
            for (player, client) in joined {
                let remote = &mut self.clients[player.0];
                if remote.since_frame.is_zero() {
                    self.checker.check(client, remote.app.world_mut(), remote.worst_delay);
                }
            }
        }
        if self.strict
            && let Some(violation) = self.checker.violations().first()
        {
            panic!("seed {}, at {:?}: {violation}", self.seed, self.now);
        }
    }

    fn step_server(&mut self) -> Vec<(Player, Entity)> {
        for remote in &mut self.clients {
            remote.deliver_to_server(&mut self.server, self.now);
        }
        if let Some(frames) = &mut self.recording {
            frames.push((self.frame, mailbox(&mut self.server).incoming.clone()));
        }
        self.server.insert_resource(TimeUpdateStrategy::ManualDuration(self.frame));
        let started = Instant::now();
        self.server.update();
        self.server_busy_time += started.elapsed();
        self.checker.record(self.server.world_mut());

        let joined = self.joined();
        let stopped = !self.server.world().resource::<Role>().is_serving()
            && !network::is_server_open(self.server.world_mut());
        let sent = std::mem::take(mailbox(&mut self.server));
        for (index, remote) in self.clients.iter_mut().enumerate() {
            let client =
                joined.iter().find(|(player, _)| player.0 == index).map(|(_, client)| *client);
            let peer = remote.peer;
            for (_, packet) in sent.outgoing.iter().filter(|(to, _)| *to == peer) {
                let arrives = remote.take_from_server(packet, self.now);
                if let Some(client) = client {
                    self.checker.record_packet(client, packet, arrives);
                }
            }
            if (stopped || sent.disconnects.contains(&peer)) && remote.carries_disconnects() {
                mailbox(&mut remote.app).incoming.push((0, Arrival::Closed));
            }
        }
        joined
    }

    /// Steps for at least `duration`.
    #[track_caller]
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.step();
        }
    }

    /// Steps until `done`, and returns the time that took.
    ///
    /// # Panics
    ///
    /// After 20 s of virtual time.
    #[track_caller]
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            assert!(
                self.now - start < TIMEOUT,
                "seed {}: still waiting after {TIMEOUT:?}",
                self.seed
            );
            self.step();
        }
        self.now - start
    }

    /// Steps until the server has run its next round.
    #[track_caller]
    pub fn run_round(&mut self) {
        let before = self.server().resource::<AmbitStats>().rounds;
        self.run_until(|sim| sim.server().resource::<AmbitStats>().rounds > before);
    }

    /// Steps until every action is answered and every replica equals its master. The links keep
    /// their faults. Stop changing the masters first.
    ///
    /// # Panics
    ///
    /// If that takes over 20 s, naming what differs.
    #[track_caller]
    pub fn assert_converges(&mut self) {
        let start = self.now;
        loop {
            self.step();
            let Some(difference) = self.first_difference() else { return };
            assert!(self.now - start < TIMEOUT, "seed {}: no convergence: {difference}", self.seed);
        }
    }

    fn first_difference(&mut self) -> Option<String> {
        self.joined().into_iter().find_map(|(player, client)| {
            let world = self.clients[player.0].app.world_mut();
            if world.resource::<AmbitStats>().actions_pending > 0 {
                return Some(format!("{player:?} has an action without an outcome"));
            }
            self.checker.diverged(client, world).first().map(ToString::to_string)
        })
    }
}
