//! The stage on lightyear. Its packets cross the same simulated links as Ambit's, in virtual time.

mod game;

use std::{net::SocketAddr, time::Duration};

use ambit_core::link::FaultyLink;
use avian2d::prelude::*;
use bevy::{
    ecs::schedule::SingleThreadedExecutor, prelude::*, state::app::StatesPlugin,
    time::TimeUpdateStrategy,
};
use lightyear::{
    link::{SendPayload, recv_payload_from_bytes},
    prelude::{
        ControlledBy, DisableReplicateHierarchy, InterpolationConfig, InterpolationTarget, Link,
        LinkOf, Linked, LocalAddr, NetworkTarget, PeerAddr, PeerId, PredictionManager,
        PredictionMetrics, PredictionTarget, Replicate, ReplicationMetadata, ReplicationReceiver,
        ReplicationSender,
        client::{ClientPlugins, RawClient},
        input::native::ActionState,
        server::{RawServer, ServerPlugins},
    },
};
use lightyear_avian2d::prelude::LagCompensationHistory;
use mock_instant::global::MockClock;

use self::game::{Controls, Kind, Press, Pressed};
use super::{
    rules::{FRAME, HALF_SIZE, HalfWidth, Projectile},
    stage::{self, Setting, Stage, Totals, Who},
};

/// Every second tick, as Ambit's snapshots go.
const SEND_INTERVAL: Duration = FRAME.saturating_mul(2);

/// One direction of a client's link.
struct Wire {
    link: FaultyLink<SendPayload>,
    bytes: u64,
}

impl Wire {
    fn new(seed: u64) -> Self {
        Self { link: FaultyLink::new(seed), bytes: 0 }
    }

    fn take_from(&mut self, (app, end): (&mut App, Entity), setting: &Setting, now: Duration) {
        for packet in link_of(app, end).send.drain() {
            let size = packet.len();
            self.bytes += size as u64;
            self.link.send(packet, size, &setting.link, now);
        }
    }

    fn deliver_to(&mut self, (app, end): (&mut App, Entity), now: Duration) {
        while let Some(packet) = self.link.poll(now) {
            link_of(app, end).recv.push_raw(recv_payload_from_bytes(packet));
        }
    }
}

struct Client {
    app: App,
    /// The link's entity in its own world, and in the server's.
    own_end: Entity,
    server_end: Entity,
    up: Wire,
    down: Wire,
}

pub struct LightyearStage {
    setting: Setting,
    server: App,
    /// In the order of [`Who`].
    clients: [Client; 2],
    runner: Entity,
    now: Duration,
}

fn link_of(app: &mut App, end: Entity) -> &mut Link {
    app.world_mut().get_mut::<Link>(end).expect("the client is connected").into_inner()
}

/// Like Ambit's test apps, it runs its systems on the calling thread.
fn new_app(set_up: impl FnOnce(&mut App)) -> App {
    let mut app = App::new();
    set_up(app.add_plugins((MinimalPlugins, StatesPlugin, stage::instrument)));
    app.finish();
    app.cleanup();
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    app.update();
    app
}

fn run_frame(app: &mut App) {
    app.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME)).update();
}

/// It only names a client. Nothing is bound to it.
fn address(who: Who) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], 1 + who as u16))
}

impl LightyearStage {
    fn spawn(&mut self, kind: Kind, position: Vec2, more: impl Bundle) -> Entity {
        let world = self.server.world_mut();
        let mut commands = world.commands();
        let at = (Position(position), Transform::from_translation(position.extend(0.0)));
        let replicate = (Replicate::to_clients(NetworkTarget::All), DisableReplicateHierarchy);
        let mut entity = commands.spawn((kind, at, replicate, more));
        game::add_body(&mut entity, kind, self.setting.movement);
        let entity = entity.id();
        world.flush();
        entity
    }

    fn spawn_character(&mut self, who: Who, kind: Kind, position: Vec2) -> Entity {
        let peer = PeerId::Raw(address(who));
        let player = (
            PredictionTarget::to_clients(NetworkTarget::Single(peer)),
            InterpolationTarget::to_clients(NetworkTarget::AllExceptSingle(peer)),
            ControlledBy { owner: self.clients[who as usize].server_end, lifetime: default() },
            ActionState::<Controls>::default(),
        );
        self.spawn(kind, position, player)
    }

    fn press(&mut self, who: Who, press: Press) {
        self.client(who).insert_resource(Pressed(Some(press)));
    }
}

