//! What games do that were written for one server.

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::{
    Persist, Persistent, StoreAppExt, StoreError, WorldOpened,
    cluster_support::{Keyspace, Table},
};
use serde::{Deserialize, Serialize};

use super::{actions::facing, game::*, harness::TestCluster, interplay::with, ms};
use crate::{Foreign, prelude::*};

fn errors(cluster: &mut TestCluster, server: usize) -> Vec<String> {
    cluster.server(server).resource::<Log>().errors.clone()
}

fn replica_on(cluster: &mut TestCluster, server: usize, id: NetId) -> EntityWorldMut<'_> {
    let entity = cluster.server(server).resource::<NetIds>().entity(id).unwrap();
    cluster.server(server).entity_mut(entity)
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
    let mut cluster = with(
        |app| {
            app.add_observer(|add: On<Add, Aim>, role: Res<Role>, mut commands: Commands| {
                if role.is_serving() {
                    commands.spawn((Persistent, Purse(1), ChildOf(add.entity)));
                }
            });
        },
        2,
    );
    cluster.join(1, 20.0);
    let monster = cluster.spawn(0, (Persistent, at(-10.0), Aim(Entity::PLACEHOLDER)));
    for x in [-10.0, 400.0, -400.0] {
        cluster.master(monster).insert(at(x));
        cluster.run_for(ms(1_000));
    }
    cluster.servers[0] = None;
    cluster.run_until(|cluster| cluster.home(monster).is_some());
    assert_eq!(cluster.total_coins(), COINS + 1);
}

#[test]
fn every_kind_of_write_to_a_neighbours_replica_is_undone_and_reported_once() {
    let writes: [(fn(EntityWorldMut), _); 5] = [
        (|mut replica| replica.get_mut::<Purse>().unwrap().0 = 1, "Purse"),
        (|mut replica| _ = replica.remove::<Purse>(), "Purse"),
        (|mut replica| _ = replica.insert(Counted(vec![1])), "Counted"),
        (|mut replica| replica.get_mut::<Transform>().unwrap().translation.x = 900.0, "Transform"),
        (|mut replica| replica.get_mut::<Transform>().unwrap().rotate_z(1.0), "Transform"),
    ];
    for (write, name) in writes {
        let (mut cluster, _) = facing(with(|app| _ = app.add_systems(Update, write_carelessly), 2));
        let stall = cluster.spawn(1, (Persistent, at(8.0), Purse(50)));
        cluster.run_for(ms(400));
        for _ in 0..10 {
            cluster.server(0).insert_resource(Careless(write, stall));
            cluster.step();
            assert_eq!(
                (cluster.seen(0, stall), cluster.seen::<Counted>(0, stall)),
                (Some(Purse(50)), None),
                "after a write to {name}"
            );
        }
        let replica = replica_on(&mut cluster, 0, stall);
        assert_eq!((replica.get(), replica.get()), (Some(&Purse(50)), Some(&at(8.0))));
        let errors = errors(&mut cluster, 0);
        assert!(
            matches!(&errors[..], [error] if error.contains(name) && error.contains("With<Owned>")),
            "{errors:?}"
        );
    }
}

#[test]
fn a_write_to_a_resource_on_a_server_that_does_not_lead_is_undone_and_reported() {
    let mut cluster = TestCluster::new(2);
    cluster.server(0).insert_resource(Day(3));
    cluster.run_for(ms(400));
    cluster.server(1).resource_mut::<Day>().0 = 9;
    cluster.step();
    assert_eq!(*cluster.server(1).resource::<Day>(), Day(3));
    assert!(errors(&mut cluster, 1)[0].contains("`leading`"));
}

#[test]
fn a_clone_of_a_neighbours_replica_is_a_master_and_is_stored() {
    let (mut cluster, _) = facing(TestCluster::new(2));
    let chest = cluster.spawn(1, (Persistent, at(2.0), Purse(50)));
    cluster.run_for(ms(400));
    let clone = replica_on(&mut cluster, 0, chest).clone_and_spawn();
    cluster.server(0).flush();
    let clone = cluster.server(0).entity(clone);
    assert!(clone.contains::<Owned>() && !clone.contains::<Foreign>());
    let id = *clone.get::<NetId>().unwrap();
    cluster.run_for(ms(400));
    cluster.servers[0] = None;
    cluster.run_until(|cluster| cluster.home(id).is_some());
    assert_eq!(cluster.coins(id), 50);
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
                app.add_observer(|handed: On<HandedIn>, mut commands: Commands| {
                    commands.entity(handed.entity).insert(Poisoned);
                });
            },
            0,
        ),
    ];
    for (game, count) in games {
        let mut cluster = with(game, 2);
        for _ in 0..2 {
            cluster.spawn(0, (Persistent, at(50.0), Poisoned));
            cluster.run_for(ms(800));
        }
        let errors = errors(&mut cluster, 1);
        assert_eq!(errors.len(), count, "{errors:?}");
        assert!(
            errors.iter().all(|error| error.contains("Poisoned") && error.contains("`persist`"))
        );
    }
}

