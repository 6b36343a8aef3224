//! A client writes what it has been granted, and the server has the last word.

use crate::game::*;

/// Two players on slow links, and a ball that the first has been granted.
fn ball_game(extra: impl Fn(&mut App) + 'static) -> (Simulation, [Player; 2], Entity) {
    let mut sim = simulate_with(move |app| extra(app.add_plugins(TransformPlugin)));
    let players = [(); 2].map(|()| sim.player(distant(), &[Zone::everywhere()]).0);
    let ball = sim.master((at(0.0), Health(0), Coins(0)));
    grant(&mut sim, ball, players[0]);
    sim.run_until(|sim| sim.seen::<Granted>(players[0], ball).is_some());
    (sim, players, ball)
}

fn grant(sim: &mut Simulation, master: Entity, player: Player) {
    let client = sim.client_entity(player);
    sim.set(master, Grant::to(client).of::<Motion>().of::<Pose>().of::<Health>());
}

fn write(sim: &mut Simulation, player: Player, master: Entity, components: impl Bundle) {
    let replica = sim.replica(player, master).unwrap();
    sim.client(player).entity_mut(replica).insert(components);
}

#[test]
fn a_clients_writes_reach_everyone_and_their_echo_does_not_disturb_it() {
    let (mut sim, [writer, onlooker], ball) = ball_game(|_| {});
    sim.set_link(writer, distant().with_loss(0.2));
    write(&mut sim, writer, ball, (Drift(Vec3::X * 10.0), Coins(99)));
    for health in 1..=100 {
        write(&mut sim, writer, ball, Health(health));
        sim.step();
        assert_eq!(sim.seen(writer, ball), Some(&Health(health)));
        assert!((sim.position(writer, ball).x - health as f32 * 0.2).abs() < 1e-3);
    }
    let turned =
        sim.seen::<Transform>(writer, ball).unwrap().with_rotation(Quat::from_rotation_z(1.0));
    write(&mut sim, writer, ball, (Drift(Vec3::ZERO), Coins(0), turned));
    sim.assert_converges();
    sim.run_for(ms(1_000));
    let seen = sim.seen::<Transform>(onlooker, ball).unwrap();
    assert!(
        (seen.translation.x - 20.0).abs() < 0.01
            && seen.rotation.abs_diff_eq(turned.rotation, 1e-4)
    );
    assert_eq!(sim.seen(onlooker, ball), Some(&Health(100)));
}

#[test]
fn only_the_granted_client_and_components_are_heard() {
    let (mut sim, [writer, onlooker], ball) = ball_game(|_| {});
    sim.tolerate_violations();
    write(&mut sim, writer, ball, Coins(99));
    write(&mut sim, onlooker, ball, Health(99));
    sim.run_for(ms(1_000));
    assert_eq!(
        sim.server().entity(ball).components::<(&Coins, &Health)>(),
        (&Coins(0), &Health(0))
    );
}

#[test]
fn the_server_can_correct_or_refuse_each_write() {
    let (mut sim, [writer, onlooker], ball) = ball_game(|app| {
        app.add_observer(|mut write: On<ClientWrite<Health>>| match write.value.0 {
            ..0 => write.refuse(),
            health => write.value.0 = health.min(10),
        });
    });
    for (written, kept) in [(5, 5), (50, 10), (60, 10), (-1, 10), (7, 7)] {
        write(&mut sim, writer, ball, Health(written));
        sim.run_for(ms(700));
        assert_eq!(
            [writer, onlooker].map(|player| sim.seen(player, ball)),
            [Some(&Health(kept)); 2]
        );
    }
}

#[test]
fn a_speed_check_holds_a_client_back() {
    let (mut sim, [writer, _], ball) = ball_game(|app| {
        app.add_observer(
            |mut write: On<ClientWrite<Motion>>, old: Query<&Motion>, clock: Res<WorldClock>| {
                let was = old.get(write.entity).unwrap().position_at(clock.now());
                if write.value.position_at(clock.now()).distance(was) > 5.0 {
                    write.value = write.value.through(was, Vec3::ZERO, clock.now()).unwrap();
                }
            },
        );
    });
    write(&mut sim, writer, ball, at(400.0));
    sim.run_for(ms(700));
    assert_eq!(sim.position(writer, ball).x, 0.0);
    write(&mut sim, writer, ball, at(3.0));
    sim.run_for(ms(700));
    assert_eq!(sim.server().get::<Transform>(ball).unwrap().translation.x, 3.0);
}

