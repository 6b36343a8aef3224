//! The server's pause and speed, and games that ease between fixed ticks.

use crate::{game::*, sockets::Lan};

/// A far zone, which holds an ordinary change back for a long time.
const LAX: &[Zone] = &[Zone::within(1_000.0).time(ms(9_000))];

fn time(world: &mut World) -> Mut<'_, Time<Virtual>> {
    world.resource_mut()
}

fn truth(sim: &mut Simulation, master: Entity) -> f32 {
    sim.server().get::<Transform>(master).unwrap().translation.x
}

/// How far a master moves in a second, on the server and then for each player.
fn speeds<const N: usize>(sim: &mut Simulation, players: [Player; N], master: Entity) -> Vec<f32> {
    let places = |sim: &mut Simulation| {
        let mut places = vec![truth(sim, master)];
        places.extend(players.map(|player| sim.position(player, master).x));
        places
    };
    let before = places(sim);
    sim.run_for(ms(1_000));
    places(sim).iter().zip(before).map(|(after, before)| after - before).collect()
}

#[track_caller]
fn assert_near(values: &[f32], expected: f32, tolerance: f32) {
    let is_near = |value: &f32| (value - expected).abs() <= tolerance;
    assert!(values.iter().all(is_near), "{values:?} is not {expected}");
}

/// Has a system set a master moving along x for ever.
fn launch(sim: &mut Simulation, master: Entity, speed: f32) {
    let now = sim.server().resource::<WorldClock>().now();
    let motion = *sim.server().get::<Motion>(master).unwrap();
    sim.set(master, motion.through(motion.position_at(now), Vec3::X * speed, now).unwrap());
}

#[test]
fn all_that_moves_follows_the_servers_time_at_once_whatever_the_bounds_and_the_clients_time() {
    for mover in ["glide", "frames", "ticks"] {
        let (mut sim, player, _) = one_player(LAX);
        time(sim.client(player)).set_relative_speed(3.0);
        let master = sim.master(at(1.0));
        match mover {
            "glide" => launch(&mut sim, master, 10.0),
            "frames" => sim.set(master, Drift(Vec3::X * 10.0)),
            _ => sim.set(master, FixedDrift(Vec3::X * 10.0)),
        }
        sim.run_for(ms(200));
        for speed in [0.0, 1.0, 0.5, 0.0, 2.0, 1.0] {
            if speed == 0.0 {
                time(sim.server()).pause();
            } else {
                time(sim.server()).unpause();
                time(sim.server()).set_relative_speed(speed);
            }
            sim.run_for(ms(140));
            // The server's own position trails by up to a tick.
            let tolerance = if mover == "ticks" && speed != 0.0 { 0.16 } else { 0.01 };
            assert_near(&speeds(&mut sim, [player], master), 10.0 * speed, tolerance);
            // The client's clock is half a frame out.
            let lag = 0.1 * speed + 2.0 * tolerance;
            assert_near(&[sim.position(player, master).x], truth(&mut sim, master), lag);
        }
    }
}

#[test]
fn a_glide_with_an_end_covers_the_same_distance_and_its_motion_stays_right() {
    let (mut sim, player, avatar) = one_player(AURA);
    sim.submit(player, avatar, Glide(Vec3::X * 10.0));
    sim.run_for(ms(500));
    let motion = |sim: &Simulation| *sim.seen::<Motion>(player, avatar).unwrap();
    let now = |sim: &mut Simulation| sim.server().resource::<WorldClock>().now();

    time(sim.server()).pause();
    let paused_at = (now(&mut sim), truth(&mut sim, avatar));
    sim.run_for(ms(5_000));
    let later = now(&mut sim);
    assert_eq!(later, paused_at.0 + ms(5_000));
    assert_near(&[motion(&sim).position_at(later).x], paused_at.1, 1e-4);
    assert_eq!((motion(&sim).velocity_at(later), motion(&sim).end()), (Vec3::ZERO, None));
    assert_eq!(motion(&sim).game_velocity_at(later), Vec3::X * 10.0);

    time(sim.server()).unpause();
    time(sim.server()).set_relative_speed(0.5);
    sim.run_round();
    assert_eq!(motion(&sim).velocity_at(now(&mut sim)), Vec3::X * 5.0);
    let end = motion(&sim).end().unwrap();
    sim.run_until(|sim| truth(sim, avatar) > 19.999);
    assert!(now(&mut sim).abs_diff(end) < ms(20));
    sim.run_for(ms(500));
    assert_near(&[truth(&mut sim, avatar), sim.position(player, avatar).x], 20.0, 0.001);
}

