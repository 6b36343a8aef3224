//! What is sent reliably before a session ends arrives before its end is seen.

use std::{net::SocketAddr, time::Duration};

use bevy_ambit::transport::ListeningOn;

use crate::{game::*, sockets::Lan, udp};

const SERVER: usize = 0;
const CLIENT: usize = 1;

#[derive(Serialize, Deserialize)]
struct Say(String);

impl NetMessage for Say {}

/// The messages that an app has read and the ends that it has seen, in order.
#[derive(Resource, Default)]
struct Transcript(Vec<String>);

const END: &str = "(end)";

fn transcribe(app: &mut App) {
    let read = |mut down: MessageReader<FromServer<Say>>,
                mut up: MessageReader<FromClient<Say>>,
                mut transcript: ResMut<Transcript>| {
        transcript.0.extend(down.read().map(|said| said.0.trim().to_owned()));
        transcript.0.extend(up.read().map(|said| said.0.trim().to_owned()));
    };
    app.add_server_message::<Say>()
        .add_client_message::<Say>()
        .init_resource::<Transcript>()
        .add_systems(Update, read)
        .add_observer(|_: On<ClientLeft>, mut transcript: ResMut<Transcript>| {
            transcript.0.push(END.into());
        })
        .add_observer(|_: On<Disconnected>, mut transcript: ResMut<Transcript>| {
            transcript.0.push(END.into());
        });
}

fn transcript(world: &World) -> &[String] {
    &world.resource::<Transcript>().0
}

/// Sends `words` to the other side, padded to `size` bytes.
fn say(world: &mut World, words: &str, size: usize) {
    let message = Say(format!("{words:size$}"));
    if world.resource::<Role>().is_serving() {
        post(world, |post| post.to_clients(To::All, message));
    } else {
        post(world, |post| post.to_server(message));
    }
}

fn disconnect(world: &mut World) {
    world.commands().disconnect();
    world.flush();
    assert_eq!(*world.resource::<Role>(), Role::Idle);
}

fn lossy() -> LinkConditions {
    distant().with_loss(0.3).with_jitter(ms(50)).with_duplication(0.1)
}

fn pair() -> (Lan, SocketAddr) {
    let mut lan = Lan::default();
    lan.add(transcribe);
    lan.add(transcribe);
    let address = lan.listen(SERVER, "127.0.0.1:0");
    assert!(lan.connect(CLIENT, address));
    lan.run_for(ms(100));
    (lan, address)
}

/// A pair whose link has these faults, which `seed` chooses among.
fn pair_on(link: LinkConditions, seed: u64) -> (Lan, SocketAddr) {
    let mut lan = Lan::default();
    for _ in [SERVER, CLIENT] {
        let mut simulated = SimulatedLink::default();
        simulated.seed = seed;
        lan.add(|app| transcribe(app.insert_resource(simulated)));
    }
    let address = lan.listen(SERVER, "127.0.0.1:0");
    assert!(lan.connect(CLIENT, address));
    lan.world(SERVER).resource_mut::<SimulatedLink>().conditions = link;
    (lan, address)
}

#[test]
fn messages_sent_just_before_disconnecting_cross_a_lossy_link_before_the_end() {
    for seed in 0..6 {
        for (leaver, other) in [(CLIENT, SERVER), (SERVER, CLIENT)] {
            let (mut lan, _) = pair_on(lossy(), seed);
            // Together they are more than the congestion window.
            for words in ["one", "two", "three"] {
                say(lan.world(leaver), words, 15_000);
            }
            disconnect(lan.world(leaver));
            lan.run_for(ms(5_200));
            assert_eq!(transcript(lan.world(other)), ["one", "two", "three", END], "seed {seed}");
        }
    }
}

#[test]
fn a_custom_transport_carries_the_last_messages_both_ways() {
    for from_client in [true, false] {
        let mut sim = simulate_with(transcribe);
        sim.skip_checks();
        let player = sim.join(lossy());
        let leaver = if from_client { sim.client(player) } else { sim.server() };
        say(leaver, "bye", 10_000);
        disconnect(leaver);
        sim.run_for(ms(5_200));
        let other = if from_client { sim.server() } else { sim.client(player) };
        assert_eq!(transcript(other), ["bye", END]);
        assert!(!sim.client(player).contains_resource::<bevy_renet::RenetClient>());
        assert_eq!(sim.server().contains_resource::<bevy_renet::RenetServer>(), from_client);
    }
}

