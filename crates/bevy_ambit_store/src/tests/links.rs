//! References and hierarchies, and changes made at awkward moments.

use super::game::*;

#[test]
fn a_migration_may_add_a_reference_to_nothing() {
    #[derive(Component, Serialize, Deserialize)]
    struct Aim {
        #[entities]
        at: Entity,
        #[entities]
        owner: Entity,
    }
    let site = Site::file();
    let mut first = serve(&site, game);
    let world = first.world_mut();
    let stall = world.spawn(note("stall")).id();
    world.spawn((note("archer"), Target(stall)));
    stop(world);
    let options = Persist::named("target")
        .version(2)
        .migrate(1, |old: Target| Aim { at: old.0, owner: Entity::PLACEHOLDER });
    let mut app = serve(&site, |app| {
        _ = app.add_plugins(rules).persist_with(options).persist::<PeerMessage>("note")
    });
    let world = app.world_mut();
    let [stall, archer] = ["stall", "archer"].map(|text| noted(world, text));
    let aim = world.get::<Aim>(archer).unwrap();
    assert_eq!((aim.at, aim.owner), (stall, Entity::PLACEHOLDER));
}

#[test]
fn a_reference_holds_if_its_target_becomes_persistent_later() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let chest = sim.server().spawn((PeerMessage("chest".into()), Transform::default())).id();
    sim.server().spawn((note("key"), Target(chest), ChildOf(chest)));
    sim.run_for(ms(300));
    sim.server().entity_mut(chest).insert(Persistent);
    sim.run_for(ms(2_000));
    sim.restart_server();
    let world = sim.server();
    let [chest, key] = ["chest", "key"].map(|text| noted(world, text));
    assert_eq!(
        (
            world.get::<Target>(key).unwrap().0,
            world.get::<ChildOf>(key).map(|child| child.parent())
        ),
        (chest, Some(chest))
    );
}

#[test]
fn toggling_persistent_keeps_references() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let chest = sim.server().spawn(note("chest")).id();
    sim.server().spawn((note("key"), Target(chest)));
    sim.run_for(ms(300));
    sim.server().entity_mut(chest).remove::<Persistent>().insert(Persistent);
    sim.run_for(ms(300));
    sim.restart_server();
    let world = sim.server();
    let [chest, key] = ["chest", "key"].map(|text| noted(world, text));
    assert_eq!(world.get::<Target>(key).unwrap().0, chest);
}

#[test]
fn children_keep_their_order() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [bag, a, b] = ["bag", "a", "b"].map(|text| sim.server().spawn(note(text)).id());
    sim.server().entity_mut(bag).add_children(&[b, a]);
    sim.run_for(ms(1_200));
    sim.restart_server();
    let world = sim.server();
    let [bag, a, b] = ["bag", "a", "b"].map(|text| noted(world, text));
    assert_eq!(world.get::<Children>(bag).unwrap()[..], [b, a]);
}

#[test]
fn a_move_just_before_disconnecting_is_flushed() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let cart = sim.server().spawn((note("cart"), Transform::default())).id();
    sim.run_for(ms(1_200));
    sim.server().get_mut::<Transform>(cart).unwrap().translation.x = 300.0;
    stop(sim.server());
    sim.restart_server();
    let cart = noted(sim.server(), "cart");
    assert_eq!(sim.server().get::<Transform>(cart).unwrap().translation.x, 300.0);
}

#[test]
fn what_an_observer_changes_in_recovery_is_stored() {
    let site = Site::file();
    let mut app = serve(&site, game);
    app.world_mut().spawn((note("egg"), Price(1)));
    stop(app.world_mut());
    let mut counts = Vec::new();
    for _ in 0..3 {
        let mut app = serve(&site, |app| {
            game(app);
            app.add_observer(
                |add: On<Add, Persistent>,
                 mut prices: Query<&mut Price>,
                 mut commands: Commands| {
                    if let Ok(mut price) = prices.get_mut(add.entity)
                        && price.0 == 1
                    {
                        price.0 = 0;
                        commands.spawn(note("chick"));
                    }
                },
            );
        });
        app.update();
        counts.push(all::<PeerMessage>(app.world_mut()).len());
        stop(app.world_mut());
    }
    assert_eq!(counts, [2, 2, 2]);
}
