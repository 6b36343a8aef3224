//! Clients evaluate actions, and the server orders and installs them.

use std::time::Duration;

use bevy_ambit::{ActionStable, EvaluationMismatch};

use crate::game::*;

/// Kills its target, if the archer is alive.
#[derive(Serialize, Deserialize)]
struct Shoot(Entity);

impl Action for Shoot {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.read::<Health>(footprint.actor()).write::<Health>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        if txn.get::<Health>(txn.actor())?.0 == 0 {
            return Err(Rejection::because("dead"));
        }
        txn.set(self.0, Health(0))
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Heals whoever nearby is most wounded.
#[derive(Serialize, Deserialize)]
struct Scry;

impl Action for Scry {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.area_around(footprint.actor(), 90.0).write::<Health>();
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let healths = txn
            .nearby()
            .iter()
            .filter_map(|&entity| Some((txn.get::<Health>(entity).ok()?.0, entity)));
        let (_, worst) =
            healths.min_by_key(|(health, _)| *health).ok_or(Rejection::because("nobody"))?;
        txn.set(worst, Health(100))
    }
}

/// What one app's copy of the rules adds. It is not sent, so a client can have its own.
#[derive(Serialize)]
struct Bonus {
    #[serde(skip)]
    coins: u32,
}

#[derive(Serialize, Deserialize)]
struct Earn;

impl Action for Earn {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Coins>(txn.actor())?.0 += txn.shared::<Bonus>()?.coins;
        Ok(())
    }
}

/// Does nothing, with an effect that flies east.
#[derive(Serialize, Deserialize)]
struct Volley(f32);

impl Action for Volley {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.area_around(footprint.actor(), 300.0).travelling(Vec3::X * self.0);
    }

    fn apply(&self, _: &mut Txn) -> Result<(), Rejection> {
        Ok(())
    }
}

/// Gives the actor another entity's label.
#[derive(Serialize, Deserialize)]
struct CopyLabel(Entity);

