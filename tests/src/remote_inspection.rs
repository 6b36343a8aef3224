//! A remote overlay gets what the game's rule allows it, and nothing else.

use bevy_ambit::inspect::{
    Access, RemoteInspectionPlugin,
    overlay_support::{Budgets, Edits, RemoteServer, Report, ZoneEdit},
};

use crate::game::*;

#[derive(Component)]
struct Allowed(Access);

fn simulate_inspected() -> Simulation {
    let rule = |world: &World, client| {
        world.get::<Allowed>(client).map_or(Access::None, |allowed| allowed.0)
    };
    simulate_with(move |app| _ = app.add_plugins(RemoteInspectionPlugin::new(rule)))
}

fn allow(sim: &mut Simulation, player: Player, access: Access) {
    let client = sim.client_entity(player);
    sim.set(client, Allowed(access));
}

/// Keeps the overlay open for a while, and returns the last report.
fn look(sim: &mut Simulation, player: Player) -> Option<Report> {
    let mut last = None;
    for _ in 0..250 {
        let mut server = sim.client(player).resource_mut::<RemoteServer>();
        server.is_wanted = true;
        last = server.report.take().or(last);
        sim.step();
    }
    last
}

/// Asks for wider zones and a budget, as a modified client could whatever its access. Returns what the server then has.
fn tune(sim: &mut Simulation, player: Player, avatar: Entity) -> (f32, Option<u64>) {
    let zones = ZoneEdit { pivot: None, zones: ConsistencyZones::new([Zone::within(700.0)]) };
    let budgets = Budgets { client: Some(90_000), ..default() };
    sim.client(player).resource_mut::<RemoteServer>().edits =
        Edits { zones: Some(zones), budgets: Some(budgets) };
    sim.run_for(ms(2_000));
    let server = sim.server();
    (
        server.get::<ConsistencyZones>(avatar).unwrap().zones()[0].radius,
        server.resource::<AmbitSettings>().client_budget,
    )
}

#[test]
fn by_default_nobody_reads_or_changes_anything() {
    let mut sim = simulate_with(|app| _ = app.add_plugins(RemoteInspectionPlugin::default()));
    let (player, avatar) = sim.player(perfect(), AURA);
    assert!(look(&mut sim, player).is_none());
    assert_eq!(tune(&mut sim, player, avatar), (100.0, None));
}

#[test]
fn a_reader_sees_any_players_side_over_a_bad_link_and_changes_nothing() {
    let mut sim = simulate_inspected();
    let (reader, avatar) = sim.player(distant().with_loss(0.1), AURA);
    let (other, _) = sim.player(perfect(), &[Zone::within(300.0)]);
    let far = sim.master(at(200.0));
    let far = *sim.server().get::<NetId>(far).unwrap();
    allow(&mut sim, reader, Access::Read);

    let own = look(&mut sim, reader).unwrap();
    assert!(own.view.clients.len() == 2 && own.stats.rounds > 0);
    assert!(!own.view.replicas.contains_key(&far) && own.view.unseen.len() == 1);

    let subject = sim.client_entity(other);
    sim.client(reader).resource_mut::<RemoteServer>().subject = Some(subject);
    let view = look(&mut sim, reader).unwrap().view;
    assert_eq!((view.subject, view.pivots[0].2.zones()[0].radius), (Some(subject), 300.0));
    assert!(view.replicas.contains_key(&far));

    assert_eq!(tune(&mut sim, reader, avatar), (100.0, None));
    assert!(look(&mut sim, other).is_none());
}

#[test]
fn a_tuner_changes_zones_and_budgets_and_is_shut_out_once_the_rule_says_so() {
    let mut sim = simulate_inspected();
    let (tuner, avatar) = sim.player(distant(), AURA);
    allow(&mut sim, tuner, Access::Tune);
    assert!(look(&mut sim, tuner).is_some());
    assert_eq!(tune(&mut sim, tuner, avatar), (700.0, Some(90_000)));

    allow(&mut sim, tuner, Access::None);
    sim.client(tuner).resource_mut::<RemoteServer>().report = None;
    assert!(look(&mut sim, tuner).is_none());
}

#[test]
fn a_closed_overlay_costs_no_bytes() {
    let bytes = |mut sim: Simulation| {
        let (player, _) = sim.player(perfect(), AURA);
        allow(&mut sim, player, Access::Tune);
        sim.run_for(ms(2_000));
        let before = stats(sim.server()).payload_bytes_sent;
        sim.run_for(ms(5_000));
        stats(sim.server()).payload_bytes_sent - before
    };
    assert_eq!(bytes(simulate_inspected()), bytes(simulate()));
}
