//! What this server's pivots can see, and what another's can see here.

use std::collections::BTreeSet;

use ambit_core::{
    Key, Kind,
    masters::{RemoteViewpoint, Row},
    motion::in_range,
};
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{replicas::Foreign, values::Values};
use crate::{
    connection::events::Client,
    replication::{
        components::{MasterRow, MasterTable},
        influence::TopSpeed,
        position::{layer_of, world_position},
        server::{commits::EagerWrites, sleep::Awake},
        visibility::VisibleTo,
        zones::{ConsistencyZones, Pivot},
    },
    shared::{
        disabling::is_disabled,
        hierarchy::lineage,
        ids::{NetId, NetIds},
        registry::{
            Registry,
            component::NO_ENTITY,
            kinds::{EXISTS, PARENT, TIME_SCALE},
        },
        settings::AmbitSettings,
    },
};

/// A replica is kept until it is this many times as far as it was first sent at.
const STRETCH: f32 = 1.1;

/// A system that lists each pivot, with its client and its sight. That is `lead` longer than any viewer here would use.
pub fn viewpoints(
    In(lead): In<f32>,
    pivots: Query<(Entity, &Pivot, &ConsistencyZones)>,
    world: &World,
) -> Vec<(Entity, Entity, RemoteViewpoint)> {
    let &AmbitSettings { edge_margin, look_ahead, .. } = world.resource();
    let viewpoint = |world: &World, entity, pivot: &Pivot, zones: &ConsistencyZones| {
        let centre = world_position(world, entity).filter(|at| in_range(*at))?;
        let speed =
            lineage(world, entity).find_map(|member| world.get(member)).and_then(TopSpeed::checked);
        let lead = lead + speed.unwrap_or(0.0) * look_ahead.as_secs_f32();
        let sight = RemoteViewpoint::new(
            centre,
            layer_of(world, entity),
            &zones.0,
            1.0 + edge_margin.max(0.0),
            lead,
        );
        Some((entity, pivot.client(), sight))
    };
    let enabled = pivots.iter().filter(|(entity, ..)| !is_disabled(world, *entity));
    enabled.filter_map(|(entity, pivot, zones)| viewpoint(world, entity, pivot, zones)).collect()
}

/// Where a master or a replica is, if it has a position, no replicated parent, and is not disabled.
pub fn place_of(world: &World, entity: Entity) -> Option<Vec3> {
    world.resource::<MasterTable>().position(world.get::<MasterRow>(entity)?.row)
}

/// The masters here, for [`roots`].
#[derive(SystemParam)]
pub struct OwnMasters<'w, 's> {
    all: Query<'w, 's, (Entity, &'static MasterRow), Without<Foreign>>,
    awake: Query<'w, 's, (Entity, &'static MasterRow), (Without<Foreign>, Awake)>,
    table: Res<'w, MasterTable>,
}

/// A system that lists the masters that have a [place](place_of), with that. Unless `all` are asked for, it leaves
/// out those that have done nothing for several rounds.
pub fn roots(In(all): In<bool>, masters: OwnMasters) -> Vec<(Entity, Vec3)> {
    let placed = |(entity, master): (Entity, &MasterRow)| {
        Some((entity, masters.table.position(master.row)?))
    };
    if all {
        masters.all.iter().filter_map(placed).collect()
    } else {
        masters.awake.iter().filter_map(placed).collect()
    }
}

/// Whether any master here has no position, so that another server may need it wherever its pivots are.
pub fn global_masters(world: &World) -> bool {
    world.resource::<MasterTable>().all_placeless().any(|row| concerns_others(world, row))
}

/// Whether it is a master, and not one that only clients here may see.
fn concerns_others(world: &World, row: Row) -> bool {
    let entity =
        world.resource::<MasterTable>().id(row).and_then(|id| world.resource::<NetIds>().find(id));
    let is_here = |client: &Entity| world.get::<Client>(*client).is_some();
    entity.is_some_and(|master| {
        world.get::<Foreign>(master).is_none()
            && world.get::<VisibleTo>(master).is_none_or(|list| !list.0.iter().all(is_here))
    })
}

/// The replicated resources: those that have been touched, or else all. Empty if there are none.
pub fn resources(world: &World, dirty: Option<&DirtySet>) -> Values {
    let registry = world.resource::<Registry>();
    // Each server takes its time scale from its own `Time<Virtual>`.
    let is_shared = |kind: &Kind| *kind != TIME_SCALE && registry.component(*kind).is_resource;
    let kinds = registry.all_kinds().filter(is_shared);
    let is_wanted = |kind: &Kind| dirty.is_none_or(|dirty| dirty.resources.contains(kind));
    Values::of(world, NO_ENTITY, kinds.filter(is_wanted))
}

/// What has changed here in one frame, or in several.
#[derive(Clone, Default)]
pub struct DirtySet {
    keys: BTreeSet<Key>,
    resources: BTreeSet<Kind>,
    eager: BTreeSet<ambit_core::NetId>,
}

/// The record of what has changed, for [`DirtySet::take`].
#[derive(SystemParam)]
pub struct ChangeLog<'w> {
    masters: ResMut<'w, MasterTable>,
    eager: ResMut<'w, EagerWrites>,
    registry: Res<'w, Registry>,
}

impl DirtySet {
    /// A system that takes those since the last call, which comes after [`DetectChanges`](crate::AmbitSystems::DetectChanges).
    pub fn take(mut log: ChangeLog) -> Self {
        let touched = log.masters.log.replace(Vec::new()).unwrap_or_default();
        let (resources, keys): (Vec<_>, _) =
            touched.into_iter().partition(|key| log.registry.component(key.1).is_resource);
        Self {
            keys: keys.into_iter().collect(),
            resources: resources.iter().map(|key| key.1).collect(),
            eager: std::mem::take(&mut log.eager.logged).into_iter().collect(),
        }
    }

