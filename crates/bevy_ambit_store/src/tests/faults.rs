//! Crashes, power cuts, and stores that stop answering.

#[cfg(feature = "postgres")]
mod only_on_postgres;
#[cfg(feature = "postgres")]
mod proxy;

use std::collections::BTreeSet;

use super::{disk::Health, game::*, on_both_back_ends};

on_both_back_ends!(an_action_whose_outcome_a_crash_swallowed_is_applied_exactly_once);

fn receipts(sim: &mut Simulation) -> Vec<u32> {
    all::<Goods>(sim.server()).into_iter().flat_map(|goods| goods.receipts).collect()
}

fn an_action_whose_outcome_a_crash_swallowed_is_applied_exactly_once(site: &Site) {
    let mut sim = simulate(site);
    let players @ [first, second] = join(&mut sim);
    let outcome = |sim: &mut Simulation| heard(sim.client(first)).outcomes.last().cloned();

    // Stored, and the confirmation is lost.
    give::<EXACT>(&mut sim, first, second, 1);
    sim.run_until(|sim| receipts(sim) == [1]);
    sim.hold(first);
    sim.run_for(ms(100));
    sim.restart_server();
    sim.release(first);
    assert_eq!(outcome(&mut sim), None);
    crash(&mut sim, &players);
    assert_eq!((receipts(&mut sim), outcome(&mut sim)), (vec![1], Some((1, Outcome::Confirmed))));

    // Still waiting for its other party when the world was stored.
    sim.hold(second);
    give::<EXACT>(&mut sim, first, second, 2);
    sim.run_for(ms(1_200));
    sim.restart_server();
    sim.release(second);
    crash(&mut sim, &players);
    assert_eq!(outcome(&mut sim), Some((2, Outcome::Rejected(Rejection::NotStored))));

    // Never seen by the old server, and behind one that was confirmed but not stored.
    sim.server().resource_mut::<StoreSettings>().staleness = ms(60_000);
    give::<LOW>(&mut sim, first, second, 3);
    sim.run_until(|sim| outcome(sim) == Some((3, Outcome::Confirmed)));
    give::<EXACT>(&mut sim, first, second, 4);
    sim.restart_server();
    sim.run_until(|sim| players.iter().all(|player| sim.role(*player) == Role::Idle));
    sim.rejoin(second, default());
    sim.rejoin(first, default());
    sim.run_for(ms(500));
    assert_eq!(
        (receipts(&mut sim), outcome(&mut sim)),
        (vec![1, 4], Some((4, Outcome::Confirmed)))
    );
}

#[test]
fn power_cuts_lose_no_confirmed_trade_and_neither_lose_nor_duplicate_an_item() {
    let (site, rng) = (Site::faulty_disk(), &mut fastrand::Rng::with_seed(1));
    let mut sim = simulate(&site);
    sim.skip_checks();
    let players: [_; 6] = join(&mut sim);
    let items = |sim: &mut Simulation| {
        let mut items =
            Vec::from_iter(all::<Goods>(sim.server()).into_iter().flat_map(|goods| goods.items));
        items.sort_unstable();
        items
    };
    let (all_items, mut next, mut confirmed) = (items(&mut sim), 0, 0);
    for cut in 0..100 {
        // In the middle of a commit, as often as not, and with the game running on for a few frames.
        site.disk().lose_power_after(rng.u32(1..400));
        sim.server().remove_resource::<WaitsForDisk>();
        let mut frames_in_the_dark = rng.u8(..4);
        while !site.disk().is_dead() || frames_in_the_dark > 0 {
            frames_in_the_dark -= u8::from(site.disk().is_dead());
            let from = rng.usize(..players.len());
            let (from, to) =
                (players[from], players[(from + rng.usize(1..players.len())) % players.len()]);
            // Even receipts are exact.
            next += 2;
            match rng.u8(..6) {
                0 => give::<LOW>(&mut sim, from, to, next + 1),
                1 => give::<MEDIUM>(&mut sim, from, to, next + 1),
                _ => give::<EXACT>(&mut sim, from, to, next),
            }
            sim.step();
            while !site.disk().is_dead() && !Store::wait(sim.server(), ms(1)) {}
        }
        site.cut_power([0.0, 0.5][cut % 2], rng);
        crash(&mut sim, &players);

        let stored = receipts(&mut sim);
        let distinct = BTreeSet::from_iter(stored.iter().copied());
        assert_eq!(
            (items(&mut sim), distinct.len()),
            (all_items.clone(), stored.len()),
            "cut {cut}"
        );
        let outcomes =
            players.iter().flat_map(|player| heard(sim.client(*player)).outcomes.clone());
        let exact = Vec::from_iter(outcomes.filter(|(receipt, _)| receipt % 2 == 0));
        for (receipt, outcome) in &exact {
            assert_ne!(*outcome, Outcome::Rejected(Rejection::NotConnected), "cut {cut}");
            assert_eq!(
                distinct.contains(receipt),
                *outcome == Outcome::Confirmed,
                "cut {cut}: {receipt} was {outcome:?}"
            );
        }
        confirmed = exact.iter().filter(|(_, outcome)| *outcome == Outcome::Confirmed).count();
    }
    assert!(confirmed >= 1_000, "{confirmed}");
}

