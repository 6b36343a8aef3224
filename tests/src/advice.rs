//! Each common mistake logs one warning that names the cure, and a sound game logs none.

use crate::{game::*, logs::logged};

fn warnings(play: impl FnOnce()) -> Vec<String> {
    logged(bevy::log::Level::WARN, play).1.lines().map(String::from).collect()
}

#[track_caller]
fn assert_warns_once(cure: &str, play: impl FnOnce()) {
    let warnings = warnings(play);
    assert!(warnings.len() == 1 && warnings[0].contains(cure), "{warnings:#?}");
}

/// Long enough for several checks.
fn play_on(sim: &mut Simulation) {
    sim.run_for(ms(9_000));
}

#[test]
fn a_sound_game_has_no_warning_even_when_its_rules_refuse_or_an_avatar_comes_late() {
    let warnings = warnings(|| {
        let mut sim = simulate();
        let stone = sim.master((at(1.0), Coins(0)));
        let late = sim.join(distant());
        let (player, avatar) = sim.player(distant(), AURA);
        let client = sim.client_entity(late);
        sim.master((
            at(0.0),
            ControlledBy(client),
            Pivot::of(client),
            ConsistencyZones::new(AURA.to_vec()),
        ));
        let stone = sim.replica(player, stone).unwrap();
        for _ in 0..15 {
            sim.submit(player, avatar, Take(stone));
            sim.submit(player, avatar, Glide(Vec3::X));
            sim.run_round();
        }
        play_on(&mut sim);
    });
    assert_eq!(warnings, [""; 0]);
}

#[test]
fn a_client_with_no_pivot() {
    assert_warns_once("`Pivot::of(client)`", || {
        let mut sim = simulate();
        sim.join(perfect());
        sim.master(at(1.0));
        play_on(&mut sim);
    });
}

#[test]
fn an_avatar_that_is_not_replicated() {
    assert_warns_once("add `Replicated`", || {
        let (mut sim, player, _) = one_player(AURA);
        let client = sim.client_entity(player);
        sim.server().spawn((at(0.0), ControlledBy(client)));
        play_on(&mut sim);
    });
}

/// A player, and an entity that a system moves.
fn play_with_mover(register: fn(&mut App)) {
    let mut sim = Simulation::new(1, move |app| {
        register(app);
        app.add_systems(Update, |mut movers: Query<&mut Transform, With<Owned>>| {
            for mut mover in &mut movers {
                mover.translation.x += 0.1;
            }
        });
    });
    sim.skip_checks();
    let player = sim.join(perfect());
    let client = sim.client_entity(player);
    sim.server().spawn((Replicated, at(0.0), ControlledBy(client)));
    play_on(&mut sim);
}

#[test]
fn a_transform_that_is_not_replicated() {
    assert_warns_once("`replicate_motion::<Transform>()` on both sides", || {
        play_with_mover(|_| {})
    });
}

#[test]
fn a_moving_transform_that_is_replicated_as_a_plain_component() {
    assert_warns_once("in place of `replicate`", || {
        play_with_mover(|app| _ = app.replicate::<Transform>())
    });
}

#[test]
fn an_action_on_an_entity_that_lacks_the_component() {
    assert_warns_once("read it with `try_get`", || {
        let (mut sim, player, avatar) = one_player(AURA);
        let stone = sim.master(at(1.0));
        let stone = sim.replica(player, stone).unwrap();
        for _ in 0..15 {
            sim.submit(player, avatar, Mint(stone));
            sim.run_round();
        }
    });
}

#[test]
fn rules_that_differ_between_the_two_sides() {
    use std::sync::atomic::{AtomicU32, Ordering};

    #[derive(Serialize, Deserialize)]
    struct Roll;

    impl Action for Roll {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Coins>(footprint.actor());
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            static NEXT: AtomicU32 = AtomicU32::new(1);
            txn.set(txn.actor(), Coins(NEXT.fetch_add(1, Ordering::Relaxed)))
        }
    }

    assert_warns_once("keep randomness", || {
        let mut sim = simulate_with(|app| _ = app.add_action::<Roll>());
        let (player, avatar) = sim.player(perfect(), AURA);
        for _ in 0..25 {
            sim.submit(player, avatar, Roll);
            sim.run_round();
        }
    });
}

#[test]
fn motion_that_only_one_side_replicates() {
    let mut sim = Simulation::new(1, |_| {});
    let ((), log) = logged(bevy::log::Level::WARN, || {
        let player = sim.dial(perfect(), |app| _ = app.replicate_motion::<Transform>());
        sim.run_for(ms(500));
        assert_eq!(sim.role(player), Role::Idle);
    });
    assert!(log.contains("call `replicate_motion`") && !log.contains("call `replicate`"), "{log}");
}
