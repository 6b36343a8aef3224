//! Actions that spawn and despawn, in each evaluation.

use bevy::ecs::entity_disabling::Disabled;

use crate::game::*;

fn shown_piles(sim: &mut Simulation, player: Player) -> Vec<Entity> {
    let world = sim.client(player);
    world.query_filtered::<Entity, (With<Health>, With<Replica>)>().iter(world).collect()
}

#[test]
fn a_predicted_spawn_becomes_the_real_entity_without_a_flicker() {
    for evaluation in EVALUATIONS {
        let mut sim = simulate_with(evaluated_by(evaluation));
        let (player, avatar) = sim.player(distant().with_loss(0.2), AURA);
        sim.set(avatar, Coins(3));
        sim.assert_converges();
        // This makes the first prediction wrong, so that the spawn is rolled back and replayed.
        sim.set(avatar, Coins(4));
        sim.submit(player, avatar, Mint(sim.replica(player, avatar).unwrap()));
        sim.submit(player, avatar, PutDown(Vec3::X * 5.0));
        let predicted = shown_piles(&mut sim, player);
        for _ in 0..150 {
            assert_eq!((shown_piles(&mut sim, player), predicted.len()), (predicted.clone(), 1));
            assert_eq!(
                sim.client(player).get::<Transform>(predicted[0]).unwrap().translation.x,
                5.0
            );
            sim.step();
        }
        let master = sim.server().get::<Target>(avatar).unwrap().0;
        assert_eq!(sim.replica(player, master), Some(predicted[0]));
        assert_eq!(sim.seen(player, avatar), Some(&Target(predicted[0])));
        assert_eq!((heard(sim.client(player)).entered, heard(sim.client(player)).left), (2, 0));
        assert!(stats(sim.client(player)).reconciliations > 0);
    }
}

#[test]
fn a_predicted_spawn_goes_if_it_is_rejected_or_lands_out_of_view() {
    for (coins, x) in [(0, 5.0), (1, 500.0)] {
        let mut sim = simulate();
        let (player, avatar) = sim.player(distant(), AURA);
        sim.set(avatar, Coins(1));
        sim.assert_converges();
        sim.set(avatar, Coins(coins));
        sim.submit(player, avatar, PutDown(Vec3::X * x));
        let predicted = shown_piles(&mut sim, player)[0];
        sim.run_for(ms(700));
        assert!(sim.client(player).get_entity(predicted).is_err());
    }
}

#[test]
fn of_two_who_grab_one_item_one_gets_it() {
    for evaluation in EVALUATIONS {
        let mut sim = simulate_with(evaluated_by(evaluation));
        let [far, near] =
            [distant(), perfect().with_round_trip(ms(100))].map(|link| sim.player(link, AURA));
        let item = sim.master((at(5.0), Health(0), Coins(1)));
        for (player, avatar) in [far, near] {
            let replica = sim.replica(player, item).unwrap();
            sim.submit(player, avatar, Grab(replica));
            assert!(
                sim.client(player).get::<Disabled>(replica).is_some()
                    && shown_piles(&mut sim, player).is_empty()
            );
        }
        sim.run_for(ms(1_000));
        sim.assert_converges();
        assert_eq!(
            [far, near].map(|(_, avatar)| sim.server().get::<Coins>(avatar).unwrap().0),
            [0, 1]
        );
        assert_eq!(
            heard(sim.client(far.0)).outcomes,
            [Outcome::Rejected(Rejection::MissingEntity)]
        );
        assert!(sim.server().get_entity(item).is_err());
        for (player, _) in [far, near] {
            let world = sim.client(player);
            assert_eq!(world.query_filtered::<&Health, Allow<Disabled>>().iter(world).count(), 0);
        }
    }
}

#[test]
fn a_predicted_despawn_that_is_rejected_comes_back_whole() {
    let mut sim = simulate();
    let (player, avatar) = sim.player(distant(), AURA);
    let item = sim.master((at(5.0), Health(7), Coins(1)));
    let replica = sim.replica(player, item).unwrap();
    let sprite = sim.client(player).spawn(ChildOf(replica)).id();
    sim.server().entity_mut(item).remove::<Coins>();
    sim.submit(player, avatar, Grab(replica));
    assert!(sim.client(player).get::<Disabled>(sprite).is_some());
    sim.assert_converges();
    assert_eq!(shown_piles(&mut sim, player), [replica]);
    assert!(sim.client(player).get::<Disabled>(sprite).is_none());
}

#[test]
fn a_later_action_can_use_a_spawn_that_is_still_only_predicted() {
    for evaluation in EVALUATIONS {
        let mut sim = simulate_with(evaluated_by(evaluation));
        let (player, avatar) = sim.player(distant(), AURA);
        sim.set(avatar, Coins(1));
        sim.assert_converges();
        sim.submit(player, avatar, PutDown(Vec3::X));
        let pile = shown_piles(&mut sim, player)[0];
        sim.submit(player, avatar, Grab(pile));
        sim.assert_converges();
        assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed, Outcome::Confirmed]);
        assert_eq!(sim.server().get(avatar), Some(&Coins(1)));
    }
}
