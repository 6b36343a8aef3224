//! Masters that change where nobody could see them cost little, and nobody can tell.

use std::cell::Cell;

use crate::game::*;

const NEAR: &[Zone] = &[Zone::within(20.0), Zone::within(40.0).value(1.0)];

/// Goes up in every frame.
#[derive(Component, Clone, Debug, PartialEq, Deserialize)]
struct Age(u32);

thread_local! {
    /// Of any `Age`. Each test has a thread to itself, and a round publishes on it.
    static ENCODINGS: Cell<u32> = const { Cell::new(0) };
}

impl Serialize for Age {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        ENCODINGS.set(ENCODINGS.get() + 1);
        serializer.serialize_newtype_struct("Age", &self.0)
    }
}

/// Adds a coin to everything within one unit of a point.
#[derive(Serialize, Deserialize)]
struct Rain(Vec3);

impl Action for Rain {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.area_at(self.0, 1.0).write::<Coins>();
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        for near in txn.nearby().to_vec() {
            txn.get_mut::<Coins>(near)?.0 += 1;
        }
        Ok(())
    }
}

/// Doubles the actor's coins, once this avatar's player has confirmed.
#[derive(Serialize, Deserialize)]
struct Double(Entity);

impl Action for Double {
    const LEVEL: Level = Level::Exact;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).party(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Coins>(txn.actor())?.0 *= 2;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

fn with_unseen(app: &mut App) {
    let grow_and_turn = |mut masters: Query<(&mut Age, &mut Transform), With<Owned>>| {
        for (mut age, mut transform) in &mut masters {
            age.0 += 1;
            transform.rotate_z(0.01);
        }
    };
    game_without_veto(app);
    app.replicate::<Age>().add_action::<Rain>().add_systems(Update, grow_and_turn);
    add::<Double>(app);
    app.world_mut().resource_mut::<AmbitSettings>().exact_movers = 0;
}

/// A player, and a walker that has been far from it for long enough.
fn far_walker(start: fn(u64, fn(&mut App)) -> Simulation) -> (Simulation, Player, Entity, Entity) {
    let mut sim = watched(start(1, with_unseen));
    sim.watch::<Age>();
    let (player, avatar) = sim.player(perfect(), NEAR);
    let parts = (Age(0), Coins(1), Health(1), FixedDrift(Vec3::Y * 10.0));
    let walker = sim.server().spawn((Replicated, at(500.0), parts)).id();
    sim.run_for(ms(2_000));
    (sim, player, avatar, walker)
}

fn place_of(sim: &mut Simulation, master: Entity) -> Vec3 {
    sim.server().get::<Transform>(master).unwrap().translation
}

#[test]
fn a_far_walker_is_not_encoded_and_is_whole_in_the_first_round_that_could_show_it() {
    let meetings: [fn(&mut Simulation, Entity, Entity); 4] = [
        |sim, avatar, walker| {
            let there = place_of(sim, walker);
            sim.set(avatar, Transform::from_translation(there));
        },
        |sim, _, walker| {
            sim.server().get_mut::<Transform>(walker).unwrap().translation = Vec3::ZERO
        },
        |sim, _, walker| sim.set(walker, Aura(600.0)),
        |sim, avatar, walker| {
            let controller = *sim.server().get::<ControlledBy>(avatar).unwrap();
            sim.server().spawn((Replicated, ChildOf(walker), controller));
        },
    ];
    for (start, meet) in [Simulation::new as fn(_, _) -> _, Simulation::hosted]
        .into_iter()
        .flat_map(|start| meetings.map(|meet| (start, meet)))
    {
        let (mut sim, player, avatar, walker) = far_walker(start);
        let before = ENCODINGS.get();
        sim.server().entity_mut(walker).insert(Label("new".into())).remove::<Health>();
        sim.run_for(ms(1_000));
        assert_eq!(ENCODINGS.get(), before);

        meet(&mut sim, avatar, walker);
        sim.run_round();
        let truth = *sim.server().get::<Transform>(walker).unwrap();
        let motion = *sim.seen::<Motion>(player, walker).unwrap();
        let pose = *sim.seen::<Pose>(player, walker).unwrap();
        assert!(motion.velocity_at(ms(0)).distance(Vec3::Y * 10.0) < 0.1, "{motion:?}");
        let age = sim.seen::<Age>(player, walker).unwrap().0;
        assert!(sim.server().get::<Age>(walker).unwrap().0 - age <= 1);
        assert!(pose.rotation().angle_between(Quat::from_rotation_z(age as f32 * 0.01)) < 0.005);
        assert!(sim.position(player, walker).distance(truth.translation) < 0.4);
        assert_eq!(sim.seen(player, walker), Some(&Label("new".into())));
        assert_eq!(sim.seen::<Health>(player, walker), None);
    }
}

#[test]
fn an_area_finds_a_far_walker_where_it_is_in_every_frame_and_a_glide_moves_it() {
    let (mut sim, _, _, walker) = far_walker(Simulation::new);
    for frame in 0..20 {
        sim.server().get_mut::<Transform>(walker).unwrap().translation.x += 3.0;
        sim.step();
        let there = place_of(&mut sim, walker);
        Simulation::submit_in(sim.server(), walker, Rain(there));
        assert_eq!(sim.server().get(walker), Some(&Coins(2 + frame)));
    }
    sim.server().entity_mut(walker).remove::<FixedDrift>();
    let start = place_of(&mut sim, walker);
    Simulation::submit_in(sim.server(), walker, Glide(Vec3::Z * 5.0));
    sim.run_for(ms(3_000));
    // What moves in fixed ticks trails its segment by part of one.
    assert!(place_of(&mut sim, walker).distance(start + Vec3::Z * 10.0) < 0.2);
}

#[test]
fn an_action_reads_where_a_system_has_just_put_a_far_walker() {
    for wait in 0..6 {
        let (mut sim, _, _, walker) = far_walker(Simulation::new);
        (0..wait).for_each(|_| sim.step());
        sim.server().entity_mut(walker).remove::<FixedDrift>().insert(at(900.0));
        sim.step();
        Simulation::submit_in(sim.server(), walker, Glide(Vec3::Z * 5.0));
        sim.run_for(ms(3_000));
        assert!(place_of(&mut sim, walker).distance(vec3(900.0, 0.0, 10.0)) < 0.2);
    }
}

#[test]
fn a_far_walkers_motion_is_at_most_five_rounds_behind_through_turns_and_a_pause() {
    let (mut sim, _, _, walker) = far_walker(Simulation::new);
    let changes: [fn(&mut World, Entity); 5] = [
        |world, walker| _ = world.entity_mut(walker).insert(FixedDrift(Vec3::X * 10.0)),
        |world, _| world.resource_mut::<Time<Virtual>>().pause(),
        |world, _| world.resource_mut::<Time<Virtual>>().unpause(),
        |world, walker| _ = world.entity_mut(walker).insert(FixedDrift(Vec3::ZERO)),
        |world, walker| _ = world.entity_mut(walker).insert(FixedDrift(Vec3::Y * 10.0)),
    ];
    for change in changes {
        change(sim.server(), walker);
        for frame in 0..120 {
            sim.step();
            let now = sim.server().resource::<WorldClock>().now();
            let reckoned = sim.server().get::<Motion>(walker).unwrap().position_at(now);
            let error = reckoned.distance(place_of(&mut sim, walker));
            assert!(error < if frame < 90 { 7.7 } else { 0.3 }, "{error} in frame {frame}");
        }
    }
}

#[test]
fn an_exchange_notices_that_a_system_has_overwritten_a_far_walker() {
    let (mut sim, _, avatar, walker) = far_walker(Simulation::new);
    Simulation::submit_in(sim.server(), walker, Double(avatar));
    sim.run_for(ms(2_000));
    assert_eq!(heard(sim.server()).outcomes, []);
    sim.server().get_mut::<Coins>(walker).unwrap().0 = 7;
    sim.run_for(ms(300));
    assert!(matches!(heard(sim.server()).outcomes[..], [Outcome::Rejected(_)]));
}

#[test]
fn bounds_hold_while_walkers_and_pivots_come_and_go() {
    for seed in 0..4 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let vector =
            |rng: &mut fastrand::Rng, size| vec3(rng.f32() - 0.5, 0.0, rng.f32() - 0.5) * size;
        let mut sim = watched(Simulation::new(seed, with_unseen));
        sim.watch::<Age>();
        let mut masters =
            Vec::from_iter((0..2).map(|_| sim.player(distant().with_loss(0.05), NEAR).1));
        let walker = |rng: &mut fastrand::Rng| {
            (
                Replicated,
                Age(0),
                Transform::from_translation(vector(rng, 400.0)),
                FixedDrift(vector(rng, 60.0)),
            )
        };
        masters.extend((0..100).map(|_| sim.server().spawn(walker(&mut rng)).id()));
        for _ in 0..150 {
            let among = if rng.u8(..8) == 0 { 2 } else { masters.len() };
            let master = masters[rng.usize(..among)];
            match rng.u8(..7) {
                0 | 1 => sim.set(master, Transform::from_translation(vector(&mut rng, 400.0))),
                2 => sim.set(master, FixedDrift(vector(&mut rng, 100.0))),
                3 => sim.set(master, Layer(u32::from(rng.u8(..4) == 0))),
                4 => sim.set(master, TopSpeed(rng.f32() * 20.0)),
                5 => sim.set(master, Aura(rng.f32() * 10.0)),
                _ => sim.set(master, Health(rng.i32(..99))),
            }
            sim.run_for(ms(60));
        }
        for master in masters {
            sim.server().entity_mut(master).remove::<(Age, FixedDrift)>();
        }
        sim.assert_converges();
    }
}

