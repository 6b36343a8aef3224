//! Keeps the frame from waiting for the store. It has one job at a time.

use std::{
    collections::VecDeque,
    sync::{
        Mutex, PoisonError,
        mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    },
    time::{Duration, Instant},
};

use bevy_ambit::border::ServerId;
use bevy_ambit_store::{StoreError, cluster_support::Commit};

use super::{Clerk, Errands, News};

/// Short against a lease, so that after an outage all servers are back before any is missed.
const RETRY_AFTER: Duration = Duration::from_millis(50);

pub(crate) enum Job {
    /// A cut, with the lease that it was sealed with.
    Store(Commit, Vec<u8>, Option<Box<Errands>>),
    Retire(Vec<ServerId>, Duration),
}

pub(crate) enum Report {
    /// It will be tried again.
    Failing(StoreError),
    Fenced,
    Stored,
    /// The job is over.
    Done(Option<Box<News>>),
}

/// Tries a job once, and gives it back if it must be tried again.
fn attempt(clerk: &mut Clerk, job: Job, mut report: impl FnMut(Report)) -> Option<Job> {
    let outcome = match &job {
        Job::Store(commit, lease, _) => clerk.store(commit, lease),
        Job::Retire(healthy, time) => {
            clerk.retire(healthy, *time).map(|is_done| is_done.then_some(true))
        }
    };
    match (outcome, job) {
        (Err(error), job) => {
            report(Report::Failing(error));
            return Some(job);
        }
        (Ok(None), job) => return Some(job),
        (Ok(Some(false)), _) => report(Report::Fenced),
        (Ok(Some(true)), Job::Retire(..)) => report(Report::Done(None)),
        (Ok(Some(true)), Job::Store(.., errands)) => {
            report(Report::Stored);
            let news = errands.map(|errands| clerk.run(*errands)).transpose();
            let news = news.map_err(|error| report(Report::Failing(error))).ok();
            report(Report::Done(news.flatten().flatten().map(Box::new)));
        }
    }
    None
}

enum Kind {
    /// It works while it is polled, and reports at the next poll, as a thread would a frame later.
    Inline(Box<Clerk>, Option<Job>, VecDeque<Report>),
    Thread(Sender<Job>, Receiver<Report>),
}

pub(crate) struct Worker {
    kind: Mutex<Kind>,
    /// Lets a test cut it off from the store.
    pub is_stalled: bool,
    /// Lets a test hold back its reports, while the store does the work.
    pub is_late: bool,
}

impl Worker {
    pub fn start(mut clerk: Clerk, has_thread: bool) -> std::io::Result<Self> {
        if !has_thread {
            return Ok(Self {
                kind: Mutex::new(Kind::Inline(Box::new(clerk), None, VecDeque::new())),
                is_stalled: false,
                is_late: false,
            });
        }
        let ((jobs, inbox), (outbox, reports)) = (channel(), channel());
        std::thread::Builder::new().name("ambit ledger".into()).spawn(move || {
            while let Ok(mut job) = inbox.recv() {
                while let Some(again) = attempt(&mut clerk, job, |report| _ = outbox.send(report)) {
                    if let Err(RecvTimeoutError::Disconnected) = inbox.recv_timeout(RETRY_AFTER) {
                        return;
                    }
                    job = again;
                }
            }
            // Before the channel closes, so that whoever waits for that can open the world again.
            drop(clerk);
        })?;
        Ok(Self {
            kind: Mutex::new(Kind::Thread(jobs, reports)),
            is_stalled: false,
            is_late: false,
        })
    }

    fn kind(&mut self) -> &mut Kind {
        self.kind.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    fn give(&mut self, job: Job) {
        match self.kind() {
            Kind::Inline(_, waiting, _) => *waiting = Some(job),
            Kind::Thread(jobs, _) => _ = jobs.send(job),
        }
    }

    /// Call it only when the last job is done.
    pub fn store(&mut self, commit: Commit, lease: Vec<u8>, errands: Option<Errands>) {
        self.give(Job::Store(commit, lease, errands.map(Box::new)));
    }

    pub fn poll(&mut self) -> Vec<Report> {
        let (is_stalled, is_late) = (self.is_stalled, self.is_late);
        match self.kind() {
            Kind::Thread(_, reports) => reports.try_iter().collect(),
            Kind::Inline(clerk, waiting, reports) => {
                let ready = if is_late { Vec::new() } else { reports.drain(..).collect() };
                if let Some(job) = waiting.take_if(|_| !is_stalled) {
                    *waiting = attempt(clerk, job, |report| reports.push_back(report));
                }
                ready
            }
        }
    }

    /// Waits for the job to be done, and returns whether it is.
    pub fn finish(&mut self, deadline: Instant) -> bool {
        while Instant::now() < deadline && !self.is_stalled && !self.is_late {
            for report in self.poll() {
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

    /// Leaves the cluster, if that can be done by the deadline. The last job must be done.
    pub fn retire(mut self, healthy: Vec<ServerId>, time: Duration, deadline: Instant) -> bool {
        self.give(Job::Retire(healthy, time));
        let is_done = self.finish(deadline);
        if let (true, Ok(Kind::Thread(jobs, reports))) = (is_done, self.kind.into_inner()) {
            drop(jobs);
            _ = reports.recv();
        }
        is_done
    }
}
