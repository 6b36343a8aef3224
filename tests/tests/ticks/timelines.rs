//! Which timeline an entity is on, and crossing between them.

use crate::game::*;

#[test]
fn an_entity_crosses_each_zone_once_and_is_blended_at_each_edge() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    let master = sim.master((Transform::from_xyz(-75.0, 3.0, 0.0), Velocity(Vec3::X * SPEED)));
    let mut timelines = vec![sim.timeline(player, master)];
    while sim.place(master).translation.x < 70.0 {
        assert_within(&sim.steps(player, master, 1), -0.2, 0.45);
        timelines.push(sim.timeline(player, master));
    }
    timelines.dedup();
    use Timeline::*;
    assert_eq!(timelines, [DeadReckoned, Interpolated, Predicted, Interpolated, DeadReckoned]);
    assert_eq!(stats(sim.client(player)).rollbacks, 0);
    sim.assert_no_errors(player);
}

#[test]
fn an_entity_on_an_edge_does_not_flicker() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    let master = sim.master(at(7.9));
    for step in 0..12 {
        sim.place(master).translation.x = if step % 2 == 0 { 8.2 } else { 7.9 };
        sim.run_for(ms(200));
        assert_eq!(sim.timeline(player, master), Timeline::Predicted);
    }
}

#[test]
fn an_override_holds_in_any_zone_and_the_rounds_values_come_back_after_it() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    sim.watch::<Velocity>();
    for x in [3.0, 30.0, 100.0] {
        let master = sim.master((at(x), Velocity::default()));
        for (timeline, speed) in [
            (Timeline::Predicted, 1.0),
            (Timeline::Interpolated, 0.5),
            (Timeline::DeadReckoned, 0.0),
        ] {
            sim.server().entity_mut(master).insert(Velocity(Vec3::Y * speed));
            sim.run_for(ms(300));
            sim.server().entity_mut(master).insert(TimelineOverride(timeline));
            sim.run_for(ms(1_200));
            assert_eq!(sim.timeline(player, master), timeline);
            assert_eq!(sim.seen(player, master), Some(&Velocity(Vec3::Y * speed)));
        }
    }
    sim.assert_converges();
    sim.assert_no_errors(player);
}

#[test]
fn another_player_is_interpolated_even_up_close_unless_it_is_overridden() {
    let (mut sim, player, _) = one_player(link(200, 0.0));
    let (other, avatar) = sim.player(link(0, 0.0), Vec3::Y * 3.0);
    assert_eq!(sim.timeline(player, avatar), Timeline::Interpolated);
    assert!(sim.seen::<Input<Stick>>(player, avatar).is_none());

    sim.server().entity_mut(avatar).insert(TimelineOverride(Timeline::Predicted));
    sim.hold_stick(other, Vec3::X);
    sim.run_for(ms(1_000));
    let rollbacks = stats(sim.client(player)).rollbacks;
    assert_within(&sim.steps(player, avatar, 30), 0.12, 0.15);
    assert!(sim.drawn(player, avatar).x > sim.place(avatar).translation.x);
    assert_eq!(stats(sim.client(player)).rollbacks, rollbacks);
}

#[derive(Component)]
struct Drifts;

#[derive(Serialize, Deserialize)]
struct Glide;

impl Action for Glide {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.glide(txn.actor(), Vec3::X, ms(2_000))
    }
}

#[test]
fn what_is_moved_outside_the_ticks_is_not_predicted() {
    let drift = |mut all: Query<&mut Transform, (With<Drifts>, With<Owned>)>| {
        for mut transform in &mut all {
            transform.translation.x += 0.01;
        }
    };
    let mut sim =
        simulate_with(move |app| _ = app.add_action::<Glide>().add_systems(FixedUpdate, drift));
    let (player, avatar) = sim.player(link(100, 0.0), Vec3::ZERO);
    let master = sim.master((at(1.0), Drifts));
    assert_eq!(sim.timeline(player, master), Timeline::Interpolated);

    sim.submit(player, avatar, Glide);
    sim.run_for(ms(500));
    assert_eq!(sim.timeline(player, avatar), Timeline::DeadReckoned);
    sim.run_for(ms(2_000));
    assert_within(&[sim.drawn(player, avatar).x], 1.99, 2.01);
    sim.hold_stick(player, Vec3::Y);
    sim.run_for(ms(500));
    assert_eq!(sim.timeline(player, avatar), Timeline::Predicted);
}

fn bytes_in_a_second(sim: &mut Simulation, player: Player) -> u64 {
    sim.run_for(ms(1_500));
    let before = sim.bytes_to(player);
    sim.run_for(ms(1_000));
    sim.bytes_to(player) - before
}

