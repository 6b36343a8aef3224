//! How one type is replicated, where the defaults do not suit.

use std::{fmt::Display, marker::PhantomData, sync::Arc};

use ambit_core::{
    codec::{CodecError, Skipped},
    snapshot::{Audience, Divergence, Measure},
};
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    interpolation::interpolate_component,
    shared::{
        level::Level,
        registry::{
            component::{ComponentType, typed, typed_mut, unboxed},
            schema_of,
        },
    },
};

/// How a component is replicated, for [`replicate_with`](crate::AmbitAppExt::replicate_with).
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*, serde::{Deserialize, Serialize}};
/// #[derive(Component, Clone, Serialize, Deserialize)]
/// struct Health(f32);
///
/// # App::new().add_plugins(AmbitPlugins)
/// .replicate_with(
///     Replicate::<Health>::serde()
///         .in_inner_zones(2)
///         .divergence(|master, replica| master.0 - replica.0)
///         .interpolate(|from, to, share| Health(from.0.lerp(to.0, share))),
/// );
/// ```
#[must_use]
pub struct Replicate<T> {
    pub(super) erased: ComponentType,
    pub(super) set_up: Option<Box<dyn FnOnce(&mut App)>>,
    marker: PhantomData<T>,
}

struct Measured<T> {
    value: T,
    function: fn(&T, &T) -> f32,
}

impl<T: Send + Sync + 'static> Divergence for Measured<T> {
    fn divergence(&self, replica: &dyn Divergence) -> f32 {
        (self.function)(&self.value, &typed::<Self>(replica).value)
    }
}

impl<T: Component> Replicate<T> {
    fn new(erased: ComponentType) -> Self {
        Self { erased, set_up: None, marker: PhantomData }
    }

    /// Encodes it with serde, as [`replicate`](crate::AmbitAppExt::replicate) does.
    pub fn serde() -> Self
    where
        T: Serialize + DeserializeOwned,
    {
        let schema = schema_of::<T>();
        Self::new(ComponentType {
            schema: Some(schema),
            skipped: schema.skipped(),
            #[cfg(feature = "sharding")]
            undo: Some(crate::durability::undo::undo_erased::<T>),
            ..ComponentType::new::<T>(|value| schema.encode(value), |bytes| schema.decode(bytes))
        })
    }

    /// Encodes it with the game's own functions, which may be lossy: a change that leaves the bytes
    /// the same is not sent. `decode` gets a peer's bytes, so it must not panic on any.
    pub fn with_codec<E: Display + 'static>(
        encode: fn(&T) -> Vec<u8>,
        decode: fn(&[u8]) -> Result<T, E>,
    ) -> Self {
        Self::new(ComponentType {
            skipped: Skipped::Possibly,
            ..ComponentType::new(
                move |value| Ok(encode(value)),
                move |bytes| decode(bytes).map_err(|cause| CodecError(cause.to_string())),
            )
        })
    }

    /// Carries over the fields that are not sent, such as those with `#[serde(skip)]`, whenever a
    /// value from the wire replaces the component on a master or a replica. `keep` gets the old value
    /// and then the new one, and must not change the fields that are sent.
    ///
    /// Without it, an action on the master's own server keeps them by running its rules again. A
    /// granted client's write, another server's action, and each update of a replica reset them.
    ///
    /// ```
    /// # use {bevy::prelude::*, bevy_ambit::prelude::*, serde::{Deserialize, Serialize}};
    /// #[derive(Component, Serialize, Deserialize)]
    /// struct Chest {
    ///     is_open: bool,
    ///     #[serde(skip)]
    ///     loot: Vec<u32>,
    /// }
    ///
    /// # App::new().add_plugins(AmbitPlugins)
    /// .replicate_with(Replicate::<Chest>::serde().keep_skipped(|old, new| new.loot = old.loot));
    /// ```
    pub fn keep_skipped(mut self, keep: fn(T, &mut T)) -> Self {
        self.erased.keep_skipped =
            Some(Arc::new(move |old, new| keep(unboxed(old), typed_mut(new))));
        self
    }

    /// Sets how systems' writes to it are delivered; an action's writes go by the action's level.
    /// From [`Medium`](Level::Medium) up, all that systems write to such components in one frame
    /// reaches each viewer at once and together, whatever its bounds.
    pub fn level(mut self, level: Level) -> Self {
        self.erased.level = level;
        self
    }

    /// Sends it only to the client that controls the entity. A child with no controller of its own
    /// counts as its parent's.
    pub fn to_controller(mut self) -> Self {
        self.erased.audience = Audience::Controller;
        self
    }

    /// Sends it only to clients that have the entity in one of a pivot's first `count` zones, and
    /// to its controller. Further out, replicas lose the component.
    pub fn in_inner_zones(mut self, count: u8) -> Self {
        self.erased.audience = Audience::InnerZones(count);
        self
    }

    /// Says how far a replica's value is from its master's, for [`Zone::value`](crate::Zone::value).
    /// `function` gets the master's first, and its sign is ignored. Without one, the value bound
    /// ignores this component.
    pub fn divergence(mut self, function: fn(&T, &T) -> f32) -> Self
    where
        T: Clone,
    {
        self.erased.measure = Arc::new(move |value| {
            Measure::Custom(Box::new(Measured { value: typed::<T>(value).clone(), function }))
        });
        self
    }

    /// Keeps an [`Interpolated<T>`](crate::Interpolated) beside it, for display. `blend` gives the
    /// value a share, from 0 to 1, of the way from its first argument to its second.
    pub fn interpolate(mut self, blend: fn(&T, &T, f32) -> T) -> Self
    where
        T: Clone,
    {
        self.set_up = Some(Box::new(move |app| interpolate_component(app, blend)));
        self
    }
}
