//! The walk on bevy_replicon. It has no transport here, and choosing what each client sees is done
//! for it between its frames, untimed.

use std::time::{Duration, Instant};

use bevy::{
    ecs::schedule::SingleThreadedExecutor, prelude::*, state::app::StatesPlugin,
    time::TimeUpdateStrategy,
};
use bevy_replicon::{
    bytes::Bytes,
    prelude::*,
    server::visibility::{
        client_visibility::ClientVisibility, filters_mask::FilterBit, registry::FilterRegistry,
    },
    shared::{
        backend::channels::{ClientChannel, ServerChannel},
        replication::registry::ReplicationRegistry,
        server_entity_map::ServerEntityMap,
    },
};
use rstar::{RTree, primitives::GeomWithData};

use crate::{
    figures::{FULL_CLIENTS, Figures, SAMPLED_ROUNDS, WARM_UP_ROUNDS},
    round::Workload,
    walk::{Heading, ROUND, Spot, Square, ZONES},
};

/// Where a message of mutations has the index that acknowledges it.
const ACK_BYTES: std::ops::Range<usize> = 1..3;

fn app(side: f32) -> App {
    let walk = |mut avatars: Query<(&mut Spot, &mut Heading)>, mut square: ResMut<Square>| {
        for (mut spot, mut heading) in &mut avatars {
            spot.0 = square.stride(spot.0, &mut heading);
        }
    };
    let replicon = RepliconPlugins
        .set(RepliconSharedPlugin { auth_method: AuthMethod::None })
        .set(ServerPlugin::new(PostUpdate));
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, StatesPlugin, replicon))
        .replicate::<Spot>()
        .insert_resource(Square::new(side))
        .insert_resource(Time::<Fixed>::from_duration(ROUND))
        .insert_resource(TimeUpdateStrategy::ManualDuration(ROUND))
        .add_systems(FixedUpdate, walk);
    app.finish();
    app.cleanup();
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    app
}

struct Player {
    client: Entity,
    avatar: Entity,
    /// Sorted.
    sees: Vec<Entity>,
}

struct Town {
    server: App,
    /// The first players have these, and the rest only acknowledge.
    apps: Vec<App>,
    players: Vec<Player>,
    in_range: FilterBit,
    tuned: bool,
    payload_bytes: u64,
}

impl Town {
    fn new(players: usize, side: f32, tuned: bool) -> Self {
        let mut server = app(side);
        let world = server.world_mut();
        world.resource_mut::<NextState<ServerState>>().set(ServerState::Running);
        let in_range = world.resource_scope(|world, mut filters: Mut<FilterRegistry>| {
            world.resource_scope(|world, mut registry: Mut<ReplicationRegistry>| {
                filters.register_scope::<Entity>(world, &mut registry, ScopeLifetime::WhileVisible)
            })
        });
        let join = |_| {
            let (at, heading) = world.resource_mut::<Square>().any_start();
            let client = world.spawn(ConnectedClient { max_size: 1_200 }).id();
            Player {
                client,
                avatar: world.spawn((Replicated, Spot(at), heading)).id(),
                sees: Vec::new(),
            }
        };
        let players: Vec<_> = (0..players).map(join).collect();
        for player in &players {
            let mut visibility =
                world.get_mut::<ClientVisibility>(player.client).expect("it has joined");
            players.iter().for_each(|other| visibility.set(other.avatar, in_range, false));
        }
        let connect = |_| {
            let mut app = app(side);
            app.world_mut().resource_mut::<NextState<ClientState>>().set(ClientState::Connected);
            app.update();
            app
        };
        let apps = (0..FULL_CLIENTS.min(players.len())).map(connect).collect();
        Self { server, apps, players, in_range, tuned, payload_bytes: 0 }
    }

    fn choose_what_each_sees(&mut self) {
        let world = self.server.world_mut();
        let spot = |world: &World, avatar| world.get::<Spot>(avatar).expect("it walks").0;
        let entry = |it: &Player| GeomWithData::new(spot(world, it.avatar).to_array(), it.avatar);
        let tree = RTree::bulk_load(self.players.iter().map(entry).collect());
        for player in &mut self.players {
            let centre = spot(world, player.avatar);
            let near = tree.locate_within_distance(centre.to_array(), ZONES[2].0.powi(2));
            let mut near =
                Vec::from_iter(near.map(|it| (it.data, centre.distance(Vec2::from(*it.geom())))));
            near.sort_unstable_by_key(|near| near.0);
            let saw = std::mem::replace(&mut player.sees, near.iter().map(|near| near.0).collect());

            let mut client = world.entity_mut(player.client);
            let mut visibility = client.get_mut::<ClientVisibility>().expect("it has joined");
            for (these, those, visible) in [(&saw, &player.sees, false), (&player.sees, &saw, true)]
            {
                for avatar in these.iter().filter(|avatar| those.binary_search(avatar).is_err()) {
                    visibility.set(*avatar, self.in_range, visible);
                }
            }
            if self.tuned {
                let mut priorities = client.get_mut::<PriorityMap>().expect("it has joined");
                priorities.clear();
                priorities.extend(near.iter().map(|&(avatar, distance)| {
                    let zone = ZONES.iter().find(|zone| distance <= zone.0).unwrap_or(&ZONES[2]);
                    (avatar, 1.0 / zone.1 as f32)
                }));
            }
        }
    }

    fn round(&mut self) -> Duration {
        self.choose_what_each_sees();
        let started = Instant::now();
        self.server.update();
        let took = started.elapsed();

        let mut messages = self.server.world_mut().resource_mut::<ServerMessages>();
        for (client, channel, message) in Vec::from_iter(messages.drain_sent()) {
            self.payload_bytes += message.len() as u64;
            match self.players.iter().zip(&mut self.apps).find(|(it, _)| it.client == client) {
                Some((_, app)) => app
                    .world_mut()
                    .resource_mut::<ClientMessages>()
                    .insert_received(channel, message),
                None if channel == ServerChannel::Mutations as usize => {
                    let ack = Bytes::copy_from_slice(&message[ACK_BYTES]);
                    messages.insert_received(client, ClientChannel::MutationAcks, ack);
                }
                None => {}
            }
        }
        for (player, app) in self.players.iter().zip(&mut self.apps) {
            app.update();
            for (channel, message) in app.world_mut().resource_mut::<ClientMessages>().drain_sent()
            {
                messages.insert_received(player.client, channel, message);
            }
        }
        took
    }
}

/// `tuned` gives each zone its rate. Otherwise everything in range is sent in every round.
pub fn run(workload: &Workload, side: f32, tuned: bool) -> Figures {
    eprintln!("measuring bevy_replicon, {}", if tuned { "tuned" } else { "plain" });
    let mut town = Town::new(workload.players as usize, side, tuned);
    (0..WARM_UP_ROUNDS).for_each(|_| _ = town.round());
    town.payload_bytes = 0;
    let rounds = (0..workload.rounds).map(|_| town.round()).collect();
    let mut figures = Figures { rounds, payload_bytes: town.payload_bytes, ..default() };
    town.players.iter().for_each(|player| figures.replicas.add(player.sees.len() as f64));
    for _ in (0..SAMPLED_ROUNDS).filter(|_| !workload.no_check) {
        town.round();
        for world in town.apps.iter().map(App::world) {
            for (master, replica) in world.resource::<ServerEntityMap>().to_client() {
                let (truth, shown) =
                    (town.server.world().get::<Spot>(*master), world.get::<Spot>(*replica));
                figures
                    .position_error
                    .add(truth.expect("it walks").0.distance(shown.expect("it walks").0));
            }
        }
    }
    figures
}
