//! The short cuts that a large server takes change nothing that a client sees.

use bevy_renet::{RenetClient, RenetServer};

use crate::game::*;

#[test]
fn viewers_that_run_in_parallel_keep_the_promise_and_send_the_same_in_every_run() {
    let run = |checked: bool| {
        let mut sim = simulate_without_veto();
        sim.set_frame(ms(50));
        // So many enter at once that their bounds are missed to begin with.
        sim.tolerate_violations();
        if !checked {
            sim.skip_checks();
        }
        let zones = [
            Zone::within(60.0),
            Zone::within(120.0).time(ms(500)),
            Zone::within(300.0).time(ms(1_000)).value(9.0),
        ];
        let players: Vec<_> =
            (0..12).map(|_| sim.player(distant().with_loss(0.05), &zones)).collect();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut vector = |size| vec3(rng.f32() - 0.5, rng.f32() - 0.5, 0.0) * size;
        let mut walkers = Vec::from_iter(players.iter().map(|(_, avatar)| *avatar));
        walkers.extend((0..450).map(|_| {
            sim.server().spawn((Replicated, Transform::from_translation(vector(500.0)))).id()
        }));
        sim.run_for(ms(1_500));
        let violations = sim.checker().violation_count();
        for second in 0..3 {
            for walker in walkers.iter().skip(second).step_by(3) {
                sim.set(*walker, Drift(vector(60.0)));
            }
            sim.run_for(ms(1_000));
        }
        assert_eq!(sim.checker().violation_count(), violations);
        let sent = Vec::from_iter(players.iter().map(|(player, _)| sim.bytes_to(*player)));
        let replicas: usize =
            players.iter().map(|(player, _)| heard(sim.client(*player)).entered).sum();
        assert!(replicas > 4_500, "{replicas} pairs are too few to be shared among threads");
        sent
    };
    assert_eq!(run(true), run(false));
}

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[component(storage = "SparseSet")]
struct Sparse(u8);

#[test]
fn every_sort_of_change_is_noticed_on_a_master_that_has_long_been_quiet() {
    let changes: [fn(&mut EntityWorldMut); 13] = [
        |it| it.get_mut::<Health>().unwrap().0 += 1,
        |it| it.get_mut::<Sparse>().unwrap().0 += 1,
        |it| it.get_mut::<Transform>().unwrap().translation.x += 1.0,
        |it| it.get_mut::<Transform>().unwrap().translation.x += 500.0,
        |it| it.get_mut::<Layer>().unwrap().0 += 1,
        |it| _ = it.insert(Label("new".into())),
        |it| _ = it.insert(FixedDrift(Vec3::X)),
        |it| _ = it.insert(VisibleTo(Vec::new())),
        |it| _ = it.remove::<Health>(),
        |it| _ = it.remove::<Transform>(),
        |it| _ = it.remove::<Replicated>(),
        |it| {
            let motion = it.get::<Motion>().unwrap().through(
                Vec3::X,
                Vec3::Y,
                it.resource::<WorldClock>().now(),
            );
            it.insert(motion.unwrap());
        },
        |it| {
            let parent = it.world_scope(|world| world.spawn((Replicated, at(500.0))).id());
            it.insert(ChildOf(parent));
        },
    ];
    let mut sim = simulate_with(|app| _ = app.replicate::<Sparse>());
    sim.watch::<Sparse>();
    let (player, _) = sim.player(perfect(), AURA);
    let masters = changes.map(|_| sim.master((at(5.0), Health(0), Sparse(0), Layer(0))));
    let [visitor, turned] = [500.0, 5.0].map(|x| sim.master(at(x)));
    let table = |sim: &mut Simulation| sim.server().entity(visitor).archetype().id();
    let awake = table(&mut sim);
    sim.run_for(ms(2_500));
    assert_ne!(table(&mut sim), awake, "it should have been set aside by now");

    masters
        .into_iter()
        .zip(changes)
        .for_each(|(master, change)| change(&mut sim.server().entity_mut(master)));
    sim.server().get_mut::<Transform>(visitor).unwrap().translation.x = 5.0;
    sim.server().get_mut::<Transform>(turned).unwrap().scale = Vec3::splat(2.0);
    // The checker holds each of them to every change.
    sim.run_for(ms(3_000));
    assert_eq!(
        (sim.position(player, visitor).x, sim.seen::<Transform>(player, turned).unwrap().scale.x),
        (5.0, 2.0)
    );
    let glider = sim.server().get::<Transform>(masters[11]).unwrap().translation;
    assert!(glider.distance(vec3(1.0, 3.0, 0.0)) < 0.01, "{glider}");
}

