//! A cluster and its clients.

use std::{collections::BTreeMap, time::Duration};

use bevy::{
    ecs::{entity_disabling::Disabled, system::RunSystemOnce},
    prelude::*,
    time::TimeUpdateStrategy,
};
use bevy_ambit::{
    NetIds,
    prelude::*,
    transport::{ListeningOn, TransportAddress},
};
use bevy_ambit_testing::{Simulation, headless_app};

use super::{
    game::{self, Log, Purse, SIGHT, SpawnPoint},
    ms,
};
use crate::{Foreign, prelude::*, storage::worker::Worker};

pub const FRAME: Duration = Duration::from_millis(20);

pub struct TestCluster {
    pub engines: Engines,
    pub settings: ClusterSettings,
    /// With none, clients join as guests.
    pub key: Option<TokenKey>,
    pub link: LinkConditions,
    pub extra: fn(&mut App),
    /// `None` once it has been killed.
    pub servers: Vec<Option<App>>,
    pub paused: Vec<usize>,
    /// The servers that may believe that they have what others have taken over.
    pub zombies: Vec<usize>,
    pub clients: Vec<App>,
    pub now: Duration,
    pub seed: u64,
    /// Real time that each step waits, for transports that have threads of their own.
    pub pause: Duration,
}

pub fn run(app: &mut App, command: impl FnOnce(&mut Commands)) {
    command(&mut app.world_mut().commands());
    app.world_mut().flush();
}

impl TestCluster {
    pub fn empty(engines: Engines) -> Self {
        Self {
            engines,
            settings: default(),
            key: Some(TokenKey::generate()),
            link: default(),
            extra: |_| {},
            servers: default(),
            paused: default(),
            zombies: default(),
            clients: default(),
            now: default(),
            seed: 0,
            pause: Duration::ZERO,
        }
    }

    /// Servers from west to east. Two meet at x = 0, and a third has all from x = 1,000.
    pub fn new(servers: usize) -> Self {
        Self::empty(Engines::in_process()).with_strips(servers)
    }

    pub fn with_strips(mut self, servers: usize) -> Self {
        for n in 0..servers {
            let west = (n as f32 - 1.0) * 1_000.0;
            self.settings.region = (n > 0).then(|| {
                Region::xz(Rect::new(west, f32::NEG_INFINITY, f32::INFINITY, f32::INFINITY))
            });
            self.start_server();
        }
        self.settings.region = None;
        self.run_for(ms(600));
        self
    }