impl Action for CopyLabel {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Label>(footprint.actor()).read::<Label>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.set(txn.actor(), txn.get::<Label>(self.0)?.clone())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

#[derive(Resource, Default)]
struct Notes {
    stable: Vec<Duration>,
    confirmed: Vec<Duration>,
    mismatches: Vec<&'static str>,
}

fn with(evaluation: Evaluation) -> Simulation {
    let mut sim = simulate_with(move |app| {
        evaluated_by(evaluation)(app);
        hear::<Shoot>(app).add_action_with::<Shoot>(evaluation);
        hear::<Scry>(app).add_action_with::<Scry>(evaluation);
        hear::<Earn>(app).add_action_with::<Earn>(evaluation);
        app.add_action_with::<Volley>(evaluation)
            .add_action_with::<CopyLabel>(evaluation)
            .share::<Bonus>(Bonus { coins: 1 })
            .init_resource::<Notes>();
        app.add_observer(|stable: On<ActionStable>, mut notes: ResMut<Notes>| {
            notes.stable.push(stable.response_time)
        })
        .add_observer(|done: On<ActionResolved<Earn>>, mut notes: ResMut<Notes>| {
            notes.confirmed.push(done.response_time)
        })
        .add_observer(|wrong: On<EvaluationMismatch>, mut notes: ResMut<Notes>| {
            notes.mismatches.push(wrong.problem)
        });
    });
    // Then any evaluation on the server is one that a client failed to provide.
    settings(&mut sim).audit_share = 0.0;
    sim
}

fn settings(sim: &mut Simulation) -> &mut AmbitSettings {
    sim.server().resource_mut::<AmbitSettings>().into_inner()
}

fn evaluated_on_server(sim: &mut Simulation) -> u64 {
    stats(sim.server()).actions_evaluated
}

#[test]
fn an_archer_who_has_been_shot_from_out_of_sight_does_not_shoot() {
    for evaluation in EVALUATIONS {
        let mut sim = with(evaluation);
        let sight = &[Zone::within(60.0)];
        let [a, b, c] = [0.0, 50.0, 100.0].map(|x| {
            let archer = sim.player(distant(), sight);
            sim.set(archer.1, (at(x), Health(1)));
            archer
        });
        sim.assert_converges();
        assert_eq!(sim.replica(a.0, c.1), None);

        sim.submit(c.0, c.1, Shoot(sim.replica(c.0, b.1).unwrap()));
        sim.step();
        sim.submit(b.0, b.1, Shoot(sim.replica(b.0, a.1).unwrap()));
        sim.step();
        // Whether A lives to do this depends on C, whom it cannot see.
        sim.submit(a.0, a.1, Shoot(sim.replica(a.0, a.1).unwrap()));
        sim.assert_converges();
        assert_eq!(
            heard(sim.client(b.0)).outcomes,
            [Outcome::Rejected(Rejection::because("dead"))]
        );
        assert_eq!(heard(sim.client(a.0)).outcomes, [Outcome::Confirmed]);
        assert_eq!(
            evaluated_on_server(&mut sim),
            if evaluation == Evaluation::Server { 3 } else { 0 }
        );
    }
}

#[test]
fn scrying_heals_the_most_wounded_by_exact_values_and_not_by_stale_replicas() {
    for evaluation in EVALUATIONS {
        let mut sim = with(evaluation);
        let healers =
            [(); 3].map(|()| sim.player(distant(), &[Zone::within(20.0).time(ms(9_000))]));
        let crowd: Vec<_> = (0..80)
            .map(|n| sim.server().spawn((Replicated, at(n as f32), Health(90))).id())
            .collect();
        sim.assert_converges();
        // Two of these are out of every healer's sight, and the replica of the third is stale.
        [(70, 1), (10, 2), (40, 3), (11, 4)]
            .into_iter()
            .for_each(|(n, health)| sim.set(crowd[n], Health(health)));
        healers.iter().for_each(|healer| _ = sim.submit(healer.0, healer.1, Scry));
        sim.run_for(ms(1_000));
        let healths = [70, 10, 40, 11, 0].map(|n| sim.server().get::<Health>(crowd[n]).unwrap().0);
        assert_eq!(healths, [100, 100, 100, 4, 90]);
        assert_eq!(
            evaluated_on_server(&mut sim),
            if evaluation == Evaluation::Server { 3 } else { 0 }
        );
        sim.assert_converges();
    }
}

#[test]
fn the_stable_result_takes_one_round_trip_and_the_confirmation_two() {
    let mut sim = with(Evaluation::Client);
    let (player, avatar) = sim.player(distant(), AURA);
    sim.set_frame(ms(4));
    sim.submit(player, avatar, Earn);
    sim.assert_converges();
    let notes = sim.client(player).resource::<Notes>();
    assert_eq!((notes.stable[0], notes.confirmed[0]), (ms(244), ms(484)));
}

#[test]
fn a_client_evaluates_its_action_at_the_time_that_the_server_has_given_it() {
    // The second is shorter than the link's delay.
    for max_action_age in [ms(1_000), ms(20)] {
        let mut sim = with(Evaluation::Client);
        settings(&mut sim).max_action_age = max_action_age;
        settings(&mut sim).audit_share = 1.0;
        let (player, avatar) = sim.player(distant(), AURA);
        for velocity in [Vec3::X, Vec3::Z] {
            sim.submit(player, avatar, Glide(velocity));
            sim.run_for(ms(700));
        }
        assert_eq!(sim.client(player).resource::<Notes>().stable.len(), 2);
        assert_eq!(stats(sim.server()).evaluation_mismatches, 0);
    }
}

#[test]
fn a_broadcast_action_reaches_onlookers_a_round_trip_sooner() {
    let took = [Evaluation::Client, Evaluation::Broadcast].map(|evaluation| {
        let mut sim = with(evaluation);
        let [(player, avatar), (onlooker, _)] = [(); 2].map(|()| sim.player(distant(), AURA));
        sim.submit(player, avatar, Earn);
        let took = sim.run_until(|sim| sim.seen(onlooker, avatar) == Some(&Coins(1)));
        for _ in 0..50 {
            sim.step();
            assert_eq!(sim.seen(onlooker, avatar), Some(&Coins(1)));
        }
        took
    });
    assert!(took[1] <= ms(280) && took[0] >= took[1] + ms(238), "{took:?}");
}

#[test]
fn a_systems_write_comes_before_what_is_not_installed_and_is_no_mismatch() {
    for evaluation in [Evaluation::Client, Evaluation::Broadcast] {
        let mut sim = with(evaluation);
        let [(player, avatar), (onlooker, _)] = [(); 2].map(|()| sim.player(distant(), AURA));
        sim.submit(player, avatar, Earn);
        sim.run_until(|sim| stats(sim.server()).actions_queued == 1);
        sim.set(avatar, Coins(50));
        sim.assert_converges();
        assert_eq!(
            [player, onlooker].map(|viewer| sim.seen(viewer, avatar)),
            [Some(&Coins(51)); 2]
        );
        assert_eq!(
            (evaluated_on_server(&mut sim), stats(sim.server()).evaluation_mismatches),
            (1, 0)
        );
    }
}

#[test]
fn a_server_evaluated_action_first_forces_those_that_it_depends_on() {
    let (mut sim, link) = (with(Evaluation::Client), distant());
    let (player, avatar) = sim.player(link, AURA);
    let npc = sim.master(Coins(0));
    sim.submit(player, avatar, Earn);
    sim.run_until(|sim| stats(sim.server()).actions_queued == 1);
    Simulation::submit_in(sim.server(), npc, Take(avatar));
    assert_eq!([npc, avatar].map(|master| sim.server().get::<Coins>(master).unwrap().0), [1, 0]);
    sim.assert_converges();
}

#[test]
fn a_silent_client_holds_up_only_what_it_touches_and_only_until_the_deadline() {
    for has_stand_in in [true, false] {
        let mut sim = with(Evaluation::Client);
        let [silent, dependent, unrelated] = [(); 3].map(|()| sim.player(distant(), AURA));
        sim.submit(silent.0, silent.1, Earn);
        sim.run_for(ms(40));
        sim.set_link(silent.0, perfect().with_loss(1.0));
        if has_stand_in {
            sim.submit(dependent.0, dependent.1, Mint(sim.replica(dependent.0, silent.1).unwrap()));
        }
        sim.submit(unrelated.0, unrelated.1, Earn);
        sim.run_for(ms(600));
        assert_eq!(
            (
                heard(sim.client(unrelated.0)).outcomes.len(),
                heard(sim.client(dependent.0)).outcomes.len()
            ),
            (1, 0)
        );
        sim.run_for(ms(600));
        assert_eq!(sim.server().get(silent.1), Some(&Coins(1 + u32::from(has_stand_in))));
        assert_eq!(evaluated_on_server(&mut sim), u64::from(!has_stand_in));
    }
}

#[test]
fn a_departed_clients_actions_are_installed_at_once() {
    let mut sim = with(Evaluation::Client);
    let (player, avatar) = sim.player(distant(), AURA);
    let chest = sim.master(Coins(0));
    sim.submit(player, avatar, Mint(sim.replica(player, chest).unwrap()));
    sim.run_until(|sim| stats(sim.server()).actions_queued == 1);
    sim.leave(player);
    sim.run_for(ms(60));
    assert_eq!(sim.server().get(chest), Some(&Coins(1)));
}

fn cheater(sim: &mut Simulation) -> (Player, Entity) {
    let player = sim.dial(perfect(), |app| _ = app.share::<Bonus>(Bonus { coins: 100 }));
    sim.run_until(|sim| sim.role(player) == Role::Client);
    let client = sim.client_entity(player);
    (player, sim.master((Coins(0), ControlledBy(client))))
}

#[test]
fn the_default_audit_checks_one_result_in_fifty_and_reports_a_cheat() {
    let mut sim = with(Evaluation::Client);
    settings(&mut sim).audit_share = AmbitSettings::default().audit_share;
    let (player, avatar) = cheater(&mut sim);
    for _ in 0..100 {
        sim.submit(player, avatar, Earn);
        sim.run_for(ms(80));
    }
    sim.assert_converges();
    assert_eq!(
        sim.server().resource::<Notes>().mismatches,
        ["the result differs from the server's"; 2]
    );
    assert_eq!(sim.server().get(avatar), Some(&Coins(98 * 100 + 2)), "the rest were trusted");
}

#[test]
fn a_write_outside_the_footprint_is_refused_without_any_audit() {
    /// Has the same name and wire form as the honest action, and a wider footprint.
    mod changed {
        use crate::game::*;
        #[derive(Serialize, Deserialize)]
        pub struct Earn;
        impl Action for Earn {
            fn footprint(&self, footprint: &mut Footprint) {
                footprint.write::<Coins>(footprint.actor());
            }
            fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
                txn.set(txn.actor(), Coins(1_000))
            }
        }
    }
    #[derive(Serialize, Deserialize)]
    struct Earn;
    impl Action for Earn {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.read::<Coins>(footprint.actor());
        }
        fn apply(&self, _: &mut Txn) -> Result<(), Rejection> {
            Ok(())
        }
    }
    let is_server = std::cell::Cell::new(true);
    let mut sim = simulate_with(move |app| {
        if is_server.replace(false) {
            app.add_action_with::<Earn>(Evaluation::Client)
        } else {
            app.add_action::<changed::Earn>()
        };
        app.init_resource::<Notes>();
        app.add_observer(|wrong: On<EvaluationMismatch>, mut notes: ResMut<Notes>| {
            notes.mismatches.push(wrong.problem)
        });
    });
    settings(&mut sim).audit_share = 0.0;
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.submit(player, avatar, changed::Earn);
    sim.assert_converges();
    assert_eq!(sim.server().resource::<Notes>().mismatches, ["a write is outside the footprint"]);
    assert_eq!(sim.seen(player, avatar), Some(&Coins(0)));
}

