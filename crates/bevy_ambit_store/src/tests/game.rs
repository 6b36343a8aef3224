//! A small game whose players pass items around.

use std::time::Duration;

use bevy::ecs::{entity::MapEntities, entity_disabling::Disabled};
pub use bevy::prelude::*;
use bevy_ambit::Controls;
pub use bevy_ambit::prelude::*;
use bevy_ambit_testing::headless_app;
pub use bevy_ambit_testing::{Player, Simulation};
pub use serde::{Deserialize, Serialize};

pub use super::site::Site;
pub use crate::{Parked, Store, prelude::*};

#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Goods {
    pub items: Vec<u64>,
    /// The receipt of each gift that this avatar has made.
    pub receipts: Vec<u32>,
}

/// Low, and not replicated.
#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerMessage(pub String);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Price(pub u32);

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wave(pub u32);

#[derive(Component, Debug, Serialize, Deserialize)]
pub struct Target(#[entities] pub Entity);

#[derive(Resource, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Day(pub u32);

/// Gives away the actor's first item, at the level with this index.
#[derive(Serialize, Deserialize)]
pub struct Give<const LEVEL: usize> {
    pub to: Entity,
    pub receipt: u32,
}

pub const LOW: usize = 1;
pub const MEDIUM: usize = 2;
pub const EXACT: usize = 4;

impl<const LEVEL: usize> Action for Give<LEVEL> {
    const LEVEL: Level = Level::ALL[LEVEL];

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Goods>(footprint.actor()).write::<Goods>(self.to);
        if LEVEL == EXACT {
            footprint.party(self.to);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let own = txn.get_mut::<Goods>(txn.actor())?;
        let item = own.items.pop().ok_or(Rejection::because("nothing to give"))?;
        own.receipts.push(self.receipt);
        txn.get_mut::<Goods>(self.to)?.items.insert(0, item);
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.to.map_entities(mapper);
    }
}

/// Spawns a price tag.
#[derive(Serialize, Deserialize)]
pub struct Label;

impl Action for Label {
    fn footprint(&self, _: &mut Footprint) {}

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let tag = txn.spawn()?;
        txn.set(tag, Price(1))
    }
}

#[derive(Resource, Default)]
pub struct Heard {
    /// By receipt.
    pub outcomes: Vec<(u32, Outcome)>,
    pub exchanges: Vec<Result<(), Rejection>>,
    pub errors: Vec<String>,
    pub openings: Vec<WorldOpened>,
}

/// While it exists, each frame starts by waiting for the disk, which then takes no virtual time.
#[derive(Resource)]
pub struct WaitsForDisk;

pub const ITEMS_EACH: u64 = 5;

fn welcome(
    joined: On<ClientJoined>,
    clients: Query<(Option<&PlayerId>, Has<Controls>)>,
    mut commands: Commands,
) {
    if let (player, false) = clients.get(joined.client).unwrap() {
        let first = player.map_or(0, |player| player.0) * 100;
        let goods = Goods { items: (first..first + ITEMS_EACH).collect(), receipts: Vec::new() };
        let zones = ConsistencyZones::new([Zone::within(50.0), Zone::within(100.0).time(ms(500))]);
        commands.spawn((
            Persistent,
            Transform::default(),
            goods,
            ControlledBy(joined.client),
            Pivot::of(joined.client),
            zones,
        ));
    }
}

fn add_gift<const LEVEL: usize>(app: &mut App) {
    app.add_action::<Give<LEVEL>>().add_observer(
        |resolved: On<ActionResolved<Give<LEVEL>>>, mut heard: ResMut<Heard>| {
            heard.outcomes.push((resolved.action.receipt, resolved.outcome.clone()));
        },
    );
}

