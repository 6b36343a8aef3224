//! A small action game on a line along x, and shorthands for playing it.

pub use std::time::Duration;

pub use bevy::prelude::*;
pub use bevy_ambit::{prelude::*, ticks::*};
pub use bevy_ambit_testing::{Player, Simulation};
pub use serde::{Deserialize, Serialize};

pub const FRAME: Duration = Duration::from_nanos(1_000_000_000 / 60);
pub const SPEED: f32 = 8.0;
pub const BULLET_SPEED: f32 = 30.0;

/// As a resource, what this app's player holds.
#[derive(Resource, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stick(pub Vec3);

#[derive(Clone, Serialize, Deserialize)]
pub struct Jump;

/// A hitscan shot.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fire(pub Dir3);

/// Spawns a bullet along x, if there is ammunition.
#[derive(Clone, Serialize, Deserialize)]
pub struct Throw;

#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Velocity(pub Vec3);

#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hero {
    /// The ticks in which it has jumped.
    pub jumps: Vec<u64>,
    pub wounds: u32,
    pub is_trapped: bool,
    pub ammunition: u32,
    pub coins: u32,
}

/// It has this many ticks to live.
#[derive(Component, Clone, Debug, Serialize, Deserialize)]
pub struct Bullet(pub u32);

/// Wounds a hero once, on coming within a unit.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Trap;

/// A hero within a unit takes it.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Coin;

/// Only the server knows that this coin cannot be taken.
#[derive(Component)]
pub struct Glued;

/// A hero pushes it along x, as far as this.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Crate(pub f32);

/// Reverses its velocity every so many ticks.
#[derive(Component, Clone, Serialize, Deserialize)]
pub struct Patrol(pub u64);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Glow(pub f32);

#[derive(Event)]
pub struct Ouch;

/// What an app has heard.
#[derive(Resource, Default)]
pub struct Heard {
    pub errors: Vec<String>,
    pub sounds: u32,
    pub hits: u32,
    pub bullets: u32,
    pub mispredictions: Vec<Misprediction>,
    pub leaves: Vec<LeaveReason>,
}

pub fn game(app: &mut App) {
    app.add_plugins(TransformPlugin)
        .insert_resource(Time::<Fixed>::from_duration(FRAME))
        .init_resource::<Heard>()
        .replicate_motion::<Transform>()
        .replicate::<Trap>()
        .replicate::<Coin>()
        .replicate::<Crate>()
        .replicate::<Patrol>()
        .add_input::<Stick>()
        .add_press::<Jump>()
        .add_press::<Fire>()
        .add_press::<Throw>()
        .predict::<Velocity>()
        .predict::<Hero>()
        .predict::<Bullet>()
        .interpolate::<Glow>(|from, to, share| Glow(from.0.lerp(to.0, share)))
        .add_systems(PreUpdate, hold_stick.run_if(resource_exists::<Stick>))
        .add_systems(
            Simulate,
            (steer, patrol, move_bodies, push_crates, touch, shoot, age_bullets).chain(),
        )
        .add_observer(|_: On<Ouch>, mut heard: ResMut<Heard>| heard.sounds += 1)
        .add_observer(|_: On<Add, Bullet>, mut heard: ResMut<Heard>| heard.bullets += 1)
        .add_observer(|error: On<AmbitError>, mut heard: ResMut<Heard>| {
            heard.errors.push(error.to_string())
        })
        .add_observer(|wrong: On<Misprediction>, mut heard: ResMut<Heard>| {
            heard.mispredictions.push(wrong.clone())
        })
        .add_observer(|leaving: On<ReplicaLeaving>, mut heard: ResMut<Heard>| {
            heard.leaves.push(leaving.reason)
        });
}

fn hold_stick(
    avatar: Single<Entity, (With<Controlled>, With<Pivot>)>,
    stick: Res<Stick>,
    mut inputs: Inputs,
) {
    inputs.set(*avatar, stick.clone());
}

fn steer(
    mut heroes: Query<
        (&Input<Stick>, &InputPress<Jump>, &mut Velocity, &mut Hero),
        With<Simulated>,
    >,
    (time, tick): (Res<Time>, Res<WorldTick>),
) {
    for (stick, jump, mut velocity, mut hero) in &mut heroes {
        let wanted = stick.0.clamp_length_max(1.0) * SPEED;
        velocity.0 = velocity.0.move_towards(wanted, 60.0 * time.delta_secs());
        if jump.is_pressed() {
            hero.jumps.push(tick.get());
        }
    }
}

