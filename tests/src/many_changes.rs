//! A round with thousands of changes, which are encoded in parallel, and in part in the frame before it.

use crate::game::*;

const WIDE: &[Zone] = &[Zone::within(300.0).time(ms(300)).value(1.0)];

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Load(Vec<u8>);

fn turn_some(mut drifts: Query<&mut FixedDrift>, mut frame: Local<usize>) {
    *frame += 1;
    for mut drift in drifts.iter_mut().skip(*frame % 6).step_by(6) {
        drift.0 = Quat::from_rotation_y(0.5) * drift.0;
    }
}

#[test]
fn each_of_thousands_of_changes_arrives_within_its_bounds_beside_one_that_is_too_large() {
    let mut sim = watched(Simulation::new(1, |app| {
        game_without_veto(app);
        app.replicate::<Load>().add_systems(Update, turn_some);
        app.world_mut().resource_mut::<AmbitSettings>().exact_movers = usize::MAX;
    }));
    let (player, _) = sim.player(perfect(), WIDE);
    let walker =
        |nth| (Replicated, at(nth as f32), Health(0), Load(vec![1]), FixedDrift(Vec3::X * 5.0));
    // Every tenth is near, so that each share has some that are seen.
    let masters = Vec::from_iter(
        (0..2_600).map(|nth| sim.server().spawn(walker(nth % 10 * 1_000 + nth / 10)).id()),
    );
    sim.run_for(ms(600));
    for round in 1..5 {
        for &master in &masters {
            sim.set(master, Health(round));
        }
        sim.run_for(ms(100));
    }
    sim.skip_checks();
    sim.set(masters[0], Load(vec![0; 2 << 20]));
    sim.set(masters[10], Load(vec![2]));
    sim.run_for(ms(600));
    let errors = &heard(sim.server()).errors;
    assert!(!errors.is_empty() && errors.iter().all(|error| error.contains("Load")), "{errors:?}");
    for (master, load) in [(masters[0], 1), (masters[10], 2)] {
        assert_eq!(sim.seen::<Load>(player, master), Some(&Load(vec![load])));
    }
    assert!(
        masters
            .iter()
            .step_by(10)
            .all(|master| sim.seen::<Health>(player, *master) == Some(&Health(4)))
    );
}

#[test]
fn thousands_of_movers_get_the_segments_that_a_few_would() {
    fn turn(mut drifts: Query<&mut FixedDrift>) {
        for mut drift in &mut drifts {
            drift.0 = Quat::from_rotation_y(0.02) * drift.0;
        }
    }
    const FEW: usize = 9;
    // In the crowd, they are spread over all the threads' shares.
    let [few, many] = [1, 500].map(|apart| {
        let mut sim = Simulation::new(1, |app| {
            game_without_veto(app);
            app.add_systems(FixedPreUpdate, turn);
            app.world_mut().resource_mut::<AmbitSettings>().exact_movers = usize::MAX;
        });
        let (player, _) = sim.player(perfect(), AURA);
        let mover = |nth: usize| {
            let x = if nth.is_multiple_of(apart) { nth / apart } else { 1_000 + nth };
            (Replicated, at(x as f32), FixedDrift(Vec3::X * 5.0))
        };
        let masters =
            Vec::from_iter((0..FEW * apart).map(|nth| sim.server().spawn(mover(nth)).id()));
        let mut motions = Vec::new();
        for _ in 0..40 {
            sim.step();
            for &master in masters.iter().step_by(apart) {
                let seen = sim.seen::<Motion>(player, master).copied();
                motions.push((sim.server().get::<Motion>(master).copied(), seen));
            }
        }
        motions
    });
    let changes = few.iter().zip(&few[FEW..]).filter(|(earlier, later)| earlier.1 != later.1);
    assert!(changes.count() > 3 * FEW);
    assert_eq!(few, many);
}
