//! Rows in a PostgreSQL table.

use std::{error::Error, time::Duration};

use postgres::{Client, Config, NoTls, error::SqlState};

use super::Backend;
use crate::{
    error::Fault,
    format::{Batch, GLOBAL, HEADER, Row},
};

/// How long to wait for a server that does not answer.
const PATIENCE: Duration = Duration::from_secs(5);

/// A killed server's lock lasts until PostgreSQL notices, so it is waited for a little. Keep-alives
/// let it notice a machine that has vanished.
const SET_UP: &str = "
    SET synchronous_commit = on;
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 5;
    SET lock_timeout = '1s';
    SELECT pg_advisory_lock(hashtext('ambit_rows'), hashtext(coalesce(current_schema(), '')));
    SET lock_timeout = 0;";
const CREATE: &str = "CREATE TABLE ambit_rows (
    entity bigint, name text COLLATE \"C\", bytes bytea NOT NULL, PRIMARY KEY (entity, name))";

pub(super) struct Postgres {
    config: Config,
    /// It holds the lock for as long as it is connected.
    client: Option<Client>,
}

fn fault(error: postgres::Error) -> Fault {
    match (error.code(), error.source()) {
        (Some(&SqlState::LOCK_NOT_AVAILABLE), _) => Fault::Locked,
        (Some(&SqlState::UNDEFINED_COLUMN), Some(cause)) => Fault::damaged(cause),
        (_, Some(cause)) => Fault::Unavailable(format!("{error}: {cause}")),
        _ => Fault::unavailable(error),
    }
}

fn has_table(client: &mut Client) -> Result<bool, Fault> {
    let row = client.query_one("SELECT to_regclass('ambit_rows') IS NOT NULL", &[]);
    row.and_then(|row| row.try_get(0)).map_err(fault)
}

/// Ids are unsigned, and are stored as the signed numbers with the same bits.
fn row(stored: postgres::Row) -> Result<Row, Fault> {
    let read = || {
        Ok(Row {
            entity: stored.try_get::<_, i64>(0)?.cast_unsigned(),
            name: stored.try_get(1)?,
            bytes: stored.try_get(2)?,
        })
    };
    read().map_err(|error: postgres::Error| Fault::damaged(error))
}

impl Postgres {
    pub fn new(url: &str) -> Result<Self, Fault> {
        let mut config: Config = url.trim().parse().map_err(|error| {
            Fault::Unavailable(format!(
                "{error}; give a URL such as postgres://user:password@host/database"
            ))
        })?;
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(PATIENCE);
        }
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(PATIENCE);
        }
        config.keepalives_idle(PATIENCE);
        Ok(Self { config, client: None })
    }

    fn client(&mut self) -> Result<&mut Client, Fault> {
        match &mut self.client {
            Some(client) => Ok(client),
            none => {
                let mut client = self.config.connect(NoTls).map_err(fault)?;
                client.batch_execute(SET_UP).map_err(fault)?;
                Ok(none.insert(client))
            }
        }
    }

    /// Any failure drops the connection, since what it was doing is then unknown.
    fn with<T>(&mut self, work: impl FnOnce(&mut Client) -> Result<T, Fault>) -> Result<T, Fault> {
        self.client().and_then(work).inspect_err(|_| self.client = None)
    }
}

impl Backend for Postgres {
    fn load(&mut self) -> Result<Vec<Row>, Fault> {
        self.with(|client| {
            if !has_table(client)? {
                return Ok(Vec::new());
            }
            let rows =
                client.query("SELECT entity, name, bytes FROM ambit_rows ORDER BY entity", &[]);
            rows.map_err(fault)?.into_iter().map(row).collect()
        })
    }

    fn attach(&mut self) -> Result<Option<Row>, Fault> {
        self.with(|client| {
            if !has_table(client)? {
                client.batch_execute(CREATE).map_err(fault)?;
            }
            let select =
                "SELECT entity, name, bytes FROM ambit_rows WHERE entity = $1 AND name = $2";
            client
                .query_opt(select, &[&GLOBAL.cast_signed(), &HEADER])
                .map_err(fault)?
                .map(row)
                .transpose()
        })
    }

    fn commit(&mut self, batch: &Batch) -> Result<(), Fault> {
        // Connecting here would skip the check of the header that follows `attach`.
        self.client.as_ref().ok_or_else(|| Fault::unavailable("it is not connected"))?;
        self.with(|client| write(client, batch).map_err(fault))
    }
}

fn write(
    client: &mut Client,
    Batch { despawned, removed, rows }: &Batch,
) -> Result<(), postgres::Error> {
    let mut transaction = client.transaction()?;
    if !despawned.is_empty() {
        let entities = Vec::from_iter(despawned.iter().map(|id| id.cast_signed()));
        transaction.execute("DELETE FROM ambit_rows WHERE entity = ANY($1)", &[&entities])?;
    }
    if !removed.is_empty() {
        let (entities, names): (Vec<_>, Vec<_>) =
            removed.iter().map(|(id, name)| (id.cast_signed(), name)).unzip();
        let delete = "DELETE FROM ambit_rows
            WHERE (entity, name) IN (SELECT * FROM unnest($1::bigint[], $2::text[]))";
        transaction.execute(delete, &[&entities, &names])?;
    }
    for rows in rows.chunks(20_000) {
        let (entities, names, bytes): (Vec<_>, Vec<_>, Vec<_>) =
            rows.iter().map(|row| (row.entity.cast_signed(), &row.name, &row.bytes)).collect();
        let upsert =
            "INSERT INTO ambit_rows SELECT * FROM unnest($1::bigint[], $2::text[], $3::bytea[])
            ON CONFLICT (entity, name) DO UPDATE SET bytes = excluded.bytes";
        transaction.execute(upsert, &[&entities, &names, &bytes])?;
    }
    transaction.commit()
}
