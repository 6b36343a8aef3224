//! Each level does something that its neighbours do not.

use crate::game::*;

/// The same rules at any level: a coin goes from the actor to another, and the actor's health rises.
#[derive(Serialize, Deserialize)]
struct Give<const LEVEL: usize>(Entity);

impl<const LEVEL: usize> Action for Give<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).write::<Coins>(self.0);
        if LEVEL == EXACT {
            footprint.party(self.0);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let purse = txn.get_mut::<Coins>(txn.actor())?;
        purse.0 = purse.0.checked_sub(1).ok_or(Rejection::because("empty"))?;
        txn.get_mut::<Coins>(self.0)?.0 += 1;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

const NONE: usize = 0;
const LOW: usize = 1;
const MEDIUM: usize = 2;
const EXACT: usize = 4;

/// Pays what a stall's `Health` says.
#[derive(Serialize, Deserialize)]
struct Buy<const CAREFUL: bool>(Entity);

impl<const CAREFUL: bool> Action for Buy<CAREFUL> {
    const LEVEL: Level = if CAREFUL { Level::High } else { Level::Medium };
    const EVALUATION: Evaluation = if CAREFUL { Evaluation::Client } else { Evaluation::Server };

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).read::<Health>(self.0);
        if CAREFUL {
            footprint.critical::<Health>(self.0, |seen, current| current.0 <= seen.0);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Coins>(txn.actor())?.0 -= txn.get::<Health>(self.0)?.0 as u32;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

#[derive(Resource, Default)]
struct Dialogs {
    /// Each proposal, with the coins that its actor was then seen to have.
    open: Vec<(ExchangeId, Option<u32>)>,
    ended: Vec<Result<(), Rejection>>,
}

fn levels(app: &mut App) {
    add::<Give<NONE>>(app);
    add::<Give<LOW>>(app);
    add::<Give<MEDIUM>>(app);
    add::<Give<EXACT>>(app);
    add::<Buy<true>>(app);
    add::<Buy<false>>(app);
    app.init_resource::<Dialogs>()
        .add_observer(
            |asked: On<ActionProposed<Give<EXACT>>>,
             coins: Query<&Coins>,
             mut dialogs: ResMut<Dialogs>| {
                dialogs
                    .open
                    .push((asked.exchange, coins.get(asked.actor).ok().map(|coins| coins.0)));
            },
        )
        .add_observer(|ended: On<ExchangeEnded>, mut dialogs: ResMut<Dialogs>| {
            dialogs.ended.push(ended.result.clone())
        });
}

/// A zone that holds changes back for a long time.
const LAZY: &[Zone] = &[Zone::within(100.0).time(ms(9_000))];

/// Two players who see each other lazily. The first has ten coins, and the second knows it.
fn pair(link: LinkConditions) -> (Simulation, [(Player, Entity); 2]) {
    let mut sim = simulate_with(levels);
    let first = sim.player(link, LAZY);
    sim.set(first.1, Coins(10));
    let second = sim.player(link, LAZY);
    (sim, [first, second])
}

fn give<const LEVEL: usize>(sim: &mut Simulation, (player, avatar): (Player, Entity), to: Entity) {
    sim.submit(player, avatar, Give::<LEVEL>(sim.replica(player, to).unwrap()));
}

fn coins(sim: &Simulation, player: Player, master: Entity) -> u32 {
    sim.seen::<Coins>(player, master).unwrap().0
}

fn truth(sim: &mut Simulation, master: Entity) -> u32 {
    sim.server().get::<Coins>(master).unwrap().0
}

fn answer(world: &mut World, confirms: bool) {
    let exchange = world.resource::<Dialogs>().open.last().unwrap().0;
    let run = |In((exchange, confirms)), mut actions: Actions| {
        if confirms { actions.confirm(exchange) } else { actions.decline(exchange) }
    };
    world.run_system_cached_with(run, (exchange, confirms)).unwrap();
}

#[test]
fn none_may_be_lost_and_is_neither_predicted_nor_answered_while_low_always_arrives() {
    let (mut sim, [giver, (_, taker)]) = pair(distant().with_loss(0.3));
    sim.set(giver.1, Coins(1_000));
    sim.assert_converges();
    give::<NONE>(&mut sim, giver, taker);
    assert_eq!(coins(&sim, giver.0, giver.1), 1_000);
    for _ in 1..100 {
        give::<NONE>(&mut sim, giver, taker);
        sim.step();
    }
    sim.run_for(ms(1_000));
    let arrived = truth(&mut sim, taker);
    assert!((55..85).contains(&arrived), "{arrived}");
    let counted = stats(sim.client(giver.0)).clone();
    assert_eq!((counted.level(Level::None).submitted, counted.actions_submitted), (100, 0));
    assert!(heard(sim.client(giver.0)).outcomes.is_empty());

    (0..100).for_each(|_| give::<LOW>(&mut sim, giver, taker));
    sim.run_until(|sim| truth(sim, taker) == arrived + 100);
}

#[test]
fn under_load_none_is_shed_first() {
    let (mut sim, [giver, (_, taker)]) = pair(perfect());
    sim.server().resource_mut::<AmbitSettings>().shed_above = 5;
    (0..4).for_each(|_| give::<NONE>(&mut sim, giver, taker));
    (0..4).for_each(|_| give::<LOW>(&mut sim, giver, taker));
    sim.run_for(ms(100));
    assert_eq!((truth(&mut sim, taker), stats(sim.server()).actions_shed), (5, 3));
}

#[test]
fn a_client_that_floods_has_none_of_another_clients_actions_shed() {
    let floods: [fn(&mut Simulation, (Player, Entity), Entity); 2] = [give::<LOW>, give::<NONE>];
    for flood in floods {
        let (mut sim, [flooder, other]) = pair(perfect());
        let chest = sim.master((at(0.5), Coins(0)));
        sim.run_for(ms(300));
        let mut settings = sim.server().resource_mut::<AmbitSettings>();
        settings.max_request_rate = 2;
        settings.shed_above = 9;
        // Eight of these are within its rate.
        for _ in 0..12 {
            flood(&mut sim, flooder, other.1);
        }
        give::<NONE>(&mut sim, other, chest);
        sim.run_for(ms(100));
        assert_eq!(truth(&mut sim, chest), 1);
    }
}

#[test]
fn an_onlooker_gets_low_within_its_bounds_and_medium_at_once() {
    let (mut sim, [giver, (onlooker, _)]) = pair(perfect());
    let chest = sim.master((at(5.0), Coins(0)));
    give::<LOW>(&mut sim, giver, chest);
    sim.run_for(ms(1_000));
    assert_eq!([giver.1, chest].map(|master| coins(&sim, onlooker, master)), [10, 0]);
    give::<MEDIUM>(&mut sim, giver, chest);
    sim.run_for(ms(40));
    assert_eq!([giver.1, chest].map(|master| coins(&sim, onlooker, master)), [8, 2]);
}

#[test]
fn through_loss_an_onlooker_never_sees_half_of_a_medium_action() {
    for seed in 0..4 {
        let mut sim = watched(Simulation::new(seed, |app| {
            game(app);
            levels(app);
        }));
        let giver = sim.player(perfect(), AURA);
        let (onlooker, _) = sim.player(distant().with_loss(0.3).with_jitter(ms(150)), AURA);
        sim.set(giver.1, Coins(100));
        // One of them is held back by its zone's bounds, and the other not.
        let chest = sim.master((at(5.0), Coins(0), Label("x".repeat(1_000))));
        for frame in 0..300 {
            if frame % 3 == 0 {
                give::<MEDIUM>(&mut sim, giver, chest);
            }
            sim.step();
            assert_eq!(coins(&sim, onlooker, giver.1) + coins(&sim, onlooker, chest), 100);
        }
        sim.assert_converges();
    }
}

#[test]
fn medium_is_validated_locally_and_low_is_sent_anyway() {
    let (mut sim, [(_, rich), poor]) = pair(distant());
    give::<MEDIUM>(&mut sim, poor, rich);
    assert_eq!(
        (heard(sim.client(poor.0)).outcomes.len(), stats(sim.client(poor.0)).actions_pending),
        (1, 0)
    );
    give::<LOW>(&mut sim, poor, rich);
    assert_eq!(stats(sim.client(poor.0)).actions_pending, 1);
    sim.assert_converges();
    assert_eq!(stats(sim.server()).actions_evaluated, 1);
}

#[test]
fn a_price_that_rises_in_flight_is_paid_at_medium_and_refused_at_high() {
    let changed = Outcome::Rejected(Rejection::Changed("Health".into()));
    for (careful, price, left, outcome) in [
        (false, 7, 3, Outcome::Corrected),
        (true, 7, 10, changed),
        (true, 2, 8, Outcome::Corrected),
        (true, 4, 6, Outcome::Confirmed),
    ] {
        let (mut sim, [(buyer, avatar), _]) = pair(distant());
        let stall = sim.master((at(5.0), Health(4)));
        let replica = sim.replica(buyer, stall).unwrap();
        if careful {
            sim.submit(buyer, avatar, Buy::<true>(replica))
        } else {
            sim.submit(buyer, avatar, Buy::<false>(replica))
        };
        sim.set(stall, Health(price));
        sim.run_for(ms(400));
        assert_eq!(
            (truth(&mut sim, avatar), &heard(sim.client(buyer)).outcomes),
            (left, &vec![outcome])
        );
        assert_eq!(
            stats(sim.server()).closures,
            0,
            "high runs on the server, whatever its evaluation"
        );
    }
}

/// The first has proposed to give the second a coin, and both have been asked.
fn proposed() -> (Simulation, [(Player, Entity); 2]) {
    let (mut sim, [giver, taker]) = pair(distant());
    sim.set(giver.1, Coins(5));
    sim.run_for(ms(500));
    assert_eq!(coins(&sim, taker.0, giver.1), 10);
    give::<EXACT>(&mut sim, giver, taker.1);
    sim.run_for(ms(300));
    (sim, [giver, taker])
}

#[test]
fn exact_shows_every_party_fresh_state_and_commits_when_all_confirm() {
    let (mut sim, [giver, taker]) = proposed();
    for (player, _) in [giver, taker] {
        assert!(matches!(sim.client(player).resource::<Dialogs>().open[..], [(_, Some(5))]));
        assert_eq!(truth(&mut sim, taker.1), 0);
        answer(sim.client(player), true);
        sim.run_for(ms(300));
    }
    for (player, _) in [giver, taker] {
        assert_eq!(sim.client(player).resource::<Dialogs>().ended, [Ok(())]);
        assert_eq!([giver.1, taker.1].map(|master| coins(&sim, player, master)), [4, 1]);
    }
    assert_eq!(heard(sim.client(giver.0)).outcomes, [Outcome::Confirmed]);
    assert_eq!(stats(sim.server()).locked_keys, 0);
}

#[test]
fn what_conflicts_with_an_exchange_is_refused_and_the_rest_goes_on() {
    let (mut sim, [giver, taker]) = proposed();
    give::<LOW>(&mut sim, giver, taker.1);
    give::<EXACT>(&mut sim, giver, taker.1);
    sim.submit(giver.0, giver.1, Glide(Vec3::X));
    sim.run_for(ms(300));
    let locked = Outcome::Rejected(Rejection::Locked);
    assert_eq!(heard(sim.client(giver.0)).outcomes, [locked.clone(), locked, Outcome::Confirmed]);
    assert_eq!(coins(&sim, giver.0, giver.1), 5);
}

#[test]
fn each_way_of_aborting_an_exchange_tells_the_parties_and_frees_the_locks() {
    let endings: [(fn(&mut Simulation, (Player, Entity)), _); 6] = [
        (|sim, taker| answer(sim.client(taker.0), false), Rejection::Declined),
        (|sim, _| sim.run_for(ms(30_000)), Rejection::TimedOut),
        (|sim, taker| sim.leave(taker.0), Rejection::PartyLeft),
        (|sim, taker| sim.set(taker.1, Coins(3)), Rejection::Overwritten),
        (|sim, taker| _ = sim.server().despawn(taker.1), Rejection::Overwritten),
        (
            |sim, taker| {
                // The write comes between the last round and the last confirmation.
                answer(sim.client(taker.0), true);
                sim.run_for(ms(120));
                sim.set(taker.1, Coins(3));
            },
            Rejection::Overwritten,
        ),
    ];
    for (end, why) in endings {
        let (mut sim, [giver, taker]) = proposed();
        answer(sim.client(giver.0), true);
        sim.run_for(ms(200));
        end(&mut sim, taker);
        sim.run_for(ms(500));
        assert_eq!(sim.client(giver.0).resource::<Dialogs>().ended, [Err(why.clone())]);
        assert_eq!(heard(sim.client(giver.0)).outcomes, [Outcome::Rejected(why)]);
        assert_eq!((truth(&mut sim, giver.1), stats(sim.server()).locked_keys), (5, 0));
    }
}

#[test]
fn a_hosts_own_player_can_be_a_party() {
    let mut sim = watched(Simulation::hosted(1, |app| {
        game(app);
        levels(app);
    }));
    let guest = sim.player(distant(), AURA);
    let world = sim.server();
    let host = world.query_filtered::<Entity, With<LocalClient>>().single(world).unwrap();
    let own = sim.master((at(1.0), Coins(1), ControlledBy(host)));
    Simulation::submit_in(sim.server(), own, Give::<EXACT>(guest.1));
    answer(sim.server(), true);
    sim.run_for(ms(200));
    answer(sim.client(guest.0), true);
    sim.run_for(ms(300));
    assert_eq!(
        (coins(&sim, guest.0, guest.1), &heard(sim.server()).outcomes[..]),
        (1, &[Outcome::Confirmed][..])
    );
}

#[test]
fn a_components_level_governs_what_systems_write() {
    #[derive(Component, Debug, PartialEq, Serialize, Deserialize)]
    struct Gauge<const LEVEL: usize>(u32);
    let mut sim = simulate_with(|app| {
        app.replicate_with(Replicate::<Gauge<NONE>>::serde().level(Level::None))
            .replicate::<Gauge<LOW>>()
            .replicate_with(Replicate::<Gauge<MEDIUM>>::serde().level(Level::Medium));
    });
    let (player, _) = sim.player(perfect(), &[Zone::within(10.0), LAZY[0]]);
    let (none, low) = (sim.master(Gauge::<NONE>(0)), sim.master(Gauge::<LOW>(0)));
    let far = [(); 2].map(|()| sim.master((at(50.0), Gauge::<MEDIUM>(0))));
    sim.run_for(ms(500));

    far.into_iter().for_each(|master| sim.set(master, Gauge::<MEDIUM>(1)));
    sim.step();
    assert_eq!(far.map(|master| sim.seen(player, master)), [Some(&Gauge::<MEDIUM>(1)); 2]);

    sim.hold(player);
    sim.set(none, Gauge::<NONE>(1));
    sim.set(low, Gauge::<LOW>(1));
    sim.run_round();
    sim.release(player);
    sim.run_for(ms(2_000));
    assert_eq!(
        (sim.seen(player, none), sim.seen(player, low)),
        (Some(&Gauge::<NONE>(0)), Some(&Gauge::<LOW>(1)))
    );
    sim.set(none, Gauge::<NONE>(2));
    sim.run_round();
    assert_eq!(sim.seen(player, none), Some(&Gauge::<NONE>(2)));
}

#[test]
fn a_critical_component_below_high_is_named() {
    #[derive(Serialize, Deserialize)]
    struct Careless;
    impl Action for Careless {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.critical::<Coins>(footprint.actor(), |_, _| true);
        }
        fn apply(&self, _: &mut Txn) -> Result<(), Rejection> {
            Ok(())
        }
    }
    let mut sim = simulate_with(|app| _ = add::<Careless>(app));
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.submit(player, avatar, Careless);
    sim.assert_converges();
    assert_error(sim.client(player), &["Careless", "Level::High"]);
}
