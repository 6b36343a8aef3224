//! Makes the blocking calls to the store, one job at a time, so that the frame does not wait.

use std::{
    collections::VecDeque,
    sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    time::{Duration, Instant},
};

use bevy::{platform::cell::SyncCell, prelude::*};
use bevy_ambit::sharding::ServerId;
use bevy_ambit_store::{StoreError, cluster_support::Commit};

use super::{
    client::{Attempt, StoreClient},
    requests::{Requests, Snapshot},
};

/// Short against a lease, so that after an outage all servers are back before any is missed.
const RETRY_AFTER: Duration = Duration::from_millis(50);

enum Job {
    /// Stores a checkpoint, which has `lease` as the new lease, and then polls if there are requests.
    Store {
        commit: Commit,
        lease: Vec<u8>,
        requests: Option<Box<Requests>>,
    },
    Resign {
        healthy: Vec<ServerId>,
        time: Duration,
    },
}

pub(crate) enum Report {
    /// The store has failed. A commit will be tried again.
    Failing(StoreError),
    Fenced,
    /// The checkpoint is in the store.
    Stored,
    /// The job is over, and the worker can take another.
    Done(Option<Box<Snapshot>>),
}

/// Tries a job once, and gives it back if it must be tried again.
fn attempt(client: &mut StoreClient, job: Job, mut report: impl FnMut(Report)) -> Option<Job> {
    let outcome = match &job {
        Job::Store { commit, lease, .. } => client.store(commit, lease),
        Job::Resign { healthy, time } => client.resign(healthy, *time),
    };
    match (outcome, job) {
        (Err(error), job) => {
            report(Report::Failing(error));
            return Some(job);
        }
        (Ok(Attempt::Conflict), job) => return Some(job),
        (Ok(Attempt::Fenced), _) => report(Report::Fenced),
        (Ok(Attempt::Committed), Job::Resign { .. }) => report(Report::Done(None)),
        (Ok(Attempt::Committed), Job::Store { requests, .. }) => {
            report(Report::Stored);
            match requests.map_or(Ok(None), |requests| client.poll(*requests)) {
                Ok(snapshot) => report(Report::Done(snapshot.map(Box::new))),
                Err(error) => {
                    report(Report::Failing(error));
                    report(Report::Done(None));
                }
            }
        }
    }
    None
}

fn run_thread(mut client: StoreClient, jobs: Receiver<Job>, reports: Sender<Report>) {
    while let Ok(mut job) = jobs.recv() {
        while let Some(again) = attempt(&mut client, job, |report| _ = reports.send(report)) {
            if let Err(RecvTimeoutError::Disconnected) = jobs.recv_timeout(RETRY_AFTER) {
                return;
            }
            job = again;
        }
    }
    // The client goes before the channel closes, so that whoever waits for that can reopen the store.
    drop(client);
}

enum Executor {
    /// Works while it is polled, and reports at the next poll, as a thread would a frame later.
    Inline {
        client: Box<StoreClient>,
        job: Option<Job>,
        reports: VecDeque<Report>,
    },
    Thread {
        jobs: Sender<Job>,
        reports: Receiver<Report>,
    },
}

#[derive(Resource)]
pub(crate) struct Worker {
    executor: SyncCell<Executor>,
    /// Lets a test disconnect an inline worker from the store.
    pub is_stalled: bool,
    /// Lets a test hold back an inline worker's reports, while the store does the work.
    pub delays_reports: bool,
}

impl Worker {
    pub fn start(client: StoreClient, has_thread: bool) -> std::io::Result<Self> {
        let executor = if has_thread {
            let (jobs, job_receiver) = channel();
            let (report_sender, reports) = channel();
            std::thread::Builder::new()
                .name("ambit records".into())
                .spawn(move || run_thread(client, job_receiver, report_sender))?;
            Executor::Thread { jobs, reports }
        } else {
            Executor::Inline { client: Box::new(client), job: None, reports: VecDeque::new() }
        };
        Ok(Self { executor: SyncCell::new(executor), is_stalled: false, delays_reports: false })
    }

    fn submit(&mut self, new: Job) {
        match self.executor.get() {
            Executor::Inline { job, .. } => *job = Some(new),
            Executor::Thread { jobs, .. } => _ = jobs.send(new),
        }
    }

    /// Starts to store a checkpoint. The last job must be done.
    pub fn store(&mut self, commit: Commit, lease: Vec<u8>, requests: Option<Requests>) {
        self.submit(Job::Store { commit, lease, requests: requests.map(Box::new) });
    }

    pub fn take_reports(&mut self) -> Vec<Report> {
        match self.executor.get() {
            Executor::Thread { reports, .. } => reports.try_iter().collect(),
            Executor::Inline { client, job, reports } => {
                let ready =
                    if self.delays_reports { Vec::new() } else { reports.drain(..).collect() };
                if let Some(next) = job.take_if(|_| !self.is_stalled) {
                    *job = attempt(client, next, |report| reports.push_back(report));
                }
                ready
            }
        }
    }

    /// Blocks until the job is done or the deadline has passed. Returns whether the job is done.
    pub fn finish(&mut self, deadline: Instant) -> bool {
        while Instant::now() < deadline && !self.is_stalled && !self.delays_reports {
            for report in self.take_reports() {
                match report {
                    Report::Done(_) => return true,
                    Report::Fenced => return false,
                    Report::Failing(_) | Report::Stored => {}
                }
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        false
    }

    /// Ends this server's lease, and returns whether that was done by the deadline. The last job must
    /// be done.
    pub fn resign(mut self, healthy: Vec<ServerId>, time: Duration, deadline: Instant) -> bool {
        self.submit(Job::Resign { healthy, time });
        let is_done = self.finish(deadline);
        if is_done && let Executor::Thread { jobs, reports } = SyncCell::to_inner(self.executor) {
            // This waits for the thread to close the store.
            drop(jobs);
            _ = reports.recv();
        }
        is_done
    }
}
