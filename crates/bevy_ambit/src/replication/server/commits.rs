//! Commits: exact values that go to clients at once, reliably and together, whatever their bounds.

use ambit_core::{
    Key, Write,
    masters::Row,
    snapshot::Audience,
    viewer::{CommitTarget, Presence},
    wire::{MAX_ENTITY_BYTES, actions::Commit, commit::CommitEncoder},
};
use bevy::{ecs::system::SystemParam, prelude::*};
use smallvec::SmallVec;

use super::{
    publish::publish_current,
    relevance::{Relevance, relevant_clients},
    sleep::{Asleep, Unseen},
    view::ClientView,
    withheld::Withheld,
};
use crate::{
    connection::{channels::Urgency, server::connection::ClientConnections},
    replication::{
        components::{ControlledBy, MasterRow, MasterTable},
        values::ValueSource,
    },
    shared::{
        hierarchy::walk_up,
        ids::NetIds,
        registry::{Registry, kinds::EXISTS},
        steps::as_step,
        systems::call,
    },
};

#[derive(Resource, Default)]
pub(crate) struct EagerWrites {
    /// The components of level medium or above that have been touched in this frame.
    pub keys: Vec<Key>,
    /// While the table of masters keeps a log, the masters that such actions have written.
    pub logged: Vec<ambit_core::NetId>,
}

#[derive(SystemParam)]
pub(crate) struct Commits<'w, 's> {
    pub connections: ClientConnections<'w, 's>,
    pub masters: Res<'w, MasterTable>,
    views: Query<'w, 's, &'static ClientView>,
    rows: Query<
        'w,
        's,
        (&'static MasterRow, Option<&'static ChildOf>, Option<&'static ControlledBy>),
    >,
    relevance: ResMut<'w, Relevance>,
    ids: Res<'w, NetIds>,
    registry: Res<'w, Registry>,
    encoder: Local<'s, CommitEncoder>,
}

impl Commits<'_, '_> {
    /// Every client that has in view an entity that `writes` name, and maybe others.
    pub fn onlookers(&self, writes: &[Write]) -> Vec<Entity> {
        let entities = writes.chunk_by(|a, b| a.key.0 == b.key.0);
        let rows = entities.filter_map(|writes| Some(self.find(writes[0].key.0)?.1));
        relevant_clients(&self.relevance, &self.masters, &self.views, rows)
    }

    /// Sends each of `clients` `commit`, with those of `writes` that it may see, unless that would say nothing.
    pub fn send(
        &mut self,
        clients: impl IntoIterator<Item = Entity>,
        commit: &Commit,
        writes: &[Write],
    ) {
        self.send_with(Urgency::Now, clients, commit, writes);
    }

    /// Like [`send`](Self::send), and says whether it may wait to share a datagram.
    pub fn send_with(
        &mut self,
        urgency: Urgency,
        clients: impl IntoIterator<Item = Entity>,
        commit: &Commit,
        writes: &[Write],
    ) {
        let targets = SmallVec::<[_; 4]>::from_iter(writes.iter().filter_map(|write| {
            let (entity, row) = self.find(write.key.0)?;
            Some((write, entity, self.target(row, write).with_record(commit.outcome.is_some())))
        }));
        let mut encoder = std::mem::take(&mut *self.encoder);
        let mut spawned = Vec::new();
        for client in clients {
            let Ok(view) = self.views.get(client) else { continue };
            let Some(connection) = view.connection else { continue };
            let mut viewer = view.lock();
            spawned.clear();
            if commit.outcome.is_some() {
                // In a pass of its own, since an entity's `ChildOf` sorts before its spawn.
                for (write, _, target) in targets.iter().filter(|(write, ..)| write.is_spawn()) {
                    spawned.extend(viewer.introduce(target.row(), write.key.0));
                    self.relevance.note_introduction(target.row(), client);
                }
            }
            encoder.start(commit, &spawned);
            let mut count = 0;
            for (write, entity, target) in &targets {
                if viewer
                    .include_in_next_commit(target, || self.controller_of(*entity) == Some(client))
                {
                    viewer.encode_write(target, write, &mut encoder);
                    count += 1;
                }
            }
            if commit.outcome.is_some() || commit.settles.is_some() || count > 0 {
                trace!(%client, writes = count, "commit sent");
                viewer.count_commit();
                if let Some(mut connection) = self.connections.by_entity(connection) {
                    connection.outbox.reliable_with(urgency, encoder.bytes());
                }
            }
        }
        *self.encoder = encoder;
    }

