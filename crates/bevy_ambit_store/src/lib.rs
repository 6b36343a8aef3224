//! Keeps a [`bevy_ambit`] world in a file or in PostgreSQL, so that it survives a crash.
//!
//! ```
//! use bevy::prelude::*;
//! use bevy_ambit::{Controls, prelude::*};
//! use bevy_ambit_store::prelude::*;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Component, Serialize, Deserialize)]
//! struct Gold(u32);
//!
//! // Only a world that was not in the store needs making.
//! fn make_world(opened: On<WorldOpened>, mut commands: Commands) {
//!     if opened.is_new {
//!         commands.spawn((Persistent, Transform::from_xyz(9.0, 0.0, 0.0), Gold(1_000)));
//!     }
//! }
//!
//! // A returning player already controls what they did before.
//! fn welcome(joined: On<ClientJoined>, returning: Query<&Controls>, mut commands: Commands) {
//!     if !returning.contains(joined.client) {
//!         commands.spawn((Persistent, Transform::default(), Gold(0), ControlledBy(joined.client)));
//!     }
//! }
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let path = folder.path().join("town.world");
//! # for _ in 0..2 {
//! let mut app = App::new();
//! app.add_plugins((MinimalPlugins, AmbitPlugins, StorePlugin::file(&path)))
//!     .replicate_motion::<Transform>()
//!     .replicate::<Gold>()
//!     .persist_position::<Transform>()
//!     .persist::<Gold>("gold")
//!     .add_observer(make_world)
//!     .add_observer(welcome)
//!     .add_systems(Startup, |mut commands: Commands| commands.play_offline());
//! # app.update();
//! # let world = app.world_mut();
//! # assert_eq!(world.query::<&Gold>().iter(world).count(), 2);
//! # world.write_message(AppExit::Success);
//! # app.update();
//! # }
//! ```
//!
//! The store opens when the app starts to serve, and a client never opens it. What is stored is
//! always a checkpoint: the world as it stood at the end of one frame. So no action is ever stored in
//! part. The [`Level`](bevy_ambit::Level) of a change decides only how soon the next one is; see
//! [`StoreSettings`].
//!
//! With the log filter `bevy_ambit_store=debug`, the store logs its opening, each checkpoint, and each
//! player who is parked or comes back. `trace` adds each entity.

#[doc(hidden)]
pub mod admin;
mod backend;
mod bad_values;
mod built_in;
mod built_in_ticks;
mod changes;
mod checkpoint;
#[doc(hidden)]
pub mod cluster_support;
mod entities;
mod error;
mod format;
#[doc(hidden)]
pub mod fuzzing;
mod hierarchy;
mod mutex;
mod parking;
mod persist;
mod players;
mod plugin;
mod position;
mod queries;
mod recovery;
mod registry;
mod requirements;
mod settings;
mod store;
#[cfg(test)]
mod tests;
mod undo;
mod writer;

pub use self::{
    entities::Persistent,
    error::StoreError,
    persist::{Persist, StoreAppExt},
    players::Parked,
    plugin::StorePlugin,
    settings::{Location, StoreSettings},
    store::{Store, WorldOpened},
};

/// What most games need: `use bevy_ambit_store::prelude::*`.
pub mod prelude {
    pub use crate::{
        Persist, Persistent, StoreAppExt, StoreError, StorePlugin, StoreSettings, WorldOpened,
    };
}
