//! The server's record of what one client has been sent.

use std::{
    ops::{Deref, DerefMut},
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use ambit_core::{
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
#[component(on_discard = forget_viewer)]
pub(crate) struct ClientView {
    /// `None` for a host's own player.
    pub connection: Option<Entity>,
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

    /// Like [`lock`](Self::lock), for work to which the latest acknowledgement makes no difference.
    pub fn lock_unacknowledged(&self) -> ViewerGuard<'_> {
        ViewerGuard(self.inner.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Calls `work` on each of a batch in a round, after fetching their memory together.
    pub fn for_each<'a>(
        batch: impl Iterator<Item = &'a Self>,

        mut work: impl FnMut(usize, &mut Viewer),
    ) {
        let lock = |view: &'a Self| view.inner.lock().unwrap_or_else(PoisonError::into_inner);
        let mut batch: SmallVec<[_; BATCH]> = batch.map(lock).collect();
        Viewer::prefetch(batch.iter().map(|inner| &inner.viewer));
        for (nth, inner) in batch.iter_mut().enumerate() {
            work(nth, inner.catch_up());
        }
    }

    pub fn note_ack(&mut self, ack: Ack, now: Duration) {
        let inner = self.inner.get_mut().unwrap_or_else(PoisonError::into_inner);
        inner.catch_up();
        inner.unread = Some((ack, now));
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
    for ((connection, client), message) in batches.0[&ambit_core::wire::ack::TAG].iter() {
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
