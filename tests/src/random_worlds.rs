//! One seed picks a world, its zones, its links and everything that happens in it: hierarchies,
//! views, layers, secrets, references, grants, messages, and players who join, leave and drop out.
//! The promise must hold in every frame; afterwards replicas must converge and coins add up.
//!
//! `PROPTEST_CASES=2000 cargo test --workspace random_worlds` tries more seeds.

use bevy_ambit::{NetIds, OutOfView};
use fastrand::Rng;
use proptest::{prelude::*, test_runner::RngSeed};

use crate::game::*;

const SIDE: f32 = 200.0;
const COINS_EACH: u32 = 5;

struct Run {
    sim: Simulation,
    rng: Rng,
    flat: bool,
    has_veto: bool,
    /// Everyone who has ever joined, with their avatars.
    everyone: Vec<(Player, Entity)>,
    /// Those who are in the session now.
    players: Vec<(Player, Entity)>,
    /// Those whose link has been cut.
    dropped: Vec<(Player, Entity)>,
    props: Vec<Entity>,
    /// These are never despawned, so that coins can be counted.
    purses: Vec<Entity>,
    /// What each prop's `Target` has ever been.
    targets: Vec<(NetId, NetId)>,
    messages_sent: u32,
}

impl Run {
    fn vector(&mut self, size: f32) -> Vec3 {
        let vector = (vec3(self.rng.f32(), self.rng.f32(), self.rng.f32()) - 0.5) * size;
        if self.flat { vector.with_z(0.0) } else { vector }
    }

    fn place(&mut self) -> Transform {
        Transform::from_translation(self.vector(SIDE))
    }

    fn pick<T: Copy>(rng: &mut Rng, from: &[T]) -> T {
        from[rng.usize(..from.len())]
    }

    fn rings(&mut self) -> Vec<Zone> {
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
        zones
    }

