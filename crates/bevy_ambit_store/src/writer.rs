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
    backend::{Backend, disk::lock},
    error::Fault,
    format::{Batch, Row},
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
    pub fn start(mut backend: Box<dyn Backend>, mut header: Option<Row>) -> Result<Self, Fault> {
        if backend.attach()? != header {
            return Err(Fault::Locked);
        }
        let ((batches, inbox), (outbox, reports)) = (channel::<(Batch, Row)>(), channel());
        let work = move || {
            while let Ok((mut batch, next_header)) = inbox.recv() {
                batch.rows.push(next_header.clone());
                let allowed = [header.replace(next_header), header.clone()];
                let (mut result, mut wait) = (backend.commit(&batch), FIRST_RETRY);
                while result.is_err() {
                    _ = outbox.send(result);
                    if let Err(RecvTimeoutError::Disconnected) = inbox.recv_timeout(wait) {
                        return;
                    }
                    wait = (wait * 2).min(LONGEST_RETRY);
                    result = match backend.attach() {
                        // Another server has had the world, so this one's is out of date for good.
                        Ok(found) if !allowed.contains(&found) => {
                            drop(backend);
                            _ = outbox.send(Err(Fault::unavailable(
                                "another server has written to it, so restart this one",
                            )));
                            _ = inbox.recv();
                            return;
                        }
                        attached => attached.and_then(|_| backend.commit(&batch)),
                    };
                }
                _ = outbox.send(result);
            }
        };
        let thread = std::thread::Builder::new().name("ambit store".into()).spawn(work);
        Ok(Self {
            batches,
            reports: Mutex::new(reports),
            thread: thread.map_err(Fault::unavailable)?,
        })
    }

    /// Call it only after the last batch has been reported stored.
    pub fn send(&self, batch: Batch, header: Row) {
        // If the thread has died, `poll` says so.
        _ = self.batches.send((batch, header));
    }

    /// The result of the next try, if it comes within `patience`.
    pub fn poll(&self, patience: Duration) -> Option<Result<(), Fault>> {
        match lock(&self.reports).recv_timeout(patience) {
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
