//! What comes back.

use bevy::ecs::entity_disabling::Disabled;
use bevy_ambit::NetIds;

use super::{game::*, on_both_back_ends};

on_both_back_ends!(
    a_world_comes_back_whole,
    removals_and_despawns_are_stored_and_ids_are_not_used_again,
    a_mover_comes_back_where_it_had_got_to_and_stays_there,
    a_mover_that_nobody_sees_is_stored_where_it_is,
    a_player_who_leaves_is_parked_and_one_with_no_id_is_forgotten,
    a_changed_type_is_migrated_and_an_unregistered_one_is_kept,
    a_world_in_use_is_refused,
    leaving_the_app_flushes,
);

fn zones() -> ConsistencyZones {
    let outer =
        Zone::within(90.0).time(ms(700)).sequence(3).value(2.5).fuzziness(0.25).latency(ms(300));
    let zones =
        ConsistencyZones::new([Zone::within(9.0), outer]).with_view(Class(1), [Zone::everywhere()]);
    zones.hiding(Class(2)).with_shape(ZoneShape::Square).with_axes(ZoneAxes::Xz)
}

fn turned() -> Transform {
    Transform::from_xyz(1.5, -2.0, 3.0)
        .with_rotation(Quat::from_xyzw(0.0, 0.6, 0.0, 0.8))
        .with_scale(vec3(1.0, 2.0, 3.0))
}

/// Makes one of everything that can be stored. The fixtures were made by this.
pub(super) fn populate(sim: &mut Simulation) {
    let [first, second] = join(sim);
    give::<EXACT>(sim, first, second, 7);
    let (hero, client) = (avatar(sim, first), sim.client_entity(first));
    let world = sim.server();
    let chest = world
        .spawn((
            note("chest"),
            turned(),
            Price(9),
            Wave(1),
            Layer(3),
            Class(4),
            Aura(5.0),
            TopSpeed(6.0),
        ))
        .id();
    let passing = world.spawn(Replicated).id();
    world.spawn((note("lid"), ChildOf(chest), Target(passing)));
    world.spawn((note("sword"), ChildOf(hero), Target(chest)));
    world.spawn((note("letter"), VisibleTo(vec![client])));
    world.spawn((note("ghost"), Disabled));
    world.entity_mut(hero).insert((note("hero"), zones()));
    world.insert_resource(Day(12));
    sim.run_for(ms(1_500));
}

pub(super) fn assert_populated(sim: &mut Simulation) {
    let world = sim.server();
    assert!(
        matches!(heard(world).openings[..], [WorldOpened { is_new: false, entities: 7, .. }]),
        "{:?}",
        heard(world).errors
    );
    let [hero, chest, lid, sword, letter, ghost] =
        ["hero", "chest", "lid", "sword", "letter", "ghost"].map(|text| noted(world, text));
    assert_eq!(
        [hero, chest, lid].map(|entity| world.get::<NetId>(entity).unwrap().to_bits()),
        [1, 3, 5]
    );
    assert_eq!(
        world.entity(chest).components::<(&Transform, &Price, Has<Wave>)>(),
        (&turned(), &Price(9), false)
    );
    let traits = world.entity(chest).components::<(&Layer, &Class, &Aura, &TopSpeed)>();
    assert_eq!(traits, (&Layer(3), &Class(4), &Aura(5.0), &TopSpeed(6.0)));
    assert_eq!(
        [lid, sword].map(|entity| world.get::<ChildOf>(entity).unwrap().parent()),
        [chest, hero]
    );
    assert_eq!(
        [lid, sword].map(|entity| world.get::<Target>(entity).unwrap().0),
        [Entity::PLACEHOLDER, chest]
    );
    assert_eq!(world.get::<Parked>(hero).unwrap().player(), Some(PlayerId(1)));
    assert_eq!(
        [hero, sword, ghost, chest].map(|entity| world.entity(entity).contains::<Disabled>()),
        [true, true, true, false]
    );
    assert_eq!(world.resource::<Day>(), &Day(12));
    assert!(world.resource::<WorldClock>().now() > ms(1_000));

    let second = sim.join_as(PlayerId(2), default());
    sim.run_for(ms(300));
    assert_eq!([hero, letter].map(|entity| sim.replica(second, entity)), [None; 2]);
    let first = sim.join_as(PlayerId(1), default());
    sim.assert_converges();
    assert_eq!(avatar(sim, first), hero);
    assert_eq!(
        sim.seen(first, hero),
        Some(&Goods { items: vec![100, 101, 102, 103], receipts: vec![7] })
    );
    assert_eq!(sim.seen(first, hero), Some(&zones()));
    assert!(sim.replica(first, letter).is_some() && sim.replica(second, sword).is_some());
    assert_eq!((sim.replica(second, letter), sim.replica(first, ghost)), (None, None));
    assert_eq!(all::<Goods>(sim.server()).len(), 2);
}

