//! Bevy's own features on replicated entities: disabling, cloning, bulk operations and hooks.

use bevy::ecs::{entity_disabling::Disabled, lifecycle::HookContext, world::DeferredWorld};
use bevy_ambit::disabling::{including_disabled, is_disabled};

use crate::game::*;

/// A game's own disabling component.
#[derive(Component)]
struct Dormant;

fn register_dormant(app: &mut App) {
    app.world_mut().register_disabling_component::<Dormant>();
}

/// The game with [`Dormant`] registered before its other types, and after them.
fn games_with_dormant() -> [Simulation; 2] {
    let early = Simulation::new(1, |app| game(app.add_plugins(register_dormant)));
    [watched(early), simulate_with(register_dormant)]
}

fn id(sim: &mut Simulation, master: Entity) -> NetId {
    *sim.server().get(master).unwrap()
}

#[test]
fn masters_are_placed_and_classified_beside_a_disabling_component_in_a_sparse_set() {
    #[derive(Component)]
    #[component(storage = "SparseSet")]
    struct Hidden;

    let mut sim = watched(Simulation::new(1, |app| {
        app.world_mut().register_disabling_component::<Hidden>();
        game(app);
    }));
    let (player, _) = sim.player(perfect(), AURA);
    let masters = [(); 4].map(|()| sim.master((at(5.0), Layer(0))));
    sim.run_round();
    sim.set(masters[0], Hidden);
    sim.server().get_mut::<Transform>(masters[1]).unwrap().translation.x = 500.0;
    sim.server().get_mut::<Layer>(masters[2]).unwrap().0 = 1;
    sim.run_for(ms(300));
    assert_eq!(
        masters.map(|master| sim.replica(player, master).is_some()),
        [false, false, false, true]
    );
}

#[test]
fn a_games_own_disabling_component_hides_a_master_and_its_changes_arrive_afterwards() {
    for mut sim in games_with_dormant() {
        let (player, _) = sim.player(perfect(), AURA);
        let master = sim.master((at(5.0), Health(1), Coins(1)));
        // Long enough for it to fall asleep.
        sim.run_for(ms(3_000));
        sim.set(master, Dormant);
        sim.run_round();
        assert_eq!(sim.replica(player, master), None);

        sim.server().entity_mut(master).insert((Health(2), at(9.0), Disabled)).remove::<Coins>();
        sim.run_for(ms(500));
        sim.server().entity_mut(master).remove::<Disabled>();
        sim.run_for(ms(500));
        assert_eq!(sim.replica(player, master), None, "it is still dormant");

        sim.server().entity_mut(master).remove::<Dormant>();
        sim.run_round();
        assert_eq!(sim.seen(player, master), Some(&Health(2)));
        assert_eq!(
            (sim.seen::<Coins>(player, master), sim.position(player, master).x),
            (None, 9.0)
        );
    }
}

#[test]
fn a_dormant_parent_hides_its_children_old_and_new() {
    for mut sim in games_with_dormant() {
        sim.skip_checks();
        let (player, _) = sim.player(perfect(), AURA);
        let parent = sim.master(at(5.0));
        let old = sim.master((at(1.0), ChildOf(parent)));
        sim.set(parent, Dormant);
        sim.set(old, at(2.0));
        let new = sim.server().spawn((Replicated, at(3.0), ChildOf(parent))).id();
        sim.run_for(ms(500));
        assert_eq!([old, new].map(|child| sim.replica(player, child)), [None; 2]);
        sim.server().entity_mut(parent).remove::<Dormant>();
        sim.assert_converges();
        assert_eq!([old, new].map(|child| sim.position(player, child).x), [2.0, 3.0]);
    }
}

#[test]
fn a_master_that_is_spawned_dormant_appears_when_it_is_enabled() {
    for mut sim in games_with_dormant() {
        let (player, _) = sim.player(perfect(), AURA);
        let master = sim.master((at(5.0), Health(1), Dormant));
        sim.run_for(ms(500));
        assert_eq!(sim.replica(player, master), None);
        sim.server().entity_mut(master).remove::<Dormant>();
        sim.run_round();
        assert_eq!(
            (sim.seen(player, master), sim.position(player, master).x),
            (Some(&Health(1)), 5.0)
        );
    }
}

