//! A connection on which every call has a deadline.
//!
//! The driver's calls cannot be interrupted, and no TCP timeout ends one while the database's machine
//! is up and its process is paused. So a thread makes the calls, and is left behind if one takes too
//! long. It then finishes that call and closes the connection, which rolls back what is uncommitted.

use std::{
    error::Error,
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    },
    time::Duration,
};

use postgres::{
    Client, Config, NoTls, SimpleQueryMessage, error::SqlState,
    fallible_iterator::FallibleIterator, types::Type,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{error::Fault, format::Row};

/// How long to wait for a database that does not answer, unless the URL has a `connect_timeout`.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// With this many threads left behind, no more connections are made until one has ended.
const MAX_ABANDONED: usize = 8;
/// The slowest link, in bytes a second, that is not taken for a dead one.
const MIN_RATE: usize = 256 << 10;
/// A long read restarts its deadline each time that this much has come.
const REPLY_BYTES: usize = 64 << 10;

/// How much longer than a short message one of this length may take.
pub fn upload_time(bytes: usize) -> Duration {
    Duration::from_secs((bytes / MIN_RATE) as u64)
}

pub struct Connector {
    config: Config,
    tls: Option<MakeRustlsConnect>,
    timeout: Duration,
    /// Each running thread has a clone.
    threads: Arc<()>,
}

impl Connector {
    pub fn new(mut config: Config, tls: Option<MakeRustlsConnect>) -> Self {
        let timeout = config.get_connect_timeout().copied().unwrap_or(DEFAULT_TIMEOUT);
        config.connect_timeout(timeout);
        // These end a thread that was left waiting for a machine that has vanished.
        config.keepalives_idle(DEFAULT_TIMEOUT);
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(timeout);
        }
        Self { config, tls, timeout, threads: Arc::default() }
    }

    pub fn connect(&self) -> Result<Connection, Fault> {
        if Arc::strong_count(&self.threads) > MAX_ABANDONED {
            return Err(timed_out(self.timeout));
        }
        let (requests, inbox) = channel();
        let (outbox, replies) = channel();
        let config = self.config.clone();
        let tls = self.tls.clone();
        let running = self.threads.clone();
        let work = move || {
            let client = match tls {
                Some(tls) => config.connect(tls),
                None => config.connect(NoTls),
            };
            if let Err(fault) =
                client.map_err(fault).and_then(|client| serve(client, &inbox, &outbox))
            {
                _ = outbox.send(Err(fault));
            }
            drop(running);
        };
        let thread = std::thread::Builder::new().name("ambit postgres".into());
        thread.spawn(work).map_err(Fault::unavailable)?;

        let mut connection =
            Connection { requests, replies, timeout: self.timeout, is_abandoned: false };
        // The driver gives each host the whole timeout, and a name often has two addresses.
        let hosts = self.config.get_hosts().len().max(self.config.get_hostaddrs().len());
        connection.reply(self.timeout.saturating_mul(hosts as u32))?;
        Ok(connection)
    }
}

enum Request {
    Run(String),
    Select(String),
    Close,
}

enum Reply {
    /// Some of a query's rows. More replies follow.
    Rows(Vec<Row>),
    /// The call is over. It says whether no statement gave false.
    Done(bool),
}

/// After any error it must be dropped.
pub struct Connection {
    requests: Sender<Request>,
    replies: Receiver<Result<Reply, Fault>>,
    timeout: Duration,
    is_abandoned: bool,
}

impl Connection {
    /// Sends statements as one message. Returns false if any of them gives false.
    pub fn run(&mut self, statements: String) -> Result<bool, Fault> {
        let extra = upload_time(statements.len());
        self.run_slow(statements, extra)
    }

    /// Like [`run`](Self::run), for statements that may rightly take `extra` time.
    pub fn run_slow(&mut self, statements: String, extra: Duration) -> Result<bool, Fault> {
        // If the thread has ended, `reply` says so.
        _ = self.requests.send(Request::Run(statements));
        Ok(matches!(self.reply(extra)?, Reply::Done(true)))
    }

    /// Runs a query for the entity, the name and the bytes.
    pub fn select(&mut self, query: String) -> Result<Vec<Row>, Fault> {
        let extra = upload_time(query.len());
        _ = self.requests.send(Request::Select(query));
        let mut all = Vec::new();
        while let Reply::Rows(rows) = self.reply(extra)? {
            all.extend(rows);
        }
        Ok(all)
    }

    fn reply(&mut self, extra: Duration) -> Result<Reply, Fault> {
        let deadline = self.timeout.saturating_add(extra);
        match self.replies.recv_timeout(deadline) {
            Ok(reply) => reply,
            Err(RecvTimeoutError::Timeout) => {
                self.is_abandoned = true;
                Err(timed_out(deadline))
            }
            Err(RecvTimeoutError::Disconnected) => {
                Err(Fault::unavailable("its driver has crashed"))
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        _ = self.requests.send(Request::Close);
        if !self.is_abandoned {
            // Until the thread has closed the connection, so that the world can be opened again.
            _ = self.replies.recv_timeout(self.timeout);
        }
    }
}

fn serve(
    mut client: Client,
    requests: &Receiver<Request>,
    replies: &Sender<Result<Reply, Fault>>,
) -> Result<(), Fault> {
    let send = |reply| replies.send(Ok(reply)).map_err(|_| Fault::unavailable("nobody is waiting"));
    send(Reply::Done(true))?;
    loop {
        match requests.recv() {
            Ok(Request::Run(statements)) => {
                let results = client.simple_query(&statements).map_err(fault)?;
                send(Reply::Done(!results.iter().any(is_false)))?;
            }
            Ok(Request::Select(query)) => {
                let no_parameters: [(i64, Type); 0] = [];
                let mut results = client.query_typed_raw(&query, no_parameters).map_err(fault)?;
                let mut rows = Vec::new();
                let mut bytes = 0;
                while let Some(result) = results.next().map_err(fault)? {
                    let row = row(&result).map_err(Fault::damaged)?;
                    bytes += row.name.len() + row.bytes.len();
                    rows.push(row);
                    if bytes >= REPLY_BYTES {
                        send(Reply::Rows(std::mem::take(&mut rows)))?;
                        bytes = 0;
                    }
                }
                send(Reply::Rows(rows))?;
                send(Reply::Done(true))?;
            }
            Ok(Request::Close) | Err(_) => return Ok(()),
        }
    }
}

fn is_false(result: &SimpleQueryMessage) -> bool {
    matches!(result, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("f"))))
}

fn row(stored: &postgres::Row) -> Result<Row, postgres::Error> {
    Ok(Row {
        entity: stored.try_get::<_, i64>(0)?.cast_unsigned(),
        name: stored.try_get(1)?,
        bytes: stored.try_get(2)?,
    })
}

fn timed_out(waited: Duration) -> Fault {
    Fault::Unavailable(format!(
        "it has not answered in {waited:?} (check that it is running; if it is only slow, raise \
         `connect_timeout` in the URL)"
    ))
}

fn fault(error: postgres::Error) -> Fault {
    match (error.code(), error.source()) {
        (Some(&SqlState::LOCK_NOT_AVAILABLE), _) => Fault::Locked,
        (Some(&SqlState::UNDEFINED_COLUMN), Some(cause)) => Fault::damaged(cause),
        (_, Some(cause)) => Fault::Unavailable(format!("{error}: {cause}")),
        _ => Fault::unavailable(error),
    }
}
