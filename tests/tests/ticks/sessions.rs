//! Ticks on a host, through pauses, hitches and reconnections, and on a narrow link.

use crate::game::*;

#[test]
fn a_host_plays_with_no_delay_steers_bots_and_draws_between_ticks() {
    let mut sim = Simulation::hosted(1, game);
    sim.set_frame(Duration::from_secs(1) / 240);
    let world = sim.server();
    let host = world.query_filtered::<Entity, With<LocalClient>>().single(world).unwrap();
    let avatar = world
        .spawn((Replicated, hero(), at(0.0), ControlledBy(host), Pivot::of(host), zones()))
        .id();
    let bot = world
        .spawn((Replicated, hero(), Transform::from_xyz(0.0, 5.0, 0.0), Hitbox::sphere(0.5)))
        .id();
    let (guest, _) = sim.player(link(100, 0.0), Vec3::Y * 20.0);
    sim.hero(avatar).ammunition = 1;
    press(sim.server(), avatar, Fire(Dir3::Y));
    press(sim.server(), avatar, Throw);
    press(sim.server(), bot, Jump);
    sim.run_for(FRAME);
    assert_eq!((heard(sim.server()).hits, sim.hero(bot).jumps.len()), (1, 1));

    sim.server().insert_resource(Stick(Vec3::X));
    set(sim.server(), bot, Stick(Vec3::NEG_X));
    sim.run_for(ms(500));
    let drawn =
        |sim: &mut Simulation| sim.server().get::<GlobalTransform>(avatar).unwrap().translation().x;
    for _ in 0..40 {
        let before = drawn(&mut sim);
        sim.step();
        assert_within(&[(drawn(&mut sim) - before) * 240.0], 0.99 * SPEED, 1.01 * SPEED);
    }
    assert!(sim.drawn(guest, avatar).x > 2.0 && sim.drawn(guest, bot).x < -2.0);
    assert_eq!(heard(sim.client(guest)).bullets, 1);
    sim.assert_no_errors(guest);
}

#[test]
fn a_pause_stops_both_timelines_and_shows_what_the_server_changes_meanwhile() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    let mover = sim.master((at(20.0), Velocity(Vec3::Y)));
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(500));
    sim.server().resource_mut::<Time<Virtual>>().pause();
    let tick = sim.server().resource::<WorldTick>().get();
    sim.run_for(ms(1_000));
    sim.hero(avatar).coins = 5;
    sim.press(player, avatar, Jump);
    sim.run_for(ms(1_000));
    for master in [avatar, mover] {
        assert_within(
            &[sim.drawn(player, master).distance(sim.place(master).translation)],
            0.0,
            0.02,
        );
    }
    assert_eq!(sim.seen::<Hero>(player, avatar).unwrap().coins, 5);

    sim.server().resource_mut::<Time<Virtual>>().unpause();
    sim.run_for(ms(2_000));
    assert_within(&[(sim.server().resource::<WorldTick>().get() - tick) as f32], 118.0, 123.0);
    assert_eq!(
        (sim.timeline(player, avatar), sim.hero(avatar).jumps.len()),
        (Timeline::Predicted, 0)
    );
    assert_within(&sim.steps(player, avatar, 60), 0.11, 0.15);
    sim.assert_no_errors(player);
}

#[test]
fn ticks_follow_the_servers_speed() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    sim.hold_stick(player, Vec3::X);
    sim.server().resource_mut::<Time<Virtual>>().set_relative_speed(0.5);
    sim.run_for(ms(3_000));
    let rollbacks = stats(sim.client(player)).rollbacks;
    assert_within(&sim.steps(player, avatar, 120), 0.055, 0.075);
    assert_eq!(stats(sim.client(player)).rollbacks, rollbacks);
}

#[test]
fn a_long_hitch_sends_no_tick_back_and_loses_no_press() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    let tick = |sim: &mut Simulation| sim.client(player).resource::<WorldTick>().get();
    let before = tick(&mut sim);
    sim.press(player, avatar, Jump);
    sim.set_frame(ms(1_500));
    sim.step();
    sim.set_frame(FRAME);
    for _ in 0..180 {
        let last = tick(&mut sim);
        sim.step();
        assert!(tick(&mut sim) >= last);
    }
    assert_within(&[(tick(&mut sim) - before) as f32], 260.0, 280.0);
    assert_eq!(sim.hero(avatar).jumps.len(), 1);
    sim.run_for(ms(3_000));
    assert_within(&[stats(sim.client(player)).buffered_inputs as f32], 1.0, 4.0);
}

#[test]
fn prediction_goes_on_after_the_latency_rises_and_after_a_reconnection() {
    let (mut sim, player, avatar) = one_player(link(0, 0.0));
    let assert_is_predicted = |sim: &mut Simulation| {
        sim.run_for(ms(2_000));
        let rollbacks = stats(sim.client(player)).rollbacks;
        for frame in 0..90 {
            sim.hold_stick(player, Vec3::X * (frame as f32 / 5.0).sin());
            sim.step();
        }
        sim.hold_stick(player, Vec3::ZERO);
        sim.run_for(ms(600));
        assert_eq!(stats(sim.client(player)).rollbacks, rollbacks);
        assert_eq!(sim.timeline(player, avatar), Timeline::Predicted);
        assert_eq!(sim.drawn(player, avatar), sim.place(avatar).translation);
    };
    sim.set_link(player, link(300, 0.0));
    assert_is_predicted(&mut sim);

    sim.set_link(player, link(100, 1.0));
    sim.run_until(|sim| sim.role(player) == Role::Idle);
    sim.rejoin(player, link(100, 0.0));
    assert_is_predicted(&mut sim);
    sim.assert_no_errors(player);
}

#[test]
fn on_a_narrow_link_snapshots_slow_down_and_the_rounds_still_arrive() {
    let (mut sim, player, _) = one_player(link(100, 0.0).with_bandwidth(12_000));
    sim.tolerate_violations();
    for nth in 0..80 {
        sim.server().spawn((
            Replicated,
            at(10.0 + nth as f32 / 2.0),
            Velocity(vec3(0.0, 0.5, 0.3)),
        ));
    }
    sim.run_for(ms(6_000));
    let before = sim.bytes_to(player);
    let far = sim.master(at(200.0));
    sim.run_for(ms(3_000));
    assert!(sim.bytes_to(player) - before < 4 * 12_000, "{}", sim.bytes_to(player) - before);
    assert!(sim.replica(player, far).is_some());
}