/// All but what is stored.
pub fn rules(app: &mut App) {
    let wait_for_the_disk =
        |world: &mut World| assert!(Store::wait(world, Duration::from_secs(30)));
    app.replicate_motion::<Transform>()
        .replicate::<Goods>()
        .replicate::<Target>()
        .replicate_with(Replicate::<Price>::serde().level(Level::Medium))
        .replicate_with(Replicate::<Wave>::serde().level(Level::None))
        .add_action::<Label>()
        .add_plugins((add_gift::<LOW>, add_gift::<MEDIUM>, add_gift::<EXACT>))
        .init_resource::<Heard>()
        .init_resource::<Day>()
        .insert_resource(WaitsForDisk)
        .add_systems(First, wait_for_the_disk.run_if(resource_exists::<WaitsForDisk>))
        .add_observer(welcome)
        .add_observer(|proposal: On<ActionProposed<Give<EXACT>>>, mut actions: Actions| {
            actions.confirm(proposal.exchange)
        })
        .add_observer(|ended: On<ExchangeEnded>, mut heard: ResMut<Heard>| {
            heard.exchanges.push(ended.result.clone())
        })
        .add_observer(|error: On<StoreError>, mut heard: ResMut<Heard>| {
            heard.errors.push(error.to_string())
        })
        .add_observer(|opened: On<WorldOpened>, mut heard: ResMut<Heard>| {
            heard.openings.push(opened.clone())
        });
    app.world_mut().resource_mut::<AmbitSettings>().timeout = ms(2_500);
}

pub fn game(app: &mut App) {
    rules(app);
    app.persist_position::<Transform>()
        .persist::<Goods>("goods")
        .persist::<PeerMessage>("note")
        .persist::<Price>("price")
        .persist::<Wave>("wave")
        .persist::<Target>("target")
        .persist_resource(Persist::<Day>::named("day"));
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn simulate(site: &Site) -> Simulation {
    let site = site.clone();
    let mut sim = Simulation::new(1, move |app| {
        game(app);
        site.install(app);
    });
    // What is kept back until it is stored comes late.
    sim.tolerate_violations();
    sim
}

/// A server with no clients, which may have been refused its world.
pub fn serve(site: &Site, game: impl FnOnce(&mut App)) -> App {
    let mut app = headless_app(|app| {
        game(app);
        site.install(app);
    });
    app.world_mut().commands().listen(Listen::custom_transport());
    app.world_mut().flush();
    app
}

pub fn stop(world: &mut World) {
    world.commands().disconnect();
    world.flush();
}

pub fn heard(world: &World) -> &Heard {
    world.resource()
}

/// Every `T`, on parked entities too.
pub fn all<T: Component + Clone>(world: &mut World) -> Vec<T> {
    world.query_filtered::<&T, Allow<Disabled>>().iter(world).cloned().collect()
}

pub fn note(text: &str) -> (Persistent, PeerMessage) {
    (Persistent, PeerMessage(text.into()))
}

pub fn noted(world: &mut World, text: &str) -> Entity {
    let mut notes = world.query_filtered::<(Entity, &PeerMessage), Allow<Disabled>>();
    notes.iter(world).find(|(_, note)| note.0 == text).unwrap_or_else(|| panic!("no {text}")).0
}

pub fn avatar(sim: &mut Simulation, player: Player) -> Entity {
    let client = sim.client_entity(player);
    sim.server().get::<Controls>(client).unwrap().iter().next().unwrap()
}

/// Players 1 and up, once they all see each other.
pub fn join<const N: usize>(sim: &mut Simulation) -> [Player; N] {
    let players = std::array::from_fn(|n| sim.join_as(PlayerId(n as u64 + 1), default()));
    sim.run_for(ms(300));
    players
}

pub fn give<const LEVEL: usize>(sim: &mut Simulation, from: Player, to: Player, receipt: u32) {
    let (actor, to) = (avatar(sim, from), avatar(sim, to));
    let to = sim.replica(from, to).unwrap();
    sim.submit(from, actor, Give::<LEVEL> { to, receipt });
}

/// Replaces the server without warning, and has the players find the new one.
pub fn crash(sim: &mut Simulation, players: &[Player]) {
    sim.restart_server();
    assert_eq!(heard(sim.server()).errors, [""; 0]);
    sim.run_until(|sim| players.iter().all(|player| sim.role(*player) == Role::Idle));
    for player in players {
        sim.rejoin(*player, default());
    }
    sim.run_for(ms(300));
}
