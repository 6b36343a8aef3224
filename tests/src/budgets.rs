//! Byte budgets, congested links, and the schedulers that share them out.

use bevy::{
    diagnostic::{DiagnosticPath, DiagnosticsStore},
    ecs::system::RunSystemOnce,
};
use bevy_ambit::{diagnostics, inspect::Inspector};

use crate::game::*;

const SCHEDULERS: [Scheduler; 3] =
    [Scheduler::EarliestDeadline, Scheduler::MaxJobCount, Scheduler::MaxProfit];
const RINGS: [Zone; 3] = [Zone::within(10.0), Zone::within(20.0), Zone::within(30.0)];
/// What IP, UDP and netcode would add to each of the simulation's packets.
const HEADER_BYTES: u64 = 47;

/// Its label takes 42 bytes of a packet, and its health counts the frames.
#[derive(Component)]
struct Busy;

/// Each player sees twenty busy props in each zone, which want some 27,000 bytes a second.
struct Square {
    sim: Simulation,
    players: Vec<Player>,
    props: [Vec<Entity>; 3],
}

impl Square {
    fn new(zones: [Zone; 3], players: usize, link: LinkConditions) -> Self {
        let churn = |mut props: Query<(&mut Health, &mut Label), With<Busy>>| {
            for (mut health, mut label) in &mut props {
                health.0 += 1;
                label.0 = format!("{:040}", health.0);
            }
        };
        let mut sim = Simulation::new(1, move |app| {
            game(app);
            app.add_systems(Update, churn);
        });
        sim.set_frame(ms(50));
        sim.skip_checks();
        let players = (0..players).map(|_| sim.player(link, &zones).0).collect();
        // In turn, so that no tie is always settled for one zone.
        let mut props = [const { Vec::new() }; 3];
        for zone in (0..3).cycle().take(60) {
            let prop =
                (Replicated, at(5.0 + 10.0 * zone as f32), Busy, Health(0), Label(String::new()));
            props[zone].push(sim.server().spawn(prop).id());
        }
        sim.run_for(ms(1_000));
        Self { sim, players, props }
    }

    fn settings(&mut self) -> Mut<'_, AmbitSettings> {
        self.sim.server().resource_mut()
    }

    /// Runs for `seconds`. Returns the most milliseconds that any replica in each zone was behind.
    fn worst_lag(&mut self, seconds: u64) -> [i32; 3] {
        let mut worst = [0; 3];
        for _ in 0..seconds * 20 {
            self.sim.step();
            let now = self.sim.server().get::<Health>(self.props[0][0]).unwrap().0;
            for (worst, props) in worst.iter_mut().zip(&self.props) {
                for (&player, &prop) in
                    self.players.iter().flat_map(|it| std::iter::repeat(it).zip(props))
                {
                    *worst = (*worst).max(
                        (now - self.sim.seen::<Health>(player, prop).map_or(0, |it| it.0)) * 50,
                    );
                }
            }
        }
        worst
    }

    /// Runs for five seconds. Returns the bytes a second that each player was sent, with headers.
    fn rates(&mut self) -> Vec<u64> {
        let total = |sim: &mut Simulation, player| {
            sim.packets_to(player).iter().map(|it| it.len() as u64 + HEADER_BYTES).sum::<u64>()
        };
        let before: Vec<_> = self.players.iter().map(|it| total(&mut self.sim, *it)).collect();
        self.sim.run_for(ms(5_000));
        self.players
            .iter()
            .zip(before)
            .map(|(it, before)| (total(&mut self.sim, *it) - before) / 5)
            .collect()
    }

    fn diagnostic(&mut self, path: DiagnosticPath) -> f64 {
        self.sim.server().resource::<DiagnosticsStore>().get(&path).unwrap().value().unwrap()
    }

    fn inspect<T: 'static>(&mut self, ask: fn(&Inspector, Entity) -> T) -> T {
        let client = self.sim.client_entity(self.players[0]);
        self.sim
            .server()
            .run_system_once(move |inspector: Inspector| ask(&inspector, client))
            .unwrap()
    }
}

#[test]
fn each_client_is_held_to_its_own_budget() {
    let mut square = Square::new(RINGS, 3, perfect());
    square.settings().client_budget = Some(6_000);
    for (nth, budget) in [(1, 600), (2, 1_000_000)] {
        let client = square.sim.client_entity(square.players[nth]);
        square.sim.set(client, Budget(budget));
    }
    let rates = square.rates();
    // A pong each second is outside the budget.
    assert!((5_700..6_200).contains(&rates[0]) && (550..750).contains(&rates[1]), "{rates:?}");
    assert!(rates[2] > 26_000, "{rates:?}");
}

#[test]
fn the_servers_budget_is_kept_and_shared_evenly_by_every_scheduler() {
    for scheduler in SCHEDULERS {
        let mut square = Square::new(RINGS, 4, perfect());
        (square.settings().server_budget, square.settings().scheduler) = (Some(24_000), scheduler);
        let rates = square.rates();
        assert!((23_000..24_700).contains(&rates.iter().sum::<u64>()), "{scheduler:?}: {rates:?}");
        assert!(rates.iter().all(|rate| *rate > 5_000), "{scheduler:?}: {rates:?}");
    }
}

