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

fn read(location: &Location) -> Result<(Records, Snapshot), Error> {
    let mut snapshot = Snapshot::open(location)?;
    match Records::read(&mut snapshot)? {
        Some(records) => Ok((records, snapshot)),
        None => {
            Err(Error::Other(format!("{location} has no cluster; a single server had it last")))
        }
    }
}

/// The records do not say when they were written, so a server shows that it runs only by changing them.
fn watch(location: &Location) -> Result<(Records, Vec<ServerStatus>), Error> {
    let (first, _) = read(location)?;
    let started = Instant::now();
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        let (records, _) = read(location)?;
        let servers = records.servers(&first);
        if started.elapsed() > LONGEST_WATCH
            || servers.iter().all(|server| server.state != ServerState::Silent)
        {
            return Ok((records, servers));
        }
    }
}

pub fn status(location: &Location) -> Result<Report, Error> {
    let (records, servers) = watch(location)?;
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
    let (records, mut snapshot) = read(location)?;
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
