//! A game in which players do nothing but pass items to each other, and a server of it.

use std::{io::Read, time::Duration};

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

/// Player `n` starts with the items from `n * ITEMS_EACH`. One whose avatar was lost gets them
/// again, which shows as duplicates.
fn welcome(
    joined: On<ClientJoined>,
    new: Query<&PlayerId, Without<Controls>>,
    mut commands: Commands,
) {
    if let Ok(player) = new.get(joined.client) {
        let items = (0..ITEMS_EACH).map(|nth| player.0 * ITEMS_EACH + nth).collect();
        commands.spawn((
            Persistent,
            Transform::default(),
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
        app.add_plugins((game, StorePlugin::new(StoreSettings::at(location))))
            .persist_position::<Transform>()
            .persist::<Goods>("goods")
            .add_observer(|error: On<StoreError>, mut commands: Commands| {
                commands.insert_resource(Failure(error.to_string()))
            });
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

/// Serves until it is killed, or until standard input, which has the key, ends.
pub fn serve(orders: &Orders) -> Fallible<Value> {
    let mut key = [0; 32];
    std::io::stdin().read_exact(&mut key)?;
    let dismissal = std::thread::spawn(|| std::io::stdin().read(&mut [0]));
    let mut app = stored(orders.place.location(&orders.folder));
    listen(
        &mut app,
        Listen::on(format!("127.0.0.1:{}", orders.port)).with_tokens(TokenKey::from_bytes(key)),
    )?;
    let world = app.world_mut();
    let port = world.get_resource::<ListeningOn>().ok_or("cannot listen on loopback")?.port();
    let recovered =
        world.query_filtered::<&Goods, Allow<Disabled>>().iter(world).cloned().collect();
    println!("{}", serde_json::to_string(&Opening { port, recovered })?);
    while !dismissal.is_finished() {
        app.update();
        std::thread::sleep(FRAME);
    }
    Ok(Value::Null)
}
