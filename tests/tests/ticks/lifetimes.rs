//! Spawns and despawns in a tick.

use bevy::ecs::entity_disabling::Disabled;

use crate::game::*;

fn bullets(world: &mut World) -> Vec<(Entity, f32)> {
    let mut bullets = world.query_filtered::<(Entity, &GlobalTransform), With<Bullet>>();
    bullets.iter(world).map(|(entity, at)| (entity, at.translation().x)).collect()
}

fn count_with_disabled<T: Component>(world: &mut World) -> usize {
    world.query_filtered::<&T, Allow<Disabled>>().iter(world).count()
}

fn armed(link: LinkConditions) -> (Simulation, Player, Entity) {
    let (mut sim, player, avatar) = one_player(link);
    sim.hero(avatar).ammunition = 100;
    sim.run_for(ms(600));
    (sim, player, avatar)
}

#[test]
fn a_predicted_spawn_is_one_entity_that_flies_evenly_for_its_whole_life() {
    for rolls_back in [false, true] {
        let (mut sim, player, avatar) = armed(link(200, 0.0));
        let rollbacks = stats(sim.client(player)).rollbacks;
        sim.press(player, avatar, Throw);
        let mut path = Vec::new();
        for _ in 0..90 {
            sim.hero(avatar).coins += u32::from(rolls_back);
            sim.step();
            let all = bullets(sim.client(player));
            assert!(all.len() <= 1);
            path.extend(all);
        }
        assert_within(&[path.len() as f32], 37.0, 41.0);
        assert!(path.iter().all(|(entity, _)| *entity == path[0].0));
        assert_within(
            &Vec::from_iter(path[2..].windows(2).map(|pair| pair[1].1 - pair[0].1)),
            0.45,
            0.55,
        );
        let world = sim.client(player);
        assert_eq!(
            (heard(world).bullets, &heard(world).leaves[..]),
            (1, &[LeaveReason::Despawned][..])
        );
        assert_eq!(stats(world).rollbacks > rollbacks, rolls_back);
        assert_eq!(count_with_disabled::<Bullet>(world), 0);
        sim.assert_no_errors(player);
    }
}

#[test]
fn a_spawn_that_the_server_does_not_make_leaves_as_mispredicted() {
    let (mut sim, player, avatar) = armed(link(200, 0.0));
    sim.press(player, avatar, Throw);
    sim.hero(avatar).ammunition = 0;
    sim.run_for(ms(60));
    assert_eq!(bullets(sim.client(player)).len(), 1);
    sim.run_for(ms(500));
    assert_eq!(count_with_disabled::<Bullet>(sim.client(player)), 0);
    assert_eq!(heard(sim.client(player)).leaves, [LeaveReason::Mispredicted]);
    sim.assert_no_errors(player);
}

#[test]
fn on_a_bad_link_the_thrower_and_an_onlooker_each_get_every_bullet_once() {
    let bad = link(200, 0.1).with_jitter(ms(30)).with_duplication(0.05);
    let (mut sim, player, avatar) = armed(bad);
    let (onlooker, _) = sim.player(bad, Vec3::Y * 20.0);
    for _ in 0..40 {
        sim.press(player, avatar, Throw);
        sim.run_for(ms(130));
    }
    sim.run_for(ms(2_000));
    sim.assert_converges();
    for client in [player, onlooker] {
        assert_eq!(heard(sim.client(client)).bullets, 40);
        assert_eq!(count_with_disabled::<Bullet>(sim.client(client)), 0);
        sim.assert_no_errors(client);
    }
}

#[derive(Component)]
struct Sparkle;

#[test]
fn a_predicted_despawn_that_the_server_does_not_make_comes_back_whole() {
    let (mut sim, player, avatar) = one_player(link(200, 0.0));
    let coin = sim.master((Coin, Glued, at(3.0)));
    let replica = sim.replica(player, coin).unwrap();
    sim.client(player).entity_mut(replica).insert(Sparkle).with_child(Sparkle);
    let sparkles = |sim: &mut Simulation| {
        let world = sim.client(player);
        world.query::<&Sparkle>().iter(world).count()
    };
    sim.hold_stick(player, Vec3::X);
    sim.run_until(|sim| sparkles(sim) == 0);
    assert_eq!(sim.seen::<Hero>(player, avatar).unwrap().coins, 1);
    sim.run_for(ms(600));
    assert_eq!((sparkles(&mut sim), sim.replica(player, coin)), (2, Some(replica)));
    assert_eq!(sim.seen::<Hero>(player, avatar).unwrap().coins, 0);
    assert_eq!(heard(sim.client(player)).leaves, []);
}

#[test]
fn a_predicted_despawn_that_the_server_makes_too_needs_no_rollback() {
    let (mut sim, player, avatar) = one_player(link(200, 0.0));
    sim.master((Coin, at(3.0)));
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(1_200));
    assert_eq!(sim.seen::<Hero>(player, avatar).unwrap().coins, 1);
    let world = sim.client(player);
    assert_eq!((count_with_disabled::<Coin>(world), stats(world).rollbacks), (0, 0));
}

#[test]
fn a_plain_despawn_in_a_predicted_tick_names_its_cure() {
    let despawn = |coins: Query<Entity, (With<Coin>, With<Simulated>, With<Replica>)>,
                   mut commands: Commands| {
        for coin in &coins {
            commands.entity(coin).despawn();
        }
    };
    let mut sim = simulate_with(move |app| _ = app.add_systems(Simulate, despawn));
    sim.tolerate_violations();
    let (player, _) = sim.player(link(0, 0.0), Vec3::ZERO);
    sim.master((Coin, at(3.0)));
    assert!(heard(sim.client(player)).errors[0].contains("despawn_predicted"));
}

#[derive(Serialize, Deserialize)]
struct Launch;

impl Action for Launch {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.read::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let rocket = txn.spawn_at(txn.position(txn.actor())?)?;
        txn.set(rocket, Bullet(6))?;
        txn.glide(rocket, Vec3::X * BULLET_SPEED, Duration::MAX)
    }
}

#[test]
fn an_onlooker_draws_every_projectile_that_lives_a_tenth_of_a_second() {
    let mut sim = simulate_with(|app| _ = app.add_action::<Launch>());
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    let (onlooker, _) = sim.player(link(200, 0.15), Vec3::Y * 20.0);
    let mut drawn = Vec::new();
    for frame in 0..900 {
        if frame % 13 == 0 && frame < 780 {
            sim.submit(player, avatar, Launch);
        }
        sim.step();
        for (entity, x) in bullets(sim.client(onlooker)) {
            assert_within(&[x], 0.0, 4.5);
            drawn.push(entity);
        }
    }
    drawn.sort();
    drawn.dedup();
    assert_eq!(drawn.len(), 60);
    assert_eq!(count_with_disabled::<Bullet>(sim.client(onlooker)), 0);
    assert_eq!(count_with_disabled::<Bullet>(sim.client(player)), 0);
}
