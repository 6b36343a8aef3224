//! What the servers of a cluster report to the overlay.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::NetId;
use bevy_ambit_cluster::{Cluster, ClusterStats, ServerId};

#[derive(Default)]
pub(crate) struct ClusterReport {
    /// The cluster, as the server that has the overlay's client sees it.
    pub cluster: Option<Cluster>,
    /// That server's replicas, each with the server that has its master.
    pub foreign: HashMap<NetId, ServerId>,
    pub stats: BTreeMap<ServerId, ClusterStats>,
    /// The latest handoffs, oldest first.
    pub handoffs: VecDeque<Handoff>,
    /// Whether the overlay has been drawn since `foreign` was listed.
    pub is_read: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Handoff {
    /// The world time.
    pub time: Duration,
    pub position: Vec3,
    pub to: ServerId,
}
