//! Starting and stopping a whole cluster, and what it refuses.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::prelude::*;

use super::{
    actions::facing,
    game::*,
    harness::{TestCluster, run},
    ms,
};
use crate::prelude::*;

fn new_worlds(cluster: &mut TestCluster) -> u32 {
    cluster.servers.iter().flatten().map(|app| app.world().resource::<Log>().new_worlds).sum()
}

#[test]
fn a_world_outlasts_all_its_servers_whether_they_crash_or_exit() {
    for is_crash in [true, false] {
        let (mut cluster, avatars) = facing(TestCluster::new(3));
        assert_eq!(new_worlds(&mut cluster), 1);
        cluster.server(0).insert_resource(Day(8));
        cluster.act_on(0, avatars[1], Take::<EXACT>);
        cluster.run_for(ms(1_000));
        for mut server in cluster.servers.drain(..).flatten().filter(|_| !is_crash) {
            server.world_mut().write_message(AppExit::Success);
            server.update();
        }
        cluster.clients.clear();
        let mut cluster = cluster.with_strips(2);
        assert_eq!(
            [cluster.join(1, 0.0), cluster.join(1, 0.0)].map(|client| cluster.avatar(client)),
            avatars
        );
        cluster.assert_converges();
        assert_eq!(avatars.map(|id| cluster.coins(id)), [COINS + 1, COINS - 1]);
        cluster.run_until(|cluster| cluster.client(0).get_resource() == Some(&Day(8)));
        assert_eq!(new_worlds(&mut cluster), 0);
    }
}

#[test]
fn one_server_and_a_cluster_open_each_others_worlds() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("world");
    let mut cluster = TestCluster::empty(Engines::in_process());
    let mut ids = Vec::new();
    let coins = |world: &mut World| {
        Vec::from_iter(world.query::<(&NetId, &Purse)>().iter(world).map(|(id, _)| *id))
    };
    for _ in 0..2 {
        let mut alone = cluster.app(|app| _ = app.add_plugins(StorePlugin::file(&path)));
        run(&mut alone, |commands| commands.listen(cluster.listen()));
        assert_eq!(coins(alone.world_mut()).len(), ids.len());
        let entity = alone.world_mut().spawn((Persistent, at(300.0), Purse(1))).id();
        ids.push(*alone.world().get::<NetId>(entity).unwrap());
        run(&mut alone, |commands| commands.disconnect());
        drop(alone);

        cluster = TestCluster::empty(Engines::in_file(&path).unwrap());
        for _ in 0..2 {
            cluster.start_server();
        }
        ids.extend([0, 1].map(|n| cluster.spawn(n, (Persistent, at(-300.0), Purse(1)))));
        // The file has a thread, which takes real time.
        cluster.run_until(|cluster| {
            std::thread::sleep(ms(5));
            ids.iter().filter(|id| cluster.home(**id) == Some(0)).count() * 3 == ids.len() * 2
                && cluster.masters().len() == ids.len()
        });
        assert_eq!(new_worlds(&mut cluster), 0);
        for server in cluster.servers.iter_mut().flatten() {
            run(server, |commands| commands.disconnect());
        }
        cluster.assert_no_errors();
        cluster = TestCluster::empty(Engines::in_process());
    }
    assert!(ids.is_sorted_by(|a, b| a < b), "{ids:?}");
}

#[test]
fn a_server_that_cannot_join_says_why_and_harms_nothing() {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.settings.lease = ms(200);
    let refusal = |cluster: &mut TestCluster, start: &dyn Fn(&mut Commands)| {
        let plugin =
            ClusterPlugin::new(cluster.engines.clone()).with_settings(cluster.settings.clone());
        let mut app = cluster.app(|app| _ = app.add_plugins(plugin));
        run(&mut app, start);
        assert_eq!(*app.world().resource::<Role>(), Role::Idle);
        app.world().resource::<Log>().errors[0].clone()
    };
    assert!(refusal(&mut cluster, &|commands| commands.host("127.0.0.1:0")).contains("dedicated"));
    assert!(
        refusal(&mut cluster, &|commands| commands.listen(Listen::custom_transport()))
            .contains("UDP")
    );
    cluster.settings.region = Some(Region::xy(Rect::new(1.0, 1.0, 1.0, 5.0)));
    assert!(
        refusal(&mut cluster, &|commands| commands.listen("127.0.0.1:0")).contains("holds nothing")
    );
    cluster.settings.region = None;

    // Only a running cluster of another game is in the way, so this one has to run meanwhile.
    let engines = cluster.engines.clone();
    let settings = cluster.settings.clone();
    let (started, has_started) = std::sync::mpsc::channel();
    let (stop, is_stopped) = std::sync::mpsc::channel::<()>();
    let other = std::thread::spawn(move || {
        let mut cluster = TestCluster { settings, ..TestCluster::empty(engines) }.with_strips(1);
        started.send(()).unwrap();
        while is_stopped.recv_timeout(ms(1)).is_err() {
            cluster.step();
        }
        cluster.serving().len()
    });
    has_started.recv().unwrap();
    cluster.settings.lease = ms(1_500);
    assert!(
        refusal(&mut cluster, &|commands| commands.listen("127.0.0.1:0"))
            .contains("whether they take tokens")
    );
    stop.send(()).unwrap();
    assert_eq!(other.join().unwrap(), 1);

    cluster.key = None;
    cluster.settings.lease = ms(200);
    cluster.start_server();
    assert_eq!(cluster.status(0).servers.len(), 1);
}
