//! Kills a server process again and again while its players trade, and audits what it recovers.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::{BufRead, BufReader, Write},
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::prelude::*;
use bevy_ambit_testing::headless_app;
use clap::value_parser;
use fastrand::Rng;
use serde_json::{Value, json};

use crate::{
    Fallible,
    traders::{FRAME, Give, Goods, ITEMS_EACH, Opening, Place, game},
};

const PLAYERS: u64 = 12;
/// How long anything that should take a moment may take.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Workload {
    /// How many times to kill it while they trade. It is killed a tenth as often while it starts, too
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    kills: u32,
    #[command(flatten)]
    place: Place,
}

/// Dropping it sends SIGKILL.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Server {
    fn spawn(place: &Place, folder: &Path, port: u16, key: &TokenKey) -> Fallible<Self> {
        let mut child = Command::new(std::env::current_exe()?)
            .args(["crash-server", &format!("--port={port}"), "--folder"])
            .arg(folder)
            .args(place.postgres.iter().map(|url| format!("--postgres={url}")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        child.stdin.as_mut().expect("it was piped").write_all(&key.to_bytes())?;
        Ok(Self(child))
    }

    fn opening(&mut self) -> Fallible<Opening> {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().expect("it was piped")).read_line(&mut line)?;
        Ok(serde_json::from_str(&line).map_err(|_| "the server did not start")?)
    }
}

/// What one player has been told of its exact gifts.
#[derive(Resource, Default)]
struct Told {
    confirmed: Vec<u32>,
    rejected: Vec<u32>,
    waiting: u32,
}

struct Crowd {
    apps: Vec<App>,
    rng: Rng,
    last_receipt: u32,
}

impl Crowd {
    fn new() -> Self {
        let note = |it: On<ActionResolved<Give<true>>>, mut told: ResMut<Told>| {
            told.waiting -= 1;
            let list = if it.outcome == Outcome::Confirmed {
                &mut told.confirmed
            } else {
                &mut told.rejected
            };
            list.push(it.action.receipt);
        };
        let player = |_| {
            headless_app(|app| _ = app.add_plugins(game).init_resource::<Told>().add_observer(note))
        };
        Self { apps: (0..PLAYERS).map(player).collect(), rng: Rng::with_seed(1), last_receipt: 0 }
    }

    fn told(&self) -> impl Iterator<Item = &Told> {
        self.apps.iter().map(|app| app.world().resource())
    }

    fn confirmed(&self) -> usize {
        self.told().map(|told| told.confirmed.len()).sum()
    }

    fn all_are(&self, role: Role) -> bool {
        self.apps.iter().all(|app| *app.world().resource::<Role>() == role)
    }

    fn set_timeout(&mut self, timeout: Duration) {
        for app in &mut self.apps {
            app.world_mut().resource_mut::<AmbitSettings>().timeout = timeout;
        }
    }

    fn dial(&mut self, server: SocketAddr, key: &TokenKey) {
        self.set_timeout(PATIENCE);
        for (id, app) in (0..).zip(&mut self.apps) {
            // The time that it has been idle for must not count as the server's silence.
            app.update();
            app.world_mut().commands().connect(key.issue(PlayerId(id), server, PATIENCE));
            app.world_mut().flush();
        }
    }

    fn give(&mut self, player: usize) {
        let world = self.apps[player].world_mut();
        let mut avatars = world.query_filtered::<(Entity, Has<Controlled>), With<Goods>>();
        let (own, others): (Vec<_>, Vec<_>) = avatars.iter(world).partition(|avatar| avatar.1);
        let (Some(&(actor, _)), Some((to, _))) = (own.first(), self.rng.choice(others)) else {
            return;
        };
        let is_exact = world.resource::<Told>().waiting == 0 && self.rng.u8(..4) > 0;
        world.resource_mut::<Told>().waiting += u32::from(is_exact);
        self.last_receipt += 1;
        let receipt = self.last_receipt;
        let submit = move |mut actions: Actions| match is_exact {
            true => _ = actions.submit(actor, Give::<true> { to, receipt }),
            false => _ = actions.submit(actor, Give::<false> { to, receipt }),
        };
        world.run_system_once(submit).expect("its data always exists");
    }

    fn run_until(
        &mut self,
        trading: bool,
        what: &str,
        done: impl Fn(&Self, Duration) -> bool,
    ) -> Fallible<()> {
        let started = Instant::now();
        while !done(self, started.elapsed()) {
            if started.elapsed() > PATIENCE {
                return Err(format!("gave up waiting for {what}").into());
            }
            if trading {
                let player = self.rng.usize(..self.apps.len());
                self.give(player);
            }
            self.apps.iter_mut().for_each(App::update);
            std::thread::sleep(FRAME);
        }
        Ok(())
    }
}

/// Everything that was wrong in any recovery.
#[derive(Default)]
struct Audit {
    exact_lost: BTreeSet<u32>,
    applied_twice: BTreeSet<u32>,
    rejected_but_applied: BTreeSet<u32>,
    items_lost: BTreeSet<u64>,
    items_duplicated: BTreeSet<u64>,
}

fn tally<T: Ord + Copy>(recovered: &[Goods], list: fn(&Goods) -> &[T]) -> BTreeMap<T, u32> {
    let mut counts = BTreeMap::new();
    recovered.iter().flat_map(list).for_each(|it| *counts.entry(*it).or_default() += 1);
    counts
}

impl Audit {
    fn check<'a>(&mut self, recovered: &[Goods], told: impl Iterator<Item = &'a Told>) {
        let (items, receipts) =
            (tally(recovered, |it| &it.items), tally(recovered, |it| &it.receipts));
        self.items_lost.extend((0..PLAYERS * ITEMS_EACH).filter(|item| !items.contains_key(item)));
        self.items_duplicated.extend(items.iter().filter(|it| *it.1 > 1).map(|it| it.0));
        self.applied_twice.extend(receipts.iter().filter(|it| *it.1 > 1).map(|it| it.0));
        for told in told {
            self.exact_lost.extend(told.confirmed.iter().filter(|it| !receipts.contains_key(it)));
            self.rejected_but_applied
                .extend(told.rejected.iter().filter(|it| receipts.contains_key(it)));
        }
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
    let (mut crowd, mut audit, mut in_doubt) = (Crowd::new(), Audit::default(), 0);
    crowd.dial(address, &key);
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
        crowd.dial(address, &key);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_audit_finds_each_kind_of_fault() {
        let items = (1..PLAYERS * ITEMS_EACH).chain([7]).collect();
        let told = Told { confirmed: vec![1, 2], rejected: vec![3, 4], waiting: 0 };
        let mut audit = Audit::default();
        audit.check(&[Goods { items, receipts: vec![1, 3, 5, 5] }], [&told].into_iter());
        assert_eq!([audit.items_lost, audit.items_duplicated], [[0].into(), [7].into()]);
        assert_eq!(
            [audit.exact_lost, audit.rejected_but_applied, audit.applied_twice],
            [[2].into(), [3].into(), [5].into()]
        );
    }
}
