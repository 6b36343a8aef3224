//! A component type that the checker compares.

use std::{any::Any, fmt::Debug, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use super::history::Inserted;

pub(super) type Boxed = Box<dyn Any + Send + Sync>;
type Divergence = Box<dyn Fn(&dyn Any, &dyn Any, Duration) -> f32 + Send + Sync>;

/// What the checker should expect of a component. Its methods mirror those of `Replicate`, so that
/// a test states its expectations apart from the game's own registration.
///
/// Values are compared with `==`, so a component with an `Entity` or a lossy codec cannot be watched.
#[must_use]
pub struct Watch<T> {
    divergence: Option<fn(&T, &T) -> f32>,
    audience: Audience,
}

#[derive(Clone, Copy)]
pub(super) enum Audience {
    Everyone,
    Controller,
    InnerZones(usize),
}

impl<T> Default for Watch<T> {
    fn default() -> Self {
        Self { divergence: None, audience: Audience::Everyone }
    }
}

impl<T> Watch<T> {
    /// Holds it to the value bound by this divergence.
    pub fn divergence(self, function: fn(&T, &T) -> f32) -> Self {
        Self { divergence: Some(function), ..self }
    }

    /// Only the entity's controller may have it.
    pub fn to_controller(self) -> Self {
        Self { audience: Audience::Controller, ..self }
    }

    /// Only clients with the entity in one of their first `count` zones may have it.
    pub fn in_inner_zones(self, count: u8) -> Self {
        Self { audience: Audience::InnerZones(count.into()), ..self }
    }
}

/// A [`Watch`] with its Rust type erased.
pub(super) struct Watched {
    pub audience: Audience,
    pub get: for<'a> fn(EntityRef<'a>) -> Option<&'a dyn Any>,
    pub copy: fn(&dyn Any) -> Boxed,
    pub divergence: Option<Divergence>,
    name: String,
    equal: fn(&dyn Any, &dyn Any) -> bool,
    show: fn(&dyn Any) -> String,
}

fn typed<T: 'static>(value: &dyn Any) -> &T {
    value.downcast_ref().expect("values stay with their type")
}

impl Watched {
    pub fn motion(server: &mut World) -> Self {
        let apart = |a: &dyn Any, b: &dyn Any, time| {
            typed::<Motion>(a).position_at(time).distance(typed::<Motion>(b).position_at(time))
        };
        Self {
            divergence: Some(Box::new(apart)),
            ..Self::component::<Motion>(server, 0, default())
        }
    }

    pub fn component<T: Component + Clone + PartialEq + Debug>(
        server: &mut World,
        index: usize,
        watch: Watch<T>,
    ) -> Self {
        // An action's write can reach its submitter although a later one replaces it in that frame.
        server.add_observer(
            move |insert: On<Insert, T>,
                  masters: Query<(&NetId, &T)>,
                  mut inserted: ResMut<Inserted>| {
                if let Ok((id, value)) = masters.get(insert.entity) {
                    inserted.0.push((*id, index, Box::new(value.clone())));
                }
            },
        );
        let erase = |function: fn(&T, &T) -> f32| -> Divergence {
            Box::new(move |a, b, _| function(typed(a), typed(b)).abs())
        };
        Self {
            audience: watch.audience,
            get: |entity| Some(entity.get::<T>()?),
            copy: |value| Box::new(typed::<T>(value).clone()),
            divergence: watch.divergence.map(erase),
            name: ShortName::of::<T>().to_string(),
            equal: |a, b| typed::<T>(a) == typed::<T>(b),
            show: |value| format!("{:?}", typed::<T>(value)),
        }
    }

    pub fn equal(&self, a: Option<&dyn Any>, b: Option<&dyn Any>) -> bool {
        a.zip(b).map_or(a.is_none() && b.is_none(), |(a, b)| (self.equal)(a, b))
    }

    pub fn show(&self, value: Option<&dyn Any>) -> String {
        value.map_or_else(|| format!("no {}", self.name), self.show)
    }
}