#[test]
fn a_glide_waits_while_its_entity_is_disabled() {
    let mut sim = simulate();
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master(at(0.0));
    Simulation::submit_in(sim.server(), master, Glide(Vec3::X * 10.0));
    sim.run_for(ms(500));
    let before = sim.server().get::<Transform>(master).unwrap().translation.x;
    sim.set(master, Disabled);
    sim.run_for(ms(3_000));
    sim.server().entity_mut(master).remove::<Disabled>();
    sim.run_for(ms(200));
    assert!((sim.position(player, master).x - before - 2.0).abs() < 0.2);
    sim.run_for(ms(2_000));
    assert!((sim.position(player, master).x - 20.0).abs() < 0.001);
}

#[test]
fn a_query_can_include_every_kind_of_disabled_entity() {
    let mut sim = simulate_with(register_dormant);
    let world = sim.server();
    let entities = [
        world.spawn(Health(1)).id(),
        world.spawn((Health(1), Disabled)).id(),
        world.spawn((Health(1), Dormant)).id(),
    ];
    assert_eq!(entities.map(|entity| is_disabled(world, entity)), [false, true, true]);
    assert_eq!(including_disabled(world, World::query::<&Health>).iter(world).count(), 3);
    assert_eq!(world.query::<&Health>().iter(world).count(), 1);
}

#[test]
fn a_clone_of_a_master_and_its_children_has_its_own_id_and_motion() {
    let (mut sim, player, _) = one_player(AURA);
    let original = sim.master((at(5.0).with_scale(Vec3::splat(2.0)), Health(1)));
    let child = sim.master((at(1.0), Health(2), ChildOf(original)));
    sim.run_for(ms(3_000));
    let clone = sim.server().entity_mut(original).clone_and_spawn_with_opt_out(|builder| {
        builder.linked_cloning(true);
    });
    let childs_clone = sim.server().get::<Children>(clone).unwrap()[0];
    assert_ne!(id(&mut sim, clone), id(&mut sim, original));
    assert_ne!(id(&mut sim, childs_clone), id(&mut sim, child));

    sim.set(clone, (Health(3), Drift(Vec3::X * 10.0)));
    sim.run_for(ms(1_000));
    assert_eq!(sim.position(player, original).x, 5.0);
    assert!((sim.position(player, clone).x - 15.0).abs() < 0.2);
    assert_eq!(sim.seen::<Transform>(player, clone).unwrap().scale.x, 2.0);
    sim.server().despawn(original);
    sim.run_round();
    assert_eq!(sim.seen(player, clone), Some(&Health(3)));
    assert_eq!(sim.seen(player, childs_clone), sim.replica(player, clone).map(ChildOf).as_ref());
    assert_eq!(heard(sim.server()).errors, [""; 0]);
}

#[test]
fn a_cleared_master_is_gone_and_one_that_retains_replicated_goes_on() {
    let (mut sim, player, _) = one_player(AURA);
    let cleared = sim.master((at(5.0), Health(1)));
    let kept = sim.master((at(6.0), Health(2), Coins(1)));
    sim.server().entity_mut(cleared).clear();
    sim.server().entity_mut(kept).retain::<(Replicated, Transform, Health)>();
    sim.run_round();
    sim.assert_converges();
    let world = sim.client(player);
    assert_eq!(Vec::from_iter(world.query::<&Health>().iter(world)), [&Health(2)]);
    assert_eq!(sim.seen::<Coins>(player, kept), None);

    sim.set(kept, (at(7.0), Health(3)));
    sim.run_round();
    assert_eq!((sim.seen(player, kept), sim.position(player, kept).x), (Some(&Health(3)), 7.0));
}

#[test]
fn components_that_are_moved_between_masters_move_between_replicas() {
    let (mut sim, player, _) = one_player(AURA);
    let giver = sim.master((at(5.0), Health(1)));
    let taker = sim.master(at(6.0));
    sim.run_for(ms(3_000));
    sim.server().entity_mut(giver).move_components::<(Health, Transform)>(taker);
    sim.run_round();
    assert_eq!((sim.seen(player, taker), sim.position(player, taker).x), (Some(&Health(1)), 5.0));
    assert_eq!(sim.seen::<Health>(player, giver), None);
    assert_eq!(sim.seen::<Transform>(player, giver), None);
}