#[test]
fn overload_degrades_the_outer_zones_first_starves_nobody_and_recovers() {
    let limits: [fn(&mut AmbitSettings, Option<u64>); 2] = [
        |settings, each| settings.client_budget = each,
        |settings, each| settings.server_budget = each.map(|each| 2 * each),
    ];
    for limit in limits {
        let mut square = Square::new(RINGS, 2, perfect());
        let mut under = |budget| {
            limit(&mut square.settings(), budget);
            square.sim.run_for(ms(3_000));
            let paths = [diagnostics::FIDELITY, diagnostics::CLARITY, diagnostics::MISSED_BOUNDS];
            (square.worst_lag(8), paths.map(|path| square.diagnostic(path)))
        };
        let (lag, [fidelity, clarity, missed]) = under(Some(23_000));
        assert!(lag[0] < 100 && lag[1] < 100 && (100..1_000).contains(&lag[2]), "{lag:?}");
        assert!(fidelity == 0.0 && (0.7..0.9).contains(&clarity) && (12.0..36.0).contains(&missed));
        let (lag, _) = under(Some(12_000));
        assert!(lag[0] < 100 && lag[1] < lag[2] && lag[2] < 3_000, "{lag:?}");
        let (lag, _) = under(Some(5_000));
        assert!(lag[0] < 1_000 && lag[2] < 8_000, "{lag:?}");
        assert_eq!(under(None), ([50; 3], [1.0, 1.0, 0.0]));
    }
}

#[test]
fn only_max_profit_spends_an_outer_zones_fuzziness_to_keep_a_client_consistent() {
    let zones = [RINGS[0], RINGS[1].fuzziness(0.5), RINGS[2].fuzziness(0.6)];
    let consistent = SCHEDULERS.map(|scheduler| {
        let mut square = Square::new(zones, 1, perfect());
        (square.settings().client_budget, square.settings().scheduler) = (Some(20_000), scheduler);
        assert!(square.worst_lag(4).iter().all(|lag| *lag < 2_000), "{scheduler:?}");
        let standings = square.inspect(|inspector, client| inspector.standings(client));
        assert_eq!(
            standings.iter().all(|it| it.is_consistent()),
            square.diagnostic(diagnostics::FIDELITY) == 1.0
        );
        standings.iter().map(|it| it.is_consistent()).collect::<Vec<_>>()
    });
    assert_eq!(consistent, [[false, true, true], [false, true, true], [true; 3]]);
}

#[test]
fn a_burst_within_the_capacity_meets_every_zones_latency_and_a_larger_one_does_not() {
    let latencies = [100, 300, 600].map(ms);
    let zones = [0, 1, 2].map(|zone| RINGS[zone].latency(latencies[zone]));
    // Twenty labels of 200 bytes, with their share of the headers, fill a round.
    let counts = bevy_ambit::zone_capacity(latencies, ms(5));
    assert_eq!(counts, [20, 40, 60]);
    for (scheduler, excess) in SCHEDULERS.into_iter().flat_map(|it| [(it, 0), (it, 40)]) {
        let (mut sim, _, _) = one_player(&zones);
        sim.tolerate_violations();
        let mut props = Vec::new();
        for (x, count) in [(25.0, counts[2] + excess), (15.0, counts[1]), (5.0, counts[0])] {
            props.extend(
                (0..count).map(|_| sim.server().spawn((Replicated, at(x), Label("a".into()))).id()),
            );
        }
        sim.run_for(ms(500));
        let mut settings = sim.server().resource_mut::<AmbitSettings>();
        (settings.client_budget, settings.scheduler) = (Some(44_000), scheduler);
        props.iter().for_each(|prop| sim.set(*prop, Label("b".repeat(200))));
        sim.run_for(ms(1_500));
        assert!(stats(sim.server()).deferred_updates > 0);
        assert_eq!(stats(sim.server()).updates_late > 0, excess > 0, "{scheduler:?}");
        sim.assert_converges();
    }
}

#[test]
fn a_congested_link_lowers_its_own_budget_and_gets_it_back() {
    let link = perfect().with_round_trip(ms(60));
    let mut square = Square::new(RINGS, 1, link);
    let congested_rate =
        |square: &mut Square| square.inspect(|it, client| it.congested_rate(client));
    assert_eq!(congested_rate(&mut square), None);

    square.sim.set_link(square.players[0], link.with_bandwidth(12_000));
    square.sim.run_for(ms(8_000));
    let (rate, lag) = (square.rates()[0], square.worst_lag(5));
    assert!((9_000..13_000).contains(&rate), "{rate}");
    assert!(lag[0] < 700 && lag[0] < lag[2] && lag[2] < 5_000, "{lag:?}");
    assert!((8_000..13_000).contains(&congested_rate(&mut square).unwrap()));

    square.sim.set_link(square.players[0], link);
    square.sim.run_for(ms(10_000));
    assert!(square.worst_lag(2).iter().all(|lag| *lag <= 150));
    assert_eq!(congested_rate(&mut square), None);
}

