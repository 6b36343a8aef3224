//! Messages about an entity that is despawned just after them, or in the same frame.

use super::{kill, lossy, mortal_game};
use crate::game::*;

/// Each [`Point`] that `Update` has read, with its entity and whether that still existed.
#[derive(Resource, Default)]
struct Read(Vec<(u32, Entity, bool)>);

#[derive(Serialize, Deserialize)]
struct Flash(Entity);

impl NetMessage for Flash {
    const RELIABLE: bool = false;

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

fn talkative_game(app: &mut App) {
    let read = |mut points: MessageReader<FromServer<Point>>,
                mut flashes: MessageReader<FromServer<Flash>>,
                entities: Query<(), With<Health>>,
                mut read: ResMut<Read>| {
        let points = points.read().map(|point| (point.0, point.1));
        for (number, entity) in points.chain(flashes.read().map(|flash| (0, flash.0))) {
            read.0.push((number, entity, entities.contains(entity)));
        }
    };
    mortal_game(app);
    app.add_server_message::<Flash>().init_resource::<Read>().add_systems(Update, read);
}

fn hosted(seed: u64) -> Simulation {
    let mut sim = watched(Simulation::hosted(seed, talkative_game));
    let world = sim.server();
    let host = world.query_filtered::<Entity, With<LocalClient>>().single(world).unwrap();
    sim.master((at(0.0), Pivot::of(host), ConsistencyZones::new([Zone::within(100.0)])));
    sim
}

fn read(world: &mut World) -> Vec<(u32, Entity, bool)> {
    std::mem::take(&mut world.resource_mut::<Read>().0)
}

fn point_at(sim: &mut Simulation, number: u32, entity: Entity) {
    post(sim.server(), move |post| post.to_clients(To::Seeing(entity), Point(number, entity)));
}

#[test]
fn a_message_in_the_frame_of_a_despawn_names_a_replica_that_still_exists() {
    for link in [perfect(), lossy()] {
        let mut sim = hosted(1);
        let (player, _) = sim.player(link, AURA);
        for number in 0..10 {
            let barrel = sim.master((at(5.0), Health(10)));
            let replica = sim.replica(player, barrel).unwrap();
            // In each frame of a round, both before the despawn and after it.
            sim.run_round();
            sim.run_for(ms(20) * (number / 2));
            if number % 2 == 0 {
                point_at(&mut sim, number, barrel);
                kill(&mut sim, barrel);
            } else {
                kill(&mut sim, barrel);
                point_at(&mut sim, number, barrel);
            }
            sim.run_until(|sim| sim.client(player).get_entity(replica).is_err());
            sim.run_for(ms(100));
            assert_eq!(read(sim.client(player)), [(number, replica, true)]);
            assert_eq!(read(sim.server()), [(number, barrel, false)]);
        }
        assert_eq!(heard(sim.server()).errors, [""; 0]);
    }
}

#[test]
fn a_despawn_waits_for_a_fixed_tick_to_read_the_message() {
    let mut sim = hosted(1);
    let (player, _) = sim.player(perfect(), AURA);
    sim.set_frame(ms(4));
    let barrels = [(); 25].map(|()| sim.master((at(5.0), Health(10))));
    let replicas = barrels.map(|barrel| sim.replica(player, barrel));
    for (number, barrel) in (0..).zip(barrels) {
        point_at(&mut sim, number, barrel);
        kill(&mut sim, barrel);
        sim.step();
    }
    sim.run_for(ms(300));
    assert_eq!(heard(sim.client(player)).points, Vec::from_iter((0..).zip(replicas)));
}

#[test]
fn a_despawn_waits_for_a_message_that_waits_behind_another() {
    for seed in 0..5 {
        let mut sim = hosted(seed);
        let (player, _) = sim.player(lossy(), AURA);
        let monster = sim.master((at(5.0), Health(10)));
        let replica = sim.replica(player, monster).unwrap();
        let loot = sim.server().spawn((Replicated, at(5.0), Health(1))).id();
        point_at(&mut sim, 1, loot);
        point_at(&mut sim, 2, monster);
        kill(&mut sim, monster);
        sim.run_until(|sim| sim.client(player).get_entity(replica).is_err());
        let loot = sim.replica(player, loot).unwrap();
        assert_eq!(read(sim.client(player)), [(1, loot, true), (2, replica, true)]);
    }
}

#[test]
fn a_message_about_an_entity_that_no_round_has_seen_reaches_those_who_would_have() {
    for (seed, link) in (0..).zip([perfect(), lossy(), lossy(), lossy()]) {
        let mut sim = hosted(seed);
        let [(near, _), (far, far_avatar)] = [(); 2].map(|()| sim.player(link, AURA));
        sim.set(far_avatar, at(1_000.0));
        sim.assert_converges();
        sim.run_round();
        let left_before = heard(sim.client(near)).left;
        let spark = sim.server().spawn((Replicated, at(5.0), Health(10))).id();
        let hidden = sim.server().spawn((Replicated, at(5.0), Health(10), Cloaked)).id();
        for (number, entity) in [(1, spark), (2, hidden)] {
            point_at(&mut sim, number, entity);
            kill(&mut sim, entity);
        }
        sim.run_until(|sim| heard(sim.client(near)).left > left_before);
        sim.run_for(ms(2_000));
        assert!(matches!(read(sim.client(near))[..], [(1, _, true)]));
        assert_eq!(heard(sim.client(near)).left, left_before + 1);
        assert_eq!(read(sim.client(far)), []);
        assert_eq!(read(sim.server()), [(1, spark, false)]);
    }
}

#[test]
fn a_despawn_observer_can_send_a_message_about_its_entity() {
    let mut sim = hosted(1);
    sim.server().add_observer(|despawn: On<Despawn, Health>, mut post: Post| {
        post.to_clients(To::Seeing(despawn.entity), Point(1, despawn.entity));
    });
    let (player, _) = sim.player(perfect(), AURA);
    let mount = sim.master((at(5.0), Health(10)));
    let rider = sim.master((at(0.0), Health(10), ChildOf(mount)));
    let replicas = [mount, rider].map(|master| (1, sim.replica(player, master).unwrap(), true));
    sim.server().despawn(mount);
    sim.run_for(ms(300));
    assert_eq!(read(sim.client(player)), replicas);
}

#[test]
fn an_unreliable_message_that_a_despawn_overtakes_names_the_entity_that_the_replica_had() {
    let mut sim = hosted(1);
    sim.tolerate_violations();
    let (player, _) = sim.player(perfect(), AURA);
    let barrel = sim.master((at(5.0), Health(10)));
    let replica = sim.replica(player, barrel).unwrap();
    sim.run_round();
    sim.hold(player);
    post(sim.server(), move |post| post.to_clients(To::Seeing(barrel), Flash(barrel)));
    kill(&mut sim, barrel);
    sim.step();
    let late = sim.release(player);
    sim.run_for(ms(300));
    for packet in late {
        sim.deliver(player, packet);
    }
    sim.step();
    assert_eq!(read(sim.client(player)), [(0, replica, false)]);
}
