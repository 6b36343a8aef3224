//! The town on several servers.

use std::{sync::Arc, time::Duration};

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_testing::headless_app;
use manhattan_people::{
    City, ManhattanPlugin,
    market::{Coin, STREET_COINS},
};

#[test]
fn two_servers_set_up_one_market() {
    let (game, engines) = (ManhattanPlugin::new(Arc::new(City::new(0, 1))), Engines::in_process());
    let mut servers = [(); 2].map(|()| {
        let mut app = headless_app(|app| {
            _ = app.add_plugins((game.clone(), ClusterPlugin::new(engines.clone())))
        });
        app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(20)));
        app.world_mut().commands().listen("127.0.0.1:0");
        app.world_mut().flush();
        app
    });
    for _ in 0..200 {
        servers.iter_mut().for_each(App::update);
    }
    let coins = |world: &mut World| {
        world.query_filtered::<(), (With<Coin>, With<Owned>)>().iter(world).len()
    };
    assert_eq!(
        servers.iter_mut().map(App::world_mut).map(coins).sum::<usize>(),
        STREET_COINS as usize
    );
}
