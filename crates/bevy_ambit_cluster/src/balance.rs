//! Where borders should be, for the players that the servers report.

use std::collections::BTreeMap;

use bevy::prelude::*;
use bevy_ambit::border::ServerId;

use crate::{
    ClusterSettings, Region,
    layout::{Layout, Plane},
};

/// With fewer players than this, where they stand says little of where the next will.
const ENOUGH_PLAYERS: f32 = 8.0;
/// Borders shift only if that leaves the busiest server no more than this share of its players. Since
/// every shift must gain this much, none undoes another while the crowd stays put.
const WORTH_SHIFTING: f32 = 0.8;

/// A place, and for how many players it stands.
pub(crate) type Sample = (Vec3, f32);

fn weight(samples: &[Sample]) -> f32 {
    samples.iter().map(|sample| sample.1).sum()
}

fn inside(samples: &[Sample], region: Region) -> Vec<Sample> {
    samples.iter().copied().filter(|sample| region.contains(sample.0)).collect()
}

fn widest_axis(samples: &[Sample]) -> Option<usize> {
    Region::around(samples.iter().map(|sample| sample.0)).map(Region::longest_axis)
}

/// The place between two samples that has nearest to this share of the players below it.
fn quantile(samples: &[Sample], axis: usize, share: f32) -> Option<f32> {
    let mut sorted = Vec::from_iter(samples.iter().map(|(at, weight)| (at[axis], *weight)));
    sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut excess = -share * weight(samples);
    let gaps = sorted.windows(2).filter_map(|pair| {
        excess += pair[0].1;
        (pair[0].0 < pair[1].0).then_some((excess.abs(), pair[0].0.midpoint(pair[1].0)))
    });
    gaps.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, at)| at)
}

fn loads(layout: &Layout, samples: &[Sample]) -> BTreeMap<ServerId, f32> {
    let mut loads =
        BTreeMap::from_iter(layout.regions().into_iter().map(|(server, _)| (server, 0.0)));
    samples.iter().for_each(|(at, weight)| *loads.entry(layout.owner(*at)).or_default() += weight);
    loads
}

/// Gives a server that has just joined half of the busiest one's players, or else of the largest region.
pub(crate) fn split_busiest(
    layout: &Layout,
    joiner: ServerId,
    samples: &[Sample],
    extent: Region,
) -> Layout {
    let (regions, loads) = (layout.regions(), loads(layout, samples));
    let rank = |&(server, region): &(ServerId, Region)| {
        let load = if loads[&server] >= ENOUGH_PLAYERS { loads[&server] } else { 0.0 };
        let spanned = extent.finite_size().cmpgt(Vec3::ZERO);
        let area = Vec3::select(spanned, region.overlap(extent).finite_size(), Vec3::ONE)
            .element_product();
        [load, if load > 0.0 { weight(&inside(samples, region)) } else { 0.0 }, area]
    };
    let by_rank =
        |a: &&_, b: &&_| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal);
    let &(busiest, chosen) = regions.iter().rev().max_by(by_rank).expect("a layout has a region");
    let players = inside(samples, chosen);
    let has_others = regions.iter().filter(|it| it.0 == busiest).count() > 1;
    let is_most = loads[&busiest] >= ENOUGH_PLAYERS && weight(&players) > 0.75 * loads[&busiest];

    let by_players = widest_axis(&players).filter(|_| weight(&players) >= ENOUGH_PLAYERS);
    let by_players = by_players.and_then(|axis| Some((axis, quantile(&players, axis, 0.5)?)));
    let (axis, at) = by_players.unwrap_or_else(|| {
        let part = chosen.overlap(extent);
        let axis = part.longest_axis();
        let middle = Some(part.low[axis].midpoint(part.high[axis])).filter(|it| it.is_finite());
        (axis, middle.unwrap_or(0.0))
    });
    layout.replace(Region::EVERYWHERE, &mut |server, region| match () {
        () if (server, region) != (busiest, chosen) => Layout::whole(server),
        () if has_others && !is_most => Layout::whole(joiner),
        () => Layout::join(
            Plane { axis, at, is_pinned: false },
            Layout::whole(server),
            Layout::whole(joiner),
        ),
    })
}

/// Moves every cut that is not pinned to where each side has its servers' share of the players.
fn even_out(
    layout: &Layout,
    samples: &[Sample],
    shares: &BTreeMap<ServerId, f32>,
    may_turn: bool,
) -> Layout {
    let Ok((mut plane, sides)) = layout.top() else { return layout.clone() };
    if !plane.is_pinned {
        let [below, above] =
            sides.each_ref().map(|side| side.regions().iter().map(|it| shares[&it.0]).sum::<f32>());
        let axis = widest_axis(samples).filter(|_| may_turn).unwrap_or(plane.axis);
        quantile(samples, axis, below / (below + above))
            .into_iter()
            .for_each(|at| (plane.axis, plane.at) = (axis, at));
    }
    let halves = Region::EVERYWHERE.cut(plane.axis, plane.at);
    let [below, above] =
        [0, 1].map(|n| even_out(&sides[n], &inside(samples, halves[n]), shares, may_turn));
    Layout::join(plane, below, above)
}

/// A better layout, if there is a hot spot that shifting the borders would relieve.
pub(crate) fn relieve(
    layout: &Layout,
    samples: &[Sample],
    settings: &ClusterSettings,
) -> Option<Layout> {
    let most = |layout: &Layout| loads(layout, samples).into_values().fold(0.0, f32::max);
    let mut shares = BTreeMap::<_, f32>::new();
    layout.regions().into_iter().for_each(|(server, _)| *shares.entry(server).or_default() += 1.0);
    shares.values_mut().for_each(|regions| *regions = regions.recip());
    let (busiest, mean) = (most(layout), weight(samples) / shares.len() as f32);
    if busiest < settings.hot_players as f32 || busiest < settings.hot_ratio * mean {
        return None;
    }
    // Turning a cut moves far more than shifting it.
    let candidates =
        [false, true].into_iter().map(|may_turn| even_out(layout, samples, &shares, may_turn));
    candidates.into_iter().find(|new| most(new) <= WORTH_SHIFTING * busiest)
}