    fn target(&self, row: Row, write: &Write) -> CommitTarget {
        CommitTarget::new(
            &self.masters,
            row,
            write,
            self.registry.component(write.key.1).audience(),
        )
    }

    /// Brings a new master into the view of `client` ahead of the next round, unless it is there. `writes` are
    /// its values, of which the client gets those that it may see in `zone`.
    pub fn introduce(&mut self, client: Entity, zone: u8, mut commit: Commit, writes: &[Write]) {
        let Some(id) = writes.first().map(|write| write.key.0) else { return };
        let Some((view, (_, row))) = self.views.get(client).ok().zip(self.find(id)) else { return };
        let mut viewer = view.lock();
        if viewer.presence(row, id) != Presence::Absent {
            return;
        }
        let Some(introduced) = viewer.introduce(row, id) else { return };
        commit.spawned.push(introduced);
        self.relevance.note_introduction(row, client);
        for write in writes {
            let audience = self.registry.component(write.key.1).audience();
            let is_too_far = matches!(audience, Audience::InnerZones(count) if zone >= count);
            if !is_too_far && viewer.include_in_next_commit(&self.target(row, write), || false) {
                commit.writes.push(write.clone());
            }
        }
        viewer.count_commit();
        self.connections.send(client, &commit);
    }

    /// Whether `client` has this master in view, or is being sent it.
    pub fn is_in_view(&self, client: Entity, id: ambit_core::NetId) -> bool {
        let found = self.views.get(client).ok().zip(self.find(id));
        found.is_some_and(|(view, (_, row))| view.lock().presence(row, id) != Presence::Absent)
    }

    fn find(&self, id: ambit_core::NetId) -> Option<(Entity, Row)> {
        let entity = self.ids.find(id)?;
        Some((entity, self.rows.get(entity).ok()?.0.row))
    }

    fn controller_of(&self, entity: Entity) -> Option<Entity> {
        let parent_of = |child| self.rows.get(child).ok()?.1.map(ChildOf::parent);
        let lineage = std::iter::once(entity).chain(walk_up(entity, parent_of));
        lineage
            .map_while(|member| self.rows.get(member).ok())
            .find_map(|(.., controller)| Some(controller?.0))
    }
}

/// Publishes these keys as they are now. Returns their values, and the commit to put them in.
pub(crate) fn publish_for_commit(
    world: &mut World,
    keys: &[Key],
    only_changed: bool,
) -> (Commit, Vec<Write>) {
    let version = world.resource_mut::<MasterTable>().advance();
    let mut writes = Vec::new();
    for &key in keys.iter().filter(|key| key.1 != EXISTS) {
        let Some(entity) = world.resource::<NetIds>().find(key.0) else { continue };
        // Its later changes must be published too, since a lock on it goes by that.
        if world.get::<Unseen>(entity).is_some() {
            world.entity_mut(entity).remove::<Asleep>();
        }
        if publish_current(world, entity, key.1) || !only_changed {
            let known = Withheld::of(world, entity, key.1).cloned();
            writes
                .push(Write { key, value: known.unwrap_or_else(|| ValueSource::get(world, key)) });
        }
    }
    // What does not fit a commit follows with the next round.
    let mut size = 0;
    writes.retain(|write| {
        size += write.size();
        size <= MAX_ENTITY_BYTES
    });
    (Commit { version, ..default() }, writes)
}

/// Sends what systems have written to eager components in this frame, as one commit.
pub(crate) fn send_eager_writes(mut eager: ResMut<EagerWrites>, mut commands: Commands) {
    let mut keys = std::mem::take(&mut eager.keys);
    keys.sort_unstable();
    keys.dedup();
    commands.queue(as_step(move |world: &mut World| {
        let published = publish_for_commit(world, &keys, true);
        call(world, send_to_onlookers, published);
    }));
}

fn send_to_onlookers(In((commit, writes)): In<(Commit, Vec<Write>)>, mut commits: Commits) {
    if !writes.is_empty() {
        commits.send(commits.onlookers(&writes), &commit, &writes);
    }
}
