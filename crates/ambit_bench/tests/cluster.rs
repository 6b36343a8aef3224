//! Runs the cluster benchmark, small, on the services that `scripts/test-services` starts. It asserts
//! what is kept, and nothing of how fast.

use std::process::Command;

use serde_json::Value;

#[track_caller]
fn nothing_is_lost_through(faults: &str) -> Value {
    let arguments = format!("cluster --servers 3 --players 24 --seconds 3 --json {faults}");
    let output = Command::new(env!("CARGO_BIN_EXE_ambit_bench"))
        .args(arguments.split(' '))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    for key in [
        "exact_lost",
        "exact_applied_twice",
        "exact_rejected_but_applied",
        "items_duplicated",
        "items_lost",
        "double_owned",
        "clients_disconnected",
    ] {
        assert_eq!(report[key], 0, "{key} in {report}");
    }
    let figure = |key: &str| report[key].as_u64().unwrap();
    assert!(figure("exact_confirmed") > 0 && figure("handoffs") > 0, "{report}");
    report
}

/// How many servers were fenced out, and how many clients had to find another.
fn failures(report: &Value) -> [u64; 2] {
    ["fenced", "failovers"].map(|key| report[key].as_u64().unwrap())
}

#[test]
#[ignore = "needs scripts/test-services"]
fn a_rolling_restart_backups_and_an_upgrade_lose_nothing_on_failing_services() {
    let report = nothing_is_lost_through("--kills 0 --roll --backups 3 --upgrade");
    assert!(report["drains"] == 3 && report["upgrade"]["clients_told_why"] == 24, "{report}");
}

#[test]
#[ignore = "needs scripts/test-services"]
fn a_killed_and_a_paused_server_are_taken_over_on_failing_services() {
    let [fenced, failovers] = failures(&nothing_is_lost_through("--kills 1 --pauses 1"));
    assert!(fenced == 1 && failovers > 0, "{fenced} {failovers}");
}

#[test]
#[ignore = "needs scripts/test-services"]
fn a_restart_of_nats_or_postgres_heals_on_failing_services() {
    assert_eq!(
        failures(&nothing_is_lost_through("--kills 0 --restart nats --restart postgres")),
        [0, 0]
    );
}