#[test]
fn an_update_that_is_soon_due_shares_a_datagram_and_one_that_keeps_changing_waits() {
    let (mut sim, player, _) =
        one_player(&[Zone::within(10.0), Zone::within(100.0).time(ms(1_000))]);
    let [near, quiet, restless] = [5.0, 50.0, 50.0].map(|x| sim.master((at(x), Health(0))));
    sim.set(quiet, Health(1));
    let mut arrivals = [0; 2];
    for round in 1..=12 {
        sim.set(restless, Health(round));
        if round == 2 || round == 7 {
            sim.set(near, Health(round));
        }
        sim.run_round();
        for (arrival, master) in arrivals.iter_mut().zip([quiet, restless]) {
            if *arrival == 0 && sim.seen(player, master) != Some(&Health(0)) {
                *arrival = round;
            }
        }
    }
    assert_eq!(arrivals, [7, 10]);
}

#[test]
fn an_idle_link_carries_one_datagram_a_second_each_way() {
    let mut server = crate::udp::app(|commands| commands.listen("127.0.0.1:0"));
    let address = **server.world().resource::<bevy_ambit::transport::ListeningOn>();
    let mut client = crate::udp::joined(&mut server, address);
    let mut run_for = |seconds: u32| {
        let mut frames = 0..seconds * 50;
        crate::udp::run_until(&mut [&mut server, &mut client], |_| frames.next().is_none());
        let stats = stats(server.world());
        [stats.wire_bytes_sent, stats.wire_bytes_received]
    };
    let (before, after) = (run_for(2), run_for(10));
    for (before, after) in before.into_iter().zip(after) {
        assert!((400..700).contains(&(after - before)), "{} bytes", after - before);
    }
}

#[test]
fn a_transport_made_for_bevy_renet_carries_a_whole_session() {
    let mut server = crate::udp::app(|commands| commands.listen(Listen::custom_transport()));
    let mut client = crate::udp::app(|commands| commands.connect(Connect::custom_transport()));
    server.world_mut().resource_mut::<RenetServer>().add_connection(7);
    client.world_mut().resource_mut::<RenetClient>().set_connected();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut run = |server: &mut App, client: &mut App| {
        for _ in 0..200 {
            server.update();
            client.update();
            let mut server = server.world_mut().resource_mut::<RenetServer>();
            let mut client = client.world_mut().resource_mut::<RenetClient>();
            let (down, up) = (server.get_packets_to_send(7).unwrap(), client.get_packets_to_send());
            down.iter()
                .filter(|_| rng.f32() > 0.2)
                .for_each(|packet| client.process_packet(packet));
            up.iter()
                .filter(|_| rng.f32() > 0.2)
                .for_each(|packet| server.process_packet_from(packet, 7).unwrap());
        }
    };
    run(&mut server, &mut client);
    let world = server.world_mut();
    let player = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
    let master = world.spawn((Replicated, Coins(0), ControlledBy(player))).id();
    run(&mut server, &mut client);
    let world = client.world_mut();
    let replica = world.query_filtered::<Entity, With<Controlled>>().single(world).unwrap();
    Simulation::submit_in(world, replica, Mint(replica));
    run(&mut server, &mut client);
    assert_eq!(server.world().get(master), Some(&Coins(1)));
    assert_eq!(heard(client.world()).outcomes, [Outcome::Confirmed]);
}
