//! Several servers share the orchard, if they are told where NATS and PostgreSQL are.

use std::env;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_ops::OpsPlugin;

pub fn plugin(app: &mut App) {
    let (Ok(nats), Ok(postgres)) = (env::var("NATS_URL"), env::var("DATABASE_URL")) else {
        return;
    };
    // The cluster keeps the world in PostgreSQL, so the file is not used.
    app.add_plugins(ClusterPlugin::new(Engines::services(nats, postgres)))
        .add_plugins(OpsPlugin::default())
        .add_observer(greet);
    app.world_mut().resource_mut::<AmbitSettings>().top_speed = 200.0;
}

fn greet(arrival: On<HandedIn>, clients: Query<&Client>) {
    if clients.contains(arrival.entity) {
        info!("a player has come from {}", arrival.from);
    }
}
