//! The calls with which a game registers its types.

use std::{any::type_name, ops::Deref, sync::Arc};

use ambit_core::codec;
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use super::{ComponentType, Types, short_name};
use crate::{Action, Motion, Position, action::ActionType, error::SERDE_LIMITS, motion, server};

/// Registers a game's types. A server and its clients must register the same ones in the same
/// order; a client that does not is refused, and told which type differs.
///
/// Every method panics if [`AmbitPlugins`](crate::AmbitPlugins) has not been added.
pub trait AmbitAppExt: sealed::Sealed {
    /// Replicates `T` on [`Replicated`](crate::Replicated) entities: insertions, changes and removals.
    fn replicate<T: Component + Serialize + DeserializeOwned>(&mut self) -> &mut Self;

    /// Replicates the translation of a `Transform` as [`Motion`]: quantised, dead reckoned and
    /// smoothed. An entity that keeps a straight course costs no bytes.
    fn replicate_motion<T: Position>(&mut self) -> &mut Self;

    /// Says how far a replica's `T` is from its master's, for [`Zone::value`](crate::Zone::value).
    /// `function` gets the master's value first. Without one, the value bound ignores `T`.
    ///
    /// # Panics
    ///
    /// If `T` is not replicated.
    fn set_divergence<T: Component + Clone>(&mut self, function: fn(&T, &T) -> f32) -> &mut Self;

    /// Lets [`Actions::submit`](crate::Actions::submit) take `A`.
    fn add_action<A: Action>(&mut self) -> &mut Self;

    /// Gives actions immutable data that is outside any footprint, such as a map. Read it with
    /// [`Txn::shared`](crate::Txn::shared), or as the resource [`Shared<T>`].
    ///
    /// It is not sent. Each side makes its own, and a client whose data differs is refused.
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

impl AmbitAppExt for App {
    fn replicate<T: Component + Serialize + DeserializeOwned>(&mut self) -> &mut Self {
        if let Some(kind) = Types::of(self).add_component::<T>(ComponentType::serde::<T>()) {
            server::watch::<T>(self, kind);
        }
        self
    }

    fn replicate_motion<T: Position>(&mut self) -> &mut Self {
        if let Some(kind) = Types::of(self).add_component::<Motion>(ComponentType::motion()) {
            server::watch::<Motion>(self, kind);
            motion::track_masters(self);
        }
        self
    }

    #[track_caller]
    fn set_divergence<T: Component + Clone>(&mut self, function: fn(&T, &T) -> f32) -> &mut Self {
        let types = Types::of(self);
        let Some(kind) = types.kind_of::<T>() else {
            let name = short_name::<T>();
            panic!(
                "`{name}` has a divergence but is not replicated; call `replicate::<{name}>()` first"
            );
        };
        types.components[usize::from(kind.0)].set_divergence(function);
        self
    }

    fn add_action<A: Action>(&mut self) -> &mut Self {
        let types = Types::of(self);
        if types.action_kind_of::<A>().is_none() {
            types.actions.push(ActionType::of::<A>());
        }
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
        shared.retain(|(name, _)| *name != type_name::<T>());
        shared.push((type_name::<T>(), codec::fingerprint(&bytes)));
        self.insert_resource(Shared(data))
    }
}
