//! Writes a whole world, all or nothing.

use std::collections::BTreeMap;

use super::{
    error::AdminError,
    rows::{RowKind, StoredRow},
};
use crate::{
    backend::{self, Replacement},
    error::Fault,
    format::{HEADER, Header, Row},
    settings::Location,
};

/// Rows go to the back end once they take about this much memory.
const BATCH_BYTES: usize = 4 << 20;
/// PostgreSQL cannot index a much longer name.
const LONGEST_NAME: usize = 2_000;

/// Dropping it unfinished leaves the location as it was.
pub struct NewWorld {
    backend: Box<dyn Replacement>,
    place: String,
    batch: BTreeMap<(u64, String), Vec<u8>>,
    batch_bytes: usize,
    /// The greatest key that the back end has. A row after it cannot be there already.
    greatest_written: Option<(u64, String)>,
    has_header: bool,
}

impl NewWorld {
    /// Fails if a server has the location open.
    pub fn create(location: &Location, may_overwrite: bool) -> Result<Self, AdminError> {
        let place = location.to_string();
        let backend = backend::replace(location, may_overwrite).map_err(AdminError::at(&place))?;
        let Some(backend) = backend else { return Err(AdminError::Exists { place }) };
        Ok(Self {
            backend,
            place,
            batch: BTreeMap::new(),
            batch_bytes: 0,
            greatest_written: None,
            has_header: false,
        })
    }

    /// Rows may come in any order, but a snapshot's is the fastest.
    pub fn add(&mut self, row: StoredRow) -> Result<(), AdminError> {
        if row.name.len() > LONGEST_NAME || row.name.contains('\0') {
            return Err(AdminError::Invalid(format!(
                "a name may have no NUL, and at most {LONGEST_NAME} bytes"
            )));
        }
        let is_header = row.kind() == RowKind::Header;
        let row = row.seal();
        if is_header {
            check_header(&row)?;
            self.has_header = true;
        }
        self.batch_bytes += row.size();
        let key = (row.entity, row.name);
        if self.contains(&key).map_err(AdminError::at(&self.place))? {
            return Err(AdminError::Invalid(format!("entity {} has a second `{}`", key.0, key.1)));
        }
        self.batch.insert(key, row.bytes);
        if self.batch_bytes >= BATCH_BYTES {
            self.write_batch().map_err(AdminError::at(&self.place))?;
        }
        Ok(())
    }

    /// Puts the world in its place.
    pub fn finish(mut self) -> Result<(), AdminError> {
        if !self.has_header {
            return Err(AdminError::Invalid(format!("the row `{HEADER}` of entity 0 is missing")));
        }
        self.write_batch().map_err(AdminError::at(&self.place))?;
        self.backend.finish().map_err(AdminError::at(&self.place))
    }

    fn contains(&mut self, key: &(u64, String)) -> Result<bool, Fault> {
        let may_be_written = Some(key) <= self.greatest_written.as_ref();
        Ok(self.batch.contains_key(key)
            || (may_be_written && self.backend.contains(key.0, &key.1)?))
    }

    fn write_batch(&mut self) -> Result<(), Fault> {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        self.greatest_written = self.greatest_written.take().max(batch.keys().next_back().cloned());
        self.backend.add(
            batch.into_iter().map(|((entity, name), bytes)| Row { entity, name, bytes }).collect(),
        )
    }
}

fn check_header(row: &Row) -> Result<(), AdminError> {
    match Header::read(row) {
        Ok(_) => Ok(()),
        Err(Fault::Newer(what)) => {
            Err(AdminError::Invalid(format!("the world is from a newer release: {what}")))
        }
        Err(_) => Err(AdminError::Invalid(format!("`{HEADER}` is not a world's header"))),
    }
}
