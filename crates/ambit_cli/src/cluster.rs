//! The `cluster` commands. They read the store, and never the bus.

use std::time::{Duration, Instant};

use bevy_ambit_cluster::{Placement, Region, ServerState, ServerStatus, admin::Records};
use bevy_ambit_store::{Location, admin::Snapshot};
use serde_json::{Value, json};

use crate::{
    error::Error,
    output::{Report, table},
};

/// With the default lease, a server stores something every 250 ms.
const WATCH_INTERVAL: Duration = Duration::from_millis(300);
const LONGEST_WATCH: Duration = Duration::from_secs(3);

/// The last server to shut down removes its cluster's records.
fn no_cluster(location: &Location, json: Value) -> Report {
    Report::new(format!("no cluster is running on {location}"), json)
}

/// The records do not say when they were written, so a server shows that it runs only by changing them.
fn watch(location: &Location) -> Result<Option<(Records, Vec<ServerStatus>)>, Error> {
    let read = || Records::read(&mut Snapshot::open(location)?);
    let Some(first) = read()? else { return Ok(None) };
    let started = Instant::now();
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        let Some(records) = read()? else { return Ok(None) };
        let servers = records.servers(&first);
        if started.elapsed() > LONGEST_WATCH
            || servers.iter().all(|server| server.state != ServerState::Silent)
        {
            return Ok(Some((records, servers)));
        }
    }
}

pub fn status(location: &Location) -> Result<Report, Error> {
    let Some((records, servers)) = watch(location)? else {
        return Ok(no_cluster(location, json!({ "placement": null, "servers": [] })));
    };
    let placement =
        if records.placement() == Placement::Regions { "regions" } else { "round-robin" };
    let state = |server: &ServerStatus| format!("{:?}", server.state).to_lowercase();
    let leads = |server: &ServerStatus| server.id == records.leader();
    let line = |server: &ServerStatus| {
        [
            server.id.0.to_string(),
            server.name.escape_debug().to_string(),
            server.address.to_string(),
            state(server)
                + if leads(server) && server.state != ServerState::Ended { ", leader" } else { "" },
            server.players.to_string(),
            Vec::from_iter(server.regions.iter().map(describe)).join("; "),
        ]
    };
    let object = |server: &ServerStatus| {
        json!({
            "id": server.id.0,
            "name": server.name,
            "address": server.address,
            "state": state(server),
            "is_leader": leads(server),
            "players": server.players,
            "regions": Value::from_iter(server.regions.iter().map(corners)),
        })
    };
    let heading = ["server", "name", "address", "state", "players", "regions"].map(String::from);
    Ok(Report::new(
        format!(
            "placement: {placement}\n\n{}",
            table([heading].into_iter().chain(servers.iter().map(line)))
        ),
        json!({ "placement": placement, "servers": Value::from_iter(servers.iter().map(object)) }),
    ))
}

fn describe(region: &Region) -> String {
    let limit = |axis: usize| {
        let name = ["x", "y", "z"][axis];
        match [region.min()[axis], region.max()[axis]].map(|end| end.is_finite().then_some(end)) {
            [Some(min), Some(max)] => Some(format!("{min} <= {name} < {max}")),
            [Some(min), None] => Some(format!("{name} >= {min}")),
            [None, Some(max)] => Some(format!("{name} < {max}")),
            [None, None] => None,
        }
    };
    let limits = Vec::from_iter((0..3).filter_map(limit));
    if limits.is_empty() { "everywhere".into() } else { limits.join(", ") }
}

/// An end with no limit is null.
fn corners(region: &Region) -> Value {
    json!({ "min": region.min().to_array(), "max": region.max().to_array() })
}

pub fn players(location: &Location) -> Result<Report, Error> {
    let mut snapshot = Snapshot::open(location)?;
    let Some(records) = Records::read(&mut snapshot)? else {
        return Ok(no_cluster(location, json!({ "players": [] })));
    };
    let players = records.players(&mut snapshot)?;
    let lines = players.iter().map(|(player, server)| {
        [player.0.to_string(), server.map_or("none".into(), |server| server.0.to_string())]
    });
    let objects = players
        .iter()
        .map(|(player, server)| json!({ "id": player.0.to_string(), "server": server.map(|server| server.0) }));
    Ok(Report::new(
        table([["player", "server"].map(String::from)].into_iter().chain(lines)),
        json!({ "players": Value::from_iter(objects) }),
    ))
}
