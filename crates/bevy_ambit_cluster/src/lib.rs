//! Spreads one [`bevy_ambit`] world over many servers. Players never notice a border.
//!
//! ```
//! use bevy::prelude::*;
//! use bevy_ambit::prelude::*;
//! use bevy_ambit_cluster::prelude::*;
//! use bevy_ambit_store::prelude::*;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Component, Serialize, Deserialize)]
//! struct Apples(u32);
//!
//! // Only one server is told that the world is new. What it spawns goes to whoever has that region.
//! fn make_world(opened: On<WorldOpened>, mut commands: Commands) {
//!     for x in [-500.0, 500.0].into_iter().filter(|_| opened.is_new) {
//!         commands.spawn((Persistent, Transform::from_xyz(x, 0.0, 0.0), Apples(0)));
//!     }
//! }
//!
//! // A server also has replicas of its neighbours' entities, so its systems filter by `Owned`.
//! fn grow(mut trees: Query<&mut Apples, With<Owned>>) {
//!     trees.iter_mut().for_each(|mut apples| apples.0 += 1);
//! }
//!
//! // On several machines this is `Engines::services`, with NATS and PostgreSQL.
//! let engines = Engines::in_process();
//! let mut servers = [(); 2].map(|()| {
//!     let mut app = App::new();
//!     app.add_plugins((MinimalPlugins, AmbitPlugins, ClusterPlugin::new(engines.clone())))
//!         .replicate_motion::<Transform>()
//!         .replicate::<Apples>()
//!         .persist_position::<Transform>()
//!         .persist::<Apples>("apples")
//!         .add_observer(make_world)
//!         .add_systems(Startup, |mut commands: Commands| commands.listen("127.0.0.1:0"))
//!         .add_systems(FixedUpdate, grow);
//! #   app.insert_resource(bevy::time::TimeUpdateStrategy::ManualDuration(std::time::Duration::from_millis(20)));
//!     app
//! });
//! # for _ in 0..100 { servers.iter_mut().for_each(App::update); }
//! # for server in &mut servers {
//! #     let world = server.world_mut();
//! #     assert_eq!(world.query_filtered::<&Apples, With<Owned>>().iter(world).count(), 1);
//! # }
//! ```
//!
//! A client needs no plugin from this crate, and may dial any server. `docs/cluster.md` in the
//! repository has the guarantees, the limits and how to run one.

mod admission;
mod balance;
mod bus;
mod cuts;
mod engines;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod handoff;
mod layout;
mod ledger;
mod leftovers;
mod link;
mod map;
mod membership;
mod node;
mod notices;
mod opening;
mod parents;
mod post;
mod presence;
mod region;
mod replicas;
mod session;
mod settings;
mod status;
mod stream;
#[cfg(test)]
mod tests;

use bevy::prelude::*;
#[doc(inline)]
pub use bevy_ambit::border::{Foreign, ServerId};
use bevy_ambit::{AmbitSystems, journal::StoreHooks};
use bevy_ambit_store::StorePlugin;

#[cfg(feature = "services")]
pub use self::bus::nats::Nats;
use self::node::Node;
pub use self::{
    engines::Engines,
    error::ClusterError,
    leftovers::ClusterAppExt,
    region::Region,
    settings::{ClusterSettings, Placement},
    status::{Cluster, ClusterStats, HandedIn, HandingOff, ServerState, ServerStatus, leading},
};

/// What most games need: `use bevy_ambit_cluster::prelude::*`.
pub mod prelude {
    #[cfg(feature = "services")]
    pub use crate::Nats;
    pub use crate::{
        Cluster, ClusterAppExt, ClusterError, ClusterPlugin, ClusterSettings, Engines, HandedIn,
        HandingOff, Placement, Region, leading,
    };
}

/// Joins a cluster whenever this app listens. Add it after `AmbitPlugins`, in place of `StorePlugin`.
pub struct ClusterPlugin {
    engines: Engines,
    settings: ClusterSettings,
}

impl ClusterPlugin {
    /// With the default settings.
    pub fn new(engines: Engines) -> Self {
        Self { engines, settings: default() }
    }

    /// With other settings, which become a resource.
    #[must_use]
    pub fn with_settings(self, settings: ClusterSettings) -> Self {
        Self { settings, ..self }
    }
}

impl Plugin for ClusterPlugin {
    fn build(&self, app: &mut App) {
        if !app.is_plugin_added::<StorePlugin>() {
            app.add_plugins(StorePlugin::new(bevy_ambit_store::StoreSettings::at(
                self.engines.location(),
            )));
        }
        let has_joined = resource_exists::<Node>;
        app.insert_resource(self.engines.clone())
            .insert_resource(self.settings.clone())
            .insert_resource(StoreHooks::new(session::open, session::close))
            .add_plugins((admission::plugin, replicas::plugin, stream::plugin))
            .add_systems(
                PreUpdate,
                node::receive
                    .run_if(has_joined)
                    .after(AmbitSystems::Receive)
                    .before(AmbitSystems::DeadReckon),
            )
            .add_systems(
                PostUpdate,
                node::send
                    .run_if(has_joined)
                    .after(AmbitSystems::DetectChanges)
                    .before(AmbitSystems::Send),
            )
            .add_systems(
                Last,
                session::retire_on_exit.run_if(has_joined.and_then(on_message::<AppExit>)),
            );
    }
}
