//! Tracks where this server's masters are: which are beyond its borders, and what to tell the others.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    Pivots,
    durability::call,
    prelude::*,
    sharding::{self, Foreign},
};
use bevy_ambit_store::cluster_support::with_query;

use crate::{
    membership::Membership, records::LoadReport, region::Region, settings::ClusterSettings,
    this_server::ThisServer,
};

const MAX_SAMPLES: usize = 64;
/// Outliers are reported as at most two to this power of boxes.
const OUTLIER_SPLITS: u32 = 5;
/// How long it may take the other servers to learn that a master has gone somewhere.
const PROPAGATION_DELAY: Duration = Duration::from_secs(1);
/// Ends the search for a pivot's root, should the hierarchy have a cycle.
const MAX_DEPTH: usize = 256;

#[derive(Resource, Default)]
pub(crate) struct Locations {
    /// What the next lease says.
    pub report: LoadReport,
    /// Whether the borders have moved, so that masters at rest need looking at too.
    pub needs_full_scan: bool,
    /// The roots that are past the margin, with the position of each.
    pub out_of_region: BTreeMap<Entity, Vec3>,
    /// A box around each root that can be seen from beyond the [`slack`].
    outliers: BTreeMap<Entity, Region>,
}

/// How far beyond its regions a server is taken to have masters, without saying so.
pub(crate) fn slack(ambit: &AmbitSettings, settings: &ClusterSettings) -> f32 {
    settings.margin + 2.0 * look_ahead(ambit)
}

/// How far anything moves while servers tell each other of it.
pub(crate) fn look_ahead(ambit: &AmbitSettings) -> f32 {
    ambit.top_speed.clamp(0.0, 1e9) * PROPAGATION_DELAY.as_secs_f32() / 2.0
}

pub(crate) fn update(world: &mut World) {
    let mut locations = std::mem::take(&mut *world.resource_mut::<Locations>());
    let roots = call(world, sharding::roots, std::mem::take(&mut locations.needs_full_scan));
    locations.classify(world, roots);
    let (players, samples) = sample_players(world);
    let mut outliers = Vec::from_iter(locations.outliers.values().copied());
    locations.report = LoadReport {
        players,
        samples,
        outliers: merge_boxes(&mut outliers, OUTLIER_SPLITS),
        has_globals: sharding::global_masters(world),
    };
    *world.resource_mut::<Locations>() = locations;
}

impl Locations {
    /// Works out which of these roots are out of this server's regions, and which are outliers.
    fn classify(&mut self, world: &World, roots: Vec<(Entity, Vec3)>) {
        let this = world.resource::<ThisServer>();
        let membership = world.resource::<Membership>();
        let slack = slack(world.resource(), &this.settings);
        let look_ahead = look_ahead(world.resource());
        let has_regions = membership.has_regions();
        let own = Vec::from_iter(membership.regions_of(this.id));

        let is_root = |entity: Entity| {
            world.get::<Foreign>(entity).is_none() && sharding::place_of(world, entity).is_some()
        };
        self.out_of_region.retain(|entity, _| is_root(*entity));
        self.outliers.retain(|entity, _| is_root(*entity));
        for (entity, position) in roots {
            let holds_it = |region: &Region| region.grown(this.settings.margin).contains(position);
            if has_regions && !own.iter().any(holds_it) {
                self.out_of_region.insert(entity, position);
            } else {
                self.out_of_region.remove(&entity);
            }
            let aura = world.get::<Aura>(entity).map_or(0.0, |aura| aura.0.max(0.0));
            let seen_within = Region::between(position, position).grown(aura + look_ahead);
            let covers_it =
                |region: &Region| region.grown(slack).overlap(seen_within) == seen_within;
            // Viewpoint updates already say where a pivot is, and more exactly.
            let is_advertised = !has_regions && aura == 0.0 && world.get::<Pivot>(entity).is_some();
            if is_advertised || own.iter().any(covers_it) {
                self.outliers.remove(&entity);
            } else {
                self.outliers.insert(entity, seen_within);
            }
        }
    }
}

/// The number of this server's players, and the positions of an even sample of them.
fn sample_players(world: &mut World) -> (u32, Vec<Vec3>) {
    with_query::<Option<&Pivots>, With<Client>, _>(world, |world, clients| {
        let parent = |child: &Entity| world.get::<ChildOf>(*child).map(ChildOf::parent);
        let position = |pivot| {
            let mut ancestors = std::iter::successors(Some(pivot), parent).take(MAX_DEPTH);
            ancestors.find_map(|entity| sharding::place_of(world, entity))
        };
        let players = clients.iter(world).count();
        let positions =
            clients.iter(world).flatten().filter_map(|pivots| pivots.iter().find_map(position));
        (players as u32, positions.step_by(players.div_ceil(MAX_SAMPLES).max(1)).collect())
    })
}

/// At most two to the power of `splits` boxes, which together cover all of `boxes`.
fn merge_boxes(boxes: &mut [Region], splits: u32) -> Vec<Region> {
    let Some(all) = boxes.iter().copied().reduce(Region::union) else { return Vec::new() };
    if splits == 0 || boxes.len() == 1 {
        return vec![all];
    }
    let axis = all.longest_axis();
    let half = boxes.len() / 2;
    boxes.select_nth_unstable_by(half, |a, b| a.low[axis].total_cmp(&b.low[axis]));
    let (below, above) = boxes.split_at_mut(half);
    [merge_boxes(below, splits - 1), merge_boxes(above, splits - 1)].concat()
}