/// The coins that were in the world each time that it opened.
#[derive(Resource, Default)]
struct OpenedWorlds(Vec<(bool, u32)>);

fn record_opened_worlds(app: &mut App) {
    let record = |opened: On<WorldOpened>,
                  purses: Query<&Purse>,
                  mut opened_worlds: ResMut<OpenedWorlds>| {
        opened_worlds.0.push((opened.is_new, purses.iter().map(|purse| purse.0).sum()));
    };
    app.init_resource::<OpenedWorlds>().add_observer(record);
}

#[test]
fn after_a_crash_of_all_servers_the_world_opens_once_and_with_its_entities() {
    let mut cluster = with(record_opened_worlds, 2);
    assert_eq!(cluster.server(1).resource::<OpenedWorlds>().0, [(false, 0)]);
    cluster.spawn(0, (Persistent, at(-50.0), Purse(1)));
    cluster.spawn(1, (Persistent, at(50.0), Purse(2)));
    cluster.run_for(ms(400));
    cluster.servers.clear();
    cluster.start_server();
    cluster.run_for(ms(5_000));
    assert_eq!(cluster.server(0).resource::<OpenedWorlds>().0, [(false, 3)]);
}

#[test]
fn a_world_is_made_once_whenever_its_founder_dies() {
    for frames in 0..6 {
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.extra = |app| {
            app.add_observer(|opened: On<WorldOpened>, mut commands: Commands| {
                if opened.is_new {
                    commands.spawn((Persistent, at(0.0), Purse(1)));
                }
            });
        };
        cluster.start_server();
        cluster.run_for(ms(20 * frames));
        cluster.servers.clear();
        cluster.start_server();
        cluster.run_for(ms(4_000));
        assert_eq!(cluster.total_coins(), 1, "killed after {frames} frames");
    }
}

fn table(cluster: &TestCluster) -> Table {
    cluster.engines.connect().unwrap().1
}

#[test]
fn nothing_stays_in_the_store_of_a_guest_who_died_with_its_server() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.key = None;
    cluster.extra = |app| {
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        settings.timeout = ms(3_000);
        settings.reconnect_grace = ms(1_000);
    };
    let (mut cluster, avatars) = facing(cluster.with_strips(2));
    cluster.master(avatars[1]).remove::<Persistent>();
    cluster.run_for(ms(400));
    let world = cluster.server(1);
    let guest = world.query::<&bevy_ambit::sharding::Guest>().single(world).unwrap().0;
    let is_stored = |cluster: &TestCluster| {
        let record = table(cluster).get(Keyspace(1), &guest.0.to_string()).unwrap();
        (record.is_some(), table(cluster).session(guest).unwrap().is_some())
    };
    assert_eq!(is_stored(&cluster), (true, true));
    cluster.servers[1] = None;
    cluster.clients.pop();
    cluster.run_for(ms(13_000));
    assert_eq!(is_stored(&cluster), (false, false));
}

#[test]
fn a_player_whose_session_has_been_dropped_still_finds_their_character() {
    let mut cluster = with(
        |app| {
            let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
            settings.timeout = ms(3_000);
            settings.reconnect_grace = ms(1_000);
        },
        2,
    );
    let client = cluster.join(1, 300.0);
    let avatar = cluster.avatar(client);
    super::harness::run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.run_for(ms(11_000));
    assert_eq!(table(&cluster).session(PlayerId(0)).unwrap(), None);
    cluster.dial(client, 0);
    cluster.run_until(|cluster| cluster.try_avatar(client).is_some());
    assert_eq!(cluster.avatar(client), avatar);
}