#[test]
fn a_closure_with_hidden_data_runs_on_the_server_and_broadcasting_it_is_an_error() {
    let hidden: [fn(&mut EntityWorldMut); 5] = [
        |it| _ = it.insert((Diary("swordfish".into()), at(5.0))),
        |it| _ = it.insert((Whisper("swordfish".into()), at(500.0))),
        |it| _ = it.insert((Label("swordfish".into()), Cloaked)),
        |it| _ = it.insert((Label("swordfish".into()), Layer(3))),
        |it| _ = it.insert((Label("swordfish".into()), VisibleTo(Vec::new()))),
    ];
    for (hide, evaluation) in hidden
        .into_iter()
        .flat_map(|hide| [(hide, Evaluation::Client), (hide, Evaluation::Broadcast)])
    {
        let mut sim = with(evaluation);
        let (player, avatar) = sim.player(perfect(), AURA);
        sim.packets_to(player);
        let mut secret = sim.server().spawn(Replicated);
        hide(&mut secret);
        let secret = secret.id();
        sim.set(avatar, Target(secret));
        sim.run_round();
        sim.submit(player, avatar, Annotate(sim.seen::<Target>(player, avatar).unwrap().0));
        sim.assert_converges();
        assert!(!sim.packets_to(player).concat().windows(9).any(|bytes| bytes == b"swordfish"));
        if evaluation == Evaluation::Client {
            assert_eq!((evaluated_on_server(&mut sim), stats(sim.server()).closures), (1, 0));
        } else {
            assert_error(sim.server(), &["Annotate", "hidden data"]);
        }
    }
}

