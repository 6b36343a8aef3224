//! Components and entities reach a client.

mod insertion;
mod writes;

use bevy::ecs::entity_disabling::Disabled;

use crate::game::*;

#[test]
fn a_replica_follows_spawn_change_insert_remove_and_despawn() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(1)));
    let replica = sim.replica(player, master).unwrap();
    let marks = |entity: EntityRef| (entity.contains::<Owned>(), entity.contains::<Replica>());
    assert_eq!(marks(sim.server().entity(master)), (true, false));
    assert_eq!(marks(sim.client(player).entity(replica)), (false, true));

    sim.set(master, (Health(2), Label("new".into())));
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Health(2)));
    assert_eq!(sim.seen(player, master), Some(&Label("new".into())));

    sim.server().entity_mut(master).remove::<Health>();
    sim.run_round();
    assert_eq!(sim.seen::<Health>(player, master), None);

    sim.server().despawn(master);
    sim.run_round();
    assert!(sim.client(player).get_entity(replica).is_err());
}

#[test]
fn removing_replicated_despawns_the_replica_and_keeps_the_entity() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(1)));
    sim.server().entity_mut(master).remove::<Replicated>();
    sim.run_round();
    assert_eq!(heard(sim.client(player)).left, 1);
    assert!(sim.server().get::<Owned>(master).is_none());

    sim.set(master, Replicated);
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Health(1)));
    assert_eq!(sim.position(player, master).x, 5.0);
}

#[test]
fn an_entity_is_seen_everywhere_just_while_it_has_no_transform() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(Health(1));
    assert_eq!(sim.seen(player, master), Some(&Health(1)));
    sim.set(master, at(500.0));
    sim.run_round();
    assert_eq!(sim.replica(player, master), None);
    sim.server().entity_mut(master).remove::<Transform>();
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Health(1)));
    assert_eq!(sim.seen::<Transform>(player, master), None);
}

#[test]
fn between_rounds_only_the_net_effect_of_removals_and_insertions_counts() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(1)));
    sim.run_round();
    sim.server().entity_mut(master).remove::<Health>().insert(Coins(3));
    sim.step();
    sim.server().entity_mut(master).insert(Health(9)).remove::<Coins>();
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Health(9)));
    assert_eq!(sim.seen::<Coins>(player, master), None);
}

#[test]
fn the_replica_observer_sees_a_whole_entity() {
    #[derive(Resource, Default)]
    struct Whole(usize);
    let mut sim = simulate_with(|app| {
        app.init_resource::<Whole>().add_observer(
            |add: On<Add, Replica>,
             all: Query<(&Coins, &Transform, &Controlled, &Pivot)>,
             mut whole: ResMut<Whole>| {
                whole.0 += usize::from(all.contains(add.entity));
            },
        );
    });
    let (player, _) = sim.player(perfect(), AURA);
    assert_eq!(sim.client(player).resource::<Whole>().0, 1);
}

#[test]
fn only_its_own_client_hears_of_control_and_zones() {
    let (mut sim, first, avatar) = one_player(AURA);
    let (second, _) = sim.player(perfect(), AURA);
    let private = |sim: &Simulation, player| {
        (
            sim.seen::<Controlled>(player, avatar).is_some(),
            sim.seen::<ConsistencyZones>(player, avatar).is_some(),
        )
    };
    assert_eq!((private(&sim, first), private(&sim, second)), ((true, true), (false, false)));

    let client = sim.client_entity(second);
    sim.set(avatar, ControlledBy(client));
    sim.run_round();
    assert_eq!((private(&sim, first), private(&sim, second)), ((false, true), (true, false)));
}

#[test]
fn a_write_of_the_same_value_and_an_idle_frame_send_nothing() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(1)));
    sim.run_for(ms(2_000));
    let mut frames_with_traffic = 0;
    for _ in 0..100 {
        let before = (sim.bytes_to(player), sim.bytes_from(player));
        sim.set(master, Health(1));
        sim.step();
        frames_with_traffic +=
            usize::from(before != (sim.bytes_to(player), sim.bytes_from(player)));
    }
    // Two pings for the clock, and their answers.
    assert_eq!(frames_with_traffic, 4);
}