/// While `fail` holds, the game goes on, the error says `words`, and exact actions are refused.
fn rides_out(site: &Site, fail: impl FnOnce(), mend: impl FnOnce(), words: &[&str]) {
    let mut sim = simulate(site);
    let players @ [first, second] = join(&mut sim);
    sim.server().remove_resource::<WaitsForDisk>();
    assert!(Store::wait(sim.server(), ms(30_000)));
    fail();
    give::<MEDIUM>(&mut sim, first, second, 1);
    sim.run_until(|sim| {
        Store::wait(sim.server(), ms(20));
        heard(sim.server()).errors.iter().any(|error| words.iter().all(|word| error.contains(word)))
    });
    sim.run_for(ms(1_000));
    give::<EXACT>(&mut sim, first, second, 2);
    give::<MEDIUM>(&mut sim, first, second, 3);
    sim.run_for(ms(500));
    let refused = Outcome::Rejected(Rejection::NotStored);
    assert_eq!(
        heard(sim.client(first)).outcomes,
        [(1, Outcome::Confirmed), (2, refused), (3, Outcome::Confirmed)]
    );
    assert!(heard(sim.server()).errors.len() <= 2, "{:?}", heard(sim.server()).errors);
    assert!(sim.server().resource::<AmbitStats>().store_lag.unwrap() > ms(1_000));

    mend();
    sim.server().insert_resource(WaitsForDisk);
    sim.run_for(ms(100));
    assert_eq!(sim.server().resource::<Store>().problem(), None);
    give::<EXACT>(&mut sim, first, second, 4);
    sim.run_for(ms(200));
    crash(&mut sim, &players);
    assert_eq!(receipts(&mut sim), [1, 3, 4]);
}

#[test]
fn a_full_or_stalled_disk_is_named_and_ridden_out() {
    for (health, words) in [
        (Health::Full, ["the disk cannot be written", "no space left"]),
        (Health::Stalled, ["the disk has taken", "refused"]),
    ] {
        let site = Site::faulty_disk();
        rides_out(&site, || site.disk().set(health), || site.disk().set(Health::Working), &words);
    }
}

#[test]
fn a_stalled_disk_holds_up_a_shutdown_no_longer_than_the_timeout() {
    let site = Site::faulty_disk();
    let mut app = serve(&site, game);
    app.world_mut().resource_mut::<StoreSettings>().flush_timeout = ms(50);
    site.disk().set(Health::Stalled);
    stop(app.world_mut());
    assert!(heard(app.world()).errors[0].contains("did not take the last changes"));
    site.disk().set(Health::Working);
}

#[test]
fn a_value_that_could_not_be_read_back_is_named_and_the_rest_is_stored() {
    #[derive(Component, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Vague {
        Number(u8),
    }

    let site = Site::file();
    let mut app = serve(&site, |app| _ = app.add_plugins(game).persist::<Vague>("vague"));
    let world = app.world_mut();
    let entity = world.spawn((Persistent, Vague::Number(1), Price(1))).id();
    let error = Store::flush(world).unwrap_err().to_string();
    assert!(error.contains(&format!("a `vague` of entity {entity} does not survive")), "{error}");
    stop(world);
    assert_eq!(all::<Price>(serve(&site, game).world_mut()), [Price(1)]);
}

#[test]
fn after_a_crash_at_each_step_of_an_exchange_the_outcome_matches_the_world() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let players @ [first, second] = join(&mut sim);
    for round in 0..8u32 {
        let (from, to) = if round % 2 == 0 { (first, second) } else { (second, first) };
        give::<EXACT>(&mut sim, from, to, round);
        for _ in 0..round {
            sim.step();
        }
        crash(&mut sim, &players);
        sim.run_for(ms(300));
        let applied = all::<Goods>(sim.server())
            .iter()
            .flat_map(|goods| goods.receipts.clone())
            .filter(|receipt| *receipt == round)
            .count();
        let outcome = heard(sim.client(from)).outcomes.last().cloned().unwrap();
        assert_eq!((outcome.0, applied), (round, usize::from(outcome.1 == Outcome::Confirmed)));
    }
}
