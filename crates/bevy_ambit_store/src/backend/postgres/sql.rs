//! The statements, as text for the simple query protocol.
//!
//! Values are written into the text, because `idle_in_transaction_session_timeout` runs only until
//! the first message of a query has arrived. Parameters come in a second message, so nothing would
//! end the session of a server that is paused while it uploads them. Each value is a number or is in
//! hexadecimal, so none can be taken for SQL.

use std::{ops::Bound, time::Duration};

use crate::{
    backend::{Condition, Select},
    format::Batch,
};

/// About the most text in one message, unless a single row is larger. It keeps each call short.
const MESSAGE_BYTES: usize = 256 << 10;
/// The most text that an id takes in an array.
const ID_BYTES: usize = 21;
const PAGE_ROWS: usize = 2_000;

/// A killed server's lock lasts until PostgreSQL notices, so it is waited for a little.
pub const LOCK_WAIT: Duration = Duration::from_secs(1);

/// Begins the next transaction in the same message, so that the session is never seen outside one.
///
/// A transaction pooler then leaves us the same session, with its lock and settings, and closes it
/// when we go. An empty transaction at this level has no snapshot, so it holds back no vacuuming.
pub const COMMIT: &str = "COMMIT; BEGIN ISOLATION LEVEL READ COMMITTED;";

pub const HAS_TABLE: &str = "SELECT to_regclass('ambit_rows') IS NOT NULL;";
pub const IS_EMPTY: &str = "SELECT NOT EXISTS (SELECT FROM ambit_rows);";
pub const DELETE_ALL: &str = "DELETE FROM ambit_rows;";
/// Every later query sees the same commits. With no statistics, the planner might sort the table for each page.
pub const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
    SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL enable_sort = off;";
pub const HAS_INDEX: &str = "SELECT to_regclass('ambit_holders') IS NOT NULL;";
pub const LOCK_TO_CREATE: &str = "SELECT pg_advisory_xact_lock(hashtext('ambit_tables'), 0);";
pub const CREATE_TABLE: &str = "CREATE TABLE ambit_rows (
    entity bigint, name text COLLATE \"C\", bytes bytea NOT NULL, PRIMARY KEY (entity, name));";
pub const CREATE_INDEX: &str =
    "CREATE INDEX ambit_holders ON ambit_rows (name) WHERE name LIKE 'ambit.holder.%';";

/// Takes the world's lock, and has the database free it 20 s after this machine vanishes. Keep-alives
/// notice that on an idle connection, and `tcp_user_timeout` on one with a reply still unacknowledged.
pub fn set_up(is_shared: bool) -> String {
    let lock = if is_shared { "pg_advisory_lock_shared" } else { "pg_advisory_lock" };
    format!(
        "BEGIN;
        SET synchronous_commit = on; SET idle_in_transaction_session_timeout = 0;
        SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 5;
        SET tcp_user_timeout = 20000;
        SET lock_timeout = {};
        SELECT {lock}(hashtext('ambit_rows'), hashtext(coalesce(current_schema(), '')));
        SET lock_timeout = 0; {COMMIT}",
        LOCK_WAIT.as_millis()
    )
}

/// Until the next commit, has the database end the session if a message takes longer to come.
pub fn limit_pauses(longest: Duration) -> String {
    format!("SET LOCAL idle_in_transaction_session_timeout = {};", longest.as_millis())
}

pub fn select(select: Select) -> String {
    let filter = match select {
        Select::All => "true".into(),
        Select::Entities(ids) => format!("entity = ANY({})", id_array(ids.iter().copied())),
        Select::One(entity, name) => format!("entity = {} AND name = {}", id(entity), text(name)),
        // The pattern lets the planner use the partial index.
        Select::Holder(name) => format!("name LIKE 'ambit.holder.%' AND name = {}", text(name)),
    };
    format!("SELECT entity, name, bytes FROM ambit_rows WHERE {filter}")
}

/// Locks the conditions' rows until the next commit. A statement gives false if its row is locked
/// already, or is not as expected.
pub fn check(conditions: &[Condition]) -> String {
    let mut statements = String::new();
    for (entity, name, expected) in conditions {
        let entity = id(*entity);
        let name = text(name);
        let expected = expected.as_deref().map_or("NULL".into(), bytea);
        // A row that is absent cannot be locked, so its name is. The read must be a later statement,
        // to see what the lock's last holder wrote.
        statements += &format!(
            "SELECT pg_try_advisory_xact_lock(
                hashtextextended(coalesce(current_schema(), '') || {name}, {entity}));
            SELECT (SELECT bytes FROM ambit_rows WHERE entity = {entity} AND name = {name})
                IS NOT DISTINCT FROM {expected};"
        );
    }
    statements
}

