//! Prediction, the server's evaluation, and reconciliation.

use crate::game::*;

fn rejected(reason: &'static str) -> Outcome {
    Outcome::Rejected(Rejection::because(reason))
}

fn coins(sim: &Simulation, player: Player, master: Entity) -> u32 {
    sim.seen::<Coins>(player, master).unwrap().0
}

#[test]
fn an_uncontested_walk_on_a_slow_lossy_link_causes_no_reconciliation() {
    let mut sim = simulate();
    let (player, avatar) = sim.player(distant().with_loss(0.05).with_jitter(ms(20)), AURA);
    for turn in 0..100 {
        sim.submit(player, avatar, Glide(Vec2::from_angle(turn as f32).extend(0.0) * 23.7));
        sim.run_for(ms(20 + turn % 7 * 40));
    }
    sim.assert_converges();
    assert_eq!(heard(sim.client(player)).outcomes, vec![Outcome::Confirmed; 100]);
    assert_eq!(stats(sim.client(player)).reconciliations, 0);
}

#[test]
fn of_two_who_take_the_last_coin_the_later_is_rejected_and_rolled_back() {
    let (mut sim, near, near_avatar) = one_player(AURA);
    let (far, far_avatar) = sim.player(distant(), AURA);
    let chest = sim.master((at(5.0), Coins(1)));
    for (player, avatar) in [(far, far_avatar), (near, near_avatar)] {
        sim.submit(player, avatar, Take(sim.replica(player, chest).unwrap()));
        assert_eq!((coins(&sim, player, avatar), coins(&sim, player, chest)), (1, 0));
    }
    sim.assert_converges();
    assert_eq!(heard(sim.client(near)).outcomes, [Outcome::Confirmed]);
    assert_eq!(heard(sim.client(far)).outcomes, [rejected("empty")]);
    assert_eq!(sim.server().get(far_avatar), Some(&Coins(0)), "its first write went with the rest");
    assert_eq!((coins(&sim, far, far_avatar), stats(sim.client(far)).reconciliations), (0, 1));
}

#[test]
fn a_correction_replays_the_later_actions_on_the_servers_state() {
    let mut sim = simulate();
    let (player, avatar) = sim.player(distant(), AURA);
    let purse = sim.replica(player, avatar).unwrap();
    sim.set(avatar, Coins(100));
    for _ in 0..3 {
        sim.submit(player, avatar, Mint(purse));
        sim.run_for(ms(60));
    }
    assert_eq!(coins(&sim, player, avatar), 3, "a foreign write waits while its key is predicted");
    sim.run_until(|sim| !heard(sim.client(player)).outcomes.is_empty());
    assert_eq!(coins(&sim, player, avatar), 103);
    sim.assert_converges();
    assert_eq!(
        heard(sim.client(player)).outcomes,
        [Outcome::Corrected, Outcome::Confirmed, Outcome::Confirmed]
    );
    assert_eq!(stats(sim.client(player)).reconciliations, 1);
    assert!(sim.seen::<bevy_ambit::Predicted>(player, avatar).is_none());
}

#[test]
fn other_keys_keep_updating_while_an_action_is_pending() {
    let mut sim = simulate();
    let (player, avatar) = sim.player(perfect().with_round_trip(ms(600)), AURA);
    sim.submit(player, avatar, Mint(sim.replica(player, avatar).unwrap()));
    sim.set(avatar, Health(5));
    sim.run_for(ms(450));
    assert_eq!(sim.seen(player, avatar), Some(&Health(5)));
    assert_eq!(stats(sim.client(player)).actions_pending, 1);
}

