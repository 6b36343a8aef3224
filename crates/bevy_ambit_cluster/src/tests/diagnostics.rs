//! What inspectors and logs show of a cluster.

use std::{
    any::TypeId,
    io::{Read, Seek},
    sync::Arc,
};

use bevy::{
    ecs::schedule::{LogLevel, ScheduleBuildSettings, ScheduleLabel},
    log::{
        Level,
        tracing::{Dispatch, dispatcher, subscriber::NoSubscriber},
        tracing_subscriber,
    },
    prelude::*,
    reflect::ReflectRef,
};

use super::{game::*, harness::TestCluster, ms};
use crate::{
    ClusterStats, ServerState, ServerStatus,
    plugin::{ClusterReceive, ClusterSend},
    prelude::*,
};

#[test]
fn the_public_resources_and_their_fields_are_registered_for_reflection() {
    let mut cluster = TestCluster::new(1);
    let registry = cluster.server(0).resource::<AppTypeRegistry>().clone();
    let registry = registry.read();
    for resource in
        [TypeId::of::<Cluster>(), TypeId::of::<ClusterSettings>(), TypeId::of::<Engines>()]
    {
        assert!(registry.get_type_data::<ReflectResource>(resource).is_some());
    }
    let fields = [
        TypeId::of::<ClusterStats>(),
        TypeId::of::<Placement>(),
        TypeId::of::<Region>(),
        TypeId::of::<ServerState>(),
        TypeId::of::<ServerStatus>(),
    ];
    assert!(fields.into_iter().all(|field| registry.contains(field)));
    assert_eq!(cluster.status(0).path::<ServerState>("servers[0].state"), Ok(&ServerState::Live));
    assert!(matches!(cluster.engines.reflect_ref(), ReflectRef::Opaque(_)));
}

#[cfg(feature = "services")]
#[test]
fn reflection_shows_no_password() {
    let nats = Nats::at("nats://user:secret@localhost");
    let engines = Engines::services(nats.clone(), "postgres://user:secret@localhost");
    for value in [nats.as_partial_reflect(), engines.as_partial_reflect()] {
        assert!(matches!(value.reflect_ref(), ReflectRef::Opaque(_)));
        assert!(!format!("{value:?}").contains("secret"));
    }
}

#[test]
fn the_clusters_schedules_have_no_ambiguous_order() {
    let extra = |app: &mut App| {
        let strict = ScheduleBuildSettings { ambiguity_detection: LogLevel::Error, ..default() };
        for label in [ClusterReceive.intern(), ClusterSend.intern()] {
            let schedule = app.get_schedule_mut(label).expect("the plugin has added it");
            schedule.set_build_settings(strict.clone());
        }
    };
    // Building an ambiguous schedule panics.
    TestCluster { extra, ..TestCluster::empty(Engines::in_process()) }.with_strips(1);
}

fn log_of<T>(run: impl FnOnce() -> T) -> (T, String) {
    let file = Arc::new(tempfile::tempfile().unwrap());
    let logger = tracing_subscriber::fmt().with_max_level(Level::TRACE).with_ansi(false);
    // With only one dispatcher, `tracing` would let another test's thread disable a log line for good.
    let _second = Dispatch::new(NoSubscriber::new());
    let result =
        dispatcher::with_default(&Dispatch::new(logger.with_writer(file.clone()).finish()), run);
    let mut log = String::new();
    (&*file).rewind().unwrap();
    (&*file).read_to_string(&mut log).unwrap();
    (result, log)
}

#[test]
fn searching_the_log_for_an_id_follows_the_entity_through_a_handoff_and_a_takeover() {
    let (avatar, log) = log_of(|| {
        let mut cluster = TestCluster::new(2);
        let client = cluster.join(0, -10.0);
        let avatar = cluster.avatar(client);
        cluster.act(client, Walk(Vec3::X * 20.0));
        cluster.run_until(|cluster| cluster.home(avatar) == Some(1));
        cluster.run_for(ms(1_000));
        cluster.servers[1] = None;
        cluster.run_until(|cluster| cluster.home(avatar) == Some(0));
        avatar
    });
    assert!(log.lines().any(|line| line.contains("client admitted") && line.contains("player=0")));
    let field = format!("id={avatar} ");
    let mut lines = log.lines().filter(|line| line.contains(&field));
    assert!(lines.clone().any(|line| line.contains("replica received whole")));
    for stage in [
        "handoff: planned",
        "handoff: clients told",
        "handoff: sent",
        "handoff: received",
        "takeover: master loaded",
    ] {
        assert!(lines.any(|line| line.contains(stage)), "no `{stage}` in its place in:\n{log}");
    }
}
