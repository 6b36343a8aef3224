//! Entities that are drawn between snapshots.

use crate::game::*;

/// How far a mover at 2 units a second goes in a frame.
const STEP: f32 = 2.0 / 60.0;

fn mover() -> impl Bundle {
    (Transform::from_xyz(-20.0, 20.0, 0.0), Velocity(Vec3::X * 2.0))
}

#[test]
fn a_steady_mover_is_drawn_evenly_on_a_link_with_loss_and_jitter() {
    let (mut sim, player, _) = one_player(link(200, 0.02).with_jitter(ms(30)));
    let master = sim.master(mover());
    sim.run_for(ms(2_000));
    let steps = sim.steps(player, master, 600);
    assert_within(&steps, 0.0, 1.25 * STEP);
    // It waits only when snapshots are lost in a row.
    assert!(steps.iter().filter(|step| **step < 0.75 * STEP).count() <= 3);
}

#[test]
fn the_delay_settles_after_slow_frames_and_after_the_latency_falls() {
    let (mut sim, player, _) = one_player(link(300, 0.0));
    let master = sim.master(mover());
    sim.set_client_frame(player, ms(500));
    sim.run_for(ms(3_000));
    sim.run_until(|sim| sim.steps(player, master, 1)[0] > 0.0);
    sim.set_client_frame(player, Duration::ZERO);
    assert_within(&sim.steps(player, master, 180), 0.75 * STEP, 1.25 * STEP);

    sim.set_link(player, link(50, 0.0));
    assert_within(&sim.steps(player, master, 300), 0.75 * STEP, 1.25 * STEP);
    let behind = sim.place(master).translation.x - sim.drawn(player, master).x;
    assert_within(&[behind / STEP], 3.0, 7.0);
}

#[test]
fn it_rests_exactly_although_its_last_snapshots_are_lost_and_sets_off_with_no_jump() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    let master = sim.master(mover());
    sim.hold(player);
    sim.run_for(2 * FRAME);
    sim.server().entity_mut(master).insert(Velocity::default());
    sim.run_for(2 * FRAME);
    sim.release(player);
    assert_within(&sim.steps(player, master, 240), 0.0, 1.25 * STEP);
    assert_eq!(sim.drawn(player, master), sim.place(master).translation);

    sim.server().entity_mut(master).insert(Velocity(Vec3::X * 2.0));
    let steps = sim.steps(player, master, 60);
    assert_within(&steps, 0.0, 1.25 * STEP);
    assert!(steps[59] > 0.0);
}

#[test]
fn it_is_never_drawn_where_it_has_not_been_and_a_sharp_turn_is_shown() {
    let (mut sim, player, _) = one_player(link(200, 0.02));
    let master =
        sim.master((Transform::from_xyz(0.0, 20.0, 0.0), Velocity(Vec3::X * SPEED), Patrol(4)));
    let (mut truth, mut drawn) = (Vec::new(), Vec::new());
    for _ in 0..240 {
        sim.step();
        truth.push(sim.place(master).translation.x);
        drawn.push(sim.drawn(player, master).x);
    }
    let span = |xs: &[f32]| {
        (xs.iter().copied().fold(f32::MAX, f32::min), xs.iter().copied().fold(f32::MIN, f32::max))
    };
    let ((low, high), (drawn_low, drawn_high)) = (span(&truth), span(&drawn));
    assert_within(&drawn, low - 1e-4, high + 1e-4);
    assert!(drawn_high - drawn_low >= 0.49 * (high - low));
}

#[test]
fn a_teleport_and_a_jump_are_not_blended() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    let master = sim.master(mover());
    sim.server().commands().entity(master).teleport(vec3(0.0, 20.5, 0.0));
    sim.server().flush();
    for frame in 0..80 {
        if frame == 40 {
            sim.place(master).translation.y = 40.0;
        }
        sim.step();
        assert!(
            [20.0, 20.5, 40.0].contains(&sim.drawn(player, master).y),
            "{}",
            sim.drawn(player, master)
        );
    }
    assert_eq!(sim.drawn(player, master).y, 40.0);
}

#[test]
fn any_component_and_the_rotation_keep_step_with_the_position() {
    let follow = |mut lamps: Query<(&mut Transform, &mut Glow), With<Simulated>>| {
        for (mut transform, mut glow) in &mut lamps {
            glow.0 = transform.translation.x;
            transform.rotation = Quat::from_rotation_z(glow.0 / 10.0);
        }
    };
    let mut sim = simulate_with(move |app| _ = app.add_systems(Simulate, follow));
    let (player, _) = sim.player(link(100, 0.02), Vec3::ZERO);
    let master = sim.master((mover(), Glow(-20.0)));
    for _ in 0..120 {
        sim.step();
        let (_, rotation, translation) =
            sim.seen::<GlobalTransform>(player, master).unwrap().to_scale_rotation_translation();
        let glow = sim.seen::<Glow>(player, master).unwrap().0;
        assert_within(
            &[translation.x - glow, rotation.to_euler(EulerRot::ZYX).0 * 10.0 - glow],
            -1.1 * STEP,
            1.1 * STEP,
        );
    }
    sim.assert_no_errors(player);
}

#[test]
fn it_lives_until_its_timeline_reaches_the_despawn_and_leaves_with_its_final_values() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    sim.client(player).add_observer(
        |leaving: On<ReplicaLeaving>, glows: Query<&Glow>, mut heard: ResMut<Heard>| {
            heard.hits = glows.get(leaving.entity).unwrap().0 as u32;
        },
    );
    for phase in 0..6 {
        let master = sim.master((mover(), Glow(1.0)));
        sim.run_for(phase * FRAME);
        let (replica, end) =
            (sim.replica(player, master).unwrap(), sim.place(master).translation.x);
        sim.server().entity_mut(master).insert(Glow(7.0));
        sim.server().despawn(master);
        let mut last = 0.0;
        let mut shown = sim.client(player).query::<&GlobalTransform>();
        while let Ok(at) = shown.get(sim.client(player), replica) {
            last = at.translation().x;
            sim.step();
        }
        assert_within(&[(end - last) / STEP], -0.01, 1.01);
        sim.run_for(ms(300));
        assert_eq!(std::mem::take(&mut sim.client(player).resource_mut::<Heard>().hits), 7);
    }
}

#[test]
fn a_child_is_drawn_in_its_parents_frame_and_changes_parent_with_no_glitch() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    let cart = sim.master(mover());
    let load = sim.master((Transform::from_xyz(0.0, 1.0, 0.0), ChildOf(cart)));
    for frame in 0..90 {
        if frame == 31 {
            let place = sim.place(cart).translation + Vec3::Y;
            sim.server()
                .entity_mut(load)
                .remove::<ChildOf>()
                .insert(Transform::from_translation(place));
        }
        sim.step();
        assert_within(&[sim.drawn(player, load).y], 20.99, 21.01);
    }
    assert_eq!(sim.drawn(player, load), sim.place(load).translation);
}
