//! The checker catches planted faults, so its silence elsewhere means something.

use crate::game::*;

const RING: Zone = Zone::within(100.0);

/// Lets `plant` damage the client's world before each frame, and returns the checker's complaint.
fn complaint(zone: Zone, plant: impl Fn(&mut World, Entity)) -> String {
    let (mut sim, player, _) = one_player(&[Zone::within(1.0), zone]);
    let master = sim.master((at(50.0), Health(0)));
    let replica = sim.replica(player, master).unwrap();
    sim.run_for(ms(1_000));
    sim.tolerate_violations();
    for health in 1..=150 {
        sim.set(master, Health(health.min(30)));
        sim.step();
        assert_eq!(sim.checker().violation_count(), 0, "it complains of an unharmed replica");
    }
    sim.client(player).insert_resource(Planted(replica));
    plant(sim.client(player), replica);
    for health in 31..=250 {
        sim.set(master, Health(health.min(100)));
        sim.step();
    }
    sim.checker().violations().first().expect("the fault went unnoticed").to_string()
}

#[derive(Resource)]
struct Planted(Entity);

/// Keeps the replica's health at what it is now, as if updates had stopped.
fn freeze(world: &mut World, _: Entity) {
    world.resource_mut::<Schedules>().add_systems(
        Last,
        |planted: Res<Planted>, mut all: Query<&mut Health>| {
            all.get_mut(planted.0).unwrap().0 = 30;
        },
    );
}

#[test]
fn it_notices_each_bound_being_broken() {
    for (zone, words) in [
        (RING, "zone with no bounds"),
        (RING.time(ms(500)), "time bound"),
        (RING.sequence(10), "sequence bound"),
        (RING.value(10.0), "value bound"),
        (RING.value(1e6), "never got the last change"),
    ] {
        let complaint = complaint(zone, freeze);
        assert!(complaint.contains(words), "{complaint}");
    }
}

#[test]
fn it_notices_a_missing_a_false_and_a_misplaced_replica() {
    let faults: [(fn(&mut World, Entity), _); 3] = [
        (|world, replica| _ = world.despawn(replica), "has no replica"),
        (|world, replica| _ = world.entity_mut(replica).insert(Coins(1)), "never had"),
        (
            |world, _| {
                let nudge = |mut all: Query<&mut Transform>| {
                    all.iter_mut().for_each(|mut at| at.translation.y += 1.0)
                };
                world.resource_mut::<Schedules>().add_systems(Last, nudge);
            },
            "not on its segment",
        ),
    ];
    for (plant, words) in faults {
        let complaint = complaint(RING, plant);
        assert!(complaint.contains(words), "{complaint}");
    }
}

#[test]
#[should_panic(expected = "out of range or gone, but has a replica")]
fn it_notices_a_ghost() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(());
    let replica = sim.replica(player, master).unwrap();
    let id = *sim.client(player).get::<NetId>(replica).unwrap();
    let marker = sim.client(player).entity_mut(replica).take::<Replica>().unwrap();
    sim.server().despawn(master);
    sim.run_round();
    sim.client(player).spawn((id, marker));
    sim.run_for(ms(500));
}

#[test]
#[should_panic(expected = "has diverged")]
fn it_notices_a_replica_that_is_within_its_bounds_but_never_catches_up() {
    let (mut sim, _, _) = one_player(&[Zone::within(1.0), RING.time(ms(60_000))]);
    let master = sim.master((at(5.0), Health(0)));
    sim.set(master, Health(1));
    sim.assert_converges();
}

#[test]
#[should_panic(expected = "zone with no bounds")]
fn it_allows_a_lost_packet_one_resend_and_no_more() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(30)));
    let replica = sim.replica(player, master).unwrap();
    sim.client(player).insert_resource(Planted(replica));
    freeze(sim.client(player), replica);
    sim.hold(player);
    sim.set(master, Health(31));
    sim.run_round();
    sim.release(player);
    sim.run_for(ms(700));
}

#[test]
fn it_soon_notices_a_frozen_replica_on_a_busy_link_that_loses_a_third() {
    for seed in 0..7 {
        let mut sim = watched(Simulation::new(seed, game));
        let (player, avatar) = sim.player(distant().with_loss(0.3), AURA);
        let master = sim.master((at(5.0), Health(30)));
        let replica = sim.replica(player, master).unwrap();
        sim.client(player).insert_resource(Planted(replica));
        freeze(sim.client(player), replica);
        sim.tolerate_violations();
        let mut health = 30;
        let took = sim.run_until(|sim| {
            health += 1;
            sim.set(master, Health(health));
            sim.submit(player, avatar, Glide(Vec3::ZERO));
            sim.checker().violation_count() > 0
        });
        assert!(took < ms(1_500), "{took:?}");
    }
}

#[test]
#[should_panic(expected = "by a clock that is")]
fn it_notices_a_wrong_clock() {
    let (mut sim, player, _) = one_player(AURA);
    let stop_the_clock = |mut clock: ResMut<WorldClock>| *clock = default();
    sim.client(player).resource_mut::<Schedules>().add_systems(Last, stop_the_clock);
    sim.run_for(ms(500));
}

#[test]
fn it_notices_what_should_have_been_hidden() {
    let expectations: [(fn(&mut Simulation), _); 3] = [
        (
            |sim| sim.watch_with(Watch::<Health>::default().to_controller()),
            "hidden from this client",
        ),
        (
            |sim| sim.watch_with(Watch::<Health>::default().in_inner_zones(1)),
            "hidden from this client",
        ),
        (
            |sim| sim.watch_veto(|world, _, master| world.get::<Health>(master).is_some()),
            "but has a replica",
        ),
    ];
    for (expect, words) in expectations {
        let (mut sim, _, _) = one_player(&[Zone::within(1.0), RING]);
        sim.tolerate_violations();
        expect(&mut sim);
        sim.server().spawn((Replicated, at(50.0), Health(1)));
        sim.run_for(ms(500));
        assert!(sim.checker().violations()[0].to_string().contains(words));
    }
}

#[test]
fn a_long_frame_is_allowed_for_as_long_as_the_entry_that_it_held_up_keeps_being_lost() {
    let (mut sim, player, _) = one_player(AURA);
    sim.set_frame(ms(20));
    sim.run_round();
    let prop = sim.server().spawn((Replicated, at(1.0))).id();
    sim.set_link(player, perfect().with_loss(1.0));
    for (frame, time) in [(20, 40), (150, 150), (20, 1_500)] {
        sim.set_frame(ms(frame));
        sim.run_for(ms(time));
    }
    assert_eq!(sim.replica(player, prop), None);
    sim.set_link(player, perfect());
    sim.assert_converges();
}
