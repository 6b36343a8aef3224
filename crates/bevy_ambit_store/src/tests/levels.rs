//! How soon each level is stored, and who may hear of it before that.

use super::{disk::Health, game::*};

/// What a power cut now would leave.
fn survivors<T: Component + Clone>(site: &Site) -> Vec<T> {
    let copy = site.copy();
    all(serve(&copy, game).world_mut())
}

fn is_stored(site: &Site, receipt: u32) -> bool {
    survivors::<Goods>(site).iter().any(|goods| goods.receipts.contains(&receipt))
}

fn is_applied(sim: &mut Simulation, receipt: u32) -> bool {
    all::<Goods>(sim.server()).iter().any(|goods| goods.receipts.contains(&receipt))
}

fn await_a_commit(sim: &mut Simulation) -> std::time::Duration {
    let before = sim.server().resource::<Store>().commits();
    sim.run_until(|sim| sim.server().resource::<Store>().commits() > before)
}

#[test]
fn low_is_stored_within_the_staleness_and_medium_within_the_window() {
    let site = Site::faulty_disk();
    let mut sim = simulate(&site);
    let [first, second] = join(&mut sim);
    let stall = sim.server().spawn((Persistent, Price(1))).id();
    sim.run_for(ms(200));
    let mut time_to_store = |change: &dyn Fn(&mut Simulation), is_stored: &dyn Fn() -> bool| {
        await_a_commit(&mut sim);
        change(&mut sim);
        assert!(!is_stored());
        // It ends with the frame that finds the commit done.
        let took = await_a_commit(&mut sim);
        assert!(is_stored());
        took
    };
    let low = time_to_store(&|sim| give::<LOW>(sim, first, second, 1), &|| is_stored(&site, 1));
    assert!((ms(900)..=ms(1_000)).contains(&low), "{low:?}");
    // The first frame of these takes the action to the server.
    let medium =
        time_to_store(&|sim| give::<MEDIUM>(sim, first, second, 2), &|| is_stored(&site, 2));
    let exact = time_to_store(&|sim| give::<EXACT>(sim, first, second, 3), &|| is_stored(&site, 3));
    assert_eq!([medium, exact], [ms(120), ms(80)]);
    let price = time_to_store(&|sim| sim.server().get_mut::<Price>(stall).unwrap().0 = 2, &|| {
        survivors::<Price>(&site) == [Price(2)]
    });
    assert_eq!(price, ms(100));
}

#[test]
fn nobody_hears_of_an_exact_action_until_it_is_stored_with_what_it_read() {
    let site = Site::faulty_disk();
    let mut sim = simulate(&site);
    let players @ [first, second, _] = join(&mut sim);
    let bystander = sim.join_as(PlayerId(4), default());
    let (far, giver) = (avatar(&mut sim, bystander), avatar(&mut sim, first));
    sim.server().get_mut::<Transform>(far).unwrap().translation.x = 500.0;
    sim.run_for(ms(300));
    await_a_commit(&mut sim);

    sim.server().remove_resource::<WaitsForDisk>();
    site.disk().set(Health::Stalled);
    sim.server().get_mut::<Goods>(giver).unwrap().items.push(999);
    give::<EXACT>(&mut sim, first, second, 1);
    sim.run_until(|sim| is_applied(sim, 1));
    sim.server().get_mut::<Goods>(far).unwrap().items.clear();
    // Longer than the clients' timeout, and long enough for one to come back and ask.
    sim.run_for(ms(3_000));
    sim.set_link(first, LinkConditions::default().with_loss(1.0));
    sim.run_until(|sim| sim.role(first) == Role::Idle);
    sim.set_link(first, default());
    sim.redial(first);
    sim.run_for(ms(1_000));
    for player in players {
        let world = sim.client(player);
        assert!(heard(world).outcomes.is_empty() && !heard(world).exchanges.contains(&Ok(())));
        assert!(all::<Goods>(world).iter().all(|goods| goods.receipts.is_empty()));
    }
    assert_eq!(sim.seen(bystander, far), Some(&Goods::default()));
    assert!(!is_stored(&site, 1));

    site.disk().set(Health::Working);
    sim.server().insert_resource(WaitsForDisk);
    sim.run_until(|sim| !heard(sim.client(first)).outcomes.is_empty());
    assert_eq!(heard(sim.client(first)).outcomes, [(1, Outcome::Confirmed)]);
    assert_eq!(heard(sim.client(second)).exchanges, [Ok(())]);
    assert!(survivors::<Goods>(&site).iter().any(|goods| goods.items[..].starts_with(&[999])));
}

#[test]
fn a_setting_holds_replication_until_a_medium_change_is_stored() {
    for holds in [false, true] {
        let site = Site::faulty_disk();
        let mut sim = simulate(&site);
        let [first, second] = join(&mut sim);
        let stall = sim.server().spawn((Persistent, Price(1))).id();
        sim.run_for(ms(300));
        sim.server().resource_mut::<StoreSettings>().hold_replication = holds;
        let changes: [&dyn Fn(&mut Simulation); 2] =
            [&|sim| give::<MEDIUM>(sim, first, second, 1), &|sim| {
                sim.server().get_mut::<Price>(stall).unwrap().0 = 2
            }];
        for change in changes {
            let view = |sim: &mut Simulation| {
                (all::<Goods>(sim.client(second)), all::<Price>(sim.client(second)))
            };
            await_a_commit(&mut sim);
            let before = view(&mut sim);
            sim.server().remove_resource::<WaitsForDisk>();
            site.disk().set(Health::Stalled);
            change(&mut sim);
            sim.run_for(ms(500));
            assert_eq!(view(&mut sim) == before, holds);
            site.disk().set(Health::Working);
            sim.server().insert_resource(WaitsForDisk);
            sim.run_until(|sim| view(sim) != before);
        }
    }
}

#[test]
fn a_hosts_own_player_is_told_of_an_exact_action_only_once_it_is_stored_and_gets_the_avatar_back() {
    let site = Site::faulty_disk();
    let mut sim = Simulation::hosted(1, {
        let site = site.clone();
        move |app| site.install(app.add_plugins(game))
    });
    let [guest] = join(&mut sim);
    let own_avatar = |world: &mut World| {
        world.query_filtered::<Entity, With<Controlled>>().single(world).unwrap()
    };
    let (to, own) = (avatar(&mut sim, guest), own_avatar(sim.server()));
    await_a_commit(&mut sim);
    sim.server().remove_resource::<WaitsForDisk>();
    site.disk().set(Health::Stalled);
    Simulation::submit_in(sim.server(), own, Give::<EXACT> { to, receipt: 1 });
    sim.run_until(|sim| is_applied(sim, 1));
    sim.run_for(ms(300));
    assert!(heard(sim.server()).outcomes.is_empty() && heard(sim.server()).exchanges.is_empty());
    site.disk().set(Health::Working);
    sim.server().insert_resource(WaitsForDisk);
    sim.run_for(ms(100));
    assert_eq!(heard(sim.server()).outcomes, [(1, Outcome::Confirmed)]);

    sim.restart_server();
    sim.step();
    let own = own_avatar(sim.server());
    assert_eq!(sim.server().get::<Goods>(own).unwrap().receipts, [1]);
}
