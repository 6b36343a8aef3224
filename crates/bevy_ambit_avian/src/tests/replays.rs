//! What a rollback restores besides poses and velocities.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, ticks::*};
use bevy_ambit_testing::{Player, Simulation};
use serde::{Deserialize, Serialize};

use super::{
    avian::{math::Vector, prelude::*},
    block,
    game::*,
    vector,
};

#[derive(Clone, Serialize, Deserialize)]
struct Use;

/// How often a player has entered and left a sensor, by systems before and after the physics step.
#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Visits([[u32; 2]; 2]);

/// Makes the client roll back to the next snapshot.
fn disturb(sim: &mut Simulation, avatar: Entity) {
    sim.server().get_mut::<Score>(avatar).unwrap().0 += 1;
}

/// On `Use`, `change` is done to a player whose score is zero.
fn player_that(change: fn(&mut EntityCommands)) -> (Simulation, Player, Entity) {
    let on_use = move |players: Query<(Entity, &Score, &InputPress<Use>), With<Simulated>>,
                       mut commands: Commands| {
        for (player, ..) in
            players.iter().filter(|(_, score, used)| used.is_pressed() && score.0 == 0)
        {
            change(&mut commands.entity(player));
        }
    };
    one_player_with(120, move |app| {
        _ = app.add_press::<Use>().add_systems(Simulate, on_use.after(PhysicsSystems::Last))
    })
}

#[test]
fn a_change_to_a_body_is_predicted_and_is_undone_if_the_server_does_not_make_it() {
    let changes: [fn(&mut EntityCommands); 6] = [
        |body| _ = body.insert(block(1.0, 0.5)),
        |body| _ = body.insert(GravityScale(-0.01)),
        |body| _ = body.insert(CollisionLayers::NONE),
        |body| _ = body.insert(RigidBody::Static),
        |body| _ = body.insert(RigidBodyDisabled),
        |body| _ = body.remove::<RigidBody>(),
    ];
    for (nth, change) in changes.into_iter().enumerate() {
        let (mut sim, player, avatar) = player_that(change);
        let before = rollbacks(&mut sim, player);
        disturb(&mut sim, avatar);
        press(&mut sim, player, Use);
        sim.run_for(ms(1_000));
        assert_agrees(&mut sim, player, avatar);
        assert_eq!(sim.seen(player, avatar), Some(&RigidBody::Dynamic));
        // avian may take a step to find the floor again.
        let undone = rollbacks(&mut sim, player);
        assert!(undone <= before + 2, "change {nth}");

        sim.server().entity_mut(avatar).insert(Score(0));
        sim.run_for(ms(400));
        sim.client(player).insert_resource(Stick(1.0));
        press(&mut sim, player, Use);
        sim.run_for(ms(600));
        assert_eq!(rollbacks(&mut sim, player), undone + 1, "change {nth}");
    }
}

fn count_visits<const AFTER: usize>(
    (mut started, mut ended): (MessageReader<CollisionStart>, MessageReader<CollisionEnd>),
    mut visits: Single<&mut Visits, With<Simulated>>,
) {
    visits.0[AFTER][0] += started.read().count() as u32;
    visits.0[AFTER][1] += ended.read().count() as u32;
}

#[test]
fn a_replay_has_the_same_collision_events_as_the_ticks_that_it_repeats() {
    let (mut sim, player, avatar) = one_player_with(120, |app| {
        let counts = (
            count_visits::<0>.before(PhysicsSystems::First),
            count_visits::<1>.after(PhysicsSystems::Last),
        );
        app.predict::<Visits>().add_systems(Simulate, counts);
    });
    for x in [1.5, 3.53, 5.57] {
        let sensor = (RigidBody::Static, block(0.3, 0.3), Sensor, CollisionEventsEnabled);
        sim.server().spawn((Replicated, sensor, Transform::from_xyz(x, 0.5, 0.0)));
    }
    sim.server().entity_mut(avatar).insert(Visits::default());
    sim.run_for(ms(600));
    sim.client(player).insert_resource(Stick(1.0));
    let mut last = [[0; 2]; 2];
    for _ in 0..130 {
        disturb(&mut sim, avatar);
        sim.step();
        let Visits(now) = *sim.seen(player, avatar).unwrap();
        assert!(
            now.as_flattened().iter().zip(last.as_flattened()).all(|(now, last)| now >= last),
            "{now:?}"
        );
        last = now;
    }
    assert_eq!((last, sim.server().get(avatar)), ([[3; 2]; 2], Some(&Visits([[3; 2]; 2]))));
}

#[test]
fn a_jump_that_a_shape_caster_allows_is_kept_in_a_replay() {
    let (mut sim, player, avatar) = one_player_with(120, |app| {
        let add_feet = |add: On<Add, Score>, mut commands: Commands| {
            let down = Vector::NEG_Y.try_into().unwrap();
            let feet = ShapeCaster::new(block(0.9, 0.9), Vector::ZERO, default(), down)
                .with_max_distance(0.15);
            commands.entity(add.entity).insert(feet);
        };
        let jump = |mut players: Query<
            (&InputPress<Use>, &ShapeHits, &mut LinearVelocity),
            With<Simulated>,
        >| {
            for (used, ground, mut velocity) in &mut players {
                if used.is_pressed() && !ground.is_empty() {
                    velocity.y = 6.0;
                }
            }
        };
        app.add_press::<Use>()
            .add_observer(add_feet)
            .add_systems(Simulate, jump.before(PhysicsSystems::First));
    });
    press(&mut sim, player, Use);
    let height = |_| {
        disturb(&mut sim, avatar);
        sim.step();
        sim.seen::<Transform>(player, avatar).unwrap().translation.y
    };
    let heights = Vec::from_iter((0..30).map(height));
    assert!(heights[1..].is_sorted() && heights[29] > 2.0, "{heights:?}");
}

#[test]
fn a_body_can_be_carried_and_dropped_and_does_not_stop_a_shot_while_it_is_disabled() {
    let (mut sim, player, avatar) = one_player(120);
    let body =
        (Replicated, RigidBody::Dynamic, block(1.0, 1.0), Transform::from_xyz(2.0, 0.5, 0.0));
    let item = sim.server().spawn(body).id();
    sim.run_for(ms(600));
    let in_hand = (ChildOf(avatar), Transform::from_xyz(0.0, 2.0, 0.0));
    sim.server().entity_mut(item).remove::<RigidBody>().insert((ColliderDisabled, in_hand));
    sim.run_for(ms(500));
    let before = rollbacks(&mut sim, player);
    for (stick, time) in [(1.0, 600), (0.0, 1_500)] {
        sim.client(player).insert_resource(Stick(stick));
        sim.run_for(ms(time));
    }
    assert_eq!(rollbacks(&mut sim, player), before);
    let hand = drawn(&sim, player, avatar) + Vec3::Y * 2.0;
    assert!(hand.x > 2.0 && drawn(&sim, player, item).distance(hand) < 0.02);

    sim.server()
        .entity_mut(item)
        .remove::<ChildOf>()
        .insert(Transform::from_translation(hand + Vec3::Y));
    sim.run_for(ms(400));
    press(&mut sim, player, Fire(vector(hand.x, 9.0)));
    sim.run_for(ms(400));
    assert_eq!(sim.server().resource::<Heard>().hits, [[None; 2]]);
    sim.server().entity_mut(item).remove::<ColliderDisabled>().insert(RigidBody::Dynamic);
    sim.run_for(ms(2_000));
    assert_agrees(&mut sim, player, item);
    assert!((drawn(&sim, player, item).y - 1.5).abs() < 0.05);
}