    pub fn app(&self, more: impl FnOnce(&mut App)) -> App {
        let mut app = headless_app(|app| {
            more(app);
            app.add_plugins((game::plugin, self.extra));
        });
        app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::ZERO)).update();
        app.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME));
        app
    }

    pub fn listen(&self) -> Listen {
        self.key.iter().cloned().fold(Listen::on("127.0.0.1:0"), Listen::with_tokens)
    }

    pub fn start_server(&mut self) -> usize {
        let plugin = ClusterPlugin::new(self.engines.clone()).with_settings(self.settings.clone());
        let mut app = self.app(|app| _ = app.add_plugins(plugin));
        run(&mut app, |commands| commands.listen(self.listen()));
        self.servers.push(Some(app));
        self.servers.len() - 1
    }

    pub fn server(&mut self, n: usize) -> &mut World {
        self.servers[n].as_mut().expect("it has been killed").world_mut()
    }

    pub fn worker(&mut self, n: usize) -> &mut Worker {
        self.server(n).resource_mut::<Worker>().into_inner()
    }

    pub fn status(&mut self, n: usize) -> &mut Cluster {
        self.server(n).resource_mut::<Cluster>().into_inner()
    }

    pub fn serving(&self) -> Vec<usize> {
        let serves = |n: &usize| {
            self.servers[*n].as_ref().is_some_and(|app| app.world().contains_resource::<Cluster>())
        };
        (0..self.servers.len()).filter(serves).collect()
    }

    pub fn client(&mut self, n: usize) -> &mut World {
        self.clients[n].world_mut()
    }

    pub fn log(&mut self, client: usize) -> &mut Log {
        self.client(client).resource_mut::<Log>().into_inner()
    }

    /// How often a client has changed server.
    pub fn changes(&mut self, client: usize) -> u64 {
        self.client(client).resource::<AmbitStats>().server_changes
    }

    /// Disconnects a server from the bus, or connects it again.
    pub fn isolate(&mut self, server: usize, is_isolated: bool) {
        let id = self.status(server).me;
        let isolated = &mut self.engines.broker().unwrap().lock().isolated;
        isolated.retain(|other| *other != id);
        if is_isolated {
            isolated.push(id);
        }
    }

    pub fn dial(&mut self, client: usize, server: usize) {
        let address = **self.server(server).resource::<ListeningOn>();
        let token = self
            .key
            .as_ref()
            .map(|key| key.issue(PlayerId(client as u64), address, Duration::from_secs(600)));
        let mut connect = token.map_or(Connect::to(address), Connect::with_token);
        if let Some(address) = self.server(server).get_resource::<TransportAddress>() {
            connect = connect.at(address);
        }
        run(&mut self.clients[client], |commands| commands.connect(connect));
    }

    /// Adds a client whose avatar starts at `x`, and runs until it has that.
    #[track_caller]
    pub fn join(&mut self, server: usize, x: f32) -> usize {
        self.join_at(server, Vec3::X * x)
    }

    #[track_caller]
    pub fn join_at(&mut self, server: usize, at: Vec3) -> usize {
        for app in self.servers.iter_mut().flatten() {
            app.insert_resource(SpawnPoint(at));
        }
        let mut link = SimulatedLink::new(self.link);
        link.seed = self.seed ^ (self.clients.len() as u64) << 32;
        self.clients.push(self.app(|app| _ = app.insert_resource(link)));
        let client = self.clients.len() - 1;
        self.dial(client, server);
        self.run_until(|cluster| cluster.try_avatar(client).is_some());
        client
    }

    pub fn try_avatar(&mut self, client: usize) -> Option<NetId> {
        let world = self.client(client);
        world
            .query_filtered::<&NetId, (With<Controlled>, With<Pivot>)>()
            .iter(world)
            .next()
            .copied()
    }

    #[track_caller]
    pub fn avatar(&mut self, client: usize) -> NetId {
        self.try_avatar(client).expect("that client has no avatar")
    }

    pub fn spawn(&mut self, server: usize, bundle: impl Bundle) -> NetId {
        let entity = self.server(server).spawn(bundle).id();
        *self.server(server).get(entity).unwrap()
    }

    /// The server that has the master, and its entity there.
    pub fn find(&mut self, id: NetId) -> Option<(usize, Entity)> {
        self.serving().into_iter().filter(|n| !self.zombies.contains(n)).find_map(|n| {
            let world = self.servers[n].as_ref()?.world();
            world
                .resource::<NetIds>()
                .entity(id)
                .filter(|entity| world.get::<Foreign>(*entity).is_none())
                .map(|entity| (n, entity))
        })
    }

    pub fn home(&mut self, id: NetId) -> Option<usize> {
        self.find(id).map(|(server, _)| server)
    }

    #[track_caller]
    pub fn master(&mut self, id: NetId) -> EntityWorldMut<'_> {
        let (server, entity) = self.find(id).expect("no server has that master");
        self.server(server).entity_mut(entity)
    }

    #[track_caller]
    pub fn coins(&mut self, id: NetId) -> u32 {
        self.master(id).get::<Purse>().unwrap().0
    }

    pub fn replica(&mut self, client: usize, id: NetId) -> Option<Entity> {
        self.client(client).resource::<NetIds>().entity(id)
    }

    pub fn seen<T: Component + Clone>(&mut self, client: usize, id: NetId) -> Option<T> {
        let replica = self.replica(client, id)?;
        self.client(client).get(replica).cloned()
    }

    #[track_caller]
    pub fn act<A: Action>(&mut self, client: usize, action: A) {
        let avatar = self.avatar(client);
        let actor = self.replica(client, avatar).unwrap();
        Simulation::submit_in(self.client(client), actor, action);
    }

    #[track_caller]
    pub fn act_on<A: Action>(
        &mut self,
        client: usize,
        target: NetId,
        action: impl FnOnce(Entity) -> A,
    ) {
        let target = self.replica(client, target).expect("that client cannot see the target");
        self.act(client, action(target));
    }

    #[track_caller]
    pub fn outcome(&mut self, client: usize) -> Outcome {
        self.run_until(|cluster| !cluster.log(client).outcomes.is_empty());
        self.log(client).outcomes.remove(0)
    }

    pub fn send_to_clients(&mut self, server: usize, to: To, message: game::Shout) {
        self.server(server)
            .run_system_once(move |mut post: Post| post.to_clients(to, message.clone()))
            .unwrap();
    }

    /// Every master, by id.
    #[track_caller]
    pub fn masters(&mut self) -> BTreeMap<NetId, (usize, Entity)> {
        let mut all = BTreeMap::new();
        let seed = self.seed;
        let now = self.now;
        for n in
            self.serving().into_iter().filter(|n| !self.zombies.contains(n)).collect::<Vec<_>>()
        {
            let list = |masters: Query<(&NetId, Entity), (Without<Foreign>, Allow<Disabled>)>| {
                Vec::from_iter(masters.iter().map(|(id, entity)| (*id, entity)))
            };
            for (id, entity) in self.server(n).run_system_cached(list).unwrap() {
                let other = all.insert(id, (n, entity)).map(|(server, _)| server);
                assert_eq!(
                    other, None,
                    "seed {seed}, at {now:?}: server {n} has a second master of {id}"
                );
            }
        }
        all
    }

    pub fn total_coins(&mut self) -> u32 {
        self.masters()
            .into_values()
            .filter_map(|(n, entity)| Some(self.server(n).get::<Purse>(entity)?.0))
            .sum()
    }

    /// Runs a frame everywhere, and checks that no entity has two masters.
    #[track_caller]
    pub fn step(&mut self) {
        std::thread::sleep(self.pause);
        self.now += FRAME;
        for (n, server) in self.servers.iter_mut().enumerate() {
            if let Some(server) = server
                && !self.paused.contains(&n)
            {
                server.update();
            }
        }
        for client in &mut self.clients {
            client.update();
        }
        self.masters();
    }

    #[track_caller]
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.now < end {
            self.step();
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            assert!(
                self.now - start < ms(20_000),
                "seed {}: still waiting at {:?}",
                self.seed,
                self.now
            );
            self.step();
        }
        self.now - start
    }

    /// Runs until every action is answered, and every client has just what it should see, as it is.
    #[track_caller]
    pub fn assert_converges(&mut self) {
        let start = self.now;
        while let Some(difference) =
            (0..self.clients.len()).find_map(|client| Some((client, self.difference(client)?)))
        {
            assert!(
                self.now - start < ms(20_000),
                "seed {}: client {} {}",
                self.seed,
                difference.0,
                difference.1
            );
            self.run_for(ms(100));
        }
    }

    fn difference(&mut self, client: usize) -> Option<String> {
        let stats = self.client(client).resource::<AmbitStats>();
        if stats.actions_pending > 0 {
            return Some("has an action with no outcome".into());
        }
        let Some(own) = self.try_avatar(client) else {
            return Some(format!(
                "has no avatar, after {} disconnections",
                self.log(client).disconnected
            ));
        };
        let viewpoint = self.seen::<Transform>(client, own)?.translation;
        let masters = self.masters();
        for (&id, &(server, entity)) in &masters {
            let master = self.server(server).entity(entity);
            let (Some(at), false) = (
                master.get::<Transform>().map(|transform| transform.translation),
                master.contains::<ChildOf>(),
            ) else {
                continue;
            };
            let purse = master.get::<Purse>().copied();
            let is_hidden = master.contains::<Disabled>() || master.contains::<VisibleTo>();
            match self.seen::<Transform>(client, id) {
                None if is_hidden || at.distance(viewpoint) > SIGHT - 1.0 => {}
                None => return Some(format!("lacks {id}")),
                Some(_) if at.distance(viewpoint) > 1.1 * SIGHT => {
                    return Some(format!("still has {id}"));
                }
                Some(seen) if seen.translation.distance(at) > 0.1 => {
                    return Some(format!("has {id} at {}, not {at}", seen.translation));
                }
                Some(_) if self.seen::<Purse>(client, id) != purse => {
                    return Some(format!("has the wrong purse for {id}"));
                }
                Some(_) => {}
            }
        }
        let world = self.client(client);
        let stale = world.query::<&NetId>().iter(world).find(|id| !masters.contains_key(id));
        stale.map(|id| format!("has {id}, which no server has"))
    }

    #[track_caller]
    pub fn assert_no_errors(&self) {
        for app in self.servers.iter().flatten().chain(&self.clients) {
            assert_eq!(app.world().resource::<Log>().errors, [""; 0], "seed {}", self.seed);
        }
    }
}
