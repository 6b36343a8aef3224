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
//! always the world as it stood at the end of one frame, so no action is ever stored in part. The
//! [`Level`](bevy_ambit::Level) of what has happened decides only how soon that is; see
//! [`StoreSettings`].

mod backend;
mod built_in;
mod changes;
mod error;
mod format;
#[doc(hidden)]
pub mod fuzzing;
mod grants;
mod hierarchy;
mod passengers;
mod players;
mod position;
mod recovery;
mod registry;
mod requirements;
mod restoring;
mod rollback;
mod session;
mod settings;
#[doc(hidden)]
pub mod shared;
mod stowing;
#[cfg(test)]
mod tests;
mod writer;

use std::path::PathBuf;

use bevy::prelude::*;
use bevy_ambit::{AmbitSystems, Replicated, journal::StoreHooks};

pub use self::{
    error::StoreError,
    players::Parked,
    registry::{Persist, StoreAppExt},
    session::{Store, WorldOpened},
    settings::{Location, StoreSettings},
};

/// What most games need: `use bevy_ambit_store::prelude::*`.
pub mod prelude {
    pub use crate::{
        Persist, Persistent, StoreAppExt, StoreError, StorePlugin, StoreSettings, WorldOpened,
    };
}

/// Stores this master, with those of its components that are [registered](StoreAppExt).
///
/// Its id, its parent, the player who controls it, its pivot and zones, and all that decides who
/// sees it are stored too. Each child needs this as well. Despawning the entity, or removing this,
/// deletes it from the store.
#[derive(Component, Clone, Copy, Debug, Default)]
#[require(Replicated)]
pub struct Persistent;

/// Opens the store whenever this app listens, hosts or plays offline. Add it after `AmbitPlugins`.
pub struct StorePlugin(StoreSettings);

impl StorePlugin {
    /// Keeps the world in one file, which is made if it is missing.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::new(StoreSettings::at(Location::File(path.into())))
    }

    /// Keeps the world in the table `ambit_rows` of a PostgreSQL database, given as
    /// `postgres://user:password@host/database`. It needs this crate's `postgres` feature.
    pub fn postgres(url: impl Into<String>) -> Self {
        Self::new(StoreSettings::at(Location::Postgres(url.into())))
    }

    /// With settings other than the defaults.
    pub fn new(settings: StoreSettings) -> Self {
        Self(settings)
    }
}

impl Plugin for StorePlugin {
    fn build(&self, app: &mut App) {
        assert!(
            app.world().contains_resource::<bevy_ambit::AmbitSettings>(),
            "`StorePlugin` was added too early; add `AmbitPlugins` first"
        );
        let is_open = resource_exists::<Store>;
        app.insert_resource(self.0.clone())
            .insert_resource(StoreHooks::new(session::open, session::close))
            .init_resource::<registry::Types>()
            .add_plugins((
                changes::plugin,
                built_in::plugin,
                grants::plugin,
                players::plugin,
                passengers::plugin,
                stowing::plugin,
                shared::plugin,
            ))
            .add_systems(
                PostUpdate,
                session::advance
                    .run_if(is_open)
                    .after(AmbitSystems::DetectChanges)
                    .before(AmbitSystems::Send),
            )
            .add_systems(
                Last,
                session::flush_on_exit.run_if(is_open.and_then(on_message::<AppExit>)),
            );
    }
}