#[test]
fn a_systems_write_wins_over_those_on_their_way_and_the_client_goes_on_from_it() {
    let (mut sim, [writer, _], ball) = ball_game(|_| {});
    write(&mut sim, writer, ball, Drift(Vec3::X * 10.0));
    for frame in 0..100 {
        if frame == 41 {
            sim.set(ball, Health(1_000));
            sim.server().commands().entity(ball).teleport(Vec3::Y * 500.0);
            sim.server().flush();
        }
        let health = sim.seen::<Health>(writer, ball).unwrap().0;
        write(&mut sim, writer, ball, Health(health + 1));
        sim.step();
        assert_eq!(sim.server().get::<Health>(ball).unwrap().0 >= 1_000, frame >= 41);
    }
    let master = sim.server().entity(ball);
    assert!(master.get::<Health>().unwrap().0 > 1_030);
    assert!(master.get::<Transform>().unwrap().translation.distance(vec3(10.0, 500.0, 0.0)) < 1.5);
}

#[test]
fn the_grant_moves_without_a_jump_on_any_screen() {
    let (mut sim, players, ball) = ball_game(|app| {
        let roll = |mut balls: Query<&mut Transform, With<Granted>>, time: Res<Time>| {
            balls.iter_mut().for_each(|mut at| at.translation.x += 50.0 * time.delta_secs());
        };
        app.add_systems(Update, roll);
    });
    sim.run_for(ms(2_000));
    let drawn = |sim: &Simulation| {
        players.map(|p| sim.seen::<GlobalTransform>(p, ball).unwrap().translation().x)
    };
    for frame in 0..200 {
        if frame % 50 == 0 {
            grant(&mut sim, ball, players[(frame / 50 + 1) % 2]);
        }
        let before = drawn(&sim);
        sim.step();
        for (after, before) in drawn(&sim).into_iter().zip(before) {
            assert!(
                (after - before - 1.0).abs() < 0.3,
                "a step of {} in frame {frame}",
                after - before
            );
        }
    }
    assert_eq!(players.map(|player| sim.seen::<Granted>(player, ball).is_some()), [true, false]);
}

#[test]
fn an_entity_stops_when_its_grant_ends_or_its_client_goes() {
    let endings: [fn(&mut Simulation, Player, Entity); 3] = [
        |sim, _, ball| _ = sim.server().entity_mut(ball).remove::<Grant>(),
        |sim, writer, _| sim.leave(writer),
        |sim, writer, _| sim.set_link(writer, perfect().with_loss(1.0)),
    ];
    for end in endings {
        let (mut sim, [writer, onlooker], ball) = ball_game(|_| {});
        sim.server().resource_mut::<AmbitSettings>().timeout = ms(2_000);
        write(&mut sim, writer, ball, Drift(Vec3::X * 10.0));
        sim.run_for(ms(1_000));
        sim.tolerate_violations();
        end(&mut sim, writer, ball);
        sim.run_for(ms(3_000));
        let resting_place = sim.position(onlooker, ball);
        sim.run_for(ms(500));
        assert!(sim.position(onlooker, ball) == resting_place && resting_place.x > 9.0);
    }
}

#[test]
fn a_grant_of_a_type_that_is_not_replicated_is_named() {
    let (mut sim, player, avatar) = one_player(AURA);
    let client = sim.client_entity(player);
    sim.set(avatar, Grant::to(client).of::<Transform>());
    assert_error(sim.server(), &["Transform", "grant `Motion`"]);
}

#[test]
fn a_value_whose_bytes_vary_is_not_taken_for_a_systems_write() {
    #[derive(Component, Serialize, Deserialize)]
    struct Tally(#[entities] Entity, std::collections::HashMap<u8, u8>);
    let (mut sim, [writer, _], ball) = ball_game(|app| _ = app.replicate::<Tally>());
    let (client, foe) = (sim.client_entity(writer), sim.master(()));
    sim.set(ball, (Tally(foe, (0..9).map(|n| (n, 0)).collect()), Grant::to(client).of::<Tally>()));
    sim.run_for(ms(500));
    let replica = sim.replica(writer, ball).unwrap();
    for frame in 0..100 {
        if frame == 50 {
            sim.server().despawn(foe);
        }
        *sim.client(writer).get_mut::<Tally>(replica).unwrap().1.get_mut(&0).unwrap() += 1;
        sim.step();
    }
    sim.run_for(ms(500));
    assert_eq!(sim.server().get::<Tally>(ball).unwrap().1[&0], 100);
}

#[test]
fn a_grant_does_not_show_inner_components_from_afar() {
    let (mut sim, player, _) = one_player(AURA);
    let client = sim.client_entity(player);
    let far = sim.master((at(5_000.0), Whisper("psst".into()), Grant::to(client).of::<Motion>()));
    assert!(sim.replica(player, far).is_some() && sim.seen::<Whisper>(player, far).is_none());
}
