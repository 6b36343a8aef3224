//! A server and a client over aeronet's in-memory sessions, in virtual time.

use std::time::Duration;

use aeronet_channel::{ChannelIo, ChannelIoPlugin};
use aeronet_io::{Session, connection::Disconnect};
use bevy::{platform::time::Instant, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{
    prelude::*,
    transport::{PeerId, TransportAddress, Transports},
};
use bevy_ambit_aeronet::{AcceptSessions, AeronetPlugin, Dial};
use bevy_ambit_testing::headless_app;
use serde::{Deserialize, Serialize};

const MTU: usize = 500;

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Label(String);

/// The far ends of the sessions that a client has dialled.
#[derive(Resource, Default)]
struct Dialled(Vec<(String, ChannelIo)>);

#[derive(Resource, Default)]
struct Endings(Vec<DisconnectReason>);

struct Pair {
    server: App,
    client: App,
    /// The server's aeronet server.
    acceptor: Entity,
}

fn app(plugin: AeronetPlugin) -> App {
    let open = |dial: On<Dial>, mut dialled: ResMut<Dialled>, mut commands: Commands| {
        let (near, far) = ChannelIo::new();
        commands.entity(dial.entity).insert(near);
        dialled.0.push((dial.target.clone(), far));
    };
    // A channel has no MTU of its own.
    let narrow = |add: On<Add, Session>, mut sessions: Query<&mut Session>| {
        *sessions.get_mut(add.entity).unwrap() = Session::new(Instant::now(), MTU);
    };
    let check_sizes = |sessions: Query<&Session>| {
        for session in &sessions {
            assert!(session.stats.bytes_sent.0 <= session.stats.packets_sent.0 * MTU);
        }
    };
    let mut app = headless_app(|app| {
        app.add_plugins((plugin, ChannelIoPlugin))
            .replicate::<Label>()
            .init_resource::<Dialled>()
            .init_resource::<Endings>()
            .add_observer(open)
            .add_observer(|ended: On<Disconnected>, mut endings: ResMut<Endings>| {
                endings.0.push(ended.reason.clone())
            })
            .add_observer(narrow)
            .add_systems(Last, check_sizes);
    });
    app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(20)));
    app
}

impl Pair {
    fn joined() -> Self {
        let mut server = app(AeronetPlugin::new("channel").reached_at(7));
        let acceptor = server.world_mut().spawn(AcceptSessions).id();
        server.world_mut().commands().listen(Listen::on("127.0.0.1:0").allow_unauthenticated());
        server.world_mut().flush();
        let mut pair = Self { server, client: app(AeronetPlugin::new("channel")), acceptor };
        pair.connect();
        pair
    }

    fn connect(&mut self) {
        let address = self.server.world().resource::<TransportAddress>().to_string();
        self.client.world_mut().commands().connect(address);
        self.client.world_mut().flush();
        self.run_a_second();
        assert_eq!(*self.client.world().resource::<Role>(), Role::Client);
    }

    fn run_a_second(&mut self) {
        for _ in 0..50 {
            self.client.update();
            for (target, far) in
                std::mem::take(&mut self.client.world_mut().resource_mut::<Dialled>().0)
            {
                assert_eq!(target, "7");
                self.server.world_mut().spawn((far, ChildOf(self.acceptor)));
            }
            self.server.update();
        }
    }

    fn sessions(&mut self) -> [usize; 2] {
        [&mut self.server, &mut self.client]
            .map(App::world_mut)
            .map(|world| world.query::<&Session>().iter(world).len())
    }

    fn server_count<T: Component>(&mut self) -> usize {
        let world = self.server.world_mut();
        world.query::<&T>().iter(world).len()
    }
}

#[test]
fn a_large_value_crosses_a_narrow_session_and_leaving_closes_both_ends() {
    let mut pair = Pair::joined();
    let label = Label("0123456789".repeat(1_000));
    pair.server.world_mut().spawn((Replicated, label.clone()));
    pair.run_a_second();
    let world = pair.client.world_mut();
    assert_eq!(world.query::<&Label>().single(world).unwrap(), &label);

    world.commands().disconnect();
    world.flush();
    pair.run_a_second();
    assert_eq!((pair.server_count::<Client>(), pair.sessions()), (0, [0, 0]));
}

#[test]
fn a_session_that_ends_gives_its_reason_and_its_player_can_return() {
    let mut pair = Pair::joined();
    let session = |peer: Single<&PeerId>, transports: Transports| {
        transports.to_peer(**peer).unwrap().connection.unwrap()
    };
    let session = Entity::from_bits(pair.server.world_mut().run_system_cached(session).unwrap());
    pair.server.world_mut().trigger(Disconnect::new(session, "the relay is down"));
    pair.run_a_second();
    let endings = &pair.client.world().resource::<Endings>().0;
    assert!(
        matches!(&endings[..], [DisconnectReason::Transport(cause)] if cause.contains("the relay is down")),
        "{endings:?}"
    );
    assert_eq!(pair.server_count::<Away>(), 1);

    pair.connect();
    assert_eq!(
        (pair.server_count::<Client>(), pair.server_count::<Away>(), pair.sessions()),
        (1, 0, [1, 1])
    );
}