#[test]
fn an_action_and_a_granted_write_from_just_before_disconnecting_take_effect() {
    let mut sim = simulate();
    sim.skip_checks();
    let (player, avatar) = sim.player(lossy(), AURA);
    let client = sim.client_entity(player);
    let chest = sim.master((at(1.0), Coins(0), Health(0), Grant::to(client).of::<Health>()));
    sim.run_for(ms(2_000));
    let replica = sim.replica(player, chest).unwrap();
    sim.client(player).entity_mut(replica).insert(Health(7));
    sim.submit(player, avatar, Mint(replica));
    sim.leave(player);
    sim.run_until(|sim| !heard(sim.server()).departures.is_empty());
    assert_eq!(sim.server().get(chest), Some(&Coins(1)));
    assert_eq!(sim.server().get(chest), Some(&Health(7)));
}

#[test]
fn an_outcome_that_was_lost_on_the_way_arrives_though_the_server_stops() {
    let mut sim = simulate();
    sim.skip_checks();
    let (player, avatar) = sim.player(perfect(), AURA);
    let replica = sim.replica(player, avatar).unwrap();
    sim.submit(player, avatar, Mint(replica));
    sim.hold(player);
    sim.run_until(|sim| sim.server().get(avatar) == Some(&Coins(1)));
    sim.release(player);
    disconnect(sim.server());
    sim.run_until(|sim| sim.role(player) == Role::Idle);
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed]);
}

#[test]
fn a_client_hears_what_the_observer_of_its_leaving_tells_it() {
    let endings: [fn(&mut Commands, Entity); 2] =
        [|commands, _| commands.disconnect(), |commands, client| commands.kick(client, "enough")];
    for end in endings {
        let (mut lan, _) = pair();
        let world = lan.world(SERVER);
        world.add_observer(|left: On<ClientLeft>, mut post: Post| {
            post.to_clients(To::Client(left.client), Say("bye".into()));
        });
        let client = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
        lan.command(SERVER, |commands| end(commands, client));
        lan.run_for(ms(200));
        assert_eq!(transcript(lan.world(CLIENT)), ["bye", END]);
        assert_eq!(transcript(lan.world(SERVER)), [END]);
        assert_eq!(heard(lan.world(SERVER)).errors, [""; 0]);
    }
}

#[test]
fn an_observer_of_a_leaving_client_may_stop_and_start_the_server() {
    let (mut lan, address) = pair();
    lan.world(SERVER).add_observer(move |_: On<ClientLeft>, mut commands: Commands| {
        commands.disconnect();
        commands.listen(address);
    });
    lan.command(SERVER, |commands| commands.disconnect());
    assert_eq!((lan.role(SERVER), transcript(lan.world(SERVER)).len()), (Role::Server, 1));
    assert_eq!(heard(lan.world(SERVER)).errors, [""; 0]);
}

#[test]
fn a_client_that_the_game_despawns_gets_what_was_on_its_way() {
    let (mut lan, _) = pair_on(perfect().with_loss(1.0), 0);
    say(lan.world(SERVER), "bye", 0);
    lan.step();
    let world = lan.world(SERVER);
    world.resource_mut::<SimulatedLink>().conditions = perfect();
    let client = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
    world.despawn(client);
    lan.run_for(ms(500));
    assert_eq!(transcript(lan.world(CLIENT)), ["bye", END]);
}

#[test]
fn a_server_can_listen_on_the_same_port_while_its_last_messages_are_on_their_way() {
    for host in ["127.0.0.1", "0.0.0.0"] {
        let (mut lan, address) = pair_on(lossy(), 1);
        say(lan.world(SERVER), "bye", 50_000);
        disconnect(lan.world(SERVER));
        let again = Listen::on(format!("{host}:{}", address.port())).allow_unauthenticated();
        lan.listen(SERVER, again);
        let newcomer = lan.add(transcribe);
        assert!(lan.connect(newcomer, address));
        lan.run_for(ms(5_000));
        assert_eq!(transcript(lan.world(CLIENT)), ["bye", END]);
        assert_eq!((lan.role(newcomer), transcript(lan.world(newcomer)).len()), (Role::Client, 0));
    }
}