fn patrol(mut guards: Query<(&Patrol, &mut Velocity), With<Simulated>>, tick: Res<WorldTick>) {
    for (patrol, mut velocity) in &mut guards {
        if tick.get().is_multiple_of(patrol.0) {
            velocity.0 = -velocity.0;
        }
    }
}

fn move_bodies(mut bodies: Query<(&Velocity, &mut Transform), With<Simulated>>, time: Res<Time>) {
    for (velocity, mut transform) in
        bodies.iter_mut().filter(|(velocity, _)| velocity.0 != Vec3::ZERO)
    {
        transform.translation += velocity.0 * time.delta_secs();
    }
}

fn push_crates(
    mut heroes: Query<&mut Transform, (With<Hero>, With<Simulated>)>,
    mut crates: Query<(&Crate, &mut Transform), (Without<Hero>, With<Simulated>)>,
) {
    for mut hero in &mut heroes {
        for (wall, mut pushed) in crates
            .iter_mut()
            .filter(|(_, at)| at.translation.distance(hero.translation) < 1.0)
            .collect::<Vec<_>>()
        {
            pushed.translation.x = wall.0.min(hero.translation.x + 1.0);
            hero.translation.x = hero.translation.x.min(wall.0 - 1.0);
        }
    }
}

fn touch(
    mut heroes: Query<(Entity, &Transform, &mut Hero), With<Simulated>>,
    traps: Query<&Transform, With<Trap>>,
    coins: Query<(Entity, &Transform), (With<Coin>, Without<Glued>)>,
    mut effects: Effects,
    mut commands: Commands,
) {
    for (entity, at, mut hero) in &mut heroes {
        let is_near = |other: &Transform| other.translation.distance(at.translation) < 1.0;
        let is_trapped = traps.iter().any(is_near);
        if is_trapped && !hero.is_trapped {
            hero.wounds += 1;
            effects.trigger(entity, Ouch);
        }
        hero.is_trapped = is_trapped;
        for (coin, _) in coins.iter().filter(|(_, at)| is_near(at)) {
            hero.coins += 1;
            commands.entity(coin).despawn_predicted();
        }
    }
}

fn shoot(
    mut heroes: Query<
        (Entity, &Transform, &mut Hero, &InputPress<Fire>, &InputPress<Throw>),
        With<Simulated>,
    >,
    rewind: Rewind,
    mut heard: ResMut<Heard>,
    mut commands: Commands,
) {
    for (entity, at, mut hero, fire, throw) in &mut heroes {
        if let Some(&Fire(aim)) = fire.get() {
            heard.hits += u32::from(
                rewind.seen_by(entity).cast_ray(Ray3d::new(at.translation, aim), 500.0).is_some(),
            );
        }
        if throw.is_pressed() && hero.ammunition > 0 {
            hero.ammunition -= 1;
            commands.spawn_predicted(entity, (Bullet(40), *at, Velocity(Vec3::X * BULLET_SPEED)));
        }
    }
}

