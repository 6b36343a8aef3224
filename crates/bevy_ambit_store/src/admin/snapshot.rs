//! Reads a world, whether or not servers have it open.

use std::{ops::Bound, time::Duration};

use super::{
    error::AdminError,
    rows::{StoredRow, WorldHeader},
};
use crate::{
    backend::{self, Reader},
    cluster_support::Keyspace,
    error::Fault,
    format::{GLOBAL, HEADER, Header, Row},
    settings::Location,
};

/// A world as it was stored at one moment. It holds one page of rows in memory.
pub struct Snapshot {
    reader: Box<dyn Reader>,
    header: WorldHeader,
    place: String,
}

impl Snapshot {
    /// It changes nothing, and makes no world where there is none.
    pub fn open(location: &Location) -> Result<Self, AdminError> {
        let place = location.to_string();
        let read = || {
            let Some(mut reader) = backend::read(location)? else { return Ok(None) };
            Ok(read_header(&mut *reader)?.map(|header| (reader, header)))
        };
        let found = read().map_err(AdminError::at(&place))?;
        match found {
            Some((reader, header)) => Ok(Self { reader, header, place }),
            None => Err(AdminError::Missing { place }),
        }
    }

    pub fn header(&self) -> WorldHeader {
        self.header
    }

    /// Every row, in the order of the entities and then of the names' bytes. It goes on after a damaged row.
    pub fn rows(&mut self) -> impl Iterator<Item = Result<StoredRow, AdminError>> {
        self.rows_from(GLOBAL)
    }

    /// Gives `visit` the name and the body of each of a cluster's records.
    pub fn records(
        &mut self,
        keyspace: Keyspace,
        mut visit: impl FnMut(&str, &[u8]),
    ) -> Result<(), AdminError> {
        for row in self.rows_of(keyspace.id()) {
            let row = row?;
            visit(&row.name, &row.body);
        }
        Ok(())
    }

    /// The header, the shapes and the resources.
    pub fn global_rows(&mut self) -> impl Iterator<Item = Result<StoredRow, AdminError>> {
        self.rows_of(GLOBAL)
    }

    fn rows_of(&mut self, id: u64) -> impl Iterator<Item = Result<StoredRow, AdminError>> {
        self.rows_from(id).take_while(move |row| match row {
            Ok(StoredRow { entity, .. }) | Err(AdminError::DamagedRow { entity, .. }) => {
                *entity == id
            }
            Err(_) => true,
        })
    }

    fn rows_from(&mut self, entity: u64) -> impl Iterator<Item = Result<StoredRow, AdminError>> {
        let mut next_page = Some(Bound::Included((entity, String::new())));
        let mut page = Vec::<Row>::new().into_iter();
        std::iter::from_fn(move || {
            if page.len() == 0 {
                let from = next_page.take()?;
                match self.reader.page(from.as_ref().map(|(entity, name)| (*entity, name.as_str())))
                {
                    Ok(rows) => {
                        next_page = rows
                            .last()
                            .map(|last| Bound::Excluded((last.entity, last.name.clone())));
                        page = rows.into_iter();
                    }
                    Err(fault) => return Some(Err(AdminError::at(&self.place)(fault))),
                }
            }
            page.next().map(StoredRow::verify)
        })
    }
}

/// `None` if there are no rows at all.
fn read_header(reader: &mut dyn Reader) -> Result<Option<WorldHeader>, Fault> {
    let page = reader.page(Bound::Included((GLOBAL, HEADER)))?;
    match page.first().filter(|row| (row.entity, row.name.as_str()) == (GLOBAL, HEADER)) {
        Some(row) => {
            let Header { time_micros, counters: [last_id, ..], .. } = Header::read(row)?;
            let time = Duration::from_micros(time_micros);
            Ok(Some(WorldHeader { format: row.payload()?.version, time, last_id }))
        }
        None if reader.page(Bound::Unbounded)?.is_empty() => Ok(None),
        None => Err(Fault::damaged("it has no header")),
    }
}
