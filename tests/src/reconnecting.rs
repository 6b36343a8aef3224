//! A client whose link fails keeps its place for a while.

use crate::game::*;

fn quick_timeouts() -> Simulation {
    simulate_with(|app| app.world_mut().resource_mut::<AmbitSettings>().timeout = ms(2_000))
}

fn cut_and_time_out(sim: &mut Simulation, player: Player) {
    sim.set_link(player, perfect().with_loss(1.0));
    sim.run_for(ms(2_300));
    assert_eq!(heard(sim.client(player)).endings.last(), Some(&DisconnectReason::TimedOut));
}

#[test]
fn a_returning_client_gets_its_entities_and_an_exact_view() {
    let mut sim = quick_timeouts();
    let (player, avatar) = sim.player(distant(), AURA);
    let client = sim.client_entity(player);
    let [despawned, stripped] = [(); 2].map(|()| sim.master((at(5.0), Health(1), Coins(1))));
    sim.server().insert_resource(Weather { rain: 1, over: None });
    sim.run_until(|sim| sim.client(player).contains_resource::<Weather>());
    cut_and_time_out(&mut sim, player);
    assert!(sim.server().get::<Away>(client).is_some());

    sim.server().remove_resource::<Weather>();
    sim.server().despawn(despawned);
    sim.server().entity_mut(stripped).remove::<Health>();
    let spawned = sim.master((at(6.0), Health(3)));
    sim.rejoin(player, distant().with_loss(0.2));
    sim.assert_converges();
    assert_eq!(sim.client_entity(player), client);
    assert!(
        sim.server().get::<Away>(client).is_none()
            && sim.seen::<Controlled>(player, avatar).is_some()
    );
    assert_eq!(
        (sim.seen::<Health>(player, stripped), sim.seen(player, spawned)),
        (None, Some(&Health(3)))
    );
    let world = sim.client(player);
    assert_eq!(world.query::<&Replica>().iter(world).len(), 3);
    assert!(!world.contains_resource::<Weather>());
    assert_eq!((heard(sim.server()).returns, heard(sim.server()).departures.len()), (1, 0));
}

#[test]
fn across_reconnections_each_action_is_applied_once_and_answered_once() {
    let mut sim = quick_timeouts();
    let (player, avatar) = sim.player(perfect(), AURA);
    let empty = sim.master((at(5.0), Coins(0)));
    for round in 1..=3 {
        let [purse, empty] = [avatar, empty].map(|master| sim.replica(player, master).unwrap());
        // The server applies two whose answers are lost, and never hears of a third.
        sim.hold(player);
        sim.submit(player, avatar, Mint(purse));
        sim.submit(player, avatar, Take(empty));
        sim.run_for(ms(100));
        sim.release(player);
        sim.set_link(player, perfect().with_loss(1.0));
        sim.submit(player, avatar, Mint(purse));
        cut_and_time_out(&mut sim, player);
        assert_eq!(stats(sim.client(player)).actions_pending, 3);

        sim.rejoin(player, perfect());
        sim.assert_converges();
        assert_eq!(sim.seen(player, avatar), Some(&Coins(2 * round)));
    }
    let outcomes = &heard(sim.client(player)).outcomes;
    let rejected: Vec<_> =
        outcomes.iter().map(|outcome| matches!(outcome, Outcome::Rejected(_))).collect();
    assert_eq!(rejected, [false, true, false].repeat(3));
}

#[test]
fn a_client_can_return_before_the_server_has_noticed_that_it_went() {
    let mut sim = quick_timeouts();
    sim.server().resource_mut::<AmbitSettings>().timeout = ms(60_000);
    let (player, avatar) = sim.player(perfect(), AURA);
    cut_and_time_out(&mut sim, player);
    sim.rejoin(player, perfect());
    sim.assert_converges();
    assert!(sim.seen::<Controlled>(player, avatar).is_some());
}

#[test]
fn after_the_grace_it_leaves_once_and_returns_as_a_newcomer() {
    let mut sim = quick_timeouts();
    sim.server().resource_mut::<AmbitSettings>().reconnect_grace = ms(3_000);
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.set_link(player, perfect().with_loss(1.0));
    sim.submit(player, avatar, Glide(Vec3::X));
    sim.run_for(ms(4_000));
    assert!(sim.server().get_entity(avatar).is_ok());
    sim.run_for(ms(2_000));
    assert!(sim.server().get_entity(avatar).is_err());
    assert_eq!(heard(sim.server()).departures, [DisconnectReason::TimedOut]);
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Rejected(Rejection::NotConnected)]);
    sim.rejoin(player, perfect());
    assert_eq!(heard(sim.server()).returns, 0);
}

#[test]
fn a_client_that_goes_on_offline_still_hears_that_its_lost_actions_are_rejected() {
    let mut sim = quick_timeouts();
    sim.server().resource_mut::<AmbitSettings>().reconnect_grace = ms(3_000);
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.set_link(player, perfect().with_loss(1.0));
    sim.submit(player, avatar, Glide(Vec3::X));
    cut_and_time_out(&mut sim, player);
    sim.client(player).commands().play_offline();
    sim.client(player).flush();
    assert_eq!(heard(sim.client(player)).outcomes, []);
    sim.run_for(ms(3_500));
    assert_eq!(sim.role(player), Role::Offline);
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Rejected(Rejection::NotConnected)]);
}

#[test]
fn a_new_process_of_the_same_player_takes_over_and_another_player_does_not() {
    let mut sim = simulate();
    let first = sim.join_as(PlayerId(7), perfect());
    let client = sim.client_entity(first);
    let avatar = sim.master((Coins(0), ControlledBy(client)));
    sim.submit(first, avatar, Mint(sim.replica(first, avatar).unwrap()));
    let other = sim.join_as(PlayerId(8), perfect());
    let second = sim.join_as(PlayerId(7), perfect());
    sim.assert_converges();
    assert_eq!((sim.client_entity(second), sim.server().get(client)), (client, Some(&PlayerId(7))));
    assert!(sim.seen::<Controlled>(other, avatar).is_none());
    assert!(
        heard(sim.client(first)).endings[0].to_string().contains("joined again from elsewhere")
    );

    sim.submit(second, avatar, Mint(sim.replica(second, avatar).unwrap()));
    sim.assert_converges();
    assert_eq!(sim.server().get(avatar), Some(&Coins(2)));
}

#[test]
fn a_kicked_client_hears_why_and_has_no_grace() {
    let (mut sim, player, avatar) = one_player(AURA);
    let client = sim.client_entity(player);
    post(sim.server(), |post| post.to_clients(To::All, Point(1, Entity::PLACEHOLDER)));
    sim.server().commands().kick(client, "be nicer");
    sim.server().flush();
    sim.run_for(ms(100));
    assert_eq!(heard(sim.client(player)).points.len(), 1);
    let reason = [DisconnectReason::Refused("be nicer".into())];
    assert_eq!(heard(sim.client(player)).endings, reason);
    assert_eq!(heard(sim.server()).departures, reason);
    assert!(sim.server().get_entity(avatar).is_err());
}
