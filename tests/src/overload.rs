//! Client evaluation when a client's link, or the server, cannot keep up.

use crate::{game::*, messages::Blob};

fn evaluated_by_clients() -> Simulation {
    let mut sim = simulate_with(|app| {
        evaluated_by(Evaluation::Client)(app);
        app.add_server_message::<Blob>();
    });
    sim.server().resource_mut::<AmbitSettings>().audit_share = 0.0;
    sim
}

fn mint(sim: &mut Simulation, (player, avatar): (Player, Entity)) {
    sim.submit(player, avatar, Mint(sim.replica(player, avatar).unwrap()));
}

#[test]
fn an_overloaded_server_takes_over_only_so_many_in_a_frame_and_drops_the_rest() {
    let mut sim = evaluated_by_clients();
    sim.server().resource_mut::<AmbitSettings>().max_takeovers = 5;
    let (player, avatar) = sim.player(distant(), AURA);
    for (frame, applied) in [(20, 8), (150, 5), (20, 8)] {
        sim.set_frame(ms(frame));
        sim.run_for(ms(3_000));
        (0..8).for_each(|_| mint(&mut sim, (player, avatar)));
        sim.run_until(|sim| stats(sim.server()).actions_queued == 8);
        // Every result that the client sends is now from the wrong values.
        sim.set(avatar, Coins(50));
        sim.assert_converges();
        assert_eq!(sim.seen(player, avatar), Some(&Coins(50 + applied)));
    }
    let stats = stats(sim.server());
    assert_eq!((stats.actions_evaluated, stats.actions_dropped), (21, 3));
    let outcomes = &heard(sim.client(player)).outcomes;
    assert_eq!(outcomes[13..16], [const { Outcome::Rejected(Rejection::Dropped) }; 3]);
}

#[test]
fn a_client_behind_a_full_link_is_spared_closures_and_pushes_until_it_has_caught_up() {
    let mut sim = evaluated_by_clients();
    sim.server().resource_mut::<AmbitSettings>().push_share = Some(0.5);
let slow = sim.player(distant().with_bandwidth(20_000), AURA);
    let quick = sim.player(distant(), AURA);
    let client = sim.client_entity(slow.0);
    // What the slow client evaluated, and what the server did, when each player acted once.
    let act = |sim: &mut Simulation| {
        let count = |sim: &mut Simulation| {
            [stats(sim.client(slow.0)).actions_evaluated, stats(sim.server()).actions_evaluated]
        };
        let before = count(sim);
        [slow, quick].into_iter().for_each(|player| mint(sim, player));
        sim.run_for(ms(12_000));
        let after = count(sim);
        [after[0] - before[0], after[1] - before[1]]
    };
    assert_eq!(act(&mut sim), [2, 0]);
    post(sim.server(), move |post| post.to_clients(To::Client(client), Blob(vec![0; 100_000])));
    assert_eq!(act(&mut sim), [0, 1]);
    assert_eq!(act(&mut sim), [2, 0]);
    assert_eq!(sim.seen(slow.0, slow.1), Some(&Coins(3)));
}

#[test]
fn the_servers_own_long_frames_do_not_make_it_take_over() {
    let mut sim = evaluated_by_clients();
    let player = sim.player(distant(), AURA);
    for frame in [20, 200] {
        sim.set_frame(ms(frame));
        for _ in 0..20 {
            mint(&mut sim, player);
            sim.step();
        }
    }
    sim.assert_converges();
    let stats = stats(sim.server());
    assert_eq!((stats.closures, stats.actions_dropped), (40, 0));
}
