//! The demo's rules.

use std::sync::Arc;

use manhattan_people::{
    Bot, City, Heading, ManhattanPlugin, STARTING_COINS, Steering, Walker,
    market::{Coin, Price, Purse, STREET_COINS},
};

use crate::game::*;

fn town(walls: usize, bots: u64, link: LinkConditions) -> (Simulation, Arc<City>, Vec<Player>) {
    let city = Arc::new(City::new(walls, 3));
    let shared = city.clone();
    let mut sim = Simulation::new(1, move |app| {
        _ = app
            .add_plugins(ManhattanPlugin { market: false, ..ManhattanPlugin::new(shared.clone()) })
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
                city.is_free(at) && at.abs().max_element() < city.side() / 2.0,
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

#[test]
fn bots_act_at_every_level_and_no_coin_or_apple_is_lost_in_any_evaluation() {
    const BOTS: u32 = 8;
    for evaluation in EVALUATIONS {
        let game =
            ManhattanPlugin { evaluation, ..ManhattanPlugin::new(Arc::new(City::new(1_200, 3))) };
        let mut sim =
            Simulation::new(1, move |app| _ = app.add_plugins(game.clone()).insert_resource(Bot));
        sim.watch::<Purse>();
        sim.watch::<Price>();
        sim.set_frame(ms(40));
        let players: Vec<_> = (0..BOTS).map(|_| sim.join(distant().with_loss(0.05))).collect();
        for (n, (avatar, ..)) in walkers(&mut sim).into_iter().enumerate() {
            sim.set(avatar, Transform::from_xyz(n as f32 * 10.0 - 20.0, 50.0, 0.0));
        }
        for (seed, &player) in (0..).zip(&players) {
            sim.client(player).insert_resource(Steering::Wander(fastrand::Rng::with_seed(seed)));
        }
        sim.run_for(ms(15_000));
        players.iter().for_each(|player| sim.client(*player).insert_resource(Steering::Stand));
        sim.run_until(|sim| {
            players.iter().all(|player| stats(sim.client(*player)).actions_pending == 0)
        });

        for level in Level::ALL {
            let counts = players.iter().map(|player| stats(sim.client(*player)).level(level));
            let done: u64 =
                counts.map(|n| if level == Level::None { n.submitted } else { n.confirmed }).sum();
            assert!(done > 0, "nothing at {level:?} under {evaluation:?}");
        }
        let world = sim.server();
        let in_the_street = world.query::<&Coin>().iter(world).len() as u32;
        let (coins, apples) = world
            .query::<&Purse>()
            .iter(world)
            .fold((0, 0), |sum, purse| (sum.0 + purse.coins, sum.1 + purse.apples));
        assert_eq!(
            (coins + in_the_street, apples),
            (STREET_COINS + BOTS * STARTING_COINS, 25 * 10_000 + BOTS)
        );
        assert_eq!(stats(world).evaluation_mismatches, 0);
    }
}
