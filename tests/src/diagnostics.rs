//! What inspectors and logs show, and the order of the plugins' systems.

use std::{any::TypeId, time::Duration};

use bevy::{
    ecs::schedule::{LogLevel, ScheduleBuildSettings},
    log::Level as Verbosity,
    reflect::{GetPath, serde::ReflectSerializer},
};
use bevy_ambit::{
    Controls, Grants, OutOfView, Pivots, Predicted,
    ticks::TicksAppExt,
    transport::{ClientPackets, ListeningOn, PeerId, ServerPackets},
};
use bevy_ambit_testing::headless_app;

use crate::{game::*, logs::logged};

#[derive(Component, Clone, Serialize, Deserialize)]
struct Glow(f32);

#[derive(Component, Clone, Serialize, Deserialize)]
struct Heat(f32);

/// Builds every schedule of an app whose game uses each kind of registration twice. `extra` may add systems.
fn ambiguous_schedules(extra: impl Fn(&mut App)) -> Vec<String> {
    let mut app = headless_app(|app| {
        let glow =
            Replicate::serde().interpolate(|from: &Glow, to, share| Glow(from.0.lerp(to.0, share)));
        let heat =
            Replicate::serde().interpolate(|from: &Heat, to, share| Heat(from.0.lerp(to.0, share)));
        app.add_plugins(TransformPlugin)
            .replicate_motion::<Transform>()
            .replicate_with(glow.level(Level::Medium))
            .replicate_with(heat.level(Level::Medium))
            .replicate_resource::<Weather>()
            .add_server_message::<Point>()
            .add_client_message::<Point>()
            .add_action::<Glide>()
            .add_input::<u8>()
            .add_input::<u16>()
            .add_press::<u8>()
            .add_press::<u16>()
            .predict::<Glow>()
            .interpolate::<Heat>(|from, _, _| from.clone());
        extra(app);
    });
    app.configure_schedules(ScheduleBuildSettings {
        ambiguity_detection: LogLevel::Error,
        ..default()
    });
    let world = app.world_mut();
    let labels =
        Vec::from_iter(world.resource::<Schedules>().iter().map(|(_, schedule)| schedule.label()));
    let mut ambiguous = Vec::new();
    for label in labels {
        world.schedule_scope(label, |world, schedule| {
            if let Err(error) = schedule.initialize(world) {
                ambiguous.push(format!("{label:?}: {}", error.to_string(schedule.graph(), world)));
            }
        });
    }
    ambiguous
}

#[test]
fn no_two_of_the_plugins_systems_have_an_ambiguous_order() {
    let ambiguous = ambiguous_schedules(|_| {});
    assert!(ambiguous.is_empty(), "{}", ambiguous.join("\n"));

    let transport = |_: ServerPackets, _: ClientPackets| {};
    let ambiguous = ambiguous_schedules(|app| {
        app.add_systems(PreUpdate, transport.in_set(AmbitSystems::ReceivePackets))
            .add_systems(PostUpdate, transport.in_set(AmbitSystems::SendPackets));
    });
    assert!(ambiguous.is_empty(), "with a custom transport: {}", ambiguous.join("\n"));

    let unordered = |_: ResMut<AmbitStats>| {};
    let ambiguous = ambiguous_schedules(|app| {
        app.add_systems(PostUpdate, unordered.in_set(AmbitSystems::Send));
    });
    assert_eq!(ambiguous.len(), 1);
}

#[test]
fn the_public_components_and_resources_are_registered_for_reflection() {
    macro_rules! ids {
        ($($name:ty),*) => { [$((stringify!($name), TypeId::of::<$name>())),*] };
    }
    let app = headless_app(|_| {});
    let registry = app.world().resource::<AppTypeRegistry>().read();
    let components = ids![
        Aura,
        Away,
        Budget,
        Class,
        Client,
        ConsistencyZones,
        Controlled,
        ControlledBy,
        Controls,
        Grant,
        Granted,
        Grants,
        Layer,
        LocalClient,
        Motion,
        NetId,
        OutOfView,
        Owned,
        PeerId,
        Pivot,
        Pivots,
        PlayerId,
        Pose,
        Predicted,
        Replica,
        Replicated,
        TopSpeed,
        VisibleTo
    ];
    for (name, id) in components {
        assert!(registry.get_type_data::<ReflectComponent>(id).is_some(), "{name}");
        assert!(!registry.is_ambiguous(name), "another type is named {name}");
    }
    for (name, id) in ids![AmbitSettings, AmbitStats, ListeningOn, Role, SimulatedLink, WorldClock]
    {
        assert!(registry.get_type_data::<ReflectResource>(id).is_some(), "{name}");
    }
}

