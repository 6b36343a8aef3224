//! The server's record of what one client has been sent.

use std::{
    ops::{Deref, DerefMut},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use ambit_core::{
    cache,
    congestion::SharedCongestion,
    viewer::{Holders, Viewer},
    wire::ack::Ack,
};
use bevy::{
    ecs::{lifecycle::HookContext, world::DeferredWorld},
    prelude::*,
};
use smallvec::SmallVec;

use super::workers::BATCH;
use crate::{
    connection::server::{
        connection::Connection,
        handlers::BatchedMessages,
        hooks::{SessionOpened, WentAway},
    },
    replication::components::viewer_id,
    shared::role::DisconnectReason,
};

#[repr(C)]
struct Inner {
    /// The commits that the viewer has yet to be told of. Counting an onlooker's here reads nothing of it.
    uncounted_commits: u64,
    /// The latest acknowledgement, and when it came. It is read when the viewer is next used, which
    /// is most often by a round: in parallel, and with the same memory at hand.
    unread: Option<(Ack, Duration)>,
    viewer: Viewer,
}

impl Inner {
    #[inline]
    fn count_commits(&mut self) -> &mut Viewer {
        self.viewer.count_commits(std::mem::take(&mut self.uncounted_commits));
        &mut self.viewer
    }

    fn catch_up(&mut self) -> &mut Viewer {
        self.count_commits();
        if let Some((ack, arrived)) = self.unread.take() {
            self.viewer.handle_ack(&ack, arrived);
        }
        &mut self.viewer
    }
}

/// On a client's entity where the masters are. The lock is never contended; it lets viewers run in
/// parallel while a game's vetoes read the whole world.
#[derive(Component)]
#[component(on_discard = forget_viewer)]
#[repr(C)]
pub(crate) struct ClientView {
    /// `None` for a host's own player.
    pub connection: Option<Entity>,
    /// See [`Viewer::locality`]. It is kept here, so that sorting by it takes no lock.
    locality: AtomicU32,
    inner: Mutex<Inner>,
}

/// The viewers that hold each master.
#[derive(Resource, Default, Deref, DerefMut)]
pub(crate) struct HolderIndex(Holders);

fn forget_viewer(mut world: DeferredWorld, HookContext { entity, .. }: HookContext) {
    if let Some(changes) = world.get::<ClientView>(entity).map(|view| view.lock().departure())
        && let Some(mut holders) = world.get_resource_mut::<HolderIndex>()
    {
        holders.remove(viewer_id(entity), changes);
    }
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

impl ClientView {
    pub fn new(client: Entity, connection: Option<Entity>, congestion: SharedCongestion) -> Self {
        Self {
            connection,
            locality: AtomicU32::new(0),
            inner: Mutex::new(Inner {
                uncounted_commits: 0,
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

    /// Calls `work` on each of a batch in a round, while it [fetches](cache) the memory of the next.
    pub fn for_each<'a>(
        batch: impl Iterator<Item = &'a Self> + Clone,
        mut work: impl FnMut(usize, &mut Viewer),
    ) {
        let lock = |view: &'a Self| {
            (&view.locality, view.inner.lock().unwrap_or_else(PoisonError::into_inner))
        };
        batch.clone().for_each(cache::prefetch);
        let mut batch: SmallVec<[_; BATCH]> = batch.map(lock).collect();
        for (_, inner) in &batch {
            inner.viewer.prefetch_connection();
        }
        for nth in 0..=batch.len() {
            if let Some((_, next)) = batch.get(nth) {
                next.viewer.prefetch_in_flight();
                next.viewer.prefetch_lists();
            }
            if let Some(nth) = nth.checked_sub(1) {
                let (locality, inner) = &mut batch[nth];
                work(nth, inner.catch_up());
                locality.store(inner.viewer.locality(), Ordering::Relaxed);
            }
        }
    }

    /// Starts [fetching](cache) its connection, its lock and what its viewer has yet to take, which come first.
    pub fn prefetch_head(&self) {
        let length = size_of::<Self>() - size_of::<Viewer>();
        cache::prefetch_bytes(std::ptr::from_ref(self).cast(), length);
    }

    /// Starts [fetching](cache) what a commit for the client's own master reads.
    pub fn prefetch_own(&self) {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner).viewer.prefetch_own();
    }

    pub fn locality(&self) -> u32 {
        self.locality.load(Ordering::Relaxed)
    }

    fn inner_mut(&mut self) -> &mut Inner {
        self.inner.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    /// Like [`lock`](Self::lock), for work to which the latest acknowledgement makes no difference.
    #[inline]
    pub fn viewer_mut(&mut self) -> &mut Viewer {
        self.inner_mut().count_commits()
    }

    /// Counts a commit that the caller is sending.
    #[inline]
    pub fn count_commit(&mut self) {
        self.inner_mut().uncounted_commits += 1;
    }

    pub fn note_ack(&mut self, ack: Ack, now: Duration) {
        let inner = self.inner_mut();
        match &mut inner.unread {
            // Between rounds, most tell only of more commits.
            Some((unread, _)) if unread.packets == ack.packets => {
                unread.commits = unread.commits.max(ack.commits)
            }
            _ => {
                inner.catch_up();
                inner.unread = Some((ack, now));
            }
        }
    }
}

pub(crate) fn open_view(
    InMut(opened): InMut<SessionOpened>,
    connections: Query<&Connection>,
    mut commands: Commands,
) {
    let connection = opened.connection.and_then(|connection| connections.get(connection).ok());
    let congestion = connection.map(Connection::congestion).unwrap_or_default();
    let mut client = commands.entity(opened.client);
    client.try_insert(ClientView::new(opened.client, opened.connection, congestion));
    if opened.is_inherited {
        client.try_insert(Arriving);
    }
}

pub(crate) fn close_view(InMut(WentAway(client)): InMut<WentAway>, mut commands: Commands) {
    commands.entity(*client).try_remove::<ClientView>();
}

pub(crate) fn receive_acks(
    batches: Res<BatchedMessages>,
    mut views: Query<&mut ClientView>,
    mut connections: Query<&mut Connection>,
    time: Res<Time<Real>>,
) {
    let acks = &batches.0[&ambit_core::wire::ack::TAG];
    for ((_, client), _) in acks.iter() {
        if let Ok(view) = views.get(client) {
            view.prefetch_head();
        }
    }
    for ((connection, client), message) in acks.iter() {
        match Ack::decode(message) {
            Ok(ack) => {
                if let Some(ack) = ack
                    && let Ok(mut view) = views.get_mut(client)
                    && view.connection == Some(connection)
                {
                    view.note_ack(ack, time.elapsed());
                }
            }
            Err(cause) => {
                if let Ok(mut connection) = connections.get_mut(connection) {
                    connection.fail(DisconnectReason::malformed(cause));
                }
            }
        }
    }
}
