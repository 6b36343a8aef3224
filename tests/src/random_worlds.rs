//! One seed picks a world, its zones, its links and everything that happens in it. The promise must
//! hold in every frame; afterwards replicas must converge and coins add up.
//!
//! `PROPTEST_CASES=2000 cargo test --workspace random_worlds` tries more seeds.

use fastrand::Rng;
use proptest::{prelude::*, test_runner::RngSeed};

use crate::game::*;

const SIDE: f32 = 200.0;
const COINS_EACH: u32 = 5;

struct Run {
    sim: Simulation,
    rng: Rng,
    flat: bool,
    players: Vec<(Player, Entity)>,
    props: Vec<Entity>,
    /// These are never despawned, so that coins can be counted.
    purses: Vec<Entity>,
}

impl Run {
    fn vector(&mut self, size: f32) -> Vec3 {
        let vector = (vec3(self.rng.f32(), self.rng.f32(), self.rng.f32()) - 0.5) * size;
        if self.flat { vector.with_z(0.0) } else { vector }
    }

    fn place(&mut self) -> Transform {
        Transform::from_translation(self.vector(SIDE))
    }

    fn zones(&mut self) -> ConsistencyZones {
        let rng = &mut self.rng;
        let mut radius = 0.0;
        let mut zones: Vec<_> = (0..rng.usize(1..=3))
            .map(|_| {
                radius += 15.0 + rng.f32() * 40.0;
                let mut zone = Zone::within(radius);
                zone.bounds.time = rng.bool().then(|| ms(rng.u64(..1_500)));
                zone.bounds.sequence = rng.bool().then(|| rng.u32(..20));
                zone.bounds.value = rng.bool().then(|| rng.f32() * 10.0);
                zone
            })
            .collect();
        zones.extend((rng.u8(..4) == 0).then(|| Zone::everywhere().time(ms(2_000))));
        ConsistencyZones::new(zones)
            .with_shape(if rng.bool() { ZoneShape::Round } else { ZoneShape::Square })
            .with_axes([ZoneAxes::Xyz, ZoneAxes::Xy, ZoneAxes::Xz][rng.usize(..3)])
    }

    fn link(&mut self) -> LinkConditions {
        let rng = &mut self.rng;
        perfect()
            .with_round_trip(ms(rng.u64(..300)))
            .with_jitter(ms(rng.u64(..150) * rng.u64(..2)))
            .with_loss([0.0, 0.05, 0.3][rng.usize(..3)])
            .with_duplication(rng.f32() * 0.2)
    }

    fn join(&mut self) {
        let link = self.link();
        let player = self.sim.join(link);
        let client = self.sim.client_entity(player);
        let avatar = (
            Replicated,
            self.place(),
            Coins(COINS_EACH),
            ControlledBy(client),
            Pivot::of(client),
            self.zones(),
        );
        let avatar = self.sim.server().spawn(avatar).id();
        if self.rng.bool() {
            let second_pivot = (self.place(), Pivot::of(client), self.zones());
            self.sim.server().spawn(second_pivot);
        }
        self.players.push((player, avatar));
        self.purses.push(avatar);
    }

    fn spawn_prop(&mut self) -> Entity {
        let prop = (Replicated, self.place(), Health(0));
        self.sim.server().spawn(prop).id()
    }

    fn disturb_a_prop(&mut self) {
        let index = self.rng.usize(..self.props.len());
        let (prop, vector) = (self.props[index], self.vector(SIDE));
        let mut entity = self.sim.server().entity_mut(prop);
        match self.rng.u8(..40) {
            0 => {
                entity.despawn();
                self.props[index] = self.spawn_prop();
            }
            1 => {
                self.sim.server().commands().entity(prop).teleport(vector);
                self.sim.server().flush();
            }
            2 => _ = entity.insert(Transform::from_translation(vector)),
            3..=4 => _ = entity.remove::<FixedDrift>().insert(Drift(vector / 2.0)),
            5..=6 => _ = entity.remove::<Drift>().insert(FixedDrift(vector / 2.0)),
            7 => _ = entity.remove::<(Drift, FixedDrift)>(),
            8..=9 => _ = entity.remove::<Label>(),
            10..=12 => _ = entity.insert(Label(self.rng.u32(..).to_string())),
            _ => entity.get_mut::<Health>().unwrap().0 += self.rng.i32(-2..=4),
        }
    }

    fn play(&mut self) {
        let (player, avatar) = self.players[self.rng.usize(..self.players.len())];
        if self.sim.replica(player, avatar).is_none() {
            return;
        }
        match self.rng.u8(..60) {
            0 => {
                let zones = self.zones();
                self.sim.set(avatar, zones);
            }
            1..=5 => {
                let velocity = self.vector(80.0);
                self.sim.submit(player, avatar, Glide(velocity));
            }
            6..=15 => {
                let victim = self.purses[self.rng.usize(..self.purses.len())];
                if let Some(victim) = self.sim.replica(player, victim) {
                    self.sim.submit(player, avatar, Take(victim));
                }
            }
            _ => {}
        }
    }
}

/// Returns the bytes sent to the first player, as a fingerprint of the run.
fn run(seed: u64) -> u64 {
    let mut rng = Rng::with_seed(seed);
    let mut sim = watched(Simulation::new(seed, game));
    sim.set_frame(ms([8, 20, 33, 50][rng.usize(..4)]));
    sim.server().resource_mut::<AmbitSettings>().round_interval =
        ms([50, 100, 100][rng.usize(..3)]);
    let mut run = Run {
        sim,
        flat: rng.bool(),
        rng,
        players: Vec::new(),
        props: Vec::new(),
        purses: Vec::new(),
    };
    run.props = (0..12).map(|_| run.spawn_prop()).collect();
    for _ in 0..3 {
        let chest = (Replicated, run.place(), Coins(COINS_EACH));
        run.purses.push(run.sim.server().spawn(chest).id());
        run.join();
    }
    for _ in 0..300 {
        (0..3).for_each(|_| run.disturb_a_prop());
        run.play();
        run.sim.step();
    }

    let Run { mut sim, players, props, purses, .. } = run;
    props
        .iter()
        .for_each(|prop| _ = sim.server().entity_mut(*prop).remove::<(Drift, FixedDrift)>());
    sim.run_for(ms(2_000));
    sim.assert_converges();
    let total: u32 = purses.iter().map(|purse| sim.server().get::<Coins>(*purse).unwrap().0).sum();
    assert_eq!(total, COINS_EACH * purses.len() as u32);
    assert!(sim.checker().checks() > 300);
    for &(player, _) in &players {
        let world = sim.client(player);
        assert_eq!(heard(world).outcomes.len() as u64, stats(world).actions_submitted);
        assert_eq!((heard(world).errors.len(), heard(world).endings.len()), (0, 0));
    }
    sim.bytes_to(players[0].0)
}

pub fn seeded(cases: u32) -> ProptestConfig {
    let asked_for = std::env::var("PROPTEST_CASES").ok().and_then(|cases| cases.parse().ok());
    ProptestConfig {
        cases: asked_for.unwrap_or(cases),
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        // A smaller seed is no simpler a case.
        max_shrink_iters: 0,
        ..default()
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn the_promise_holds_and_replicas_converge(seed: u64) {
        run(seed);
    }
}

#[test]
fn a_seed_repeats_its_run() {
    assert_eq!(run(5), run(5));
}
