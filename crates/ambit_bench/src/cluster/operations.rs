//! What an operator does to a cluster while its players trade.

use std::time::{Duration, Instant};

use bevy_ambit::prelude::*;
use bevy_ambit_store::{Location, admin::copy_world};
use serde_json::{Value, json};

use super::run::Run;
use crate::{Fallible, audit::Audit, crowd::Told, figures::millis, traders};

/// Restarts each server in turn, as soon as the last is back. Returns how long each took to exit.
pub fn roll(run: &mut Run) -> Fallible<Vec<Duration>> {
    let old = run.fleet.serving();
    let mut drains = Vec::new();
    for &server in &old {
        eprintln!("restarting a server, with {} exact actions confirmed", run.crowd.confirmed());
        let started = Instant::now();
        run.fleet.shut_down(server)?;
        run.run_until("a server to exit", |run| run.fleet.serving().len() < old.len())?;
        drains.push(started.elapsed());
        run.fleet.start_one()?;
        run.recover(old.len())?;
    }
    Ok(drains)
}

/// Copies the world as `ambit world backup` does. The copy must have each item once, and each exact gift that had
/// been confirmed before it was begun.
pub fn check_backup(run: &mut Run, world: &Location, audit: &mut Audit) -> Fallible<()> {
    run.run_for(Duration::from_millis(700))?;
    let folder = tempfile::tempdir()?;
    let backup = Location::File(folder.path().join("backup.world"));
    let told = Vec::from_iter(
        run.crowd.told().map(|told| Told { confirmed: told.confirmed.clone(), ..Told::default() }),
    );
    let world = world.clone();
    let copying = std::thread::spawn(move || {
        copy_world(&world, &backup, false, || {}).map_err(|error| error.to_string())?;
        traders::recover(backup).map_err(|error| error.to_string())
    });
    run.run_until("a backup", |_| copying.is_finished())?;
    audit.check(&copying.join().map_err(|_| "a backup has panicked")??, told.iter());
    Ok(())
}

/// Replaces all the servers by a build that cannot join them. The times are from the signal.
pub fn upgrade(run: &mut Run) -> Fallible<Value> {
    let old = run.fleet.serving();
    let started = Instant::now();
    old.iter().try_for_each(|server| run.fleet.shut_down(*server))?;
    run.run_until("the servers to exit", |run| run.fleet.serving().is_empty())?;
    let stopped = started.elapsed();
    run.run_until("the clients to be told", |run| run.crowd.all_are(Role::Idle))?;
    let told = run.heard().filter(|heard| heard.was_refused).count();

    run.fleet.arguments.push("--upgraded".into());
    old.iter().try_for_each(|_| run.fleet.start_one())?;
    run.run_until("the servers to join", |run| run.fleet.serving().len() == old.len())?;
    let restarted = started.elapsed();
    run.dial()?;
    Ok(json!({
        "stopped_ms": millis(stopped),
        "restarted_ms": millis(restarted),
        "all_playing_ms": millis(started.elapsed()),
        "clients_told_why": told,
    }))
}
