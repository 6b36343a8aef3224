//! Ambit's workloads on bevy_replicon. It has no transport here, and choosing what each client sees is done
//! for it between its frames, untimed.

pub mod game;
pub mod walk;

use std::time::{Duration, Instant};

use bevy::{
    ecs::schedule::{ScheduleLabel, SingleThreadedExecutor},
    prelude::*,
    state::app::StatesPlugin,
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
    },
};
use rstar::{RTree, primitives::GeomWithData};

use crate::{figures::FULL_CLIENTS, walk::Spot};

/// Where a message of mutations has the index that acknowledges it.
const ACK_BYTES: std::ops::Range<usize> = 1..3;

/// Running it has bevy_replicon replicate in the next frame.
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
struct Round;

fn app(game: impl Fn(&mut App)) -> App {
    let replicon = RepliconPlugins
        .set(RepliconSharedPlugin { auth_method: AuthMethod::None })
        .set(ServerPlugin::new(Round));
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, StatesPlugin, replicon)).replicate::<Spot>();
    game(&mut app);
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
    /// Each zone's radius, and its time bound in rounds.
    zones: [(f32, u32); 3],
    tuned: bool,
    payload_bytes: u64,
    messages: u64,
}

impl Town {
    /// It calls `spawn` for each player's avatar, and then for each NPC.
    fn new(
        game: impl Fn(&mut App),
        mut spawn: impl FnMut(&mut World) -> Entity,
        (players, npcs): (usize, usize),
        zones: [(f32, u32); 3],
        tuned: bool,
    ) -> Self {
        let mut server = app(&game);
        let world = server.world_mut();
        world.resource_mut::<NextState<ServerState>>().set(ServerState::Running);
        let in_range = world.resource_scope(|world, mut filters: Mut<FilterRegistry>| {
            world.resource_scope(|world, mut registry: Mut<ReplicationRegistry>| {
                filters.register_scope::<Entity>(world, &mut registry, ScopeLifetime::WhileVisible)
            })
        });
        let join = |_| {
            let client = world.spawn(ConnectedClient { max_size: 1_200 }).id();
            Player { client, avatar: spawn(world), sees: Vec::new() }
        };
        let players: Vec<_> = (0..players).map(join).collect();
        let everyone = Vec::from_iter(
            players.iter().map(|player| player.avatar).chain((0..npcs).map(|_| spawn(world))),
        );
        for player in &players {
            let mut visibility =
                world.get_mut::<ClientVisibility>(player.client).expect("it has joined");
            everyone.iter().for_each(|other| visibility.set(*other, in_range, false));
        }
        let connect = |_| {
            let mut app = app(&game);
            app.world_mut().resource_mut::<NextState<ClientState>>().set(ClientState::Connected);
            app.update();
            app
        };
        let apps = (0..FULL_CLIENTS.min(players.len())).map(connect).collect();
        Self { server, apps, players, in_range, zones, tuned, payload_bytes: 0, messages: 0 }
    }

    fn choose_what_each_sees(&mut self) {
        let world = self.server.world_mut();
        let spot = |world: &World, avatar| world.get::<Spot>(avatar).expect("it walks").0;
        let entry = |(entity, spot): (Entity, &Spot)| GeomWithData::new(spot.0.to_array(), entity);
        let tree =
            RTree::bulk_load(world.query::<(Entity, &Spot)>().iter(world).map(entry).collect());
        for player in &mut self.players {
            let centre = spot(world, player.avatar);
            let near = tree.locate_within_distance(centre.to_array(), self.zones[2].0.powi(2));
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
                    let zone =
                        self.zones.iter().find(|zone| distance <= zone.0).unwrap_or(&self.zones[2]);
                    (avatar, 1.0 / zone.1 as f32)
                }));
            }
        }
    }

    /// Runs a frame of the server, then of every client. Returns the time that the server took.
    fn step(&mut self, is_round: bool) -> Duration {
        if is_round {
            self.choose_what_each_sees();
            self.server.world_mut().run_schedule(Round);
        }
        let started = Instant::now();
        self.server.update();
        let took = started.elapsed();

        let mut messages = self.server.world_mut().resource_mut::<ServerMessages>();
        for (client, channel, message) in Vec::from_iter(messages.drain_sent()) {
            self.payload_bytes += message.len() as u64;
            self.messages += 1;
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