    fn zones(&mut self) -> ConsistencyZones {
        let zones = ConsistencyZones::new(self.rings()).with_view(Class(1), self.rings());
        let zones = if self.rng.bool() { zones.hiding(Class(2)) } else { zones };
        zones
            .with_shape(Self::pick(&mut self.rng, &[ZoneShape::Round, ZoneShape::Square]))
            .with_axes(Self::pick(&mut self.rng, &[ZoneAxes::Xyz, ZoneAxes::Xy, ZoneAxes::Xz]))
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
            let second_pivot = (
                self.place(),
                Pivot::of(client),
                self.zones(),
                Layer(self.rng.u32(..2)),
                TopSpeed(20.0),
            );
            self.sim.server().spawn(second_pivot);
        }
        self.everyone.push((player, avatar));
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
                entity.detach_all_children();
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
            13 => entity.get_mut::<Transform>().unwrap().rotate_z(vector.x),
            14..=15 => {
                _ = entity.insert((
                    Diary(self.rng.u32(..).to_string()),
                    Whisper(self.rng.u32(..).to_string()),
                ))
            }
            _ => entity.get_mut::<Health>().unwrap().0 += self.rng.i32(-2..=4),
        }
    }

    fn change_who_sees_a_prop(&mut self) {
        let [prop, other] = [(); 2].map(|()| Self::pick(&mut self.rng, &self.props));
        let (player, _) = Self::pick(&mut self.rng, &self.players);
        let client = self.sim.client_entity(player);
        let ids = [prop, other].map(|prop| *self.sim.server().get::<NetId>(prop).unwrap());
        let mut entity = self.sim.server().entity_mut(prop);
        match self.rng.u8(..22) {
            0 => _ = entity.insert(Class(self.rng.u16(..3))),
            1 => _ = entity.insert(Layer(self.rng.u32(..2))),
            2 => _ = entity.insert(VisibleTo(vec![client])),
            3 if self.has_veto => _ = entity.insert(Cloaked),
            3..=7 => _ = entity.remove::<(Class, Layer, VisibleTo, Cloaked, Aura, TopSpeed)>(),
            // Only under an older one, so that there is no cycle.
            8..=10 if ids[1] < ids[0] => _ = entity.insert(ChildOf(other)),
            11 => _ = entity.remove::<ChildOf>(),
            12 => _ = entity.insert(ControlledBy(client)),
            13 => {
                _ = entity
                    .remove::<(Drift, FixedDrift)>()
                    .insert(Grant::to(client).of::<Motion>().of::<Health>())
            }
            14..=15 => _ = entity.remove::<(ControlledBy, Grant)>(),
            16..=17 => {
                entity.insert(Target(other));
                self.targets.push((ids[0], ids[1]));
            }
            18 => _ = entity.insert(Aura(self.rng.f32() * 60.0)),
            19 => _ = entity.insert(TopSpeed(self.rng.f32() * 100.0)),
            _ => self.sim.server().insert_resource(Weather { rain: self.rng.u32(..), over: None }),
        }
    }

    fn come_and_go(&mut self) {
        let who = self.rng.usize(..self.players.len());
        match self.rng.u32(..200) {
            0 if self.everyone.len() < 6 => self.join(),
            1 if self.players.len() > 1 => self.sim.leave(self.players.swap_remove(who).0),
            2 if self.players.len() > 1 => {
                self.sim.set_link(self.players[who].0, perfect().with_loss(1.0));
                self.dropped.push(self.players.swap_remove(who));
            }
            _ => self.bring_back(),
        }
    }

    fn bring_back(&mut self) {
        if let Some((player, avatar)) =
            self.dropped.pop_if(|(player, _)| self.sim.role(*player) == Role::Idle)
        {
            let link = self.link();
            self.sim.rejoin(player, link);
            self.players.push((player, avatar));
        }
    }

    fn write_what_is_granted(&mut self) {
        let ((player, _), prop) =
            (Self::pick(&mut self.rng, &self.players), Self::pick(&mut self.rng, &self.props));
        if let Some(replica) = self
            .sim
            .replica(player, prop)
            .filter(|_| self.sim.seen::<Granted>(player, prop).is_some())
        {
            let step = self.vector(4.0);
            let mut replica = self.sim.client(player).entity_mut(replica);
            replica.get_mut::<Transform>().unwrap().translation += step;
            replica.get_mut::<Health>().unwrap().0 += 1;
        }
    }

    fn send_a_message(&mut self) {
        let (number, prop) = (self.messages_sent, Self::pick(&mut self.rng, &self.props));
        let to = if self.rng.bool() { To::All } else { To::Seeing(prop) };
        post(self.sim.server(), move |post| post.to_clients(to, Point(number, prop)));
        self.messages_sent += 1;
    }

    /// A reference is to an entity that it has really named, or to nothing.
    fn check_references(&mut self) {
        for &(player, _) in &self.players {
            let world = self.sim.client(player);
            for (id, target) in world
                .query::<(&NetId, &Target)>()
                .iter(world)
                .filter(|(_, t)| t.0 != Entity::PLACEHOLDER)
            {
                let named = world
                    .get::<NetId>(target.0)
                    .copied()
                    .or(world.get(target.0).map(OutOfView::id));
                assert!(named.is_some_and(|named| self.targets.contains(&(*id, named))));
                assert_eq!(
                    world.resource::<NetIds>().entity(named.unwrap()).is_some(),
                    world.get::<Replica>(target.0).is_some()
                );
            }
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
    let has_veto = seed.is_multiple_of(2);
    let mut sim = watched(Simulation::new(seed, move |app| {
        (if has_veto { game } else { game_without_veto })(app);
        app.world_mut().resource_mut::<AmbitSettings>().timeout = ms(6_000);
        if seed % 2 == 1 {
            app.world_mut().resource_mut::<AmbitSettings>().exact_movers = 0;
        }
        if seed % 4 == 1 {
            app.world_mut().resource_mut::<AmbitSettings>().split_rounds_above = 0;
        }
        app.world_mut().resource_mut::<AmbitSettings>().reconnect_grace = ms(600_000);
        // What a departing player had stays in the world, so that its coins can be counted.
        app.add_observer(|left: On<ClientLeft>, mut commands: Commands| {
            commands.entity(left.client).detach_all_related::<ControlledBy>();
        });
    }));
    sim.set_frame(ms([8, 20, 33, 50][rng.usize(..4)]));
    sim.server().resource_mut::<AmbitSettings>().round_interval =
        ms([50, 100, 100][rng.usize(..3)]);
    let mut run = Run {
        sim,
        flat: rng.bool(),
        has_veto,
        rng,
        everyone: Vec::new(),
        players: Vec::new(),
        dropped: Vec::new(),
        props: Vec::new(),
        purses: Vec::new(),
        targets: Vec::new(),
        messages_sent: 0,
    };
    run.props = (0..12).map(|_| run.spawn_prop()).collect();
    for _ in 0..3 {
        let chest = (Replicated, run.place(), Coins(COINS_EACH));
        run.purses.push(run.sim.server().spawn(chest).id());
        run.join();
    }
    for frame in 0..300 {
        (0..3).for_each(|_| run.disturb_a_prop());
        (0..3).for_each(|_| run.write_what_is_granted());
        if frame % 3 == 0 {
            run.change_who_sees_a_prop();
            run.send_a_message();
        }
        run.play();
        run.sim.step();
        run.check_references();
        run.come_and_go();
    }
    while !run.dropped.is_empty() {
        run.sim.step();
        run.bring_back();
    }
    post(run.sim.server(), |post| post.to_clients(To::All, Point(u32::MAX, Entity::PLACEHOLDER)));

    let Run { mut sim, everyone, players, props, purses, .. } = run;
    props
        .iter()
        .for_each(|prop| _ = sim.server().entity_mut(*prop).remove::<(Drift, FixedDrift)>());
    sim.run_for(ms(2_000));
    sim.assert_converges();
    let total: u32 = purses.iter().map(|purse| sim.server().get::<Coins>(*purse).unwrap().0).sum();
    assert_eq!(total, COINS_EACH * purses.len() as u32);
    assert!(sim.checker().checks() > 300);
    let weather = sim.server().get_resource::<Weather>().cloned();
    for &(player, _) in &players {
        sim.run_until(|sim| {
            let world = sim.client(player);
            world.get_resource() == weather.as_ref()
                && heard(world).points.last() == Some(&(u32::MAX, None))
        });
    }
    for &(player, _) in &everyone {
        let world = sim.client(player);
        assert_eq!(heard(world).outcomes.len() as u64, stats(world).actions_submitted);
        assert!(heard(world).points.is_sorted_by(|a, b| a.0 < b.0));
        assert_eq!(heard(world).errors, [""; 0]);
        let expected = [DisconnectReason::Requested, DisconnectReason::TimedOut];
        assert!(
            heard(world).endings.iter().all(|ending| expected.contains(ending)),
            "{:?}",
            heard(world).endings
        );
    }
    assert_eq!(heard(sim.server()).errors, [""; 0]);
    sim.bytes_to(everyone[0].0)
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
    #![proptest_config(seeded(24))]

    #[test]
    fn the_promise_holds_and_replicas_converge(seed: u64) {
        run(seed);
    }
}

#[test]
fn a_seed_repeats_its_run() {
    assert_eq!(run(5), run(5));
}