/// How many actions a waiting player is pushed while another, `distance` to its west, acts once.
fn pushed(
    distance: f32,
    arrange: impl FnOnce(&mut Simulation, Entity, Entity),
    action: impl Action,
) -> u64 {
    let mut sim = with(Evaluation::Client);
    settings(&mut sim).push_share = Some(0.5);
    let [(waiter, own), (actor, theirs)] = [(); 2].map(|()| sim.player(distant(), AURA));
    sim.set(theirs, at(-distance));
    arrange(&mut sim, own, theirs);
    sim.submit(waiter, own, Earn);
    sim.assert_converges();
    let before = stats(sim.client(waiter)).actions_evaluated;
    sim.submit(actor, theirs, action);
    sim.assert_converges();
    stats(sim.client(waiter)).actions_evaluated - before
}

#[test]
fn a_client_is_pushed_just_the_actions_that_could_meet_its_own() {
    // Two actors at 10 units a second close about 7.5 units in one and a half round trips.
    assert_eq!([7.0, 9.0].map(|distance| pushed(distance, |_, _, _| {}, Earn)), [1, 0]);
    assert_eq!(pushed(7.0, |sim, _, _| settings(sim).push_share = None, Earn), 0);

    let as_an_insect = |sim: &mut Simulation, own, theirs| {
        sim.set(own, ConsistencyZones::new([Zone::within(100.0)]).hiding(Class(1)));
        sim.set(theirs, Class(1));
    };
    assert_eq!(pushed(7.0, as_an_insect, Earn), 0);

    // Its radius covers the waiter in each case, but only two of these can reach it.
    let volleys = [0.0, 40.0, -40.0].map(|speed| pushed(14.0, |_, _, _| {}, Volley(speed)));
    assert_eq!(volleys, [1, 1, 0]);
}

