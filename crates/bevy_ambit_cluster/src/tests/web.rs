//! Handoffs and failover for clients on WebTransport and WebSocket.

use bevy::prelude::*;
use bevy_ambit::{
    prelude::*,
    ticks::{CurrentTimeline, Timeline},
    transport::{TransportAddress, Transports},
};
use bevy_ambit_web::{WEBSOCKET, WEBTRANSPORT, WebPlugin};

use super::{
    game::{COINS, Count, Counted, EXACT, HIGH, LOW, MEDIUM, Take, Walk},
    harness::TestCluster,
    ms,
    ticks::{Runner, Stick, fire, with_ticks},
};
use crate::Engines;

fn over_webtransport(app: &mut App) {
    app.add_plugins(WebPlugin::default().only_webtransport());
}

fn over_websocket(app: &mut App) {
    app.add_plugins(WebPlugin::default().only_websocket());
}

const TRANSPORTS: [(&str, fn(&mut App)); 2] =
    [(WEBTRANSPORT, over_webtransport), (WEBSOCKET, over_websocket)];

fn two_servers(extra: fn(&mut App), takes_tokens: bool) -> TestCluster {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.key.take_if(|_| !takes_tokens);
    cluster.extra = extra;
    cluster.pause = ms(2);
    cluster.link = LinkConditions::default().with_round_trip(ms(60)).with_loss(0.02);
    cluster.with_strips(2)
}

fn transport(cluster: &mut TestCluster, client: usize) -> &'static str {
    let name = |transports: Transports| transports.to_server().unwrap().name;
    cluster.client(client).run_system_cached(name).unwrap()
}

fn walk_to(cluster: &mut TestCluster, client: usize, x: f32, server: usize) {
    let (avatar, changes) = (cluster.avatar(client), cluster.changes(client));
    cluster.act(client, Walk(Vec3::X * x));
    cluster.run_until(|cluster| {
        cluster.home(avatar) == Some(server) && cluster.changes(client) > changes
    });
}

#[test]
fn a_client_acts_at_every_level_across_a_border_and_then_crosses_it() {
    for (name, extra) in TRANSPORTS {
        let mut cluster = two_servers(extra, true);
        // Each dials the wrong server, and is redirected or handed on.
        let [west, east] = [(1, -20.0), (0, 20.0)].map(|(server, x)| cluster.join(server, x));
        let [taker, giver] = [west, east].map(|client| cluster.avatar(client));
        cluster
            .run_until(|cluster| cluster.home(taker) == Some(0) && cluster.home(giver) == Some(1));
        cluster.assert_converges();
        cluster.act_on(west, giver, Take::<LOW>);
        cluster.assert_converges();
        cluster.act_on(west, giver, Take::<MEDIUM>);
        cluster.assert_converges();
        cluster.act_on(west, giver, Take::<HIGH>);
        cluster.assert_converges();
        cluster.act_on(west, giver, Take::<EXACT>);
        cluster.assert_converges();
        assert_eq!(
            [taker, giver].map(|avatar| cluster.coins(avatar)),
            [COINS + 4, COINS - 4],
            "{name}"
        );

        walk_to(&mut cluster, west, 60.0, 1);
        cluster.assert_converges();
        assert_eq!((transport(&mut cluster, west), cluster.log(west).disconnected), (name, 0));
        cluster.assert_no_errors();
    }
}

#[test]
fn a_client_whose_server_dies_goes_on_at_another_and_each_action_counts_once() {
    for ((name, extra), takes_tokens) in TRANSPORTS.into_iter().zip([false, true]) {
        let mut cluster = two_servers(extra, takes_tokens);
        let client = cluster.join(0, -50.0);
        let avatar = cluster.avatar(client);
        cluster.run_for(ms(2_000));
        cluster.act(client, Count(1));
        bevy_ambit::transport::VirtualNetwork::kill(cluster.server(0));
        cluster.servers[0] = None;
        cluster.run_for(ms(500));
        cluster.act(client, Count(2));
        cluster.run_until(|cluster| cluster.log(client).reconnected == 1);
        cluster.assert_converges();
        assert_eq!(cluster.master(avatar).get(), Some(&Counted(vec![1, 2])), "{name}");
        assert_eq!((transport(&mut cluster, client), cluster.log(client).disconnected), (name, 0));
    }
}

#[test]
fn a_client_is_handed_to_a_server_whose_certificates_have_all_been_renewed() {
    let renewing = |app: &mut App| {
        _ = app.add_plugins(WebPlugin::default().only_webtransport().renew_every(ms(3_000)))
    };
    let mut cluster = two_servers(renewing, true);
    let client = cluster.join(0, -10.0);
    for _ in 0..2 {
        let before = cluster.server(1).resource::<TransportAddress>().clone();
        while *cluster.server(1).resource::<TransportAddress>() == before {
            cluster.step();
        }
    }
    walk_to(&mut cluster, client, 60.0, 1);
    assert_eq!(cluster.log(client).disconnected, 0);
}

#[test]
fn a_predicted_player_runs_through_a_handoff_and_each_press_counts_once() {
    let with_webtransport = |app: &mut App| _ = app.add_plugins((over_webtransport, with_ticks));
    let with_websocket = |app: &mut App| _ = app.add_plugins((over_websocket, with_ticks));
    for extra in [with_webtransport, with_websocket] {
        let mut cluster = two_servers(extra, true);
        let client = cluster.join(0, -5.0);
        let avatar = cluster.avatar(client);
        let timeline = |cluster: &mut TestCluster| {
            cluster.seen::<CurrentTimeline>(client, avatar).map(|timeline| timeline.get())
        };
        cluster.run_until(|cluster| timeline(cluster) == Some(Timeline::Predicted));
        cluster.run_for(ms(1_000));
        fire(&mut cluster, client, Dir3::Z);
        cluster.client(client).insert_resource(Stick(Vec3::X));
        cluster.run_until(|cluster| cluster.changes(client) == 1);
        cluster.run_for(ms(1_000));
        fire(&mut cluster, client, Dir3::Z);
        cluster.client(client).insert_resource(Stick(Vec3::ZERO));
        cluster.run_for(ms(2_000));
        cluster.assert_converges();
        assert_eq!(cluster.master(avatar).get::<Runner>().unwrap().shots, 2);
        assert_eq!(timeline(&mut cluster), Some(Timeline::Predicted));
    }
}