fn age_bullets(mut bullets: Query<(Entity, &mut Bullet), With<Simulated>>, mut commands: Commands) {
    for (entity, mut bullet) in &mut bullets {
        bullet.0 = bullet.0.saturating_sub(1);
        if bullet.0 == 0 {
            commands.entity(entity).despawn_predicted();
        }
    }
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn link(round_trip: u64, loss: f32) -> LinkConditions {
    LinkConditions::default().with_round_trip(ms(round_trip)).with_loss(loss)
}

pub fn at(x: f32) -> Transform {
    Transform::from_xyz(x, 0.0, 0.0)
}

/// Predicted to 8, interpolated to 60, and dead reckoned to 300.
pub fn zones() -> ConsistencyZones {
    ConsistencyZones::new([
        Zone::within(8.0).predicted(),
        Zone::within(60.0).interpolated(),
        Zone::within(300.0).value(1.0),
    ])
}

pub fn hero() -> impl Bundle {
    (Hero::default(), Velocity::default())
}

/// The game at 60 frames and ticks a second, with whatever `extra` adds to every app.
pub fn simulate_with(extra: impl Fn(&mut App) + 'static) -> Simulation {
    let mut sim = Simulation::new(1, move |app| {
        game(app);
        extra(app);
    });
    sim.set_frame(FRAME);
    sim
}

pub fn one_player(link: LinkConditions) -> (Simulation, Player, Entity) {
    let mut sim = simulate_with(|_| {});
    let (player, avatar) = sim.player(link, Vec3::ZERO);
    (sim, player, avatar)
}

pub fn press<P: TickInput>(world: &mut World, entity: Entity, press: P) {
    let system =
        |In((entity, press)): In<(Entity, P)>, mut inputs: Inputs| inputs.press(entity, press);
    world.run_system_cached_with(system, (entity, press)).unwrap();
}

pub fn set<I: TickInput>(world: &mut World, entity: Entity, input: I) {
    let system =
        |In((entity, input)): In<(Entity, I)>, mut inputs: Inputs| inputs.set(entity, input);
    world.run_system_cached_with(system, (entity, input)).unwrap();
}

pub fn heard(world: &World) -> &Heard {
    world.resource()
}

pub fn stats(world: &World) -> &TickStats {
    world.resource()
}

pub trait Play {
    /// Joins a player, and runs until it predicts its avatar and its clocks have settled.
    fn player(&mut self, link: LinkConditions, position: Vec3) -> (Player, Entity);
    /// Spawns a master, and runs for a second.
    fn master(&mut self, components: impl Bundle) -> Entity;
    fn hold_stick(&mut self, player: Player, stick: Vec3);
    fn press<P: TickInput>(&mut self, player: Player, master: Entity, press: P);
    fn hero(&mut self, master: Entity) -> Mut<'_, Hero>;
    fn place(&mut self, master: Entity) -> Mut<'_, Transform>;
    fn drawn(&self, player: Player, master: Entity) -> Vec3;
    fn timeline(&self, player: Player, master: Entity) -> Timeline;
    /// How far the entity is drawn along x in each of so many frames.
    fn steps(&mut self, player: Player, master: Entity, frames: usize) -> Vec<f32>;
    fn assert_no_errors(&mut self, player: Player);
}

impl Play for Simulation {
    fn player(&mut self, link: LinkConditions, position: Vec3) -> (Player, Entity) {
        let player = self.join(link);
        let client = self.client_entity(player);
        let avatar = (
            Replicated,
            hero(),
            Transform::from_translation(position),
            ControlledBy(client),
            Pivot::of(client),
            zones(),
        );
        let avatar = self.server().spawn(avatar).id();
        self.run_until(|sim| sim.timeline(player, avatar) == Timeline::Predicted);
        self.run_for(ms(1_000));
        (player, avatar)
    }

    fn master(&mut self, components: impl Bundle) -> Entity {
        let master = self.server().spawn((Replicated, components)).id();
        self.run_for(ms(1_000));
        master
    }

    fn hold_stick(&mut self, player: Player, stick: Vec3) {
        self.client(player).insert_resource(Stick(stick));
    }

    fn press<P: TickInput>(&mut self, player: Player, master: Entity, value: P) {
        let replica = self.replica(player, master).unwrap();
        press(self.client(player), replica, value);
    }

    fn hero(&mut self, master: Entity) -> Mut<'_, Hero> {
        self.server().get_mut(master).unwrap()
    }

    fn place(&mut self, master: Entity) -> Mut<'_, Transform> {
        self.server().get_mut(master).unwrap()
    }

    fn drawn(&self, player: Player, master: Entity) -> Vec3 {
        self.seen::<GlobalTransform>(player, master)
            .expect("the player has no such replica")
            .translation()
    }

    fn timeline(&self, player: Player, master: Entity) -> Timeline {
        self.seen::<CurrentTimeline>(player, master).map(CurrentTimeline::get).unwrap_or_default()
    }

    fn steps(&mut self, player: Player, master: Entity, frames: usize) -> Vec<f32> {
        let step = |_| {
            let before = self.drawn(player, master).x;
            self.step();
            self.drawn(player, master).x - before
        };
        (0..frames).map(step).collect()
    }

    #[track_caller]
    fn assert_no_errors(&mut self, player: Player) {
        assert_eq!(heard(self.server()).errors, [""; 0]);
        assert_eq!(heard(self.client(player)).errors, [""; 0]);
    }
}

#[track_caller]
pub fn assert_within(values: &[f32], least: f32, most: f32) {
    assert!(
        values.iter().all(|value| (least..=most).contains(value)),
        "not within {least} to {most}: {values:.3?}"
    );
}
