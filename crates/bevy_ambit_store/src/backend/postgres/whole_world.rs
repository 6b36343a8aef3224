//! Reads or replaces all of a world, in one transaction.

use std::{ops::Bound, time::Duration};

use super::{
    connection::{Connection, Connector},
    sql, url,
};
use crate::{
    backend::{Reader, Replacement, Select},
    error::Fault,
    format::{Batch, FIRST_KEYSPACE, Row},
};

/// For one statement on every row of a large world.
const WHOLE_TABLE_TIME: Duration = Duration::from_secs(600);

fn connect(url: &str) -> Result<Connection, Fault> {
    let (config, tls) = url::parse(url)?;
    Connector::new(config, tls).connect()
}

/// It takes no lock, so servers go on meanwhile.
pub(crate) struct PostgresReader(Connection);

impl PostgresReader {
    /// `None` if the database has no table of rows.
    pub fn open(url: &str) -> Result<Option<Self>, Fault> {
        let mut connection = connect(url)?;
        let has_table = connection.run([sql::BEGIN_SNAPSHOT, sql::HAS_TABLE].concat())?;
        Ok(has_table.then_some(Self(connection)))
    }
}

impl Reader for PostgresReader {
    fn page(&mut self, from: Bound<(u64, &str)>) -> Result<Vec<Row>, Fault> {
        let is_above = matches!(from, Bound::Included((id, _)) | Bound::Excluded((id, _)) if id >= FIRST_KEYSPACE);
        let rows = self.0.select(sql::page(from, is_above))?;
        if rows.is_empty() && !is_above {
            return self.0.select(sql::page(Bound::Unbounded, true));
        }
        Ok(rows)
    }
}

/// It holds the lock that keeps every server out.
pub(crate) struct NewRows(Connection);

impl NewRows {
    /// `None` if the database has a world, which may not be overwritten.
    pub fn begin(url: &str, may_overwrite: bool) -> Result<Option<Self>, Fault> {
        let mut connection = connect(url)?;
        connection.run_slow(sql::set_up(false), sql::LOCK_WAIT)?;
        if !connection.run(sql::HAS_TABLE.into())? {
            connection.run(sql::CREATE_TABLE.into())?;
        } else if may_overwrite {
            connection.run_slow(sql::DELETE_ALL.into(), WHOLE_TABLE_TIME)?;
        } else if !connection.run_slow(sql::IS_EMPTY.into(), WHOLE_TABLE_TIME)? {
            return Ok(None);
        }
        Ok(Some(Self(connection)))
    }
}

impl Replacement for NewRows {
    fn add(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        let messages = sql::write_uncommitted(&Batch { rows, ..Batch::default() });
        messages.into_iter().try_for_each(|message| self.0.run(message).map(drop))
    }

    fn contains(&mut self, entity: u64, name: &str) -> Result<bool, Fault> {
        Ok(!self.0.select(sql::select(Select::One(entity, name)))?.is_empty())
    }

    fn finish(mut self: Box<Self>) -> Result<(), Fault> {
        self.0.run_slow(sql::COMMIT.into(), WHOLE_TABLE_TIME).map(drop)
    }
}
