//! Where this server's masters are: which are beyond its borders, and what to tell the others.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    Pivots,
    border::{self, Foreign},
    prelude::*,
    queries::with_query,
};

use crate::{Placement, Region, map::Presence, node::Node};

const MAX_SAMPLES: usize = 64;
/// Strays are told of as at most two to this power of boxes.
const STRAY_SPLITS: u32 = 5;
/// How long it may take the others to learn that a master has gone somewhere.
const NEWS_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Holdings {
    pub presence: Presence,
    /// Whether the borders have moved, so that masters at rest need looking at too.
    pub is_outdated: bool,
    /// The roots that are past the margin, with where each is.
    pub abroad: BTreeMap<Entity, Vec3>,
    /// Around each root that can be seen from beyond the [`slack`].
    strays: BTreeMap<Entity, Region>,
}

/// How far beyond its regions a server is taken to have masters, without saying so.
pub(crate) fn slack(world: &World, node: &Node) -> f32 {
    node.settings.margin + 2.0 * lead(world)
}

/// How far anything moves while servers tell each other of it.
pub(crate) fn lead(world: &World) -> f32 {
    world.resource::<AmbitSettings>().top_speed.clamp(0.0, 1e9) * NEWS_DELAY.as_secs_f32() / 2.0
}

/// Runs after each round.
pub(crate) fn survey(world: &mut World, node: &mut Node) {
    let (slack, lead, margin) = (slack(world, node), lead(world), node.settings.margin);
    let has_regions = node.members.map.placement == Placement::Regions;
    let own = Vec::from_iter(
        node.members
            .regions
            .iter()
            .filter(|it| it.0 == node.me && has_regions && !it.1.is_empty())
            .map(|it| it.1),
    );
    let Holdings { presence, is_outdated, abroad, strays } = &mut node.holdings;
    let is_root = |entity: &Entity| {
        world.get::<Foreign>(*entity).is_none() && border::place_of(world, *entity).is_some()
    };
    abroad.retain(|entity, _| is_root(entity));
    strays.retain(|entity, _| is_root(entity));
    for (entity, at) in border::roots(world, std::mem::take(is_outdated)) {
        if has_regions && !own.iter().any(|region| region.grown(margin).contains(at)) {
            abroad.insert(entity, at);
        } else {
            abroad.remove(&entity);
        }
        let aura = world.get::<Aura>(entity).map_or(0.0, |aura| aura.0.max(0.0));
        let seen_within = Region::between(at, at).grown(aura + lead);
        let is_covered = |region: &Region| region.grown(slack).overlap(seen_within) == seen_within;
        // The notices of a pivot say where it is, and more exactly.
        let is_noticed = !has_regions && aura == 0.0 && world.get::<Pivot>(entity).is_some();
        if is_noticed || own.iter().any(is_covered) {
            strays.remove(&entity);
        } else {
            strays.insert(entity, seen_within);
        }
    }

    let place = |world: &World, pivot| {
        let mut lineage =
            std::iter::successors(Some(pivot), |it| world.get::<ChildOf>(*it).map(ChildOf::parent))
                .take(256);
        lineage.find_map(|it| border::place_of(world, it))
    };
    let (players, samples) =
        with_query::<Option<&Pivots>, With<Client>, _>(world, |world, clients| {
            let players = clients.iter(world).count();
            let all = clients.iter(world).flatten();
            let places =
                all.filter_map(|pivots| pivots.iter().find_map(|pivot| place(world, pivot)));
            (players, places.step_by(players.div_ceil(MAX_SAMPLES).max(1)).collect())
        });
    *presence = Presence {
        players: players as u32,
        samples,
        strays: gather(&mut Vec::from_iter(strays.values().copied()), STRAY_SPLITS),
        has_globals: border::global_masters(world),
    };
}

/// Fewer boxes that cover the same.
fn gather(boxes: &mut [Region], splits: u32) -> Vec<Region> {
    let Some(all) = boxes.iter().copied().reduce(Region::union) else { return Vec::new() };
    if splits == 0 || boxes.len() == 1 {
        return vec![all];
    }
    let (axis, half) = (all.longest_axis(), boxes.len() / 2);
    boxes.select_nth_unstable_by(half, |a, b| a.low[axis].total_cmp(&b.low[axis]));
    let (below, above) = boxes.split_at_mut(half);
    [gather(below, splits - 1), gather(above, splits - 1)].concat()
}
