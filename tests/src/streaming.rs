//! Large states and components, under flow control.

use crate::game::*;

fn text(seed: u64, length: usize) -> Label {
    let mut rng = fastrand::Rng::with_seed(seed);
    Label(std::iter::repeat_with(|| rng.alphabetic()).take(length).collect())
}

/// Bounds are missed on purpose here, and comparing such values in every frame would be slow.
fn overloaded() -> Simulation {
    let mut sim = Simulation::new(1, game);
    sim.skip_checks();
    sim.set_frame(ms(50));
    sim
}

#[test]
fn ten_megabytes_cross_a_slow_link_nearest_first_while_the_player_plays() {
    const RATE: u32 = 250_000;
    let mut sim = overloaded();
    // From far to near, and some small enough for a datagram.
    let sizes = (0..600).map(|n| if n % 3 == 0 { 1_000 } else { 24_500 });
    let world: Vec<_> =
        (0..).zip(sizes).map(|(n, size)| (at(610.0 - n as f32), text(n, size))).collect();
    let masters: Vec<_> =
        world.iter().map(|prop| sim.server().spawn((Replicated, prop.clone())).id()).collect();
    let player = sim.join(distant().with_bandwidth(RATE).with_loss(0.01));
    let client = sim.client_entity(player);
    let own = (
        at(0.0),
        Coins(0),
        ControlledBy(client),
        Pivot::of(client),
        ConsistencyZones::new([Zone::everywhere()]),
    );
    let avatar = sim.server().spawn((Replicated, own)).id();
    sim.run_until(|sim| sim.replica(player, avatar).is_some());

    let mut seconds = 0;
    while masters.iter().any(|master| sim.replica(player, *master).is_none()) {
        sim.set(avatar, Health(seconds));
        sim.submit(player, avatar, Mint(sim.replica(player, avatar).unwrap()));
        sim.run_for(ms(1_000));
        seconds += 1;
        assert!(seconds < 50, "10 MB takes this link 42 s");
        assert!(sim.seen::<Health>(player, avatar).is_some_and(|health| health.0 >= seconds - 2));
        assert!(stats(sim.client(player)).actions_pending <= 2);
        // One that waits for a lost fragment may be passed, but not by far.
        let large = || masters.iter().enumerate().filter(|(n, _)| n % 3 != 0);
        let farthest_here = large().find(|(_, master)| sim.replica(player, **master).is_some());
        let nearest_missing = large().rfind(|(_, master)| sim.replica(player, **master).is_none());
        let passed = farthest_here
            .zip(nearest_missing)
            .map_or(0, |(here, missing)| missing.0.saturating_sub(here.0));

        assert!(passed < 45, "one has been passed by {passed} that are further away");
    }
    assert!(
        masters.iter().zip(&world).all(|(master, prop)| sim.seen(player, *master) == Some(&prop.1))
    );
    assert!(sim.bytes_to(player) < 11_500_000, "{} bytes were sent", sim.bytes_to(player));
}

#[test]
fn a_component_of_300_kb_arrives_while_other_entities_keep_updating() {
    let mut sim = overloaded();
    let (player, _) = sim.player(distant().with_bandwidth(100_000).with_loss(0.05), AURA);
    let [book, clock] = [(); 2].map(|()| sim.master((at(5.0), Health(0), Label("short".into()))));
    let long = text(1, 300_000);
    sim.set(book, long.clone());
    let (mut frames, mut worst_lag) = (0, 0);
    sim.run_until(|sim| {
        frames += 1;
        sim.set(clock, Health(frames));
        worst_lag = worst_lag.max(frames - sim.seen::<Health>(player, clock).unwrap().0);
        sim.seen(player, book) == Some(&long)
    });
    assert!(
        (60..140).contains(&frames) && worst_lag < 20,
        "{frames} frames, with a lag of {worst_lag}"
    );
    sim.run_for(ms(2_000));
    let before = sim.bytes_to(player);
    sim.set(book, Health(1));
    sim.run_until(|sim| sim.seen(player, book) == Some(&Health(1)));
    assert!(sim.bytes_to(player) - before < 500, "a small change does not send it again");
}

#[test]
fn heavy_random_loss_is_not_taken_for_a_slow_link() {
    let mut sim = overloaded();
    let (player, _) = sim.player(distant().with_loss(0.3), AURA);
    let masters: Vec<_> =
        (0..2_000).map(|n| sim.server().spawn((Replicated, text(n, 500))).id()).collect();
    let took =
        sim.run_until(|sim| masters.iter().all(|master| sim.replica(player, *master).is_some()));
    assert!(took < ms(12_000) && stats(sim.server()).deferred_updates > 0, "{took:?}");
}
