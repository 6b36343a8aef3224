//! The small game that the tests play, and shorthands for setting it up.

use std::time::Duration;

use bevy::ecs::entity::MapEntities;
pub use bevy::prelude::*;
pub use bevy_ambit::prelude::*;
pub use bevy_ambit_testing::{Player, Simulation, Watch};
pub use serde::{Deserialize, Serialize};

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Health(pub i32);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label(pub String);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Coins(pub u32);

/// Only its controller may see it.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Diary(pub String);

/// Seen only in the first zone.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Whisper(pub String);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target(#[entities] pub Entity);

#[derive(Resource, MapEntities, Clone, Debug, PartialEq, Serialize, Deserialize)]
#[component(map_entities)]
pub struct Weather {
    pub rain: u32,
    #[entities]
    pub over: Option<Entity>,
}

/// The game's veto hides it.
#[derive(Component)]
pub struct Cloaked;

fn is_cloaked(world: &World, _client: Entity, master: Entity) -> bool {
    world.get::<Cloaked>(master).is_some()
}

/// A numbered message that names an entity. It goes both ways.
#[derive(Serialize, Deserialize)]
pub struct Point(pub u32, pub Entity);

impl NetMessage for Point {
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.1 = mapper.get_mapped(self.1);
    }
}

/// Adds a mark to whatever text an entity has.
#[derive(Serialize, Deserialize)]
pub struct Annotate(pub Entity);

impl Action for Annotate {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Label>(self.0).write::<Diary>(self.0).write::<Whisper>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        _ = txn.get_mut::<Label>(self.0).map(|text| text.0.push('!'));
        _ = txn.get_mut::<Diary>(self.0).map(|text| text.0.push('!'));
        _ = txn.get_mut::<Whisper>(self.0).map(|text| text.0.push('!'));
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// A system moves the master by this in each frame.
#[derive(Component)]
pub struct Drift(pub Vec3);

/// A system moves the master by this in each fixed tick.
#[derive(Component)]
pub struct FixedDrift(pub Vec3);

#[derive(Serialize, Deserialize)]
pub struct Glide(pub Vec3);

impl Action for Glide {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.glide(txn.actor(), self.0, ms(2_000))
    }
}

/// Adds a coin to an entity, out of nothing.
#[derive(Serialize, Deserialize)]
pub struct Mint(pub Entity);

impl Action for Mint {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Coins>(self.0)?.0 += 1;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Moves a coin from an entity to the actor.
#[derive(Serialize, Deserialize)]
pub struct Take(pub Entity);

impl Action for Take {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).write::<Coins>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        // Written before the check, so that a rejection has something to undo.
        txn.get_mut::<Coins>(txn.actor())?.0 += 1;
        let purse = txn.get_mut::<Coins>(self.0)?;
        purse.0 = purse.0.checked_sub(1).ok_or(Rejection::because("empty"))?;
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Leaves one of the actor's coins on the ground, as a new entity that the actor then targets.
#[derive(Serialize, Deserialize)]
pub struct PutDown(pub Vec3);

impl Action for PutDown {
    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint.write::<Coins>(actor).write::<Target>(actor);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let purse = txn.get_mut::<Coins>(txn.actor())?;
        purse.0 = purse.0.checked_sub(1).ok_or(Rejection::because("empty"))?;
        let pile = txn.spawn_at(self.0)?;
        txn.set(pile, Coins(1))?;
        txn.set(pile, Health(0))?;
        txn.set(txn.actor(), Target(pile))
    }
}

/// Takes an entity's coins, and despawns it.
#[derive(Serialize, Deserialize)]
pub struct Grab(pub Entity);

