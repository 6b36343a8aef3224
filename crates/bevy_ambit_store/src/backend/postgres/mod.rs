//! Rows in a PostgreSQL table.
//!
//! Two things keep servers from writing over each other. An advisory lock refuses a second server
//! when it opens the world. Each commit is also conditional on a row that any other writer changes,
//! which holds even if the lock has been lost.

mod connection;
mod sql;
mod url;
mod whole_world;

use std::time::Duration;

use self::connection::{Connection, Connector};
pub(crate) use self::whole_world::{NewRows, PostgresReader};
use super::{Backend, Condition, Select, SharedBackend};
use crate::{
    error::Fault,
    format::{Batch, GLOBAL, HEADER, Row},
};

/// How long a cluster's server may go silent in the middle of a commit. The database then ends its
/// session, since the commit's locks would keep the others from fencing it out.
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Postgres {
    connector: Connector,
    /// Whether it is one of a cluster's, which share the lock.
    is_shared: bool,
    /// It holds the lock for as long as it is connected.
    connection: Option<Connection>,
    /// The header's bytes as this server, on its own, last read or wrote them.
    header: Option<Vec<u8>>,
}

impl Postgres {
    pub fn new(url: &str, is_shared: bool) -> Result<Self, Fault> {
        let (config, tls) = url::parse(url)?;
        let connector = Connector::new(config, tls);
        Ok(Self { connector, is_shared, connection: None, header: None })
    }

    fn connect(&self) -> Result<Connection, Fault> {
        let mut connection = self.connector.connect()?;
        connection.run_slow(sql::set_up(self.is_shared), sql::LOCK_WAIT)?;
        if self.is_shared {
            // `IF NOT EXISTS` would wait for every other server's commit, and need the right to create.
            connection.run(sql::limit_pauses(MAX_PAUSE) + sql::LOCK_TO_CREATE)?;
            for (exists, create) in
                [(sql::HAS_TABLE, sql::CREATE_TABLE), (sql::HAS_INDEX, sql::CREATE_INDEX)]
            {
                if !connection.run(exists.into())? {
                    connection.run(create.into())?;
                }
            }
            connection.run(sql::COMMIT.into())?;
        }
        Ok(connection)
    }

    /// Any failure drops the connection, since what it was doing is then unknown.
    fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        let result = work(&mut connection)?;
        self.connection = Some(connection);
        Ok(result)
    }
}

impl Backend for Postgres {
    fn load(&mut self) -> Result<Vec<Row>, Fault> {
        let has_table = self.with(|connection| connection.run(sql::HAS_TABLE.into()))?;
        if has_table { self.select(Select::All) } else { Ok(Vec::new()) }
    }

    fn attach(&mut self) -> Result<Option<Row>, Fault> {
        self.with(|connection| {
            if !connection.run(sql::HAS_TABLE.into())? {
                connection.run([sql::CREATE_TABLE, sql::COMMIT].concat())?;
            }
            Ok(())
        })?;
        let header = self.select(Select::One(GLOBAL, HEADER))?.pop();
        self.header = header.as_ref().map(|row| row.bytes.clone());
        Ok(header)
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), Fault> {
        if !self.commit_if(&[(GLOBAL, HEADER.into(), self.header.clone())], batch)? {
            return Err(Fault::Locked);
        }
        let is_header = |row: &&Row| row.entity == GLOBAL && row.name == HEADER;
        if let Some(header) = batch.rows.iter().rfind(is_header) {
            self.header = Some(header.bytes.clone());
        }
        Ok(())
    }
}

impl SharedBackend for Postgres {
    fn select(&mut self, select: Select) -> Result<Vec<Row>, Fault> {
        let mut rows = self.with(|connection| {
            let rows = connection.select(sql::select(select))?;
            // An open snapshot would hold back vacuuming for as long as this server is idle.
            connection.run(sql::COMMIT.into())?;
            Ok(rows)
        })?;
        // Here, since a database that is sorting a large world looks like one that has stopped.
        rows.sort_unstable_by(|a, b| (a.entity, &a.name).cmp(&(b.entity, &b.name)));
        Ok(rows)
    }

    fn commit_if(&mut self, conditions: &[Condition], batch: &Batch) -> Result<bool, Fault> {
        let messages = sql::write(batch);
        let mut check = sql::check(conditions);
        if self.is_shared {
            let longest = messages.iter().map(String::len).max().unwrap_or(0);
            check.insert_str(0, &sql::limit_pauses(MAX_PAUSE + connection::upload_time(longest)));
        }
        self.with(|connection| {
            if !connection.run(check)? {
                connection.run(sql::COMMIT.into())?;
                return Ok(false);
            }
            for message in messages {
                connection.run(message)?;
            }
            Ok(true)
        })
    }
}
