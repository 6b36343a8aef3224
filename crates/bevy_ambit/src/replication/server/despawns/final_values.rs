//! Encodes what has changed on a master since it was last published, just before it is despawned.

use std::any::Any;

use ambit_core::{Kind, masters::Row, snapshot::Value};
use bevy::prelude::*;
use smallvec::SmallVec;

use super::DespawnContext;
use crate::{
    replication::{components::MasterTable, server::sleep::Unseen},
    shared::{
        error::AmbitError,
        ids::NetId,
        registry::{Registry, kinds::PARENT},
    },
};

impl DespawnContext<'_, '_> {
    /// Leaves out a value that cannot be encoded, and gives `report` the error.
    pub(super) fn final_values(
        &self,
        entity: EntityRef,
        row: Row,
        mut report: impl FnMut(AmbitError),
    ) -> Vec<(Kind, Option<Value>)> {
        let registry = self.world.resource::<Registry>();
        let masters = self.world.resource::<MasterTable>();
        // No change to an unseen master has been noted.
        let is_new = masters.is_new(row) || entity.contains::<Unseen>();
        let mut kinds = SmallVec::<[Kind; 8]>::from_slice(masters.unpublished_kinds(row));
        let is_reparented =
            is_new || kinds.contains(&PARENT) || self.has_changed::<ChildOf>(entity);
        kinds.retain(|kind| registry.is_writable(*kind));
        for &component in entity.archetype().components() {
            let ticks = entity.get_change_ticks_by_id(component);
            if is_new || ticks.is_some_and(|ticks| self.is_undetected(ticks.changed)) {
                let info = self.world.components().get_info(component);
                kinds.extend(info.and_then(|info| registry.kind_by_id(info.type_id()?)));
            }
        }
        kinds.sort_unstable();
        kinds.dedup();

        let mut values = Vec::new();
        for kind in kinds {
            match registry.component(kind).capture(self.world, entity.id()) {
                Ok(value) => values.push((kind, value)),
                Err(error) => report(error),
            }
        }
        let mut derive = |kind: Kind, value: Option<Value>| {
            values.retain(|(other, _)| *other != kind);
            values.push((kind, value));
        };
        if is_reparented {
            derive(PARENT, self.parent(entity));
        }
        // Some components follow others only when changes are next detected.
        for kind in registry.all_kinds() {
            if let Some(undetected) = registry.component(kind).undetected
                && let Some(value) = undetected(entity, self.world)
            {
                derive(kind, self.encode(kind, &*value, ambit_core::NetId::NONE));
            }
        }
        values
    }

    /// A parent is despawned before its children, and must still be named.
    fn parent(&self, entity: EntityRef) -> Option<Value> {
        let child_of = entity.get::<ChildOf>()?;
        let despawned = || Some(self.despawns.name_of(child_of.parent())?.1);
        let id = self.world.get::<NetId>(child_of.parent()).copied().or_else(despawned)?;
        self.encode(PARENT, child_of, id.0)
    }

    fn encode(&self, kind: Kind, value: &dyn Any, names: ambit_core::NetId) -> Option<Value> {
        self.world.resource::<Registry>().component(kind).value(value, &|_| names).ok()
    }
}
