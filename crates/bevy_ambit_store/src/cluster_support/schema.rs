//! The stored types of one server, for comparing with another's.

use std::collections::BTreeMap;

use ambit_core::codec::{Shape, Tolerance};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use crate::registry::{StoredType, StoredTypes};

/// Each stored name, with what is stored under it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename = "Catalogue")]
pub struct StoredSchema(BTreeMap<String, Entry>);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    version: u32,
    is_resource: bool,
    /// `None` for Ambit's own.
    shape: Option<Shape>,
}

impl StoredSchema {
    /// This server's schema.
    pub fn of(world: &World) -> Self {
        let entry = |stored: &StoredType| Entry {
            version: stored.version,
            is_resource: stored.is_resource,
            shape: stored.shapes.get(&stored.version).map(|shape| Shape::clone(shape)),
        };
        Self(
            world
                .resource::<StoredTypes>()
                .iter()
                .map(|stored| (stored.name.clone(), entry(stored)))
                .collect(),
        )
    }

    /// Why one of the two could not read all that the other stores or hands off. `places` says where
    /// this one is, and where the other.
    pub fn difference(&self, other: &Self, places @ [here, there]: [&str; 2]) -> Option<String> {
        if let Some(name) = other.0.keys().find(|name| !self.0.contains_key(*name)) {
            return Some(format!("`{name}` is stored only {there}"));
        }
        self.0.iter().find_map(|(name, ours)| match other.0.get(name) {
            Some(theirs) => {
                Some(format!("the stored `{name}` differs: {}", ours.difference(theirs, places)?))
            }
            None => Some(format!("`{name}` is stored only {here}")),
        })
    }
}

impl Entry {
    fn difference(&self, other: &Self, [here, there]: [&str; 2]) -> Option<String> {
        if self.version != other.version {
            return Some(format!(
                "it has version {} {here} and {} {there}",
                self.version, other.version
            ));
        }
        if self.is_resource != other.is_resource {
            return Some(format!(
                "it is a resource only {}",
                if self.is_resource { here } else { there }
            ));
        }
        let (ours, theirs) = self.shape.as_ref().zip(other.shape.as_ref())?;
        ours.difference(theirs, Tolerance::Readable, [here, there])
            .or_else(|| theirs.difference(ours, Tolerance::Readable, [there, here]))
    }
}
