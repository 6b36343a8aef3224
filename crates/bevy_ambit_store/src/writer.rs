//! The one thread that waits for the disk.
//!
//! It is given a batch only when it has finished the last. What changes meanwhile waits in the world
//! itself, so a slow disk gets fewer, larger commits, and no queue grows.

use std::{
    sync::{
        Mutex,
        mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    },
    thread::JoinHandle,
    time::Duration,
};

use crate::{
    backend::Backend,
    error::Fault,
    format::{Batch, Row},
    mutex::lock,
};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Writer {
    batches: Sender<(Batch, Row)>,
    /// The result of each try.
    reports: Mutex<Receiver<Result<(), Fault>>>,
    thread: JoinHandle<()>,
}

impl Writer {
    /// `header` is the one that was loaded.
    pub fn start(mut backend: Box<dyn Backend>, header: Option<Row>) -> Result<Self, Fault> {
        if backend.attach()? != header {
            return Err(Fault::Locked);
        }
        let (batches, inbox) = channel();
        let (outbox, reports) = channel();
        let thread = std::thread::Builder::new()
            .name("ambit store".into())
            .spawn(move || commit_batches(backend, header, &inbox, &outbox))
            .map_err(Fault::unavailable)?;
        Ok(Self { batches, reports: Mutex::new(reports), thread })
    }

    /// Call it only after the last batch has been reported stored.
    pub fn send(&self, batch: Batch, header: Row) {
        // If the thread has died, `poll` says so.
        _ = self.batches.send((batch, header));
    }

    /// The result of the next try, if it comes within `timeout`.
    pub fn poll(&self, timeout: Duration) -> Option<Result<(), Fault>> {
        match lock(&self.reports).recv_timeout(timeout) {
            Ok(report) => Some(report),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                Some(Err(Fault::unavailable("its writer has crashed")))
            }
        }
    }

    /// Waits for an idle writer to close the store, so that it can be opened again at once.
    pub fn finish(self) {
        drop(self.batches);
        _ = self.thread.join();
    }
}

/// The writer's thread. It retries each batch until that is stored, and reports every try.
fn commit_batches(
    mut backend: Box<dyn Backend>,
    mut header: Option<Row>,
    inbox: &Receiver<(Batch, Row)>,
    outbox: &Sender<Result<(), Fault>>,
) {
    while let Ok((mut batch, next_header)) = inbox.recv() {
        batch.rows.push(next_header.clone());
        // A commit that has failed may have been applied all the same.
        let own_headers = [header.replace(next_header), header.clone()];
        let mut result = backend.commit(&batch);
        let mut backoff = FIRST_RETRY;
        while result.is_err() {
            _ = outbox.send(result);
            if let Err(RecvTimeoutError::Disconnected) = inbox.recv_timeout(backoff) {
                return;
            }
            backoff = (backoff * 2).min(LONGEST_RETRY);
            result = match backend.attach() {
                // Another server has had the world, so this one's is out of date for good.
                Ok(found) if !own_headers.contains(&found) => {
                    drop(backend);
                    let cause = "another server has written to it, so restart this one";
                    // The failure before this has been reported already, and so this one would not be.
                    bevy::log::error!("the store will take no more commits: {cause}");
                    _ = outbox.send(Err(Fault::unavailable(cause)));
                    _ = inbox.recv();
                    return;
                }
                attached => attached.and_then(|_| backend.commit(&batch)),
            };
        }
        _ = outbox.send(result);
    }
}
