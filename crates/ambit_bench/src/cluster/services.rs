//! The throwaway NATS and PostgreSQL that `scripts/test-services` starts.

use std::{
    env,
    process::{Child, Command},
    time::Duration,
};

use bevy_ambit_cluster::prelude::*;

use crate::Fallible;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/test-services");
/// In which Linux counts a process's time.
const TICK: Duration = Duration::from_millis(10);

pub struct Services {
    postgres: String,
    nats: String,
    certificate: String,
    restart: String,
}

impl Services {
    pub fn find() -> Option<Self> {
        let get = |name| env::var(format!("AMBIT_TEST_{name}")).ok();
        Some(Self {
            postgres: get("POSTGRES")?,
            nats: get("NATS")?,
            certificate: get("CERTIFICATE")?,
            restart: get("RESTART")?,
        })
    }

    /// Runs this program again with services, and exits as that does.
    pub fn start_and_rerun() -> Fallible<std::convert::Infallible> {
        let status =
            Command::new(SCRIPT).arg(env::current_exe()?).args(env::args_os().skip(1)).status();
        std::process::exit(
            status.map_err(|cause| format!("{SCRIPT} cannot be run: {cause}"))?.code().unwrap_or(1),
        )
    }

    /// Returns its name.
    pub fn create_database(&self) -> Fallible<String> {
        let name = format!("world_{}", fastrand::u64(..));
        postgres::Client::connect(&self.postgres, postgres::NoTls)?
            .batch_execute(&format!("CREATE DATABASE {name}"))?;
        Ok(name)
    }

    pub fn url(&self, database: &str) -> String {
        let server = self.postgres.rsplit_once('/').map_or("", |(server, _)| server);
        format!("{server}/{database}?sslrootcert={}", self.certificate)
    }

    pub fn engines(&self, database: &str) -> Engines {
        Engines::services(
            Nats::at(&self.nats).with_root_certificates(&self.certificate),
            self.url(database),
        )
    }

    pub fn restart(&self, service: &str) -> Fallible<Child> {
        Ok(Command::new(&self.restart).arg(service).spawn()?)
    }
}

/// The processor time that the running processes of this name have had. It is zero except on Linux.
pub fn processor_time(name: &str) -> Duration {
    let ticks = |process: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(process.path().join("stat")).ok()?;
        let (_, rest) = stat.split_once(&format!("({name}) "))?;
        rest.split(' ').skip(11).take(2).map(|field| field.parse::<u32>().ok()).sum::<Option<u32>>()
    };
    TICK * std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(ticks).sum::<u32>()
}
