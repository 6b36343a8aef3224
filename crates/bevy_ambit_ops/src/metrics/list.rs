//! The counters and the gauges. Dashboards and alerts depend on their names, so those must stay.

use bevy_ambit::AmbitStats;
use bevy_ambit_cluster::{Cluster, ClusterStats, ServerState};
use bevy_ambit_store::Store;

use crate::health::Readiness;

/// The server at the end of a frame.
pub(super) struct Reading<'a> {
    pub stats: &'a AmbitStats,
    pub store: Option<&'a Store>,
    pub cluster: Option<&'a Cluster>,
    pub readiness: Readiness,
    pub connected: usize,
    pub away: usize,
    pub max_clients: usize,
    pub masters: usize,
}

impl Reading<'_> {
    fn of_cluster(&self, read: fn(&ClusterStats) -> u64) -> u64 {
        self.cluster.map_or(0, |cluster| read(&cluster.stats))
    }

    fn servers(&self, state: ServerState) -> f64 {
        let servers = self.cluster.into_iter().flat_map(|cluster| &cluster.servers);
        servers.filter(|server| server.state == state).count() as f64
    }
}

/// Those with the same name must have the same help.
pub(super) struct Series<T> {
    pub name: &'static str,
    pub help: &'static str,
    pub label: Option<(&'static str, &'static str)>,
    pub read: fn(&Reading) -> T,
}

pub(super) const COUNTERS: &[Series<u64>] = &[
    Series {
        name: "ambit_wire_bytes_total",
        help: "Bytes to and from clients, with UDP and IP headers.",
        label: Some(("direction", "sent")),
        read: |it| it.stats.wire_bytes_sent,
    },
    Series {
        name: "ambit_wire_bytes_total",
        help: "Bytes to and from clients, with UDP and IP headers.",
        label: Some(("direction", "received")),
        read: |it| it.stats.wire_bytes_received,
    },
    Series {
        name: "ambit_payload_bytes_total",
        help: "Bytes of Ambit's messages, without headers.",
        label: Some(("direction", "sent")),
        read: |it| it.stats.payload_bytes_sent,
    },
    Series {
        name: "ambit_payload_bytes_total",
        help: "Bytes of Ambit's messages, without headers.",
        label: Some(("direction", "received")),
        read: |it| it.stats.payload_bytes_received,
    },
    Series {
        name: "ambit_state_packets_sent_total",
        help: "Packets that rounds have sent.",
        label: None,
        read: |it| it.stats.state_packets_sent,
    },
    Series {
        name: "ambit_state_packets_lost_total",
        help: "Those that were not acknowledged in time.",
        label: None,
        read: |it| it.stats.state_packets_lost,
    },
    Series {
        name: "ambit_rejected_datagrams_total",
        help: "Datagrams that were forged, repeated or malformed.",
        label: None,
        read: |it| it.stats.rejected_datagrams,
    },
    Series {
        name: "ambit_actions_total",
        help: "Remote clients' actions.",
        label: Some(("outcome", "applied")),
        read: |it| it.stats.remote_actions_applied,
    },
    Series {
        name: "ambit_actions_total",
        help: "Remote clients' actions.",
        label: Some(("outcome", "rejected")),
        read: |it| it.stats.remote_actions_rejected,
    },
    Series {
        name: "ambit_actions_total",
        help: "Remote clients' actions.",
        label: Some(("outcome", "shed")),
        read: |it| it.stats.actions_shed,
    },
    Series {
        name: "ambit_client_rounds_total",
        help: "Remote clients, summed over the rounds.",
        label: None,
        read: |it| it.stats.client_rounds,
    },
    Series {
        name: "ambit_consistent_client_rounds_total",
        help: "Those in which every zone was clear enough. Their share is the fidelity.",
        label: None,
        read: |it| it.stats.consistent_client_rounds,
    },
    Series {
        name: "ambit_deferred_updates_total",
        help: "Updates that were due and did not fit their round.",
        label: None,
        read: |it| it.stats.deferred_updates,
    },
    Series {
        name: "ambit_store_commits_total",
        help: "Checkpoints stored.",
        label: None,
        read: |it| it.store.map_or(0, Store::commits) + it.of_cluster(|stats| stats.commits),
    },
    Series {
        name: "ambit_handoffs_total",
        help: "Clients and masters handed to other servers.",
        label: Some(("of", "client")),
        read: |it| it.of_cluster(|stats| stats.handoffs),
    },
    Series {
        name: "ambit_handoffs_total",
        help: "Clients and masters handed to other servers.",
        label: Some(("of", "master")),
        read: |it| it.of_cluster(|stats| stats.masters_handed),
    },
    Series {
        name: "ambit_takeovers_total",
        help: "Servers whose masters this one has loaded from the store.",
        label: None,
        read: |it| it.of_cluster(|stats| stats.takeovers),
    },
    Series {
        name: "ambit_cross_server_actions_total",
        help: "Actions applied together with other servers.",
        label: None,
        read: |it| it.stats.joint_actions,
    },
    Series {
        name: "ambit_bus_sent_bytes_total",
        help: "Bytes sent to other servers.",
        label: None,
        read: |it| it.of_cluster(|stats| stats.bytes_sent),
    },
];