#[test]
fn a_zone_with_a_snapshot_in_every_tick_costs_nothing_for_the_far_crowd_or_for_what_rests() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    let zones = ConsistencyZones::new([
        Zone::within(60.0).interpolated().snapshot_every(1),
        Zone::within(300.0),
    ]);
    sim.server().entity_mut(avatar).insert(zones);
    let alone = bytes_in_a_second(&mut sim, player);
    for nth in 0..100 {
        sim.server().spawn((Replicated, at(100.0 + nth as f32), Velocity(Vec3::Y)));
        sim.server().spawn((Replicated, at(nth as f32 / 2.0)));
    }
    let crowded = bytes_in_a_second(&mut sim, player);
    assert!(crowded < alone + 100, "{alone} and {crowded}");
    sim.server().spawn((Replicated, at(20.0), Velocity(Vec3::Y)));
    assert_within(&[(bytes_in_a_second(&mut sim, player) - crowded) as f32 / 60.0], 4.0, 9.0);
}

#[test]
fn only_the_nearest_entities_are_in_snapshots_however_many_datagrams_those_take() {
    let (mut sim, player, _) = one_player(link(100, 0.02));
    sim.server().resource_mut::<TickSettings>().max_snapshot_entities = 201;
    let spawn = |nth| {
        // All in one frame would be more than the link carries within the bounds.
        if nth % 25 == 0 {
            sim.run_for(ms(100));
        }
        sim.server()
            .spawn((Replicated, at(10.0 + nth as f32 / 10.0), Velocity(vec3(0.0, 1.0, 0.3))))
            .id()
    };
    let masters = Vec::from_iter((0..250).map(spawn));
    sim.run_for(ms(1_500));
    let interpolated =
        masters.iter().map(|master| sim.timeline(player, *master) == Timeline::Interpolated);
    assert!(interpolated.eq((0..250).map(|nth| nth < 200)));
}

#[derive(Component, Clone, Serialize, Deserialize)]
struct Secret(String);

#[test]
fn no_snapshot_carries_what_the_rounds_would_hide() {
    let mut sim = simulate_with(|app| {
        app.replicate_with(Replicate::<Secret>::serde().to_controller())
            .predict::<Secret>()
            .interpolate::<Secret>(|from, _, _| from.clone());
    });
    let (player, avatar) = sim.player(link(0, 0.0), Vec3::ZERO);
    sim.packets_to(player);
    sim.server().entity_mut(avatar).insert(Secret("my own".into()));
    sim.master((at(2.0), Secret("predicted".into())));
    sim.master((at(20.0), Secret("interpolated".into())));
    let hidden = sim.master((at(2.0), Glow(f32::from_le_bytes(*b"glow")), VisibleTo(Vec::new())));
    let bytes = sim.packets_to(player).concat();
    let has = |text: &str| bytes.windows(text.len()).any(|window| window == text.as_bytes());
    assert_eq!(
        ["my own", "predicted", "interpolated", "glow"].map(has),
        [true, false, false, false]
    );
    assert_eq!(sim.replica(player, hidden), None);
}

#[test]
fn a_zone_file_keeps_timelines() {
    let zones = ConsistencyZones::new([
        Zone::within(8.0).predicted(),
        Zone::within(60.0).interpolated().snapshot_every(1),
    ]);
    let path = std::env::temp_dir().join(format!("ambit-timelines-{}.toml", std::process::id()));
    std::fs::write(&path, zones.to_toml()).unwrap();
    let loaded = ConsistencyZones::load(&path);
    std::fs::remove_file(path).unwrap();
    assert_eq!(loaded.unwrap(), zones);
}

#[test]
fn a_timeline_in_a_game_without_ticks_names_its_cure() {
    let mut app = bevy_ambit_testing::headless_app(|app| {
        app.init_resource::<Heard>().add_observer(
            |error: On<AmbitError>, mut heard: ResMut<Heard>| heard.errors.push(error.to_string()),
        );
    });
    app.world_mut().spawn(zones());
    app.update();
    assert!(heard(app.world()).errors[0].contains("TicksPlugin"));
}

#[test]
fn an_aura_brings_a_large_body_onto_a_nearer_timeline() {
    let (mut sim, player, _) = one_player(link(100, 0.0));
    for (x, timeline) in [
        (20.0, Timeline::Predicted),
        (70.0, Timeline::Interpolated),
        (80.0, Timeline::DeadReckoned),
    ] {
        let platform = sim.master((at(x), Aura(13.0)));
        assert_eq!(sim.timeline(player, platform), timeline);
    }
}
