//! What games do that were written for one server.

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::{
    Persist, Persistent, StoreAppExt, StoreError, WorldOpened,
    cluster_support::{Keyspace, Table},
};
use serde::{Deserialize, Serialize};

use super::{actions::facing, game::*, interplay::with, ms, realm::Realm};
use crate::{Foreign, prelude::*};

fn errors(realm: &mut Realm, server: usize) -> Vec<String> {
    realm.server(server).resource::<Log>().errors.clone()
}

fn replica_on(realm: &mut Realm, server: usize, id: NetId) -> EntityWorldMut<'_> {
    let entity = realm.server(server).resource::<NetIds>().entity(id).unwrap();
    realm.server(server).entity_mut(entity)
}

#[derive(Resource)]
struct Careless(fn(EntityWorldMut), NetId);

fn write_carelessly(world: &mut World) {
    if let Some(Careless(write, id)) = world.remove_resource() {
        let entity = world.resource::<NetIds>().entity(id).unwrap();
        write(world.entity_mut(entity));
    }
}

#[test]
fn what_an_add_observer_spawns_is_spawned_once_wherever_its_entity_goes_or_is_seen() {
    let mut realm = with(
        |app| {
            app.add_observer(|add: On<Add, Aim>, role: Res<Role>, mut commands: Commands| {
                if role.is_serving() {
                    commands.spawn((Persistent, Purse(1), ChildOf(add.entity)));
                }
            });
        },
        2,
    );
    realm.join(1, 20.0);
    let monster = realm.spawn(0, (Persistent, at(-10.0), Aim(Entity::PLACEHOLDER)));
    for x in [-10.0, 400.0, -400.0] {
        realm.master(monster).insert(at(x));
        realm.run_for(ms(1_000));
    }
    realm.servers[0] = None;
    realm.run_until(|realm| realm.home(monster).is_some());
    assert_eq!(realm.total_coins(), COINS + 1);
}

#[test]
fn every_kind_of_write_to_a_neighbours_replica_is_undone_and_reported_once() {
    let writes: [(fn(EntityWorldMut), _); 5] = [
        (|mut it| it.get_mut::<Purse>().unwrap().0 = 1, "Purse"),
        (|mut it| _ = it.remove::<Purse>(), "Purse"),
        (|mut it| _ = it.insert(Counted(vec![1])), "Counted"),
        (|mut it| it.get_mut::<Transform>().unwrap().translation.x = 900.0, "Transform"),
        (|mut it| it.get_mut::<Transform>().unwrap().rotate_z(1.0), "Transform"),
    ];
    for (write, name) in writes {
        let (mut realm, _) = facing(with(|app| _ = app.add_systems(Update, write_carelessly), 2));
        let stall = realm.spawn(1, (Persistent, at(8.0), Purse(50)));
        realm.run_for(ms(400));
        for _ in 0..10 {
            realm.server(0).insert_resource(Careless(write, stall));
            realm.step();
            assert_eq!(
                (realm.seen(0, stall), realm.seen::<Counted>(0, stall)),
                (Some(Purse(50)), None),
                "after a write to {name}"
            );
        }
        let replica = replica_on(&mut realm, 0, stall);
        assert_eq!((replica.get(), replica.get()), (Some(&Purse(50)), Some(&at(8.0))));
        let errors = errors(&mut realm, 0);
        assert!(
            matches!(&errors[..], [it] if it.contains(name) && it.contains("With<Owned>")),
            "{errors:?}"
        );
    }
}

#[test]
fn a_write_to_a_resource_on_a_server_that_does_not_lead_is_undone_and_reported() {
    let mut realm = Realm::new(2);
    realm.server(0).insert_resource(Day(3));
    realm.run_for(ms(400));
    realm.server(1).resource_mut::<Day>().0 = 9;
    realm.step();
    assert_eq!(*realm.server(1).resource::<Day>(), Day(3));
    assert!(errors(&mut realm, 1)[0].contains("`leading`"));
}

#[test]
fn a_clone_of_a_neighbours_replica_is_a_master_and_is_stored() {
    let (mut realm, _) = facing(Realm::new(2));
    let chest = realm.spawn(1, (Persistent, at(2.0), Purse(50)));
    realm.run_for(ms(400));
    let clone = replica_on(&mut realm, 0, chest).clone_and_spawn();
    realm.server(0).flush();
    let clone = realm.server(0).entity(clone);
    assert!(clone.contains::<Owned>() && !clone.contains::<Foreign>());
    let id = *clone.get::<NetId>().unwrap();
    realm.run_for(ms(400));
    realm.servers[0] = None;
    realm.run_until(|realm| realm.home(id).is_some());
    assert_eq!(realm.coins(id), 50);
}

#[derive(Component)]
struct Poisoned;

