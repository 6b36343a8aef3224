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
//!     if opened.is_new {
//!         commands.spawn((Persistent, Transform::from_xyz(-500.0, 0.0, 0.0), Apples(0)));
//!         commands.spawn((Persistent, Transform::from_xyz(500.0, 0.0, 0.0), Apples(0)));
//!     }
//! }
//!
//! // A server also has replicas of its neighbours' entities, so its systems filter by `Owned`.
//! fn grow(mut trees: Query<&mut Apples, With<Owned>>) {
//!     for mut apples in &mut trees {
//!         apples.0 += 1;
//!     }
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
//!
//! To follow an entity from server to server, set the log filter to `bevy_ambit_cluster=debug` and
//! search the logs for its [`NetId`](bevy_ambit::NetId), as in `id=#4294967297`. With `trace`, its
//! replicas show too.

#[doc(hidden)]
pub mod admin;
mod admission;
mod balance;
mod bus;
mod checkpoints;
mod deltas;
mod departures;
mod directory;
mod dispatch;
mod encoding;
mod engines;
mod error;
mod failover;
mod fallbacks;
mod forwarding;
#[doc(hidden)]
pub mod fuzzing;
mod handoff;
mod interest;
mod layout;
mod leaving;
mod left_behind;
mod lifecycle;
mod link;
mod locations;
mod membership;
mod parents;
mod peers;
mod plugin;
mod protocol;
mod rebalancing;
mod records;
mod region;
mod replicas;
mod settings;
mod startup_barrier;
mod status;
mod storage;
mod store_reports;
mod subscriptions;
#[cfg(test)]
mod tests;
mod this_server;
mod time_sync;
mod transport_addresses;

#[doc(inline)]
pub use bevy_ambit::sharding::{Foreign, ServerId};

#[cfg(feature = "services")]
pub use self::bus::nats::Nats;
pub use self::{
    engines::Engines,
    error::ClusterError,
    left_behind::ClusterAppExt,
    plugin::ClusterPlugin,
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