/// The next rows from there on, among the ids on one side of 2⁶³. Those above it are stored as negative numbers.
pub fn page(from: Bound<(u64, &str)>, is_above: bool) -> String {
    let side = if is_above { "entity < 0" } else { "entity >= 0" };
    let start = match from {
        Bound::Included((entity, name)) => {
            format!("(entity, name) >= ({}, {})", id(entity), text(name))
        }
        Bound::Excluded((entity, name)) => {
            format!("(entity, name) > ({}, {})", id(entity), text(name))
        }
        Bound::Unbounded => "true".into(),
    };
    // With two lower bounds, the index may be scanned from the lower of them.
    let filter =
        if is_above || from == Bound::Unbounded { format!("{side} AND {start}") } else { start };
    format!(
        "SELECT entity, name, bytes FROM ambit_rows WHERE {filter} ORDER BY entity, name LIMIT {PAGE_ROWS}"
    )
}

/// The messages that apply a batch. The last one commits.
pub fn write(batch: &Batch) -> Vec<String> {
    let mut messages = write_uncommitted(batch);
    messages.last_mut().expect("there is always one").push_str(COMMIT);
    messages
}

pub fn write_uncommitted(Batch { despawned, removed, rows }: &Batch) -> Vec<String> {
    let despawns = chunks(despawned, |_| 0).map(|ids| {
        format!("DELETE FROM ambit_rows WHERE entity = ANY({});", id_array(ids.iter().copied()))
    });
    let removals = chunks(removed, |(_, name)| name.len()).map(|keys| {
        format!(
            "DELETE FROM ambit_rows WHERE (entity, name) IN (
                SELECT e, convert_from(decode(n, 'hex'), 'UTF8') FROM unnest({}, {}) AS t(e, n));",
            id_array(keys.iter().map(|(entity, _)| *entity)),
            hex_array(keys.iter().map(|(_, name)| name.as_bytes())),
        )
    });
    let upserts = chunks(rows, |row| row.name.len() + row.bytes.len()).map(|rows| {
        format!(
            "INSERT INTO ambit_rows
                SELECT e, convert_from(decode(n, 'hex'), 'UTF8'), decode(b, 'hex')
                FROM unnest({}, {}, {}) AS t(e, n, b)
                ON CONFLICT (entity, name) DO UPDATE SET bytes = excluded.bytes;",
            id_array(rows.iter().map(|row| row.entity)),
            hex_array(rows.iter().map(|row| row.name.as_bytes())),
            hex_array(rows.iter().map(|row| &row.bytes[..])),
        )
    });
    let mut messages = Vec::new();
    let mut last = String::new();
    for statement in despawns.chain(removals).chain(upserts) {
        if !last.is_empty() && last.len() + statement.len() > MESSAGE_BYTES {
            messages.push(std::mem::take(&mut last));
        }
        last += &statement;
    }
    messages.push(last);
    messages
}

/// Splits `items` into runs that each fill about one message. Each item has an id and `size` bytes.
fn chunks<T>(mut items: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut count = 0;
        let mut bytes = 0;
        while count < items.len() && bytes < MESSAGE_BYTES {
            bytes += ID_BYTES + 2 * size(&items[count]);
            count += 1;
        }
        items.split_off(..count).filter(|chunk| !chunk.is_empty())
    })
}

/// Ids are unsigned, and are stored as the signed numbers with the same bits.
fn id(id: u64) -> String {
    format!("'{}'::bigint", id.cast_signed())
}

fn id_array(ids: impl Iterator<Item = u64>) -> String {
    let numbers = Vec::from_iter(ids.map(|id| id.cast_signed().to_string()));
    format!("'{{{}}}'::bigint[]", numbers.join(","))
}

fn text(text: &str) -> String {
    format!("convert_from({}, 'UTF8')", bytea(text.as_bytes()))
}

fn bytea(bytes: &[u8]) -> String {
    let mut hex = String::new();
    push_hex(&mut hex, bytes);
    format!("decode('{hex}', 'hex')")
}

fn hex_array<'a>(values: impl Iterator<Item = &'a [u8]>) -> String {
    let mut elements = String::new();
    for value in values {
        elements.push_str(if elements.is_empty() { "\"" } else { ",\"" });
        push_hex(&mut elements, value);
        elements.push('"');
    }
    format!("'{{{elements}}}'::text[]")
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    text.reserve(2 * bytes.len());
    for byte in bytes {
        text.push(char::from(DIGITS[usize::from(byte >> 4)]));
        text.push(char::from(DIGITS[usize::from(byte & 15)]));
    }
}
