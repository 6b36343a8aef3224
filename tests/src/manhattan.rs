//! The demo's rules.

use std::sync::Arc;

use manhattan_people::{City, Heading, ManhattanPlugin, SIDE, Steering, Walker};

use crate::game::*;

fn town(walls: usize, bots: u64, link: LinkConditions) -> (Simulation, Arc<City>, Vec<Player>) {
    let city = Arc::new(City::new(walls, 3));
    let shared = city.clone();
    let mut sim = Simulation::new(1, move |app| {
        _ = app.add_plugins(ManhattanPlugin { city: shared.clone() })
    });
    sim.watch::<Walker>();
    let players = (0..bots).map(|_| sim.join(link)).collect();
    sim.assert_converges();
    (sim, city, players)
}

fn walkers(sim: &mut Simulation) -> Vec<(Entity, Vec2, Walker)> {
    let world = sim.server();
    let mut walkers = world.query::<(Entity, &Transform, &Walker)>();
    walkers
        .iter(world)
        .map(|(entity, at, walker)| (entity, at.translation.truncate(), walker.clone()))
        .collect()
}

#[test]
fn a_lone_walker_at_238_ms_turns_at_walls_never_enters_one_and_is_never_corrected() {
    for walls in [1_200, 100_000] {
        let (mut sim, city, players) = town(walls, 1, distant());
        sim.client(players[0]).insert_resource(Steering::Wander(fastrand::Rng::with_seed(1)));
        for _ in 0..1_500 {
            sim.step();
            let world = sim.client(players[0]);
            let at = world.query::<&Transform>().single(world).unwrap().translation.truncate();
            assert!(
                city.is_free(at) && at.abs().max_element() < SIDE / 2.0,
                "{at} among {walls} walls"
            );
        }
        assert!(walkers(&mut sim)[0].2.bumps > 5);
        let stats = stats(sim.client(players[0]));
        assert!(stats.actions_confirmed > 90);
        assert_eq!(
            (stats.reconciliations, stats.actions_corrected, stats.actions_rejected),
            (0, 0, 0)
        );
    }
}

#[test]
fn two_who_meet_head_on_each_turn_right() {
    let (mut sim, city, players) = town(0, 2, perfect());
    let avatars = walkers(&mut sim);
    for (n, (x, heading)) in [(-30.0, Heading::East), (30.0, Heading::West)].into_iter().enumerate()
    {
        sim.set(avatars[n].0, (at(x), Walker { heading, bumps: 0 }));
    }
    sim.assert_converges();
    for (player, heading) in players.into_iter().zip([Heading::East, Heading::West]) {
        sim.client(player).insert_resource(Steering::Towards(heading));
    }
    sim.run_until(|sim| {
        let now = walkers(sim);
        assert!(now[0].1.distance(now[1].1) > 1.5 * city.avatar_radius());
        now.iter().all(|(_, _, walker)| walker.bumps > 0)
    });
    let headings: Vec<_> =
        walkers(&mut sim).into_iter().map(|(_, _, walker)| walker.heading).collect();
    assert_eq!(headings, [Heading::South, Heading::North]);
}

#[test]
fn a_crowd_on_bad_links_keeps_its_bounds_and_converges() {
    let (mut sim, _, players) = town(1_200, 8, distant().with_loss(0.1));
    for (n, (avatar, ..)) in walkers(&mut sim).into_iter().enumerate() {
        sim.set(avatar, at(n as f32 * 10.0));
    }
    for (seed, &player) in (0..).zip(&players) {
        sim.client(player).insert_resource(Steering::Wander(fastrand::Rng::with_seed(seed)));
    }
    sim.run_for(ms(8_000));
    players.iter().for_each(|player| sim.client(*player).insert_resource(Steering::Stand));
    sim.assert_converges();
    assert!(sim.checker().checks() > 10_000);
}
