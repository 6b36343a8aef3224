//! The walk with no dead reckoning, on a server whose budget is short, under each scheduler.

use bevy::{ecs::system::RunSystemOnce, prelude::*};
use bevy_ambit::{Standing, inspect::Inspector, prelude::*};
use clap::value_parser;
use serde_json::{Value, json};

use crate::{
    figures::Mean,
    town::Town,
    walk::{ROUND, Walk, ZONES},
};

/// Each zone's fuzziness and its latency in rounds, as in section 6.4 of Edara's paper.
const SERVICE: [(f32, u32); 3] = [(0.0, 1), (0.2, 2), (0.3, 3)];
const ROUNDS: u32 = 100;
/// Clarity looks back two seconds.
const SETTLING_ROUNDS: u32 = 30;

#[derive(clap::Args)]
pub struct Workload {
    /// How many clients walk
    #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..=20_000))]
    players: u32,
    /// The budgets to try, in percent of what the server sends with none
    #[arg(long, value_delimiter = ',', default_value = "80,50,40,30,20", value_parser = value_parser!(u32).range(1..=1_000))]
    percent: Vec<u32>,
}

/// The profit as section 4.2 of the paper prints it, which is zero for a zone that has fallen short.
fn printed_profit(standing: Standing) -> f32 {
    if standing.is_consistent() { standing.clarity + standing.fuzziness } else { 0.0 }
}

/// A town whose zones get every change, so that only the scheduler leaves any out.
fn town(players: u32) -> Town {
    let side = 100.0 * (players as f32).sqrt();
    let mut town = Town::new(Walk { side, reckoning: false, steered: false }, players, 0, None);
    let zones =
        ConsistencyZones::new(ZONES.iter().zip(SERVICE).map(|(zone, (fuzziness, rounds))| {
            Zone::within(zone.0).fuzziness(fuzziness).latency(ROUND * rounds)
        }));
    let world = town.server.world_mut();
    world.query::<&mut ConsistencyZones>().iter_mut(world).for_each(|mut it| *it = zones.clone());
    town
}

/// Returns the wire bytes a second too.
fn measure(players: u32, scheduler: Scheduler, budget: Option<u64>) -> (Value, u64) {
    let mut town = town(players);
    let mut settings = town.server.world_mut().resource_mut::<AmbitSettings>();
    (settings.scheduler, settings.server_budget) = (scheduler, budget);
    (0..SETTLING_ROUNDS).for_each(|_| _ = town.round());

    let (before, sent_before) = (town.stats().clone(), town.down.bytes);
    let mut clarity = <[Mean; 3]>::default();
    // Each client's mean clarity in its innermost zone.
    let mut inner = Vec::from_iter((0..players).map(|_| Mean::default()));
    let standings = |clients: Query<Entity, With<Client>>, inspector: Inspector| {
        Vec::from_iter(clients.iter().map(|client| inspector.standings(client)))
    };
    for _ in 0..ROUNDS {
        town.round();
        let all = town.server.world_mut().run_system_once(standings).expect("it is a server");
        for (inner, standings) in inner.iter_mut().zip(all) {
            standings.iter().for_each(|it| clarity[it.zone].add(it.clarity));
            inner.add(standings[0].clarity);
        }
    }
    let after = town.stats();
    let sent = ((town.down.bytes - sent_before) as f64 / (ROUND * ROUNDS).as_secs_f64()) as u64;
    let consistent = after.consistent_client_rounds - before.consistent_client_rounds;
    let figures = json!({
        "fidelity": consistent as f64 / (after.client_rounds - before.client_rounds) as f64,
        "clarity_by_zone": clarity.map(|mean| mean.get()),
        "worst_inner_clarity": inner.iter().map(Mean::get).reduce(f64::min),
        "share_of_budget_sent": budget.map(|budget| sent as f64 / budget as f64),
    });
    (figures, sent)
}

pub fn run(workload: &Workload) -> Value {
    let (_, demand) = measure(workload.players, Scheduler::default(), None);
    let with_budget = |percent: &u32| {
        eprintln!("measuring at {percent}% of the demand");
        let budget = demand * u64::from(*percent) / 100;
        let mut row = json!({ "percent": percent });
        for (name, scheduler) in [
            ("earliest_deadline", Scheduler::EarliestDeadline),
            ("max_job_count", Scheduler::MaxJobCount),
            ("max_profit", Scheduler::MaxProfit),
            ("max_profit_as_printed", Scheduler::MaxProfitBy(printed_profit)),
        ] {
            row[name] = measure(workload.players, scheduler, Some(budget)).0;
        }
        row
    };
    json!({ "demand_bytes_per_s": demand, "budgets": Vec::from_iter(workload.percent.iter().map(with_budget)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_toy_size_the_default_scheduler_has_the_best_fidelity_and_keeps_to_the_budget() {
        let result = run(&Workload { players: 40, percent: vec![45] });
        let row = &result["budgets"][0];
        let figure = |name: &str, key: &str| row[name][key].as_f64().unwrap();
        for other in ["earliest_deadline", "max_job_count"] {
            assert!(figure("max_profit", "fidelity") > figure(other, "fidelity"), "{result}");
        }
        assert!((0.9..1.1).contains(&figure("max_profit", "share_of_budget_sent")), "{result}");
    }
}
