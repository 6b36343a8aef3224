//! Which entities a client has.

use crate::game::*;

#[test]
fn an_entity_that_dithers_at_the_edge_does_not_flicker() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(at(101.0));
    assert_eq!(sim.replica(player, master), None);
    for x in [99.0, 101.0].repeat(10) {
        sim.set(master, at(x));
        sim.run_round();
    }
    let heard_so_far = heard(sim.client(player));
    assert_eq!((heard_so_far.entered, heard_so_far.left), (2, 0));
    sim.set(master, at(106.0));
    sim.run_round();
    assert_eq!(sim.replica(player, master), None);
}

#[test]
fn an_entity_that_leaves_and_returns_has_one_replica_that_still_updates() {
    for (link, rounds_away) in
        [(perfect(), 0), (perfect(), 1), (distant(), 0), (distant(), 1), (distant(), 2)]
    {
        let mut sim = simulate();
        let (player, _) = sim.player(link, AURA);
        let master = sim.master((at(5.0), Health(1)));
        sim.run_round();
        sim.set(master, at(500.0));
        sim.step();
        (0..rounds_away).for_each(|_| sim.run_round());
        sim.set(master, at(5.0));
        sim.run_round();
        sim.set(master, Health(2));
        sim.run_for(ms(500));

        let world = sim.client(player);
        assert_eq!(world.query::<&Health>().iter(world).collect::<Vec<_>>(), [&Health(2)]);
        assert_eq!(heard(world).left, usize::from(rounds_away > 0));
    }
}

#[test]
fn passing_between_overlapping_pivots_keeps_the_replica() {
    let (mut sim, player, _) = one_player(AURA);
    let client = sim.client_entity(player);
    sim.server().spawn((
        at(190.0),
        Pivot::of(client),
        ConsistencyZones::new([Zone::within(100.0)]),
    ));
    let master = sim.master(at(0.0));
    let replica = sim.replica(player, master);
    sim.set(master, Drift(Vec3::X * 100.0));
    sim.run_for(ms(2_500));
    assert!(sim.position(player, master).x > 240.0);
    assert_eq!(sim.replica(player, master), replica);
    assert_eq!(heard(sim.client(player)).left, 0);
}

#[test]
fn a_despawn_is_sent_only_to_a_client_that_has_the_entity() {
    let (mut sim, player, _) = one_player(AURA);
    let [never_seen, no_longer_seen, being_lost] = [500.0, 5.0, 5.0].map(|x| sim.master(at(x)));
    sim.set(no_longer_seen, at(500.0));
    sim.run_for(ms(2_000));

    // The client's pings are lost meanwhile, so that every packet to it is state.
    sim.set_link(player, perfect().with_loss(1.0));
    sim.step();
    let before = sim.bytes_to(player);
    sim.server().despawn(never_seen);
    sim.server().despawn(no_longer_seen);
    sim.run_for(ms(300));
    assert_eq!(sim.bytes_to(player), before);

    sim.run_round();
    sim.hold(player);
    sim.set(being_lost, at(500.0));
    sim.step();
    sim.server().despawn(being_lost);
    sim.run_round();
    let [removal] = <[_; 1]>::try_from(sim.release(player)).unwrap();
    sim.set_link(player, perfect());
    sim.deliver(player, removal);
    sim.step();
    assert_eq!(heard(sim.client(player)).left, 2);
}

#[test]
fn shape_and_axes_decide_what_is_in_range() {
    let points = [
        vec3(80.0, 80.0, 0.0),
        vec3(0.0, 0.0, 150.0),
        vec3(0.0, 150.0, 0.0),
        vec3(50.0, 50.0, 50.0),
    ];
    for (shape, axes, expected) in [
        (ZoneShape::Round, ZoneAxes::Xyz, [false, false, false, true]),
        (ZoneShape::Square, ZoneAxes::Xyz, [true, false, false, true]),
        (ZoneShape::Round, ZoneAxes::Xy, [false, true, false, true]),
        (ZoneShape::Round, ZoneAxes::Xz, [true, false, true, true]),
    ] {
        let (mut sim, player, avatar) = one_player(AURA);
        sim.set(
            avatar,
            ConsistencyZones::new([Zone::within(100.0)]).with_shape(shape).with_axes(axes),
        );
        let masters = points.map(|point| sim.master(Transform::from_translation(point)));
        assert_eq!(
            masters.map(|master| sim.replica(player, master).is_some()),
            expected,
            "{shape:?} {axes:?}"
        );
    }
}

#[test]
fn zones_change_at_run_time_and_the_last_may_be_infinite() {
    let (mut sim, player, avatar) = one_player(AURA);
    let far = sim.master(at(9e8));
    // Long enough for the index to file it among the entities at rest.
    sim.run_for(ms(3_000));
    let wide = ConsistencyZones::new([Zone::within(1.0), Zone::everywhere().time(ms(1_000))]);
    sim.set(avatar, wide.clone());
    sim.run_round();
    assert!(sim.replica(player, far).is_some());
    assert_eq!(sim.seen(player, avatar), Some(&wide));

    sim.server().entity_mut(avatar).remove::<Pivot>();
    sim.run_round();
    assert_eq!(sim.replica(player, far), None);
    assert!(sim.replica(player, avatar).is_some(), "what a client controls is always in view");
}