#[test]
fn a_component_that_is_lost_at_a_handoff_is_reported_once_unless_the_game_has_seen_to_it() {
    let games: [(fn(&mut App), _); 3] = [
        (|_| {}, 1),
        (|app| _ = app.leave_behind::<Poisoned>(), 0),
        (
            |app| {
                app.add_observer(|it: On<HandedIn>, mut commands: Commands| {
                    commands.entity(it.entity).insert(Poisoned);
                });
            },
            0,
        ),
    ];
    for (game, count) in games {
        let mut realm = with(game, 2);
        for _ in 0..2 {
            realm.spawn(0, (Persistent, at(50.0), Poisoned));
            realm.run_for(ms(800));
        }
        let errors = errors(&mut realm, 1);
        assert_eq!(errors.len(), count, "{errors:?}");
        assert!(errors.iter().all(|it| it.contains("Poisoned") && it.contains("`persist`")));
    }
}

/// The coins that were in the world each time that it opened.
#[derive(Resource, Default)]
struct Openings(Vec<(bool, u32)>);

fn note_openings(app: &mut App) {
    let note = |it: On<WorldOpened>, purses: Query<&Purse>, mut openings: ResMut<Openings>| {
        openings.0.push((it.is_new, purses.iter().map(|purse| purse.0).sum()));
    };
    app.init_resource::<Openings>().add_observer(note);
}

#[test]
fn after_a_crash_of_all_servers_the_world_opens_once_and_with_its_entities() {
    let mut realm = with(note_openings, 2);
    assert_eq!(realm.server(1).resource::<Openings>().0, [(false, 0)]);
    realm.spawn(0, (Persistent, at(-50.0), Purse(1)));
    realm.spawn(1, (Persistent, at(50.0), Purse(2)));
    realm.run_for(ms(400));
    realm.servers.clear();
    realm.start_server();
    realm.run_for(ms(5_000));
    assert_eq!(realm.server(0).resource::<Openings>().0, [(false, 3)]);
}

#[test]
fn a_world_is_made_once_whenever_its_founder_dies() {
    for frames in 0..6 {
        let mut realm = Realm::empty(Engines::in_process());
        realm.extra = |app| {
            app.add_observer(|opened: On<WorldOpened>, mut commands: Commands| {
                if opened.is_new {
                    commands.spawn((Persistent, at(0.0), Purse(1)));
                }
            });
        };
        realm.start_server();
        realm.run_for(ms(20 * frames));
        realm.servers.clear();
        realm.start_server();
        realm.run_for(ms(4_000));
        assert_eq!(realm.total_coins(), 1, "killed after {frames} frames");
    }
}

fn table(realm: &Realm) -> Table {
    realm.engines.connect().unwrap().1
}

#[test]
fn nothing_stays_in_the_store_of_a_guest_who_died_with_its_server() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.key = None;
    realm.extra = |app| {
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        (settings.timeout, settings.reconnect_grace) = (ms(3_000), ms(1_000));
    };
    let (mut realm, avatars) = facing(realm.with_strips(2));
    realm.master(avatars[1]).remove::<Persistent>();
    realm.run_for(ms(400));
    let world = realm.server(1);
    let guest = world.query::<&bevy_ambit::border::Guest>().single(world).unwrap().0;
    let is_stored = |realm: &Realm| {
        let record = table(realm).get(Keyspace(1), &guest.0.to_string()).unwrap();
        (record.is_some(), table(realm).session(guest).unwrap().is_some())
    };
    assert_eq!(is_stored(&realm), (true, true));
    realm.servers[1] = None;
    realm.clients.pop();
    realm.run_for(ms(13_000));
    assert_eq!(is_stored(&realm), (false, false));
}

#[test]
fn a_player_whose_session_has_been_dropped_still_finds_their_character() {
    let mut realm = with(
        |app| {
            let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
            (settings.timeout, settings.reconnect_grace) = (ms(3_000), ms(1_000));
        },
        2,
    );
    let client = realm.join(1, 300.0);
    let avatar = realm.avatar(client);
    super::realm::run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.run_for(ms(11_000));
    assert_eq!(table(&realm).session(PlayerId(0)).unwrap(), None);
    realm.dial(client, 0);
    realm.run_until(|realm| realm.try_avatar(client).is_some());
    assert_eq!(realm.avatar(client), avatar);
}

#[test]
fn a_grant_outlasts_its_servers_death() {
    let (mut realm, avatars) = facing(Realm::new(2));
    let client = realm.master(avatars[1]).get::<ControlledBy>().unwrap().0;
    realm.master(avatars[1]).insert(Grant::to(client).of::<Purse>());
    realm.run_for(ms(600));
    realm.servers[1] = None;
    realm.run_for(ms(6_000));
    let replica = realm.replica(1, avatars[1]).unwrap();
    realm.client(1).get_mut::<Purse>(replica).unwrap().0 = 7;
    realm.run_for(ms(400));
    assert_eq!(realm.coins(avatars[1]), 7);
}