#[test]
fn a_glide_is_predicted_at_the_servers_speed_and_one_begun_in_a_pause_waits() {
    for evaluation in EVALUATIONS {
        let mut sim = simulate_with(evaluated_by(evaluation));
        time(sim.server()).pause();
        time(sim.server()).set_relative_speed(0.5);
        let (player, avatar) = sim.player(distant(), AURA);
        sim.submit(player, avatar, Glide(Vec3::X * 10.0));
        for _ in 0..50 {
            sim.step();
            assert_eq!((sim.position(player, avatar).x, truth(&mut sim, avatar)), (0.0, 0.0));
        }
        time(sim.server()).unpause();
        sim.run_for(ms(5_000));
        assert_near(&[truth(&mut sim, avatar), sim.position(player, avatar).x], 20.0, 0.001);

        sim.submit(player, avatar, Glide(Vec3::X * 10.0));
        sim.step();
        assert_near(&speeds(&mut sim, [player], avatar)[1..], 5.0, 0.01);
        assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed, Outcome::Confirmed]);
    }
}

#[test]
fn a_glide_that_crosses_a_pause_on_the_wire_is_corrected_and_its_client_is_not_blamed() {
    for evaluation in EVALUATIONS {
        for frames_before in [0, 4, 8, 12] {
            let mut sim = simulate_with(move |app| {
                evaluated_by(evaluation)(app);
                app.world_mut().resource_mut::<AmbitSettings>().audit_share = 1.0;
                app.add_observer(
                    |_: On<bevy_ambit::EvaluationMismatch>, mut heard: ResMut<Heard>| {
                        heard.errors.push("a mismatch".into());
                    },
                );
            });
            let (player, avatar) = sim.player(distant(), AURA);
            sim.submit(player, avatar, Glide(Vec3::X * 10.0));
            sim.run_for(ms(20) * frames_before);
            time(sim.server()).pause();
            sim.run_for(ms(1_000));
            assert_near(&speeds(&mut sim, [player], avatar), 0.0, 0.0);
            time(sim.server()).unpause();
            sim.run_for(ms(2_500));
            assert_near(&[truth(&mut sim, avatar), sim.position(player, avatar).x], 20.0, 0.001);
            assert_eq!(heard(sim.server()).errors, [""; 0]);
        }
    }
}

#[test]
fn a_player_who_joins_in_a_long_pause_sees_a_glide_wait_and_go_on() {
    let mut sim = simulate();
    time(sim.server()).pause();
    let master = sim.master(at(1.0));
    launch(&mut sim, master, 10.0);
    sim.run_for(ms(5_000));
    let (player, _) = sim.player(perfect(), LAX);
    assert_eq!((truth(&mut sim, master), sim.position(player, master).x), (1.0, 1.0));
    time(sim.server()).unpause();
    sim.run_for(ms(140));
    assert_near(&speeds(&mut sim, [player], master), 10.0, 0.01);
}

#[test]
fn a_stop_that_the_bounds_hold_back_is_sent_at_a_pause() {
    let (mut sim, player, _) = one_player(LAX);
    let master = sim.master((at(1.0), Drift(Vec3::X * 10.0)));
    sim.run_until(|sim| sim.position(player, master).x > 5.0);
    sim.server().entity_mut(master).remove::<Drift>();
    sim.run_for(ms(500));
    assert!(sim.position(player, master).x > truth(&mut sim, master) + 4.0);
    time(sim.server()).pause();
    sim.run_for(ms(240));
    assert_near(&[sim.position(player, master).x], truth(&mut sim, master), 0.01);
}

