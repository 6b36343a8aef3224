//! A value is stored as it was, or the game is told, and a bad one harms only itself.

use std::{fs, num::NonZero};

use serde::de::DeserializeOwned;

use super::game::*;
use crate::{
    backend,
    format::{Batch, SHAPE},
};

macro_rules! components {
    ($($type:item)*) => {$(
        #[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)] $type
    )*};
}

components! {
    struct Wallet { gold: u32, gems: u32 }
    struct Signed { gold: i32, gems: u32 }
    struct Swapped { gems: u32, gold: u32 }
    struct Renamed { coins: u32, gems: u32 }
    enum Item { Sword, #[serde(skip)] Cheat, Shield, Potion }
    struct Lax(u8);
    struct Strict(NonZero<u8>);
}

const WALLET: Wallet = Wallet { gold: 1_001, gems: 4 };

trait Stored: Component + Clone + Serialize + DeserializeOwned {}

impl<T: Component + Clone + Serialize + DeserializeOwned> Stored for T {}

fn open_with<T: Stored>(site: &Site, options: Persist<T>) -> App {
    serve(site, |app| _ = app.add_plugins(game).persist_with(options))
}

fn open<T: Stored>(site: &Site) -> App {
    open_with(site, Persist::<T>::named("it"))
}

fn site_with<T: Stored>(values: impl IntoIterator<Item = T>) -> Site {
    let site = Site::file();
    let mut app = open::<T>(&site);
    for value in values {
        app.world_mut().spawn((Persistent, Price(1), value));
    }
    stop(app.world_mut());
    assert_eq!(heard(app.world()).errors, [""; 0]);
    site
}

/// The values that the world opens with, or why it is refused.
fn read_with<T: Stored>(site: &Site, options: Persist<T>) -> Result<Vec<T>, String> {
    let before = fs::read(site.path()).unwrap();
    let mut app = open_with(site, options);
    if *app.world().resource::<Role>() == Role::Idle {
        assert!(fs::read(site.path()).unwrap() == before, "the file was changed");
        return Err(heard(app.world()).errors.concat());
    }
    let values = all::<T>(app.world_mut());
    stop(app.world_mut());
    Ok(values)
}

fn read<T: Stored>(site: &Site) -> Result<Vec<T>, String> {
    read_with(site, Persist::named("it"))
}

/// Makes it a world of the first release.
fn forget_shapes(site: &Site) {
    let mut backend = backend::open(&site.location).unwrap();
    let shapes = backend.load().unwrap().into_iter().filter(|row| row.name.starts_with(SHAPE));
    let removed = shapes.map(|row| (row.entity, row.name)).collect();
    backend.attach().unwrap();
    backend.commit(&Batch { removed, ..default() }).unwrap();
}

#[test]
fn a_changed_type_with_no_new_version_is_refused_with_the_difference_and_the_cure() {
    let site = site_with([WALLET]);
    let error = read::<Signed>(&site).unwrap_err();
    for words in ["`it`", "`gold` is `u32` in the store and `i32` in the game", "Persist::version"]
    {
        assert!(error.contains(words), "{error}");
    }
    assert!(read::<Swapped>(&site).unwrap_err().contains("`{ gems, gold }` in the game"));
    assert_eq!(read(&site), Ok(vec![WALLET]));
}

#[test]
fn a_renamed_field_and_an_appended_variant_open_and_go_on_record() {
    components! {
        #[allow(dead_code, reason = "only its shape matters")]
        enum Later { Blade, #[serde(skip)] Cheat, Shield, Potion, Scroll(u8) }
        struct Moved { gems: u32, coins: u32 }
    }
    let site = site_with([WALLET]);
    assert_eq!(read(&site), Ok(vec![Renamed { coins: 1_001, gems: 4 }]));
    assert!(read::<Moved>(&site).unwrap_err().contains("`{ coins, gems }` in the store"));

    let site = site_with([Item::Sword]);
    assert_eq!(read(&site), Ok(vec![Later::Blade]));
    assert!(read::<Item>(&site).unwrap_err().contains("variant `Scroll` is in the store and not"));
}

#[test]
fn a_type_with_no_stored_value_may_change() {
    assert_eq!(read::<Signed>(&site_with::<Wallet>([])), Ok(vec![]));
}

#[test]
fn a_migration_from_the_wrong_old_type_is_refused() {
    let site = site_with([WALLET]);
    let second = || Persist::named("it").version(2);
    let error = read_with(&site, second().migrate(1, |old: Signed| old)).unwrap_err();
    assert!(error.contains("`u32` in the store and `i32` in the migration"), "{error}");
    let right = second().migrate(1, |old: Wallet| Signed { gold: old.gold as i32, gems: old.gems });
    assert_eq!(read_with(&site, right), Ok(vec![Signed { gold: 1_001, gems: 4 }]));
    assert!(read_with::<Wallet>(&site, Persist::named("it").version(2)).is_err());
}

#[test]
fn a_world_with_no_shapes_opens_and_is_checked_from_then_on() {
    let site = site_with([WALLET]);
    forget_shapes(&site);
    assert_eq!(read(&site), Ok(vec![WALLET]));
    assert!(read::<Signed>(&site).is_err());
}

#[test]
fn the_variants_after_a_skipped_one_come_back_as_themselves_from_any_release() {
    components! {
        struct Bag(Vec<Item>);
    }
    let site = site_with([Item::Sword, Item::Shield, Item::Potion]);
    assert_eq!(read(&site), Ok(vec![Item::Sword, Item::Shield, Item::Potion]));

    // The first release wrote a shield as 2, just as it would have this.
    let site = site_with([Lax(2)]);
    forget_shapes(&site);
    assert_eq!(read(&site), Ok(vec![Item::Shield]));
    let bags = Persist::named("it").version(2).migrate(1, |old: Item| Bag(vec![old]));
    assert_eq!(read_with(&site, bags), Ok(vec![Bag(vec![Item::Shield])]));
}

#[test]
fn a_value_that_cannot_be_encoded_keeps_its_last_good_one_and_all_else_is_stored() {
    let site = Site::faulty_disk();
    let mut sim = Simulation::new(1, {
        let site = site.clone();
        move |app| site.install(app.add_plugins(game).persist::<Item>("it"))
    });
    sim.tolerate_violations();
    let [first, second] = join(&mut sim);
    let holder = sim.server().spawn((Persistent, Item::Shield, Price(1))).id();
    sim.run_for(ms(200));
    sim.server().entity_mut(holder).insert((Item::Cheat, Price(2)));
    sim.run_for(ms(2_000));
    give::<EXACT>(&mut sim, first, second, 7);
    sim.run_for(ms(500));
    assert_eq!(heard(sim.client(first)).outcomes, [(7, Outcome::Confirmed)]);
    let errors = &heard(sim.server()).errors;
    assert!(
        errors.len() == 1 && errors[0].contains(&format!("`it` of entity {holder}")),
        "{errors:?}"
    );
    let mut recovered = open::<Item>(&site.copy());
    assert_eq!(all::<Item>(recovered.world_mut()), [Item::Shield]);
    assert_eq!(all::<Price>(recovered.world_mut()), [Price(2)]);

    assert!(matches!(Store::flush(sim.server()), Err(StoreError::Unwritable { .. })));
    sim.server().entity_mut(holder).insert(Item::Potion);
    assert_eq!(Store::flush(sim.server()), Ok(()));
    assert_eq!(all::<Item>(open::<Item>(&site.copy()).world_mut()), [Item::Potion]);
}

#[test]
fn a_value_that_its_own_type_refuses_is_left_out_and_stays_stored() {
    let site = site_with([Lax(0), Lax(5)]);
    let mut app = open::<Strict>(&site);
    assert_eq!(all::<Strict>(app.world_mut()).len(), 1);
    assert_eq!(all::<Price>(app.world_mut()).len(), 2);
    let errors = &heard(app.world()).errors;
    assert!(errors.len() == 1 && errors[0].contains("`it` of entity"), "{errors:?}");
    stop(app.world_mut());
    assert_eq!(read(&site), Ok(vec![Lax(0), Lax(5)]));

    // With no shape on record, it may be that the type has changed.
    forget_shapes(&site);
    assert!(read::<Strict>(&site).is_err());
}

#[test]
fn a_resource_that_its_own_type_refuses_is_not_overwritten_by_the_apps_default() {
    #[derive(Resource, Serialize, Deserialize)]
    struct Season<T>(T);

    fn reopen<T: Copy + Send + Sync + Serialize + DeserializeOwned + 'static>(
        site: &Site,
        default: T,
    ) -> T {
        let mut app = serve(site, |app| {
            let options = Persist::<Season<T>>::named("season");
            app.add_plugins(game).insert_resource(Season(default)).persist_resource(options);
        });
        stop(app.world_mut());
        app.world().resource::<Season<T>>().0
    }

    let site = Site::file();
    assert_eq!(reopen(&site, 0_u8), 0);
    assert_eq!(reopen(&site, NonZero::<u8>::MAX), NonZero::<u8>::MAX);
    assert_eq!(reopen(&site, 9_u8), 0);
}

#[test]
fn the_engines_types_are_traced_in_full() {
    type Engine = (Entity, Transform, Name, Timer, Dir3, Rect, Mat3, IVec2, Isometry3d);
    assert!(ambit_core::codec::Schema::of::<Engine>().shape().is_complete());
}
