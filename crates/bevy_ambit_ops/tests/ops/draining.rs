//! What a shutdown keeps, and what it tells the clients.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_ops::ShuttingDown;
use bevy_ambit_store::prelude::*;

use crate::harness::*;

const SECOND: Duration = Duration::from_secs(1);

fn bad_link() -> LinkConditions {
    LinkConditions::default().with_round_trip(Duration::from_millis(120)).with_loss(0.1)
}

fn told(count: usize) -> Vec<DisconnectReason> {
    vec![DisconnectReason::Refused(REASON.into()); count]
}

fn all_have_exited(site: &mut Site) -> bool {
    site.servers.iter().all(|server| server.exit.is_some())
}

#[test]
fn a_single_server_stores_the_world_tells_its_clients_why_and_exits_with_success() {
    let folder = tempfile::tempdir().unwrap();
    let plugins = |app: &mut App| {
        _ = app.add_plugins((StorePlugin::file(folder.path().join("a.world")), ops()))
    };
    let mut site = Site::new();
    site.start_server(plugins);
    let pay_out = |_: On<ShuttingDown>, mut purses: Query<&mut Gold>| {
        purses.iter_mut().for_each(|mut gold| gold.0 += 100)
    };
    site.servers[0].app.add_observer(pay_out);
    for client in 0..4 {
        site.join(0, bad_link());
        site.earn(client, 1);
    }
    site.run_until(|site| site.servers[0].gold() == 4);

    site.servers[0].shut_down();
    site.dial(0, default());
    site.step();
    assert_eq!(site.servers[0].get("/readyz"), (503, "the server is shutting down\n".into()));
    assert!(site.run_until(all_have_exited) < 3 * SECOND);
    assert_eq!(site.servers.pop().unwrap().exit, Some(AppExit::Success));
    site.run_for(SECOND);
    assert_eq!(site.endings(), told(5));

    site.start_server(plugins);
    assert_eq!(site.servers[0].gold(), 404);
}

#[test]
fn a_client_that_is_still_joining_when_the_session_ends_is_told_why() {
    let mut endings = Vec::new();
    for frames in 0..30 {
        let mut site = Site::new();
        site.start_server(|app| _ = app.insert_resource(bevy_ambit::NotAdmitting(REASON.into())));
        site.dial(0, LinkConditions::default().with_round_trip(Duration::from_millis(100)));
        (0..frames).for_each(|_| site.step());
        site.servers[0].app.world_mut().commands().disconnect();
        site.run_for(SECOND);
        endings.extend(site.endings());
    }
    // The earliest have not been heard yet, and wait for their timeouts.
    assert!(endings.len() > 10);
    assert_eq!(endings, told(endings.len()));
}

#[test]
fn a_host_and_an_idle_app_exit_too() {
    for is_hosting in [true, false] {
        let mut app = bevy_ambit_testing::headless_app(|app| _ = app.add_plugins((game, ops())));
        if is_hosting {
            app.add_systems(Startup, |mut commands: Commands| commands.host("127.0.0.1:0"));
        }
        app.update();
        app.world_mut().resource_mut::<bevy_ambit_ops::Shutdown>().begin(REASON);
        let exit = (0..10).find_map(|_| {
            app.update();
            app.should_exit()
        });
        assert_eq!((exit, *app.world().resource::<Role>()), (Some(AppExit::Success), Role::Idle));
    }
}

fn cluster(servers: usize, players: usize, link: LinkConditions) -> (Site, Engines) {
    let (mut site, engines) = (Site::new(), Engines::in_process());
    for _ in 0..servers {
        site.start_member(&engines);
    }
    for player in 0..players {
        site.join(player % servers, link);
    }
    site.run_for(2 * SECOND);
    (site, engines)
}

