//! The calls with which a game registers its types.

use std::{any::TypeId, ops::Deref, sync::Arc};

use ambit_core::{Kind, codec};
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use super::options::Replicate;
#[cfg(feature = "sharding")]
use crate::sharding::replica_writes::check_displaced_by;
use crate::{
    action::{
        evaluation::Evaluation,
        rules::Action,
        types::{ActionTypes, register_action},
    },
    authority::server::register_reviewer,
    interpolation::pose::interpolate_poses,
    message::types::{NetMessage, register_client_message, register_server_message},
    motion::{
        pose::{Pose, use_pose},
        segment::Motion,
        use_position,
        wire::{motion_type, pose_type},
    },
    replication::{
        client::{insertion::register_inserter, writes::detection::watch_replica_writes},
        position::{Position, PositionType},
        server::{
            changes::{watch_awake, watch_eagerly, watch_resource},
            sleep::{wake_on_insert, wake_seen_on},
        },
        visibility::{Sight, Vetoes},
    },
    shared::{
        error::SERDE_LIMITS,
        level::Level,
        registry::{
            Types,
            component::{ComponentType, unboxed},
            registered, short_name,
        },
    },
};

/// Registers a game's types. A server and its clients must register the same ones in the same
/// order, with the same fields and variants; a client that does not is refused, and told what
/// differs. Registering a type again does nothing.
///
/// Every method panics if [`AmbitPlugins`](crate::AmbitPlugins) has not been added.
pub trait AmbitAppExt: sealed::Sealed {
    /// Replicates `T` on [`Replicated`](crate::Replicated) entities: insertions, changes and
    /// removals. Mark its `Entity` fields `#[entities]`, and they are mapped.
    ///
    /// `ChildOf` is always replicated. Registering it lets actions read and write it.
    fn replicate<T: Component + Serialize + DeserializeOwned>(&mut self) -> &mut Self;

    /// Like [`replicate`](Self::replicate), with a codec, an audience, a divergence or interpolation.
    ///
    /// # Panics
    ///
    /// If `T` is already replicated, since these options would be ignored.
    fn replicate_with<T: Component>(&mut self, options: Replicate<T>) -> &mut Self;

    /// Makes `P` the game's position, and replicates it as [`Motion`]: quantised, dead reckoned and
    /// smoothed. An entity that keeps a straight course costs no bytes. For `Transform`, rotation
    /// and scale go too, as [`Pose`].
    ///
    /// # Panics
    ///
    /// If another type already is the position.
    fn replicate_motion<P: Position>(&mut self) -> &mut Self;

    /// Sends every change to the resource `R`, and its removal, to every client. A client keeps the
    /// last value after its session ends. To map its `Entity` fields, derive `MapEntities` and add
    /// `#[component(map_entities)]`.
    fn replicate_resource<R: Resource + Serialize + DeserializeOwned>(&mut self) -> &mut Self;

    /// Lets [`Actions::submit`](crate::Actions::submit) take `A`.
    fn add_action<A: Action>(&mut self) -> &mut Self;

    /// Like [`add_action`](Self::add_action), with an evaluation chosen at run time, which replaces
    /// any earlier one. Only the server's choice matters.
    fn add_action_with<A: Action>(&mut self, evaluation: Evaluation) -> &mut Self;

    /// Lets the server send `M`, which clients read as [`FromServer<M>`](crate::FromServer).
    fn add_server_message<M: NetMessage>(&mut self) -> &mut Self;

    /// Lets clients send `M`, which the server reads as [`FromClient<M>`](crate::FromClient).
    fn add_client_message<M: NetMessage>(&mut self) -> &mut Self;

