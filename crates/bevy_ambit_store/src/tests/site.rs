//! A place for one test's world.

use std::sync::{Arc, Mutex};

use bevy::prelude::*;

use super::disk::Disk;
use crate::{
    Location, StorePlugin, StoreSettings, backend::embedded::Embedded, store::BackendOverride,
};

#[derive(Clone)]
pub struct Site {
    pub location: Location,
    /// If there is one, it takes the location's place.
    disk: Option<Arc<Mutex<Arc<Disk>>>>,
    _folder: Option<Arc<tempfile::TempDir>>,
}

impl Site {
    pub fn file() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::File(folder.path().join("town.world"));
        Self { location, disk: None, _folder: Some(Arc::new(folder)) }
    }

    pub fn faulty_disk() -> Self {
        Self { location: Location::File("the disk".into()), disk: Some(default()), _folder: None }
    }

    pub fn path(&self) -> &std::path::Path {
        let Location::File(path) = &self.location else { panic!("it is no file") };
        path
    }

    pub fn disk(&self) -> Arc<Disk> {
        self.disk.as_ref().unwrap().lock().unwrap().clone()
    }

    /// See [`Disk::reboot`].
    pub fn cut_power(&self, chance: f32, rng: &mut fastrand::Rng) {
        let mut disk = self.disk.as_ref().unwrap().lock().unwrap();
        *disk = disk.reboot(chance, rng);
    }

    /// Another site, with what has been synced to this one's disk.
    pub fn copy(&self) -> Self {
        let disk = self.disk().remains(0.0, &mut fastrand::Rng::with_seed(0));
        Self { disk: Some(Arc::new(Mutex::new(disk))), ..self.clone() }
    }

    pub fn install(&self, app: &mut App) {
        app.add_plugins(StorePlugin::new(StoreSettings::at(self.location.clone())));
        if self.disk.is_some() {
            app.insert_resource(BackendOverride(Mutex::new(Some(Box::new(Embedded::on(
                self.disk(),
            ))))));
        }
    }
}

#[cfg(feature = "postgres")]
impl Site {
    fn server() -> String {
        std::env::var("AMBIT_TEST_POSTGRES").expect("scripts/test-services sets this")
    }

    fn url(&self) -> &str {
        let Location::Postgres(url) = &self.location else { panic!("it is no database") };
        url
    }

    fn with_url(&self, url: String) -> Self {
        Self { location: Location::Postgres(url), ..self.clone() }
    }

    /// Its host and port.
    pub fn address(&self) -> &str {
        address_in(self.url())
    }

    /// The same database, reached at another host and port.
    pub fn at(&self, address: &str) -> Self {
        self.with_url(self.url().replace(self.address(), address))
    }

    /// The same database, behind PgBouncer in transaction mode.
    pub fn through_pooler(&self) -> Self {
        let pooler = std::env::var("AMBIT_TEST_POOLER").expect("scripts/test-services sets this");
        self.at(address_in(&pooler))
    }

    /// The same database, with nothing in between.
    pub fn direct(&self) -> Self {
        self.at(address_in(&Self::server()))
    }

    pub fn with_option(&self, option: &str) -> Self {
        self.with_url(format!("{}?{option}", self.url()))
    }

    pub fn client(&self) -> postgres::Client {
        postgres::Client::connect(self.url(), postgres::NoTls).unwrap()
    }

    /// Runs a statement as the administrator, with `$name` for this site's database.
    pub fn administer(&self, statement: &str) {
        let statement = statement.replace("$name", self.url().rsplit('/').next().unwrap());
        postgres::Client::connect(&Self::server(), postgres::NoTls)
            .unwrap()
            .batch_execute(&statement)
            .unwrap();
    }

    /// A new database on the throwaway server.
    pub fn postgres() -> Self {
        let url =
            format!("{}/world_{}", Self::server().rsplit_once('/').unwrap().0, fastrand::u64(..));
        let site = Self { location: Location::Postgres(url), disk: None, _folder: None };
        site.administer("CREATE DATABASE $name");
        site
    }
}

#[cfg(feature = "postgres")]
fn address_in(url: &str) -> &str {
    url.split(['@', '/']).nth(3).unwrap()
}
