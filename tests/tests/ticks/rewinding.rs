//! Lag compensation.

use crate::game::*;

/// A target one unit wide, `distance` along y, that reverses about three times a second.
fn target(distance: f32) -> impl Bundle {
    (
        Transform::from_xyz(0.0, distance, 0.0),
        Velocity(Vec3::X * SPEED),
        Patrol(19),
        Hitbox::sphere(0.5),
    )
}

/// Takes 50 shots at `aside` from where the target is drawn, and returns how many the server counts.
fn hits(
    sim: &mut Simulation,
    player: Player,
    target: Entity,
    aside: f32,
    shoot: impl Fn(&mut Simulation, Dir3),
) -> u32 {
    sim.run_for(ms(1_500));
    for _ in 0..50 {
        let aim = Dir3::new(sim.drawn(player, target) + Vec3::X * aside).unwrap();
        shoot(sim, aim);
        sim.run_for(7 * FRAME);
    }
    sim.run_for(ms(1_000));
    std::mem::take(&mut sim.server().resource_mut::<Heard>().hits)
}

#[test]
fn a_shot_hits_just_what_was_drawn_whether_interpolated_or_dead_reckoned() {
    for (distance, timeline) in [
        (30.0, Timeline::Interpolated),
        (100.0, Timeline::DeadReckoned),
        (6.0, Timeline::Predicted),
    ] {
        for round_trip in [0, 200] {
            let (mut sim, player, avatar) = one_player(link(round_trip, 0.0));
            let target = sim.master(target(distance));
            let shoot = |sim: &mut Simulation, aim| sim.press(player, avatar, Fire(aim));
            let counted = [0.0, 1.0].map(|aside| hits(&mut sim, player, target, aside, shoot));
            assert_eq!(
                (sim.timeline(player, target), counted),
                (timeline, [50, 0]),
                "at {round_trip} ms"
            );
            assert_eq!(stats(sim.server()).clamped_rewinds, 0);
        }
    }
}

#[test]
fn a_hitbox_on_an_unreplicated_child_is_rewound_with_its_root() {
    let (mut sim, player, avatar) = one_player(link(200, 0.02));
    let target = sim.master(target(30.0));
    sim.server()
        .entity_mut(target)
        .remove::<Hitbox>()
        .with_child((at(2.0), Hitbox::cuboid(Vec3::ONE)));
    let shoot = |sim: &mut Simulation, aim| sim.press(player, avatar, Fire(aim));
    assert_eq!([2.0, 0.0].map(|aside| hits(&mut sim, player, target, aside, shoot)), [50, 0]);
}

#[derive(Serialize, Deserialize)]
struct Snipe(Dir3);

impl Action for Snipe {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.area_around(footprint.actor(), 50.0).read::<Hitbox>();
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.cast_ray(Ray3d::new(Vec3::ZERO, self.0), 50.0)?
            .map(drop)
            .ok_or(Rejection::because("missed"))
    }
}

#[test]
fn an_action_tests_a_ray_against_what_its_submitter_was_shown() {
    let mut sim = simulate_with(|app| {
        app.add_action::<Snipe>().add_observer(
            |shot: On<ActionApplied<Snipe>>, mut heard: ResMut<Heard>| {
                heard.hits += u32::from(shot.result.is_ok());
            },
        );
    });
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    let target = sim.master(target(30.0));
    let shoot = |sim: &mut Simulation, aim| _ = sim.submit(player, avatar, Snipe(aim));
    assert_eq!([0.0, 1.0].map(|aside| hits(&mut sim, player, target, aside, shoot)), [50, 0]);
    assert_eq!(sim.client(player).resource::<AmbitStats>().actions_corrected, 0);
}

#[test]
fn the_server_rewinds_no_further_than_its_cap() {
    let (mut sim, player, avatar) = one_player(link(200, 0.0));
    sim.server().resource_mut::<TickSettings>().max_rewind = ms(100);
    let target = sim.master((
        Transform::from_xyz(-30.0, 30.0, 0.0),
        Velocity(Vec3::X * 5.0),
        Hitbox::sphere(0.3),
    ));
    let shoot = |sim: &mut Simulation, aim| sim.press(player, avatar, Fire(aim));
    assert_eq!(hits(&mut sim, player, target, 0.0, shoot), 0);
    assert!(stats(sim.server()).clamped_rewinds >= 50);
}

#[test]
fn a_target_is_not_hit_where_it_was_before_a_teleport_nor_while_it_is_hidden() {
    for (teleports, hides, expected) in [(false, false, 1), (true, false, 0), (false, true, 0)] {
        let (mut sim, player, avatar) = one_player(link(200, 0.0));
        let target = sim.master((Transform::from_xyz(0.0, 30.0, 0.0), Hitbox::sphere(0.5)));
        if hides {
            sim.server().entity_mut(target).insert(VisibleTo(Vec::new()));
            sim.run_for(ms(500));
        }
        sim.press(player, avatar, Fire(Dir3::Y));
        if teleports {
            sim.server().commands().entity(target).teleport(vec3(20.0, 30.0, 0.0));
            sim.server().flush();
        }
        sim.run_for(ms(500));
        assert_eq!(heard(sim.server()).hits, expected, "teleports: {teleports}, hides: {hides}");
    }
}

#[test]
fn rounds_stay_whole_so_that_the_server_knows_what_each_has_sent() {
    let (mut sim, player, avatar) = one_player(link(200, 0.0));
    sim.server().resource_mut::<AmbitSettings>().split_rounds_above = 0;
    let target = sim.master(target(100.0));
    let shoot = |sim: &mut Simulation, aim| sim.press(player, avatar, Fire(aim));
    assert_eq!(hits(&mut sim, player, target, 0.0, shoot), 50);
    assert_eq!(sim.server().resource::<AmbitStats>().split_rounds, 0);
}
