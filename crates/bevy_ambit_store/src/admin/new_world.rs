//! Writes a whole world, all or nothing.

use std::collections::BTreeMap;

use super::{
    error::AdminError,
    rows::{RowKind, StoredRow},
};
use crate::{
    backend::{self, Replacement},
    error::Fault,
    format::{GLOBAL, HEADER, Header, Payload, Row},
    settings::Location,
};

/// Rows go to the back end once they take about this much memory.
const BATCH_BYTES: usize = 4 << 20;

/// Dropping it unfinished leaves the location as it was.
pub struct NewWorld {
    backend: Box<dyn Replacement>,
    place: String,
    batch: BTreeMap<(u64, String), Vec<u8>>,
    batch_bytes: usize,
    /// The greatest key that the back end has. A row after it cannot be there already.
    greatest_written: Option<(u64, String)>,
    /// With its format. It is written last, when the greatest id is known.
    header: Option<(Header, u32)>,
    greatest_id: u64,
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
            header: None,
            greatest_id: 0,
        })
    }

    /// Rows may come in any order, but a snapshot's is the fastest.
    pub fn add(&mut self, row: StoredRow) -> Result<(), AdminError> {
        if let Some(fault) = row.fault() {
            return Err(AdminError::Invalid(fault));
        }
        self.greatest_id = self.greatest_id.max(row.greatest_id());
        if row.kind() == RowKind::Header {
            let format = row.version;
            return match self.header.replace((read_header(&row.seal())?, format)) {
                Some(_) => Err(AdminError::Invalid(format!("entity 0 has a second `{HEADER}`"))),
                None => Ok(()),
            };
        }
        let row = row.seal();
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
        let Some((mut header, format)) = self.header else {
            return Err(AdminError::Invalid(format!("the row `{HEADER}` of entity 0 is missing")));
        };
        // An entity that has been added by hand would otherwise share its id with one that a server spawns later.
        let [last_id, ..] = &mut header.counters;
        *last_id = self.greatest_id.max(*last_id);
        let payload = Payload::of(format, &header).expect("numbers always encode");
        self.batch.insert((GLOBAL, HEADER.into()), Row::new(GLOBAL, HEADER, &payload).bytes);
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

fn read_header(row: &Row) -> Result<Header, AdminError> {
    match Header::read(row) {
        Ok(header) => Ok(header),
        Err(Fault::Newer(what)) => {
            Err(AdminError::Invalid(format!("the world is from a newer release: {what}")))
        }
        Err(_) => Err(AdminError::Invalid(format!("`{HEADER}` is not a world's header"))),
    }
}
