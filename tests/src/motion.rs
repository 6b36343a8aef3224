//! Dead reckoning, the clock, smoothing and teleports.

use crate::game::*;

/// With `GlobalTransform`, which is what a renderer would draw.
fn drawn_player(link: LinkConditions, zones: &[Zone]) -> (Simulation, Player, Entity) {
    let mut sim = simulate_with(|app| _ = app.add_plugins(TransformPlugin));
    let (player, avatar) = sim.player(link, zones);
    (sim, player, avatar)
}

fn drawn(sim: &Simulation, player: Player, master: Entity) -> Vec3 {
    sim.seen::<GlobalTransform>(player, master).unwrap().translation()
}

fn truth(sim: &mut Simulation, master: Entity) -> Vec3 {
    sim.server().get::<Transform>(master).unwrap().translation
}

#[test]
fn a_straight_walker_costs_no_bytes_whether_it_moves_in_frames_or_ticks() {
    let velocity = vec3(7.3, -3.1, 1.7);
    for (fixed, frame_ms) in [(false, 20), (false, 7), (true, 7), (true, 50)] {
        let (mut sim, player, _) = one_player(&[Zone::everywhere()]);
        let master = sim.master(at(-30.0));
        sim.set_frame(ms(frame_ms));
        if fixed {
            sim.set(master, FixedDrift(velocity))
        } else {
            sim.set(master, Drift(velocity))
        }
        sim.run_for(ms(1_000));
        let updated = sim.seen::<Replica>(player, master).unwrap().updated_at();
        sim.run_for(ms(5_000));
        assert_eq!(
            sim.seen::<Replica>(player, master).unwrap().updated_at(),
            updated,
            "{fixed} {frame_ms}"
        );
        assert!(sim.position(player, master).distance(truth(&mut sim, master)) < 0.35);
    }
}

#[test]
fn the_value_bound_applies_to_the_error_of_the_extrapolation() {
    let (mut sim, player, _) = one_player(&[Zone::everywhere().value(5.0).time(ms(60_000))]);
    let master = sim.master(at(0.0));
    sim.set(master, Drift(Vec3::X * 100.0));
    sim.run_for(ms(500));
    // It goes on covering 100 units a second, but strays from the old line by only 2.
    sim.set(master, Drift(vec3(100.0, 2.0, 0.0)));
    let took = sim.run_until(|sim| sim.position(player, master).y > 0.0);
    assert!((ms(2_500)..=ms(2_620)).contains(&took), "{took:?}");
}

#[test]
fn a_pause_stops_what_moves_in_fixed_ticks() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(at(0.0));
    sim.set(master, FixedDrift(Vec3::X * 10.0));
    sim.run_for(ms(1_000));
    sim.server().resource_mut::<Time<Virtual>>().pause();
    sim.run_for(ms(1_000));
    assert!(sim.position(player, master).distance(truth(&mut sim, master)) < 0.01);
}

#[test]
fn a_client_keeps_the_servers_time_on_a_jittery_link_and_never_goes_back() {
    let mut sim = simulate();
    sim.run_for(ms(3_000));
    let player = sim.join(distant().with_jitter(ms(60)).with_loss(0.1));
    let mut last = sim.client(player).resource::<WorldClock>().now();
    for frame in 0..500 {
        sim.step();
        let now = sim.client(player).resource::<WorldClock>().now();
        assert!(now > last);
        let error = now.abs_diff(sim.server().resource::<WorldClock>().now());
        assert!(error <= if frame < 100 { ms(50) } else { ms(31) }, "{error:?} in frame {frame}");
        last = now;
    }
}

