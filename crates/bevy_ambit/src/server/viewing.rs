//! The server's record of what one client has been sent.

use std::{
    ops::{Deref, DerefMut},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use ambit_core::{congestion::SharedCongestion, viewer::Viewer, wire::ack::Ack};
use bevy::prelude::*;
use smallvec::SmallVec;

use super::workers::BATCH;
use crate::registry::viewer_id;

struct Inner {
    /// The latest acknowledgement, and when it came. It is read when the viewer is next used, which
    /// is most often by a round: in parallel, and with the same memory at hand.
    unread: Option<(Ack, Duration)>,
    viewer: Viewer,
}

impl Inner {
    fn catch_up(&mut self) -> &mut Viewer {
        if let Some((ack, arrived)) = self.unread.take() {
            self.viewer.handle_ack(&ack, arrived);
        }
        &mut self.viewer
    }
}

/// On a client's entity where the masters are. The lock is never contended; it lets viewers run in
/// parallel while a game's vetoes read the whole world.
#[derive(Component)]
pub(crate) struct Viewing {
    /// `None` for a host's own player.
    pub connection: Option<Entity>,
    inner: Mutex<Inner>,
}

/// On a client that has come from another server, until its first round here says what it sees.
#[derive(Component)]
pub(crate) struct Arriving;

pub(crate) struct ViewerGuard<'a>(MutexGuard<'a, Inner>);

impl Deref for ViewerGuard<'_> {
    type Target = Viewer;

    fn deref(&self) -> &Viewer {
        &self.0.viewer
    }
}

impl DerefMut for ViewerGuard<'_> {
    fn deref_mut(&mut self) -> &mut Viewer {
        &mut self.0.viewer
    }
}

impl Viewing {
    pub fn new(client: Entity, connection: Option<Entity>, congestion: SharedCongestion) -> Self {
        Self {
            connection,
            inner: Mutex::new(Inner {
                unread: None,
                viewer: Viewer::new(viewer_id(client), congestion),
            }),
        }
    }

    pub fn lock(&self) -> ViewerGuard<'_> {
        let mut inner = self.inner.lock().unwrap_or_else(PoisonError::into_inner);
        inner.catch_up();
        ViewerGuard(inner)
    }

    /// Calls `work` on each of a batch in a round, after fetching their memory together.
    pub fn for_each<'a>(
        batch: impl Iterator<Item = &'a Self>,

        mut work: impl FnMut(usize, &mut Viewer),
    ) {
        let lock = |viewing: &'a Self| viewing.inner.lock().unwrap_or_else(PoisonError::into_inner);
        let mut batch: SmallVec<[_; BATCH]> = batch.map(lock).collect();
        Viewer::prefetch(batch.iter().map(|inner| &inner.viewer));
        batch.iter_mut().enumerate().for_each(|(nth, inner)| work(nth, inner.catch_up()));
    }

    pub fn note_ack(&mut self, ack: Ack, now: Duration) {
        let inner = self.inner.get_mut().unwrap_or_else(PoisonError::into_inner);
        inner.catch_up();
        inner.unread = Some((ack, now));
    }
}
