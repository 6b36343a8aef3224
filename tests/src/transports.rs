//! Several transports on one server, in virtual time. `bevy_ambit_web` tests the real ones.

mod streams;

use std::sync::{Arc, Mutex};

use bevy::ecs::system::RunSystemOnce;
use bevy_ambit::transport::{
    ClientPackets, ListeningOn, PeerId, ServerPackets, TransportAddress, TransportAppExt,
    Transports,
};

use self::streams::{ADDRESS, Stream, Streams};
use crate::{game::*, sockets::Lan};

const SERVER: usize = 0;

/// A server and one client, which have the added transport.
fn lan_with(streams: &Streams, listen: Listen) -> (Lan, usize) {
    let mut lan = Lan::default();
    let [_, client] = [(); 2].map(|()| lan.add(|app| _ = app.add_transport(streams.clone())));
    lan.listen(SERVER, listen);
    (lan, client)
}

fn on_loopback() -> Listen {
    Listen::on("127.0.0.1:0")
}

fn only<T: Component + Clone>(world: &mut World) -> Option<T> {
    world.query::<&T>().single(world).ok().cloned()
}

/// Adds a client whose packets the game carries to the server itself, as the peer 1.
fn join_by_queues(lan: &mut Lan) -> usize {
    let up = Arc::new(Mutex::new(Vec::<Vec<u8>>::new()));
    let down = Arc::new(Mutex::new(Vec::<Vec<u8>>::new()));
    let (from_client, to_client) = (up.clone(), down.clone());
    let receive = move |mut packets: ServerPackets| {
        for packet in from_client.lock().unwrap().drain(..) {
            packets.receive(1, &packet);
        }
    };
    let send = move |mut packets: ServerPackets| {
        assert!(packets.closing().iter().all(|peer| *peer == 1));
        packets.drain(|peer, packet| {
            assert_eq!(peer, 1);
            to_client.lock().unwrap().push(packet.into());
        });
    };
    lan.apps[SERVER]
        .add_systems(PreUpdate, receive.in_set(AmbitSystems::ReceivePackets))
        .add_systems(PostUpdate, send.in_set(AmbitSystems::SendPackets));
    lan.world(SERVER).run_system_once(|mut packets: ServerPackets| packets.open(1, None)).unwrap();

    let receive = move |mut packets: ClientPackets| {
        packets.open();
        for packet in down.lock().unwrap().drain(..) {
            packets.receive(&packet);
        }
    };
    let send = move |mut packets: ClientPackets| {
        packets.drain(|packet| up.lock().unwrap().push(packet.into()))
    };
    let client = lan.add(|app| {
        app.add_systems(PreUpdate, receive.in_set(AmbitSystems::ReceivePackets))
            .add_systems(PostUpdate, send.in_set(AmbitSystems::SendPackets));
    });
    assert!(lan.connect(client, Connect::custom_transport()));
    client
}

#[test]
fn three_transports_share_one_world_and_one_limit_and_each_gets_the_last_message() {
    let streams = Streams::new(1_024);
    let (mut lan, added) = lan_with(&streams, on_loopback());
    lan.world(SERVER).resource_mut::<AmbitSettings>().max_clients = 3;
    let address = **lan.world(SERVER).resource::<ListeningOn>();
    assert_eq!(lan.world(SERVER).resource::<TransportAddress>().as_str(), ADDRESS);
    let [udp, late] = [(); 2].map(|()| lan.add(|app| _ = app.add_transport(streams.clone())));
    assert!(lan.connect(added, ADDRESS) && lan.connect(udp, address));
    let custom = join_by_queues(&mut lan);
    assert!(!lan.connect(late, ADDRESS));
    assert_error(lan.world(late), &["it is full"]);

    let names = |peers: Query<&PeerId>, transports: Transports| {
        Vec::from_iter(
            peers.iter().map(|peer| transports.to_peer(*peer).map(|transport| transport.name)),
        )
    };
    let mut names = lan.world(SERVER).run_system_once(names).unwrap();
    names.sort();
    assert_eq!(names, [None, Some("UDP"), Some("stream")]);

    let master = lan.world(SERVER).spawn((Replicated, Health(7))).id();
    lan.run_for(ms(500));
    for client in [added, udp, custom] {
        assert_eq!(only(lan.world(client)), Some(Health(7)));
    }
    post(lan.world(SERVER), move |post| post.to_clients(To::All, Point(9, master)));
    lan.command(SERVER, |commands| commands.disconnect());
    lan.run_for(ms(1_500));
    for client in [added, udp, custom] {
        assert_eq!(heard(lan.world(client)).points.len(), 1, "client {client}");
    }
    for client in [added, udp] {
        assert_eq!(heard(lan.world(client)).endings, [DisconnectReason::ClosedByPeer]);
    }
    assert_eq!(streams.open_count(), 0);
}

#[test]
fn a_token_is_needed_over_an_added_transport_and_works_once_over_all() {
    let key = TokenKey::generate();
    let (mut lan, client) = lan_with(&Streams::new(1_024), on_loopback().with_tokens(key.clone()));
    let address = **lan.world(SERVER).resource::<ListeningOn>();
    assert!(!lan.connect(client, ADDRESS));

    let token = lan.network.issue(&key, PlayerId(5), address, ms(600_000));
    assert!(lan.connect(client, Connect::with_token(token.clone()).at(ADDRESS)));
    assert_eq!(only(lan.world(SERVER)), Some(PlayerId(5)));
    let thief = lan.add(|_| {});
    assert!(!lan.connect(thief, token));
    assert_eq!(lan.role(client), Role::Client);
}