#[test]
fn a_correction_blends_on_screen_and_never_reaches_the_games_transform() {
    // The start of a movement looks like a jump, so it is tried in each frame of a round.
    for phase in 0..5 {
        let (mut sim, player, _) = drawn_player(perfect().with_round_trip(ms(200)), AURA);
        let master = sim.master(at(0.0));
        sim.run_for(ms(1_000 + 20 * phase));
        sim.set(master, Drift(Vec3::X * 20.0));
        let mut last = 0.0;
        let mut largest_correction = 0.0_f32;
        for _ in 0..75 {
            sim.step();
            let x = drawn(&sim, player, master).x;
            assert!(x >= last && x < last + 1.2, "phase {phase}: from {last} to {x}");
            largest_correction = largest_correction.max(sim.position(player, master).x - x);
            last = x;
        }
        assert!(largest_correction > 1.5, "phase {phase}: {largest_correction}");
        assert_eq!(drawn(&sim, player, master), sim.position(player, master));
    }
}

#[test]
fn a_teleport_snaps_when_the_next_move_comes_with_it_or_in_its_place() {
    for lose_the_teleport in [false, true] {
        let (mut sim, player, _) =
            drawn_player(perfect(), &[Zone::within(1.0), Zone::everywhere().value(1.0)]);
        let master = sim.master(at(10.0));
        sim.run_round();
        sim.hold(player);
        sim.server().commands().entity(master).teleport(Vec3::X * 500.0);
        sim.server().flush();
        sim.run_round();
        let teleport = sim.release(player);
        sim.hold(player);
        sim.set(master, Drift(Vec3::X * 50.0));
        sim.run_round();
        let next_move = sim.release(player);

        let packets = teleport.into_iter().filter(|_| !lose_the_teleport).chain(next_move);
        packets.for_each(|packet| sim.deliver(player, packet));
        assert_eq!(drawn(&sim, player, master).x, 10.0);
        sim.step();
        assert!(sim.position(player, master).x > 504.0);
        assert_eq!(drawn(&sim, player, master), sim.position(player, master));
    }
}

#[test]
fn a_teleport_is_sent_whatever_the_bounds() {
    let (mut sim, player, _) = one_player(&[Zone::everywhere().time(ms(9_000))]);
    let master = sim.master(at(10.0));
    sim.server().commands().entity(master).teleport(Vec3::X * 11.0);
    sim.server().flush();
    sim.run_round();
    assert_eq!(sim.position(player, master).x, 11.0);
}

#[test]
fn your_own_move_is_drawn_in_the_frame_that_you_make_it() {
    #[derive(Resource)]
    struct KeyPressed;
    let mut sim = simulate_with(|app| {
        let walk = |avatar: Single<Entity, With<Controlled>>, mut actions: Actions| {
            actions.submit(*avatar, Glide(Vec3::X * 50.0));
        };
        app.add_plugins(TransformPlugin)
            .add_systems(Update, walk.run_if(resource_added::<KeyPressed>));
    });
    let (player, avatar) = sim.player(distant(), AURA);
    sim.run_for(ms(1_000));
    sim.client(player).insert_resource(KeyPressed);
    let sent = sim.bytes_from(player);
    sim.step();
    assert!((drawn(&sim, player, avatar).x - 1.0).abs() < 0.06, "{}", drawn(&sim, player, avatar));
    assert!(sim.bytes_from(player) > sent + 15, "and it leaves in that frame");
    assert_eq!(truth(&mut sim, avatar).x, 0.0);

    sim.run_for(ms(2_500));
    assert_eq!((drawn(&sim, player, avatar).x, truth(&mut sim, avatar).x), (100.0, 100.0));
}

#[test]
fn a_system_can_take_over_from_an_actions_segment() {
    let (mut sim, player, avatar) = one_player(AURA);
    sim.submit(player, avatar, Glide(Vec3::X * 10.0));
    sim.run_for(ms(500));
    sim.set(avatar, at(-40.0));
    sim.run_for(ms(500));
    assert_eq!((truth(&mut sim, avatar).x, sim.position(player, avatar).x), (-40.0, -40.0));
}

#[test]
fn a_masters_own_position_is_not_rounded() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(at(1.234_567));
    assert_eq!(truth(&mut sim, master).x, 1.234_567);
    assert!((sim.position(player, master).x - 1.234_567).abs() < 0.004);
}

