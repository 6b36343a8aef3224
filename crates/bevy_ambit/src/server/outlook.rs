//! Reads from the world where a client looks from, and what is its own.

use ambit_core::{
    motion::in_range,
    viewer::{Interest, Owned, Viewpoint},
};
use bevy::{ecs::system::SystemParam, prelude::*};
use smallvec::SmallVec;

use super::MasterTable;
use crate::{
    ConsistencyZones, Controls, Grants, Layer, NetIds, Pivots, Sight, TopSpeed,
    components::Filed,
    motion::{layer_of, lineage, world_position},
    registry::Registry,
};

/// What ties entities to a client.
pub(super) type Ties<'a> = (Option<&'a Pivots>, Option<&'a Controls>, Option<&'a Grants>);

#[derive(SystemParam)]
pub(super) struct Outlooks<'w, 's> {
    pub masters: Res<'w, MasterTable>,
    world: &'w World,
    ids: Res<'w, NetIds>,
    registry: Res<'w, Registry>,
    pivots: Query<
        'w,
        's,
        (
            &'static ConsistencyZones,
            Option<&'static Filed>,
            Option<&'static Layer>,
            Option<&'static TopSpeed>,
            Has<ChildOf>,
        ),
    >,
    filed: Query<'w, 's, (&'static Filed, Has<ChildOf>)>,
}

impl Outlooks<'_, '_> {
    fn eye(&self, pivot: Entity) -> Option<Viewpoint<'_>> {
        let (zones, filed, layer, top_speed, has_parent) = self.pivots.get(pivot).ok()?;
        let filed_at = filed.and_then(|filed| self.masters.position(filed.row));
        let (centre, layer, top_speed) = match filed_at {
            Some(centre) if !has_parent => (centre, layer.map_or(0, |layer| layer.0), top_speed),
            _ => {
                let centre = world_position(self.world, pivot).filter(|centre| in_range(*centre));
                let top_speed = lineage(self.world, pivot).find_map(|it| self.world.get(it));
                (centre.or(filed_at)?, layer_of(self.world, pivot), top_speed)
            }
        };
        let top_speed = top_speed.and_then(TopSpeed::checked).unwrap_or(0.0);
        Some(Viewpoint { centre, layer, zones: &zones.0, top_speed })
    }

    fn add_own(&self, entity: Entity, controls: bool, own: &mut SmallVec<[Owned; 4]>) {
        let found = self.filed.get(entity).ok();
        own.extend(found.map(|(filed, _)| Owned { row: filed.row, controls }));
        // A replica needs its ancestors, so not even a veto hides those.
        if found.is_none_or(|(_, has_parent)| has_parent) {
            let ancestors = self.filed.iter_many(lineage(self.world, entity).skip(1));
            own.extend(ancestors.map(|(filed, _)| Owned { row: filed.row, controls: false }));
        }
    }

    pub fn with(
        &self,
        client: Entity,
        (pivots, controls, grants): Ties,
        look: impl FnOnce(&Interest),
    ) {
        let (mut eyes, mut own) = (SmallVec::<[Viewpoint; 2]>::new(), SmallVec::new());
        for pivot in pivots.into_iter().flat_map(|all| all.iter()) {
            eyes.extend(self.eye(pivot));
        }
        controls.iter().flat_map(|all| all.iter()).for_each(|it| self.add_own(it, true, &mut own));
        grants.iter().flat_map(|all| all.iter()).for_each(|it| self.add_own(it, false, &mut own));
        own.sort_unstable_by_key(|own| (own.row, own.controls));

        let (world, vetoes) = (self.world, &self.registry.vetoes);
        let hides =
            |&entity: &Entity| vetoes.iter().any(|hides| hides(&Sight { world, client, entity }));
        let allows: &dyn Fn(_) -> bool = &|id| !self.ids.all().get(&id).is_some_and(hides);
        look(&Interest {
            viewpoints: &eyes,
            owned: &own,
            allows: (!vetoes.is_empty()).then_some(allows),
        });
    }
}
