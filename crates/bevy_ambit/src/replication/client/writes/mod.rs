//! Notices a game's writes to a client's replicas, which the server never hears of.

pub(crate) mod applied;
pub(crate) mod detection;

use std::any::{TypeId, type_name};

use ambit_core::Kind;
use bevy::prelude::*;

use self::detection::{FindSuspects, FindWrites, Suspects, check_replicas};
use crate::shared::{
    error::AmbitError,
    registry::registered,
    role::Role,
    schedule::{Phase, add_single_threaded},
};

/// Says what becomes of a game's writes to a client's replicas.
///
/// The server never hears of such a write, so Ambit logs the first of each type. By default the value
/// stays until the server next changes it. Inserting and removing count as writing; leaving a value as
/// it was does not. Components that are [granted](crate::Grant) or show a prediction are exempt.
///
/// For a replica's position, rotation and scale, name the position type, such as `Transform`. Dead
/// reckoning puts the position back in the next frame in any case.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*, serde::{Deserialize, Serialize}};
/// # #[derive(Component, Serialize, Deserialize)]
/// # struct RigidBody;
/// # #[derive(Component, Serialize, Deserialize)]
/// # struct Health(u32);
/// # App::new().add_plugins(AmbitPlugins)
/// .replicate::<RigidBody>()
/// .allow_replica_writes::<RigidBody>()
/// .replicate::<Health>()
/// .undo_replica_writes::<Health>();
/// ```
///
/// Both methods panic if [`AmbitPlugins`](crate::AmbitPlugins) has not been added.
pub trait ReplicaWritesAppExt: sealed::Sealed {
    /// Declares that clients override `T` on purpose, so that nothing is logged.
    fn allow_replica_writes<T: Component>(&mut self) -> &mut Self;

    /// Has a client put the server's `T` back in `PostUpdate`, before anything is drawn.
    fn undo_replica_writes<T: Component>(&mut self) -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::app::App {}
}

impl ReplicaWritesAppExt for App {
    fn allow_replica_writes<T: Component>(&mut self) -> &mut Self {
        set_policy::<T>(self, Policy::Allow)
    }

    fn undo_replica_writes<T: Component>(&mut self) -> &mut Self {
        set_policy::<T>(self, Policy::Undo)
    }
}

fn set_policy<T: Component>(app: &mut App, policy: Policy) -> &mut App {
    let writes = registered::<ReplicaWrites>(app);
    let index = writes.index_of::<T>();
    writes.types[index].policy = policy;
    app
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Report,
    Allow,
    Undo,
}

/// One type, as the game names it.
struct Watched {
    type_id: TypeId,
    name: &'static str,
    policy: Policy,
    is_reported: bool,
}

#[derive(Resource, Default)]
pub(crate) struct ReplicaWrites {
    types: Vec<Watched>,
    /// By kind, which of those stands for it. For `Motion` and `Pose` it is the position.
    type_of_kind: Vec<Option<usize>>,
}

impl ReplicaWrites {
    fn index_of<T: Component>(&mut self) -> usize {
        let (type_id, name) = (TypeId::of::<T>(), type_name::<T>());
        self.types.iter().position(|watched| watched.type_id == type_id).unwrap_or_else(|| {
            self.types.push(Watched { type_id, name, policy: Policy::Report, is_reported: false });
            self.types.len() - 1
        })
    }

    /// Says that the game knows this kind as `T`.
    pub fn name_kind<T: Component>(&mut self, kind: Kind) {
        let kind = usize::from(kind.0);
        self.type_of_kind.resize(self.type_of_kind.len().max(kind + 1), None);
        self.type_of_kind[kind] = Some(self.index_of::<T>());
    }

    /// What to tell the game of a write, the first time for its type.
    fn report_once(&mut self, entity: Entity, kind: Kind) -> Option<AmbitError> {
        let index = self.index_of_kind(kind)?;
        let watched = &mut self.types[index];
        let (name, is_undone) = (watched.name, watched.policy == Policy::Undo);
        (!std::mem::replace(&mut watched.is_reported, true)).then_some(AmbitError::ReplicaWritten {
            entity,
            name,
            is_undone,
        })
    }

    /// Whether writes to this kind are looked for.
    pub fn is_watched(&self, kind: Kind) -> bool {
        self.policy(kind).is_some()
    }

    fn index_of_kind(&self, kind: Kind) -> Option<usize> {
        *self.type_of_kind.get(usize::from(kind.0))?
    }

    /// `None` if a write to this kind would call for nothing, so that it need not be looked for.
    fn policy(&self, kind: Kind) -> Option<Policy> {
        let watched = &self.types[self.index_of_kind(kind)?];
        match watched.policy {
            Policy::Allow => None,
            Policy::Report if watched.is_reported => None,
            policy => Some(policy),
        }
    }
}

pub(crate) fn plugin(app: &mut App) {
    // All its systems write the one list.
    add_single_threaded(app, FindSuspects);
    app.configure_sets(FindSuspects, FindWrites.ambiguous_with(FindWrites))
        .init_resource::<ReplicaWrites>()
        .init_resource::<Suspects>()
        .add_systems(Phase::ClientSend, check_replicas.run_if(resource_equals(Role::Client)));
}

/// The types whose writes this app has reported, sorted.
#[doc(hidden)]
pub fn reported_replica_writes(world: &World) -> Vec<String> {
    let watched = world.resource::<ReplicaWrites>().types.iter();
    let reported = watched.filter(|watched| watched.is_reported);
    let mut names: Vec<_> = reported.map(|watched| ShortName(watched.name).to_string()).collect();
    names.sort();
    names
}