#[test]
fn large_components_hierarchies_and_actions_all_get_through_a_tight_server_budget() {
    for scheduler in SCHEDULERS {
        let mut square = Square::new(RINGS, 1, distant().with_loss(0.05));
        (square.settings().server_budget, square.settings().scheduler) = (Some(20_000), scheduler);
        let (sim, player) = (&mut square.sim, square.players[0]);
        let book = sim.server().spawn((Replicated, at(25.0), Label("b".repeat(10_000)))).id();
        let tree =
            sim.server().spawn((Replicated, at(25.0), children![Replicated, Replicated])).id();
        sim.run_until(|sim| sim.replica(player, tree).is_some());
        assert_eq!(sim.seen::<Children>(player, tree).unwrap().len(), 2);
        sim.run_until(|sim| sim.replica(player, book).is_some());

        square.settings().server_budget = Some(0);
        let world = square.sim.client(player);
        let avatar = world.query_filtered::<Entity, With<Controlled>>().single(world).unwrap();
        Simulation::submit_in(world, avatar, Glide(Vec3::X));
        square.sim.run_until(|sim| stats(sim.client(player)).actions_pending == 0);
    }
}

#[test]
fn a_server_budget_with_room_to_spare_leaves_a_clients_schedule_alone() {
    let [alone, with_both] = [None, Some(12_000_000)].map(|server_budget| {
        let mut square = Square::new(RINGS, 1, perfect());
        square.settings().client_budget = Some(12_000);
        square.settings().server_budget = server_budget;
        square.sim.run_for(ms(3_000));
        let lags = square.worst_lag(3);
        let newcomer = square.sim.server().spawn((Replicated, at(1.0))).id();
        square.sim.run_for(ms(500));
        assert!(square.sim.replica(square.players[0], newcomer).is_some(), "{server_budget:?}");
        lags
    });
    assert!(alone[0] <= 100 && alone[2] > 500, "{alone:?}");
    assert!(with_both[0] <= 100 && with_both[2] > 500, "{with_both:?}");
}

#[test]
fn a_large_entity_holds_up_updates_for_one_fragment_at_most() {
    for (budget, busy, seconds) in [(2_000, 1, 25), (8_000, 1, 7), (8_000, 20, 13)] {
        let mut square = Square::new(RINGS, 1, perfect());
        let props = std::mem::take(&mut square.props).concat();
        props[busy..].iter().for_each(|prop| _ = square.sim.server().despawn(*prop));
        square.props[0] = props[..busy].to_vec();
        square.settings().client_budget = Some(budget);
        square.sim.run_for(ms(2_000));
        let before = square.worst_lag(2)[0];
        let book =
            square.sim.server().spawn((Replicated, at(25.0), Label("b".repeat(30_000)))).id();
        let during = square.worst_lag(seconds)[0];
        let fragment_ms = 1_250_000 / budget as i32;
        assert!(during <= 2 * before + fragment_ms + 200, "{budget}: {before} ms, then {during}");
        assert!(square.sim.replica(square.players[0], book).is_some(), "{budget}");
    }
}

#[test]
fn a_budget_is_spent_when_frames_are_longer_than_rounds() {
    let mut square = Square::new(RINGS, 1, perfect());
    (square.settings().round_interval, square.settings().client_budget) = (ms(5), Some(20_000));
    let rates = square.rates();
    assert!((19_000..20_700).contains(&rates[0]), "{rates:?}");
}

#[test]
fn a_short_server_budget_keeps_some_quiet_clients_consistent_and_starves_none() {
    const PLAYERS: usize = 30;
    let mut sim = simulate();
    sim.skip_checks();
    sim.set_frame(ms(100));
    let zones = [Zone::within(1.0), Zone::within(10.0)];
    let places = (0..PLAYERS).map(|nth| nth as f32 * 100.0);
    let watching = Vec::from_iter(places.map(|x| {
        let (player, avatar) = sim.player(perfect(), &zones);
        sim.set(avatar, at(x));
        (player, sim.master((at(x + 5.0), Health(0))))
    }));
    sim.run_for(ms(2_000));
    // Each would need a datagram of about 58 bytes in every round.
    sim.server().resource_mut::<AmbitSettings>().server_budget =
        Some(PLAYERS as u64 * 58 * 10 * 2 / 3);
    let mut worst_lags = [0; PLAYERS];
    for round in 1..=60 {
        watching.iter().for_each(|(_, prop)| sim.set(*prop, Health(round)));
        sim.step();
        for (worst, &(player, prop)) in worst_lags.iter_mut().zip(&watching) {
            *worst = (round - sim.seen::<Health>(player, prop).unwrap().0).max(*worst);
        }
    }
    let consistent = worst_lags.iter().filter(|lag| **lag == 0).count();
    assert!(
        consistent >= PLAYERS * 2 / 5 && worst_lags.iter().all(|lag| *lag < 15),
        "{worst_lags:?}"
    );
}
