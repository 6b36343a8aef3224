//! A game in which players do nothing but pass items to each other, and a server of it.

use std::{
    io::{Read, Write},
    process::{Child, Command, Stdio},
    thread::JoinHandle,
    time::Duration,
};

use bevy::{
    ecs::{entity::MapEntities, entity_disabling::Disabled},
    prelude::*,
};
use bevy_ambit::{Controls, prelude::*, transport::ListeningOn};
use bevy_ambit_store::{Location, prelude::*};
use bevy_ambit_testing::headless_app;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Fallible;

pub const FRAME: Duration = Duration::from_millis(4);
pub const ITEMS_EACH: u64 = 8;

#[derive(Component, Clone, Debug, Default, Serialize, Deserialize)]
pub struct Goods {
    pub items: Vec<u64>,
    /// One for each exact gift that this avatar has made.
    pub receipts: Vec<u32>,
}

/// Gives away the actor's oldest item: exactly and with a receipt, or at the medium level.
#[derive(Serialize, Deserialize)]
pub struct Give<const IS_EXACT: bool> {
    pub to: Entity,
    pub receipt: u32,
}

impl<const IS_EXACT: bool> Action for Give<IS_EXACT> {
    const LEVEL: Level = if IS_EXACT { Level::Exact } else { Level::Medium };

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Goods>(footprint.actor()).write::<Goods>(self.to);
        if IS_EXACT {
            footprint.party(self.to);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let own = txn.get_mut::<Goods>(txn.actor())?;
        let item = own.items.pop().ok_or(Rejection::because("nothing to give"))?;
        own.receipts.extend(IS_EXACT.then_some(self.receipt));
        txn.get_mut::<Goods>(self.to)?.items.insert(0, item);
        Ok(())
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.to.map_entities(mapper);
    }
}

/// The side of the square that players are spread over. Without it they all stand on one spot.
#[derive(Resource, Clone, Copy)]
pub struct Ground(pub f32);

impl Ground {
    pub fn spot(self, rng: &mut fastrand::Rng) -> Vec3 {
        vec3(rng.f32(), 0.0, rng.f32()) * self.0
    }
}

/// Player `n` starts with the items from `n * ITEMS_EACH`. One whose avatar was lost gets them
/// again, which shows as duplicates.
fn welcome(
    joined: On<ClientJoined>,
    new: Query<&PlayerId, Without<Controls>>,
    ground: Option<Res<Ground>>,
    mut commands: Commands,
) {
    if let Ok(player) = new.get(joined.client) {
        let items = (0..ITEMS_EACH).map(|nth| player.0 * ITEMS_EACH + nth).collect();
        commands.spawn((
            Persistent,
            Transform::from_translation(
                ground.map_or(Vec3::ZERO, |it| it.spot(&mut fastrand::Rng::with_seed(player.0))),
            ),
            Goods { items, receipts: Vec::new() },
            ControlledBy(joined.client),
            Pivot::of(joined.client),
            ConsistencyZones::new([Zone::within(50.0)]),
        ));
    }
}

pub fn game(app: &mut App) {
    app.replicate_motion::<Transform>()
        .replicate::<Goods>()
        .persist_position::<Transform>()
        .persist::<Goods>("goods")
        .add_action::<Give<true>>()
        .add_action::<Give<false>>()
        .add_observer(welcome)
        .add_observer(|it: On<ActionProposed<Give<true>>>, mut actions: Actions| {
            actions.confirm(it.exchange)
        });
}

/// An app with a store, and no session yet. It keeps the store's error as a resource.
pub fn stored(location: Location) -> App {
    headless_app(|app| {
        app.add_plugins((game, StorePlugin::new(StoreSettings::at(location)))).add_observer(
            |error: On<StoreError>, mut commands: Commands| {
                commands.insert_resource(Failure(error.to_string()))
            },
        );
    })
}

#[derive(Resource)]
struct Failure(String);

/// Opens the store and listens.
pub fn listen(app: &mut App, listen: Listen) -> Fallible<()> {
    app.world_mut().commands().listen(listen);
    app.world_mut().flush();
    app.world_mut().remove_resource::<Failure>().map_or(Ok(()), |failure| Err(failure.0.into()))
}

/// The goods that a server on its own finds in a world.
pub fn recover(location: Location) -> Fallible<Vec<Goods>> {
    let mut alone = stored(location);
    listen(&mut alone, Listen::custom_transport())?;
    Ok(all_goods(alone.world_mut()))
}

/// Those of absent players too.
fn all_goods(world: &mut World) -> Vec<Goods> {
    world.query_filtered::<&Goods, Allow<Disabled>>().iter(world).cloned().collect()
}

/// Where a benchmark keeps its world.
#[derive(clap::Args)]
pub struct Place {
    /// Use this PostgreSQL database, which must have no world yet, and not a temporary file
    #[arg(long, value_name = "URL")]
    pub postgres: Option<String>,
}

impl Place {
    pub fn location(&self, folder: &std::path::Path) -> Location {
        self.postgres
            .clone()
            .map_or_else(|| Location::File(folder.join("bench.world")), Location::Postgres)
    }
}

#[derive(clap::Args)]
pub struct Orders {
    #[arg(long)]
    port: u16,
    #[arg(long)]
    folder: std::path::PathBuf,
    #[command(flatten)]
    place: Place,
}

/// The server's first line of output.
#[derive(Serialize, Deserialize)]
pub struct Opening {
    pub port: u16,
    pub recovered: Vec<Goods>,
}

/// This program again, as a server. Dropping it sends SIGKILL.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(arguments: impl IntoIterator<Item = String>, key: &TokenKey) -> Fallible<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut child =
            command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        child.stdin.as_mut().expect("it was piped").write_all(&key.to_bytes())?;
        Ok(Self(child))
    }

    /// In that process, returns the key, and a thread that finishes when its parent has gone.
    pub fn report_for_duty() -> Fallible<(TokenKey, JoinHandle<()>)> {
        let mut key = [0; 32];
        std::io::stdin().read_exact(&mut key)?;
        Ok((TokenKey::from_bytes(key), std::thread::spawn(|| _ = std::io::stdin().read(&mut [0]))))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub fn serve(orders: &Orders) -> Fallible<Value> {
    let (key, dismissal) = Process::report_for_duty()?;
    let mut app = stored(orders.place.location(&orders.folder));
    listen(&mut app, Listen::on(format!("127.0.0.1:{}", orders.port)).with_tokens(key))?;
    let world = app.world_mut();
    let port = world.get_resource::<ListeningOn>().ok_or("cannot listen on loopback")?.port();
    let recovered = all_goods(world);
    println!("{}", serde_json::to_string(&Opening { port, recovered })?);
    while !dismissal.is_finished() {
        app.update();
        std::thread::sleep(FRAME);
    }
    Ok(Value::Null)
}
