//! What the plugin adds to an app: reflected types, ordered systems and logs.

use std::{
    any::TypeId,
    fmt::Debug,
    sync::{Arc, Mutex},
};

use bevy::{
    ecs::schedule::{LogLevel, ScheduleBuildSettings},
    log::{
        tracing::{self, Subscriber, field::Field},
        tracing_subscriber::{
            Layer, Registry,
            layer::{Context, SubscriberExt},
        },
    },
    reflect::{ReflectRef, serde::TypedReflectSerializer},
};
use bevy_ambit_testing::headless_app;

use super::game::*;
use crate::{Location, format};

#[test]
fn public_components_and_resources_are_registered_for_reflection() {
    let site = Site::file();
    let app = serve(&site, game);
    let registry = app.world().resource::<AppTypeRegistry>().read();
    for component in [TypeId::of::<Persistent>(), TypeId::of::<Parked>()] {
        assert!(registry.get_type_data::<ReflectComponent>(component).is_some());
    }
    for resource in [TypeId::of::<Store>(), TypeId::of::<StoreSettings>()] {
        assert!(registry.get_type_data::<ReflectResource>(resource).is_some());
    }
    assert_eq!(app.world().resource::<Store>().path::<u64>("commits"), Ok(&0));
}

#[test]
fn reflection_neither_shows_nor_erases_a_password() {
    let location = Location::Postgres("postgres://me:secret@db/town".into());
    // The app never serves, so nothing connects.
    let app = headless_app(|app| {
        app.add_plugins(StorePlugin::new(StoreSettings::at(location.clone())));
    });
    let registry = app.world().resource::<AppTypeRegistry>().read();
    let mut settings = app.world().resource::<StoreSettings>().clone();
    let ReflectRef::Enum(reflected) = settings.location.reflect_ref() else { panic!("no enum") };
    assert_eq!((reflected.variant_name(), reflected.field_len()), ("Postgres", 0));

    let copy = settings.to_dynamic();
    let bytes = format::encode(&TypedReflectSerializer::new(&settings, &registry)).unwrap();
    let shown = format!("{:?} {copy:?} {}", settings.as_reflect(), String::from_utf8_lossy(&bytes));
    assert!(!shown.contains("secret"), "{shown}");
    settings.apply(&*copy);
    assert_eq!(settings.location, location);
}

#[test]
fn the_stores_systems_have_one_order() {
    let mut app = App::new();
    app.init_resource::<AmbitSettings>().add_plugins(StorePlugin::file("never opened"));
    // Building an ambiguous schedule panics.
    let strict = ScheduleBuildSettings { ambiguity_detection: LogLevel::Error, ..default() };
    app.configure_schedules(strict);
    app.update();
}

/// Collects the store's log events, each as one line of its fields.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<String>>>);

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &tracing::Event, _: Context<S>) {
        if event.metadata().target().starts_with("bevy_ambit_store") {
            let mut line = String::new();
            event.record(&mut |field: &Field, value: &dyn Debug| {
                line += &format!("{field}={value:?} ");
            });
            self.0.lock().unwrap().push(line);
        }
    }
}

#[test]
fn the_log_follows_a_player_through_parking_a_restart_and_loading() {
    let log = Log::default();
    // With only one subscriber, tracing lets another test's thread turn a log statement off for good.
    let _second = tracing::Dispatch::new(Registry::default());
    let _guard = tracing::subscriber::set_default(Registry::default().with(log.clone()));
    let site = Site::file();
    let mut sim = simulate(&site);
    let [player] = join(&mut sim);
    let hero = avatar(&mut sim, player);
    let id = *sim.server().get::<NetId>(hero).unwrap();
    sim.leave(player);
    sim.run_for(ms(1_200));
    sim.restart_server();
    sim.rejoin(player, default());
    sim.run_for(ms(300));

    let lines = log.0.lock().unwrap();
    let mut rest = lines.iter();
    for expected in [
        "opening the store place=",
        "committed a checkpoint checkpoint=1 ",
        "parking a player player=Player(1) ",
        &format!("=parking an entity id={id} "),
        &format!("writing a value id={id} "),
        &format!("loading an entity id={id} "),
        "loading a player player=Player(1) ",
        &format!("unparking an entity id={id} "),
    ] {
        assert!(rest.any(|line| line.contains(expected)), "no `{expected}` in {lines:#?}");
    }
}
