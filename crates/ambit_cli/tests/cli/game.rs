//! The stored types of the game that made the store's fixtures.

use std::time::Duration;

use bevy::{ecs::entity_disabling::Disabled, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::prelude::*;
use bevy_ambit_store::prelude::*;
use bevy_ambit_testing::headless_app;
use serde::{Deserialize, Serialize};

use crate::harness::Place;

#[derive(Component, Debug, Default, Serialize, Deserialize)]
pub struct Goods {
    pub items: Vec<u64>,
    pub receipts: Vec<u32>,
}

#[derive(Component, Debug, Serialize, Deserialize)]
pub struct Note(pub String);

#[derive(Component, Debug, Serialize, Deserialize)]
pub struct Price(pub u32);

#[derive(Component, Debug, Serialize, Deserialize)]
pub struct Target(#[entities] pub Entity);

#[derive(Resource, Debug, Default, Serialize, Deserialize)]
pub struct Day(pub u32);

pub fn game(app: &mut App) {
    app.replicate_motion::<Transform>()
        .replicate_with(Replicate::<Goods>::serde().level(Level::Medium))
        .init_resource::<Day>()
        .persist_position::<Transform>()
        .persist::<Goods>("goods")
        .persist::<Note>("note")
        .persist::<Price>("price")
        .persist::<Target>("target")
        .persist_resource(Persist::<Day>::named("day"))
        .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(20)));
}

#[track_caller]
pub fn serve(place: &Place) -> App {
    let mut app = headless_app(|app| {
        _ = app.add_plugins((game, StorePlugin::new(StoreSettings::at(place.location()))))
    });
    app.world_mut().commands().listen(Listen::custom_transport());
    app.world_mut().flush();
    assert_eq!(*app.world().resource::<Role>(), Role::Server);
    app
}

pub fn stop(mut server: App) {
    server.world_mut().commands().disconnect();
    server.world_mut().flush();
}

/// All that the game finds on opening the world: a line for the resource, and one for each entity.
pub fn contents(place: &Place) -> Vec<String> {
    let mut server = serve(place);
    let world = server.world_mut();
    type Values<'a> = (
        Option<&'a Transform>,
        Option<&'a Goods>,
        Option<&'a Note>,
        Option<&'a Price>,
        Option<&'a ConsistencyZones>,
    );
    let mut entities = world
        .query_filtered::<(&NetId, Values, Option<&Target>, Option<&ChildOf>), Allow<Disabled>>();
    let id = |entity| world.get::<NetId>(entity);
    let mut lines = Vec::from_iter(entities.iter(world).map(|(own, values, target, parent)| {
        format!("{own} {values:?} {:?} {:?}", target.map(|it| id(it.0)), parent.map(|it| id(it.0)))
    }));
    lines.sort();
    lines.push(format!("{:?}", world.resource::<Day>()));
    stop(server);
    lines
}

pub fn items(place: &Place) -> Vec<u64> {
    let mut server = serve(place);
    let world = server.world_mut();
    let mut goods = world.query_filtered::<&Goods, Allow<Disabled>>();
    let mut items = Vec::from_iter(goods.iter(world).flat_map(|goods| goods.items.clone()));
    items.sort_unstable();
    stop(server);
    items
}
