//! A server and its clients, stepped together.

use std::{fmt::Debug, time::Duration};

use ambit_core::link::FaultyLink;
use bevy::{ecs::system::RunSystemOnce, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{ActionId, NetIds, prelude::*, transport::PeerId};

use crate::{
    Checker, headless_app,
    network::{self, Arrival, Mailbox},
};

/// Longer than any handshake or convergence that is going to succeed.
const PATIENCE: Duration = Duration::from_secs(20);

/// One remote client of a [`Simulation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Player(usize);

struct Remote {
    app: App,
    conditions: LinkConditions,
    up: FaultyLink<Vec<u8>>,
    down: FaultyLink<Vec<u8>>,
    /// Whether the server's transport has this peer.
    open: bool,
    /// Packets from the server that the test has taken control of.
    held: Option<Vec<Vec<u8>>>,
    bytes_down: u64,
    bytes_up: u64,
    /// The longest one-way delay that its link has had.
    worst_delay: Duration,
}

/// A server and any number of clients, each a real `App`, in virtual time.
///
/// The same seed and the same calls give the same run.
pub struct Simulation {
    seed: u64,
    game: Box<dyn Fn(&mut App)>,
    server: App,
    remotes: Vec<Remote>,
    checker: Checker,
    strict: bool,
    frame: Duration,
    now: Duration,
    rng: fastrand::Rng,
}

fn run_commands(app: &mut App, queue: impl FnOnce(&mut Commands)) {
    queue(&mut app.world_mut().commands());
    app.world_mut().flush();
}

fn mailbox(app: &mut App) -> &mut Mailbox {
    app.world_mut().resource_mut::<Mailbox>().into_inner()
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

    fn start(seed: u64, game: Box<dyn Fn(&mut App)>, begin: impl FnOnce(&mut Commands)) -> Self {
        let mut server = Self::app(&game);
        let checker = Checker::new(server.world_mut());
        run_commands(&mut server, begin);
        Self {
            seed,
            game,
            server,
            remotes: Vec::new(),
            checker,
            strict: true,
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

    /// Has the checker compare `T` too. It always compares presence and motion.
    pub fn watch<T: Component + Clone + PartialEq + Debug>(&mut self) {
        self.checker.watch::<T>(self.server.world_mut(), None);
    }

    /// Like [`watch`](Self::watch), and holds `T` to the value bound by this divergence.
    pub fn watch_value<T: Component + Clone + PartialEq + Debug>(
        &mut self,
        divergence: fn(&T, &T) -> f32,
    ) {
        self.checker.watch(self.server.world_mut(), Some(divergence));
    }

    /// Lets the run go on when a bound is broken, as it will be under overload. The
    /// [`checker`](Self::checker) still counts.
    pub fn tolerate_violations(&mut self) {
        self.strict = false;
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
        self.run_until(|sim| *sim.client(player).resource::<Role>() != Role::Connecting);
        let role = *self.client(player).resource::<Role>();
        assert_eq!(role, Role::Client, "seed {}: the client could not join", self.seed);
        player
    }

    /// Adds a client and starts it connecting. `extra` sets up this client alone, after the game.
    pub fn dial(&mut self, conditions: LinkConditions, extra: impl FnOnce(&mut App)) -> Player {
        let mut app = Self::app(|app| {
            (self.game)(app);
            extra(app);
        });
        run_commands(&mut app, |commands| commands.connect(Connect::custom_transport()));
        let player = Player(self.remotes.len());
        mailbox(&mut app).incoming.push((0, Arrival::Opened));
        mailbox(&mut self.server).incoming.push((player.0 as u64, Arrival::Opened));
        self.remotes.push(Remote {
            app,
            conditions,
            up: FaultyLink::new(self.rng.u64(..)),
            down: FaultyLink::new(self.rng.u64(..)),
            open: true,
            held: None,
            bytes_down: 0,
            bytes_up: 0,
            worst_delay: Duration::ZERO,
        });
        player
    }

    /// Ends a client's session, as `disconnect` does.
    pub fn leave(&mut self, player: Player) {
        run_commands(&mut self.remotes[player.0].app, |commands| commands.disconnect());
    }

    /// Changes the faults of a client's link.
    pub fn set_link(&mut self, player: Player, conditions: LinkConditions) {
        self.remotes[player.0].conditions = conditions;
    }

    /// Keeps back the server's packets to a client, until [`release`](Self::release).
    pub fn hold(&mut self, player: Player) {
        self.remotes[player.0].held.get_or_insert_default();
    }

    /// Stops holding, and returns the packets held, oldest first. They count as lost; pass them to
    /// [`deliver`](Self::deliver) in any order, or drop them.
    pub fn release(&mut self, player: Player) -> Vec<Vec<u8>> {
        self.remotes[player.0].held.take().unwrap_or_default()
    }

    /// Gives a client a packet in its next frame, as if from the server.
    pub fn deliver(&mut self, player: Player, packet: Vec<u8>) {
        mailbox(&mut self.remotes[player.0].app).incoming.push((0, Arrival::Packet(packet)));
    }

    /// Gives the server a packet in its next frame, as if from a client.
    pub fn deliver_to_server(&mut self, player: Player, packet: Vec<u8>) {
        mailbox(&mut self.server).incoming.push((player.0 as u64, Arrival::Packet(packet)));
    }

    /// The bytes of all the packets that the server has sent to a client.
    pub fn bytes_to(&self, player: Player) -> u64 {
        self.remotes[player.0].bytes_down
    }

    /// The bytes of all the packets that a client has sent.
    pub fn bytes_from(&self, player: Player) -> u64 {
        self.remotes[player.0].bytes_up
    }

    /// The server's world.
    pub fn server(&mut self) -> &mut World {
        self.server.world_mut()
    }

    /// A client's world.
    pub fn client(&mut self, player: Player) -> &mut World {
        self.remotes[player.0].app.world_mut()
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
        clients.iter(world).map(|(peer, entity)| (Player(**peer as usize), entity)).collect()
    }

    /// A client's replica of a master, if it has one.
    pub fn replica(&self, player: Player, master: Entity) -> Option<Entity> {
        let id = *self.server.world().get::<NetId>(master)?;
        self.remotes[player.0].app.world().resource::<NetIds>().entity(id)
    }

    /// A component of a client's replica of a master.
    pub fn seen<T: Component>(&self, player: Player, master: Entity) -> Option<&T> {
        self.remotes[player.0].app.world().get(self.replica(player, master)?)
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
        for (index, remote) in self.remotes.iter_mut().enumerate() {
            while let Some(packet) = remote.down.poll(self.now) {
                mailbox(&mut remote.app).incoming.push((0, Arrival::Packet(packet)));
            }
            remote.app.insert_resource(TimeUpdateStrategy::ManualDuration(self.frame)).update();
            for (_, packet) in std::mem::take(&mut mailbox(&mut remote.app).outgoing) {
                remote.bytes_up += packet.len() as u64;
                remote.up.send(packet, &remote.conditions, self.now);
            }
            if remote.open && *remote.app.world().resource::<Role>() == Role::Idle {
                remote.open = false;
                mailbox(&mut self.server).incoming.push((index as u64, Arrival::Closed));
            }
        }
        for (player, client) in joined {
            let remote = &mut self.remotes[player.0];
            let delay = remote.conditions.round_trip / 2 + remote.conditions.jitter + self.frame;
            remote.worst_delay = remote.worst_delay.max(delay);
            self.checker.check(client, remote.app.world_mut(), remote.worst_delay);
        }
        if let Some(violation) = self.checker.violations().first().filter(|_| self.strict) {
            panic!("seed {}, at {:?}: {violation}", self.seed, self.now);
        }
    }

    fn step_server(&mut self) -> Vec<(Player, Entity)> {
        for (peer, remote) in (0..).zip(&mut self.remotes) {
            while let Some(packet) = remote.up.poll(self.now) {
                mailbox(&mut self.server).incoming.push((peer, Arrival::Packet(packet)));
            }
        }
        self.server.insert_resource(TimeUpdateStrategy::ManualDuration(self.frame)).update();
        self.checker.record(self.server.world_mut());

        let joined = self.joined();
        for (peer, packet) in std::mem::take(&mut mailbox(&mut self.server).outgoing) {
            let remote = &mut self.remotes[peer as usize];
            remote.bytes_down += packet.len() as u64;
            let on_its_way = match &mut remote.held {
                Some(held) => {
                    held.push(packet);
                    false
                }
                None => remote.down.send(packet, &remote.conditions, self.now),
            };
            if !on_its_way && let Some((_, client)) = joined.iter().find(|j| j.0.0 == peer as usize)
            {
                self.checker.note_loss(*client);
            }
        }
        let stopped = !self.server.world().resource::<Role>().is_serving();
        let hung_up = std::mem::take(&mut mailbox(&mut self.server).hung_up);
        for (peer, remote) in (0..).zip(&mut self.remotes) {
            if remote.open && (stopped || hung_up.contains(&peer)) {
                remote.open = false;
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
                self.now - start < PATIENCE,
                "seed {}: still waiting after {PATIENCE:?}",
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
            assert!(
                self.now - start < PATIENCE,
                "seed {}: no convergence: {difference}",
                self.seed
            );
        }
    }

    fn first_difference(&mut self) -> Option<String> {
        self.joined().into_iter().find_map(|(player, client)| {
            let world = self.remotes[player.0].app.world_mut();
            if world.resource::<AmbitStats>().actions_pending > 0 {
                return Some(format!("{player:?} has an action without an outcome"));
            }
            self.checker.diverged(client, world).first().map(ToString::to_string)
        })
    }
}
