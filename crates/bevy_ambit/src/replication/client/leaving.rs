//! Why a client's replica goes.

use std::hash::Hash;

use bevy::prelude::*;

/// Triggered on a client just before Ambit despawns a [`Replica`](crate::Replica).
///
/// The replica still has its components, as do all that leave with it, such as its parent and its
/// children. A host's own player has the masters and no replicas, so observe `Despawn` there.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*};
/// # #[derive(Component)]
/// # struct Corpse;
/// fn leave_a_corpse(leaving: On<ReplicaLeaving>, places: Query<&Transform>, mut commands: Commands) {
///     if leaving.reason == LeaveReason::Despawned
///         && let Ok(place) = places.get(leaving.entity)
///     {
///         commands.spawn((Corpse, *place));
///     }
/// }
/// ```
#[derive(EntityEvent, Clone, Debug)]
#[non_exhaustive]
pub struct ReplicaLeaving {
    /// The replica.
    pub entity: Entity,
    /// Why it goes.
    pub reason: LeaveReason,
}

/// Why a client's replica goes. See [`ReplicaLeaving`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LeaveReason {
    /// The master was despawned in this client's view. The replica has its final values.
    Despawned,
    /// The master is too far away, hidden, disabled or no longer [`Replicated`](crate::Replicated).
    /// The client does not learn which, nor whether it has been despawned since.
    OutOfView,
    /// This client's session has ended.
    SessionEnded,
    /// This client predicted that its action would spawn the entity, and the server spawned none.
    Mispredicted,
}
