//! Times a server's frames in the walk, in virtual time and with no sockets.

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*, transport::PeerId};
use bevy_ambit_testing::{Checker, Watch};
use clap::value_parser;
use serde_json::{Value, json};

use crate::{
    figures::{FULL_CLIENTS, Figures, SAMPLED_ROUNDS, WARM_UP_ROUNDS},
    heap, peer,
    town::Town,
    walk::{ROUND, Spot, Walk, side_for},
};

/// How many rounds a town runs before its twin does.
const TURN: usize = 30;

#[derive(clap::Args, Clone)]
pub struct Workload {
    /// How many clients walk
    #[arg(long, default_value_t = 1_000, value_parser = value_parser!(u32).range(1..=200_000))]
    pub players: u32,
    /// The side of the square [default: 5,000 for 1,000 players, and that density for others]
    #[arg(long, value_parser = value_parser!(u32).range(10..=1_000_000))]
    pub side: Option<u32>,
    /// Send positions as they are, with no dead reckoning
    #[arg(long)]
    pub no_reckoning: bool,
    /// Run bevy_replicon too, whose time and memory grow with the square of the players
    #[arg(long)]
    pub peer: bool,
    /// Add this many motionless entities, out of everyone's sight, and compare with a twin town without
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=10_000_000))]
    pub scenery: u32,
    /// Store every player in a temporary file, and compare with a twin town that does not
    #[arg(long)]
    pub store: bool,
    /// How many rounds to time
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u32).range(1..=100_000))]
    pub rounds: u32,
    /// Skip the checker, which is slow in a large world, and the position error
    #[arg(long)]
    pub no_check: bool,
}

impl Town {
    fn count_replicas(&mut self, figures: &mut Figures) {
        self.bots.iter().for_each(|bot| figures.replicas.add(bot.replicas.len() as f64));
        for world in self.apps.iter_mut().map(App::world_mut) {
            figures.replicas.add(world.query::<&Replica>().iter(world).count() as f64);
        }
    }

    /// Holds the whole apps to their bounds. It comes after the timed rounds, since it empties the
    /// processor's caches.
    fn check(&mut self, figures: &mut Figures) -> Checker {
        let world = self.server.world_mut();
        let mut checker = Checker::new(world);
        checker.watch(world, Watch::<Spot>::default());
        let clients = Vec::from_iter(world.query::<(&PeerId, Entity)>().iter(world).filter_map(
            |(peer, client)| {
                ((**peer as usize) < FULL_CLIENTS).then_some((**peer as usize, client))
            },
        ));
        for round in 0..WARM_UP_ROUNDS + SAMPLED_ROUNDS {
            self.round();
            checker.record(self.server.world_mut());
            // Until then a replica may rightly hold a value from before the checker's record.
            for &(peer, client) in clients.iter().filter(|_| round >= WARM_UP_ROUNDS) {
                let (server, world) = (self.server.world(), self.apps[peer].world_mut());
                checker.check(client, world, ROUND);
                let mut replicas = world.query::<(&NetId, Option<&Transform>, Option<&Spot>)>();
                for (id, transform, spot) in replicas.iter(world) {
                    let shown =
                        transform.map(|at| at.translation.truncate()).or(spot.map(|at| at.0));
                    let master = server.resource::<NetIds>().entity(*id).expect("nobody leaves");
                    let truth = server.get::<Transform>(master).expect("it walks").translation;
                    figures.position_error.add(shown.expect("it walks").distance(truth.truncate()));
                }
            }
        }
        checker
    }
}