#[test]
fn state_that_overtakes_a_commit_waits_for_it() {
    let (mut sim, player, avatar) = one_player(AURA);
    let chest = sim.master((at(5.0), Coins(0)));
    let bystander = sim.master((at(6.0), Health(0)));
    sim.run_round();
    sim.submit(player, avatar, Mint(sim.replica(player, chest).unwrap()));
    sim.hold(player);
    sim.run_for(ms(60));
    assert_eq!(sim.server().get(chest), Some(&Coins(1)));
    sim.release(player);

    sim.set(chest, (Coins(50), Health(1)));
    sim.set(bystander, Health(1));
    sim.run_round();
    assert_eq!(
        (sim.seen(player, bystander), sim.seen::<Health>(player, chest)),
        (Some(&Health(1)), None)
    );
    sim.assert_converges();
    assert_eq!(coins(&sim, player, chest), 50);
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed]);
}

#[test]
fn a_write_that_a_system_undoes_before_the_round_is_undone_on_the_submitter() {
    let (mut sim, player, avatar) =
        one_player(&[Zone::within(1.0), Zone::within(100.0).time(ms(9_000))]);
    let chest = sim.master((at(5.0), Coins(0)));
    sim.run_round();
    sim.submit(player, avatar, Mint(sim.replica(player, chest).unwrap()));
    sim.run_until(|sim| sim.server().get(chest) == Some(&Coins(1)));
    sim.set(chest, Coins(0));
    sim.run_round();
    assert_eq!(coins(&sim, player, chest), 0);
}

#[test]
fn an_action_that_stale_replicas_reject_still_reaches_the_server() {
    let (mut sim, player, avatar) =
        one_player(&[Zone::within(1.0), Zone::within(100.0).time(ms(9_000))]);
    let chest = sim.master((at(5.0), Coins(0)));
    sim.set(chest, Coins(4));
    sim.submit(player, avatar, Take(sim.replica(player, chest).unwrap()));
    assert_eq!(coins(&sim, player, avatar), 0);
    sim.run_for(ms(60));
    assert_eq!((coins(&sim, player, avatar), coins(&sim, player, chest)), (1, 3));
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Corrected]);
}

#[test]
fn a_client_acts_only_through_what_it_controls() {
    let (mut sim, player, avatar) = one_player(AURA);
    let (_, theirs) = sim.player(perfect(), AURA);
    sim.submit(player, theirs, Glide(Vec3::X));
    // A changed client can skip its own check, so the server makes it too.
    let replica = sim.replica(player, theirs).unwrap();
    let local = *sim.seen::<ControlledBy>(player, avatar).unwrap();
    sim.client(player).entity_mut(replica).insert(local);
    sim.submit(player, theirs, Glide(Vec3::X));
    assert_eq!(stats(sim.client(player)).actions_pending, 1);
    sim.client(player).entity_mut(replica).remove::<ControlledBy>();
    sim.assert_converges();
    assert_eq!(
        heard(sim.client(player)).outcomes,
        vec![Outcome::Rejected(Rejection::NotControlled); 2]
    );
    assert_eq!(sim.position(player, theirs), Vec3::ZERO);
}

#[test]
fn the_host_and_a_remote_client_each_add_one() {
    let mut sim = watched(Simulation::hosted(1, game));
    let (player, avatar) = sim.player(distant(), AURA);
    let world = sim.server();
    let host = world.query_filtered::<Entity, With<LocalClient>>().single(world).unwrap();
    let host_avatar = sim.master((at(1.0), ControlledBy(host)));
    let total = sim.master(Coins(0));
    assert!(sim.server().get::<Controlled>(host_avatar).is_some());

    sim.submit(player, avatar, Mint(sim.replica(player, total).unwrap()));
    Simulation::submit_in(sim.server(), host_avatar, Mint(total));
    Simulation::submit_in(sim.server(), avatar, Mint(total));
    sim.assert_converges();
    assert_eq!((sim.server().get(total).cloned(), coins(&sim, player, total)), (Some(Coins(2)), 2));
    assert_eq!(
        heard(sim.server()).outcomes,
        [Outcome::Confirmed, Outcome::Rejected(Rejection::NotControlled)]
    );
}