#[test]
fn a_player_who_joins_while_a_neighbours_changes_arrive_keeps_its_avatar() {
    fn fidget(mut purses: Query<&mut Purse, (With<Owned>, Without<Pivot>)>) {
        purses.iter_mut().for_each(|mut purse| purse.0 += 1);
    }
    let mut realm = with(|app| _ = app.add_systems(Update, fidget), 2);
    realm.spawn(0, (Persistent, Purse(0)));
    realm.run_for(ms(500));
    let client = realm.join(1, 20.0);
    let avatar = realm.avatar(client);
    assert_eq!(realm.home(avatar), Some(1));
}

#[test]
fn a_master_that_dies_as_it_is_handed_in_shows_its_last_value_on_the_old_server() {
    #[derive(Resource, Default)]
    struct LastSeen(Vec<Purse>);
    fn game(app: &mut App) {
        let slay = |it: On<HandedIn>, mut commands: Commands| {
            commands.entity(it.entity).insert(Purse(0)).despawn();
        };
        let see = |it: On<ReplicaLeaving>, purses: Query<&Purse>, mut seen: ResMut<LastSeen>| {
            seen.0.extend(purses.get(it.entity).cloned());
        };
        app.init_resource::<LastSeen>().add_observer(slay).add_observer(see);
    }
    let mut realm = with(game, 2);
    let client = realm.join(0, -20.0);
    let boar = realm.spawn(0, (Persistent, at(-5.0), Purse(9)));
    realm.run_for(ms(500));
    realm.master(boar).insert(at(20.0));
    realm.run_for(ms(1_500));
    assert_eq!(realm.client(client).resource::<LastSeen>().0, [Purse(0)]);
}

#[derive(Resource, Default)]
struct Tally {
    births: u32,
    deaths: u32,
    /// For how long systems have run on the one entity with a `Secret`, and the gaps that were told.
    time_owned: std::time::Duration,
}

#[test]
fn observers_can_tell_a_spawn_from_a_handoff_and_systems_can_make_up_for_its_gap() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.extra = |app| {
        let is_real = || serving.and_then(not(bevy_ambit::loading_or_moving));
        let birth = |_: On<Add, Aim>, mut tally: ResMut<Tally>| tally.births += 1;
        let death = |_: On<Remove, Aim>, mut tally: ResMut<Tally>| tally.deaths += 1;
        let age = |all: Query<(), (With<Secret>, With<Owned>)>,
                   time: Res<Time>,
                   mut tally: ResMut<Tally>| {
            tally.time_owned += time.delta() * all.count() as u32;
        };
        app.init_resource::<Tally>()
            .add_observer(birth.run_if(is_real()))
            .add_observer(death.run_if(is_real()))
            .add_observer(|it: On<HandedIn>, mut tally: ResMut<Tally>| tally.time_owned += it.gap)
            .add_systems(Update, age);
    };
    let mut realm = realm.with_strips(2);
    realm.join(0, -20.0);
    let began = realm.now;
    let shoal = realm.spawn(0, (Persistent, at(-30.0), Aim(Entity::PLACEHOLDER), Secret(0)));
    for x in [30.0, -30.0, 500.0, -30.0, 30.0, -30.0] {
        realm.master(shoal).insert(at(x));
        realm.run_for(ms(1_000));
        assert_eq!(realm.home(shoal), Some(usize::from(x > 0.0)));
    }
    let lived = realm.now - began;
    realm.master(shoal).despawn();
    realm.run_for(ms(500));
    let [west, east] = [0, 1].map(|n| realm.server(n).remove_resource::<Tally>().unwrap());
    assert_eq!([west.births, west.deaths, east.births, east.deaths], [1, 1, 0, 0]);
    let counted = west.time_owned + east.time_owned;
    assert!(counted.abs_diff(lived) < ms(60), "{counted:?} of {lived:?}");
}

#[derive(Resource, Default, Serialize, Deserialize)]
struct Takings(u32);

#[test]
fn a_write_to_a_stored_resource_is_reported_once_on_a_server_that_does_not_lead() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.extra = |app| {
        let note = |error: On<StoreError>, mut log: ResMut<Log>| log.errors.push(error.to_string());
        app.init_resource::<Takings>()
            .persist_resource(Persist::<Takings>::named("takings"))
            .add_observer(note);
    };
    let mut realm = realm.with_strips(2);
    realm.assert_no_errors();
    for day in 0..2 {
        for server in 0..2 {
            realm.server(server).resource_mut::<Takings>().0 += 1;
        }
        // The other server's copy of this one changes too, by no fault of the game's.
        realm.server(0).insert_resource(Day(day));
        realm.run_for(ms(600));
    }
    let [leader, other] = [0, 1].map(|n| realm.server(n).resource::<Log>().errors.clone());
    assert_eq!((leader.len(), other.len()), (0, 1));
    assert!(other[0].contains("`takings`") && other[0].contains("`leading`"), "{other:?}");
}
