//! The entry point of the fuzz target for stored rows. It may change in any release.

use std::{path::Path, sync::OnceLock, time::Duration};

use bevy::{ecs::schedule::SingleThreadedExecutor, prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{Controls, prelude::*};
use serde::{Deserialize, Serialize};

use crate::{
    backend,
    entities::Persistent,
    format::{Batch, Row},
    persist::{Persist, StoreAppExt},
    plugin::StorePlugin,
    settings::Location,
    store::Store,
};

#[derive(Component, Clone, Serialize, Deserialize)]
enum Contents {
    Empty,
    Coins(u32),
    Labels(Vec<String>),
}

#[derive(Component, Clone, Serialize, Deserialize)]
struct Target(#[entities] Entity);

#[derive(Resource, Default, Serialize, Deserialize)]
struct Day(u32);

/// Stores a valid world at `file`, with the changes that `edits` stands for. Then opens it, plays for
/// a few frames and closes it. Returns whether it opened.
///
/// Each four bytes are one change. A changed row gets a new checksum, so that it reaches the decoders.
pub fn open_edited_world(file: &Path, edits: &[u8]) -> bool {
    static VALID: OnceLock<Vec<Row>> = OnceLock::new();
    let open = || backend::open(&Location::File(file.into())).expect("the folder is writable");
    let valid = VALID.get_or_init(|| {
        _ = std::fs::remove_file(file);
        assert!(play(file));
        open().load().expect("it has just been stored")
    });
    let mut rows = valid.clone();
    for edit in edits.as_chunks().0 {
        apply(*edit, &mut rows);
    }

    _ = std::fs::remove_file(file);
    let mut backend = open();
    backend.attach().expect("it is new");
    backend.commit(&Batch { rows, ..default() }).expect("the folder is writable");
    drop(backend);
    play(file)
}

fn apply([kind, row, place, value]: [u8; 4], rows: &mut Vec<Row>) {
    if rows.is_empty() {
        return;
    }
    let other = rows[usize::from(value) % rows.len()].clone();
    let Row { mut entity, mut name, bytes } = rows.swap_remove(usize::from(row) % rows.len());
    let row = Row { entity, name: name.clone(), bytes };
    let mut payload = row.payload().expect("every row here has its checksum");
    let at = usize::from(place) % (payload.body.len() + 1);
    match kind % 10 {
        0 => return,
        1 => entity = other.entity,
        2 => entity ^= 1 << (value % 64),
        3 => name = other.name,
        4 => payload.version = value.into(),
        5 => payload.references.insert(0, other.entity),
        6 => payload.body.truncate(at),
        7 => payload.body.insert(at, value),
        _ => {
            if let Some(byte) = payload.body.get_mut(at) {
                *byte = value;
            }
        }
    }
    rows.retain(|row| row.entity != entity || row.name != name);
    rows.push(Row::new(entity, &name, &payload));
}

fn play(file: &Path) -> bool {
    let mut app = App::new();
    app.add_plugins((MinimalPlugins, AmbitPlugins, StorePlugin::file(file)))
        .insert_resource(TimeUpdateStrategy::ManualDuration(Duration::from_millis(50)))
        .init_resource::<Day>()
        .replicate_motion::<Transform>()
        .replicate::<Contents>()
        .persist_position::<Transform>()
        .persist::<Contents>("contents")
        .persist::<Target>("target")
        .persist_resource(Persist::<Day>::named("day"))
        .add_observer(welcome);
    app.finish();
    app.cleanup();
    for (_, schedule) in app.world_mut().resource_mut::<Schedules>().iter_mut() {
        schedule.set_executor(SingleThreadedExecutor::new());
    }
    app.world_mut().commands().play_offline();
    app.world_mut().flush();
    let has_opened = app.world().contains_resource::<Store>();
    for _ in 0..4 {
        app.update();
    }
    app.world_mut().commands().disconnect();
    app.world_mut().flush();
    has_opened
}

/// Gives a new player something of each kind that the store keeps.
fn welcome(joined: On<ClientJoined>, returning: Query<&Controls>, mut commands: Commands) {
    let client = joined.client;
    if returning.contains(client) {
        return;
    }
    let at = |x: f32| (Persistent, Transform::from_xyz(x, 0.0, 0.0));
    let zones = [Zone::within(50.0), Zone::within(90.0).time(Duration::from_secs(1)).value(2.0)];
    let zones = ConsistencyZones::new(zones).with_view(Class(1), zones).hiding(Class(2));
    let chest = commands.spawn((at(9.0), Contents::Coins(1_000), Class(1), Aura(3.0))).id();
    let avatar = (at(0.0), ControlledBy(client), Pivot::of(client), zones, Target(chest));
    let avatar = commands.spawn((avatar, TopSpeed(5.0))).id();
    let bag = commands.spawn((at(1.0), ChildOf(avatar), Contents::Empty)).id();
    commands.spawn((at(2.0), ChildOf(avatar), VisibleTo([client].into_iter().collect())));
    commands.spawn((Persistent, ChildOf(bag), Contents::Labels(vec!["map".into()])));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_world_with_edited_rows_is_opened_or_refused_and_never_panics() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("edited.world");
        assert!(open_edited_world(&file, &[]));
        let opens = |seed: &u64| {
            let mut edits = [0; 8];
            fastrand::Rng::with_seed(*seed).fill(&mut edits);
            open_edited_world(&file, &edits)
        };
        let opened = (0..30).filter(opens).count();
        assert!((1..30).contains(&opened), "{opened}");
    }
}
