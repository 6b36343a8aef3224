//! Each bound sends an update when it must, and not before.

use bevy::ecs::system::RunSystemOnce;
use bevy_ambit::inspect::Inspector;

use crate::game::*;

/// The values that a replica takes in four seconds, while its master counts fixed ticks.
fn values_seen(
    zone: Zone,
    frame_ms: u64,
    prepare: impl FnOnce(&mut Simulation, Player),
) -> Vec<i32> {
    let mut sim = simulate_with(|app| {
        app.insert_resource(Time::<Fixed>::from_hz(50.0)).add_systems(
            FixedUpdate,
            |mut counters: Query<&mut Health, (With<Owned>, With<Label>)>| {
                counters.iter_mut().for_each(|mut health| health.0 += 1);
            },
        );
    });
    let (player, _) = sim.player(perfect(), &[Zone::within(1.0), zone]);
    let master = sim.master((at(50.0), Health(0)));
    prepare(&mut sim, player);
    sim.run_round();
    sim.set_frame(ms(frame_ms));
    sim.set(master, Label("counting".into()));
    let mut values = Vec::new();
    for _ in 0..4_000 / frame_ms {
        sim.step();
        values.push(sim.seen::<Health>(player, master).unwrap().0);
    }
    values.dedup();
    values.retain(|value| *value > 0);
    values
}

#[track_caller]
fn assert_steps_of(values: &[i32], step: i32) {
    assert!(
        values.len() > 3 && values.windows(2).all(|pair| pair[1] - pair[0] == step),
        "{values:?}"
    );
}

const RING: Zone = Zone::within(100.0);

#[test]
fn a_zone_with_no_bounds_updates_in_every_round() {
    assert_steps_of(&values_seen(RING, 20, |_, _| {}), 5);
}

#[test]
fn the_time_bound_sends_in_the_last_round_that_keeps_it() {
    assert_steps_of(&values_seen(RING.time(ms(500)), 20, |_, _| {}), 25);
    assert_steps_of(&values_seen(RING.time(ms(100)), 20, |_, _| {}), 5);
}

#[test]
fn the_sequence_bound_counts_fixed_ticks_at_any_frame_rate() {
    for frame_ms in [4, 20, 100] {
        assert_steps_of(&values_seen(RING.sequence(15), frame_ms, |_, _| {}), 20);
        assert_steps_of(&values_seen(RING.sequence(14), frame_ms, |_, _| {}), 15);
    }
}

#[test]
fn many_changes_within_one_fixed_tick_count_once() {
    let (mut sim, player, _) = one_player(&[RING.sequence(20)]);
    let master = sim.master((at(50.0), Health(0)));
    sim.run_round();
    sim.set_frame(ms(2));
    // 150 changes in 300 ms, which is under 20 of Bevy's default ticks.
    for health in 1..=150 {
        sim.set(master, Health(health));
        sim.step();
    }
    assert_eq!(sim.seen(player, master), Some(&Health(0)));
}

#[test]
fn the_value_bound_uses_the_games_divergence() {
    assert_steps_of(&values_seen(RING.value(32.0), 20, |_, _| {}), 35);
}

#[test]
fn the_first_bound_to_be_reached_sends() {
    assert_steps_of(&values_seen(RING.time(ms(900)).sequence(40).value(12.0), 20, |_, _| {}), 15);
}

#[test]
fn with_two_pivots_any_zone_that_holds_the_entity_can_make_it_due() {
    let add_pivot = |sim: &mut Simulation, player| {
        let client = sim.client_entity(player);
        sim.server().spawn((
            at(-40.0),
            Pivot::of(client),
            ConsistencyZones::new([RING.time(ms(200))]),
        ));
    };
    assert_steps_of(&values_seen(RING.time(ms(1_000)), 20, add_pivot), 10);
}

#[test]
fn a_change_that_no_bound_asks_for_arrives_once_it_has_settled() {
    let (mut sim, player, _) = one_player(&[RING.value(1e6)]);
    let master = sim.master((at(50.0), Health(0), Coins(0)));
    sim.set(master, Coins(1));
    let mut health = 0;
    let took = sim.run_until(|sim| {
        // Another component that never settles must not hold it back.
        health += 1;
        sim.set(master, Health(health));
        sim.seen(player, master) == Some(&Coins(1))
    });
    assert!((ms(1_000)..=ms(1_200)).contains(&took), "{took:?}");
}

#[test]
fn moving_into_a_stricter_zone_sends_what_was_held_back() {
    let (mut sim, player, avatar) = one_player(&[Zone::within(10.0), RING.time(ms(9_000))]);
    let master = sim.master((at(50.0), Health(0)));
    let (client, id) = (sim.client_entity(player), *sim.server().get::<NetId>(master).unwrap());
    let inspect = move |inspector: Inspector| inspector.replicas(client).find(|it| it.id == id);
    // From the first inspection on, the server keeps the values that it has sent.
    sim.server().run_system_once(inspect).unwrap();
    sim.set(master, Health(7));
    sim.run_for(ms(2_000));
    assert_eq!(sim.seen(player, master), Some(&Health(0)));

    let status = sim.server().run_system_once(inspect).unwrap().unwrap();
    assert_eq!(
        (status.staleness.time, status.staleness.sequence, status.staleness.value),
        (ms(1_980), 1, 7.0)
    );
    assert_eq!(status.bounds.time, Some(ms(9_000)));

    sim.set(avatar, at(45.0));
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Health(7)));
}

#[test]
fn rounds_keep_their_own_rate() {
    for frame_ms in [3, 17, 70] {
        let mut sim = simulate();
        sim.set_frame(ms(frame_ms));
        sim.run_for(ms(5_000));
        assert!((50..=51).contains(&stats(sim.server()).rounds), "{}", stats(sim.server()).rounds);
    }
}

#[test]
fn a_second_pivot_with_a_long_time_bound_does_not_delay_what_has_settled() {
    let (mut sim, player, _) = one_player(&[RING.value(50.0)]);
    let client = sim.client_entity(player);
    sim.server().spawn((
        at(0.0),
        Pivot::of(client),
        ConsistencyZones::new([RING.time(ms(15_000))]),
    ));
    let master = sim.master((at(5.0), Health(1)));
    sim.set(master, Health(2));
    assert!(sim.run_until(|sim| sim.seen(player, master) == Some(&Health(2))) <= ms(1_200));
}