#[test]
fn pushing_shortens_closures_and_no_action_is_evaluated_twice_by_one_client() {
    let lengths = [None, Some(0.5)].map(|push_share| {
        let mut sim = with(Evaluation::Client);
        settings(&mut sim).push_share = push_share;
        let players = [(); 4].map(|()| sim.player(distant(), AURA));
        let chest = sim.master(Coins(0));
        for frame in 0..200 {
            let (player, avatar) = players[frame % 20 / 5];
            sim.submit(player, avatar, Mint(sim.replica(player, chest).unwrap()));
            sim.step();
        }
        sim.assert_converges();
        assert_eq!(
            (sim.server().get(chest).cloned(), evaluated_on_server(&mut sim)),
            (Some(Coins(200)), 0)
        );
        assert!(
            players.iter().all(|(player, _)| stats(sim.client(*player)).actions_evaluated <= 200)
        );
        stats(sim.server()).closure_actions
    });
    assert!(lengths[1] * 3 < lengths[0] * 2, "{lengths:?}");
}

/// Takes both forks, eats, and puts them back more worn.
#[derive(Serialize, Deserialize)]
struct Dine([Entity; 2]);

impl Action for Dine {
    const EVALUATION: Evaluation = Evaluation::Client;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint
            .write::<Coins>(footprint.actor())
            .write::<Coins>(self.0[0])
            .write::<Coins>(self.0[1]);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        [txn.actor(), self.0[0], self.0[1]]
            .into_iter()
            .try_for_each(|entity| txn.get_mut::<Coins>(entity).map(|n| n.0 += 1))
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = self.0.map(|fork| mapper.get_mapped(fork));
    }
}