#[test]
fn a_player_who_connects_again_at_once_is_heard_to_leave_first() {
    let mut lan = Lan::default();
    lan.add(transcribe);
    lan.add(transcribe);
    let key = TokenKey::generate();
    let address = lan.listen(SERVER, Listen::on("127.0.0.1:0").with_tokens(key.clone()));
    let [first, second] =
        [(); 2].map(|()| lan.network.issue(&key, PlayerId(1), address, ms(60_000)));
    assert!(lan.connect(CLIENT, first));
    lan.world(SERVER).resource_mut::<SimulatedLink>().conditions = distant();
    // They take more round trips than joining does.
    for _ in 0..15 {
        say(lan.world(CLIENT), "bye", 15_000);
    }
    disconnect(lan.world(CLIENT));
    assert!(lan.connect(CLIENT, second));
    assert_eq!(transcript(lan.world(SERVER)), [&["bye"; 15][..], &[END]].concat());
}

#[test]
fn a_host_can_join_another_server_while_its_last_messages_are_on_their_way() {
    let (mut lan, _) = pair_on(lossy(), 2);
    let next = lan.add(transcribe);
    let address = lan.listen(next, "127.0.0.1:0");
    say(lan.world(SERVER), "follow me", 20_000);
    disconnect(lan.world(SERVER));
    assert!(lan.connect(SERVER, address));
    lan.run_for(ms(5_000));
    assert_eq!(transcript(lan.world(CLIENT)), ["follow me", END]);
}

#[test]
fn a_port_is_free_at_once_with_nothing_to_send_and_otherwise_at_the_deadline() {
    let is_free = |lan: &mut Lan, address: SocketAddr| {
        let other = lan.add(|_| {});
        lan.command(other, |commands| commands.listen(address));
        lan.apps.pop().unwrap().world().contains_resource::<ListeningOn>()
    };
    let (mut lan, address) = pair();
    disconnect(lan.world(SERVER));
    assert!(is_free(&mut lan, address));

    let (mut lan, address) = pair_on(perfect().with_loss(1.0), 0);
    say(lan.world(SERVER), "bye", 0);
    disconnect(lan.world(SERVER));
    lan.run_for(ms(4_900));
    assert!(!is_free(&mut lan, address));
    lan.run_for(ms(200));
    assert!(is_free(&mut lan, address));
}

#[test]
fn two_sides_that_disconnect_together_do_not_wait_for_the_deadline() {
    let (mut lan, address) = pair();
    for side in [SERVER, CLIENT] {
        say(lan.world(side), "bye", 0);
        disconnect(lan.world(side));
    }
    lan.run_for(ms(100));
    assert_eq!(lan.listen(CLIENT, address), address);
}

#[test]
fn a_message_that_arrives_with_the_farewell_is_read_before_the_end() {
    for (leaver, other) in [(CLIENT, SERVER), (SERVER, CLIENT)] {
        let (mut lan, _) = pair();
        say(lan.world(leaver), "bye", 0);
        disconnect(lan.world(leaver));
        lan.apps[leaver] = App::new();
        lan.run_for(ms(100));
        assert_eq!(transcript(lan.world(other)), ["bye", END]);
    }
}

#[test]
fn an_app_that_exits_waits_until_its_last_messages_have_arrived() {
    for from_client in [true, false] {
        let [mut server, mut client] = [(); 2].map(|()| udp::app(|_| {}));
        for app in [&mut server, &mut client] {
            transcribe(app);
        }
        server.world_mut().commands().listen("127.0.0.1:0");
        server.world_mut().flush();
        client.world_mut().commands().connect(**server.world().resource::<ListeningOn>());
        client.world_mut().flush();
        udp::run_until(&mut [&mut server, &mut client], |apps| {
            *apps[1].world().resource::<Role>() == Role::Client
        });
        let (mut leaver, mut other) = if from_client { (client, server) } else { (server, client) };
        // Together they are more than the congestion window, so one frame cannot send them.
        for _ in 0..5 {
            say(leaver.world_mut(), "bye", 15_000);
        }
        leaver.world_mut().write_message(AppExit::Success);
        // The other side must run while the leaver blocks, and must not time out by itself.
        other.world_mut().resource_mut::<AmbitSettings>().timeout = Duration::from_secs(3_600);
        let mut world = std::mem::take(other.world_mut());
        let heard = std::thread::scope(|scope| {
            let reader = scope.spawn(move || {
                while !transcript(&world).ends_with(&[END.into()]) {
                    world.run_schedule(Main);
                }
                transcript(&world).to_vec()
            });
            leaver.update();
            drop(leaver);
            reader.join().unwrap()
        });
        assert_eq!(heard, [&["bye"; 5][..], &[END]].concat());
    }
}
