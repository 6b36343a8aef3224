//! Interpolation, rotation and scale, and a game's own position and codec.

use bevy_ambit::Position;

use crate::game::*;

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Fuel(f32);

#[test]
fn a_stream_of_updates_is_shown_in_even_steps_and_the_true_value_is_left_alone() {
    let mut sim = simulate_with(|app| {
        app.replicate_with(
            Replicate::<Fuel>::serde().interpolate(|a, b, share| Fuel(a.0.lerp(b.0, share))),
        );
    });
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master(Fuel(0.0));
    let (mut shown, mut exact) = (Vec::new(), Vec::new());
    for frame in 1..=50 {
        sim.set(master, Fuel(frame as f32));
        sim.step();
        shown.push(sim.seen::<Interpolated<Fuel>>(player, master).unwrap().0);
        exact.push(sim.seen::<Fuel>(player, master).unwrap().0);
    }
    assert!(shown[20..].windows(2).all(|pair| (pair[1] - pair[0] - 1.0).abs() < 1e-3), "{shown:?}");
    assert!(
        exact[20..].windows(2).all(|pair| [0.0, 5.0].contains(&(pair[1] - pair[0]))),
        "{exact:?}"
    );
    sim.run_for(ms(300));
    assert_eq!(**sim.seen::<Interpolated<Fuel>>(player, master).unwrap(), Fuel(50.0));
}

#[test]
fn rotation_and_scale_replicate_and_blend_only_on_screen() {
    let mut sim = simulate_with(|app| _ = app.add_plugins(TransformPlugin));
    let (player, _) = sim.player(perfect(), AURA);
    let tilted =
        at(5.0).with_rotation(Quat::from_rotation_x(0.123_456)).with_scale(vec3(1.0, 2.0, 3.0));
    let master = sim.master(tilted);
    assert_eq!(sim.server().get(master), Some(&tilted), "the master's own is not rounded");
    let replica = *sim.seen::<Transform>(player, master).unwrap();
    assert!(replica.rotation.abs_diff_eq(tilted.rotation, 1e-4) && replica.scale == tilted.scale);

    sim.run_for(ms(2_000));
    sim.run_round();
    for frame in 1..=5 {
        sim.set(master, at(5.0).with_rotation(Quat::from_rotation_x(0.2 * frame as f32)));
        sim.step();
    }
    let angles = |sim: &Simulation| {
        let drawn = sim.seen::<GlobalTransform>(player, master).unwrap().rotation();
        [sim.seen::<Transform>(player, master).unwrap().rotation, drawn]
            .map(|turn| turn.to_axis_angle().1)
    };
    let [logical, drawn] = angles(&sim);
    assert!((logical - 1.0).abs() < 1e-3 && (0.2..0.4).contains(&drawn), "{logical} {drawn}");
    sim.run_for(ms(100));
    assert!(angles(&sim).iter().all(|angle| (angle - 1.0).abs() < 1e-3));

    sim.set(master, at(5.0).with_scale(Vec3::NAN));
    sim.run_round();
    assert_error(sim.server(), &["rotation or scale", "NaN"]);
    assert_eq!(sim.seen::<Transform>(player, master).unwrap().scale, Vec3::ONE);
}

#[test]
fn an_action_can_turn_an_entity() {
    #[derive(Serialize, Deserialize)]
    struct Turn;
    impl Action for Turn {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Pose>(footprint.actor());
        }
        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            let pose = txn.get_mut::<Pose>(txn.actor())?;
            *pose = Pose::new(pose.rotation() * Quat::from_xyzw(0.0, 0.1, 0.0, 1.0), pose.scale())?;
            Ok(())
        }
    }
    let mut sim = simulate_with(|app| _ = add::<Turn>(app));
    let (player, avatar) = sim.player(distant(), AURA);
    for _ in 0..40 {
        sim.submit(player, avatar, Turn);
        sim.step();
    }
    let predicted = *sim.seen::<Transform>(player, avatar).unwrap();
    sim.assert_converges();
    assert_eq!(sim.server().get(avatar), Some(&predicted));
    assert!(predicted.rotation != Quat::IDENTITY && stats(sim.client(player)).reconciliations == 0);
}

#[test]
fn a_games_own_position_takes_the_place_of_transform() {
    #[derive(Component, Default, Debug, PartialEq)]
    struct Spot(Vec2);
    impl Position for Spot {
        fn position(&self) -> Vec3 {
            self.0.extend(0.0)
        }
        fn set_position(&mut self, position: Vec3) {
            self.0 = position.truncate();
        }
    }
    let mut sim =
        Simulation::new(1, |app| _ = app.replicate_motion::<Spot>().add_action::<Glide>());
    // The checker goes by `Transform`, which here is a decoy.
    sim.tolerate_violations();
    let player = sim.join(distant());
    let client = sim.client_entity(player);
    let own = (
        Spot::default(),
        ControlledBy(client),
        Pivot::of(client),
        ConsistencyZones::new([Zone::within(50.0)]),
    );
    let avatar = sim.server().spawn((Replicated, own)).id();
    let tree = sim.server().spawn((Replicated, Spot(vec2(90.0, 0.0)), at(0.0))).id();
    sim.run_for(ms(500));
    assert_eq!(sim.replica(player, tree), None);

    sim.submit(player, avatar, Glide(Vec3::X * 30.0));
    sim.run_for(ms(2_500));
    assert_eq!(sim.server().get(avatar), Some(&Spot(vec2(60.0, 0.0))));
    sim.set(tree, Spot(vec2(80.0, 1.0)));
    sim.run_for(ms(500));
    assert_eq!(
        (sim.seen(player, tree), sim.seen::<Transform>(player, tree)),
        (Some(&Spot(vec2(80.0, 1.0))), None)
    );
}

#[test]
fn a_games_own_codec_may_be_lossy_and_needs_no_serde() {
    #[derive(Component, Debug, PartialEq)]
    struct Level(f32);
    let mut sim = simulate_with(|app| {
        app.replicate_with(Replicate::with_codec(
            |level: &Level| vec![level.0 as u8],
            |bytes| <[u8; 1]>::try_from(bytes).map(|[byte]| Level(byte.into())),
        ));
    });
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master(Level(3.2));
    let updated = sim.seen::<Replica>(player, master).unwrap().updated_at();
    sim.set(master, Level(3.9));
    sim.run_round();
    assert_eq!(sim.seen(player, master), Some(&Level(3.0)));
    assert_eq!(sim.seen::<Replica>(player, master).unwrap().updated_at(), updated);
}
