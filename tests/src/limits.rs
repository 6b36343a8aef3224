//! A client that passes a limit is told so, and the others notice nothing.

use crate::game::*;

/// Runs `abuse` as one player while another plays, and returns the first.
fn beside_a_bystander(
    extra: impl Fn(&mut App) + 'static,
    abuse: impl Fn(&mut Simulation, Player, Entity),
) -> (Simulation, Player) {
    let mut sim = simulate_with(extra);
    let (abuser, avatar) = sim.player(perfect(), AURA);
    let (bystander, own) = sim.player(perfect(), AURA);
    sim.submit(bystander, own, Mint(sim.replica(bystander, own).unwrap()));
    abuse(&mut sim, abuser, avatar);
    sim.run_for(ms(300));
    sim.assert_converges();
    let heard = heard(sim.client(bystander));
    assert_eq!((&heard.outcomes[..], heard.endings.len()), (&[Outcome::Confirmed][..], 0));
    (sim, abuser)
}

fn ending(sim: &mut Simulation, player: Player) -> String {
    heard(sim.client(player)).endings.first().expect("it is still connected").to_string()
}

fn ten_a_second(app: &mut App) {
    app.world_mut().resource_mut::<AmbitSettings>().max_request_rate = 10;
}

#[test]
fn actions_past_the_rate_are_rejected_and_a_flood_ends_the_connection() {
    let submit = |count| {
        move |sim: &mut Simulation, player, avatar| {
            (0..count).for_each(|_| _ = sim.submit(player, avatar, Glide(Vec3::ZERO)))
        }
    };
    let (mut sim, player) = beside_a_bystander(ten_a_second, submit(50));
    let expected =
        [vec![Outcome::Confirmed; 40], vec![Outcome::Rejected(Rejection::TooFast); 10]].concat();
    assert_eq!(heard(sim.client(player)).outcomes, expected);

    let (mut sim, player) = beside_a_bystander(ten_a_second, submit(100));
    assert!(ending(&mut sim, player).contains("`max_request_rate` of 10"));
}

#[test]
fn reliable_messages_past_the_rate_end_the_connection_rather_than_vanish() {
    let (mut sim, player) = beside_a_bystander(ten_a_second, |sim, player, _| {
        (0..50).for_each(|n| {
            post(sim.client(player), move |post| post.to_server(Point(n, Entity::PLACEHOLDER)))
        });
    });
    assert!(ending(&mut sim, player).contains("max_request_rate"));
    assert_eq!(heard(sim.server()).points.len(), 40);
}

#[derive(Serialize, Deserialize)]
enum Nest {
    Text(String),
    Inside(Box<Nest>),
}

impl NetMessage for Nest {}

impl Action for Nest {
    fn footprint(&self, _: &mut Footprint) {}

    fn apply(&self, _: &mut Txn) -> Result<(), Rejection> {
        Ok(())
    }
}

fn nests(app: &mut App) {
    add::<Nest>(app).add_client_message::<Nest>();
    app.world_mut().resource_mut::<AmbitSettings>().max_receive_rate = 10_000;
}

#[test]
fn bytes_past_the_rate_end_the_connection() {
    let (mut sim, player) = beside_a_bystander(nests, |sim, player, _| {
        (0..4).for_each(|_| {
            post(sim.client(player), |post| post.to_server(Nest::Text("x".repeat(16_000))))
        });
    });
    assert!(ending(&mut sim, player).contains("`max_receive_rate` of 10000"));
}

#[test]
fn an_action_that_is_too_deep_or_too_large_is_rejected_by_name() {
    for (depth, length, words) in [(200, 0, "128 deep"), (0, 17_000, "16384 bytes")] {
        let (mut sim, player) = beside_a_bystander(nests, |sim, player, avatar| {
            let nest = (0..depth)
                .fold(Nest::Text("x".repeat(length)), |nest, _| Nest::Inside(Box::new(nest)));
            sim.submit(player, avatar, nest);
        });
        assert_error(sim.client(player), &["Nest", words]);
    }
}

#[test]
fn a_client_that_cannot_keep_up_with_reliable_messages_is_dropped() {
    let (mut sim, player, _) = one_player(AURA);
    sim.tolerate_violations();
    let client = sim.client_entity(player);
    // It goes on speaking, but nothing reaches it.
    sim.hold(player);
    let named = sim.server().spawn(Replicated).id();
    post(sim.server(), move |post| {
        (0..100_000).for_each(|n| post.to_clients(To::Client(client), Point(n, named)))
    });
    sim.run_for(ms(300));
    assert_eq!(sim.server().get::<Away>(client).unwrap().reason, DisconnectReason::TooSlow);
}
