//! Sends each other server every change to the masters that its viewpoints reach.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{
    NetId, NetIds,
    durability::call,
    sharding::{self, DirtySet, Foreign, RemoteViewpoint, ServerId, Shard, Values, View},
};
use bevy_ambit_store::{Persistent, cluster_support::StoredComponents};

use crate::{
    membership::Membership,
    parents::RemoteParents,
    peers::{self, Peers},
    protocol::{Change, Message, OwnershipEpoch},
    replicas::Replicas,
    status::Cluster,
    this_server::ThisServer,
};

/// Another server, which has replicas of some of this one's masters.
#[derive(Default)]
pub(crate) struct Subscriber {
    /// Its viewpoints by their keys, each with when it was last updated.
    pub viewpoints: BTreeMap<u64, (RemoteViewpoint, Duration)>,
    /// Whether what it sees should be worked out before the next round.
    pub is_view_stale: bool,
    /// The masters that it has replicas of.
    sent: BTreeSet<NetId>,
    /// Those of them that it has asked for again.
    requested: BTreeSet<NetId>,
    /// Whether it has been too far behind to be sent changes, so that it needs everything afresh.
    has_missed_changes: bool,
    has_resources: bool,
}

#[derive(Resource, Default)]
pub(crate) struct Subscribers(BTreeMap<ServerId, Subscriber>);

impl Subscribers {
    pub fn subscribe(&mut self, server: ServerId) -> &mut Subscriber {
        self.0.entry(server).or_default()
    }

    pub fn forget(&mut self, server: ServerId) {
        self.0.remove(&server);
    }

    /// A server's viewpoints, each with when it was last updated.
    pub fn viewpoints_of(
        &self,
        server: ServerId,
    ) -> impl Iterator<Item = (RemoteViewpoint, Duration)> {
        let subscriber = self.0.get(&server);
        subscriber.into_iter().flat_map(|subscriber| subscriber.viewpoints.values().copied())
    }
}

/// The masters that have begun or ceased to be stored, which an action on their replicas must know.
#[derive(Resource, Default)]
pub(crate) struct PersistenceChanges(Vec<NetId>);

pub(crate) fn record_persistence_change<E: EntityEvent>(
    event: On<E, Persistent>,
    masters: Query<&NetId, Without<Foreign>>,
    _: If<Res<Cluster>>,
    mut changes: ResMut<PersistenceChanges>,
) {
    if let Ok(&id) = masters.get(event.event_target()) {
        changes.0.push(id);
    }
}

/// Tells the servers that see these masters that `to` has them now.
pub(crate) fn announce_handoff(world: &mut World, ids: &[NetId], to: ServerId) {
    let moved = |&id: &NetId| Change::Moved { id, to };
    let mut messages = Vec::new();
    for (&server, subscriber) in &mut world.resource_mut::<Subscribers>().0 {
        let seen = Vec::from_iter(ids.iter().filter(|id| subscriber.sent.remove(id)).map(moved));
        if !seen.is_empty() && server != to {
            messages.push((server, seen));
        }
    }
    // The handoff itself may come through the store, ahead of what was sent before it. This marks its
    // place in the stream.
    messages.push((to, ids.iter().map(moved).collect()));
    for (server, changes) in messages {
        peers::send(world, server, &Message::Changes(changes));
    }
}

/// What has happened to this server's masters in one frame.
struct FrameChanges {
    dirty: DirtySet,
    persistence_changes: Vec<NetId>,
    /// The replicas that are wrong, since their servers' writes to them were refused.
    corrections: Vec<(ServerId, NetId)>,
    /// Whether what every subscriber sees must be worked out again.
    updates_views: bool,
    leads: bool,
    /// Each master's changed values, which are encoded once however many servers see them.
    encoded: BTreeMap<NetId, Values>,
}

pub(crate) fn send_changes(world: &mut World) {
    let &ThisServer { id: me, follows_round, .. } = world.resource();
    let mut frame = FrameChanges {
        // One of the game's messages must not overtake a new master that it names.
        updates_views: follows_round || world.resource::<Shard>().has_game_messages(),
        dirty: call(world, DirtySet::take, ()),
        persistence_changes: std::mem::take(&mut world.resource_mut::<PersistenceChanges>().0),
        corrections: world.resource_mut::<Shard>().take_corrections(),
        leads: world.resource::<Membership>().leads(me),
        encoded: BTreeMap::new(),
    };
    let mut subscribers = std::mem::take(&mut world.resource_mut::<Subscribers>().0);
    let mut messages = Vec::new();
    for (&server, subscriber) in &mut subscribers {
        if world.resource::<Peers>().is_behind(server) {
            subscriber.has_missed_changes = true;
            continue;
        }
        let changes = subscriber.collect_changes(world, server, &mut frame);
        if !changes.is_empty() {
            messages.push((server, changes));
        }
    }
    world.resource_mut::<Subscribers>().0 = subscribers;
    let early_despawns = early_despawns(world, &frame.dirty);

    for (server, changes) in messages {
        peers::send_changes(world, server, changes);
    }
    if !early_despawns.is_empty() {
        let message = Message::Changes(early_despawns);
        for server in Vec::from_iter(world.resource::<Membership>().map.running_except(me)) {
            peers::send(world, server, &message);
        }
    }
}