#[test]
fn a_client_forgets_the_pause_of_a_server_that_has_restarted() {
    let (mut sim, player, _) = one_player(AURA);
    time(sim.server()).pause();
    sim.run_for(ms(500));
    sim.leave(player);
    sim.run_for(ms(100));
    sim.restart_server();
    sim.rejoin(player, distant());
    let client = sim.client_entity(player);
    let avatar = sim.master((at(0.0), ControlledBy(client)));
    sim.submit(player, avatar, Glide(Vec3::X * 10.0));
    sim.step();
    assert!(sim.position(player, avatar).x > 0.1);
}

#[test]
fn a_glide_ignores_the_clamp_on_long_frames() {
    let mut sim = simulate();
    let master = sim.master(at(0.0));
    launch(&mut sim, master, 10.0);
    sim.set_frame(ms(1_000));
    assert_near(&speeds(&mut sim, [], master), 10.0, 0.01);
}

#[test]
fn what_a_system_moves_on_real_time_goes_on_through_a_pause() {
    let mut sim = simulate_with(|app| {
        let fly = |mut drones: Query<&mut Transform, With<Label>>, time: Res<Time<Real>>| {
            for mut at in &mut drones {
                at.translation.x += 10.0 * time.delta_secs();
            }
        };
        app.add_systems(Update, fly.run_if(serving));
    });
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master((at(0.0), Label("drone".into())));
    time(sim.server()).pause();
    sim.run_for(ms(300));
    assert_near(&speeds(&mut sim, [player], master), 10.0, 0.01);
}

#[test]
fn a_granted_entity_moves_in_its_clients_time_and_is_not_overruled() {
    let (mut sim, player, avatar) = one_player(AURA);
    let client = sim.client_entity(player);
    sim.set(avatar, Grant::to(client).of::<Motion>());
    sim.run_for(ms(300));
    let replica = sim.replica(player, avatar).unwrap();
    sim.client(player).entity_mut(replica).insert(Drift(Vec3::X * 10.0));
    sim.run_for(ms(300));
    time(sim.server()).set_relative_speed(0.5);
    assert_near(&speeds(&mut sim, [player], avatar), 10.0, 0.01);
}

#[test]
fn a_straight_walker_stays_free_when_the_timestep_changes() {
    let (mut sim, player, _) = one_player(&[Zone::everywhere()]);
    let master = sim.master((at(0.0), FixedDrift(Vec3::X * 10.0)));
    sim.run_for(ms(500));
    let updated = sim.seen::<Replica>(player, master).unwrap().updated_at();
    for hertz in [20.0, 128.0, 5.0] {
        sim.server().resource_mut::<Time<Fixed>>().set_timestep_hz(hertz);
        sim.run_for(ms(1_000));
    }
    assert_eq!(sim.seen::<Replica>(player, master).unwrap().updated_at(), updated);
}

/// A body that moves along x in fixed ticks, and is drawn between them.
#[derive(Component, Default)]
struct Eased {
    speed: f32,
    previous: f32,
    current: f32,
}

fn restore(mut bodies: Query<(&mut Transform, &Eased)>) {
    for (mut at, body) in &mut bodies {
        at.translation.x = body.current;
    }
}

fn advance(mut bodies: Query<&mut Eased>, time: Res<Time>) {
    for mut body in &mut bodies {
        body.previous = body.current;
        body.current += body.speed * time.delta_secs();
    }
}

/// Draws each body `AHEAD` ticks ahead of where interpolation would.
fn ease<const AHEAD: u8>(mut bodies: Query<(&mut Transform, &Eased)>, time: Res<Time<Fixed>>) {
    for (mut at, body) in &mut bodies {
        let share = time.overstep_fraction() + f32::from(AHEAD);
        at.translation.x = body.previous.lerp(body.current, share);
    }
}

