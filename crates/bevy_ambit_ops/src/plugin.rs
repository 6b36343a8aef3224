//! The plugin and its options.

use std::{sync::Arc, time::Duration};

use bevy::{prelude::*, time::TimeSystems};
use bevy_ambit::AmbitSettings;

use crate::{
    health::{self, Health, SharedHealth},
    http::{self, OpsAddress},
    metrics::{self, Metrics},
    shutdown::{self, Shutdown},
    signals,
};

/// Drains the server on SIGTERM or Ctrl-C, and serves metrics and health checks if it is given an address.
/// Add it after `AmbitPlugins`.
#[derive(Clone, Debug)]
pub struct OpsPlugin {
    address: Option<String>,
    deadline: Duration,
    stall_limit: Duration,
    handles_signals: bool,
}

/// It opens no port.
impl Default for OpsPlugin {
    fn default() -> Self {
        Self {
            address: None,
            deadline: Duration::from_secs(25),
            stall_limit: Duration::from_secs(5),
            handles_signals: true,
        }
    }
}

impl OpsPlugin {
    /// Serves `/metrics`, `/healthz` and `/readyz` at a host and a TCP port. They ask for no password, so choose an
    /// address that players cannot reach. If it cannot listen there, the app logs why and exits with an error.
    #[must_use]
    pub fn listen_on(self, address: impl ToString) -> Self {
        Self { address: Some(address.to_string()), ..self }
    }

    /// How long a [`Shutdown`] may take. If a signal began it, the process exits with code 1 after this long.
    /// Default: 25 s, since Kubernetes kills a process after 30.
    #[must_use]
    pub fn with_deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// `/healthz` fails once no frame has ended for this long. Default: 5 s.
    #[must_use]
    pub fn with_stall_limit(self, stall_limit: Duration) -> Self {
        Self { stall_limit, ..self }
    }

    /// Leaves signals alone, for a test or for a game that handles them and calls [`Shutdown::begin`].
    #[must_use]
    pub fn without_signals(self) -> Self {
        Self { handles_signals: false, ..self }
    }
}

impl Plugin for OpsPlugin {
    fn build(&self, app: &mut App) {
        assert!(
            app.world().contains_resource::<AmbitSettings>(),
            "`OpsPlugin` was added too early; add `AmbitPlugins` first"
        );
        app.register_type::<OpsAddress>()
            .insert_resource(Shutdown::new(self.deadline))
            .add_observer(shutdown::note_store_error)
            .add_observer(shutdown::note_cluster_error)
            .add_systems(First, shutdown::advance.run_if(shutdown::has_begun).after(TimeSystems));
        if self.handles_signals {
            signals::add(app, self.deadline);
        }
        if let Some(address) = &self.address {
            self.serve(app, address);
        }
    }
}

impl OpsPlugin {
    fn serve(&self, app: &mut App, address: &str) {
        let health = Arc::new(Health::new(self.stall_limit));
        let metrics = Metrics::new();
        match http::start(address, metrics.registry(), health.clone()) {
            Ok((bound, server)) => {
                info!("metrics and health checks are at http://{}/metrics", *bound);
                app.insert_resource(bound)
                    .insert_resource(server)
                    .insert_resource(metrics)
                    .insert_resource(SharedHealth(health))
                    .init_resource::<health::IsWorldOpen>()
                    .add_observer(health::note_world_opened)
                    .add_systems(First, metrics::begin_frame.before(TimeSystems))
                    .add_systems(Last, health::end_frame.pipe(metrics::end_frame));
            }
            Err(cause) => {
                let message = format!(
                    "metrics cannot be served at {address}: {cause}; give a host and a free port, such as 127.0.0.1:9100"
                );
                // The log may not have been set up yet.
                app.add_systems(Startup, move |mut exit: MessageWriter<AppExit>| {
                    error!("{message}");
                    exit.write(AppExit::error());
                });
            }
        }
    }
}