#[test]
fn a_glide_in_every_frame_covers_the_whole_distance() {
    for speed in [0.3, 1.4] {
        let (mut sim, player, avatar) = one_player(AURA);
        sim.set_frame(ms(8));
        for _ in 0..500 {
            sim.submit(player, avatar, Glide(Vec3::X * speed));
            sim.step();
        }
        assert!((truth(&mut sim, avatar).x / (4.0 * speed) - 1.0).abs() < 0.005);
    }
}

#[test]
fn an_action_starts_from_where_a_system_has_just_put_the_entity() {
    let (mut sim, player, avatar) = one_player(AURA);
    let npc = sim.master(at(0.0));
    sim.submit(player, avatar, Glide(Vec3::Y));
    sim.step();
    [npc, avatar].into_iter().for_each(|master| sim.set(master, at(50.0)));
    Simulation::submit_in(sim.server(), npc, Glide(Vec3::Y));
    sim.run_for(ms(200));
    for position in [npc, avatar].map(|master| truth(&mut sim, master)) {
        assert!(position.x == 50.0 && position.y > 0.1, "{position}");
    }
}

fn drawn_pose(sim: &Simulation, player: Player, master: Entity) -> Mat3 {
    sim.seen::<GlobalTransform>(player, master).unwrap().affine().matrix3.into()
}

fn matrix(transform: Transform) -> Mat3 {
    transform.compute_affine().matrix3.into()
}

#[test]
fn a_position_that_a_system_sets_far_away_is_never_drawn_in_between() {
    for (speed, is_fixed) in [(0.0, false), (5.0, false), (5.0, true)] {
        let (mut sim, player, _) = drawn_player(distant(), AURA);
        let master = sim.master(at(0.0));
        if is_fixed {
            sim.set(master, FixedDrift(Vec3::X * speed));
        } else {
            sim.set(master, Drift(Vec3::X * speed));
        }
        sim.run_for(ms(500));
        for y in [40.0, 0.0, 40.0, 0.0, 40.0] {
            sim.server().get_mut::<Transform>(master).unwrap().translation.y = y;
            for _ in 0..26 {
                sim.step();
                let shown = drawn(&sim, player, master).y;
                assert!(shown.abs() < 0.1 || (shown - 40.0).abs() < 0.1, "{speed}: {shown}");
            }
            assert!((drawn(&sim, player, master).y - y).abs() < 0.1);
        }
    }
}

#[test]
fn a_pose_that_jumps_is_never_drawn_in_between() {
    let start = at(0.0);
    let jumps = [
        start.with_scale(vec3(-1.0, 1.0, 1.0)),
        start.with_scale(Vec3::splat(3.0)),
        start.with_scale(Vec3::ZERO),
        start.with_rotation(Quat::from_rotation_y(std::f32::consts::PI)),
        start.with_rotation(Quat::from_rotation_z(1.0)),
    ];
    let (mut sim, player, _) = drawn_player(distant(), AURA);
    let master = sim.master(start);
    for jumped in jumps {
        for (pose, frames) in [(jumped, 51), (start, 22)] {
            sim.set(master, pose);
            for _ in 0..frames {
                sim.step();
                let shown = drawn_pose(&sim, player, master);
                let is_shown = |pose| shown.abs_diff_eq(matrix(pose), 1e-3);
                assert!(is_shown(start) || is_shown(jumped), "{shown} on the way to {pose:?}");
            }
            assert!(drawn_pose(&sim, player, master).abs_diff_eq(matrix(pose), 1e-3));
        }
    }
}

#[test]
fn a_sprite_that_flips_in_every_few_frames_is_never_squashed() {
    let (mut sim, player, _) = drawn_player(perfect(), AURA);
    let master = sim.master(at(0.0));
    for frame in 0..100 {
        let facing = if frame / 3 % 2 == 0 { 1.0 } else { -1.0 };
        sim.set(master, at(0.0).with_scale(vec3(facing, 1.0, 1.0)));
        sim.step();
        assert_eq!(drawn_pose(&sim, player, master).x_axis.x.abs(), 1.0);
    }
}

