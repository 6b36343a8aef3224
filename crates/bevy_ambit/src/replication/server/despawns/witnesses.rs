//! Works out who sees a despawn. A round cannot, since the entity is gone by then.

use ambit_core::{
    ViewerId,
    masters::{DespawnVisibility, InterestProfile, Place, Row},
    motion::in_range,
};
use bevy::prelude::*;
use smallvec::SmallVec;

use super::{DespawnContext, Witnesses};
use crate::{
    replication::{
        components::{ControlledBy, MasterRow, MasterTable, WrittenBy, viewer_id},
        influence::{Aura, TopSpeed},
        position::PositionType,
        server::relevance::Relevance,
        visibility::{Class, Layer, Sight, Vetoes, VisibleTo},
    },
    shared::{disabling::is_disabled, hierarchy::lineage},
};

/// The clients that see this entity wherever it is.
fn owners(entity: &EntityRef) -> impl Iterator<Item = Entity> + use<> {
    let controller = entity.get::<ControlledBy>().map(|controller| controller.0);
    controller.into_iter().chain(entity.get::<WrittenBy>().map(|writer| writer.client))
}

impl DespawnContext<'_, '_> {
    /// `None` if the entity is not replicated.
    pub(super) fn witnesses(&self, entity: EntityRef) -> Option<Witnesses> {
        entity.get::<MasterRow>()?;
        let lineage: SmallVec<[EntityRef; 4]> =
            lineage(self.world, entity.id()).map(|member| self.world.entity(member)).collect();
        let root = lineage.last()?;
        let root_row = root.get::<MasterRow>()?.row;
        let is_disabled = lineage.iter().any(|member| is_disabled(self.world, member.id()));
        let controller = lineage.iter().find_map(EntityRef::get::<ControlledBy>);
        let mut visibility = DespawnVisibility {
            root: root_row,
            depth: (lineage.len() - 1).try_into().unwrap_or(u8::MAX),
            place: if is_disabled { None } else { self.place(root.id(), root_row) },
            profile: InterestProfile {
                layer: root.get::<Layer>().map(|layer| layer.0),
                class: root.get::<Class>().map_or(0, |class| class.0),
                aura: root.get().and_then(Aura::checked).unwrap_or(0.0),
                top_speed: root.get().and_then(TopSpeed::checked).unwrap_or(0.0),
                ..default()
            },
            owners: lineage.iter().flat_map(owners).map(viewer_id).collect(),
            controller: controller.map(|controller| viewer_id(controller.0)),
        };
        visibility.profile.visible_to = self.admitted(&lineage, &visibility);
        let is_reclassified = |member: &EntityRef| {
            self.has_changed::<Layer>(*member)
                || self.has_changed::<Class>(*member)
                || self.has_changed::<VisibleTo>(*member)
                || self.has_changed::<ChildOf>(*member)
        };
        Some(Witnesses {
            visibility,
            has_changed: is_disabled || lineage.iter().any(is_reclassified),
        })
    }

    fn place(&self, root: Entity, row: Row) -> Option<Place> {
        match (self.world.resource::<PositionType>().get)(self.world, root) {
            None => Some(Place::Everywhere),
            Some(position) if in_range(position) => Some(Place::At(position)),
            Some(_) => self.world.resource::<MasterTable>().position(row).map(Place::At),
        }
    }

    /// The viewers that no list or veto hides it from, sorted. `None` if there is no list or veto.
    fn admitted(
        &self,
        lineage: &[EntityRef],
        visibility: &DespawnVisibility,
    ) -> Option<Vec<ViewerId>> {
        let mut candidates = Vec::new();
        if let Some(list) = lineage.iter().find_map(EntityRef::get::<VisibleTo>) {
            candidates.extend(list.0.iter().copied().map(viewer_id));
            candidates.extend(&visibility.owners);
        } else if self.world.resource::<Vetoes>().0.is_empty() {
            return None;
        } else {
            let regions = self.world.resource::<Relevance>().regions(&self.viewers);
            regions.find_for_despawn(visibility, &mut candidates);
        }
        candidates.sort_unstable();
        candidates.dedup();
        candidates.retain(|viewer| self.admits(lineage, Entity::from_bits(viewer.0)));
        Some(candidates)
    }

    fn admits(&self, lineage: &[EntityRef], client: Entity) -> bool {
        let vetoes = self.world.resource::<Vetoes>();
        let hides = |member: &EntityRef| {
            let sight = Sight { world: self.world, client, entity: member.id() };
            member.get::<VisibleTo>().is_some_and(|list| !list.0.contains(&client))
                || vetoes.hide(&sight)
        };
        // Nothing hides a client's own, nor the ancestors of that.
        let is_not_own = |member: &&EntityRef| owners(member).all(|owner| owner != client);
        self.viewers.contains(client) && !lineage.iter().take_while(is_not_own).any(hides)
    }
}
