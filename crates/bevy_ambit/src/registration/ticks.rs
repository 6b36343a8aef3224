//! The calls with which a game registers what its ticks use.

use std::any::type_name;

use bevy::{ecs::component::Mutable, prelude::*};
use serde::{Serialize, de::DeserializeOwned};

use super::{app_ext::AmbitAppExt, options::Replicate};
use crate::{
    prediction::{
        self,
        hitbox::Hitbox,
        input::{Input, TickInput, register_input, register_press},
        spawning::SpawnIds,
        timeline::TimelineOverride,
        types::{Scope, TickType, TickTypes},
    },
    shared::registry::{Registry, Types, registered},
};

/// Gives a game [ticks](crate::ticks). Add it on both sides, after [`AmbitPlugins`](crate::AmbitPlugins).
///
/// Each method of [`TicksAppExt`] adds it, so only a game that calls none of those needs to. Without it, none of
/// this costs anything.
pub struct TicksPlugin;

impl Plugin for TicksPlugin {
    fn build(&self, app: &mut App) {
        enable_ticks(app);
    }
}

fn enable_ticks(app: &mut App) -> &mut App {
    if !app.world().contains_resource::<TickTypes>() {
        registered::<Registry>(app);
        prediction::add_ticks(app);
        app.replicate::<Hitbox>()
            .replicate::<TimelineOverride>()
            .replicate_with(Replicate::<SpawnIds>::serde().to_controller())
            .predict::<SpawnIds>();
    }
    app
}

/// Registers the types that a game's ticks use. A server and its clients must register the same ones in the same
/// order.
///
/// A method that implies [`replicate`](AmbitAppExt::replicate) must come after any
/// [`replicate_with`](AmbitAppExt::replicate_with) for its type. Every method panics if
/// [`AmbitPlugins`](crate::AmbitPlugins) has not been added.
pub trait TicksAppExt: sealed::Sealed {
    /// Adds an input that is held, such as a stick. Write it with [`Inputs::set`](crate::ticks::Inputs::set),
    /// and read it as [`Input<I>`].
    fn add_input<I: TickInput + Default>(&mut self) -> &mut Self;

    /// Adds an input that counts once, such as a jump. Write it with
    /// [`Inputs::press`](crate::ticks::Inputs::press), and read it as [`InputPress<P>`](crate::ticks::InputPress).
    fn add_press<P: TickInput>(&mut self) -> &mut Self;

    /// Replicates `T`, and makes it part of a predicted entity's state. The client rolls back if its own value
    /// differs from the server's at all. The position, the rotation, the scale and `ChildOf` always are.
    fn predict<T>(&mut self) -> &mut Self
    where
        T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned;

    /// Like [`predict`](Self::predict), but the client rolls back only if `difference` is over `tolerance`. Use it
    /// for floating-point state, whose last bits can differ between machines.
    fn predict_within<T>(&mut self, tolerance: f32, difference: fn(&T, &T) -> f32) -> &mut Self
    where
        T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned;

    /// Like [`predict`](Self::predict), for a resource.
    fn predict_resource<R>(&mut self) -> &mut Self
    where
        R: Resource<Mutability = Mutable> + Clone + Serialize + DeserializeOwned;

    /// Has a rollback put back the client's own earlier value of `T`, which is neither sent nor compared.
    fn roll_back<T: Component<Mutability = Mutable> + Clone>(&mut self) -> &mut Self;

    /// Like [`roll_back`](Self::roll_back), for a resource.
    fn roll_back_resource<R: Resource<Mutability = Mutable> + Clone>(&mut self) -> &mut Self;

    /// Replicates `T`, and on an interpolated entity sets it between two snapshots, in step with the position.
    /// `blend` gives the value a share, from 0 to 1, of the way from its first argument to its second.
    fn interpolate<T>(&mut self, blend: fn(&T, &T, f32) -> T) -> &mut Self
    where
        T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for bevy::app::App {}
}

/// The entry for a component that snapshots carry.
fn sent_component<T>(app: &mut App) -> &mut TickType
where
    T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned,
{
    assert!(
        !is_transform::<T>(),
        "`Transform` is predicted and interpolated already; call `replicate_motion::<Transform>()`"
    );
    enable_ticks(app).replicate::<T>();
    let kind = registered::<Registry>(app).kind_of::<T>().expect("it has just been registered");
    let known = TickTypes::entry(app, TickType::component::<T>(Scope::Component));
    known.sent_as = Some((kind, Replicate::<T>::serde().erased));
    known
}

fn is_transform<T: 'static>() -> bool {
    std::any::TypeId::of::<T>() == std::any::TypeId::of::<Transform>()
}

fn list_once(names: &mut Vec<&'static str>, name: &'static str) {
    if !names.contains(&name) {
        names.push(name);
    }
}

impl TicksAppExt for App {
    fn add_input<I: TickInput + Default>(&mut self) -> &mut Self {
        if let Some(kind) = register_input::<I>(enable_ticks(self)) {
            let known = TickTypes::entry(self, TickType::component::<Input<I>>(Scope::Input));
            known.sent_as = Some((kind, Replicate::<Input<I>>::serde().erased));
            known.is_predicted = true;
        }
        self
    }

    fn add_press<P: TickInput>(&mut self) -> &mut Self {
        register_press::<P>(enable_ticks(self));
        self
    }

    #[track_caller]
    fn predict<T>(&mut self) -> &mut Self
    where
        T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned,
    {
        sent_component::<T>(self).is_predicted = true;
        list_once(&mut Types::of(self).predicted, type_name::<T>());
        self
    }

    #[track_caller]
    fn predict_within<T>(&mut self, tolerance: f32, difference: fn(&T, &T) -> f32) -> &mut Self
    where
        T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned,
    {
        sent_component::<T>(self).compare_with(tolerance, difference);
        self.predict::<T>()
    }

    fn predict_resource<R>(&mut self) -> &mut Self
    where
        R: Resource<Mutability = Mutable> + Clone + Serialize + DeserializeOwned,
    {
        enable_ticks(self).replicate_resource::<R>();
        let kind = super::app_ext::resource_kind::<R>(registered::<Registry>(self));
        let known = TickTypes::entry(self, TickType::resource::<R>());
        known.sent_as = kind.map(|kind| (kind, Replicate::<R>::serde().erased));
        known.is_predicted = true;
        list_once(&mut Types::of(self).predicted, type_name::<R>());
        self
    }

    fn roll_back<T: Component<Mutability = Mutable> + Clone>(&mut self) -> &mut Self {
        TickTypes::entry(enable_ticks(self), TickType::component::<T>(Scope::Component))
            .is_rolled_back = true;
        self
    }

    fn roll_back_resource<R: Resource<Mutability = Mutable> + Clone>(&mut self) -> &mut Self {
        TickTypes::entry(enable_ticks(self), TickType::resource::<R>()).is_rolled_back = true;
        self
    }

    #[track_caller]
    fn interpolate<T>(&mut self, blend: fn(&T, &T, f32) -> T) -> &mut Self
    where
        T: Component<Mutability = Mutable> + Clone + Serialize + DeserializeOwned,
    {
        sent_component::<T>(self).blend_with(blend);
        list_once(&mut Types::of(self).interpolated, type_name::<T>());
        self
    }
}
