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
//! # Who sees what
//!
//! Distance is only the first test. Each of these narrows what a client is sent, and what is
//! hidden never reaches the wire.
//!
//! ```
//! # use {bevy::prelude::*, bevy_ambit::prelude::*, serde::{Deserialize, Serialize}};
//! #[derive(Component, Serialize, Deserialize)]
//! struct Ammo(u32);
//!
//! #[derive(Component)]
//! struct Invisible;
//!
//! const FRIEND: Class = Class(1);
//! const INSECT: Class = Class(2);
//!
//! fn spawn_in_dungeon(joined: On<ClientJoined>, mut commands: Commands) {
//!     // Views give each class of entity its own zones.
//!     let zones = ConsistencyZones::new([Zone::within(50.0)])
//!         .with_view(FRIEND, [Zone::everywhere().value(10.0)])
//!         .hiding(INSECT);
//!     // A pivot sees only its own layer. Children go wherever their root does.
//!     commands
//!         .spawn((Replicated, Transform::default(), FRIEND, Layer(7), Ammo(30)))
//!         .insert((ControlledBy(joined.client), Pivot::of(joined.client), zones))
//!         .with_child((Replicated, Transform::from_xyz(0.5, 1.0, 0.0)));
//!     // With no position, this is private data that the one client always has.
//!     commands.spawn((Replicated, VisibleTo(vec![joined.client])));
//! }
//!
//! # let mut app = App::new();
//! # app.add_plugins((MinimalPlugins, AmbitPlugins))
//! .replicate_with(Replicate::<Ammo>::serde().to_controller())
//! .add_veto(|sight| sight.world.get::<Invisible>(sight.entity).is_some())
//! .add_observer(spawn_in_dungeon);
//! # app.world_mut().commands().play_offline();
//! # app.world_mut().flush();
//! # app.update();
//! ```
//!
//! # References, resources and messages
//!
//! ```
//! # use {bevy::prelude::*, bevy_ambit::prelude::*, serde::{Deserialize, Serialize}};
//! // On a client this is the target's replica, or a stand-in while that is out of view.
//! #[derive(Component, Serialize, Deserialize)]
//! struct Aiming(#[entities] Entity);
//!
//! #[derive(Resource, Serialize, Deserialize)]
//! struct TimeOfDay(u32);
//!
//! #[derive(Serialize, Deserialize)]
//! struct Chat(String);
//!
//! impl NetMessage for Chat {}
//!
//! fn greet(_: On<Connected>, mut post: Post) {
//!     post.to_server(Chat("hello".into()));
//! }
//!
//! fn relay(mut said: MessageReader<FromClient<Chat>>, mut post: Post) {
//!     for chat in said.read() {
//!         post.to_clients(To::All, Chat(format!("{}: {}", chat.client, chat.0)));
//!     }
//! }
//!
//! # let mut app = App::new();
//! # app.add_plugins((MinimalPlugins, AmbitPlugins))
//! .replicate::<Aiming>()
//! .replicate_resource::<TimeOfDay>()
//! .add_client_message::<Chat>()
//! .add_server_message::<Chat>()
//! .add_observer(greet)
//! .add_systems(Update, relay.run_if(serving));
//! # app.world_mut().commands().play_offline();
//! # app.world_mut().flush();
//! # app.update();
//! # assert_eq!(app.world().resource::<Messages<FromServer<Chat>>>().len(), 1);
//! ```
//!
//! # Going further
//!
//! - [`ticks`] is for action games: input, rollback, interpolation and lag compensation.
//! - [`Level`] makes an action looser or stricter, and [`Evaluation`] moves its cost to the clients.
//! - [`Aura`] and [`TopSpeed`] bring large and fast things into view sooner.
//! - [`Budget`] and [`Scheduler`] share out bytes when they are short, and [`diagnostics`] says how well.
//! - [`Grant`] lets a client write components itself, as for a physics ball or a camera's aim.
//! - [`TokenKey`] authenticates players, which a public server needs.
//! - [`Away`] is a client that has lost its link and may still return.
//! - [`Replicate`] adds interpolation or a codec, and [`Position`] replaces `Transform`.
//! - [`AmbitSettings`] has the rates and the limits.
//!
//! # Guarantees
//!
//! - After each round, what a client has been sent is within the bounds of every entity's zone,
//!   if its link and the budgets can carry that. At the client, add the link's delay; a lost packet adds one
//!   detection and resend.
//! - The last change always arrives, whatever the bounds and the loss, above [`Level::None`].
//! - The components that one update changes on an entity arrive together. A hierarchy comes into
//!   view together, and leaves together.
//! - A client's actions are applied at most once each, wholly or not at all, also across a
//!   reconnection. Those from low to high are applied in the order submitted.
//! - Reliable messages arrive once and in order, and never before the entities that they name,
//!   nor after their despawns.
//! - A client that sees an entity despawned gets its final values first, and [`ReplicaLeaving`] tells
//!   a despawn from leaving its view.
//!
//! # Troubleshooting
//!
//! Each mistake that Ambit can detect is logged and triggered as an [`AmbitError`]. A set-up that is
//! only likely to be one is logged as a warning.
//!
//! | symptom | cause |
//! | --- | --- |
//! | A client sees nothing. | It has no entity with [`Pivot`], [`ConsistencyZones`] and a position. |
//! | A replica lacks a component. | Its type was not passed to [`AmbitAppExt::replicate`]. |
//! | A replica has no `Transform`. | [`AmbitAppExt::replicate_motion`] was not called. |
//! | A replica has no children. | Each child needs [`Replicated`] too. |
//! | A replica's `Entity` field is nonsense. | The field lacks `#[entities]`. |
//! | 2D sprites on a high layer vanish. | Distance includes z; see [`ConsistencyZones::with_axes`]. |
//! | Every action is corrected. | [`Action::apply`] is not deterministic, or writes a `HashMap`. |
//! | A client's write never reaches the server. | It needs an [`Action`] or a [`Grant`]; see [`ReplicaWritesAppExt`]. |
//! | A granted entity keeps snapping back. | A system on the server writes it too. |