#[test]
fn batches_are_spawned_inserted_and_despawned_as_single_entities_are() {
    let (mut sim, player, _) = one_player(AURA);
    let healths = |sim: &mut Simulation| {
        sim.run_round();
        sim.assert_converges();
        let world = sim.client(player);
        world.query::<&Health>().iter(world).map(|health| health.0).sum::<i32>()
    };
    let level = (0..50).map(|nth| (Replicated, at(nth as f32), Health(1)));
    let masters = Vec::from_iter(sim.server().spawn_batch(level));
    assert_eq!(healths(&mut sim), 50);
    sim.run_for(ms(3_000));
    sim.server().insert_batch(masters.iter().map(|master| (*master, Health(2))));
    assert_eq!(healths(&mut sim), 100);

    // As `DespawnOnExit` does, this meets children whose parents have taken them along.
    sim.server().insert_batch(masters[1..10].iter().map(|child| (*child, ChildOf(masters[0]))));
    assert_eq!(healths(&mut sim), 100);
    for master in masters {
        sim.server().commands().entity(master).try_despawn();
    }
    sim.server().flush();
    assert_eq!(healths(&mut sim), 0);
}

#[test]
fn immutable_and_sparse_components_and_relationships_replicate_on_a_sleeping_master() {
    #[derive(Component, Debug, PartialEq, Serialize, Deserialize)]
    #[component(immutable)]
    struct Rank(u8);
    #[derive(Component, Debug, PartialEq, Serialize, Deserialize)]
    #[component(storage = "SparseSet")]
    struct Stunned(u8);
    #[derive(Component, Serialize, Deserialize)]
    #[relationship(relationship_target = Followers)]
    struct Follows(Entity);
    #[derive(Component)]
    #[relationship_target(relationship = Follows)]
    struct Followers(Vec<Entity>);

    let mut sim = simulate_with(|app| {
        _ = app.replicate::<Rank>().replicate::<Stunned>().replicate::<Follows>()
    });
    let (player, avatar) = sim.player(perfect(), AURA);
    let leader = sim.master(at(1.0));
    let ranked = sim.master((at(2.0), Rank(1)));
    let stunned = sim.master((at(3.0), Stunned(1)));
    let follower = sim.master((at(4.0), Follows(avatar)));
    sim.run_for(ms(3_000));
    sim.set(ranked, Rank(2));
    sim.server().get_mut::<Stunned>(stunned).unwrap().0 = 2;
    sim.set(follower, Follows(leader));
    sim.run_round();
    assert_eq!(
        (sim.seen(player, ranked), sim.seen(player, stunned)),
        (Some(&Rank(2)), Some(&Stunned(2)))
    );
    let followers = &sim.seen::<Followers>(player, leader).unwrap().0;
    assert_eq!(followers, &[sim.replica(player, follower).unwrap()]);
    assert!(sim.seen::<Followers>(player, avatar).is_none());

    sim.server().despawn(leader);
    sim.run_round();
    assert!(sim.seen::<Follows>(player, follower).is_none());
}

#[test]
fn hooks_may_insert_and_despawn_on_both_sides() {
    #[derive(Component, Serialize, Deserialize)]
    #[component(on_add = arm)]
    struct Knight;
    fn arm(mut world: DeferredWorld, context: HookContext) {
        world.commands().entity(context.entity).insert(Coins(7));
    }
    #[derive(Component, Serialize, Deserialize)]
    #[component(on_add = vanish)]
    struct Doomed;
    fn vanish(mut world: DeferredWorld, context: HookContext) {
        world.commands().entity(context.entity).try_despawn();
    }

    let mut sim = simulate_with(|app| _ = app.replicate::<Knight>().replicate::<Doomed>());
    let (player, _) = sim.player(perfect(), AURA);
    let knight = sim.master((at(1.0), Knight));
    assert_eq!(sim.seen(player, knight), Some(&Coins(7)));
    sim.server().commands().spawn((Replicated, at(2.0), Doomed));
    sim.server().commands().entity(knight).insert(Doomed);
    sim.server().flush();
    sim.run_round();
    assert_eq!((heard(sim.client(player)).entered, heard(sim.client(player)).left), (2, 1));
}

#[test]
fn a_write_that_bypasses_change_detection_is_sent_with_the_next_change_to_that_component() {
    let (mut sim, player, _) = one_player(AURA);
    sim.skip_checks();
    let master = sim.master((at(1.0), Health(1)));
    sim.server().get_mut::<Health>(master).unwrap().bypass_change_detection().0 = 2;
    sim.run_for(ms(500));
    assert_eq!(sim.seen(player, master), Some(&Health(1)));
    sim.server().get_mut::<Health>(master).unwrap().set_changed();
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Health(2)));
}
