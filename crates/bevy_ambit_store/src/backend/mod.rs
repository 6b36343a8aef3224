//! Where rows are kept.

mod disk;
pub(crate) mod embedded;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;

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

pub(crate) fn open(location: &Location) -> Result<Box<dyn Backend>, Fault> {
    match location {
        Location::File(path) => Ok(Box::new(embedded::Embedded::open(path)?)),
        #[cfg(feature = "postgres")]
        Location::Postgres(url) => Ok(Box::new(postgres::Postgres::new(url, false)?)),
        #[cfg(not(feature = "postgres"))]
        Location::Postgres(_) => {
            Err(Fault::unavailable("turn on the `postgres` feature of bevy_ambit_store"))
        }
    }
}
