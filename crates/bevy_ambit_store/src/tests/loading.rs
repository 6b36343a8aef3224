//! Closing and opening a world is no event in the game, and keeps what it should.

use super::game::*;
use crate::{
    backend::{Backend, embedded::Embedded},
    changes::Changes,
    checkpoint,
    format::SESSIONS,
};

#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Lock(u32);

#[derive(Component, Serialize, Deserialize)]
#[require(Lock)]
struct Chest;

/// The locks that an `Add` observer has seen.
#[derive(Resource, Default)]
struct Seen(Vec<Lock>);

fn chests(app: &mut App) {
    let see = |add: On<Add, Lock>, locks: Query<&Lock>, mut seen: ResMut<Seen>| {
        seen.0.extend(locks.get(add.entity).cloned());
    };
    app.add_plugins(game).persist::<Chest>("chest").persist::<Lock>("lock");
    app.init_resource::<Seen>().add_observer(see);
}

#[test]
fn a_required_component_comes_back_as_it_was_or_not_at_all() {
    let site = Site::file();
    let mut app = serve(&site, chests);
    app.world_mut().spawn((Persistent, Chest, Lock(7)));
    let forced = app.world_mut().spawn((Persistent, Chest)).id();
    Store::flush(app.world_mut()).unwrap();
    app.world_mut().entity_mut(forced).remove::<Lock>();
    stop(app.world_mut());
    let mut app = serve(&site, chests);
    assert_eq!(all::<Lock>(app.world_mut()), [Lock(7)]);
    assert_eq!(app.world().resource::<Seen>().0[0], Lock(7));
}

#[test]
fn an_observer_that_furnishes_new_entities_changes_nothing_when_they_are_loaded() {
    fn furnishing(app: &mut App) {
        app.add_plugins(game).add_observer(|add: On<Add, Price>, mut commands: Commands| {
            commands.entity(add.entity).insert(Goods::default()).with_child(note("sword"));
        });
    }

    let site = Site::file();
    let mut app = serve(&site, furnishing);
    let stall = app.world_mut().spawn((Persistent, Price(1))).id();
    app.world_mut().get_mut::<Goods>(stall).unwrap().items.push(7);
    stop(app.world_mut());
    let mut app = serve(&site, furnishing);
    assert_eq!(all::<Goods>(app.world_mut())[0].items, [7]);
    assert_eq!(all::<PeerMessage>(app.world_mut()).len(), 1);
}

#[test]
fn an_entity_under_a_games_own_disabling_component_is_stored_like_any_other() {
    #[derive(Component)]
    struct Dormant;

    fn dormancy(app: &mut App) {
        app.world_mut().register_disabling_component::<Dormant>();
        app.add_plugins(game);
    }

    let site = Site::file();
    let mut app = serve(&site, dormancy);
    let world = app.world_mut();
    let [changed, despawned] = [1, 2].map(|price| world.spawn((Persistent, Price(price))).id());
    Store::flush(world).unwrap();
    world.entity_mut(changed).insert(Dormant).insert(Price(3));
    world.entity_mut(despawned).insert(Dormant);
    world.despawn(despawned);
    world.spawn((Persistent, Price(4), Dormant));
    stop(world);
    assert!(world.get_entity(changed).is_err());
    let mut prices = all::<Price>(serve(&site, dormancy).world_mut());
    prices.sort_by_key(|price| price.0);
    assert_eq!(prices, [Price(3), Price(4)]);
}

#[test]
fn closing_a_world_drops_no_loot_whichever_observer_would() {
    fn drop_loot<E: EntityEvent>(app: &mut App) {
        app.add_plugins(game).add_observer(|_: On<E, Price>, mut commands: Commands| {
            commands.spawn(note("loot"));
        });
    }

    let games: [fn(&mut App); 2] = [drop_loot::<Despawn>, drop_loot::<Remove>];
    for game in games {
        let site = Site::file();
        let mut app = serve(&site, game);
        let world = app.world_mut();
        world.spawn((note("monster"), Price(1))).with_child((Persistent, Price(2)));
        for _ in 0..2 {
            stop(world);
            world.commands().listen(Listen::custom_transport());
            world.flush();
        }
        assert_eq!((all::<PeerMessage>(world).len(), all::<Price>(world).len()), (1, 2));
    }
}

#[test]
fn opening_a_world_at_rest_writes_none_of_its_entities() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [player] = join(&mut sim);
    let ship = sim.server().spawn((note("ship"), Transform::from_xyz(1.0, 2.0, 3.0))).id();
    let turned = Transform::from_rotation(Quat::from_rotation_z(0.3));
    sim.server().spawn((note("mast"), turned, ChildOf(ship)));
    sim.leave(player);
    sim.run_for(ms(300));
    stop(sim.server());

    let mut app = serve(&site, game);
    // With no store to take them, the changes of these frames stay to be looked at.
    let store = app.world_mut().remove_resource::<Store>();
    for _ in 0..3 {
        app.update();
    }
    let batch = checkpoint::take_batch(app.world_mut());
    let written = batch.rows.iter().filter(|row| row.entity != 0).map(|row| &row.name);
    assert_eq!(Vec::from_iter(written), [""; 0]);
    assert_eq!(app.world().resource::<Changes>().stored.len(), 3);
    drop(store);
}

#[test]
fn a_grant_comes_back_with_its_player_unless_it_has_been_given_to_another() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let players @ [first, second] = join(&mut sim);
    let client = sim.client_entity(first);
    for name in ["ball", "kite"] {
        let grant = Grant::to(client).of::<Motion>().of::<Goods>();
        sim.server().spawn((note(name), Transform::default(), Goods::default(), grant));
    }
    sim.run_for(ms(1_200));
    crash(&mut sim, &players);
    let [ball, kite] = ["ball", "kite"].map(|text| noted(sim.server(), text));
    let replica = sim.replica(first, ball).unwrap();
    sim.client(first).get_mut::<Goods>(replica).unwrap().items.push(7);
    sim.client(first).get_mut::<Transform>(replica).unwrap().translation.x = 4.0;
    sim.run_for(ms(600));
    assert_eq!(sim.server().get::<Goods>(ball).unwrap().items, [7]);
    assert_eq!(sim.server().get::<Transform>(ball).unwrap().translation.x, 4.0);

    sim.leave(first);
    sim.run_for(ms(300));
    let other = sim.client_entity(second);
    sim.server().entity_mut(kite).insert(Grant::to(other).of::<Motion>());
    sim.rejoin(first, default());
    let client = sim.client_entity(first);
    let holders = [ball, kite].map(|entity| sim.server().get::<Grant>(entity).map(Grant::client));
    assert_eq!(holders, [Some(client), Some(other)]);
}

#[test]
fn the_session_of_a_player_who_cannot_resume_any_more_is_dropped() {
    let site = Site::faulty_disk();
    let mut sim = simulate(&site);
    sim.server().resource_mut::<AmbitSettings>().reconnect_grace = ms(500);
    let [leaver, _] = join(&mut sim);
    let sessions = || {
        let rows = Embedded::on(site.copy().disk()).load().unwrap();
        Vec::from_iter(rows.into_iter().filter(|row| row.entity == SESSIONS).map(|row| row.name))
    };
    sim.leave(leaver);
    sim.run_for(ms(2_000));
    assert_eq!(sessions(), ["1", "2"]);
    sim.run_for(ms(7_000));
    assert_eq!(sessions(), ["2"]);
}
