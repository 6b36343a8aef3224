//! Worlds that are exported, backed up and inspected, while they run and after.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::{
    prelude::*,
    transport::{ListeningOn, VirtualNetwork},
};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_store::{Store, prelude::*};
use bevy_ambit_testing::headless_app;
use serde_json::json;

use crate::{game::*, harness::*};

on_both_back_ends!(
    the_fixtures_survive_export_and_import_and_the_game_opens_them_whole,
    a_clusters_world_is_shown_while_it_runs_and_survives_export_and_import,
    a_backup_under_load_conserves_the_goods_and_can_be_restored,
);

fn the_fixtures_survive_export_and_import_and_the_game_opens_them_whole(new_place: fn() -> Place) {
    for (fixture, export) in [(FORMAT_1, EXPORT_OF_FORMAT_1), (FORMAT_2, EXPORT_OF_FORMAT_2)] {
        let (original, copy) = (Place::file_with(fixture), new_place());
        assert_eq!(original.export(), export);
        assert!(std::fs::read(&original.name).unwrap() == fixture && original.count_files() == 1);
        copy.import(export).succeeds();
        assert_eq!(copy.export(), export);
        ambit(&["world", "check", &copy.name]).succeeds();
        let whole = contents(&original);
        assert_eq!((whole.len(), contents(&copy)), (8, whole));
    }
}

/// Runs the command while `step` runs the world.
fn meanwhile(arguments: &[&str], mut step: impl FnMut()) -> Run {
    std::thread::scope(|scope| {
        let command = scope.spawn(|| ambit(arguments));
        while !command.is_finished() {
            step();
            std::thread::sleep(Duration::from_millis(2));
        }
        command.join().unwrap()
    })
}

fn trader(number: u64) -> (Persistent, Transform, Goods) {
    let place =
        Transform::from_xyz(if number.is_multiple_of(2) { -100.0 } else { 100.0 }, 0.0, 0.0);
    (Persistent, place, Goods { items: vec![number], ..default() })
}

fn a_clusters_world_is_shown_while_it_runs_and_survives_export_and_import(
    new_place: fn() -> Place,
) {
    let original = Place::file();
    let (engines, network, key) =
        (Engines::in_file(&original.name).unwrap(), VirtualNetwork::default(), Place::file());
    ambit(&["key", "new", &key.name]).succeeds();
    let key = TokenKey::from_bytes(std::fs::read(&key.name).unwrap().try_into().unwrap());
    let mut settings = ClusterSettings::default();
    // The disk takes real time, and a busy machine must not look like a dead server.
    settings.lease = Duration::from_secs(40);
    let mut apps = Vec::from_iter([true, true, false].map(|is_server| {
        let mut app = headless_app(|app| {
            app.add_plugins(game).insert_resource(network.clone());
            if is_server {
                app.add_plugins(
                    ClusterPlugin::new(engines.clone()).with_settings(settings.clone()),
                );
            }
        });
        if is_server {
            app.world_mut().commands().listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
            app.world_mut().flush();
        }
        app
    }));
    drop(engines);
    let step = |apps: &mut Vec<App>| {
        network.advance(Duration::from_millis(20));
        apps.iter_mut().for_each(App::update);
    };
    let run_until = |apps: &mut Vec<App>, is_done: &dyn Fn(&mut [App]) -> bool| {
        let has_happened = (0..20_000).any(|_| {
            step(apps);
            is_done(apps)
        });
        assert!(has_happened);
    };
    let masters =
        |app: &mut App| app.world_mut().query::<(&Goods, &Owned)>().iter(app.world()).count();
    run_until(&mut apps, &|apps| apps[0].world().resource::<Cluster>().servers.len() == 2);
    apps[0].world_mut().spawn_batch((0..10).map(trader)).count();
    run_until(&mut apps, &|apps| apps[..2].iter_mut().all(|server| masters(server) == 5));
    let address = **apps[1].world().resource::<ListeningOn>();
    apps[2].world_mut().commands().connect(network.issue(
        &key,
        PlayerId(u64::MAX - 1),
        address,
        Duration::from_secs(999),
    ));
    run_until(&mut apps, &|apps| *apps[2].world().resource::<Role>() == Role::Client);

    let status =
        meanwhile(&["cluster", "status", &original.name, "--json"], || step(&mut apps)).json();
    let [west, east] = &status["servers"].as_array().unwrap()[..] else { panic!("{status}") };
    assert_eq!((&west["is_leader"], &east["address"]), (&json!(true), &json!(address)));
    assert_eq!(east["regions"], json!([{ "min": [0.0, null, null], "max": [null, null, null] }]));
    let players =
        meanwhile(&["cluster", "players", &original.name, "--json"], || step(&mut apps)).json();
    assert_eq!(
        players["players"],
        json!([{ "id": (u64::MAX - 1).to_string(), "server": east["id"] }])
    );

    let export = meanwhile(&["world", "export", &original.name], || step(&mut apps)).succeeds();
    drop(apps);
    let copy = new_place();
    copy.import(&export).succeeds();
    assert_eq!(copy.export(), export);
    ambit(&["world", "check", &copy.name]).succeeds();
    assert_eq!(ambit(&["cluster", "status", &copy.name]).succeeds().matches("silent").count(), 2);
    assert_eq!(items(&copy), Vec::from_iter(0..10));
}