#[test]
fn restarting_each_server_in_turn_disconnects_nobody_and_loses_nothing() {
    let (mut site, engines) = cluster(3, 4, bad_link());
    let (mut earned, mut frame) = (0, 0);
    for server in 0..3 {
        site.servers[server].shut_down();
        site.run_until(|site| {
            frame += 1;
            earned += u32::from(frame % 3 == 0 && site.earn(frame % 4, 1));
            site.servers[server].exit.is_some()
        });
        assert_eq!(site.servers[server].exit, Some(AppExit::Success));
        site.start_member(&engines);
    }
    site.run_for(5 * SECOND);
    assert_eq!(site.endings(), []);
    assert!(earned > 30);
    assert_eq!(site.servers[3..].iter_mut().map(Server::gold).sum::<u32>(), earned);
    let handoffs =
        site.servers.iter().map(|server| server.metric(r#"ambit_handoffs_total{of="client"}"#));
    assert!(handoffs.sum::<f64>() >= 4.0);
    assert!(site.servers[3..].iter().all(|server| server.get("/readyz").0 == 200));
}

#[test]
fn stopping_every_server_together_tells_each_client_why_and_loses_nothing() {
    for (frames_apart, round_trip) in
        [(0, 120), (1, 120), (8, 120), (25, 120), (0, 200), (0, 300), (2, 400)]
    {
        let link = bad_link().with_round_trip(Duration::from_millis(round_trip));
        let (mut site, engines) = cluster(3, 4, link);
        for client in 0..4 {
            site.earn(client, 5);
        }
        site.run_for(2 * SECOND);
        for server in 0..3 {
            site.servers[server].shut_down();
            (0..frames_apart).for_each(|_| site.step());
        }
        assert!(site.run_until(all_have_exited) < 10 * SECOND, "{frames_apart} {round_trip}");
        assert!(site.servers.drain(..).all(|server| server.exit == Some(AppExit::Success)));
        site.run_for(15 * SECOND);
        assert_eq!(site.endings(), told(4), "{frames_apart} {round_trip}");

        site.start_member(&engines);
        site.run_until(|site| site.servers[0].gold() == 20);
    }
}

#[test]
fn a_server_that_runs_out_of_time_leaves_its_players_to_a_successor() {
    let (mut site, engines) = (Site::new(), Engines::in_process());
    site.start_member(&engines);
    site.start_server(|app| {
        _ = app.add_plugins((ClusterPlugin::new(engines.clone()), ops().with_deadline(10 * SECOND)))
    });
    for client in 0..2 {
        site.join(client, bad_link());
        site.earn(client, 5);
    }
    site.run_for(2 * SECOND);
    assert_eq!(site.servers[1].gold(), 5);

    // A client that hears nothing cannot be handed over.
    site.clients[1].world_mut().resource_mut::<AmbitSettings>().timeout = 60 * SECOND;
    site.servers[1].app.world_mut().resource_mut::<AmbitSettings>().timeout = 60 * SECOND;
    site.clients[1].insert_resource(SimulatedLink::new(LinkConditions::default().with_loss(1.0)));
    site.servers[1].shut_down();
    let took = site.run_until(|site| site.servers[1].exit.is_some());
    assert!((8 * SECOND..9 * SECOND).contains(&took), "{took:?}");
    site.clients[1].insert_resource(SimulatedLink::new(bad_link()));
    site.run_for(15 * SECOND);
    assert!(site.earn(1, 1));
    site.run_until(|site| site.servers[0].gold() == 11);
    assert_eq!((site.endings(), site.servers[1].exit.clone()), (vec![], Some(AppExit::Success)));
}

#[test]
fn a_bus_that_carries_nothing_shows_in_the_metrics() {
    let (mut site, engines) = cluster(2, 2, default());
    let lag = |site: &Site| site.servers[0].metric("ambit_bus_lag_seconds");
    engines.set_bus_faults(LinkConditions::default().with_loss(1.0), 1);
    site.earn(0, 1);
    site.run_for(4 * SECOND);
    assert!(lag(&site) > 3.0, "{}", lag(&site));
    engines.set_bus_faults(default(), 1);
    site.run_for(SECOND);
    assert!(lag(&site) < 0.2, "{}", lag(&site));
}

#[test]
fn a_last_commit_that_fails_is_an_error() {
    let (mut site, _engines) = cluster(1, 1, bad_link());
    Engines::stall_store(site.servers[0].app.world_mut(), true);
    site.run_for(3 * SECOND);
    assert_eq!(
        site.servers[0].get("/readyz"),
        (503, "the cluster's store is not answering\n".into())
    );
    site.servers[0].shut_down();
    site.run_until(all_have_exited);
    assert_eq!(site.servers[0].exit, Some(AppExit::error()));
}