    /// The entities that were touched, in order.
    pub fn ids(&self) -> impl Iterator<Item = NetId> {
        let mut last = None;
        self.keys.iter().map(|key| NetId(key.0)).filter(move |id| last.replace(*id) != Some(*id))
    }

    /// Whether it has been despawned, or its parent or who may see it has changed.
    pub fn is_reclassified(&self, id: NetId) -> bool {
        self.keys.contains(&(id.0, EXISTS)) || self.keys.contains(&(id.0, PARENT))
    }

    /// Whether an action of level medium or above wrote to it.
    pub fn is_eager(&self, id: NetId) -> bool {
        self.eager.contains(&id.0)
    }

    pub(super) fn kinds(&self, id: NetId) -> impl Iterator<Item = Kind> {
        self.keys.range(id.0.keys()).map(|key| key.1)
    }
}

/// Leaves out the replicas that are on their way to parents here. Only its own server speaks of each.
fn own(world: &World, ids: Vec<ambit_core::NetId>) -> impl Iterator<Item = NetId> {
    let is_own = |id: &ambit_core::NetId| {
        world
            .resource::<NetIds>()
            .find(*id)
            .is_none_or(|entity| world.get::<Foreign>(entity).is_none())
    };
    ids.into_iter().filter(is_own).map(NetId)
}

/// The masters here that another server's pivots may see.
pub struct View(pub Vec<NetId>);

impl View {
    /// Lists them, parents first. One that it `had` is kept a little further out.
    pub fn of(
        world: &World,
        viewpoints: impl Iterator<Item = RemoteViewpoint>,
        had: impl Fn(NetId) -> bool,
    ) -> Self {
        let masters = world.resource::<MasterTable>();
        let look_ahead = world.resource::<AmbitSettings>().look_ahead.as_secs_f32();
        let mut roots = Vec::from_iter(masters.private().map(|row| (row, false)));
        masters.seen_from(viewpoints, look_ahead, STRETCH, |row, is_marginal| {
            roots.push((row, is_marginal))
        });
        roots.sort_unstable();
        roots.dedup_by_key(|root| root.0);
        let mut family = Vec::new();
        for (row, is_marginal) in roots {
            let is_kept = !is_marginal || masters.id(row).is_some_and(|id| had(NetId(id)));
            if is_kept && concerns_others(world, row) {
                masters.list_hierarchy(row, &mut family);
            }
        }
        Self(own(world, family).collect())
    }

    /// Adds these masters and their descendants, unless they are listed.
    pub fn add(&mut self, world: &World, tops: impl Iterator<Item = Entity>) {
        let mut family = Vec::new();
        for master in tops.filter_map(|top| world.get::<MasterRow>(top)) {
            world.resource::<MasterTable>().list_hierarchy(master.row, &mut family);
        }
        if !family.is_empty() {
            let listed = BTreeSet::from_iter(self.0.iter().copied());
            self.0.extend(own(world, family).filter(|id| !listed.contains(id)));
        }
    }
}
