//! Bots walk in Manhattan People with a costly rule, under each evaluation, in virtual time.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bevy::prelude::*;
use bevy_ambit::{ActionStable, AmbitSystems, prelude::*};
use bevy_ambit_testing::Simulation;
use clap::value_parser;
use manhattan_people::{City, ManhattanPlugin, Move, Steering};
use serde_json::{Value, json};

const WARM_UP: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Workload {
    /// How many clients walk
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u64).range(1..=4_000))]
    bots: u64,
    /// Virtual seconds to measure, after two to warm up
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..))]
    seconds: u64,
    /// What the rule of a move burns, wherever it runs
    #[arg(long, default_value_t = 1_000)]
    rule_us: u64,
    /// Each client's round trip
    #[arg(long, default_value_t = 238, value_parser = value_parser!(u64).range(..=2_000))]
    rtt_ms: u64,
}

#[derive(Resource, Default)]
struct Responses {
    stable: Vec<Duration>,
    confirmed: Vec<Duration>,
}

#[derive(Resource, Default)]
struct Applied(u64);

/// Times the step in which a server reads its clients' messages, and orders, pushes, evaluates,
/// audits and installs their actions.
#[derive(Resource, Default)]
struct Stopwatch {
    started: Option<Instant>,
    total: Duration,
}

fn time_the_actions(app: &mut App) {
    let start = |mut watch: ResMut<Stopwatch>| watch.started = Some(Instant::now());
    let stop = |mut watch: ResMut<Stopwatch>| {
        let lap = watch.started.take().expect("`start` runs first").elapsed();
        watch.total += lap;
    };
    app.init_resource::<Stopwatch>().add_systems(
        PreUpdate,
        (
            start.after(bevy_renet::RenetReceive).before(AmbitSystems::Receive),
            stop.after(AmbitSystems::Receive).before(AmbitSystems::DeadReckon),
        ),
    );
}

struct Measured {
    action_step: Duration,
    /// The server's whole `App::update`, which adds rounds, renet's packets and Bevy's own frame.
    whole_server: Duration,
    /// The same, while it shared its caches with all the clients.
    among_clients: Duration,
    actions: u64,
    before: AmbitStats,
    after: AmbitStats,
    responses: Responses,
}

