//! What a run measured. `docs/demo.md` explains each key.

use std::{collections::BTreeMap, process::ExitCode, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::Cluster;
use bevy_ambit_testing::Checker;
use serde_json::{Map, Value};

use crate::town::{ResponseTimes, Town};

#[derive(Default)]
pub struct Report {
    figures: Map<String, Value>,
    failures: Vec<String>,
}

fn total(servers: &[AmbitStats], count: fn(&AmbitStats) -> u64) -> u64 {
    servers.iter().map(count).sum()
}

impl Report {
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.figures.insert(key.into(), value.into());
    }

    /// Sets a figure that should be zero.
    fn set_fault(&mut self, key: &str, count: u64) {
        self.set(key, count);
        self.failures.extend((count > 0).then(|| format!("{key} is {count}")));
    }

    /// Adds the totals of these clients' actions, and returns how many have no outcome.
    pub fn add_actions<'a>(
        &mut self,
        clients: impl Iterator<Item = &'a AmbitStats> + Clone,
    ) -> u64 {
        let total = |count: fn(&AmbitStats) -> u64| clients.clone().map(count).sum::<u64>();
        self.set("actions_submitted", total(|s| s.actions_submitted));
        self.set("actions_confirmed", total(|s| s.actions_confirmed + s.actions_corrected));
        self.set("actions_corrected", total(|s| s.actions_corrected));
        self.set("actions_rejected", total(|s| s.actions_rejected));
        self.set("reconciliations", total(|s| s.reconciliations));
        let submitted =
            |level| clients.clone().map(|stats| stats.level(level).submitted).sum::<u64>();
        let by_level =
            Level::ALL.map(|level| (format!("{level:?}").to_lowercase(), submitted(level).into()));
        self.set("submitted_by_level", Map::from_iter(by_level));
        total(|s| s.actions_pending)
    }

    pub fn add_bots(&mut self, town: &Town) {
        let connected = town.count_bots(Role::Client);
        self.set("clients_connected", connected);
        self.set("clients_returned", town.returns);
        self.set_fault("clients_lost", (town.bots.len() - connected) as u64);
        let pending = self.add_actions(town.bots.iter().map(|bot| bot.world().resource()));
        self.set_fault("actions_pending", pending);

        let mut counts = BTreeMap::<u128, u64>::new();
        for (millis, count) in
            town.bots.iter().flat_map(|bot| &bot.world().resource::<ResponseTimes>().0)
        {
            *counts.entry(*millis).or_default() += count;
        }
        let (total, mut passed) = (counts.values().sum::<u64>(), 0);
        let median = counts.into_iter().find(|(_, count)| {
            passed += count;
            passed * 2 >= total
        });
        self.set("response_ms_p50", median.map(|(millis, _)| millis as u64));
    }

    pub fn add_server(&mut self, servers: &[AmbitStats]) {
        self.set("rounds", servers[0].rounds);
        self.set("actions_evaluated_on_server", total(servers, |s| s.actions_evaluated));
        self.set("actions_dropped", total(servers, |s| s.actions_dropped));
        self.set_fault("evaluation_mismatches", total(servers, |s| s.evaluation_mismatches));
    }

    pub fn add_cluster(&mut self, town: &Town) {
        let servers = town.servers.iter().map(App::world);
        let handoffs =
            servers.clone().filter_map(World::get_resource).map(|it: &Cluster| it.stats.handoffs);
        self.set("handoffs", handoffs.sum::<u64>());
        self.set(
            "joint_actions",
            servers.map(|it| it.resource::<AmbitStats>().joint_actions).sum::<u64>(),
        );
    }

    /// Adds the servers' traffic between two readings.
    pub fn add_traffic(
        &mut self,
        before: &[AmbitStats],
        after: &[AmbitStats],
        clients: usize,
        time: Duration,
    ) {
        let rate = |bytes: fn(&AmbitStats) -> u64| {
            ((total(after, bytes) - total(before, bytes)) as f64
                / clients as f64
                / time.as_secs_f64())
            .round()
        };
        self.set("wire_bytes_per_client_per_s", rate(|s| s.wire_bytes_sent));
        self.set("wire_bytes_from_client_per_s", rate(|s| s.wire_bytes_received));
        self.set("payload_bytes_per_client_per_s", rate(|s| s.payload_bytes_sent));
    }

    pub fn add_checks(&mut self, checkers: &[Checker], diverged: usize) {
        self.set("bound_checks", checkers.iter().map(Checker::checks).sum::<u64>());
        self.set("bound_violations", checkers.iter().map(Checker::violation_count).sum::<u64>());
        self.set_fault("diverged_replicas", diverged as u64);
    }

    /// Prints the report. The run fails if a client, an action or a replica went astray.
    pub fn finish(self, json: bool) -> ExitCode {
        if json {
            println!("{}", Value::Object(self.figures));
        } else {
            self.figures.iter().for_each(|(key, value)| {
                println!("{key:<32}{value:>10}", value = value.to_string())
            });
        }
        if self.failures.is_empty() {
            return ExitCode::SUCCESS;
        }
        error!("the run failed: {}", self.failures.join(", "));
        ExitCode::FAILURE
    }
}