#[test]
fn a_grant_outlasts_its_servers_death() {
    let (mut cluster, avatars) = facing(TestCluster::new(2));
    let client = cluster.master(avatars[1]).get::<ControlledBy>().unwrap().0;
    cluster.master(avatars[1]).insert(Grant::to(client).of::<Purse>());
    cluster.run_for(ms(600));
    cluster.servers[1] = None;
    cluster.run_for(ms(6_000));
    let replica = cluster.replica(1, avatars[1]).unwrap();
    cluster.client(1).get_mut::<Purse>(replica).unwrap().0 = 7;
    cluster.run_for(ms(400));
    assert_eq!(cluster.coins(avatars[1]), 7);
}

#[test]
fn a_player_who_joins_while_a_neighbours_changes_arrive_keeps_its_avatar() {
    fn fidget(mut purses: Query<&mut Purse, (With<Owned>, Without<Pivot>)>) {
        for mut purse in &mut purses {
            purse.0 += 1;
        }
    }
    let mut cluster = with(|app| _ = app.add_systems(Update, fidget), 2);
    cluster.spawn(0, (Persistent, Purse(0)));
    cluster.run_for(ms(500));
    let client = cluster.join(1, 20.0);
    let avatar = cluster.avatar(client);
    assert_eq!(cluster.home(avatar), Some(1));
}

#[test]
fn a_master_that_dies_as_it_is_handed_in_shows_its_last_value_on_the_old_server() {
    #[derive(Resource, Default)]
    struct LastSeen(Vec<Purse>);
    fn game(app: &mut App) {
        let slay = |handed: On<HandedIn>, mut commands: Commands| {
            commands.entity(handed.entity).insert(Purse(0)).despawn();
        };
        let see =
            |leaving: On<ReplicaLeaving>, purses: Query<&Purse>, mut seen: ResMut<LastSeen>| {
                seen.0.extend(purses.get(leaving.entity).cloned());
            };
        app.init_resource::<LastSeen>().add_observer(slay).add_observer(see);
    }
    let mut cluster = with(game, 2);
    let client = cluster.join(0, -20.0);
    let boar = cluster.spawn(0, (Persistent, at(-5.0), Purse(9)));
    cluster.run_for(ms(500));
    cluster.master(boar).insert(at(20.0));
    cluster.run_for(ms(1_500));
    assert_eq!(cluster.client(client).resource::<LastSeen>().0, [Purse(0)]);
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
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = |app| {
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
            .add_observer(|handed: On<HandedIn>, mut tally: ResMut<Tally>| {
                tally.time_owned += handed.gap
            })
            .add_systems(Update, age);
    };
    let mut cluster = cluster.with_strips(2);
    cluster.join(0, -20.0);
    let began = cluster.now;
    let shoal = cluster.spawn(0, (Persistent, at(-30.0), Aim(Entity::PLACEHOLDER), Secret(0)));
    for x in [30.0, -30.0, 500.0, -30.0, 30.0, -30.0] {
        cluster.master(shoal).insert(at(x));
        cluster.run_for(ms(1_000));
        assert_eq!(cluster.home(shoal), Some(usize::from(x > 0.0)));
    }
    let lived = cluster.now - began;
    cluster.master(shoal).despawn();
    cluster.run_for(ms(500));
    let [west, east] = [0, 1].map(|n| cluster.server(n).remove_resource::<Tally>().unwrap());
    assert_eq!([west.births, west.deaths, east.births, east.deaths], [1, 1, 0, 0]);
    let counted = west.time_owned + east.time_owned;
    assert!(counted.abs_diff(lived) < ms(60), "{counted:?} of {lived:?}");
}

#[derive(Resource, Default, Serialize, Deserialize)]
struct Takings(u32);

#[test]
fn a_write_to_a_stored_resource_is_reported_once_on_a_server_that_does_not_lead() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = |app| {
        let record =
            |error: On<StoreError>, mut log: ResMut<Log>| log.errors.push(error.to_string());
        app.init_resource::<Takings>()
            .persist_resource(Persist::<Takings>::named("takings"))
            .add_observer(record);
    };
    let mut cluster = cluster.with_strips(2);
    cluster.assert_no_errors();
    for day in 0..2 {
        for server in 0..2 {
            cluster.server(server).resource_mut::<Takings>().0 += 1;
        }
        // The other server's copy of this one changes too, by no fault of the game's.
        cluster.server(0).insert_resource(Day(day));
        cluster.run_for(ms(600));
    }
    let [leader, other] = [0, 1].map(|n| cluster.server(n).resource::<Log>().errors.clone());
    assert_eq!((leader.len(), other.len()), (0, 1));
    assert!(other[0].contains("`takings`") && other[0].contains("`leading`"), "{other:?}");
}
