//! Reports a cluster's state and its handoffs to the link.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, sharding::place_of};
use bevy_ambit_cluster::{Cluster, Foreign, HandingOff};

use crate::link::{ServerEnd, cluster::Handoff};

const MAX_HANDOFFS_SHOWN: usize = 256;

pub(super) fn report_handoff(handoff: On<HandingOff>, world: &World) {
    let Some(position) = place_of(world, handoff.entity) else { return };
    let time = world.resource::<WorldClock>().now();
    let handoffs = &mut world.resource::<ServerEnd>().state().cluster.handoffs;
    handoffs.push_back(Handoff { time, position, to: handoff.to });
    if handoffs.len() > MAX_HANDOFFS_SHOWN {
        handoffs.pop_front();
    }
}

pub(super) fn report(
    link: Res<ServerEnd>,
    cluster: Option<Res<Cluster>>,
    replicas: Query<(&NetId, &Foreign)>,
) {
    let state = &mut *link.state();
    if state.remote_access.is_some() {
        return;
    }
    let report = &mut state.cluster;
    if let Some(cluster) = &cluster {
        report.stats.insert(cluster.me, cluster.stats.clone());
    }
    if state.home == link.number && std::mem::take(&mut report.is_read) {
        report.cluster = cluster.as_deref().cloned();
        report.foreign = replicas.iter().map(|(id, foreign)| (*id, foreign.0)).collect();
        let servers = cluster.as_ref().map_or(&[][..], |cluster| &cluster.servers);
        report.stats.retain(|id, _| servers.iter().any(|server| server.id == *id));
    }
}
