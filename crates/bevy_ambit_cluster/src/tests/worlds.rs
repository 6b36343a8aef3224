//! Starting and stopping a whole cluster, and what it refuses.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::prelude::*;

use super::{
    actions::facing,
    game::*,
    ms,
    realm::{Realm, run},
};
use crate::prelude::*;

fn new_worlds(realm: &mut Realm) -> u32 {
    realm.servers.iter().flatten().map(|it| it.world().resource::<Log>().new_worlds).sum()
}

#[test]
fn a_world_outlasts_all_its_servers_whether_they_crash_or_exit() {
    for is_crash in [true, false] {
        let (mut realm, avatars) = facing(Realm::new(3));
        assert_eq!(new_worlds(&mut realm), 1);
        realm.server(0).insert_resource(Day(8));
        realm.act_on(0, avatars[1], Take::<EXACT>);
        realm.run_for(ms(1_000));
        for mut server in realm.servers.drain(..).flatten().filter(|_| !is_crash) {
            server.world_mut().write_message(AppExit::Success);
            server.update();
        }
        realm.clients.clear();
        let mut realm = realm.with_strips(2);
        assert_eq!([realm.join(1, 0.0), realm.join(1, 0.0)].map(|it| realm.avatar(it)), avatars);
        realm.assert_converges();
        assert_eq!(avatars.map(|id| realm.coins(id)), [COINS + 1, COINS - 1]);
        realm.run_until(|realm| realm.client(0).get_resource() == Some(&Day(8)));
        assert_eq!(new_worlds(&mut realm), 0);
    }
}

#[test]
fn one_server_and_a_cluster_open_each_others_worlds() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("world");
    let (mut realm, mut ids) = (Realm::empty(Engines::in_process()), Vec::new());
    let coins = |world: &mut World| {
        Vec::from_iter(world.query::<(&NetId, &Purse)>().iter(world).map(|it| *it.0))
    };
    for _ in 0..2 {
        let mut alone = realm.app(|app| _ = app.add_plugins(StorePlugin::file(&path)));
        run(&mut alone, |commands| commands.listen(realm.listen()));
        assert_eq!(coins(alone.world_mut()).len(), ids.len());
        let entity = alone.world_mut().spawn((Persistent, at(300.0), Purse(1))).id();
        ids.push(*alone.world().get::<NetId>(entity).unwrap());
        run(&mut alone, |commands| commands.disconnect());
        drop(alone);

        realm = Realm::empty(Engines::in_file(&path).unwrap());
        (0..2).for_each(|_| _ = realm.start_server());
        ids.extend([0, 1].map(|n| realm.spawn(n, (Persistent, at(-300.0), Purse(1)))));
        // The file has a thread, which takes real time.
        realm.run_until(|realm| {
            std::thread::sleep(ms(5));
            ids.iter().filter(|id| realm.home(**id) == Some(0)).count() * 3 == ids.len() * 2
                && realm.masters().len() == ids.len()
        });
        assert_eq!(new_worlds(&mut realm), 0);
        realm
            .servers
            .iter_mut()
            .flatten()
            .for_each(|server| run(server, |commands| commands.disconnect()));
        realm.assert_no_errors();
        realm = Realm::empty(Engines::in_process());
    }
    assert!(ids.is_sorted_by(|a, b| a < b), "{ids:?}");
}

#[test]
fn a_server_that_cannot_join_says_why_and_harms_nothing() {
    let mut realm = Realm::empty(Engines::in_process());
    realm.settings.lease = ms(200);
    let refusal = |realm: &mut Realm, start: &dyn Fn(&mut Commands)| {
        let plugin =
            ClusterPlugin::new(realm.engines.clone()).with_settings(realm.settings.clone());
        let mut app = realm.app(|app| _ = app.add_plugins(plugin));
        run(&mut app, start);
        assert_eq!(*app.world().resource::<Role>(), Role::Idle);
        app.world().resource::<Log>().errors[0].clone()
    };
    assert!(refusal(&mut realm, &|it| it.host("127.0.0.1:0")).contains("dedicated"));
    assert!(refusal(&mut realm, &|it| it.listen(Listen::custom_transport())).contains("UDP"));
    realm.settings.region = Some(Region::xy(Rect::new(1.0, 1.0, 1.0, 5.0)));
    assert!(refusal(&mut realm, &|it| it.listen("127.0.0.1:0")).contains("holds nothing"));
    realm.settings.region = None;

    // Only a running cluster of another game is in the way, so this one has to run meanwhile.
    let (engines, settings) = (realm.engines.clone(), realm.settings.clone());
    let ((started, has_started), (stop, is_stopped)) =
        (std::sync::mpsc::channel(), std::sync::mpsc::channel::<()>());
    let other = std::thread::spawn(move || {
        let mut realm = Realm { settings, ..Realm::empty(engines) }.with_strips(1);
        started.send(()).unwrap();
        while is_stopped.recv_timeout(ms(1)).is_err() {
            realm.step();
        }
        realm.serving().len()
    });
    has_started.recv().unwrap();
    realm.settings.lease = ms(1_500);
    assert!(
        refusal(&mut realm, &|it| it.listen("127.0.0.1:0")).contains("whether they take tokens")
    );
    stop.send(()).unwrap();
    assert_eq!(other.join().unwrap(), 1);

    (realm.key, realm.settings.lease) = (None, ms(200));
    realm.start_server();
    assert_eq!(realm.cluster(0).servers.len(), 1);
}
