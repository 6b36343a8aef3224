//! Particular packets are lost, repeated, swapped or late.

use std::time::Duration;

use crate::game::*;

/// Makes a change, and takes the packets of the next round off the link.
fn intercept(
    sim: &mut Simulation,
    player: Player,
    change: impl FnOnce(&mut Simulation),
) -> Vec<Vec<u8>> {
    sim.hold(player);
    change(sim);
    sim.run_round();
    let packets = sim.release(player);
    assert!(!packets.is_empty());
    packets
}

/// Delivers the batches a frame apart, with the link otherwise cut, so that no resend helps.
fn deliver_only<const N: usize>(sim: &mut Simulation, player: Player, batches: [Vec<Vec<u8>>; N]) {
    sim.hold(player);
    for batch in batches {
        batch.into_iter().for_each(|packet| sim.deliver(player, packet));
        sim.step();
    }
    sim.release(player);
}

#[test]
fn a_mover_reaches_its_resting_place_although_the_last_packet_is_lost() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(at(0.0));
    sim.set(master, Drift(Vec3::X * 20.0));
    sim.run_for(ms(1_000));
    intercept(&mut sim, player, |sim| _ = sim.server().entity_mut(master).remove::<Drift>());
    sim.step();
    assert!(sim.position(player, master).x > 20.3, "it overshoots meanwhile");
    sim.run_for(ms(300));
    assert!((sim.position(player, master).x - 20.0).abs() < 0.01);
}

#[test]
fn changes_to_two_components_both_hold_when_their_packets_swap() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(0), Coins(0)));
    let first = intercept(&mut sim, player, |sim| sim.set(master, Health(1)));
    let second = intercept(&mut sim, player, |sim| sim.set(master, Coins(2)));
    deliver_only(&mut sim, player, [second, first]);
    assert_eq!(
        (sim.seen(player, master), sim.seen(player, master)),
        (Some(&Health(1)), Some(&Coins(2)))
    );
}

#[test]
fn a_late_or_repeated_packet_does_not_bring_back_an_old_value() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(0)));
    let first = intercept(&mut sim, player, |sim| sim.set(master, Health(1)));
    let second = intercept(&mut sim, player, |sim| sim.set(master, Health(2)));
    deliver_only(&mut sim, player, [first.clone(), second, first]);
    assert_eq!(sim.seen(player, master), Some(&Health(2)));
}

#[test]
fn a_late_entry_does_not_raise_a_ghost_even_when_its_alias_has_been_reused() {
    let (mut sim, player, _) = one_player(AURA);
    let mut ghost = Entity::PLACEHOLDER;
    let entry =
        intercept(&mut sim, player, |sim| ghost = sim.server().spawn((Replicated, Health(1))).id());
    sim.server().despawn(ghost);
    sim.run_for(ms(500));
    let entered = heard(sim.client(player)).entered;
    deliver_only(&mut sim, player, [entry.clone()]);
    let successor = sim.master(Health(2));
    deliver_only(&mut sim, player, [entry]);
    assert_eq!(sim.seen(player, successor), Some(&Health(2)));
    assert_eq!(heard(sim.client(player)).entered, entered + 1);
}

#[test]
fn a_return_after_a_lost_removal_keeps_the_replica_and_drops_what_went_meanwhile() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(0), Coins(0)));
    let replica = sim.replica(player, master);
    intercept(&mut sim, player, |sim| sim.set(master, at(500.0)));
    sim.server().entity_mut(master).remove::<Coins>().insert(at(5.0));
    sim.run_round();
    assert_eq!((sim.replica(player, master), sim.seen::<Coins>(player, master)), (replica, None));
}

#[test]
fn a_link_that_suddenly_slows_settles_without_endless_resends() {
    let (mut sim, player, _) = one_player(AURA);
    sim.set_link(player, perfect().with_round_trip(ms(2_000)));
    sim.master(Label("x".repeat(500)));
    sim.run_for(ms(4_000));
    let before = sim.bytes_to(player);
    sim.run_for(ms(3_000));
    assert!(sim.bytes_to(player) - before < 100);
}

#[test]
fn updates_are_accepted_after_the_clock_passes_32_bits_of_milliseconds() {
    let (mut sim, player, avatar) = one_player(AURA);
    let idle = sim.master((at(5.0), Health(0)));
    // One frame, which ends a second short of the 49 days.
    let now = sim.server().resource::<WorldClock>().now();
    sim.tolerate_violations();
    sim.set_frame(ms(1 << 32) - ms(1_000) - now);
    sim.step();
    sim.set_frame(ms(20));
    sim.set(idle, (Health(1), Drift(Vec3::X * 10.0)));
    for _ in 0..10 {
        sim.submit(player, avatar, Glide(Vec3::Y));
        sim.run_for(ms(200));
    }
    assert!(sim.server().resource::<WorldClock>().now() > Duration::from_millis(1 << 32));
    assert!((sim.position(player, idle).x - 25.0).abs() < 0.3);
    assert_eq!(sim.seen(player, idle), Some(&Health(1)));
    assert_eq!(heard(sim.client(player)).outcomes, vec![Outcome::Confirmed; 10]);
}

#[test]
fn updates_are_accepted_after_packets_stamps_and_commits_pass_16_bits() {
    let mut sim = Simulation::new(1, game);
    let (player, avatar) = sim.player(perfect(), AURA);
    let idle = sim.master((at(5.0), Health(0)));
    sim.set_frame(ms(100));
    // The first few rounds are over the link's window.
    sim.skip_checks();
    // Each of these fills a packet of its own.
    let busy: Vec<_> = (0..100).map(|_| sim.server().spawn(Replicated).id()).collect();
    let purse = sim.replica(player, avatar).unwrap();
    for round in 0..700 {
        for &entity in &busy {
            sim.set(entity, Label(format!("{round:600}")));
            sim.submit(player, avatar, Mint(purse));
        }
        sim.step();
    }
    sim.set(idle, (Health(1), at(6.0)));
    sim.assert_converges();
    assert_eq!((sim.seen(player, idle), sim.position(player, idle).x), (Some(&Health(1)), 6.0));
    assert_eq!(sim.seen(player, busy[99]), Some(&Label(format!("{:600}", 699))));
    assert_eq!(sim.seen(player, avatar), Some(&Coins(70_000)));
}