#[test]
fn a_value_that_is_repeated_until_acknowledged_changes_the_replica_once() {
    #[derive(Resource, Default)]
    struct Inserts(usize);
    let mut sim = simulate_with(|app| {
        app.init_resource::<Inserts>()
            .add_observer(|_: On<Insert, Label>, mut n: ResMut<Inserts>| n.0 += 1);
    });
    let (player, _) = sim.player(distant(), AURA);
    let master = sim.server().spawn((Replicated, at(5.0), Label("once".into()))).id();
    for health in 0..50 {
        sim.set(master, Health(health));
        sim.step();
    }
    assert_eq!(sim.client(player).resource::<Inserts>().0, 1);
}

#[test]
fn a_component_larger_than_a_datagram_arrives_through_loss() {
    let mut sim = simulate();
    let (player, _) = sim.player(distant().with_loss(0.2), AURA);
    let master = sim.master((at(5.0), Label("a".repeat(1_150))));
    for length in [1_200, 20_000, 3] {
        sim.set(master, Label("b".repeat(length)));
        sim.assert_converges();
        assert_eq!(sim.seen::<Label>(player, master).unwrap().0.len(), length);
    }
}

#[test]
fn a_component_may_require_replicated() {
    #[derive(Component, Debug, PartialEq, Serialize, Deserialize)]
    #[require(Replicated)]
    struct Monster(u32);
    let mut sim = simulate_with(|app| _ = app.replicate::<Monster>());
    let (player, _) = sim.player(perfect(), AURA);
    let monster = sim.master(Monster(1));
    assert_eq!(sim.seen(player, monster), Some(&Monster(1)));
    assert!(
        sim.seen::<Owned>(player, monster).is_none() && heard(sim.client(player)).errors.is_empty()
    );
}

#[test]
fn a_clients_own_masters_are_kept_apart_from_its_replicas() {
    let (mut sim, player, avatar) = one_player(AURA);
    let own = sim.client(player).spawn((Replicated, Coins(0))).id();
    assert_error(sim.client(player), &["on a client", "serving"]);
    sim.set(avatar, Coins(7));
    sim.run_round();
    assert_eq!(sim.seen(player, avatar), Some(&Coins(7)));

    sim.leave(player);
    let world = sim.client(player);
    world.commands().play_offline();
    world.flush();
    Simulation::submit_in(world, own, Mint(own));
    assert_eq!(world.get(own), Some(&Coins(1)));
}

#[test]
fn a_required_component_that_the_master_lacks_stays_off_the_replica() {
    #[derive(Component, Serialize, Deserialize)]
    #[require(Health(100))]
    struct Knight(u32);
    let mut sim = simulate_with(|app| _ = app.replicate::<Knight>());
    let (player, _) = sim.player(perfect(), AURA);
    let knight = sim.master((Knight(0), Health(5)));
    assert_eq!(sim.seen(player, knight), Some(&Health(5)));
    sim.server().entity_mut(knight).remove::<Health>();
    sim.run_round();
    sim.server().get_mut::<Knight>(knight).unwrap().0 = 1;
    let (latecomer, _) = sim.player(perfect(), AURA);
    assert_eq!([player, latecomer].map(|player| sim.seen::<Health>(player, knight)), [None, None]);
}

#[test]
fn a_disabled_master_leaves_and_returns_as_it_then_is() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master((at(5.0), Health(1), Coins(1)));
    sim.server().entity_mut(master).insert((Health(2), Disabled)).remove::<Coins>();
    sim.run_for(ms(300));
    assert_eq!(sim.replica(player, master), None);
    sim.server().entity_mut(master).remove::<Disabled>();
    sim.run_round();
    assert_eq!(
        (sim.seen(player, master), sim.seen::<Coins>(player, master)),
        (Some(&Health(2)), None)
    );
}

#[test]
fn a_value_that_was_refused_for_its_size_is_sent_once_there_is_room() {
    let mut sim = Simulation::new(1, game);
    sim.tolerate_violations();
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master(Diary("x".repeat(600_000)));
    sim.set(master, Label("x".repeat(600_000)));
    sim.run_round();
    assert_error(sim.server(), &["Label", "1 MiB"]);
    sim.server().entity_mut(master).remove::<Diary>();
    sim.run_until(|sim| sim.seen::<Label>(player, master).is_some());
}
