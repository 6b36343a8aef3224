//! The game, written on Ambit's public API alone. It tells the ledger all that it does and hears.

mod actions;
pub mod calendar;
pub mod components;
mod inputs;
mod messages;
mod monsters;
mod orders;
mod players;
mod ticks;

use std::{any::type_name, collections::BTreeSet, fmt::Display, sync::MutexGuard};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_store::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use self::components::*;
pub use self::{inputs::Inputs, orders::Orders};
use crate::{
    ledger::{Attribute, Ledger, SharedLedger, Stamp, Value},
    plan::{Deployment, Switch},
};

/// In units a second.
pub const SPEED: f32 = 50.0;
pub const SIGHT: f32 = 60.0;

/// What a plan says of the game.
#[derive(Resource, Clone)]
pub struct Rules {
    pub seed: u64,
    pub deployment: Deployment,
    pub players: u8,
    pub options: BTreeSet<Switch>,
}

impl Rules {
    pub fn has(&self, option: Switch) -> bool {
        self.options.contains(&option)
    }

    fn evaluation(&self) -> Evaluation {
        if self.has(Switch::ClientEvaluation) {
            Evaluation::Client
        } else if self.has(Switch::BroadcastEvaluation) {
            Evaluation::Broadcast
        } else {
            Evaluation::Server
        }
    }
}

/// This app's own player, if it has one.
#[derive(Resource, Default)]
pub struct Player(pub u8);

/// This app's latest session as a server, if it has had one, by its index in the ledger.
#[derive(Resource, Default)]
pub struct Session(pub usize);

/// The app must have [`Rules`] and a [`SharedLedger`].
pub fn plugin(app: &mut App) {
    app.world_mut().register_disabling_component::<Dormant>();
    app.init_resource::<Tagged>()
        .init_resource::<Player>()
        .init_resource::<Session>()
        .init_resource::<Inputs>()
        .init_resource::<Orders>()
        .replicate_motion::<Transform>()
        .persist_position::<Transform>()
        .persist::<Secret>("secret")
        .persist::<Shelved>("shelved");
    register::<Tag>(app, "tag");
    register::<Purse>(app, "purse");
    register::<Gear>(app, "gear");
    register::<Aim>(app, "aim");
    register::<Curse>(app, "curse");
    register::<Sturdy>(app, "sturdy");
    register::<Armour>(app, "armour");
    register::<Lock>(app, "lock");
    register::<Dial>(app, "dial");
    register::<Health>(app, "health");
    if app.world().resource::<Rules>().has(Switch::SkippedVariants) {
        register::<Relic>(app, "relic");
    }
    app.add_plugins((
        actions::plugin,
        calendar::plugin,
        messages::plugin,
        monsters::plugin,
        players::plugin,
        ticks::plugin,
    ))
    .add_systems(Update, (orders::carry_out, inputs::carry_out).chain())
    .add_observer(record_granted_write)
    .add_observer(record_handoff)
    .add_observer(|error: On<AmbitError>, ledger: Res<SharedLedger>| {
        use AmbitError::*;
        let is_fatal = match *error {
            Listen { .. } | Store { .. } | Action { .. } | BadPosition { .. } => true,
            // The game writes nothing else to a replica.
            NeighboursReplicaWritten { name, .. } => {
                let is_place = [type_name::<Motion>(), type_name::<ChildOf>()].contains(&name);
                name != type_name::<Purse>() && !(is_place && ledger.lock().has_detached_replica)
            }
            ReplicaWritten { .. } => true,
            _ => false,
        };
        record_error(&ledger, error.event(), is_fatal);
    })
    .add_observer(|error: On<ClusterError>, ledger: Res<SharedLedger>| {
        let is_fatal =
            matches!(*error, ClusterError::Takeover { .. } | ClusterError::Garbled { .. });
        record_error(&ledger, error.event(), is_fatal);
    })
    .add_observer(|error: On<StoreError>, ledger: Res<SharedLedger>| {
        record_error(&ledger, error.event(), false);
    });
}

fn register<T: Component + Serialize + DeserializeOwned>(app: &mut App, name: &str) {
    app.replicate::<T>().persist::<T>(name);
}

fn ledger(world: &World) -> MutexGuard<'_, Ledger> {
    world.resource::<SharedLedger>().lock()
}

fn stamp(world: &World, level: Level) -> Stamp {
    ledger(world).stamp(world.resource::<Session>().0, level)
}

/// Tells the ledger that a system has given a master's attribute the value that it has now.
fn record(world: &World, entity: Entity, attribute: Attribute) {
    record_value(world, entity, attribute, read(world, entity, attribute));
}

fn record_value(world: &World, entity: Entity, attribute: Attribute, value: Value) {
    let level = if attribute == Attribute::Existence { Level::Medium } else { Level::Low };
    let (stamp, tag) = (stamp(world, level), world.get::<Tag>(entity).expect("it is tagged"));
    ledger(world).write(stamp, tag.id, attribute, value);
}

fn spawn(world: &mut World, tag: Tag, at: Vec2) -> Entity {
    let bundle = (tag, Transform::from_xyz(at.x, tag.height(), at.y));
    let entity = if tag.kind.is_stored() {
        world.spawn((Persistent, bundle)).id()
    } else {
        world.spawn((Replicated, bundle)).id()
    };
    ledger(world).kinds.insert(tag.id, tag.kind);
    record(world, entity, Attribute::Existence);
    entity
}

fn record_granted_write(
    write: On<ClientWrite<Dial>>,
    tags: Query<&Tag, (Allow<bevy::ecs::entity_disabling::Disabled>, Allow<Dormant>)>,
    ledger: Res<SharedLedger>,
    session: Res<Session>,
) {
    if let Ok(tag) = tags.get(write.entity) {
        let mut ledger = ledger.lock();
        let stamp = ledger.stamp(session.0, Level::Low);
        ledger.write(stamp, tag.id, Attribute::Dial, Value::Text(format!("{:?}", write.value)));
    }
}

fn record_handoff(handoff: On<HandingOff>, mut world: bevy::ecs::world::DeferredWorld) {
    if let Some(tag) = world.get::<Tag>(handoff.entity) {
        let session = world.resource::<Session>().0;
        ledger(&world).note(format_args!("{} is handed off by session {session}", tag.id));
        // A field that serde skips does not travel.
        world.commands().entity(handoff.entity).try_remove::<Stocked>();
    }
}

/// An error is fatal if no fault of the plan's should cause it.
fn record_error(ledger: &SharedLedger, error: &(impl Display + std::fmt::Debug), is_fatal: bool) {
    let (mut ledger, text) = (ledger.lock(), error.to_string());
    // Only the variant goes in the history, since the text may name a temporary file.
    let debug = format!("{error:?}");
    let variant = debug.split(|letter: char| !letter.is_alphanumeric()).next().unwrap_or_default();
    ledger.note(format_args!("error {variant}"));
    let is_named = |attribute: &Attribute| text.to_lowercase().contains(&attribute.to_string());
    let named = [Attribute::Relic, Attribute::Curse].into_iter().find(is_named);
    if let Some(attribute) = named.filter(|attribute| !ledger.refused.contains(attribute)) {
        ledger.refused.push(attribute);
    }
    ledger.is_told_of_undo |= variant == "SkippedFields" && text.contains("called off");
    if is_fatal {
        ledger.fail(&format!("error {variant}"), text);
    }
}