fn measure(workload: &Workload, evaluation: Evaluation) -> Measured {
    eprintln!("measuring {evaluation:?} evaluation");
    let game = ManhattanPlugin {
        evaluation,
        move_cost: Duration::from_micros(workload.rule_us),
        market: false,
        ..ManhattanPlugin::new(Arc::new(City::new(1_200, 1)))
    };
    let mut sim = Simulation::new(1, move |app| {
        app.add_plugins((game.clone(), time_the_actions))
            .init_resource::<Responses>()
            .init_resource::<Applied>()
            .add_observer(|_: On<ActionApplied<Move>>, mut applied: ResMut<Applied>| applied.0 += 1)
            .add_observer(|it: On<ActionStable>, mut all: ResMut<Responses>| {
                all.stable.push(it.response_time)
            })
            .add_observer(|it: On<ActionResolved<Move>>, mut all: ResMut<Responses>| {
                all.confirmed.push(it.response_time)
            });
    });
    sim.skip_checks();
    sim.record();
    sim.set_frame(Duration::from_secs(1) / 60);
    let link = LinkConditions::default().with_round_trip(Duration::from_millis(workload.rtt_ms));
    // One starts in each frame, so that their moves do not all come at once.
    let start = |seed| {
        sim.step();
        sim.dial(link, |app| {
            _ = app.insert_resource(Steering::Wander(fastrand::Rng::with_seed(seed)))
        })
    };
    let players: Vec<_> = (0..workload.bots).map(start).collect();
    sim.run_for(WARM_UP + link.round_trip * 3);

    players.iter().for_each(|player| sim.client(*player).insert_resource(Responses::default()));
    sim.server().insert_resource(Applied(0));
    let (busy_before, start) =
        (sim.server_busy_time(), sim.server().resource::<WorldClock>().now());
    sim.run_for(Duration::from_secs(workload.seconds));
    let (among_clients, actions) =
        (sim.server_busy_time() - busy_before, sim.server().resource::<Applied>().0);
    let sent = sim.server().resource::<AmbitStats>().payload_bytes_sent;

    let mut responses = Responses::default();
    for &player in &players {
        let own = sim.client(player).resource::<Responses>();
        responses.stable.extend(&own.stable);
        responses.confirmed.extend(&own.confirmed);
    }

    let mut replay = sim.replay();
    while replay.server().resource::<WorldClock>().now() < start {
        replay.step().expect("the recording goes past the warm-up");
    }
    replay.server().insert_resource(Applied(0));
    replay.server().insert_resource(Stopwatch::default());
    let before = replay.server().resource::<AmbitStats>().clone();
    let whole_server = std::iter::from_fn(|| replay.step()).sum();
    let server = replay.server();
    let after = server.resource::<AmbitStats>().clone();
    assert_eq!(server.resource::<Applied>().0, actions, "the replay went differently");
    // Random tickets differ a little in their encoded size.
    assert!(after.payload_bytes_sent.abs_diff(sent) < sent / 100, "the replay went differently");
    let action_step = server.resource::<Stopwatch>().total;
    Measured { action_step, whole_server, among_clients, actions, before, after, responses }
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

fn median_ms(times: &mut [Duration]) -> Option<f64> {
    times.sort_unstable();
    times.get(times.len() / 2).map(|time| (micros(*time) / 1e3).round())
}

pub fn run(workload: &Workload) -> Value {
    let [mut server, mut client] =
        [Evaluation::Server, Evaluation::Client].map(|evaluation| measure(workload, evaluation));
    let count =
        |figure: fn(&AmbitStats) -> u64| (figure(&client.after) - figure(&client.before)) as f64;
    let (closures, actions) = (count(|stats| stats.closures), client.actions as f64);
    let per_action = |time: fn(&Measured) -> Duration| {
        let [server, client] = [&server, &client].map(|run| micros(time(run)) / run.actions as f64);
        json!({ "server": server, "client": client })
    };
    json!({
        "server_us_per_action": per_action(|run| run.whole_server),
        "action_step_us_per_action": per_action(|run| run.action_step),
        "among_clients_us_per_action": per_action(|run| run.among_clients),
        "actions": { "server": server.actions, "client": client.actions },
        "closure_us": micros(client.after.closure_time - client.before.closure_time) / closures,
        "actions_per_closure": count(|stats| stats.closure_actions) / closures,
        "pushes_per_action": count(|stats| stats.actions_pushed) / actions,
        "share_audited": count(|stats| stats.actions_audited) / actions,
        "share_evaluated_on_server": count(|stats| stats.actions_evaluated) / actions,
        "actions_dropped": count(|stats| stats.actions_dropped),
        "mismatches": count(|stats| stats.evaluation_mismatches),
        "stable_ms_p50": median_ms(&mut client.responses.stable),
        "confirmed_ms_p50": {
            "server": median_ms(&mut server.responses.confirmed),
            "client": median_ms(&mut client.responses.confirmed),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_runs_at_toy_size_and_a_stable_result_takes_under_one_and_a_half_round_trips() {
        let result = run(&Workload { bots: 4, seconds: 2, rule_us: 0, rtt_ms: 238 });
        let figure = |value: &Value| value.as_f64().unwrap();
        // These are in virtual time, so they do not depend on the machine.
        assert!((238.0..=357.0).contains(&figure(&result["stable_ms_p50"])), "{result}");
        assert!(
            figure(&result["share_evaluated_on_server"]) < 0.1
                && figure(&result["mismatches"]) == 0.0
        );
        assert!(figure(&result["actions"]["client"]) > 20.0);
    }
}