/// The despawns of masters that have only just come here. Any server may have a replica of one from its
/// previous owner, without having been sent it by this server.
fn early_despawns(world: &World, dirty: &DirtySet) -> Vec<Change> {
    let replicas = world.resource::<Replicas>();
    let is_early = |id: &NetId| replicas.is_recently_acquired(*id) && is_despawned(world, *id);
    let ids = Vec::from_iter(dirty.ids().filter(is_early));
    let updates = ids.iter().filter_map(|id| final_update(world, *id));
    updates.chain(ids.iter().map(|&id| Change::Leave { id, is_despawned: true })).collect()
}

impl Subscriber {
    pub fn resend(&mut self, id: NetId) {
        // The master stays among the sent, since it may be on its way there already.
        if self.sent.contains(&id) {
            self.requested.insert(id);
        }
    }

    fn collect_changes(
        &mut self,
        world: &World,
        server: ServerId,
        frame: &mut FrameChanges,
    ) -> Vec<Change> {
        let dirty = &frame.dirty;
        let has_missed_changes = std::mem::take(&mut self.has_missed_changes);
        let touched = Vec::from_iter(dirty.ids().filter(|id| self.sent.contains(id)));

        // These masters are sent whole, not as updates.
        let mut whole = std::mem::take(&mut self.requested);
        whole.extend(touched.iter().filter(|id| dirty.is_reclassified(**id)));
        whole.extend(frame.corrections.iter().filter(|(to, _)| *to == server).map(|(_, id)| id));
        whole.extend(&frame.persistence_changes);
        if has_missed_changes {
            whole.extend(&self.sent);
        }
        whole.retain(|id| self.sent.contains(id));

        let mut changes = Vec::new();
        if std::mem::take(&mut self.is_view_stale) || frame.updates_views || !whole.is_empty() {
            self.update_view(world, &mut whole, &mut changes);
        }
        for id in touched.into_iter().filter(|id| self.sent.contains(id) && !whole.contains(id)) {
            let values =
                frame.encoded.entry(id).or_insert_with(|| Values::touched(world, id, dirty));
            if !values.is_empty() {
                let is_eager = dirty.is_eager(id);
                changes.push(Change::Update { id, values: values.clone(), is_eager });
            }
        }
        if frame.leads {
            let only_changed = self.has_resources && !has_missed_changes;
            let resources = sharding::resources(world, only_changed.then_some(dirty));
            if !resources.is_empty() {
                changes.push(Change::Resources(resources));
            }
        }
        self.has_resources = frame.leads;
        changes
    }

    /// Works out what the subscriber sees. Adds the masters that have come into view to `whole`, and
    /// then adds a change for each of `whole` and for each master that has left the view.
    fn update_view(
        &mut self,
        world: &World,
        whole: &mut BTreeSet<NetId>,
        changes: &mut Vec<Change>,
    ) {
        let viewpoints = self.viewpoints.values().map(|(viewpoint, _)| *viewpoint);
        let was_sent = |id| self.sent.contains(&id);
        let mut view = View::of(world, viewpoints, was_sent);
        // A master that is about to follow its parent to another server has no place in the world until
        // then, so it stays with the servers that see it.
        let is_seen = |master: &Entity| world.get::<NetId>(*master).is_some_and(|id| was_sent(*id));
        view.add(world, world.resource::<RemoteParents>().children.iter().copied().filter(is_seen));
        let View(seen) = view;

        whole.extend(seen.iter().filter(|id| !self.sent.contains(id)));
        let entering = seen.iter().filter(|id| whole.contains(id));
        changes.extend(entering.filter_map(|id| whole_master(world, *id)));
        let before = std::mem::replace(&mut self.sent, seen.into_iter().collect());
        let left = || before.difference(&self.sent).copied();
        // Final values go before any despawn, since a parent's despawn takes the children with it.
        let despawned = left().filter(|id| is_despawned(world, *id));
        changes.extend(despawned.filter_map(|id| final_update(world, id)));
        changes
            .extend(left().map(|id| Change::Leave { id, is_despawned: is_despawned(world, id) }));
    }
}

fn is_despawned(world: &World, id: NetId) -> bool {
    world.resource::<NetIds>().entity(id).is_none()
}

fn whole_master(world: &World, id: NetId) -> Option<Change> {
    let entity = world.resource::<NetIds>().entity(id)?;
    Some(Change::Enter {
        id,
        epoch: world.get::<OwnershipEpoch>(entity).copied().unwrap_or_default(),
        values: Values::all(world, entity),
        stored: StoredComponents::for_replica(world, entity),
    })
}

/// The values that a master had when it was despawned.
fn final_update(world: &World, id: NetId) -> Option<Change> {
    let values = sharding::final_values(world, id)?;
    Some(Change::Update { id, values, is_eager: false })
}
