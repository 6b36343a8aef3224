//! Sends each other server every change to the masters that its pivots reach.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{
    NetId, NetIds,
    border::{self, Border, Foreign, RemoteViewpoint, ServerId, Touches, Values, View},
};
use bevy_ambit_store::{Persistent, cluster_support::StoredComponents};

use crate::{
    Cluster,
    node::Node,
    post::{self, Message},
    replicas::{Change, Tenure},
};

/// Past this much that a server has not acknowledged it is sent no changes, and later all afresh.
pub(crate) const MAX_BACKLOG_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Subscriber {
    /// Its pivots, each with when it was last told of.
    pub lookouts: BTreeMap<u64, (RemoteViewpoint, Duration)>,
    /// Whether what it sees should be worked out before the next round.
    pub is_outdated: bool,
    sent: BTreeSet<NetId>,
    /// Those of them that it has asked for again.
    lost: BTreeSet<NetId>,
    has_missed_changes: bool,
    has_resources: bool,
}

#[derive(Default)]
pub(crate) struct Streams(BTreeMap<ServerId, Subscriber>);

/// The masters that have begun or ceased to be stored, which an action on their replicas must know.
#[derive(Resource, Default)]
struct Restored(Vec<NetId>);

pub(crate) fn plugin(app: &mut App) {
    fn note<E: EntityEvent>(
        event: On<E, Persistent>,
        ids: Query<&NetId, Without<Foreign>>,
        _: If<Res<Cluster>>,
        mut list: ResMut<Restored>,
    ) {
        list.0.extend(ids.get(event.event_target()));
    }
    app.init_resource::<Restored>().add_observer(note::<Add>).add_observer(note::<Remove>);
}

impl Subscriber {
    pub fn resend(&mut self, id: NetId) {
        // It stays among the sent, since it may be on its way there already.
        if self.sent.contains(&id) {
            self.lost.insert(id);
        }
    }
}

impl Streams {
    pub fn subscribe(&mut self, server: ServerId) -> &mut Subscriber {
        self.0.entry(server).or_default()
    }

    pub fn forget(&mut self, server: ServerId) {
        self.0.remove(&server);
    }

    pub fn serves(&self, server: ServerId) -> bool {
        self.0.get(&server).is_some_and(|it| !it.lookouts.is_empty())
    }

    pub fn lookouts_of(
        &self,
        server: ServerId,
    ) -> impl Iterator<Item = (RemoteViewpoint, Duration)> {
        self.0.get(&server).into_iter().flat_map(|it| it.lookouts.values().copied())
    }
}

/// Tells those who see these masters that `to` has them now.
pub(crate) fn note_handoff(world: &World, node: &mut Node, ids: &[NetId], to: ServerId) {
    let moved = |&id: &NetId| Change::Moved { id, to };
    for server in Vec::from_iter(node.streams.0.keys().copied()) {
        let sent = &mut node.streams.subscribe(server).sent;
        let seen = Vec::from_iter(ids.iter().filter(|id| sent.remove(id)).map(moved));
        if !seen.is_empty() && server != to {
            post::send(world, node, server, &Message::Changes(seen));
        }
    }
    // The handoff itself may come through the store, ahead of what was sent before it.
    post::send(world, node, to, &Message::Changes(ids.iter().map(moved).collect()));
}

