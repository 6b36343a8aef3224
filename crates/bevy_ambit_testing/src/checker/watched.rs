//! A component type that the checker compares, with its Rust type erased.

use std::{any::Any, fmt::Debug, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;

use super::history::Inserted;

pub(super) type Boxed = Box<dyn Any + Send + Sync>;
type Divergence = Box<dyn Fn(&dyn Any, &dyn Any, Duration) -> f32 + Send + Sync>;

pub(super) struct Watched {
    pub name: String,
    pub get: for<'a> fn(EntityRef<'a>) -> Option<&'a dyn Any>,
    pub copy: fn(&dyn Any) -> Boxed,
    pub divergence: Option<Divergence>,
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
        Self { divergence: Some(Box::new(apart)), ..Self::component::<Motion>(server, 0, None) }
    }

    pub fn component<T: Component + Clone + PartialEq + Debug>(
        server: &mut World,
        index: usize,
        divergence: Option<fn(&T, &T) -> f32>,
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
        Self {
            name: ShortName::of::<T>().to_string(),
            get: |entity| Some(entity.get::<T>()?),
            copy: |value| Box::new(typed::<T>(value).clone()),
            divergence: divergence.map(|function| -> Divergence {
                Box::new(move |a, b, _| function(typed(a), typed(b)))
            }),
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