#[test]
fn an_action_on_an_entity_that_has_gone_is_rejected() {
    let mut sim = simulate();
    let (player, avatar) = sim.player(distant(), AURA);
    let chest = sim.master((at(5.0), Coins(9)));
    sim.submit(player, avatar, Take(sim.replica(player, chest).unwrap()));
    sim.server().despawn(chest);
    sim.assert_converges();
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Rejected(Rejection::MissingEntity)]);
    assert_eq!(coins(&sim, player, avatar), 0);
}

#[test]
fn an_area_covers_what_is_near_and_an_action_can_insert_and_remove() {
    #[derive(Serialize, Deserialize)]
    struct Curse;
    impl Action for Curse {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.area_around(footprint.actor(), 10.0).write::<Health>().write::<Label>();
        }
        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            for entity in txn.nearby().to_vec() {
                txn.remove::<Health>(entity)?;
                txn.set(entity, Label("cursed".into()))?;
            }
            Ok(())
        }
    }
    let mut sim = simulate_with(|app| _ = add::<Curse>(app));
    let (player, avatar) = sim.player(distant(), AURA);
    let masters = [9.0, 11.0].map(|x| sim.master((at(x), Health(1))));
    let spared =
        |sim: &Simulation| masters.map(|master| sim.seen::<Health>(player, master).is_some());
    sim.submit(player, avatar, Curse);
    assert_eq!(spared(&sim), [false, true]);
    sim.assert_converges();
    assert_eq!(spared(&sim), [false, true]);
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed]);
}

#[test]
fn the_server_clamps_the_time_of_an_action_that_is_too_old() {
    let mut sim = simulate();
    sim.server().resource_mut::<AmbitSettings>().max_action_age = ms(50);
    let (player, avatar) = sim.player(distant(), AURA);
    sim.submit(player, avatar, Glide(Vec3::X * 100.0));
    sim.run_until(|sim| sim.server().get::<Transform>(avatar).unwrap().translation.x > 0.0);
    assert_eq!(sim.server().get::<Transform>(avatar).unwrap().translation.x, 5.0);
    sim.assert_converges();
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Corrected]);
}

#[test]
fn every_action_gets_an_outcome_when_the_queue_fills_and_the_session_ends() {
    let (mut sim, player, avatar) = one_player(AURA);
    sim.client(player).resource_mut::<AmbitSettings>().max_pending_actions = 1;
    sim.submit(player, avatar, Glide(Vec3::X));
    sim.submit(player, avatar, Glide(Vec3::X));
    sim.leave(player);
    let expected = [Rejection::TooManyPending, Rejection::NotConnected].map(Outcome::Rejected);
    assert_eq!(heard(sim.client(player)).outcomes, expected);
    assert_eq!(stats(sim.client(player)).actions_pending, 0);
}

#[test]
fn an_observer_may_submit_while_a_prediction_or_a_rollback_is_being_applied() {
    #[derive(Resource, Default)]
    struct Echoes(u32);
    let mut sim = simulate_with(|app| {
        app.init_resource::<Echoes>().add_observer(
            |insert: On<Insert, Coins>,
             own: Query<&Replica>,
             mut echoes: ResMut<Echoes>,
             mut actions: Actions| {
                if own.contains(insert.entity) && echoes.0 < 20 {
                    echoes.0 += 1;
                    actions.submit(insert.entity, Mint(insert.entity));
                }
            },
        );
    });
    let (player, avatar) = sim.player(distant(), AURA);
    sim.client(player).resource_mut::<Echoes>().0 = 10;
    sim.set(avatar, Coins(100));
    sim.submit(player, avatar, Mint(sim.replica(player, avatar).unwrap()));
    sim.client(player).resource_mut::<Echoes>().0 = 10;
    sim.assert_converges();
    assert_eq!(coins(&sim, player, avatar), 121);
    assert_eq!(stats(sim.client(player)).reconciliations, 1);
}
