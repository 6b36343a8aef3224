//! Builds the apps of a deployment, with times short enough that a run takes few frames.

use std::{net::SocketAddr, time::Duration};

use bevy::{prelude::*, time::TimeUpdateStrategy};
use bevy_ambit::{prelude::*, transport::VirtualNetwork};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_store::prelude::*;
use bevy_ambit_testing::headless_app;
use tempfile::TempDir;

use crate::{
    Deployment, Plan, Switch,
    game::{self, Player, Rules},
    ledger::{FRAME, STALENESS, SharedLedger, WINDOW},
};

const FIRST_PORT: u16 = 5_000;
const LEASE: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_millis(2_500);
const TOKEN_LIFETIME: Duration = Duration::from_secs(30);

/// Where a deployment keeps its world.
enum Storage {
    None,
    File(TempDir),
    Cluster(Engines),
}

/// What a deployment's apps share.
pub struct Apps {
    pub rules: Rules,
    pub network: VirtualNetwork,
    storage: Storage,
    key: TokenKey,
    ledger: SharedLedger,
    plugin: fn(&mut App),
}

impl Apps {
    pub fn new(plan: &Plan, ledger: SharedLedger, plugin: fn(&mut App)) -> Self {
        let Plan { seed, deployment, players, .. } = *plan;
        let storage = if deployment.is_cluster() {
            Storage::Cluster(Engines::in_process())
        } else if deployment.is_stored() {
            // Where there is a folder in memory, it spares each commit the wait for a disk.
            let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir());
            Storage::File(folder.expect("a temporary folder can be made"))
        } else {
            Storage::None
        };
        let rules = Rules { seed, deployment, players, options: plan.options.clone() };
        let key = TokenKey::from_bytes([7; 32]);
        Self { rules, network: default(), storage, key, ledger, plugin }
    }

    pub fn engines(&self) -> Option<&Engines> {
        match &self.storage {
            Storage::Cluster(engines) => Some(engines),
            _ => None,
        }
    }

    pub fn server(&self) -> App {
        self.app(|app| {
            match &self.storage {
                Storage::None => return,
                Storage::File(folder) => {
                    app.add_plugins(StorePlugin::file(folder.path().join("world")))
                }
                Storage::Cluster(engines) => app.add_plugins(
                    ClusterPlugin::new(engines.clone()).with_settings(self.cluster_settings()),
                ),
            };
            let mut settings = app.world_mut().resource_mut::<StoreSettings>();
            settings.window = FRAME * WINDOW;
            settings.staleness = FRAME * STALENESS;
            settings.max_lag = LEASE / 2;
            settings.hold_replication = self.rules.has(Switch::HoldReplication);
        })
    }

    pub fn client(&self, player: u8) -> App {
        let mut link = SimulatedLink::default();
        link.seed = self.rules.seed ^ u64::from(player) << 32;
        self.app(|app| _ = app.insert_resource(link).insert_resource(Player(player)))
    }

    pub fn listen(&self, server: u8) -> Listen {
        Listen::on(address(server)).with_tokens(self.key.clone())
    }

    pub fn token(&self, player: u8, server: u8) -> ConnectToken {
        self.network.issue(&self.key, PlayerId(player.into()), address(server), TOKEN_LIFETIME)
    }

    fn cluster_settings(&self) -> ClusterSettings {
        let mut settings = ClusterSettings::default();
        settings.lease = LEASE;
        settings.extent = Region::xz(Rect::new(-60.0, -20.0, 60.0, 20.0));
        if matches!(self.rules.deployment, Deployment::RoundRobin(_)) {
            settings.placement = Placement::RoundRobin;
        }
        if self.rules.has(Switch::Rebalancing) {
            settings.hot_players = 2;
            settings.hot_ratio = 1.2;
            settings.hot_time = LEASE / 2;
        }
        settings
    }

    fn app(&self, role: impl FnOnce(&mut App)) -> App {
        let mut app = headless_app(|app| {
            app.insert_resource(self.rules.clone())
                .insert_resource(self.ledger.clone())
                .insert_resource(self.network.clone())
                .insert_resource(Time::<Fixed>::from_duration(FRAME));
            role(app);
            app.add_plugins((game::plugin, self.plugin));
            let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
            settings.top_speed = game::SPEED;
            settings.timeout = TIMEOUT;
            settings.reconnect_grace = TIMEOUT;
            settings.exchange_timeout = LEASE * 2;
            settings.max_clients = 32;
            settings.exact_movers = 0;
            if self.rules.seed % 2 == 1 {
                settings.split_rounds_above = 0;
            }
            // Any other share picks the audited results by the system's random numbers.
            settings.audit_share = if self.rules.seed.is_multiple_of(4) { 1.0 } else { 0.0 };
        });
        app.insert_resource(TimeUpdateStrategy::ManualDuration(Duration::ZERO)).update();
        app.insert_resource(TimeUpdateStrategy::ManualDuration(FRAME));
        app
    }
}

/// A server comes back at the address that it had.
fn address(server: u8) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], FIRST_PORT + u16::from(server)))
}
