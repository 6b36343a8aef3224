//! Bevy plugins for multiplayer worlds with thousands of players.
//!
//! A game says how stale each thing may be at each distance from a player. Ambit replicates within
//! those bounds, dead reckons motion, and predicts and reconciles the player's actions.
//!
//! # A game in four steps
//!
//! ```
//! use std::time::Duration;
//!
//! use bevy::prelude::*;
//! use bevy_ambit::prelude::*;
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Component, Clone, Serialize, Deserialize)]
//! struct Health(u32);
//!
//! // 1. Write the rules once. The server applies them, and the client predicts with them.
//! #[derive(Serialize, Deserialize)]
//! struct Rest;
//!
//! impl Action for Rest {
//!     fn footprint(&self, footprint: &mut Footprint) {
//!         footprint.write::<Health>(footprint.actor());
//!     }
//!
//!     fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
//!         txn.get_mut::<Health>(txn.actor())?.0 += 1;
//!         Ok(())
//!     }
//! }
//!
//! // 2. Give each client an avatar, with zones around it.
//! fn spawn_avatar(joined: On<ClientJoined>, mut commands: Commands) {
//!     commands.spawn((
//!         Replicated,
//!         Transform::default(),
//!         Health(10),
//!         ControlledBy(joined.client),
//!         Pivot::of(joined.client),
//!         ConsistencyZones::new([
//!             Zone::within(40.0),
//!             Zone::within(80.0).time(Duration::from_millis(500)).sequence(10),
//!             Zone::within(120.0).time(Duration::from_secs(2)).value(5.0),
//!         ]),
//!     ));
//! }
//!
//! // 3. Act through the entities that this app's player controls.
//! fn rest(avatar: Single<Entity, With<Controlled>>, mut actions: Actions) {
//!     actions.submit(*avatar, Rest);
//! }
//!
//! // 4. Register the same types everywhere, then listen, host, connect or play offline.
//! let mut app = App::new();
//! app.add_plugins((MinimalPlugins, AmbitPlugins))
//!     .replicate_motion::<Transform>()
//!     .replicate::<Health>()
//!     .add_action::<Rest>()
//!     .add_observer(spawn_avatar)
//!     .add_systems(Startup, |mut commands: Commands| commands.play_offline())
//!     .add_systems(Update, rest);
//! app.update();
//!
//! let world = app.world_mut();
//! assert_eq!(world.query::<&Health>().single(world).unwrap().0, 11);
//! ```
//!
//! # Guarantees
//!
//! - After each round, what a client has been sent is within the bounds of every entity's zone.
//!   At the client, add the link's delay; a lost packet adds one detection and resend.
//! - The last change always arrives, whatever the bounds and the loss.
//! - The components that one update changes on an entity arrive together.
//! - A client's actions are applied once each, in the order submitted, wholly or not at all.
//!
//! # Troubleshooting
//!
//! Each mistake that Ambit can detect is logged and triggered as an [`AmbitError`].
//!
//! | symptom | cause |
//! | --- | --- |
//! | A client sees nothing. | It has no entity with [`Pivot`], [`ConsistencyZones`] and a `Transform`. |
//! | A replica lacks a component. | Its type was not passed to [`AmbitAppExt::replicate`]. |
//! | A replica has no `Transform`. | [`AmbitAppExt::replicate_motion`] was not called. |
//! | 2D sprites on a high layer vanish. | Distance includes z; see [`ConsistencyZones::with_axes`]. |
//! | Every action is corrected. | [`Action::apply`] is not deterministic, or writes a `HashMap`. |

mod action;
mod client;
mod clock;
mod components;
mod error;
pub mod inspect;
mod motion;
mod plugins;
mod registry;
mod server;
mod session;
mod settings;
mod stats;
pub mod transport;
mod turn;
mod zones;

pub use ambit_core::{
    link::LinkConditions,
    rejection::Rejection,
    zones::{Bounds, Staleness, Zone, ZoneAxes, ZoneError, ZoneShape},
};

pub use self::{
    action::{Action, ActionId, ActionResolved, Actions, Area, Footprint, Outcome, Txn},
    clock::WorldClock,
    components::{
        Controlled, ControlledBy, Controls, NetId, NetIds, Owned, Predicted, Replica, Replicated,
    },
    error::AmbitError,
    motion::{AmbitEntityCommands, Motion, Position},
    plugins::{AmbitPlugins, AmbitSystems},
    registry::{AmbitAppExt, Shared},
    session::{
        AmbitCommands, Client, ClientJoined, ClientLeft, Connect, Connected, DisconnectReason,
        Disconnected, Listen, LocalClient, Role, playing, serving,
    },
    settings::AmbitSettings,
    stats::AmbitStats,
    transport::SimulatedLink,
    zones::{ConsistencyZones, Pivot, Pivots},
};

/// What most games need: `use bevy_ambit::prelude::*`.
pub mod prelude {
    pub use crate::{
        Action, ActionResolved, Actions, AmbitAppExt, AmbitCommands, AmbitEntityCommands,
        AmbitError, AmbitPlugins, AmbitSettings, AmbitStats, AmbitSystems, Client, ClientJoined,
        ClientLeft, Connect, Connected, ConsistencyZones, Controlled, ControlledBy,
        DisconnectReason, Disconnected, Footprint, LinkConditions, Listen, LocalClient, Motion,
        NetId, Outcome, Owned, Pivot, Rejection, Replica, Replicated, Role, Shared, SimulatedLink,
        Txn, WorldClock, Zone, ZoneAxes, ZoneShape, playing, serving,
    };
}