fn a_world_comes_back_whole(site: &Site) {
    let mut sim = simulate(site);
    assert!(heard(sim.server()).openings[0].is_new);
    populate(&mut sim);
    drop(sim);
    // The second time, it has been stored by a server that recovered it.
    for _ in 0..2 {
        let mut sim = simulate(site);
        assert_populated(&mut sim);
        stop(sim.server());
        assert_eq!(all::<PeerMessage>(sim.server()), []);
    }
}

fn removals_and_despawns_are_stored_and_ids_are_not_used_again(site: &Site) {
    let mut sim = simulate(site);
    let [player] = join(&mut sim);
    sim.server().add_observer(|add: On<Add, Price>, mut commands: Commands| {
        _ = commands.entity(add.entity).insert(Persistent)
    });
    let hero = avatar(&mut sim, player);
    sim.submit(player, hero, Label);
    let [kept, despawned, released] = ["kept", "despawned", "released"]
        .map(|text| sim.server().spawn((note(text), Target(hero))).id());
    sim.server().spawn((note("child"), ChildOf(despawned)));
    sim.run_for(ms(200));
    sim.server().entity_mut(kept).remove::<Target>();
    sim.server().entity_mut(released).remove::<Persistent>();
    let mut used = all::<NetId>(sim.server());
    sim.server().despawn(despawned);
    sim.run_for(ms(1_100));
    // The crash loses this one, and a client may still name it.
    let lost = sim.server().spawn(note("lost")).id();
    used.push(*sim.server().get(lost).unwrap());
    drop(sim);

    // What the game spawns before it listens takes the first ids, and has to make way.
    let site = site.clone();
    let mut sim = Simulation::new(1, move |app| {
        game(app);
        site.install(app);
        app.world_mut().spawn((Replicated, Wave(0)));
    });
    let world = sim.server();
    assert_eq!(all::<PeerMessage>(world), [PeerMessage("kept".into())]);
    assert_eq!(world.query::<&Target>().iter(world).count(), 0);
    let [player] = join(&mut sim);
    let hero = avatar(&mut sim, player);
    assert_eq!(sim.server().resource::<NetIds>().entity(*used.iter().min().unwrap()), Some(hero));
    sim.submit(player, hero, Label);
    sim.server().spawn(Replicated);
    sim.assert_converges();
    let ids = std::collections::BTreeSet::from_iter(all::<NetId>(sim.server()));
    assert_eq!((ids.len(), ids.iter().filter(|id| used.contains(id)).count()), (6, 3));
}

fn a_mover_comes_back_where_it_had_got_to_and_stays_there(site: &Site) {
    let mut sim = simulate(site);
    let runner = sim.server().spawn((note("runner"), Transform::default())).id();
    for _ in 0..250 {
        sim.server().get_mut::<Transform>(runner).unwrap().translation.x += 0.2;
        sim.step();
    }
    let place = |sim: &mut Simulation| {
        let runner = noted(sim.server(), "runner");
        sim.server().get::<Transform>(runner).unwrap().translation.x
    };
    crash(&mut sim, &[]);
    let recovered = place(&mut sim);
    assert!((40.0..=50.0).contains(&recovered), "{recovered}");
    sim.run_for(ms(3_000));
    crash(&mut sim, &[]);
    assert_eq!(place(&mut sim), recovered);
}

fn a_mover_that_nobody_sees_is_stored_where_it_is(site: &Site) {
    let mut sim = simulate(site);
    // Each ends in another frame of a round.
    for frames in 250..256 {
        sim.server().resource_mut::<AmbitSettings>().exact_movers = 0;
        let name = format!("runner {frames}");
        let runner = sim.server().spawn((note(&name), Transform::default())).id();
        for _ in 0..frames {
            sim.server().get_mut::<Transform>(runner).unwrap().translation.x += 0.2;
            sim.step();
        }
        *sim.server().get_mut::<Transform>(runner).unwrap() = turned();
        sim.step();
        stop(sim.server());
        crash(&mut sim, &[]);
        let runner = noted(sim.server(), &name);
        assert_eq!(sim.server().get(runner), Some(&turned()));
    }
}

