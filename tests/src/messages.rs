//! A game's messages, both ways.

use crate::game::*;

fn numbers(world: &World) -> Vec<u32> {
    heard(world).points.iter().map(|point| point.0).collect()
}

#[test]
fn numbered_messages_at_240_frames_are_read_in_fixed_update_once_each_and_in_order() {
    let mut sim = simulate();
    let (player, avatar) =
        sim.player(distant().with_loss(0.2).with_jitter(ms(50)).with_duplication(0.2), AURA);
    let replica = sim.replica(player, avatar).unwrap();
    sim.set_frame(std::time::Duration::from_secs(1) / 240);
    for number in 0..480 {
        // Some must wait for their entity, and the rest for those.
        let named = if number % 50 == 0 { sim.server().spawn(Replicated).id() } else { avatar };
        post(sim.server(), move |post| post.to_clients(To::All, Point(number, named)));
        post(sim.client(player), move |post| post.to_server(Point(number, replica)));
        sim.step();
    }
    sim.run_for(ms(4_000));
    assert_eq!(numbers(sim.client(player)), Vec::from_iter(0..480));
    assert_eq!(
        heard(sim.server()).points,
        Vec::from_iter((0..480).map(|number| (number, Some(avatar))))
    );
}

#[test]
fn a_message_naming_a_new_entity_is_delivered_once_after_its_replica() {
    for seed in 0..8 {
        let mut sim = watched(Simulation::new(seed, game));
        let (player, _) = sim.player(distant().with_loss(0.3), AURA);
        let [spawned, far] = [5.0, 500.0].map(|x| sim.server().spawn((Replicated, at(x))).id());
        post(sim.server(), move |post| post.to_clients(To::All, Point(1, spawned)));
        post(sim.server(), move |post| post.to_clients(To::All, Point(2, far)));
        sim.run_until(|sim| heard(sim.client(player)).points.len() == 2);
        sim.run_for(ms(1_000));
        let replica = sim.replica(player, spawned).unwrap();
        assert_eq!(heard(sim.client(player)).points, [(1, Some(replica)), (2, None)]);
    }
}

#[test]
fn a_message_waits_for_an_entity_that_has_just_come_into_range_and_otherwise_leaves_at_once() {
    let (mut sim, player, _) = one_player(AURA);
    let master = sim.master(at(500.0));
    sim.set(master, at(5.0));
    post(sim.server(), move |post| post.to_clients(To::All, Point(1, master)));
    sim.run_for(ms(200));
    sim.run_round();
    post(sim.server(), move |post| post.to_clients(To::All, Point(2, master)));
    sim.step();
    let replica = sim.replica(player, master);
    assert_eq!(heard(sim.client(player)).points, [(1, replica), (2, replica)]);
}

#[test]
fn each_kind_of_recipient_picks_the_right_players_the_hosts_own_included() {
    let mut sim = watched(Simulation::hosted(1, game));
    let world = sim.server();
    let host = world.query_filtered::<Entity, With<LocalClient>>().single(world).unwrap();
    sim.master((at(0.0), Pivot::of(host), ConsistencyZones::new([Zone::within(100.0)])));
    let (near, _) = sim.player(perfect(), AURA);
    let (far, far_avatar) = sim.player(perfect(), AURA);
    sim.set(far_avatar, at(1_000.0));
    let landmark = sim.master(at(5.0));
    let newcomer = sim.server().spawn((Replicated, at(990.0))).id();
    let client = sim.client_entity(near);
    let recipients = [
        To::All,
        To::Client(client),
        To::AllExcept(client),
        To::Seeing(landmark),
        To::Seeing(newcomer),
        To::Near(Vec3::X * 950.0, Layer(0)),
        To::Near(Vec3::ZERO, Layer(1)),
    ];
    for (number, to) in (0..).zip(recipients) {
        post(sim.server(), move |post| post.to_clients(to, Point(number, Entity::PLACEHOLDER)));
    }
    sim.server().despawn(landmark);
    sim.run_for(ms(400));
    assert_eq!(numbers(sim.client(near)), [0, 1, 3]);
    assert_eq!(numbers(sim.client(far)), [0, 2, 4, 5]);
    assert_eq!(numbers(sim.server()), [0, 2, 3]);

    post(sim.server(), move |post| post.to_server(Point(9, far_avatar)));
    sim.step();
    assert_eq!(heard(sim.server()).points.last(), Some(&(9, Some(far_avatar))));
}

