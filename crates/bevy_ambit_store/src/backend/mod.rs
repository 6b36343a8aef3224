//! Where rows are kept.

mod disk;
pub(crate) mod embedded;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;

use std::ops::Bound;

use crate::{
    error::Fault,
    format::{Batch, Row},
    settings::Location,
};

/// A table of rows that one server at a time may write.
pub(crate) trait Backend: Send {
    /// Takes the lock and reads every row, changing nothing.
    fn load(&mut self) -> Result<Vec<Row>, Fault>;

    /// Gets ready to commit, after loading or after a failure. Returns the header that is there.
    fn attach(&mut self) -> Result<Option<Row>, Fault>;

    /// Applies all of the batch or none. After success, it survives a power cut. After a failure, it
    /// may have been applied all the same.
    fn commit(&mut self, batch: &Batch) -> Result<(), Fault>;
}

/// Which rows to read.
pub(crate) enum Select<'a> {
    All,
    Entities(&'a [u64]),
    One(u64, &'a str),
    /// Those with this name, which starts with [`HOLDER`](crate::format::HOLDER).
    Holder(&'a str),
}

/// Requires that the row of an entity and a name has these bytes, or is absent.
pub(crate) type Condition = (u64, String, Option<Vec<u8>>);

/// The same table, as the servers of a cluster share it.
pub(crate) trait SharedBackend: Send {
    fn select(&mut self, select: Select) -> Result<Vec<Row>, Fault>;

    /// Like [`Backend::commit`], if the conditions hold. Returns false if one does not, or if another
    /// commit with a condition on the same row is under way.
    fn commit_if(&mut self, conditions: &[Condition], batch: &Batch) -> Result<bool, Fault>;
}

/// A world as it was at one moment, for a tool that reads it while servers may be writing.
pub(crate) trait Reader {
    /// Some of the rows from there on, in the order of their entities and names. There are none only at the end.
    fn page(&mut self, from: Bound<(u64, &str)>) -> Result<Vec<Row>, Fault>;
}

/// A world that a tool is writing from scratch. Until it is finished, nothing of it shows.
pub(crate) trait Replacement {
    /// No row may have been added before.
    fn add(&mut self, rows: Vec<Row>) -> Result<(), Fault>;

    fn contains(&mut self, entity: u64, name: &str) -> Result<bool, Fault>;

    fn finish(self: Box<Self>) -> Result<(), Fault>;
}

#[cfg(not(feature = "postgres"))]
pub(crate) fn no_postgres() -> Fault {
    Fault::unavailable("turn on the `postgres` feature of bevy_ambit_store")
}

/// `None` if there is no world.
pub(crate) fn read(location: &Location) -> Result<Option<Box<dyn Reader>>, Fault> {
    match location {
        Location::File(path) => Ok(embedded::read_file(path)?.map(|file| Box::new(file) as _)),
        #[cfg(feature = "postgres")]
        Location::Postgres(url) => {
            Ok(postgres::PostgresReader::open(url)?.map(|rows| Box::new(rows) as _))
        }
        #[cfg(not(feature = "postgres"))]
        Location::Postgres(_) => Err(no_postgres()),
    }
}

/// `None` if there is a world already, which may not be overwritten.
pub(crate) fn replace(
    location: &Location,
    may_overwrite: bool,
) -> Result<Option<Box<dyn Replacement>>, Fault> {
    match location {
        Location::File(path) => {
            Ok(embedded::NewFile::create(path, may_overwrite)?.map(|file| Box::new(file) as _))
        }
        #[cfg(feature = "postgres")]
        Location::Postgres(url) => {
            Ok(postgres::NewRows::begin(url, may_overwrite)?.map(|rows| Box::new(rows) as _))
        }
        #[cfg(not(feature = "postgres"))]
        Location::Postgres(_) => Err(no_postgres()),
    }
}

pub(crate) fn open(location: &Location) -> Result<Box<dyn Backend>, Fault> {
    match location {
        Location::File(path) => Ok(Box::new(embedded::Embedded::open(path)?)),
        #[cfg(feature = "postgres")]
        Location::Postgres(url) => Ok(Box::new(postgres::Postgres::new(url, false)?)),
        #[cfg(not(feature = "postgres"))]
        Location::Postgres(_) => Err(no_postgres()),
    }
}