fn a_player_who_leaves_is_parked_and_one_with_no_id_is_forgotten(site: &Site) {
    let mut sim = simulate(site);
    let [leaver, kicked, onlooker] = join(&mut sim);
    let [nameless, named_later] = [(); 2].map(|()| sim.join(default()));
    let [client, late_client] = [kicked, named_later].map(|player| sim.client_entity(player));
    let hero = avatar(&mut sim, leaver);
    let now = sim.server().resource::<WorldClock>().now();
    let glide = sim.server().get::<Motion>(hero).unwrap().through(Vec3::ZERO, Vec3::X * 10.0, now);
    sim.server().entity_mut(hero).insert(glide.unwrap());
    sim.run_for(ms(1_000));
    sim.server().entity_mut(late_client).insert(PlayerId(9));
    sim.leave(leaver);
    sim.server().despawn(client);
    sim.run_for(ms(3_000));
    assert_eq!((sim.replica(onlooker, hero), all::<Parked>(sim.server()).len()), (None, 2));

    sim.rejoin(leaver, default());
    sim.assert_converges();
    assert_eq!(avatar(&mut sim, leaver), hero);
    assert!((10.0..11.0).contains(&sim.seen::<Transform>(onlooker, hero).unwrap().translation.x));
    assert_eq!((sim.role(nameless), all::<Goods>(sim.server()).len()), (Role::Client, 5));

    sim.restart_server();
    let mut owners =
        Vec::from_iter(all::<Parked>(sim.server()).iter().map(|parked| parked.player().unwrap().0));
    owners.sort_unstable();
    assert_eq!((owners, all::<Goods>(sim.server()).len()), (vec![1, 2, 3, 9], 4));
}

fn a_changed_type_is_migrated_and_an_unregistered_one_is_kept(site: &Site) {
    #[derive(Component, Serialize, Deserialize)]
    struct Aim {
        steadiness: u8,
        #[entities]
        at: Entity,
    }

    let mut first = serve(site, game);
    let world = first.world_mut();
    let stall = world.spawn((note("stall"), Price(3))).id();
    world.spawn((note("archer"), Target(stall)));
    stop(world);

    let later = |options: Persist<Aim>| {
        serve(site, |app| {
            _ = app.add_plugins(rules).persist_with(options).persist::<PeerMessage>("note")
        })
    };
    let refusal = |app: App| (*app.world().resource::<Role>(), heard(app.world()).errors.concat());
    for unready in [Persist::named("target"), Persist::named("target").version(2)] {
        let (role, error) = refusal(later(unready));
        assert!(
            role == Role::Idle && error.contains("`target` of version 1 that cannot be read"),
            "{error}"
        );
    }
    let migrating = Persist::named("target")
        .version(2)
        .migrate(1, |old: Target| Aim { steadiness: 5, at: old.0 });
    // The second has no migration, and needs none.
    for options in [migrating, Persist::named("target").version(2)] {
        let mut app = later(options);
        let world = app.world_mut();
        let [stall, archer] = ["stall", "archer"].map(|text| noted(world, text));
        assert!(matches!(world.get(archer), Some(&Aim { steadiness: 5, at }) if at == stall));
        assert_eq!(world.get::<Price>(stall), None);
        world.entity_mut(stall).insert(note("stall"));
        stop(world);
    }
    let (role, error) = refusal(serve(site, game));
    assert!(
        role == Role::Idle && error.contains("newer release: its `target` has version 2"),
        "{error}"
    );
    let mut last = serve(site, |app| _ = app.add_plugins(rules).persist::<Price>("price"));
    assert_eq!(all::<Price>(last.world_mut()), [Price(3)]);
}

fn a_world_in_use_is_refused(site: &Site) {
    let (mut first, second) = (serve(site, game), serve(site, game));
    assert_eq!(*second.world().resource::<Role>(), Role::Idle);
    let expected = format!("{} is in use by another server", site.location);
    assert!(heard(second.world()).errors[0].starts_with(&expected));
    assert_eq!(Store::flush(first.world_mut()), Ok(()));
}

fn leaving_the_app_flushes(site: &Site) {
    let mut app = serve(site, game);
    app.update();
    app.insert_resource(Day(2)).world_mut().write_message(AppExit::Success);
    app.update();
    drop(app);
    assert_eq!(serve(site, game).world().resource::<Day>(), &Day(2));
}
