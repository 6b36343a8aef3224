//! A player's stored entities, whatever happens around them in a hierarchy.

use super::game::*;

fn at(x: f32) -> Transform {
    Transform::from_xyz(x, 0.0, 0.0)
}

fn place(world: &mut World, note: &str) -> (f32, Option<Entity>) {
    let entity = noted(world, note);
    let parent = world.get::<ChildOf>(entity).map(ChildOf::parent);
    (world.get::<Transform>(entity).unwrap().translation.x, parent)
}

/// A player's hero, at x = 1 on an unstored mount at x = 20.
fn mounted(site: &Site) -> (Simulation, Player, Entity) {
    let mut sim = simulate(site);
    let [rider] = join(&mut sim);
    let hero = avatar(&mut sim, rider);
    let mount = sim.server().spawn((Replicated, at(20.0))).id();
    sim.server().entity_mut(hero).insert((PeerMessage("hero".into()), at(1.0), ChildOf(mount)));
    sim.run_for(ms(300));
    (sim, rider, mount)
}

#[test]
fn logging_out_on_a_summoned_mount_keeps_the_rider_and_the_saddlebag() {
    let site = Site::file();
    let (mut sim, rider, mount) = mounted(&site);
    let client = sim.client_entity(rider);
    sim.server().entity_mut(mount).insert(ControlledBy(client));
    sim.server().spawn((note("bag"), at(2.0), ChildOf(mount)));
    sim.leave(rider);
    sim.run_for(ms(1_200));
    assert!(sim.server().get_entity(mount).is_err());
    sim.restart_server();
    sim.rejoin(rider, default());
    assert_eq!(avatar(&mut sim, rider), noted(sim.server(), "hero"));
    assert_eq!(["hero", "bag"].map(|text| place(sim.server(), text)), [(21.0, None), (22.0, None)]);
}

#[test]
fn a_rider_is_set_down_when_the_game_despawns_the_mount_whether_playing_or_not() {
    for is_absent in [false, true] {
        let site = Site::file();
        let (mut sim, rider, mount) = mounted(&site);
        let ship = sim.server().spawn(at(100.0)).add_child(mount).id();
        if is_absent {
            sim.leave(rider);
            sim.run_for(ms(300));
        }
        sim.server().despawn(ship);
        sim.run_for(ms(1_200));
        assert_eq!(place(sim.server(), "hero"), (121.0, None));
        sim.restart_server();
        assert_eq!(place(sim.server(), "hero"), (121.0, None));
    }
}

#[test]
fn a_rider_plays_on_when_an_action_despawns_the_mount() {
    #[derive(Serialize, Deserialize)]
    struct Dismiss(Entity);

    impl Action for Dismiss {
        const LEVEL: Level = Level::Medium;

        fn footprint(&self, footprint: &mut Footprint) {
            footprint.despawn(self.0);
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            txn.despawn(self.0)
        }

        fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
            self.0 = mapper.get_mapped(self.0);
        }
    }

    let site = Site::file();
    let mut sim = Simulation::new(1, move |app| {
        site.install(app.add_plugins(game).add_action::<Dismiss>());
    });
    sim.tolerate_violations();
    let [rider, onlooker] = join(&mut sim);
    let hero = avatar(&mut sim, rider);
    let mount = sim.server().spawn((Replicated, at(20.0))).add_child(hero).id();
    sim.run_for(ms(300));
    let target = sim.replica(rider, mount).unwrap();
    sim.submit(rider, hero, Dismiss(target));
    sim.run_for(ms(600));
    for player in [rider, onlooker] {
        let world = sim.client(player);
        let mut places = Vec::from_iter(
            world.query::<&Transform>().iter(world).map(|place| place.translation.x),
        );
        places.sort_by(f32::total_cmp);
        assert_eq!(places, [0.0, 20.0]);
    }
}

#[test]
fn despawning_a_character_still_takes_what_it_carries() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [player] = join(&mut sim);
    let (hero, client) = (avatar(&mut sim, player), sim.client_entity(player));
    sim.server().spawn((note("sword"), ChildOf(hero), ControlledBy(client)));
    sim.server().despawn(hero);
    assert_eq!(all::<PeerMessage>(sim.server()), []);
}

#[test]
fn a_child_of_an_unstored_parent_comes_back_where_that_had_taken_it() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let ship = sim.server().spawn((Replicated, at(500.0))).id();
    sim.server().spawn((note("cargo"), at(2.0), ChildOf(ship)));
    let knight = sim.server().spawn((note("knight"), at(10.0))).id();
    let hand = sim.server().spawn((at(1.0), ChildOf(knight))).id();
    sim.server().spawn((note("sword"), at(0.5), ChildOf(hand)));
    sim.run_for(ms(1_200));
    sim.server().entity_mut(ship).insert(at(700.0));
    sim.run_for(ms(1_200));
    sim.restart_server();
    let knight = noted(sim.server(), "knight");
    let places = ["cargo", "sword"].map(|text| place(sim.server(), text));
    assert_eq!(places, [(702.0, None), (1.5, Some(knight))]);
}

#[test]
fn a_cycle_of_parents_is_broken_aloud_and_hangs_neither_a_logout_nor_an_opening() {
    for logs_out_at_once in [false, true] {
        let site = Site::file();
        let mut sim = simulate(&site);
        sim.server().add_observer(|error: On<AmbitError>, mut heard: ResMut<Heard>| {
            heard.errors.push(error.to_string())
        });
        let [player] = join(&mut sim);
        let hero = avatar(&mut sim, player);
        let cart = sim.server().spawn((note("cart"), at(1.0), ChildOf(hero))).id();
        sim.server().entity_mut(hero).insert((PeerMessage("hero".into()), ChildOf(cart)));
        if logs_out_at_once {
            // No frame ends in between, so the cycle is stored.
            stop(sim.server());
        } else {
            sim.run_for(ms(1_200));
            assert!(heard(sim.server()).errors[0].contains("its own ancestor"));
        }
        sim.restart_server();
        let parents = ["hero", "cart"].map(|text| place(sim.server(), text).1);
        assert_eq!(parents.iter().flatten().count(), 1);
    }
}

#[test]
fn a_character_has_its_global_transform_when_its_player_comes_back_after_a_restart() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [player] = join(&mut sim);
    let hero = avatar(&mut sim, player);
    sim.server().entity_mut(hero).insert((note("hero"), at(25.0)));
    sim.run_for(ms(1_200));
    drop(sim);

    let mut sim = simulate(&site);
    // The simulation's apps have no `TransformPlugin`.
    let propagate = sim.server().register_system(bevy::transform::systems::sync_simple_transforms);
    sim.run_for(ms(300));
    sim.server().run_system(propagate).unwrap();
    sim.join_as(PlayerId(1), default());
    sim.server().run_system(propagate).unwrap();
    let hero = noted(sim.server(), "hero");
    assert_eq!(sim.server().get::<GlobalTransform>(hero).unwrap().translation().x, 25.0);
}
