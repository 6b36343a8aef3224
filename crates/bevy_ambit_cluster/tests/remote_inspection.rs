//! A remote overlay sees the whole cluster, from whichever server its client is on.

use std::time::Duration;

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{
    inspect::{Access, RemoteInspectionPlugin, overlay_support::RemoteServer},
    prelude::*,
    transport::{ListeningOn, VirtualNetwork},
};
use bevy_ambit_cluster::{admin::OverlayReport, prelude::*};
use bevy_ambit_testing::headless_app;

const FRAME: Duration = Duration::from_millis(20);

fn spawn_avatar(joined: On<ClientJoined>, mut commands: Commands) {
    let sight = (Pivot::of(joined.client), ConsistencyZones::new([Zone::within(200.0)]));
    commands.spawn((
        Replicated,
        Transform::from_xyz(-50.0, 0.0, 0.0),
        ControlledBy(joined.client),
        sight,
    ));
}

fn app(network: &VirtualNetwork, engines: Option<&Engines>) -> App {
    let rule = |world: &World, client| match world.get(client) {
        Some(PlayerId(1)) => Access::Read,
        _ => Access::None,
    };
    headless_app(|app| {
        if let Some(engines) = engines {
            app.add_plugins(ClusterPlugin::new(engines.clone()));
        }
        app.add_plugins(RemoteInspectionPlugin::new(rule))
            .replicate_motion::<Transform>()
            .add_observer(spawn_avatar)
            .insert_resource(network.clone())
            .insert_resource(TimeUpdateStrategy::ManualDuration(FRAME));
    })
}

/// Runs with the overlay open on the last app, and returns its last report.
fn look(network: &VirtualNetwork, apps: &mut [App; 3]) -> Option<OverlayReport> {
    let mut last = None;
    for _ in 0..150 {
        network.advance(FRAME);
        apps.iter_mut().for_each(App::update);
        let mut server = apps[2].world_mut().resource_mut::<RemoteServer>();
        server.is_wanted = true;
        last = server.report.take().or(last);
    }
    OverlayReport::decode(&last?.cluster?)
}

#[test]
fn an_allowed_client_sees_the_regions_before_and_after_a_handoff() {
    let (network, engines, key) =
        (VirtualNetwork::default(), Engines::in_process(), TokenKey::generate());
    let mut apps = [Some(&engines), Some(&engines), None].map(|engines| app(&network, engines));
    for server in &mut apps[..2] {
        server.world_mut().commands().listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
        server.world_mut().flush();
    }
    assert!(look(&network, &mut apps).is_none());
    let [west, east] = [0, 1].map(|server| apps[server].world().resource::<Cluster>().me);
    apps[1].world_mut().spawn((Replicated, Transform::from_xyz(50.0, 0.0, 0.0)));
    let address = **apps[0].world().resource::<ListeningOn>();
    apps[2].world_mut().commands().connect(network.issue(
        &key,
        PlayerId(1),
        address,
        Duration::from_secs(60),
    ));

    let OverlayReport { cluster, foreign } = look(&network, &mut apps).unwrap();
    assert_eq!(cluster.me, west);
    assert!(cluster.servers[1].regions[0].contains(Vec3::X) && cluster.servers[0].players == 1);
    assert!(matches!(foreign[..], [(_, server)] if server == east));

    let world = apps[0].world_mut();
    world
        .query_filtered::<&mut Transform, With<Pivot>>()
        .single_mut(world)
        .unwrap()
        .translation
        .x = 60.0;
    let OverlayReport { cluster, .. } = look(&network, &mut apps).unwrap();
    assert_eq!((cluster.me, cluster.servers[1].players), (east, 1));
}