impl Stage for LightyearStage {
    fn new(setting: Setting, half_width: HalfWidth) -> Self {
        let mut server = new_app(|app| {
            app.add_plugins(ServerPlugins { tick_duration: FRAME })
                .insert_resource(ReplicationMetadata::new(SEND_INTERVAL));
            game::shared(app, setting.movement, half_width);
            game::server(app);
        });
        let listener = server.world_mut().spawn((RawServer, Linked)).id();
        let mut rng = fastrand::Rng::with_seed(setting.seed);
        let clients = [Who::Runner, Who::Onlooker].map(|who| {
            let mut app = new_app(|app| {
                // lightyear counts this delay from the server's present. With the default it runs out of updates on a slow
                // link, so it is given the link's own delay and the same margin as Ambit has.
                let delay = setting.link.round_trip / 2 + 2 * SEND_INTERVAL;
                app.add_plugins(ClientPlugins { tick_duration: FRAME })
                    .init_resource::<PredictionManager>()
                    .insert_resource(InterpolationConfig::default().with_min_delay(delay));
                game::shared(app, setting.movement, half_width);
                game::client(app, setting.movement);
            });
            let own_end = app
                .world_mut()
                .spawn((RawClient, ReplicationReceiver, LocalAddr(address(who))))
                .insert(Linked)
                .id();
            let link = (
                LinkOf { server: listener },
                Link::default(),
                ReplicationSender,
                PeerAddr(address(who)),
            );
            let server_end = server.world_mut().spawn(link).insert(Linked).id();
            Client {
                app,
                own_end,
                server_end,
                up: Wire::new(rng.u64(..)),
                down: Wire::new(rng.u64(..)),
            }
        });
        let mut stage =
            Self { setting, server, clients, runner: Entity::PLACEHOLDER, now: Duration::ZERO };
        stage.run_frames(60);
        stage.runner = stage.spawn_character(Who::Runner, Kind::Runner, Vec2::Y * HALF_SIZE);
        stage.server.world_mut().entity_mut(stage.runner).insert(LagCompensationHistory::default());
        stage.spawn_character(Who::Onlooker, Kind::Onlooker, Vec2::ZERO);
        stage
    }

    fn step(&mut self) {
        self.now += FRAME;
        // lightyear times its pings by this clock.
        MockClock::advance(FRAME);
        for client in &mut self.clients {
            client.up.deliver_to((&mut self.server, client.server_end), self.now);
        }
        run_frame(&mut self.server);
        for client in &mut self.clients {
            client.down.take_from((&mut self.server, client.server_end), &self.setting, self.now);
            client.down.deliver_to((&mut client.app, client.own_end), self.now);
            run_frame(&mut client.app);
            client.up.take_from((&mut client.app, client.own_end), &self.setting, self.now);
        }
    }

    fn server(&mut self) -> &mut World {
        self.server.world_mut()
    }

    fn client(&mut self, who: Who) -> &mut World {
        self.clients[who as usize].app.world_mut()
    }

    fn jump(&mut self) {
        self.press(Who::Runner, Press::Jump);
    }

    fn launch(&mut self) {
        self.press(Who::Runner, Press::Launch);
    }

    fn fire(&mut self, target: Vec2) {
        self.press(Who::Onlooker, Press::Fire(target));
    }

    fn spawn_crate(&mut self, position: Vec2) {
        self.spawn(Kind::Crate, position, PredictionTarget::to_clients(NetworkTarget::All));
    }

    fn drawn(&mut self, who: Who) -> Vec2 {
        let world = self.client(who);
        let mut drawn = world.query::<(&Kind, &GlobalTransform)>();
        let runner = drawn.iter(world).find(|(kind, _)| **kind == Kind::Runner);
        runner.expect("the runner is in view").1.translation().xy()
    }

    fn truth(&mut self) -> Vec2 {
        self.server.world().get::<Position>(self.runner).expect("it has a position").0
    }

    fn projectiles_drawn(&mut self) -> Vec<u64> {
        let world = self.client(Who::Onlooker);
        let mut drawn = world.query_filtered::<Entity, (With<Projectile>, With<GlobalTransform>)>();
        drawn.iter(world).map(Entity::to_bits).collect()
    }

    fn totals(&mut self) -> Totals {
        let Client { app, up, down, .. } = &self.clients[Who::Runner as usize];
        let rollbacks = app.world().resource::<PredictionMetrics>().rollbacks.into();
        Totals { bytes_up: up.bytes, bytes_down: down.bytes, rollbacks }
    }
}
