//! Bodies that are pushed, thrown, watched and shot at.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_testing::Simulation;

use super::{avian::prelude::*, block, game::*, integration::AmbitAvianPlugin, vector};

#[test]
fn a_rollback_while_pushing_a_crate_that_has_slept_into_a_wall_does_not_repeat() {
    let (mut sim, player, avatar) = one_player(200);
    let pushed = sim
        .server()
        .spawn((
            Replicated,
            RigidBody::Dynamic,
            block(1.0, 1.0),
            Transform::from_xyz(3.0, 0.5, 0.0),
        ))
        .id();
    sim.run_for(ms(1_500));
    let before = rollbacks(&mut sim, player);
    for (stick, time) in [(1.0, 2_500), (-1.0, 400), (0.0, 2_000)] {
        sim.client(player).insert_resource(Stick(stick));
        sim.run_for(ms(time));
    }
    assert!(sim.server().entity(pushed).contains::<Sleeping>());
    assert!((drawn(&sim, player, pushed).x - 7.5).abs() < 0.05);
    sim.client(player).insert_resource(Stick(1.0));
    sim.run_for(ms(1_500));
    // A hard impact can come out a little differently, since each side's solver has its own order of contacts.
    let after_impacts = rollbacks(&mut sim, player);
    assert!(after_impacts <= before + 3);

    sim.server().get_mut::<Score>(avatar).unwrap().0 += 1;
    for _ in 0..120 {
        sim.step();
        assert!(drawn(&sim, player, avatar).x < 6.55);
    }
    let further = rollbacks(&mut sim, player) - (after_impacts + 1);
    assert_eq!(further, 0);
    assert_agrees(&mut sim, player, avatar);
    assert_agrees(&mut sim, player, pushed);
}

#[test]
fn an_interpolated_body_follows_the_server_and_blocks_a_predicted_one() {
    let (mut sim, player, avatar) = one_player(100);
    let (other, walker) = join(&mut sim, 100, 4.0);
    sim.server().entity_mut(walker).insert(Mass(1e4));
    assert_eq!(sim.seen(player, walker), Some(&RigidBody::Static));
    sim.client(other).insert_resource(Stick(1.0));
    sim.run_for(ms(1_500));
    assert_agrees(&mut sim, player, walker);
    sim.client(player).insert_resource(Stick(1.0));
    for _ in 0..180 {
        sim.step();
        assert!(drawn(&sim, player, avatar).x < 6.6);
    }
    assert_agrees(&mut sim, player, avatar);
    assert!(drawn(&sim, player, avatar).x > 6.4);
}

#[test]
fn far_bodies_tumble_and_come_to_rest_on_a_slow_client_with_no_write_to_their_replicas() {
    let (mut sim, player, _) = one_player(100);
    sim.set_client_frame(player, 5 * FRAME);
    let bodies = [70.0, 75.0, 80.0].map(|x| {
        let tilted = Transform::from_xyz(x, 3.0, 0.0).with_rotation(Quat::from_rotation_z(x));
        sim.server().spawn((Replicated, RigidBody::Dynamic, block(1.0, 1.0), tilted)).id()
    });
    sim.run_for(ms(4_000));
    for body in bodies {
        assert!(sim.seen::<CurrentTimeline>(player, body).is_none());
        let truth = sim.server().get::<Transform>(body).unwrap().translation;
        assert!(drawn(&sim, player, body).distance(truth) < 0.1);
    }
    assert_eq!(sim.client(player).resource::<Heard>().errors, [""; 0]);
}

#[test]
fn a_thrown_body_is_predicted_from_its_first_tick_until_it_rests() {
    let (mut sim, player, _) = one_player(200);
    let before = rollbacks(&mut sim, player);
    press(&mut sim, player, Throw);
    sim.run_for(ms(100));
    let mut thrown = sim
        .client(player)
        .query_filtered::<(&NetId, &Transform), (With<Score>, Without<Controlled>)>();
    let (&id, at) = thrown.single(sim.client(player)).unwrap();
    assert!(at.translation.x < -0.2);
    sim.run_for(ms(600));
    assert_eq!(rollbacks(&mut sim, player), before);
    sim.run_for(ms(4_000));
    let master = sim.server().resource::<bevy_ambit::NetIds>().entity(id).unwrap();
    assert_agrees(&mut sim, player, master);
    let at_rest = rollbacks(&mut sim, player);
    sim.run_for(ms(1_000));
    assert_eq!(rollbacks(&mut sim, player), at_rest);
}

#[test]
fn a_ray_and_a_shape_hit_a_collider_where_it_was_drawn_unless_a_wall_is_in_between() {
    let (mut sim, player, _) = one_player(200);
    let body = (RigidBody::Kinematic, block(1.0, 1.0), Transform::from_xyz(0.0, 30.0, 0.0));
    let target = sim.server().spawn((Replicated, Patrol, body)).id();
    sim.run_for(ms(1_500));
    let shoot = |sim: &mut Simulation, aside: f32| {
        for _ in 0..20 {
            let at = drawn(sim, player, target);
            press(sim, player, Fire(vector(at.x + aside, at.y)));
            sim.run_for(7 * FRAME);
        }
        sim.run_for(ms(500));
        std::mem::take(&mut sim.server().resource_mut::<Heard>().hits)
    };
    assert_eq!(shoot(&mut sim, 0.0), [[Some(target); 2]; 20]);
    assert_eq!(shoot(&mut sim, 1.0), [[None; 2]; 20]);
    let roof = sim
        .server()
        .spawn((RigidBody::Static, block(50.0, 1.0), Transform::from_xyz(0.0, 10.0, 0.0)))
        .id();
    assert_eq!(shoot(&mut sim, 0.0), [[Some(roof); 2]; 20]);
}

#[test]
#[should_panic(expected = "add `PhysicsPlugins::new(Simulate)`")]
fn physics_in_another_schedule_is_refused() {
    _ = bevy_ambit_testing::headless_app(|app| {
        _ = app.add_plugins((PhysicsPlugins::default(), AmbitAvianPlugin))
    });
}
