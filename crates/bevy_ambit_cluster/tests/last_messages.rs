//! The last messages of a session that ends in a cluster, through the public API.

use std::time::Duration;

use bevy::{ecs::system::RunSystemOnce, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{
    prelude::*,
    transport::{ListeningOn, VirtualNetwork},
};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_testing::headless_app;
use serde::{Deserialize, Serialize};

const FRAME: Duration = Duration::from_millis(20);

#[derive(Serialize, Deserialize)]
struct Bye;

impl NetMessage for Bye {}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Heard {
    Bye,
    End,
}

#[derive(Resource, Default)]
struct Log(Vec<Heard>);

fn game(app: &mut App) {
    let read = |mut down: MessageReader<FromServer<Bye>>,
                mut up: MessageReader<FromClient<Bye>>,
                mut log: ResMut<Log>| {
        log.0.extend(vec![Heard::Bye; down.read().count() + up.read().count()]);
    };
    app.replicate_motion::<Transform>()
        .add_server_message::<Bye>()
        .add_client_message::<Bye>()
        .init_resource::<Log>()
        .add_systems(Update, read)
        .add_observer(|_: On<ClientLeft>, mut log: ResMut<Log>| log.0.push(Heard::End))
        .add_observer(|_: On<Disconnected>, mut log: ResMut<Log>| log.0.push(Heard::End))
        .add_observer(|joined: On<ClientJoined>, mut commands: Commands| {
            commands.spawn((
                Replicated,
                Transform::from_xyz(-50.0, 0.0, 0.0),
                ControlledBy(joined.client),
                Pivot::of(joined.client),
                ConsistencyZones::new([Zone::within(100.0)]),
            ));
        });
}

/// Two servers that meet at x = 0, and a client of the western one on a distant link.
struct TestCluster {
    network: VirtualNetwork,
    west: App,
    east: App,
    client: App,
}

impl TestCluster {
    fn new() -> Self {
        let network = VirtualNetwork::default();
        let engines = Engines::in_process();
        let key = TokenKey::generate();
        let app = |plugin: Option<ClusterPlugin>| {
            let mut app = headless_app(|app| {
                if let Some(plugin) = plugin {
                    app.add_plugins(plugin);
                }
                game(app);
            });
            app.insert_resource(network.clone())
                .insert_resource(TimeUpdateStrategy::ManualDuration(FRAME))
                .update();
            app
        };
        let eastern = Rect::new(0.0, f32::NEG_INFINITY, f32::INFINITY, f32::INFINITY);
        let [west, east] = [None, Some(Region::xz(eastern))].map(|region| {
            let mut settings = ClusterSettings::default();
            settings.region = region;
            let mut server = app(Some(ClusterPlugin::new(engines.clone()).with_settings(settings)));
            server
                .world_mut()
                .commands()
                .listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
            server.world_mut().flush();
            server
        });
        let address = **west.world().resource::<ListeningOn>();
        let mut cluster = Self { client: app(None), network, west, east };
        cluster.run_frames(30);
        let token = cluster.network.issue(&key, PlayerId(1), address, Duration::from_secs(60));
        cluster.set_loss(0.0);
        cluster.client.world_mut().commands().connect(token);
        cluster.client.world_mut().flush();
        cluster.run_frames(60);
        assert_eq!(*cluster.client.world().resource::<Role>(), Role::Client);
        cluster
    }

    fn set_loss(&mut self, loss: f32) {
        let link = LinkConditions::default().with_round_trip(FRAME * 6).with_loss(loss);
        self.client.insert_resource(SimulatedLink::new(link));
    }

    fn run_frames(&mut self, frames: usize) {
        for _ in 0..frames {
            self.network.advance(FRAME);
            for app in [&mut self.west, &mut self.east, &mut self.client] {
                app.update();
            }
        }
    }
}

fn say_bye(app: &mut App) {
    let say = |role: Res<Role>, mut post: Post| {
        if role.is_serving() { post.to_clients(To::All, Bye) } else { post.to_server(Bye) }
    };
    app.world_mut().run_system_once(say).unwrap();
}

fn disconnect(app: &mut App) {
    app.world_mut().commands().disconnect();
    app.world_mut().flush();
    assert_eq!(*app.world().resource::<Role>(), Role::Idle);
}

fn log(app: &App) -> &[Heard] {
    &app.world().resource::<Log>().0
}

#[test]
fn a_server_that_disconnects_repeats_its_last_message_until_it_arrives() {
    let mut cluster = TestCluster::new();
    cluster.set_loss(1.0);
    say_bye(&mut cluster.west);
    disconnect(&mut cluster.west);
    cluster.run_frames(5);
    cluster.set_loss(0.0);
    cluster.run_frames(50);
    assert_eq!(log(&cluster.client), [Heard::Bye, Heard::End]);
}

#[test]
fn a_server_that_exits_sends_its_last_message_and_its_client_plays_on_elsewhere() {
    let mut cluster = TestCluster::new();
    say_bye(&mut cluster.west);
    cluster.west.world_mut().write_message(AppExit::Success);
    cluster.run_frames(1);
    cluster.west = App::new();
    cluster.run_frames(300);
    assert_eq!(log(&cluster.client), [Heard::Bye]);
    assert_eq!(cluster.client.world().resource::<AmbitStats>().server_changes, 1);
}

#[test]
fn a_client_that_disconnects_at_any_stage_of_a_handoff_is_heard_and_then_leaves() {
    let mut has_arrived = false;
    for frames in (0..200).step_by(3) {
        let mut cluster = TestCluster::new();
        let world = cluster.west.world_mut();
        let mut avatars = world.query_filtered::<&mut Transform, With<Pivot>>();
        avatars.single_mut(world).unwrap().translation.x = 50.0;
        cluster.run_frames(frames);
        has_arrived = cluster.client.world().resource::<AmbitStats>().server_changes > 0;
        say_bye(&mut cluster.client);
        disconnect(&mut cluster.client);
        cluster.run_frames(75);
        let heard = [log(&cluster.west), log(&cluster.east)].concat();
        assert_eq!(heard, [Heard::Bye, Heard::End], "after {frames} frames");
        if has_arrived {
            break;
        }
    }
    assert!(has_arrived);
}
