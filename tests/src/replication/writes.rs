//! A game's writes to a client's replicas.

use std::collections::HashMap;

use bevy_ambit::reported_replica_writes;

use crate::game::*;

/// Each kind of write, with the type that it is to.
const WRITES: [(fn(&mut EntityWorldMut), &str); 7] = [
    (|it| it.get_mut::<Health>().unwrap().0 = 99, "Health"),
    (|it| _ = it.insert(Health(99)), "Health"),
    (|it| _ = it.remove::<Health>(), "Health"),
    (|it| _ = it.insert(Coins(5)), "Coins"),
    (|it| it.get_mut::<Transform>().unwrap().translation.y = 3.0, "Transform"),
    (|it| it.get_mut::<Transform>().unwrap().rotate_z(1.0), "Transform"),
    (|it| _ = it.remove::<Transform>(), "Transform"),
];

type State = (Option<Health>, Option<Coins>, Option<Transform>);

fn state(world: &World, entity: Entity) -> State {
    (world.get(entity).cloned(), world.get(entity).cloned(), world.get(entity).copied())
}

/// Returns the replica as it was, as it was written, and a frame later, and the types reported.
fn write_to_replica(
    declare: fn(&mut App),
    write: fn(&mut EntityWorldMut),
) -> ([State; 3], Vec<String>) {
    let mut sim = simulate_with(declare);
    sim.tolerate_violations();
    let (player, _) = sim.player(perfect(), AURA);
    let monster = sim.master((at(5.0).with_scale(Vec3::splat(2.0)), Health(10)));
    let replica = sim.replica(player, monster).unwrap();
    let before = state(sim.client(player), replica);
    let (send, receive) = std::sync::mpsc::channel();
    let once = move |world: &mut World| {
        write(&mut world.entity_mut(replica));
        send.send(state(world, replica)).unwrap();
    };
    sim.client(player).resource_mut::<Schedules>().add_systems(Update, once.run_if(run_once));
    sim.step();
    let written = receive.try_recv().unwrap();
    let world = sim.client(player);
    ([before, written, state(world, replica)], reported_replica_writes(world))
}

#[test]
fn a_write_to_a_replica_is_reported_and_stays() {
    for (write, name) in WRITES {
        let ([before, written, after], reported) = write_to_replica(|_| {}, write);
        assert!(after == written && after != before, "{after:?}");
        assert_eq!(reported, [name]);
    }
}

#[test]
fn a_declared_override_stays_and_is_not_reported() {
    fn allow(app: &mut App) {
        app.allow_replica_writes::<Health>()
            .allow_replica_writes::<Coins>()
            .allow_replica_writes::<Transform>();
    }
    for (write, _) in WRITES {
        let ([_, written, after], reported) = write_to_replica(allow, write);
        assert_eq!((after, reported), (written, Vec::new()));
    }
}

#[test]
fn a_write_is_undone_in_its_frame_if_the_game_asks() {
    fn undo(app: &mut App) {
        app.undo_replica_writes::<Health>()
            .undo_replica_writes::<Coins>()
            .undo_replica_writes::<Transform>();
    }
    for (write, name) in WRITES {
        let ([before, _, after], reported) = write_to_replica(undo, write);
        assert_eq!((after, reported), (before, vec![name.to_owned()]));
    }
}

#[test]
fn every_write_is_undone_to_the_servers_latest_value_even_an_observers() {
    let mut sim = simulate_with(|app| _ = app.undo_replica_writes::<Health>());
    let (player, _) = sim.player(perfect(), AURA);
    sim.client(player).add_observer(|add: On<Add, Health>, mut all: Query<&mut Health>| {
        all.get_mut(add.entity).unwrap().0 = 99;
    });
    let monster = sim.master((at(5.0), Health(10)));
    sim.set(monster, Health(7));
    sim.assert_converges();
    let replica = sim.replica(player, monster).unwrap();
    for _ in 0..3 {
        sim.client(player).entity_mut(replica).insert(Health(99));
        sim.step();
        assert_eq!(sim.seen(player, monster), Some(&Health(7)));
    }
}

#[test]
fn ambits_own_writes_grants_predictions_and_unchanged_values_are_not_reported() {
    #[derive(Component, Serialize, Deserialize)]
    struct Bag(HashMap<u32, u32>);

    fn touch_all(mut all: Query<AnyOf<(&mut Bag, &mut Health, &mut Transform)>, With<Replica>>) {
        for (bag, health, place) in &mut all {
            _ = (bag.map(Mut::into_inner), health.map(Mut::into_inner), place.map(Mut::into_inner));
        }
    }
    fn steer(mut granted: Query<(&mut Health, &mut Transform), With<Granted>>) {
        for (mut health, mut place) in &mut granted {
            health.0 += 1;
            place.translation.y += 0.1;
            place.rotate_z(0.1);
        }
    }

    let mut sim = simulate_with(|app| {
        app.replicate::<Bag>().add_systems(Update, (touch_all, steer).chain());
    });
    let (player, avatar) = sim.player(distant().with_loss(0.1), AURA);
    let grant = Grant::to(sim.client_entity(player)).of::<Health>().of::<Motion>().of::<Pose>();
    let ball = sim.master((at(1.0), Health(0)));
    let bag = Bag((0..20).map(|key| (key, key)).collect());
    let walker = sim.master((at(5.0), Health(0), Coins(3), bag, Target(ball)));
    sim.set(ball, grant);
    for round in 0..20 {
        let turned = at(round as f32).with_rotation(Quat::from_rotation_y(round as f32));
        sim.set(walker, (Health(round), turned, Drift(Vec3::Y)));
        let purse = sim.replica(player, walker).unwrap();
        sim.submit(player, avatar, Take(purse));
        sim.submit(player, avatar, Glide(Vec3::X * (round % 3) as f32));
        sim.submit(player, avatar, PutDown(Vec3::X));
        sim.run_round();
    }
    sim.server().entity_mut(ball).remove::<Grant>();
    sim.server().entity_mut(walker).remove::<(Health, Transform)>();
    sim.run_for(ms(1_000));
    sim.server().despawn(ball);
    sim.run_for(ms(1_000));
    assert_eq!(reported_replica_writes(sim.client(player)), [""; 0]);
}
