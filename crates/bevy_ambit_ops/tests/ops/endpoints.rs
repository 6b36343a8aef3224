//! The metrics and the health checks, over HTTP.

use std::{
    collections::BTreeSet,
    io::Write,
    net::{TcpListener, TcpStream},
    process::{Command, Stdio},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{NotAdmitting, prelude::*};
use bevy_ambit_ops::{OpsAddress, OpsPlugin};
use bevy_ambit_testing::headless_app;

use crate::harness::*;

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn one_server() -> Site {
    let mut site = Site::new();
    site.start_server(|app| _ = app.add_plugins(ops()));
    site
}

#[test]
fn the_metrics_follow_the_game() {
    let mut site = one_server();
    site.join(0, default());
    site.join(0, LinkConditions::default().with_loss(0.3));
    let series = site.servers[0].get("/metrics").1.lines().count();
    site.join(0, default());
    for round in 0..40 {
        site.earn(0, 1);
        site.run_for(Duration::from_millis(100));
        if round == 0 {
            site.earn(2, 0);
        }
    }
    let server = &site.servers[0];
    let stats = server.app.world().resource::<AmbitStats>();
    for (series, value) in [
        (r#"ambit_clients{state="connected"}"#, 3),
        (r#"ambit_actions_total{outcome="applied"}"#, 40),
        (r#"ambit_actions_total{outcome="rejected"}"#, 1),
        (r#"ambit_wire_bytes_total{direction="sent"}"#, stats.wire_bytes_sent),
        ("ambit_round_seconds_count", stats.rounds),
        ("ambit_masters", 3),
        ("ambit_ready", 1),
    ] {
        assert_eq!(server.metric(series), value as f64, "{series}");
    }
    let loss = server.metric("ambit_state_packets_lost_total")
        / server.metric("ambit_state_packets_sent_total");
    assert!((0.02..0.3).contains(&loss), "{loss}");
    assert!(server.metric("ambit_frame_seconds_count") > 200.0);
    assert_eq!(server.get("/metrics").1.lines().count(), series, "a player has added a series");
}

#[test]
fn it_is_ready_only_while_it_would_admit_a_player() {
    let mut site = one_server();
    let readiness = |site: &mut Site, change: fn(&mut World)| {
        change(site.servers[0].app.world_mut());
        site.step();
        assert_eq!(site.servers[0].get("/healthz").0, 200);
        let (status, reason) = site.servers[0].get("/readyz");
        format!("{status} {}", reason.trim())
    };
    site.join(0, default());
    assert_eq!(
        readiness(&mut site, |world| world.resource_mut::<AmbitSettings>().max_clients = 1),
        "503 the server is full"
    );
    assert_eq!(
        readiness(&mut site, |world| world.resource_mut::<AmbitSettings>().max_clients = 9),
        "200 ok"
    );
    assert_eq!(
        readiness(&mut site, |world| world.insert_resource(NotAdmitting("closed".into()))),
        "503 the game admits nobody"
    );
    site.dial(0, default());
    site.run_for(Duration::from_secs(1));
    assert_eq!(site.endings(), [DisconnectReason::Refused("closed".into())]);
    assert_eq!(
        readiness(&mut site, |world| world.commands().disconnect()),
        "503 the server is not listening"
    );
}

#[test]
fn a_stalled_loop_fails_both_checks_and_still_has_its_metrics() {
    let mut site = Site::new();
    site.start_server(|app| _ = app.add_plugins(ops().with_stall_limit(Duration::from_millis(1))));
    std::thread::sleep(Duration::from_millis(5));
    let statuses = ["/healthz", "/readyz", "/metrics"].map(|path| site.servers[0].get(path).0);
    assert_eq!(statuses, [503, 503, 200]);
}

#[test]
fn idle_endless_and_wrong_requests_hold_up_neither_frames_nor_checks() {
    let mut site = one_server();
    let address = site.servers[0].address();
    let _idle = Vec::from_iter((0..100).map(|_| {
        let mut stream = TcpStream::connect(address).unwrap();
        _ = stream.write_all(b"GET /metr");
        stream
    }));
    let endless = [b"GET /metrics HTTP/1.1\r\nA: ".as_slice(), &[b'a'; 1 << 20]].concat();
    assert!(!send(address, &endless).contains("ambit_"));
    assert!(send(address, b"\x16\x03\x01 hello\r\n\r\n").starts_with("HTTP/1.1 400"));
    assert!(send(address, b"POST /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
    site.join(0, default());
    assert_eq!(["/", "/readyz?verbose"].map(|path| get(address, path).0), [404, 200]);
}

#[test]
fn it_listens_only_where_it_is_told_to_and_a_port_in_use_ends_the_app() {
    let start = |plugin: OpsPlugin| {
        let mut app = headless_app(|app| _ = app.add_plugins(plugin.without_signals()));
        app.update();
        (app.world().get_resource::<OpsAddress>().is_some(), app.should_exit())
    };
    assert_eq!(start(OpsPlugin::default()), (false, None));
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    assert_eq!(
        start(OpsPlugin::default().listen_on(taken.local_addr().unwrap())),
        (false, Some(AppExit::error()))
    );
    assert_eq!(start(OpsPlugin::default().listen_on("9100")), (false, Some(AppExit::error())));
}

/// The words that start as a metric's name does, without a histogram's suffixes.
fn names_in(text: &str) -> BTreeSet<String> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    let stem = |word: &str| {
        ["_bucket", "_sum", "_count"]
            .iter()
            .fold(word, |word, end| word.trim_end_matches(end))
            .into()
    };
    words.filter(|word| word.starts_with("ambit_") && *word != "ambit_cli").map(stem).collect()
}

#[test]
fn the_manual_lists_every_metric_and_the_dashboard_and_the_alerts_use_no_other() {
    let served = names_in(&one_server().servers[0].get("/metrics").1);
    let read = |path| std::fs::read_to_string(format!("{REPOSITORY}/{path}")).unwrap();
    assert_eq!(names_in(&read("docs/operating.md")), served);
    let dashboard = read("deploy/dashboard.json");
    serde_json::from_str::<serde_json::Value>(&dashboard).unwrap();
    for used in [names_in(&dashboard), names_in(&read("deploy/alerts.yml"))] {
        assert!(used.len() > 5 && used.is_subset(&served), "{:?}", used.difference(&served));
    }
}

#[test]
#[ignore = "needs scripts/test-services"]
fn promtool_accepts_the_metrics_and_the_alerts_fire_on_services() {
    let mut check =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    check
        .stdin
        .take()
        .unwrap()
        .write_all(one_server().servers[0].get("/metrics").1.as_bytes())
        .unwrap();
    assert!(check.wait().unwrap().success());
    for arguments in [["test", "rules", "alerts.test.yml"], ["check", "config", "prometheus.yml"]] {
        let mut promtool = Command::new("promtool");
        assert!(
            promtool
                .args(arguments)
                .current_dir(format!("{REPOSITORY}/deploy"))
                .status()
                .unwrap()
                .success()
        );
    }
}