#[test]
fn a_pose_that_an_action_sets_jumps_for_onlookers() {
    #[derive(Serialize, Deserialize)]
    struct Resize(f32);
    impl Action for Resize {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Pose>(footprint.actor());
        }
        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            txn.set(txn.actor(), Pose::new(Quat::IDENTITY, Vec3::splat(self.0))?)
        }
    }
    let mut sim = simulate_with(|app| _ = add::<Resize>(app).add_plugins(TransformPlugin));
    let (actor, avatar) = sim.player(distant(), AURA);
    let (onlooker, _) = sim.player(perfect(), AURA);
    for size in [2.0, 3.0, 4.0] {
        sim.submit(actor, avatar, Resize(size));
        for _ in 0..26 {
            sim.step();
            assert_eq!(drawn_pose(&sim, onlooker, avatar).x_axis.x.fract(), 0.0);
        }
        assert_eq!(drawn_pose(&sim, onlooker, avatar).x_axis.x, size);
    }
    assert_eq!(stats(sim.client(actor)).reconciliations, 0);
}

#[test]
fn a_steady_turn_is_drawn_in_even_steps_under_a_time_bound() {
    let (mut sim, player, _) = drawn_player(perfect(), &[Zone::within(100.0).time(ms(500))]);
    let master = sim.master(at(5.0));
    let mut shown = Vec::new();
    for frame in 0..200 {
        sim.set(master, at(5.0).with_rotation(Quat::from_rotation_z(frame as f32 * 0.01)));
        sim.step();
        shown.push(drawn_pose(&sim, player, master).x_axis.truncate().to_angle());
    }
    let is_even = |pair: &[f32]| (pair[1] - pair[0] - 0.01).abs() < 0.003;
    assert!(shown[100..].windows(2).all(is_even), "{shown:?}");
}

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Aim(f32);

fn aiming() -> (Simulation, Player, Entity) {
    let mut sim = simulate_with(|app| {
        let blend = |from: &Aim, to: &Aim, share| Aim(from.0.lerp(to.0, share));
        app.add_plugins(TransformPlugin).replicate_with(Replicate::serde().interpolate(blend));
    });
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master((at(0.0), Aim(0.0)));
    (sim, player, master)
}

#[test]
fn nothing_is_blended_across_a_teleport() {
    let (mut sim, player, master) = aiming();
    // Everything is changing steadily, and the teleport's frame is no different.
    for frame in 1..=50 {
        let turn = Quat::from_rotation_z(frame as f32 * 0.05);
        sim.server().get_mut::<Transform>(master).unwrap().rotation = turn;
        sim.set(master, Aim(frame as f32));
        if frame == 30 {
            sim.server().commands().entity(master).teleport(Vec3::X * 50.0);
            sim.server().flush();
        }
        sim.step();
        if drawn(&sim, player, master).x == 50.0 {
            break;
        }
    }
    let replica = *sim.seen::<Transform>(player, master).unwrap();
    assert_eq!(replica.translation.x, 50.0);
    assert!(drawn_pose(&sim, player, master).abs_diff_eq(matrix(replica), 1e-5));
    assert_eq!(
        sim.seen::<Interpolated<Aim>>(player, master).map(|aim| &**aim),
        sim.seen(player, master)
    );
}

#[test]
fn a_lone_change_to_an_interpolated_value_shows_within_a_round() {
    let (mut sim, player, master) = aiming();
    sim.run_for(ms(2_000));
    for aim in [1.0, 2.0] {
        sim.set(master, Aim(aim));
        sim.run_round();
        sim.run_for(ms(100));
        assert_eq!(sim.seen::<Interpolated<Aim>>(player, master).unwrap().0, aim);
        sim.run_for(ms(800));
    }
}
