//! Reads from the world where a client looks from, and what is its own.

use ambit_core::{
    cache,
    motion::in_range,
    viewer::{Interest, OwnedMaster, Viewpoint},
};
use bevy::{ecs::system::SystemParam, prelude::*};
use smallvec::SmallVec;

use crate::{
    replication::{
        components::{Controls, MasterRow, MasterTable, Writes},
        influence::TopSpeed,
        position::{layer_of, world_position},
        visibility::{Layer, Sight, Vetoes},
        zones::{ConsistencyZones, Pivots},
    },
    shared::{hierarchy::lineage, ids::NetIds},
};

/// What ties entities to a client.
pub(super) type ClientRelations<'a> =
    (Option<&'a Pivots>, Option<&'a Controls>, Option<&'a Writes>);

#[derive(SystemParam)]
pub(super) struct Interests<'w, 's> {
    pub masters: Res<'w, MasterTable>,
    world: &'w World,
    ids: Res<'w, NetIds>,
    vetoes: Res<'w, Vetoes>,
    pivots: Query<
        'w,
        's,
        (
            &'static ConsistencyZones,
            Option<&'static MasterRow>,
            Option<&'static Layer>,
            Option<&'static TopSpeed>,
            Has<ChildOf>,
        ),
    >,
    master: Query<'w, 's, (&'static MasterRow, Has<ChildOf>)>,
}

impl Interests<'_, '_> {
    fn viewpoint(&self, pivot: Entity) -> Option<Viewpoint<'_>> {
        let (zones, master, layer, top_speed, has_parent) = self.pivots.get(pivot).ok()?;
        let indexed_at = master.and_then(|master| self.masters.position(master.row));
        let (centre, layer, top_speed) = match indexed_at {
            Some(centre) if !has_parent => (centre, layer.map_or(0, |layer| layer.0), top_speed),
            _ => {
                let centre = world_position(self.world, pivot).filter(|centre| in_range(*centre));
                let top_speed =
                    lineage(self.world, pivot).find_map(|member| self.world.get(member));
                (centre.or(indexed_at)?, layer_of(self.world, pivot), top_speed)
            }
        };
        let top_speed = top_speed.and_then(TopSpeed::checked).unwrap_or(0.0);
        Some(Viewpoint { centre, layer, zones: &zones.0, top_speed })
    }

    fn add_own(&self, entity: Entity, controls: bool, own: &mut SmallVec<[OwnedMaster; 4]>) {
        let found = self.master.get(entity).ok();
        own.extend(found.map(|(master, _)| OwnedMaster { row: master.row, controls }));
        // A replica needs its ancestors, so not even a veto hides those.
        if found.is_none_or(|(_, has_parent)| has_parent) {
            let ancestors = self.master.iter_many(lineage(self.world, entity).skip(1));
            own.extend(
                ancestors.map(|(master, _)| OwnedMaster { row: master.row, controls: false }),
            );
        }
    }

    /// Starts [fetching](cache) the lists themselves.
    pub fn prefetch_relations((pivots, controls, _): ClientRelations) {
        pivots.inspect(|pivots| cache::prefetch(*pivots));
        controls.inspect(|controls| cache::prefetch(*controls));
    }

    /// Starts [fetching](cache) the first pivot of each of these clients.
    pub fn prefetch<'a>(&self, clients: impl Iterator<Item = ClientRelations<'a>>) {
        let pivots =
            clients.filter_map(|(pivots, ..)| self.pivots.get(pivots?.iter().next()?).ok());
        let rows =
            SmallVec::<[_; cache::BATCH]>::from_iter(pivots.filter_map(|(zones, master, ..)| {
                cache::prefetch(zones);
                master
            }));
        for master in rows {
            self.masters.prefetch_position(master.row);
        }
    }

    pub fn with<T>(
        &self,
        client: Entity,
        (pivots, controls, writes): ClientRelations,
        look: impl FnOnce(&Interest) -> T,
    ) -> T {
        let (mut viewpoints, mut own) = (SmallVec::<[Viewpoint; 2]>::new(), SmallVec::new());
        for pivot in pivots.into_iter().flat_map(|all| all.iter()) {
            viewpoints.extend(self.viewpoint(pivot));
        }
        for entity in controls.iter().flat_map(|all| all.iter()) {
            self.add_own(entity, true, &mut own);
        }
        for entity in writes.iter().flat_map(|all| all.iter()) {
            self.add_own(entity, false, &mut own);
        }
        own.sort_unstable_by_key(|own| (own.row, own.controls));

        let (world, vetoes) = (self.world, &self.vetoes);
        let hides = |&entity: &Entity| vetoes.hide(&Sight { world, client, entity });
        let allows: &dyn Fn(_) -> bool = &|id| !self.ids.all().get(&id).is_some_and(hides);
        look(&Interest {
            viewpoints: &viewpoints,
            owned: &own,
            allows: (!vetoes.0.is_empty()).then_some(allows),
        })
    }
}