// The layers, lowest first. Each imports only from those before it.
mod shared;

mod io;

mod connection;

mod replication;

mod motion;

mod interpolation;

mod message;

mod authority;

mod action;

mod prediction;

#[cfg(feature = "durability")]
#[doc(hidden)]
pub mod durability;

#[cfg(feature = "sharding")]
#[doc(hidden)]
pub mod sharding;

// What a game calls, across the layers.
pub mod diagnostics;
mod file;
pub mod inspect;
mod plugins;
mod registration;
pub mod ticks;
pub mod transport;

pub use ambit_core::{
    link::LinkConditions,
    rejection::Rejection,
    schedule::{Scheduler, Standing, zone_capacity},
    zones::{Bounds, Service, Staleness, Zone, ZoneAxes, ZoneError, ZoneShape},
};

pub use self::{
    action::{
        evaluation::Evaluation,
        events::{
            ActionApplied, ActionId, ActionProposed, ActionResolved, ActionStable,
            EvaluationMismatch, ExchangeEnded, ExchangeId, Outcome,
        },
        footprint::{Area, Footprint},
        rules::Action,
        submit::Actions,
        txn::Txn,
    },
    authority::grant::{ClientWrite, Grant, Grants},
    connection::{
        commands::AmbitCommands,
        events::{
            Away, Client, ClientJoined, ClientLeft, ClientReturned, Connected, Disconnected,
            LocalClient, Reconnected,
        },
        server::handshake::NotAdmitting,
    },
    file::{FileError, TomlFile},
    interpolation::Interpolated,
    io::{
        netcode::port::SimulatedLink,
        options::{Connect, Listen},
        token::{ConnectToken, PlayerId, TokenKey},
    },
    message::{
        send::Post,
        types::{FromClient, FromServer, NetMessage, To},
    },
    motion::{
        pose::Pose,
        segment::{AmbitEntityCommands, Motion},
    },
    plugins::AmbitPlugins,
    registration::{
        app_ext::{AmbitAppExt, Shared},
        options::Replicate,
    },
    replication::{
        client::{
            leaving::{LeaveReason, ReplicaLeaving},
            writes::ReplicaWritesAppExt,
        },
        components::{Controlled, ControlledBy, Controls, Granted, Predicted, Replicated},
        influence::{Aura, TopSpeed},
        position::Position,
        visibility::{Class, Layer, Sight, VisibleTo},
        zones::{Budget, ConsistencyZones, Pivot, Pivots},
    },
    shared::{
        clock::WorldClock,
        error::AmbitError,
        ids::{NetId, NetIds, OutOfView, Owned, Replica},
        level::Level,
        loading::loading_or_moving,
        role::{DisconnectReason, Role, playing, serving},
        schedule::AmbitSystems,
        settings::AmbitSettings,
        stats::{AmbitStats, LevelStats},
    },
};
#[doc(hidden)]
pub use self::{
    message::queue::messages_wait_for,
    replication::{client::writes::reported_replica_writes, server::unseen::is_unseen},
    shared::{disabling, overload::SimulatedWorkTime},
};

/// What most games need: `use bevy_ambit::prelude::*`.
pub mod prelude {
    pub use crate::{
        Action, ActionApplied, ActionProposed, ActionResolved, Actions, AmbitAppExt, AmbitCommands,
        AmbitEntityCommands, AmbitError, AmbitPlugins, AmbitSettings, AmbitStats, AmbitSystems,
        Aura, Away, Budget, Class, Client, ClientJoined, ClientLeft, ClientReturned, ClientWrite,
        Connect, ConnectToken, Connected, ConsistencyZones, Controlled, ControlledBy,
        DisconnectReason, Disconnected, Evaluation, ExchangeEnded, ExchangeId, Footprint,
        FromClient, FromServer, Grant, Granted, Interpolated, Layer, LeaveReason, Level,
        LinkConditions, Listen, LocalClient, Motion, NetId, NetMessage, Outcome, Owned, Pivot,
        PlayerId, Pose, Post, Reconnected, Rejection, Replica, ReplicaLeaving, ReplicaWritesAppExt,
        Replicate, Replicated, Role, Scheduler, Shared, Sight, SimulatedLink, To, TokenKey,
        TopSpeed, Txn, VisibleTo, WorldClock, Zone, ZoneAxes, ZoneShape, playing, serving,
    };
}
