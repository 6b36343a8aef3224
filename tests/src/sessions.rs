//! Joining and leaving.

use bevy_ambit_testing::headless_app;

use crate::game::*;

#[test]
fn leaving_clears_both_sides() {
    let (mut sim, player, avatar) = one_player(AURA);
    let scenery = sim.master(at(5.0));
    sim.leave(player);
    sim.run_for(ms(100));
    assert!(sim.server().get_entity(avatar).is_err() && sim.server().get_entity(scenery).is_ok());
    assert_eq!(heard(sim.server()).departures, [DisconnectReason::ClosedByPeer]);
    let world = sim.client(player);
    assert_eq!(
        world.query_filtered::<(), Or<(With<Replica>, With<Client>)>>().iter(world).len(),
        0
    );
    assert_eq!(
        (*world.resource::<Role>(), &heard(world).endings[..]),
        (Role::Idle, &[DisconnectReason::Requested][..])
    );
}

#[test]
fn a_game_can_keep_what_a_departing_client_controlled() {
    let (mut sim, player, avatar) = one_player(AURA);
    sim.server().add_observer(move |_: On<ClientLeft>, mut commands: Commands| {
        commands.entity(avatar).remove::<ControlledBy>();
    });
    sim.leave(player);
    sim.run_for(ms(100));
    assert!(sim.server().get::<Owned>(avatar).is_some());
}

#[test]
fn despawning_a_client_disconnects_it() {
    let (mut sim, player, _) = one_player(AURA);
    let client = sim.client_entity(player);
    sim.server().despawn(client);
    sim.run_for(ms(100));
    assert_eq!(heard(sim.client(player)).endings, [DisconnectReason::ClosedByPeer]);
}

#[test]
fn a_full_server_says_so_and_has_room_after_a_departure() {
    let (mut sim, first, _) = one_player(AURA);
    sim.server().resource_mut::<AmbitSettings>().max_clients = 1;
    let second = sim.dial(perfect(), |_| {});
    sim.run_for(ms(500));
    assert_error(sim.client(second), &["it is full", "max_clients"]);
    sim.leave(first);
    sim.join(perfect());
}

#[test]
fn an_observer_may_end_the_session_while_replicas_are_being_applied() {
    let (mut sim, player, _) = one_player(AURA);
    sim.client(player)
        .add_observer(|_: On<Add, Health>, mut commands: Commands| commands.disconnect());
    (0..3).for_each(|_| _ = sim.server().spawn((Replicated, Health(1))));
    sim.run_round();
    let heard = heard(sim.client(player));
    assert_eq!((heard.entered, heard.left, heard.endings.len()), (4, 4, 1));
}

#[test]
fn an_offline_game_can_stop_and_start_again() {
    let mut app = headless_app(game);
    let world = app.world_mut();
    let purse = world.spawn((Replicated, Coins(0))).id();
    for _ in 0..2 {
        Simulation::submit_in(world, purse, Mint(purse));
        world.commands().play_offline();
        world.flush();
        Simulation::submit_in(world, purse, Mint(purse));
        world.commands().disconnect();
        world.flush();
    }
    assert_eq!(world.get(purse), Some(&Coins(2)));
    assert_eq!(
        heard(world).outcomes[..2],
        [Outcome::Rejected(Rejection::NotConnected), Outcome::Confirmed]
    );
    assert_eq!((heard(world).departures.len(), heard(world).endings.len()), (2, 2));
}

#[test]
fn an_app_that_has_served_for_longer_than_its_next_server_can_serve_again() {
    let mut sim = simulate();
    sim.skip_checks();
    let player = sim.join(perfect());
    let play_alone = |sim: &mut Simulation, frames| {
        sim.leave(player);
        sim.run_for(ms(500));
        let world = sim.client(player);
        world.commands().play_offline();
        world.run_schedule(Main);
        let me = world.query_filtered::<Entity, With<Client>>().single(world).unwrap();
        world.spawn((Replicated, at(0.0), Pivot::of(me), ConsistencyZones::new(AURA.to_vec())));
        (0..frames).for_each(|_| world.run_schedule(Main));
        world.resource::<WorldClock>().now()
    };
    let first = play_alone(&mut sim, 1_000);
    sim.leave(player);
    sim.run_for(ms(500));
    sim.rejoin(player, perfect());
    assert!(play_alone(&mut sim, 50) < first);
}
