//! Action games: input for each tick, prediction with rollback, snapshot interpolation and lag compensation.
//!
//! Put the systems that move things in the [`Simulate`] schedule. The server runs it once a tick. A client runs it
//! ahead of the server for what it controls or is near, and runs it again when the server's result differs.
//!
//! ```
//! use bevy::prelude::*;
//! use bevy_ambit::{prelude::*, ticks::*};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Clone, Default, Serialize, Deserialize)]
//! struct Stick(Vec2);
//!
//! #[derive(Component, Clone, Default, Serialize, Deserialize)]
//! struct Velocity(Vec3);
//!
//! fn spawn_avatar(joined: On<ClientJoined>, mut commands: Commands) {
//!     let zones = ConsistencyZones::new([
//!         Zone::within(8.0).predicted(),
//!         Zone::within(60.0).interpolated(),
//!         Zone::within(300.0).value(5.0),
//!     ]);
//!     let body = (Replicated, Transform::default(), Velocity::default());
//!     commands.spawn((body, ControlledBy(joined.client), Pivot::of(joined.client), zones));
//! }
//!
//! fn read_stick(avatar: Single<Entity, With<Controlled>>, mut inputs: Inputs) {
//!     inputs.set(*avatar, Stick(Vec2::X));
//! }
//!
//! fn run(mut bodies: Query<(&Input<Stick>, &mut Velocity, &mut Transform), With<Simulated>>, time: Res<Time>) {
//!     for (stick, mut velocity, mut transform) in &mut bodies {
//!         // A client can send any value, so the rules must limit it.
//!         let wanted = stick.0.clamp_length_max(1.0).extend(0.0) * 8.0;
//!         velocity.0 = velocity.0.move_towards(wanted, 40.0 * time.delta_secs());
//!         transform.translation += velocity.0 * time.delta_secs();
//!     }
//! }
//!
//! App::new()
//!     .add_plugins((MinimalPlugins, AmbitPlugins))
//!     .replicate_motion::<Transform>()
//!     .add_input::<Stick>()
//!     .predict::<Velocity>()
//!     .add_observer(spawn_avatar)
//!     .add_systems(PreUpdate, read_stick)
//!     .add_systems(Simulate, run);
//! ```
//!
//! `docs/ticks.md` in the repository has the guarantees and the limits.

pub use ambit_core::zones::Timeline;

pub use crate::{
    prediction::{
        client::rollback::Misprediction,
        effects::Effects,
        hitbox::{Hitbox, Rewindable},
        input::{Input, InputPress, Inputs, TickInput},
        rewind::{Hit, Rewind, Rewound},
        settings::{TickSettings, TickStats},
        simulate::{FinishTick, PrepareTick, Simulate, Simulated, WorldTick, replaying},
        spawning::{PredictedCommands, PredictedEntityCommands},
        timeline::{CurrentTimeline, TimelineOverride},
    },
    registration::ticks::{TicksAppExt, TicksPlugin},
};
