//! Rows in a PostgreSQL table.

use std::{error::Error, time::Duration};

use postgres::{
    Client, Config, NoTls, Transaction,
    error::SqlState,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Backend, Condition, Select, SharedBackend, tls};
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
    SET lock_timeout = '1s';";
const LOCK_ALONE: &str = "
    SELECT pg_advisory_lock(hashtext('ambit_rows'), hashtext(coalesce(current_schema(), '')));
    SET lock_timeout = 0;";
/// A server that is paused in the middle of a commit must not keep the others from fencing it out.
const LOCK_TOGETHER: &str = "
    SELECT pg_advisory_lock_shared(hashtext('ambit_rows'), hashtext(coalesce(current_schema(), '')));
    SET lock_timeout = 0; SET idle_in_transaction_session_timeout = '1s';";
const LOCK_TO_CREATE: &str = "SELECT pg_advisory_xact_lock(hashtext('ambit_tables'), 0)";
const CREATE_INDEX: &str =
    "CREATE INDEX ambit_holders ON ambit_rows (name) WHERE name LIKE 'ambit.holder.%'";
const CREATE: &str = "CREATE TABLE ambit_rows (
    entity bigint, name text COLLATE \"C\", bytes bytea NOT NULL, PRIMARY KEY (entity, name))";

pub(crate) struct Postgres {
    config: Config,
    tls: Option<MakeRustlsConnect>,
    /// Whether it is one of a cluster's, which share the lock.
    is_shared: bool,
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
    pub fn new(url: &str, is_shared: bool) -> Result<Self, Fault> {
        let (url, tls) = tls::take_options(url.trim())?;
        let mut config: Config = url.parse().map_err(|error| {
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
        Ok(Self { config, tls, is_shared, client: None })
    }

    fn client(&mut self) -> Result<&mut Client, Fault> {
        match &mut self.client {
            Some(client) => Ok(client),
            none => {
                let connected = match &self.tls {
                    Some(tls) => self.config.connect(tls.clone()),
                    None => self.config.connect(NoTls),
                };
                let mut client = connected.map_err(fault)?;
                let lock = if self.is_shared { LOCK_TOGETHER } else { LOCK_ALONE };
                client.batch_execute(&[SET_UP, lock].concat()).map_err(fault)?;
                if self.is_shared {
                    create_for_cluster(&mut client).map_err(fault)?;
                }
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
        self.with(|client| client.transaction().and_then(|it| write(it, batch)).map_err(fault))
    }
}

/// `IF NOT EXISTS` would wait for every other server's commit, and need the right to create.
fn create_for_cluster(client: &mut Client) -> Result<(), postgres::Error> {
    let mut transaction = client.transaction()?;
    transaction.batch_execute(LOCK_TO_CREATE)?;
    for (name, create) in [("ambit_rows", CREATE), ("ambit_holders", CREATE_INDEX)] {
        if transaction.query_one("SELECT to_regclass($1) IS NULL", &[&name])?.try_get(0)? {
            transaction.batch_execute(create)?;
        }
    }
    transaction.commit()
}

const SELECT: &str = "SELECT entity, name, bytes FROM ambit_rows";

impl SharedBackend for Postgres {
    fn select(&mut self, select: Select) -> Result<Vec<Row>, Fault> {
        self.with(|client| {
            let mut query = |rest: &str, values: &[(&(dyn ToSql + Sync), Type)]| {
                client.query_typed(&format!("{SELECT} {rest}"), values)
            };
            let rows = match select {
                Select::All => query("ORDER BY entity", &[]),
                Select::Entities(ids) => {
                    let ids = Vec::from_iter(ids.iter().map(|id| id.cast_signed()));
                    query("WHERE entity = ANY($1) ORDER BY entity", &[(&ids, Type::INT8_ARRAY)])
                }
                Select::One(id, name) => query(
                    "WHERE entity = $1 AND name = $2",
                    &[(&id.cast_signed(), Type::INT8), (&name, Type::TEXT)],
                ),
                Select::Holder(name) => {
                    query("WHERE name LIKE 'ambit.holder.%' AND name = $1", &[(&name, Type::TEXT)])
                }
            };
            rows.map_err(fault)?.into_iter().map(row).collect()
        })
    }

    fn commit_if(&mut self, conditions: &[Condition], batch: &Batch) -> Result<bool, Fault> {
        // A row that is absent cannot be locked, so its name is. The read must be a later statement,
        // to see what the lock's last holder wrote.
        const LOCK: &str = "SELECT pg_try_advisory_xact_lock(hashtextextended(coalesce(current_schema(), '') || $2, $1))";
        const READ: &str = "SELECT bytes FROM ambit_rows WHERE entity = $1 AND name = $2";
        let attempt = |client: &mut Client| {
            let mut transaction = client.transaction()?;
            for (entity, name, expected) in conditions {
                let key: [(&(dyn ToSql + Sync), _); 2] =
                    [(&entity.cast_signed(), Type::INT8), (name, Type::TEXT)];
                let first = |rows: Vec<postgres::Row>| rows.into_iter().next();
                let is_locked = first(transaction.query_typed(LOCK, &key)?)
                    .map(|it| it.try_get(0))
                    .transpose()?;
                let found = first(transaction.query_typed(READ, &key)?)
                    .map(|it| it.try_get::<_, Vec<u8>>(0))
                    .transpose()?;
                if is_locked != Some(true) || found != *expected {
                    return Ok(false);
                }
            }
            write(transaction, batch).map(|()| true)
        };
        self.with(|client| attempt(client).map_err(fault))
    }
}

fn write(
    mut transaction: Transaction,
    Batch { despawned, removed, rows }: &Batch,
) -> Result<(), postgres::Error> {
    if !despawned.is_empty() {
        let entities = Vec::from_iter(despawned.iter().map(|id| id.cast_signed()));
        transaction.query_typed(
            "DELETE FROM ambit_rows WHERE entity = ANY($1)",
            &[(&entities, Type::INT8_ARRAY)],
        )?;
    }
    if !removed.is_empty() {
        let (entities, names): (Vec<_>, Vec<_>) =
            removed.iter().map(|(id, name)| (id.cast_signed(), name)).unzip();
        let delete = "DELETE FROM ambit_rows
            WHERE (entity, name) IN (SELECT * FROM unnest($1::bigint[], $2::text[]))";
        transaction
            .query_typed(delete, &[(&entities, Type::INT8_ARRAY), (&names, Type::TEXT_ARRAY)])?;
    }
    for rows in rows.chunks(20_000) {
        let (entities, names, bytes): (Vec<_>, Vec<_>, Vec<_>) =
            rows.iter().map(|row| (row.entity.cast_signed(), &row.name, &row.bytes)).collect();
        let upsert =
            "INSERT INTO ambit_rows SELECT * FROM unnest($1::bigint[], $2::text[], $3::bytea[])
            ON CONFLICT (entity, name) DO UPDATE SET bytes = excluded.bytes";
        transaction.query_typed(
            upsert,
            &[
                (&entities, Type::INT8_ARRAY),
                (&names, Type::TEXT_ARRAY),
                (&bytes, Type::BYTEA_ARRAY),
            ],
        )?;
    }
    transaction.commit()
}
