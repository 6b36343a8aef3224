//! Entities inside components and resources.

use bevy_ambit::OutOfView;

use crate::game::*;

#[derive(Component, Serialize, Deserialize)]
#[relationship(relationship_target = Followers)]
struct Follows(Entity);

#[derive(Component)]
#[relationship_target(relationship = Follows, linked_spawn)]
struct Followers(Vec<Entity>);

fn stand_ins(sim: &mut Simulation, player: Player) -> usize {
    let world = sim.client(player);
    world.query::<&OutOfView>().iter(world).len()
}

#[test]
fn a_reference_is_the_current_replica_or_plainly_absent() {
    let (mut sim, player, _) = one_player(AURA);
    let target = sim.master((at(500.0), Health(7)));
    let hunter = sim.master((at(5.0), Target(target)));
    for x in [500.0, 6.0, 500.0, 7.0] {
        sim.set(target, at(x));
        // Newcomers take over the entity slots that have been freed.
        sim.master((at(1.0), Health(0)));
        let reference = sim.seen::<Target>(player, hunter).unwrap().0;
        assert_eq!(sim.replica(player, target), (x < 100.0).then_some(reference));
        assert_eq!(sim.client(player).get::<Health>(reference), (x < 100.0).then_some(&Health(7)));
        assert_eq!(stand_ins(&mut sim, player), usize::from(x > 100.0));
    }
}

#[test]
fn stand_ins_last_only_while_something_refers_to_them() {
    let (mut sim, player, _) = one_player(AURA);
    let target = sim.master(at(500.0));
    let hunters = [(); 3].map(|()| sim.master((at(5.0), Target(target))));
    sim.server().despawn(hunters[0]);
    sim.server().entity_mut(hunters[1]).remove::<Target>();
    sim.run_round();
    assert_eq!(stand_ins(&mut sim, player), 1);

    let unreplicated = sim.server().spawn_empty().id();
    sim.set(hunters[2], Target(unreplicated));
    sim.run_round();
    assert_eq!(sim.seen(player, hunters[2]), Some(&Target(Entity::PLACEHOLDER)));
    assert_eq!(stand_ins(&mut sim, player), 0);
}

#[test]
fn a_prediction_keeps_a_reference_to_what_the_client_cannot_see() {
    #[derive(Serialize, Deserialize)]
    struct Assist(Entity);
    impl Action for Assist {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Target>(footprint.actor()).read::<Target>(self.0);
        }
        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            txn.set(txn.actor(), txn.get::<Target>(self.0)?.clone())
        }
        fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
            self.0 = mapper.get_mapped(self.0);
        }
    }
    let mut sim = simulate_with(|app| _ = add::<Assist>(app));
    let (player, avatar) = sim.player(distant(), AURA);
    let far = sim.master((at(500.0), Coins(0)));
    let friend = sim.master((at(5.0), Target(far)));
    sim.submit(player, avatar, Assist(sim.replica(player, friend).unwrap()));
    sim.submit(player, avatar, Mint(sim.seen::<Target>(player, avatar).unwrap().0));
    sim.assert_converges();
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed, Outcome::Confirmed]);
    assert_eq!(sim.server().get(avatar), Some(&Target(far)));
    assert_eq!(sim.server().get(far), Some(&Coins(1)), "an action can name it too");
}

#[test]
fn a_games_relationship_outlives_its_targets_replica() {
    let mut sim = simulate_with(|app| _ = app.replicate::<Follows>());
    let (player, _) = sim.player(perfect(), AURA);
    let leader = sim.master(at(5.0));
    let follower = sim.master((at(6.0), Follows(leader)));
    for x in [500.0, 5.0] {
        sim.set(leader, at(x));
        sim.run_round();
    }
    assert_eq!(
        sim.seen::<Followers>(player, leader).unwrap().0,
        [sim.replica(player, follower).unwrap()]
    );
}

#[test]
fn a_resource_follows_insertion_change_and_removal_and_reaches_a_late_joiner() {
    let mut sim = simulate();
    let (early, avatar) = sim.player(distant().with_loss(0.3), AURA);
    let weather =
        |sim: &mut Simulation, player| sim.client(player).get_resource::<Weather>().cloned();
    assert_eq!(weather(&mut sim, early), None);

    sim.server().insert_resource(Weather { rain: 1, over: None });
    sim.run_until(|sim| weather(sim, early).is_some());
    *sim.server().resource_mut::<Weather>() = Weather { rain: 2, over: Some(avatar) };
    let late = sim.join(perfect());
    let expected = Weather { rain: 2, over: sim.replica(early, avatar) };
    sim.run_until(|sim| {
        weather(sim, early).as_ref() == Some(&expected) && weather(sim, late).is_some()
    });
    assert_eq!(heard(sim.client(late)).entered, 0, "a resource is no replica");

    sim.server().remove_resource::<Weather>();
    sim.run_until(|sim| weather(sim, early).is_none() && weather(sim, late).is_none());
}

#[test]
fn a_relationship_to_what_is_not_replicated_is_left_off_the_replica() {
    let mut sim = simulate_with(|app| _ = app.replicate::<Follows>());
    let (player, _) = sim.player(perfect(), AURA);
    let waypoint = sim.server().spawn_empty().id();
    let follower = sim.master((Health(1), Follows(waypoint)));
    assert!(
        sim.seen::<Health>(player, follower).is_some()
            && sim.seen::<Follows>(player, follower).is_none()
    );
}

#[test]
fn a_granted_relationship_to_an_entity_that_has_gone_is_overruled() {
    let mut sim = simulate_with(|app| _ = app.replicate::<Follows>());
    let (player, avatar) = sim.player(distant(), AURA);
    let (client, [friend, foe]) = (sim.client_entity(player), [(); 2].map(|()| sim.master(())));
    sim.set(avatar, (Follows(friend), Grant::to(client).of::<Follows>()));
    sim.run_for(ms(500));
    let [own, target] = [avatar, foe].map(|master| sim.replica(player, master).unwrap());
    sim.client(player).entity_mut(own).insert(Follows(target));
    sim.server().despawn(foe);
    sim.run_for(ms(1_000));
    assert_eq!(sim.server().get::<Follows>(avatar).unwrap().0, friend);
    assert_eq!(
        sim.seen::<Follows>(player, avatar).map(|follows| follows.0),
        sim.replica(player, friend)
    );
}
