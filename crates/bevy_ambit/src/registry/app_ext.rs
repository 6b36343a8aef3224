//! The calls with which a game registers its types.

use std::{
    any::{TypeId, type_name},
    ops::Deref,
    sync::Arc,
};

use ambit_core::codec;
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use super::{ComponentType, Replicate, SharedData, Types, built_in, short_name, unboxed};
use crate::{
    Action, Evaluation, FromClient, FromServer, Level, Motion, NetMessage, Pose, Position, Sight,
    action::ActionType, error::SERDE_LIMITS, message::MessageType, motion, server,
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

    /// Lets the server send `M`, which clients read as [`FromServer<M>`].
    fn add_server_message<M: NetMessage>(&mut self) -> &mut Self;

    /// Lets clients send `M`, which the server reads as [`FromClient<M>`].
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
    let is_eager = erased.level >= Level::Medium;
    let Some(kind) = Types::of(app).add_component::<T>(erased) else { return false };
    server::watch::<T>(app, kind);
    crate::insertion::register::<T>(app, kind);
    crate::replica_writes::watch::<T>(app, kind);
    if is_eager {
        server::watch_eagerly::<T>(app, kind);
    }
    true
}

fn add_once<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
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
        options.set_up.into_iter().for_each(|set_up| set_up(self));
        self
    }

    #[track_caller]
    fn replicate_motion<P: Position>(&mut self) -> &mut Self {
        if add_component::<Motion>(self, built_in::motion::<P>()) {
            motion::use_position::<P>(self);
            if TypeId::of::<P>() == TypeId::of::<Transform>() {
                add_component::<Pose>(self, built_in::pose());
                motion::use_pose(self);
            }
            crate::insertion::register_position::<P>(self);
            crate::replica_writes::watch_position::<P>(self);
        }
        assert!(
            self.world().resource::<motion::Positions>().is::<P>(),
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
            server::watch_resource::<R>(self, kind);
        }
        self
    }

    fn add_action<A: Action>(&mut self) -> &mut Self {
        if Types::of(self).action_kind_of::<A>().is_some() {
            self
        } else {
            self.add_action_with::<A>(A::EVALUATION)
        }
    }

    fn add_action_with<A: Action>(&mut self, evaluation: Evaluation) -> &mut Self {
        let (types, action) = (Types::of(self), ActionType::of::<A>(evaluation));
        match types.action_kind_of::<A>() {
            Some(kind) => types.actions[usize::from(kind)] = action,
            None => types.actions.push(action),
        }
        self
    }

    fn add_server_message<M: NetMessage>(&mut self) -> &mut Self {
        add_once(&mut Types::of(self).server_messages, MessageType::from_server::<M>());
        self.add_message::<FromServer<M>>()
    }

    fn add_client_message<M: NetMessage>(&mut self) -> &mut Self {
        add_once(&mut Types::of(self).client_messages, MessageType::from_client::<M>());
        self.add_message::<FromClient<M>>()
    }

    fn add_veto(&mut self, hides: impl Fn(&Sight) -> bool + Send + Sync + 'static) -> &mut Self {
        Types::of(self).vetoes.push(Arc::new(hides));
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
        let shared = &mut Types::of(self).shared;
        shared.retain(|other| !other.data.is::<T>());
        let fingerprint = codec::fingerprint(&bytes);
        shared.push(SharedData { name: type_name::<T>(), fingerprint, data: data.clone() });
        self.insert_resource(Shared(data))
    }
}

/// Files a resource under a type of its own, so that no action or grant takes it for a component.
struct ResourceKey<R>(R);