#[test]
fn a_body_that_is_eased_between_ticks_is_drawn_smoothly_and_costs_no_bytes() {
    const AFTER_TICKS: RunFixedMainLoopSystems = RunFixedMainLoopSystems::AfterFixedMainLoop;
    fn physics(app: &mut App) -> &mut App {
        app.add_systems(FixedUpdate, (advance, restore).chain())
    }
    let games: [(&str, fn(&mut App) -> &mut App); 4] = [
        ("interpolated", |app| {
            physics(app).add_systems(RunFixedMainLoop, ease::<0>.in_set(AFTER_TICKS))
        }),
        ("extrapolated", |app| {
            physics(app).add_systems(RunFixedMainLoop, ease::<1>.in_set(AFTER_TICKS))
        }),
        ("eased late", |app| {
            physics(app).add_systems(PostUpdate, ease::<0>.after(AmbitSystems::Smooth))
        }),
        ("with a position of its own", |app| {
            app.add_systems(FixedUpdate, advance).add_systems(Update, ease::<0>)
        }),
    ];
    for (name, game) in games {
        for (frame, hertz) in [(ms(7), 64.0), (ms(20), 64.0), (ms(17), 20.0)] {
            let mut sim = simulate_with(move |app| {
                game(app)
                    .add_plugins(TransformPlugin)
                    .insert_resource(Time::<Fixed>::from_hz(hertz));
            });
            let (player, _) = sim.player(perfect(), &[Zone::everywhere()]);
            let master = sim.master(at(0.0));
            sim.set_frame(frame);
            if name == "eased late" {
                // The checker would take the eased position for the master's.
                sim.tolerate_violations();
            }
            sim.set(master, Eased { speed: 20.0, ..default() });
            sim.run_for(ms(1_000));
            let updated = sim.seen::<Replica>(player, master).unwrap().updated_at();
            let drawn = |sim: &Simulation| {
                sim.seen::<GlobalTransform>(player, master).unwrap().translation().x
            };
            for _ in 0..100 {
                let before = drawn(&sim);
                sim.step();
                let speed = (drawn(&sim) - before) / frame.as_secs_f32();
                assert!((speed - 20.0).abs() < 0.5, "{name}, {frame:?}: {speed}");
                let error = (drawn(&sim) - truth(&mut sim, master)).abs();
                assert!(error < 20.0 / hertz as f32 + 0.22, "{name}, {frame:?}: {error}");
            }
            let last_updated = sim.seen::<Replica>(player, master).unwrap().updated_at();
            assert_eq!(last_updated, updated, "{name}, {frame:?}");

            sim.server().get_mut::<Eased>(master).unwrap().speed = 0.0;
            sim.run_for(ms(500));
            assert_near(&[sim.position(player, master).x], truth(&mut sim, master), 0.011);
        }
    }
}

#[test]
fn a_server_that_was_paused_and_then_a_client_with_a_grant_does_not_tell_of_its_old_pause() {
    let mut lan = Lan::default();
    let [host, other, guest] = [(); 3].map(|()| lan.add(|_| {}));
    let give = |world: &mut World, bundle: fn(&mut EntityWorldMut, Entity)| {
        let client = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
        bundle(&mut world.spawn((Replicated, at(0.0), Health(1))), client);
    };
    lan.listen(host, "127.0.0.1:0");
    time(lan.world(host)).pause();
    lan.run_for(ms(500));
    lan.command(host, |commands| commands.disconnect());
    let address = lan.listen(other, "127.0.0.1:0");
    assert!(lan.connect(host, address));
    time(lan.world(host)).unpause();
    give(lan.world(other), |it, client| {
        it.insert((ControlledBy(client), Grant::to(client).of::<Health>()));
    });
    lan.run_for(ms(500));
    lan.command(host, |commands| commands.disconnect());

    let address = lan.listen(host, "127.0.0.1:0");
    assert!(lan.connect(guest, address));
    give(lan.world(host), |it, client| _ = it.insert(ControlledBy(client)));
    lan.run_for(ms(500));
    let world = lan.world(guest);
    let avatar = world.query_filtered::<Entity, With<Controlled>>().single(world).unwrap();
    Simulation::submit_in(world, avatar, Glide(Vec3::X));
    lan.run_for(ms(500));
    assert_eq!(heard(lan.world(guest)).outcomes, [Outcome::Confirmed]);
}
