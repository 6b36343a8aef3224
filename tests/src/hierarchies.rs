//! Children follow their root.

use crate::game::*;

/// A root, two children and a grandchild. The children are far from it, and still follow it.
fn ship(sim: &mut Simulation, x: f32, cargo: usize) -> [Entity; 4] {
    let mut part = |x, parent: Option<Entity>| {
        let mut part = sim.server().spawn((Replicated, at(x), Label("x".repeat(cargo))));
        parent.into_iter().for_each(|parent| _ = part.insert(ChildOf(parent)));
        part.id()
    };
    let root = part(x, None);
    let mast = part(900.0, Some(root));
    [root, mast, part(1.0, Some(mast)), part(-900.0, Some(root))]
}

#[test]
fn a_hierarchy_arrives_and_goes_together_and_linked_through_loss() {
    for (seed, cargo) in [(1, 0), (2, 0), (3, 250), (4, 900)] {
        let mut sim = watched(Simulation::new(seed, game));
        let (player, _) = sim.player(distant().with_loss(0.3).with_jitter(ms(150)), AURA);
        let parts = ship(&mut sim, 500.0, cargo);
        let mut health = 0;
        for x in [5.0, 500.0].repeat(4) {
            sim.set(parts[0], at(x));
            sim.run_until(|sim| {
                // The root alone has news in every round, and must not go ahead of the rest.
                health += 1;
                sim.set(parts[0], Health(health));
                let replicas = parts.map(|part| sim.replica(player, part));
                let parents =
                    parts.map(|part| sim.seen::<ChildOf>(player, part).map(ChildOf::parent));
                assert!(replicas.iter().all(|replica| replica.is_some() == replicas[0].is_some()));
                assert_eq!(parents, [None, replicas[0], replicas[1], replicas[0]]);
                replicas[0].is_some() == (x < 100.0)
            });
        }
        assert_eq!(heard(sim.client(player)).orphans, 0);
    }
}

#[test]
fn reparenting_and_detaching_keep_the_replica() {
    let (mut sim, player, avatar) = one_player(AURA);
    let [root, _, flag, _] = ship(&mut sim, 5.0, 0);
    sim.run_round();
    let replica = sim.replica(player, flag);

    sim.set(flag, ChildOf(avatar));
    sim.server().despawn(root);
    sim.run_round();
    assert_eq!(sim.seen::<ChildOf>(player, flag).map(ChildOf::parent), sim.replica(player, avatar));

    sim.server().entity_mut(flag).remove::<ChildOf>();
    sim.run_round();
    assert_eq!((sim.replica(player, flag), sim.seen::<ChildOf>(player, flag)), (replica, None));
    sim.set(flag, at(500.0));
    sim.run_round();
    assert_eq!(sim.replica(player, flag), None);
}

#[test]
fn a_parent_and_child_can_change_places() {
    let (mut sim, player, _) = one_player(AURA);
    let first = sim.master(at(5.0));
    let second = sim.master((at(1.0), ChildOf(first)));
    for (child, parent) in [(first, second), (second, first)] {
        sim.server().entity_mut(parent).remove::<ChildOf>().add_child(child);
        sim.run_round();
        assert_eq!(
            sim.seen::<ChildOf>(player, child).map(ChildOf::parent),
            sim.replica(player, parent)
        );
        assert_eq!(sim.seen::<ChildOf>(player, parent), None);
    }
}

#[test]
fn a_child_follows_its_parent_only_while_that_is_replicated() {
    let (mut sim, player, _) = one_player(AURA);
    let level = sim.server().spawn(at(500.0)).id();
    let prop = sim.master((at(5.0), ChildOf(level)));
    assert!(sim.replica(player, prop).is_some() && sim.seen::<ChildOf>(player, prop).is_none());
    sim.set(level, Replicated);
    sim.run_round();
    assert_eq!(sim.replica(player, prop), None);
    sim.server().entity_mut(level).remove::<Replicated>();
    sim.run_round();
    assert!(sim.replica(player, prop).is_some() && sim.seen::<ChildOf>(player, prop).is_none());
}

#[test]
fn a_passenger_sees_from_where_it_is_in_the_world_and_sees_its_vehicle() {
    let (mut sim, player, avatar) = one_player(AURA);
    let train = sim.master(at(1_000.0).with_rotation(Quat::from_rotation_y(std::f32::consts::PI)));
    let [beside, behind] = [700.0, 1_300.0].map(|x| sim.master(at(x)));
    sim.set(avatar, (at(300.0), ChildOf(train)));
    sim.run_round();
    assert_eq!(
        [train, beside, behind].map(|e| sim.replica(player, e).is_some()),
        [true, true, false]
    );
}

#[test]
fn a_driver_shares_the_secrets_of_its_cargo_but_not_of_its_passengers() {
    let (mut sim, driver, vehicle) = one_player(AURA);
    let (_, passenger) = sim.player(perfect(), AURA);
    let cargo = sim.master((ChildOf(vehicle), Diary("manifest".into())));
    sim.set(passenger, (ChildOf(vehicle), Diary("private".into())));
    sim.run_round();
    assert!(sim.seen::<Diary>(driver, cargo).is_some());
    assert!(
        sim.seen::<Diary>(driver, passenger).is_none()
            && sim.seen::<Controlled>(driver, passenger).is_none()
    );
}

#[test]
fn a_passenger_keeps_its_avatar_in_a_vehicle_that_is_hidden_from_others() {
    let (mut sim, player, avatar) = one_player(AURA);
    let vehicle = sim.master((at(5.0), Cloaked));
    sim.set(avatar, ChildOf(vehicle));
    sim.run_round();
    assert!(sim.seen::<ChildOf>(player, avatar).is_some());
}

#[test]
fn an_entity_that_is_reparented_in_place_does_not_move_on_screen() {
    let mut sim = simulate_with(|app| _ = app.add_plugins(TransformPlugin));
    let (player, _) = sim.player(perfect(), AURA);
    let holder = sim.master(at(50.0).with_rotation(Quat::from_rotation_y(1.0)));
    let item = sim.master(at(51.0));
    for attach in [true, false] {
        let mut master = sim.server().entity_mut(item);
        if attach {
            master.set_parent_in_place(holder)
        } else {
            master.remove_parent_in_place()
        };
        for _ in 0..20 {
            sim.step();
            let drawn = sim.seen::<GlobalTransform>(player, item).unwrap();
            assert!(drawn.affine().abs_diff_eq(at(51.0).compute_affine(), 0.01), "{drawn:?}");
        }
    }
}

#[test]
fn a_child_that_is_sent_again_with_its_entering_parent_keeps_its_time_bound() {
    // Until the hierarchy is acknowledged, any member that is due takes the others with it.
    for parent_changes_in in 2..6 {
        let mut sim = simulate_without_veto();
        let (player, _) = sim.player(distant(), &[Zone::within(100.0).time(ms(800))]);
        let parent = sim.server().spawn((Replicated, at(0.0))).id();
        let child = sim.server().spawn((Replicated, ChildOf(parent))).id();
        for round in 1..30 {
            sim.set(child, Health(round));
            if round == parent_changes_in {
                sim.set(parent, Health(0));
            }
            sim.run_round();
        }
        assert!(sim.seen::<Health>(player, child).is_some_and(|health| health.0 >= 19));
    }
}
