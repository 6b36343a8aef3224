//! Auras, top speeds and predicted areas of influence.

use bevy::ecs::system::RunSystemOnce;
use bevy_ambit::inspect::Inspector;

use crate::game::*;

#[test]
fn an_aura_counts_towards_every_zone() {
    let (mut sim, player, _) = one_player(&[Zone::within(50.0), Zone::within(100.0).time(ms(900))]);
    let client = sim.client_entity(player);
    let masters = [(300.0, 199.0), (300.0, 201.0), (300.0, 251.0), (5.0, 900.0)]
        .map(|(x, aura)| sim.master((at(x), Aura(aura))));
    let zones = move |inspector: Inspector, ids: Query<&NetId>| {
        let zone = |id: &NetId| Some(inspector.replicas(client).find(|it| it.id == *id)?.zone);
        masters.map(|master| zone(ids.get(master).unwrap()))
    };
    assert_eq!(sim.server().run_system_once(zones).unwrap(), [None, Some(1), Some(0), Some(0)]);

    sim.run_for(ms(3_000));
    sim.server().get_mut::<Aura>(masters[0]).unwrap().0 = 400.0;
    sim.server().entity_mut(masters[2]).remove::<Aura>();
    sim.run_round();
    assert_eq!(
        masters.map(|master| sim.replica(player, master).is_some()),
        [true, true, false, true]
    );
}

/// Of twenty jets that cross the whole zone in a fifth of a round, how many the client ever has.
fn jets_noticed(top_speed: Option<TopSpeed>) -> usize {
    let (mut sim, player, _) = one_player(AURA);
    for n in 0..20 {
        let jet = (Replicated, at(-20_000.0 - 50.0 * n as f32), Drift(Vec3::X * 10_000.0));
        let mut jet = sim.server().spawn(jet);
        top_speed.into_iter().for_each(|speed| _ = jet.insert(speed));
    }
    sim.run_for(ms(4_000));
    let heard = heard(sim.client(player));
    assert_eq!(heard.left, heard.entered - 1);
    heard.left
}

#[test]
fn a_jet_that_crosses_between_two_rounds_is_noticed_if_it_has_a_top_speed() {
    assert_eq!(jets_noticed(Some(TopSpeed(10_000.0))), 20);
    assert!((1..=5).contains(&jets_noticed(None)));
}

/// How far apart a master and the pivot are when its replica arrives over a distant link.
fn distance_on_arrival(master_has_it: bool, top_speed: f32) -> f32 {
    let mut sim = simulate_without_veto();
    let (player, avatar) = sim.player(distant(), AURA);
    let master = sim.master(at(600.0));
    let (mover, heading) = if master_has_it { (master, -Vec3::X) } else { (avatar, Vec3::X) };
    sim.set(mover, (Drift(heading * 200.0), TopSpeed(top_speed)));
    sim.run_until(|sim| sim.replica(player, master).is_some());
    let [a, b] = [avatar, master].map(|it| sim.server().get::<Transform>(it).unwrap().translation);
    a.distance(b)
}

#[test]
fn a_replica_is_there_before_it_reaches_the_zone_whichever_of_the_two_is_fast() {
    for master_has_it in [true, false] {
        assert!(distance_on_arrival(master_has_it, 0.0) < 80.0);
        assert!((140.0..200.0).contains(&distance_on_arrival(master_has_it, 200.0)));
    }
}

#[test]
fn a_top_speed_that_is_too_low_and_a_teleport_are_not_trusted() {
    let (mut sim, player, avatar) = one_player(AURA);
    let [runner, jumper] = [(); 2].map(|()| sim.master((at(900.0), TopSpeed(1.0))));
    sim.set(avatar, TopSpeed(1.0));
    sim.run_for(ms(3_000));
    sim.set(jumper, at(50.0));
    sim.set(runner, Drift(Vec3::X * -2_000.0));
    sim.run_round();
    assert!(sim.replica(player, jumper).is_some());
    assert!(sim.run_until(|sim| sim.replica(player, runner).is_some()) <= ms(500));
}

#[test]
fn a_bad_aura_or_top_speed_is_named_and_counts_as_zero() {
    let (mut sim, player, _) = one_player(AURA);
    let far = sim.master((at(101.0), Aura(f32::INFINITY), TopSpeed(f32::NAN)));
    let near = sim.master((at(99.0), Aura(-50.0), TopSpeed(-50.0)));
    assert_eq!([far, near].map(|master| sim.replica(player, master).is_some()), [false, true]);
    let errors = &heard(sim.server()).errors;
    for (component, entity) in
        [("Aura", far), ("Aura", near), ("TopSpeed", far), ("TopSpeed", near)]
    {
        let words = format!("`{component}` of entity {entity} counts as zero");
        assert!(errors.iter().any(|error| error.contains(&words)), "{errors:?}");
    }
}