#[test]
fn a_master_that_leaves_its_layer_late_in_any_frame_comes_into_view() {
    /// One in each frame, so that some do so just before a round looks for quiet or far masters.
    fn leave_layer(mut commands: Commands, masters: Query<Entity, (With<Layer>, With<Owned>)>) {
        if let Some(master) = masters.iter().min() {
            commands.entity(master).remove::<Layer>();
        }
    }
    for (speed, is_in_last) in [(0.0, false), (1.0, false), (1.0, true)] {
        let mut sim = Simulation::new(1, move |app| {
            game_without_veto(app);
            let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
            (settings.exact_movers, settings.split_rounds_above) = (0, 0);
            if is_in_last {
                app.add_systems(Last, leave_layer);
            } else {
                let late =
                    leave_layer.after(AmbitSystems::DetectChanges).before(AmbitSystems::Send);
                app.add_systems(PostUpdate, late);
            }
        });
        let (player, _) = sim.player(perfect(), AURA);
        let master = || (Replicated, at(1.0), Layer(1), FixedDrift(Vec3::X * speed));
        let masters = Vec::from_iter((0..150).map(|_| sim.server().spawn(master()).id()));
        sim.run_for(ms(5_000));
        let unseen = masters.iter().filter(|master| sim.replica(player, **master).is_none());
        assert_eq!(unseen.count(), 0, "at speed {speed}, in `Last`: {is_in_last}");
    }
}