impl Action for Grab {
    const LEVEL: Level = Level::Medium;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).read::<Coins>(self.0).despawn(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.get_mut::<Coins>(txn.actor())?.0 += txn.get::<Coins>(self.0)?.0;
        txn.despawn(self.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

pub const EVALUATIONS: [Evaluation; 3] =
    [Evaluation::Server, Evaluation::Client, Evaluation::Broadcast];

/// Gives all the game's actions this evaluation.
pub fn evaluated_by(evaluation: Evaluation) -> impl Fn(&mut App) {
    move |app| {
        app.add_action_with::<Glide>(evaluation)
            .add_action_with::<Mint>(evaluation)
            .add_action_with::<Take>(evaluation)
            .add_action_with::<Annotate>(evaluation)
            .add_action_with::<PutDown>(evaluation)
            .add_action_with::<Grab>(evaluation);
    }
}

/// What an app's observers have heard.
#[derive(Resource, Default)]
pub struct Heard {
    pub errors: Vec<String>,
    pub outcomes: Vec<Outcome>,
    pub entered: usize,
    pub left: usize,
    pub returns: usize,
    /// How often a replica has been given a parent that is no replica.
    pub orphans: usize,
    /// Each [`Point`] read, with its entity if that was a master or a replica at the time.
    pub points: Vec<(u32, Option<Entity>)>,
    pub departures: Vec<DisconnectReason>,
    pub endings: Vec<DisconnectReason>,
}

pub fn hear<A: Action>(app: &mut App) -> &mut App {
    app.add_observer(|done: On<ActionResolved<A>>, mut heard: ResMut<Heard>| {
        heard.outcomes.push(done.outcome.clone());
    })
}

pub fn add<A: Action>(app: &mut App) -> &mut App {
    hear::<A>(app).add_action::<A>()
}

fn health_apart(a: &Health, b: &Health) -> f32 {
    a.0.abs_diff(b.0) as f32
}

fn read_points(
    mut down: MessageReader<FromServer<Point>>,
    mut up: MessageReader<FromClient<Point>>,
    replicated: Query<(), With<Replicated>>,
    mut heard: ResMut<Heard>,
) {
    for Point(number, entity) in
        down.read().map(|point| &point.message).chain(up.read().map(|point| &point.message))
    {
        heard.points.push((*number, replicated.contains(*entity).then_some(*entity)));
    }
}

fn count_orphans(
    insert: On<Insert, ChildOf>,
    children: Query<&ChildOf>,
    ids: Query<&NetId>,
    mut heard: ResMut<Heard>,
) {
    heard.orphans +=
        usize::from(children.get(insert.entity).is_ok_and(|child| !ids.contains(child.parent())));
}

pub fn post(world: &mut World, send: impl FnOnce(&mut Post) + 'static) {
    let run = |In(send): In<Box<dyn FnOnce(&mut Post)>>, mut post: Post| send(&mut post);
    world.run_system_cached_with(run, Box::new(send) as Box<dyn FnOnce(&mut Post)>).unwrap();
}

pub fn game(app: &mut App) {
    game_without_veto(app);
    app.add_veto(|sight| is_cloaked(sight.world, sight.client, sight.entity));
}

/// A veto must be asked in every round, so only without one does a server skip looks at a replica.
pub fn game_without_veto(app: &mut App) {
    app.replicate_motion::<Transform>()
        .replicate_with(Replicate::<Health>::serde().divergence(health_apart))
        .replicate::<Label>()
        .replicate::<Coins>()
        .replicate::<Target>()
        .replicate_with(Replicate::<Diary>::serde().to_controller())
        .replicate_with(Replicate::<Whisper>::serde().in_inner_zones(1))
        .replicate_resource::<Weather>()
        .add_server_message::<Point>()
        .add_client_message::<Point>()
        .add_systems(FixedUpdate, read_points)
        .add_observer(count_orphans)
        .add_observer(|_: On<ClientReturned>, mut heard: ResMut<Heard>| heard.returns += 1)
        .init_resource::<Heard>()
        .add_observer(|e: On<AmbitError>, mut heard: ResMut<Heard>| {
            heard.errors.push(e.to_string())
        })
        .add_observer(|_: On<Add, Replica>, mut heard: ResMut<Heard>| heard.entered += 1)
        .add_observer(|_: On<Remove, Replica>, mut heard: ResMut<Heard>| heard.left += 1)
        .add_observer(|e: On<ClientLeft>, mut heard: ResMut<Heard>| {
            heard.departures.push(e.reason.clone())
        })
        .add_observer(|e: On<Disconnected>, mut heard: ResMut<Heard>| {
            heard.endings.push(e.reason.clone())
        })
        .add_systems(Update, |mut movers: Query<(&mut Transform, &Drift)>, time: Res<Time>| {
            movers
                .iter_mut()
                .for_each(|(mut at, drift)| at.translation += drift.0 * time.delta_secs());
        })
        .add_systems(
            FixedUpdate,
            |mut movers: Query<(&mut Transform, &FixedDrift)>, time: Res<Time>| {
                movers
                    .iter_mut()
                    .for_each(|(mut at, drift)| at.translation += drift.0 * time.delta_secs());
            },
        );
    add::<Glide>(app);
    add::<Mint>(app);
    add::<Take>(app);
    add::<Annotate>(app);
    add::<PutDown>(app);
    add::<Grab>(app);
}

pub fn watched(mut sim: Simulation) -> Simulation {
    sim.watch_with(Watch::default().divergence(health_apart));
    sim.watch::<Label>();
    sim.watch::<Coins>();
    sim.watch::<Pose>();
    sim.watch_with(Watch::<Diary>::default().to_controller());
    sim.watch_with(Watch::<Whisper>::default().in_inner_zones(1));
    sim.watch_veto(is_cloaked);
    sim
}

/// The game on a dedicated server, with whatever `extra` adds to every app.
pub fn simulate_with(extra: impl Fn(&mut App) + 'static) -> Simulation {
    watched(Simulation::new(1, move |app| {
        game(app);
        extra(app);
    }))
}

/// See [`game_without_veto`].
pub fn simulate_without_veto() -> Simulation {
    watched(Simulation::new(1, game_without_veto))
}

pub fn simulate() -> Simulation {
    simulate_with(|_| {})
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn perfect() -> LinkConditions {
    LinkConditions::default()
}

pub fn distant() -> LinkConditions {
    perfect().with_round_trip(ms(238))
}

pub fn at(x: f32) -> Transform {
    Transform::from_xyz(x, 0.0, 0.0)
}

pub fn heard(world: &World) -> &Heard {
    world.resource()
}

pub fn stats(world: &World) -> &AmbitStats {
    world.resource()
}

/// Asserts that the app has had an error, and that the first contains each of `words`.
#[track_caller]
pub fn assert_error(world: &World, words: &[&str]) {
    let error = heard(world).errors.first().expect("there was no error");
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
}

pub trait Play {
    /// Joins a player whose avatar stands at the origin, and waits until the player has it.
    fn player(&mut self, link: LinkConditions, zones: &[Zone]) -> (Player, Entity);
    /// Spawns a master, and runs until everyone who should have it does.
    fn master(&mut self, components: impl Bundle) -> Entity;
    fn set(&mut self, master: Entity, components: impl Bundle);
    fn position(&self, player: Player, master: Entity) -> Vec3;
}

impl Play for Simulation {
    fn player(&mut self, link: LinkConditions, zones: &[Zone]) -> (Player, Entity) {
        let player = self.join(link);
        let client = self.client_entity(player);
        let zones = ConsistencyZones::new(zones.iter().copied());
        (player, self.master((at(0.0), Coins(0), ControlledBy(client), Pivot::of(client), zones)))
    }

    fn master(&mut self, components: impl Bundle) -> Entity {
        let master = self.server().spawn((Replicated, components)).id();
        self.run_round();
        self.assert_converges();
        master
    }

    fn set(&mut self, master: Entity, components: impl Bundle) {
        self.server().entity_mut(master).insert(components);
    }

    fn position(&self, player: Player, master: Entity) -> Vec3 {
        self.seen::<Transform>(player, master).expect("the player has no such replica").translation
    }
}

/// One zone that gets every change.
pub const AURA: &[Zone] = &[Zone::within(100.0)];

/// The game with one player on a perfect link.
pub fn one_player(zones: &[Zone]) -> (Simulation, Player, Entity) {
    let mut sim = simulate();
    let (player, avatar) = sim.player(perfect(), zones);
    (sim, player, avatar)
}
