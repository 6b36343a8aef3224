//! Kills a server process again and again while its players trade, and audits what it recovers.

use std::{
    io::{BufRead, BufReader},
    net::Ipv4Addr,
    path::Path,
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use clap::value_parser;
use serde_json::{Value, json};

use crate::{
    Fallible,
    audit::Audit,
    crowd::Crowd,
    traders::{FRAME, Opening, Place, Process, game},
};

const PLAYERS: u64 = 12;

#[derive(clap::Args)]
pub struct Workload {
    /// How many times to kill it while they trade. It is killed a tenth as often while it starts, too
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    kills: u32,
    #[command(flatten)]
    place: Place,
}

struct Server(Process);

impl Server {
    fn spawn(place: &Place, folder: &Path, port: u16, key: &TokenKey) -> Fallible<Self> {
        let arguments = [
            "crash-server".into(),
            format!("--port={port}"),
            format!("--folder={}", folder.display()),
        ];
        let postgres = place.postgres.iter().map(|url| format!("--postgres={url}"));
        Process::spawn(arguments.into_iter().chain(postgres), key).map(Self)
    }

    fn opening(&mut self) -> Fallible<Opening> {
        let mut line = String::new();
        BufReader::new(self.0.0.stdout.as_mut().expect("it was piped")).read_line(&mut line)?;
        Ok(serde_json::from_str(&line).map_err(|_| "the server did not start")?)
    }
}

pub fn run(Workload { kills, place }: &Workload) -> Fallible<Value> {
    let (folder, key) = (tempfile::tempdir()?, TokenKey::generate());
    let spawn = |port| Server::spawn(place, folder.path(), port, &key);
    let mut server = spawn(0)?;
    let Opening { port, recovered } = server.opening()?;
    if !recovered.is_empty() {
        return Err("that database already has a world; give an empty one".into());
    }
    let address = (Ipv4Addr::LOCALHOST, port).into();
    let (mut crowd, mut audit, mut in_doubt) = (Crowd::new(PLAYERS, game), Audit::default(), 0);
    crowd.dial(&[address], &key);
    // Once a gift is stored, so is every avatar that was there before it.
    crowd.run_until(false, "the players to join", |crowd, _| crowd.all_are(Role::Client))?;
    crowd.run_until(true, "the first gift", |crowd, _| crowd.confirmed() > 0)?;

    for kill in 1..=*kills {
        let life = Duration::from_micros(crowd.rng.u64(..900_000));
        crowd.run_until(true, "the moment", |_, lived| lived >= life)?;
        drop(server);
        // They read what had been sent, and then need not wait long to find it gone.
        crowd.apps.iter_mut().for_each(App::update);
        crowd.set_timeout(5 * FRAME);
        crowd.run_until(false, "the players to notice", |crowd, _| crowd.all_are(Role::Idle))?;
        in_doubt += crowd.told().map(|told| told.waiting).sum::<u32>();
        if kill % 10 == 0 {
            eprintln!("{kill} kills, {} confirmed", crowd.confirmed());
            let _starting = spawn(port)?;
            std::thread::sleep(Duration::from_micros(crowd.rng.u64(..40_000)));
        }
        server = spawn(port)?;
        audit.check(&server.opening()?.recovered, crowd.told());
        crowd.dial(&[address], &key);
        crowd.run_until(false, "the players to return", |crowd, _| crowd.all_are(Role::Client))?;
    }
    // What the last kill left in doubt is audited too.
    crowd.run_until(false, "the last outcomes", |crowd, _| {
        crowd.told().all(|told| told.waiting == 0)
    })?;
    drop(server);
    audit.check(&spawn(port)?.opening()?.recovered, crowd.told());
    Ok(json!({
        "kills": kills,
        "exact_confirmed": crowd.confirmed(),
        "exact_in_doubt_at_a_kill": in_doubt,
        "exact_lost": audit.exact_lost.len(),
        "exact_applied_twice": audit.applied_twice.len(),
        "exact_rejected_but_applied": audit.rejected_but_applied.len(),
        "items_duplicated": audit.items_duplicated.len(),
        "items_lost": audit.items_lost.len(),
    }))
}