#[test]
fn large_values_cross_the_narrowest_transport_over_a_bad_link() {
    let (mut lan, client) = lan_with(&Streams::new(256), on_loopback());
    lan.world(client)
        .insert_resource(SimulatedLink::new(distant().with_loss(0.1).with_jitter(ms(30))));
    assert!(lan.connect(client, ADDRESS));
    let label = Label("0123456789".repeat(2_000));
    lan.world(SERVER).spawn((Replicated, label.clone()));
    lan.run_for(ms(8_000));
    assert_eq!(only(lan.world(client)), Some(label));

    lan.command(client, |commands| commands.disconnect());
    lan.run_for(ms(3_000));
    assert_eq!(heard(lan.world(SERVER)).departures, [DisconnectReason::ClosedByPeer]);
}

#[test]
fn a_transport_that_is_too_narrow_or_missing_is_named() {
    let (mut lan, client) = lan_with(&Streams::new(100), on_loopback());
    assert!(!lan.connect(client, ADDRESS));
    assert_error(lan.world(client), &["only 100 bytes"]);
    let bare = lan.add(|_| {});
    assert!(!lan.connect(bare, "wss://example.com"));
    assert_error(lan.world(bare), &["no transport knows that address", "WebPlugin"]);
}

#[test]
fn a_client_whose_connection_is_cut_hears_at_once_and_returns_with_its_action_applied_once() {
    let streams = Streams::new(1_024);
    let (mut lan, client) = lan_with(&streams, on_loopback());
    assert!(lan.connect(client, ADDRESS));
    let world = lan.world(SERVER);
    let player = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
    world.spawn((Replicated, Coins(0), ControlledBy(player)));
    lan.run_for(ms(500));
    let world = lan.world(client);
    let avatar = world.query_filtered::<Entity, With<Controlled>>().single(world).unwrap();
    Simulation::submit_in(world, avatar, Mint(avatar));
    lan.step();

    streams.lock().streams[0].is_closed = true;
    lan.run_for(ms(100));
    assert_eq!(
        heard(lan.world(client)).endings,
        [DisconnectReason::Transport("the stream was cut".into())]
    );
    assert!(lan.world(SERVER).get::<Away>(player).is_some());

    assert!(lan.connect(client, ADDRESS));
    lan.run_for(ms(500));
    assert_eq!(heard(lan.world(SERVER)).returns, 1);
    assert_eq!(only(lan.world(client)), Some(Coins(1)));
    assert_eq!(heard(lan.world(client)).outcomes.len(), 1);
}

#[test]
fn connections_that_never_finish_their_handshakes_are_few_and_short_lived() {
    let streams = Streams::new(1_024);
    let (mut lan, client) = lan_with(&streams, on_loopback());
    assert!(lan.connect(client, ADDRESS));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..6_000 {
        let mut stream = Stream::default();
        // Noise of any size, much of it marked as a part of a datagram.
        let mut noise = Vec::from_iter((0..rng.usize(1..2_000)).map(|_| rng.u8(..)));
        noise[0] |= if rng.bool() { 0xff } else { 0 };
        stream.queues[0].push_back(noise);
        streams.lock().streams.push(stream);
    }
    lan.step();
    assert_eq!(streams.open_count(), 1 + 4_096);
    let second = lan.add(|app| _ = app.add_transport(streams.clone()));
    assert!(lan.connect(second, ADDRESS));
    lan.run_for(ms(15_100));
    assert_eq!(streams.open_count(), 2);
    assert_eq!([client, second].map(|client| lan.role(client)), [Role::Client; 2]);
    assert!(stats(lan.world(SERVER)).rejected_datagrams > 3_000);
}

/// The stream stands for a proxy that buffers without limit, so only Ambit's congestion control can keep it short.
#[test]
fn stale_updates_do_not_pile_up_behind_a_slow_stream() {
    let streams = Streams::new(1_400);
    let (mut lan, client) = lan_with(&streams, on_loopback());
    assert!(lan.connect(client, ADDRESS));
    // The link carries 10 KB/s, and the changes would take about 50.
    streams.lock().bytes_per_frame = 200;
    let masters = Vec::from_iter((0..100).map(|_| lan.world(SERVER).spawn(Replicated).id()));
    let (mut rng, mut longest_queue) = (fastrand::Rng::with_seed(1), 0);
    for frame in 0..3_000 {
        for &master in masters.iter().filter(|_| frame % 5 == 0) {
            let label = Label((0..40).map(|_| rng.alphanumeric()).collect());
            lan.world(SERVER).entity_mut(master).insert((Health(frame), label));
        }
        lan.step();
        if frame >= 1_000 {
            let queued = streams.lock().streams[0].queues[1].iter().map(Vec::len).sum();
            longest_queue = longest_queue.max(queued);
        }
    }
    assert!(longest_queue < 20_000, "{longest_queue} bytes waited");
    let world = lan.world(client);
    let oldest = world.query::<&Health>().iter(world).map(|health| health.0).min().unwrap();
    assert!(oldest > 3_000 - 150, "a replica is as of frame {oldest}");
}
