//! Commits: exact values that go to clients at once, reliably and together, whatever their bounds.

use ambit_core::{
    Key, Version, Write,
    masters::Row,
    snapshot::Audience,
    viewer::{CommitTarget, Presence, Selection},
    wire::{MAX_ENTITY_BYTES, actions::Commit, commit::CommitEncoder},
};
use bevy::{ecs::system::SystemParam, prelude::*};
use smallvec::SmallVec;

use super::{
    publish::publish_current,
    sleep::{Asleep, Unseen},
    view::{ClientView, HolderIndex},
    withheld::Withheld,
};
use crate::{
    connection::{channels::Urgency, server::connection::ClientConnections},
    replication::{
        components::{ControlledBy, MasterRow, MasterTable, viewer_id},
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

type Rows<'w, 's> =
    Query<'w, 's, (&'static MasterRow, Option<&'static ChildOf>, Option<&'static ControlledBy>)>;

#[derive(SystemParam)]
pub(crate) struct Commits<'w, 's> {
    pub connections: ClientConnections<'w, 's>,
    pub masters: ResMut<'w, MasterTable>,
    views: Query<'w, 's, &'static mut ClientView>,
    rows: Rows<'w, 's>,
    holders: ResMut<'w, HolderIndex>,
    ids: Res<'w, NetIds>,
    registry: Res<'w, Registry>,
    encoder: Local<'s, CommitEncoder>,
    selection: Local<'s, Selection>,
}

impl Commits<'_, '_> {
    /// Every client that has in view an entity that `writes` name.
    #[cfg(feature = "durability")]
    pub fn onlookers(&self, writes: &[Write]) -> Vec<Entity> {
        let ids = writes.chunk_by(|a, b| a.key.0 == b.key.0).map(|writes| writes[0].key.0);
        super::relevance::relevant_clients(
            &self.holders,
            ids.filter_map(|id| Some((self.find(id)?.1, id))),
        )
    }

    /// Sends each of `clients` `commit`, with those of `writes` that it may see, unless that would say nothing.
    pub fn send(
        &mut self,
        clients: impl IntoIterator<Item = Entity>,
        commit: &Commit,
        writes: &[Write],
    ) {
        let targets = self.targets(writes, commit.outcome.is_some());
        let encoder = &mut *self.encoder;
        for client in clients {
            let Ok(view) = self.views.get_mut(client) else { continue };
            let Some(connection) = view.connection else { continue };
            let viewer = view.into_inner().viewer_mut();
            let mut spawned = Vec::new();
            if commit.outcome.is_some() {
                // In a pass of its own, since an entity's `ChildOf` sorts before its spawn.
                for (write, _, target) in targets.iter().filter(|(write, ..)| write.is_spawn()) {
                    if let Some(introduced) = viewer.introduce(target.row(), write.key.0) {
                        self.holders.insert(viewer_id(client), target.row(), write.key.0);
                        spawned.push(introduced);
                    }
                }
            }
            let included =
                SmallVec::<[_; 4]>::from_iter(targets.iter().filter(|(_, entity, target)| {
                    viewer.include_in_next_commit(target, || {
                        controller_in(&self.rows, *entity) == Some(client)
                    })
                }));
            if commit.outcome.is_none() && commit.settles.is_none() && included.is_empty() {
                continue;
            }
            let has_all = included.len() == writes.len();
            // A large value must be sent to become the next one's baseline.
            if commit.is_as_completed
                && has_all
                && !targets.iter().any(|(.., target)| target.is_large())
            {
                encoder.start(commit, &spawned);
            } else {
                encoder.start(&Commit { is_as_completed: false, ..commit.clone() }, &spawned);
                for (write, _, target) in &included {
                    viewer.encode_write(target, write, encoder);
                }
            }
            if commit.outcome.is_some() && has_all {
                let entities = included.chunk_by(|a, b| a.1 == b.1);
                for writes in
                    entities.filter(|writes| writes.iter().all(|(write, ..)| is_update(write)))
                {
                    viewer.spare_record(&self.masters, writes[0].2.row(), commit.version);
                }
            }
            trace!(%client, writes = included.len(), "commit sent");
            viewer.count_commits(1);
            if let Some(mut connection) = self.connections.by_entity(connection) {
                connection.outbox.commit(Urgency::Now, encoder);
            }
        }
    }

    /// Sends every client but one those of `writes` that it may see, as a commit of this version.
    pub fn send_to_onlookers(
        &mut self,
        urgency: Urgency,
        except: Option<Entity>,
        version: Version,
        writes: &[Write],
    ) {
        let (commit, targets) = (Commit { version, ..default() }, self.targets(writes, false));
        for (.., target) in targets.iter().filter(|(.., target)| target.is_shared()) {
            self.masters.note_commit(target.row());
        }
        let Self { connections, views, rows, holders, encoder, selection, .. } = self;
        // The writes that the encoder has, if they are the same for every viewer. In a crowd, most see them all.
        let mut encoded = SmallVec::<[u32; 16]>::new();
        let masters = targets.iter().map(|(write, _, target)| (target.row(), write.key.0));
        holders.select(masters, selection);
        let onlookers = || {
            selection
                .iter()
                .map(|(viewer, held)| (Entity::from_bits(viewer.0), held))
                .filter(|(client, _)| Some(*client) != except)
        };
        prefetch_onlookers(views, connections, onlookers().map(|(client, _)| client));
        for (client, held) in onlookers() {
            let Ok(view) = views.get_mut(client) else { continue };
            let Some(connection) = view.connection else { continue };
            let view = view.into_inner();
            if *encoded != *held {
                encoder.start(&commit, &[]);
                let (mut count, mut is_shared) = (0, true);
                for (write, entity, target) in held.iter().map(|nth| &targets[*nth as usize]) {
                    is_shared &= target.is_shared();
                    if target.is_shared() {
                        encoder.add(write);
                    } else if view.viewer_mut().include_in_next_commit(target, || {
                        controller_in(rows, *entity) == Some(client)
                    }) {
                        view.viewer_mut().encode_write(target, write, encoder);
                    } else {
                        continue;
                    }
                    count += 1;
                }
                encoded.clear();
                if is_shared {
                    encoded.extend_from_slice(held);
                } else if count == 0 {
                    continue;
                }
            }
            trace!(%client, "commit sent");
            view.count_commit();
            if let Some(mut connection) = connections.by_entity(connection) {
                connection.outbox.commit(urgency, encoder);
            }
        }
    }

    /// Those of `writes` whose masters exist. See [`CommitTarget::new`].
    fn targets<'a>(
        &self,
        writes: &'a [Write],
        needs_record: bool,
    ) -> SmallVec<[(&'a Write, Entity, CommitTarget); 4]> {
        let mut targets = SmallVec::new();
        for write in writes {
            if let Some((entity, row)) = self.find(write.key.0) {
                targets.push((write, entity, self.target(row, write, needs_record)));
            }
        }
        targets
    }

    fn target(&self, row: Row, write: &Write, needs_record: bool) -> CommitTarget {
        CommitTarget::new(
            &self.masters,
            row,
            write,
            self.registry.component(write.key.1).audience(),
            needs_record,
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
        self.holders.insert(viewer_id(client), row, id);
        for write in writes {
            let audience = self.registry.component(write.key.1).audience();
            let is_too_far = matches!(audience, Audience::InnerZones(count) if zone >= count);
            if !is_too_far
                && viewer.include_in_next_commit(&self.target(row, write, false), || false)
            {
                commit.writes.push(write.clone());
            }
        }
        viewer.count_commits(1);
        self.encoder.start(&commit, &[]);
        if let Some(mut connection) = self.connections.get_mut(client) {
            connection.outbox.commit(Urgency::Now, &self.encoder);
        }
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
}

/// [Fetches](ambit_core::cache) what a commit to each of a few clients reads. A crowd's is in the caches already, since
/// each of its actions goes to most of it.
fn prefetch_onlookers(
    views: &Query<&mut ClientView>,
    connections: &ClientConnections,
    clients: impl Iterator<Item = Entity>,
) {
    const FEW: usize = 48;
    let views = SmallVec::<[_; FEW]>::from_iter(views.iter_many(clients.take(FEW)));
    views.iter().for_each(|view| view.prefetch_head());
    let found = views.iter().filter_map(|view| view.connection);
    connections.prefetch_outboxes(SmallVec::<[_; FEW]>::from_iter(found).iter().copied());
}

fn controller_in(rows: &Rows, entity: Entity) -> Option<Entity> {
    let parent_of = |child| rows.get(child).ok()?.1.map(ChildOf::parent);
    let lineage = std::iter::once(entity).chain(walk_up(entity, parent_of));
    lineage
        .map_while(|member| rows.get(member).ok())
        .find_map(|(.., controller)| Some(controller?.0))
}

/// Whether it sets a component, and neither spawns nor removes anything.
fn is_update(write: &Write) -> bool {
    write.key.1 != EXISTS && write.value.is_some()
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
        commits.send_to_onlookers(Urgency::Now, None, commit.version, &writes);
    }
}