#[test]
fn a_ring_of_a_thousand_philosophers_is_cut_into_short_chains_fairly() {
    const SEATS: usize = 1_000;
    let mut sim = Simulation::new(1, |app| {
        _ = app.replicate_motion::<Transform>().replicate::<Coins>().add_action::<Dine>()
    });
    sim.skip_checks();
    sim.set_frame(ms(100));
    // Neighbours sit 10 apart, so a chain may hold five.
    (settings(&mut sim).max_chain_reach, settings(&mut sim).audit_share) = (45.0, 0.0);
    let place = |n: f32| {
        Transform::from_translation(
            Vec2::from_angle(n / SEATS as f32 * std::f32::consts::TAU).extend(0.0) * 1_591.5,
        )
    };
    let players: Vec<_> = (0..SEATS).map(|_| sim.dial(distant(), |_| {})).collect();
    sim.run_until(|sim| players.iter().all(|player| sim.role(*player) == Role::Client));
    let forks: Vec<_> = (0..SEATS)
        .map(|n| sim.server().spawn((Replicated, place(n as f32 - 0.5), Coins(0))).id())
        .collect();
    let seat = |(n, player): (usize, &Player)| {
        let client = sim.client_entity(*player);
        let own =
            (ControlledBy(client), Pivot::of(client), ConsistencyZones::new([Zone::within(8.0)]));
        sim.server().spawn((Replicated, place(n as f32), Coins(0), own)).id()
    };
    let philosophers: Vec<_> = players.iter().enumerate().map(seat).collect();
    sim.run_for(ms(500));

    // Twice, all reach for their forks in one frame and in the order of their seats: the worst case.
    for _ in 0..2 {
        for n in 0..SEATS {
            let own =
                [n, (n + 1) % SEATS].map(|fork| sim.replica(players[n], forks[fork]).unwrap());
            sim.submit(players[n], philosophers[n], Dine(own));
        }
        sim.run_for(ms(1_000));
    }
    let count = |sim: &mut Simulation, entity: Entity| sim.server().get::<Coins>(entity).unwrap().0;
    let meals: Vec<_> =
        philosophers.iter().map(|philosopher| count(&mut sim, *philosopher)).collect();
    assert!(meals.iter().all(|meals| *meals >= 1), "nobody is dropped twice running");
    for n in 0..SEATS {
        assert_eq!(count(&mut sim, forks[n]), meals[n] + meals[(n + SEATS - 1) % SEATS]);
        assert_eq!(
            stats(sim.client(players[n])).actions_rejected,
            2 - u64::from(meals[n]),
            "each hears of its drop"
        );
    }
    let server = stats(sim.server());
    assert!((150..350).contains(&server.actions_dropped), "{}", server.actions_dropped);
    assert!(server.closure_actions <= 5 * server.closures && server.actions_queued == 0);
}

#[test]
fn a_client_is_sent_neither_a_value_that_it_has_kept_nor_its_own_result() {
    let mut sim = with(Evaluation::Client);
    let (player, avatar) = sim.player(distant(), AURA);
    let chest = sim.master((at(5.0), Coins(0), Label("x".repeat(100))));
    sim.assert_converges();
    let cost_of_copying = |sim: &mut Simulation| {
        let before = stats(sim.client(player)).payload_bytes_received;
        sim.submit(player, avatar, CopyLabel(sim.replica(player, chest).unwrap()));
        sim.run_for(ms(900));
        assert_eq!(sim.seen::<Label>(player, avatar).cloned().as_ref(), sim.server().get(chest));
        stats(sim.client(player)).payload_bytes_received - before
    };
    // It reads the chest's label and its own, which the first action makes as long.
    let costs = [(); 3].map(|()| cost_of_copying(&mut sim));
    assert!(costs[0] > 100 && costs[2] < 60, "{costs:?}");
    sim.set(chest, Label("y".repeat(100)));
    sim.assert_converges();
    let cost = cost_of_copying(&mut sim);
    assert!((100..200).contains(&cost), "{cost}");
    assert_eq!(evaluated_on_server(&mut sim), 0);
}