#[derive(Serialize, Deserialize)]
struct Spark(Vec<u8>);

impl NetMessage for Spark {
    const RELIABLE: bool = false;
}

#[derive(Serialize, Deserialize)]
pub struct Blob(pub Vec<u8>);

impl NetMessage for Blob {}

#[derive(Resource, Default)]
pub struct Sizes(pub Vec<usize>);

pub fn with_sparks_and_blobs() -> Simulation {
    simulate_with(|app| {
        let read = |mut down: MessageReader<FromServer<Spark>>,
                    mut up: MessageReader<FromClient<Spark>>,
                    mut blobs: MessageReader<FromServer<Blob>>,
                    mut sizes: ResMut<Sizes>| {
            sizes.0.extend(
                down.read().map(|spark| spark.0.len()).chain(up.read().map(|spark| spark.0.len())),
            );
            sizes.0.extend(blobs.read().map(|blob| blob.0.len()));
        };
        app.add_server_message::<Spark>()
            .add_client_message::<Spark>()
            .add_server_message::<Blob>();
        app.init_resource::<Sizes>().add_systems(Update, read);
    })
}

#[test]
fn unreliable_messages_are_not_repeated() {
    let mut sim = with_sparks_and_blobs();
    let player = sim.join(perfect().with_loss(0.3));
    for _ in 0..200 {
        post(sim.server(), |post| post.to_clients(To::All, Spark(vec![0; 1_100])));
        post(sim.client(player), |post| post.to_server(Spark(vec![0; 1_100])));
        sim.step();
    }
    sim.run_for(ms(1_000));
    for arrived in
        [sim.server().resource::<Sizes>().0.len(), sim.client(player).resource::<Sizes>().0.len()]
    {
        assert!((115..165).contains(&arrived), "{arrived}");
    }
}

#[test]
fn a_message_that_cannot_go_is_named() {
    let sends: [(fn(&mut Post), &[&str]); 4] = [
        (|post| post.to_server(Blob(Vec::new())), &["Blob", "add_client_message::<Blob>()"]),
        (|post| post.to_server(Spark(vec![0; 1_200])), &["Spark", "make it reliable"]),
        (|post| post.to_clients(To::All, Blob(Vec::new())), &["only while `serving`"]),
        (|post| post.to_server(Spark(Vec::new())), &["only while `playing`"]),
    ];
    for (nth, (send, words)) in sends.into_iter().enumerate() {
        let mut sim = with_sparks_and_blobs();
        let player = sim.join(perfect());
        let world = if nth == 3 { sim.server() } else { sim.client(player) };
        post(world, send);
        assert_error(world, words);
    }
}

#[test]
fn a_message_waits_for_an_entity_that_was_spawned_just_too_late_for_a_round() {
    let mut sim = simulate_with(|app| {
        let announce = |clients: Query<&Pivot>,
                        mut number: Local<u32>,
                        mut commands: Commands,
                        mut post: Post| {
            if !clients.is_empty() && *number < 20 {
                let entity = commands.spawn((Replicated, at(1.0))).id();
                post.to_clients(To::Seeing(entity), Point(*number, entity));
                *number += 1;
            }
        };
        let late =
            announce.run_if(serving).after(AmbitSystems::DetectChanges).before(AmbitSystems::Send);
        app.add_systems(PostUpdate, late);
    });
    sim.tolerate_violations();
    let (player, _) = sim.player(perfect(), AURA);
    sim.run_for(ms(1_000));
    assert_eq!(
        heard(sim.client(player)).points.iter().filter(|point| point.1.is_some()).count(),
        20
    );
}