pub(super) const GAUGES: &[Series<f64>] = &[
    Series {
        name: "ambit_clients",
        help: "Remote clients. One that is away has lost its link, and may return.",
        label: Some(("state", "connected")),
        read: |it| it.connected as f64,
    },
    Series {
        name: "ambit_clients",
        help: "Remote clients. One that is away has lost its link, and may return.",
        label: Some(("state", "away")),
        read: |it| it.away as f64,
    },
    Series {
        name: "ambit_max_clients",
        help: "How many clients the server admits.",
        label: None,
        read: |it| it.max_clients as f64,
    },
    Series {
        name: "ambit_masters",
        help: "Enabled replicated entities that this server owns.",
        label: None,
        read: |it| it.masters as f64,
    },
    Series {
        name: "ambit_actions_queued",
        help: "Actions that are ordered and wait to be installed.",
        label: None,
        read: |it| it.stats.actions_queued as f64,
    },
    Series {
        name: "ambit_overloaded",
        help: "1 while frames are too long to keep up the rounds.",
        label: None,
        read: |it| it.stats.is_overloaded.into(),
    },
    Series {
        name: "ambit_loosening_ratio",
        help: "The share by which overload has loosened the outer zones' bounds.",
        label: None,
        read: |it| it.stats.loosening.into(),
    },
    Series {
        name: "ambit_store_lag_seconds",
        help: "How long the oldest unstored change has waited.",
        label: None,
        read: |it| it.stats.store_lag.unwrap_or_default().as_secs_f64(),
    },
    Series {
        name: "ambit_ready",
        help: "1 while the server can take a player.",
        label: None,
        read: |it| (it.readiness == Readiness::Ready).into(),
    },
    Series {
        name: "ambit_cluster_servers",
        help: "The cluster's servers, as this one sees them.",
        label: Some(("state", "live")),
        read: |it| it.servers(ServerState::Live),
    },
    Series {
        name: "ambit_cluster_servers",
        help: "The cluster's servers, as this one sees them.",
        label: Some(("state", "leaving")),
        read: |it| it.servers(ServerState::Leaving),
    },
    Series {
        name: "ambit_cluster_servers",
        help: "The cluster's servers, as this one sees them.",
        label: Some(("state", "silent")),
        read: |it| it.servers(ServerState::Silent),
    },
    Series {
        name: "ambit_bus_lag_seconds",
        help: "The longest that another server has left this one's messages unacknowledged.",
        label: None,
        read: |it| it.cluster.map_or(0.0, |cluster| cluster.stats.bus_lag.as_secs_f64()),
    },
    Series {
        name: "ambit_cluster_replicas",
        help: "Replicas of other servers' masters.",
        label: None,
        read: |it| it.of_cluster(|stats| stats.replicas) as f64,
    },
];
