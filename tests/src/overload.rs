//! When a client's link, or the server, cannot keep up.

use bevy_ambit::SimulatedWorkTime;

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

/// Runs the server for `seconds`, with frames that each take `work` milliseconds of its processor.
fn work_for(
    sim: &mut Simulation,
    seconds: u64,
    work: u64,
    mut each_frame: impl FnMut(&mut Simulation),
) {
    let frame = work.max(20);
    sim.set_frame(ms(frame));
    sim.server().insert_resource(GameWork(work));
    for _ in 0..seconds * 1_000 / frame {
        each_frame(sim);
        sim.step();
    }
}

#[derive(Resource, Default)]
struct GameWork(u64);

/// Each `Mint` takes the server 20 ms.
fn with_work(app: &mut App) {
    let work =
        |game: Res<GameWork>, mut time: If<ResMut<SimulatedWorkTime>>| time.0.0 += ms(game.0);
    app.init_resource::<GameWork>().add_systems(Update, work).add_observer(
        |_: On<ActionApplied<Mint>>, time: Option<ResMut<SimulatedWorkTime>>| {
            time.into_iter().for_each(|mut time| time.0 += ms(20));
        },
    );
}

#[test]
fn an_overloaded_server_says_so_loosens_only_the_outer_zones_if_it_may_and_recovers() {
    for max_loosening in [0.0, 3.0] {
        let mut sim = simulate_with(with_work);
        sim.skip_checks();
        sim.server().init_resource::<SimulatedWorkTime>();
        sim.server().resource_mut::<AmbitSettings>().max_loosening = max_loosening;
        let (player, _) =
            sim.player(perfect(), &[Zone::within(10.0), Zone::within(20.0).time(ms(500))]);
        let props = [5.0, 15.0].map(|x| sim.master((at(x), Health(0))));
        sim.run_round();
        // The most milliseconds that each prop's replica is behind.
        let lags = |sim: &mut Simulation, seconds, work| {
            let mut worst = [0; 2];
            work_for(sim, seconds, work, |sim| {
                let now = sim.server().resource::<WorldClock>().now().as_millis() as i32;
                for (worst, prop) in worst.iter_mut().zip(props) {
                    *worst = (now - sim.seen::<Health>(player, prop).unwrap().0).max(*worst);
                    sim.set(prop, Health(now));
                }
            });
            worst
        };
        // A hitch is not overload.
        work_for(&mut sim, 1, 900, |_| {});
        lags(&mut sim, 3, 5);
        assert!(!stats(sim.server()).is_overloaded);

        lags(&mut sim, 7, 200);
        let [inner, outer] = lags(&mut sim, 5, 200);
        assert!(stats(sim.server()).is_overloaded);
        assert_eq!(stats(sim.server()).loosening, max_loosening);
        let expected = if max_loosening == 0.0 { 0..=800 } else { 1_800..=2_400 };
        assert!(inner <= 200 && expected.contains(&outer), "{inner} and {outer}");

        lags(&mut sim, 9, 5);
        assert!(!stats(sim.server()).is_overloaded);
        assert!(lags(&mut sim, 2, 5)[1] <= 520);
        assert_eq!(sim.role(player), Role::Client);
    }
}

#[test]
fn a_frame_drops_the_actions_that_it_has_no_time_for_and_their_clients_are_told() {
    let mut sim = simulate_with(with_work);
    sim.server().init_resource::<SimulatedWorkTime>();
    let player = sim.player(perfect(), AURA);
    // A frame's actions would take a second.
    work_for(&mut sim, 5, 200, |sim| (0..50).for_each(|_| mint(sim, player)));
    work_for(&mut sim, 5, 5, |_| {});
    sim.assert_converges();
    let &AmbitStats { actions_dropped, is_overloaded, .. } = stats(sim.server());
    assert!((800..1_000).contains(&actions_dropped) && !is_overloaded, "{actions_dropped}");
    assert_eq!(stats(sim.client(player.0)).actions_rejected, actions_dropped);
    assert_eq!(sim.seen(player.0, player.1), Some(&Coins(25 * 50 - actions_dropped as u32)));
}

#[test]
fn in_virtual_time_no_frame_is_long_enough_to_overload_a_server() {
    let mut sim = simulate_with(|app| {
        app.add_systems(Update, (|| std::thread::sleep(ms(250))).run_if(serving));
    });
    sim.set_frame(ms(1_000));
    sim.run_for(ms(4_000));
    assert!(!stats(sim.server()).is_overloaded);
}