    /// Hides an entity from a client whenever `hides` says so, as for line of sight. Only the server
    /// needs it.
    ///
    /// It is asked in every round, in parallel, about each entity that the client would otherwise
    /// see and neither controls nor has been granted. Hiding an entity hides its children.
    fn add_veto(&mut self, hides: impl Fn(&Sight) -> bool + Send + Sync + 'static) -> &mut Self;

    /// Gives actions immutable data that is outside any footprint, such as a map. Read it with
    /// [`Txn::shared`](crate::Txn::shared), or as the resource [`Shared<T>`].
    ///
    /// It is not sent. Each side makes its own, and a client whose data encodes differently is
    /// refused, so use a `BTreeMap` in it and not a `HashMap`.
    ///
    /// # Panics
    ///
    /// If `data` cannot be encoded.
    fn share<T: Serialize + Send + Sync + 'static>(&mut self, data: impl Into<Arc<T>>)
    -> &mut Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::app::App {}
}

/// Data given to [`AmbitAppExt::share`].
#[derive(Resource, Debug)]
pub struct Shared<T: Send + Sync + 'static>(Arc<T>);

impl<T: Send + Sync + 'static> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// Returns false if `T` was registered already.
fn add_component<T: Component>(app: &mut App, erased: ComponentType) -> bool {
    if TypeId::of::<T>() == TypeId::of::<ChildOf>() {
        Types::of(app).let_actions_write_parents();
        return true;
    }
    let is_new = add_kind::<T>(app, erased).is_some();
    if is_new {
        wake_seen_on::<T>(app);
    }
    is_new
}

/// For `Motion` and `Pose`, which every sleeping master has, and which follow its position unless they are inserted.
fn add_derived_component<T: Component>(app: &mut App, erased: ComponentType) -> Option<Kind> {
    let kind = add_kind::<T>(app, erased)?;
    wake_on_insert::<T>(app);
    Some(kind)
}

/// `None` if `T` was registered already.
fn add_kind<T: Component>(app: &mut App, erased: ComponentType) -> Option<Kind> {
    let is_eager = erased.level >= Level::Medium;
    let kind = Types::of(app).add_component::<T>(erased)?;
    watch_awake::<T>(app, kind);
    if is_eager {
        watch_eagerly::<T>(app, kind);
    }
    register_inserter::<T>(app, kind);
    watch_replica_writes::<T>(app, kind);
    register_reviewer::<T>(app, kind);
    Some(kind)
}

impl AmbitAppExt for App {
    fn replicate<T: Component + Serialize + DeserializeOwned>(&mut self) -> &mut Self {
        add_component::<T>(self, Replicate::<T>::serde().erased);
        self
    }

    #[track_caller]
    fn replicate_with<T: Component>(&mut self, options: Replicate<T>) -> &mut Self {
        assert!(
            add_component::<T>(self, options.erased),
            "`{}` is already replicated; register it once, with `replicate_with`",
            short_name::<T>()
        );
        if let Some(set_up) = options.set_up {
            set_up(self);
        }
        self
    }

    #[track_caller]
    fn replicate_motion<P: Position>(&mut self) -> &mut Self {
        if let Some(kind) = add_derived_component::<Motion>(self, motion_type::<P>()) {
            use_position::<P>(self, kind);
            if TypeId::of::<P>() == TypeId::of::<Transform>()
                && let Some(kind) = add_derived_component::<Pose>(self, pose_type())
            {
                use_pose(self, kind);
                interpolate_poses(self);
            }
            #[cfg(feature = "sharding")]
            check_displaced_by::<P>(self);
        }
        assert!(
            self.world().resource::<PositionType>().is::<P>(),
            "`{}` cannot be the position too; call `replicate_motion` for one type",
            short_name::<P>()
        );
        self
    }

    fn replicate_resource<R: Resource + Serialize + DeserializeOwned>(&mut self) -> &mut Self {
        let erased = ComponentType {
            is_resource: true,
            get: |world, _| Some(world.get_resource::<R>()?),
            insert: |world, _, value| world.insert_resource(unboxed::<R>(value)),
            remove: |world, _| _ = world.remove_resource::<R>(),
            ..Replicate::<R>::serde().erased
        };
        if let Some(kind) = Types::of(self).add_component::<ResourceKey<R>>(erased) {
            watch_resource::<R>(self, kind);
        }
        self
    }

    fn add_action<A: Action>(&mut self) -> &mut Self {
        if registered::<ActionTypes>(self).kind_of::<A>().is_some() {
            self
        } else {
            self.add_action_with::<A>(A::EVALUATION)
        }
    }

    fn add_action_with<A: Action>(&mut self, evaluation: Evaluation) -> &mut Self {
        register_action::<A>(self, evaluation);
        self
    }

    fn add_server_message<M: NetMessage>(&mut self) -> &mut Self {
        register_server_message::<M>(self);
        self
    }

    fn add_client_message<M: NetMessage>(&mut self) -> &mut Self {
        register_client_message::<M>(self);
        self
    }

    fn add_veto(&mut self, hides: impl Fn(&Sight) -> bool + Send + Sync + 'static) -> &mut Self {
        registered::<Vetoes>(self).0.push(Box::new(hides));
        self
    }

    #[track_caller]
    fn share<T: Serialize + Send + Sync + 'static>(
        &mut self,
        data: impl Into<Arc<T>>,
    ) -> &mut Self {
        let data = data.into();
        let bytes = match codec::encode(&*data) {
            Ok(bytes) => bytes,
            Err(cause) => {
                panic!("`{}` cannot be shared: {cause}; {SERDE_LIMITS}", short_name::<T>())
            }
        };
        Types::of(self).share(data.clone(), codec::fingerprint(&bytes));
        self.insert_resource(Shared(data))
    }
}

/// Registers a resource under a type of its own, so that no action or grant takes it for a component.
struct ResourceKey<R>(R);

pub(super) fn resource_kind<R: Resource>(types: &Types) -> Option<Kind> {
    types.kind_of::<ResourceKey<R>>()
}
