//! Where rows are kept.

pub(crate) mod disk;
pub(crate) mod embedded;
#[cfg(feature = "postgres")]
mod postgres;

use crate::{
    Location,
    error::Fault,
    format::{Batch, Row},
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

pub(crate) fn open(location: &Location) -> Result<Box<dyn Backend>, Fault> {
    match location {
        Location::File(path) => Ok(Box::new(embedded::Embedded::open(path)?)),
        #[cfg(feature = "postgres")]
        Location::Postgres(url) => Ok(Box::new(postgres::Postgres::new(url)?)),
        #[cfg(not(feature = "postgres"))]
        Location::Postgres(_) => {
            Err(Fault::unavailable("turn on the `postgres` feature of bevy_ambit_store"))
        }
    }
}
