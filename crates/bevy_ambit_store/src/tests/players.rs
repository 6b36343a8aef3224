//! Players who come and go, and what hangs from their entities.

use bevy::ecs::entity_disabling::Disabled;

use super::game::*;

#[test]
fn a_games_own_login_takes_the_avatar_over_from_a_client_that_is_away() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let old = sim.join(default());
    let old_client = sim.client_entity(old);
    sim.server().entity_mut(old_client).insert(PlayerId(9));
    let hero = avatar(&mut sim, old);
    sim.server().entity_mut(hero).insert(PeerMessage("hero".into()));
    sim.run_for(ms(1_200));
    sim.set_link(old, LinkConditions::default().with_loss(1.0));
    sim.run_for(ms(3_000));
    let new = sim.join(default());
    let new_client = sim.client_entity(new);
    sim.server().entity_mut(new_client).insert(PlayerId(9));
    let grace = sim.server().resource::<AmbitSettings>().reconnect_grace;
    sim.run_for(grace + ms(2_000));
    let live = all::<PeerMessage>(sim.server());
    sim.restart_server();
    assert_eq!((live.len(), all::<PeerMessage>(sim.server()).len()), (1, 1));
}

#[test]
fn parking_follows_a_change_of_parent() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [leaver, other] = join(&mut sim);
    let (hero, heir) = (avatar(&mut sim, leaver), avatar(&mut sim, other));
    let sword = sim.server().spawn((note("sword"), ChildOf(hero))).id();
    sim.leave(leaver);
    sim.run_for(ms(500));
    assert!(sim.server().get::<Parked>(hero).is_some());
    sim.server().entity_mut(sword).insert(ChildOf(heir));
    let gift = sim.server().spawn((note("gift"), ChildOf(hero))).id();
    sim.run_for(ms(500));
    let gift_off = sim.server().entity(gift).contains::<Disabled>();
    sim.rejoin(leaver, default());
    sim.run_for(ms(500));
    assert_eq!((sim.server().entity(sword).contains::<Disabled>(), gift_off), (false, true));
}

#[test]
fn a_rider_outlives_the_car_of_a_driver_with_no_id() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [rider] = join(&mut sim);
    let driver = sim.join(default());
    let (car, hero) = (avatar(&mut sim, driver), avatar(&mut sim, rider));
    sim.server().entity_mut(hero).insert((ChildOf(car), PeerMessage("hero".into())));
    sim.run_for(ms(1_200));
    sim.restart_server();
    assert_eq!(all::<PeerMessage>(sim.server()).len(), 1);
}

#[test]
fn a_rider_plays_on_where_it_was_when_the_driver_has_left_or_is_not_back() {
    for crashes in [false, true] {
        let site = Site::file();
        let mut sim = simulate(&site);
        let [driver, rider] = join(&mut sim);
        let (car, hero) = (avatar(&mut sim, driver), avatar(&mut sim, rider));
        sim.server().entity_mut(car).insert(Transform::from_xyz(20.0, 0.0, 0.0));
        sim.server().entity_mut(hero).insert((ChildOf(car), Transform::from_xyz(1.0, 0.0, 0.0)));
        sim.run_for(ms(1_200));
        sim.leave(driver);
        if crashes {
            crash(&mut sim, &[rider]);
        }
        sim.run_for(ms(500));
        let hero = avatar(&mut sim, rider);
        assert_eq!(sim.seen::<Transform>(rider, hero).map(|at| at.translation.x), Some(21.0));
    }
}