/// The masters `under_others` are about to follow their parents. Until then they have no place in the
/// world, and stay with the servers that see them.
pub(crate) fn send_changes(
    world: &mut World,
    node: &mut Node,
    follows_round: bool,
    under_others: &[Entity],
) {
    // A message must not overtake a new master that it names.
    let has_letters = world.resource::<Border>().has_letters();
    let touches = Touches::take(world);
    let restored = std::mem::take(&mut world.resource_mut::<Restored>().0);
    let corrections = world.resource_mut::<Border>().take_corrections();
    let (world, leads) = (&*world, node.members.leads(node.me));
    let entity = |id| world.resource::<NetIds>().entity(id);
    let enter = |id| {
        let entity = entity(id)?;
        let tenure = world.get::<Tenure>(entity).copied().unwrap_or_default();
        Some(Change::Enter {
            id,
            tenure,
            values: Values::all(world, entity),
            baggage: StoredComponents::for_replica(world, entity),
        })
    };
    let final_update = |id| {
        let values = bevy_ambit::despawns::final_values(world, id)?;
        Some(Change::Update { id, values, is_eager: false })
    };
    // Other servers may have these from their last one, and have yet to hear of them from this.
    let is_gone_soon = |id: &NetId| node.replicas.has_just_come(*id) && entity(*id).is_none();
    let gone_soon = Vec::from_iter(touches.ids().filter(is_gone_soon));
    // Encoded once, however many servers see it.
    let mut updates = BTreeMap::new();

    for server in Vec::from_iter(node.streams.0.keys().copied()) {
        let is_behind = node.post.backlog(server) > MAX_BACKLOG_BYTES;
        let Subscriber { lookouts, is_outdated, sent, lost, has_missed_changes, has_resources } =
            node.streams.subscribe(server);
        let has_missed_changes = std::mem::replace(has_missed_changes, is_behind);
        if is_behind {
            continue;
        }
        let touched = Vec::from_iter(touches.ids().filter(|id| sent.contains(id)));
        let wrong = corrections.iter().filter(|it| it.0 == server).map(|it| it.1);
        let mut whole = BTreeSet::from_iter(
            touched.iter().copied().filter(|id| touches.is_refiled(*id)).chain(wrong),
        );
        whole.extend(restored.iter().chain(sent.iter().filter(|_| has_missed_changes)));
        whole.append(lost);
        whole.retain(|id| sent.contains(id));

        let mut changes = Vec::new();
        if std::mem::take(is_outdated) || follows_round || has_letters || !whole.is_empty() {
            let (lookouts, had) = (lookouts.values().map(|it| it.0), |id| sent.contains(&id));
            let mut view = View::of(world, lookouts, had);
            let is_seen = |master: &Entity| world.get::<NetId>(*master).is_some_and(|id| had(*id));
            view.add(world, under_others.iter().copied().filter(is_seen));
            let View(seen) = view;
            whole.extend(seen.iter().filter(|id| !sent.contains(id)));
            changes.extend(seen.iter().filter(|id| whole.contains(id)).filter_map(|id| enter(*id)));
            let before = std::mem::replace(sent, seen.into_iter().collect());
            // Before any despawn, since a parent's takes the children with it.
            let despawned = before.difference(sent).filter(|id| entity(**id).is_none());
            changes.extend(despawned.filter_map(|id| final_update(*id)));
            changes.extend(
                before
                    .difference(sent)
                    .map(|&id| Change::Leave { id, is_gone: entity(id).is_none() }),
            );
        }
        for id in touched.into_iter().filter(|id| sent.contains(id) && !whole.contains(id)) {
            let values = updates.entry(id).or_insert_with(|| Values::touched(world, id, &touches));
            changes.extend((!values.is_empty()).then(|| Change::Update {
                id,
                values: values.clone(),
                is_eager: touches.is_eager(id),
            }));
        }
        let had_resources = std::mem::replace(has_resources, leads) && !has_missed_changes;
        let resources = leads.then(|| border::resources(world, had_resources.then_some(&touches)));
        changes.extend(resources.filter(|it| !it.is_empty()).map(Change::Resources));
        if !changes.is_empty() {
            post::send(world, node, server, &Message::Changes(changes));
        }
    }
    if !gone_soon.is_empty() {
        let updates = gone_soon.iter().filter_map(|id| final_update(*id));
        let leaves = gone_soon.iter().map(|&id| Change::Leave { id, is_gone: true });
        let message = Message::Changes(updates.chain(leaves).collect());
        for server in Vec::from_iter(node.members.map.running().filter(|it| *it != node.me)) {
            post::send(world, node, server, &message);
        }
    }
}