fn a_backup_under_load_conserves_the_goods_and_can_be_restored(new_place: fn() -> Place) {
    // It takes several pages to read them.
    const TRADERS: u64 = 6_000;
    let (world, backup) = (new_place(), Place::file());
    let mut server = serve(&world);
    let traders = Vec::from_iter(server.world_mut().spawn_batch((0..TRADERS).map(trader)));
    server.update();
    Store::flush(server.world_mut()).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut trade = || {
        let world = server.world_mut();
        for _ in 0..200 {
            let [from, to] = [(); 2].map(|()| traders[rng.usize(..traders.len())]);
            let item = world.get_mut::<Goods>(from).unwrap().items.pop();
            world.get_mut::<Goods>(to).unwrap().items.extend(item);
        }
        server.update();
    };
    let mut exports = Vec::new();
    for _ in 0..2 {
        meanwhile(&["world", "backup", &world.name, "--to", &backup.name, "--force"], &mut trade)
            .succeeds();
        exports.push(backup.export());
    }
    assert_ne!(exports[0], exports[1]);
    let restore = ["world", "restore", &world.name, "--from", &backup.name, "--force"];
    meanwhile(&restore, &mut trade).fails_with("is in use by a server");
    stop(server);
    assert!(world.count_files() <= 1 && backup.count_files() == 1);

    ambit(&restore[..5]).fails_with("give --force");
    ambit(&restore).succeeds();
    assert!(world.export() == exports[1]);
    assert!(items(&world) == Vec::from_iter(0..TRADERS));
}

#[test]
fn info_counts_the_entities_and_each_type() {
    for (fixture, format, has_shape) in [(FORMAT_1, 1, false), (FORMAT_2, 2, true)] {
        let info = ambit(&["world", "info", "--json", &Place::file_with(fixture).name]).json();
        assert_eq!((&info["format"], &info["entities"]), (&json!(format), &json!(7)));
        let day = json!({ "name": "day", "version": 1, "kind": "resource", "count": 1, "bytes": 1, "has_shape": has_shape });
        assert_eq!(info["types"][0], day);
    }
}

#[test]
fn check_finds_a_misfit_an_entity_that_would_not_load_and_a_damaged_file() {
    let edited = EXPORT_OF_FORMAT_2
        .replace(
            r#""name":"price","version":1,"value":9"#,
            r#""name":"price","version":1,"bytes":"AQID""#,
        )
        .replace(r#"{"entity":5,"name":"ambit.entity","version":1,"value":null}"#, "");
    let world = Place::file();
    world.import(edited).succeeds();
    let Run { code, output, .. } = ambit(&["world", "check", &world.name]);
    assert_eq!(code, 1);
    for words in [
        "`price` of entity 3 does not fit its shape",
        "entity 5 has values but no row",
        "problems: 2",
    ] {
        assert!(output.contains(words), "{output}");
    }
    assert_eq!(code_with_no_reader(&["world", "check", &world.name]), Some(1));
    assert_eq!(code_with_no_reader(&["world", "info", &world.name]), Some(0));
    for contents in [&FORMAT_2[..FORMAT_2.len() / 2], b"a shopping list", b""] {
        ambit(&["world", "check", &Place::file_with(contents).name]).fails_with("is damaged");
    }
}

#[test]
#[ignore = "needs scripts/test-services"]
fn a_damaged_row_fails_the_check_the_export_and_the_backup_on_postgres() {
    let (world, backup) = (Place::postgres(), Place::file());
    world.import(EXPORT_OF_FORMAT_2).succeeds();
    let mut database = postgres::Client::connect(&world.name, postgres::NoTls).unwrap();
    database
        .batch_execute("UPDATE ambit_rows SET bytes = set_byte(bytes, 3, 77) WHERE name = 'price'")
        .unwrap();
    let damage = "`price` of entity 3 fails its checksum";
    assert!(ambit(&["world", "check", &world.name]).output.contains(damage));
    ambit(&["world", "export", &world.name]).fails_with(damage);
    ambit(&["world", "backup", &world.name, "--to", &backup.name]).fails_with(damage);
    assert_eq!(backup.count_files(), 0);
    let Run { code, output, errors } = ambit(&["world", "export", &world.name, "--skip-damaged"]);
    assert!(code == 0 && errors.contains("`price` of entity 3"), "{errors}");
    assert!(
        output
            .lines()
            .eq(EXPORT_OF_FORMAT_2.lines().filter(|line| !line.contains(r#""name":"price""#)))
    );
}
