//! Works out where the borders should be, for the players that the servers report.

use std::{cmp::Ordering, collections::BTreeMap};

use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;

use crate::{
    layout::{Layout, Plane, Root},
    region::Region,
    settings::ClusterSettings,
};

/// With fewer players than this, where they stand says little of where the next will.
const ENOUGH_PLAYERS: f32 = 8.0;
/// Borders shift only if that leaves the busiest server no more than this share of its players. Since
/// every shift must gain this much, none undoes another while the crowd stays put.
const WORTH_SHIFTING: f32 = 0.8;

/// The position of one player, which stands for `weight` players.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub position: Vec3,
    pub weight: f32,
}

fn weight(samples: &[Sample]) -> f32 {
    samples.iter().map(|sample| sample.weight).sum()
}

fn inside(samples: &[Sample], region: Region) -> Vec<Sample> {
    samples.iter().copied().filter(|sample| region.contains(sample.position)).collect()
}

fn widest_axis(samples: &[Sample]) -> Option<usize> {
    Region::around(samples.iter().map(|sample| sample.position)).map(Region::longest_axis)
}

/// The coordinate between two samples that has nearest to this share of the players below it.
fn quantile(samples: &[Sample], axis: usize, share: f32) -> Option<f32> {
    let mut sorted = samples.to_vec();
    sorted.sort_by(|a, b| a.position[axis].total_cmp(&b.position[axis]));
    let mut excess = -share * weight(samples);
    let gaps = sorted.windows(2).filter_map(|pair| {
        excess += pair[0].weight;
        let (low, high) = (pair[0].position[axis], pair[1].position[axis]);
        (low < high).then_some((excess.abs(), low.midpoint(high)))
    });
    gaps.min_by(|(a, _), (b, _)| a.total_cmp(b)).map(|(_, at)| at)
}

/// How many players each server has in this layout.
fn loads(layout: &Layout, samples: &[Sample]) -> BTreeMap<ServerId, f32> {
    let mut loads =
        BTreeMap::from_iter(layout.regions().into_iter().map(|(server, _)| (server, 0.0)));
    for sample in samples {
        *loads.entry(layout.owner(sample.position)).or_default() += sample.weight;
    }
    loads
}

/// Gives a server that has just joined half of the busiest one's players, or else of the largest region.
pub(crate) fn split_busiest(
    layout: &Layout,
    joiner: ServerId,
    samples: &[Sample],
    extent: Region,
) -> Layout {
    let regions = layout.regions();
    let loads = loads(layout, samples);
    let rank = |&(server, region): &(ServerId, Region)| {
        let load = if loads[&server] >= ENOUGH_PLAYERS { loads[&server] } else { 0.0 };
        let spanned = extent.finite_size().cmpgt(Vec3::ZERO);
        let area = Vec3::select(spanned, region.overlap(extent).finite_size(), Vec3::ONE)
            .element_product();
        [load, if load > 0.0 { weight(&inside(samples, region)) } else { 0.0 }, area]
    };
    let by_rank = |a: &&_, b: &&_| rank(a).partial_cmp(&rank(b)).unwrap_or(Ordering::Equal);
    let &(busiest, chosen) = regions.iter().rev().max_by(by_rank).expect("a layout has a region");
    let players = inside(samples, chosen);
    let has_others = regions.iter().filter(|(server, _)| *server == busiest).count() > 1;
    let has_most = loads[&busiest] >= ENOUGH_PLAYERS && weight(&players) > 0.75 * loads[&busiest];

    let by_players = widest_axis(&players).filter(|_| weight(&players) >= ENOUGH_PLAYERS);
    let by_players = by_players.and_then(|axis| Some((axis, quantile(&players, axis, 0.5)?)));
    let (axis, at) = by_players.unwrap_or_else(|| {
        let part = chosen.overlap(extent);
        let axis = part.longest_axis();
        let middle = part.low[axis].midpoint(part.high[axis]);
        (axis, if middle.is_finite() { middle } else { 0.0 })
    });
    layout.replace(Region::EVERYWHERE, &mut |server, region| {
        if (server, region) != (busiest, chosen) {
            Layout::whole(server)
        } else if has_others && !has_most {
            Layout::whole(joiner)
        } else {
            let plane = Plane { axis, at, is_pinned: false };
            Layout::join(plane, Layout::whole(server), Layout::whole(joiner))
        }
    })
}

/// Moves every plane that is not pinned to where each side has its servers' share of the players.
fn even_out(
    layout: &Layout,
    samples: &[Sample],
    shares: &BTreeMap<ServerId, f32>,
    may_turn: bool,
) -> Layout {
    let Root::Split(mut plane, sides) = layout.root() else { return layout.clone() };
    if !plane.is_pinned {
        let share_of =
            |side: &Layout| side.regions().iter().map(|(server, _)| shares[server]).sum::<f32>();
        let [below, above] = sides.each_ref().map(share_of);
        let axis = widest_axis(samples).filter(|_| may_turn).unwrap_or(plane.axis);
        if let Some(at) = quantile(samples, axis, below / (below + above)) {
            plane = Plane { axis, at, ..plane };
        }
    }
    let halves = Region::EVERYWHERE.split(plane.axis, plane.at);
    let [below, above] =
        [0, 1].map(|side| even_out(&sides[side], &inside(samples, halves[side]), shares, may_turn));
    Layout::join(plane, below, above)
}

/// A better layout, if there is a hot spot that shifting the borders would relieve.
pub(crate) fn relieve(
    layout: &Layout,
    samples: &[Sample],
    settings: &ClusterSettings,
) -> Option<Layout> {
    let highest_load = |layout: &Layout| loads(layout, samples).into_values().fold(0.0, f32::max);
    // A server's share of the players is divided evenly among its regions.
    let mut shares = BTreeMap::<_, f32>::new();
    for (server, _) in layout.regions() {
        *shares.entry(server).or_default() += 1.0;
    }
    for share in shares.values_mut() {
        *share = share.recip();
    }
    let busiest = highest_load(layout);
    let mean = weight(samples) / shares.len() as f32;
    if busiest < settings.hot_players as f32 || busiest < settings.hot_ratio * mean {
        return None;
    }
    // Turning a plane moves far more than shifting it.
    let mut candidates =
        [false, true].into_iter().map(|may_turn| even_out(layout, samples, &shares, may_turn));
    candidates.find(|new| highest_load(new) <= WORTH_SHIFTING * busiest)
}