pub fn run(workload: &Workload) -> Value {
    let players = workload.players;
    let side = workload.side.map_or(side_for(players), |side| side as f32);
    eprintln!("measuring Ambit with {players} players");
    let walk = Walk { side, reckoning: !workload.no_reckoning, steered: false };
    let folder =
        workload.store.then(|| tempfile::tempdir().expect("a temporary folder can be made"));
    let file = folder.as_ref().map(|folder| folder.path().join("town.world"));
    let mut town = Town::new(walk, players, workload.scenery, file);
    let has_twin = workload.scenery > 0 || workload.store;
    let mut bare = has_twin.then(|| (Town::new(walk, players, 0, None), Figures::default()));
    let (before, mut figures) = (town.stats().clone(), Figures::default());
    // Taking turns, the two meet the same noise from the machine. Long turns keep their caches warm.
    for done in (0..workload.rounds).step_by(TURN) {
        let turn = (done..workload.rounds).take(TURN);
        figures.rounds.extend(turn.clone().map(|_| town.round()));
        if let Some((town, figures)) = &mut bare {
            figures.rounds.extend(turn.map(|_| town.round()));
        }
    }
    town.count_replicas(&mut figures);
    let after = town.stats().clone();
    assert_eq!(after.rounds - before.rounds, u64::from(workload.rounds), "each frame is one round");
    figures.payload_bytes = after.payload_bytes_sent - before.payload_bytes_sent;
    let (down, up) = (std::mem::take(&mut town.down), std::mem::take(&mut town.up));
    let checked = (!workload.no_check).then(|| town.check(&mut figures)).map(|checker| {
        checker.violations().iter().for_each(|violation| eprintln!("{violation}"));
        (checker.checks(), checker.violation_count())
    });
    let with_server = heap::bytes_in_use();
    drop(town.server);
    let server_bytes =
        with_server.zip(heap::bytes_in_use()).map(|(all, rest)| all.saturating_sub(rest));

    let mut result = figures.to_json(players);
    for (key, value) in [
        ("players", json!(players)),
        ("wire_bytes_per_client_per_s", json!(figures.rate(down.bytes, players))),
        ("packets_per_client_per_s", json!(figures.rate(down.packets, players))),
        ("wire_bytes_from_client_per_s", json!(figures.rate(up.bytes, players))),
        ("server_bytes_per_client", json!(server_bytes.map(|bytes| bytes / players as usize))),
        ("deferred_updates", json!(after.deferred_updates - before.deferred_updates)),
        ("bound_checks", json!(checked.map(|checked| checked.0))),
        ("bound_violations", json!(checked.map(|checked| checked.1))),
    ] {
        result[key] = value;
    }
    if let Some((_, bare)) = bare {
        result["bare_round_ms"] = json!(bare.round_ms());
        result["added_share"] = json!(figures.round_ms() / bare.round_ms() - 1.0);
    }
    if workload.peer {
        drop((town.apps, town.bots));
        let [plain, tuned] = [false, true].map(|tuned| peer::walk::run(workload, side, tuned));
        result["peer"] =
            json!({ "plain": plain.to_json(players), "tuned": tuned.to_json(players) });
        result["times_faster_than_peer"] =
            json!(plain.round_ms().min(tuned.round_ms()) / figures.round_ms());
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_toy_size_ambit_and_its_peer_see_the_same_town_and_ambit_keeps_its_bounds() {
        for no_reckoning in [false, true] {
            let (players, side, scenery, rounds) = (40, Some(1_000), 50, 20);
            let result = run(&Workload {
                players,
                side,
                no_reckoning,
                peer: true,
                scenery,
                store: no_reckoning,
                rounds,
                no_check: false,
            });
            let figure = |value: &Value| value.as_f64().unwrap();
            let (plain, tuned) = (&result["peer"]["plain"], &result["peer"]["tuned"]);
            let seen =
                figure(&result["replicas_per_client"]) / figure(&plain["replicas_per_client"]);
            assert!((0.9..1.25).contains(&seen), "{result}");
            assert!(figure(&result["bound_checks"]) > 1_000.0 && result["bound_violations"] == 0);
            assert_eq!(figure(&plain["mean_position_error"]), 0.0);
            assert!(figure(&tuned["mean_position_error"]) > 2.0, "{result}");
            let payload = |run: &Value| figure(&run["payload_bytes_per_client_per_s"]);
            assert!(
                payload(&result) < payload(plain) / 2.0 && payload(tuned) < payload(plain) / 2.0
            );
        }
    }
}