/// The Bevy Remote Protocol sends what this serializer makes.
#[test]
fn every_reflected_value_of_a_running_game_can_be_serialized() {
    let (mut sim, player, avatar) = one_player(AURA);
    let client = sim.client_entity(player);
    sim.server().entity_mut(avatar).insert(Grant::to(client).of::<Pose>());
    sim.run_round();
    let mut seen = Vec::new();
    for on_server in [true, false] {
        let world = if on_server { sim.server() } else { sim.client(player) };
        let registry = world.resource::<AppTypeRegistry>().read();
        for (known, component) in registry.iter_with_data::<ReflectComponent>() {
            let path = known.type_info().type_path();
            let values = world.iter_entities().filter_map(|entity| component.reflect(entity));
            for value in values.filter(|_| path.starts_with("bevy_ambit::")) {
                let json = serde_json::to_string(&ReflectSerializer::new(
                    value.as_partial_reflect(),
                    &registry,
                ));
                assert!(json.is_ok(), "{path}: {json:?}");
                seen.push(known.type_info().type_path_table().short_path());
            }
        }
    }
    for name in ["AmbitSettings", "ConsistencyZones", "Grant", "Motion", "Pose", "Replica"] {
        assert!(seen.contains(&name), "{name} was not among {seen:?}");
    }
}

#[test]
fn an_inspectors_edit_to_the_settings_takes_effect() {
    let (mut sim, ..) = one_player(AURA);
    let mut settings = sim.server().resource_mut::<AmbitSettings>();
    *settings.path_mut::<Duration>("round_interval").unwrap() = ms(500);
    sim.run_for(ms(500));
    let before = stats(sim.server()).rounds;
    sim.run_for(ms(2_000));
    assert_eq!(stats(sim.server()).rounds - before, 4);
}

/// Asserts that the lines with `field` tell of these stages, in this order.
fn assert_story(log: &str, field: &str, stages: &[&str]) {
    let field = format!(" {field} ");
    let mut lines = log.lines().filter(|line| format!("{line} ").contains(&field));
    for stage in stages {
        assert!(lines.any(|line| line.contains(stage)), "no `{stage}` for{field}in:\n{log}");
    }
}

#[test]
fn the_log_follows_one_entity_and_one_action_through_both_apps() {
    let (id, log) = logged(Verbosity::TRACE, || {
        let (mut sim, player, avatar) = one_player(AURA);
        let id = *sim.server().get::<NetId>(avatar).unwrap();
        sim.submit(player, avatar, Glide(Vec3::X));
        sim.run_round();
        sim.server().despawn(avatar);
        sim.run_for(ms(500));
        sim.leave(player);
        sim.run_for(ms(500));
        id
    });
    let entity = [
        "entity is replicated",
        "replica enters",
        "action submitted",
        "action received",
        "action committed",
        "master despawned",
        "replica leaves",
    ];
    assert_story(&log, &format!("id={id}"), &entity);
    let action =
        ["action sent", "action received", "action committed", "outcome sent", "outcome received"];
    assert_story(&log, "session=1 number=0", &action);
    assert_story(&log, "session=1", &["client admitted", "admitted by the server"]);
    assert!(log.contains("connection opened") && log.contains("connection ended"));
}

#[test]
fn a_game_that_replicates_no_motion_can_run_actions() {
    let mut sim = Simulation::new(1, |app| {
        app.replicate::<Coins>().add_action::<Mint>();
    });
    let player = sim.join(perfect());
    let client = sim.client_entity(player);
    let purse = sim.server().spawn((Replicated, Coins(0), ControlledBy(client))).id();
    sim.run_round();
    sim.run_round();
    let replica = sim.replica(player, purse).unwrap();
    sim.submit(player, purse, Mint(replica));
    sim.run_round();
    assert_eq!(sim.server().get::<Coins>(purse), Some(&Coins(1)));
    assert_eq!(stats(sim.client(player)).actions_confirmed, 1);
}

/// A scene that is made from a running world has every reflected component.
#[test]
fn a_master_that_is_loaded_with_the_id_of_another_gets_its_own() {
    let (mut sim, player, avatar) = one_player(AURA);
    let id = *sim.server().get::<NetId>(avatar).unwrap();
    let copy = sim.server().spawn((id, at(1.0), Replicated)).id();
    sim.run_round();
    sim.run_round();
    assert_ne!(sim.server().get::<NetId>(copy), Some(&id));
    assert_ne!(sim.replica(player, copy).unwrap(), sim.replica(player, avatar).unwrap());
}
