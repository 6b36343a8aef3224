//! Keeps this server's replicas of the others' masters.

use std::{collections::BTreeMap, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    ControlledBy, Grant, NetId, NetIds, WorldClock,
    border::{self, Border, Foreign, ServerId, Values},
    disabling::including_disabled,
    journal::without_spawns,
};
use bevy_ambit_store::cluster_support::{StoredComponents, needed_stand_ins};
use serde::{Deserialize, Serialize};

use crate::{
    Cluster, ClusterError,
    node::Node,
    post::{self, Message},
};

/// How long a replica waits for word from its master's new server, after a handoff and after a death.
const HANDOFF_PATIENCE: Duration = Duration::from_secs(2);
const TAKEOVER_PATIENCE: Duration = Duration::from_secs(3);
/// Longer than a former server's word of a master can be on its way: it is fenced out before that,
/// unless the bus is down, and then what it has sent since arrives with it.
const REMEMBERED_GONE: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Grows each time that a master changes server, so that a former server's late word is known.
#[derive(
    Component, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize,
)]
#[component(clone_behavior = Ignore)]
pub(crate) struct Tenure(pub u64);

#[derive(Serialize, Deserialize)]
pub(crate) enum Change {
    Enter { id: NetId, tenure: Tenure, values: Values, baggage: StoredComponents },
    Update { id: NetId, values: Values, is_eager: bool },
    Leave { id: NetId, is_gone: bool },
    Moved { id: NetId, to: ServerId },
    Resources(Values),
}

#[derive(Default)]
pub(crate) struct Replicas {
    /// The masters that are known to be despawned, each with the world time at which that was heard.
    /// Only a takeover that undoes the despawn starts a later tenure.
    gone: BTreeMap<NetId, Duration>,
    /// How many of a server's handoffs of a master have come ahead of its stream of changes. Until that
    /// has caught up, what it says of the master is out of date.
    overtaken: BTreeMap<(ServerId, NetId), i32>,
    /// The masters that have just come here, with until when other servers wait to hear of them.
    just_come: BTreeMap<NetId, Duration>,
    /// Those whose masters' new servers have yet to speak of them, with how long they may wait.
    unclaimed: BTreeMap<NetId, Duration>,
    last_sweep: Duration,
}

/// The replicas that have been despawned in this frame, with their servers.
#[derive(Resource, Default)]
struct Despawned(Vec<(ServerId, NetId, Entity)>);

pub(crate) fn plugin(app: &mut App) {
    let note = |it: On<Despawn, Foreign>,
                replicas: Query<(&Foreign, &NetId)>,
                _: If<Res<Cluster>>,
                mut list: ResMut<Despawned>| {
        list.0.extend(replicas.get(it.entity).map(|(foreign, id)| (foreign.0, *id, it.entity)));
    };
    let warn = |it: On<Insert, (ControlledBy, Grant)>,
                replicas: Query<&Foreign>,
                mut commands: Commands| {
        if let Ok(&Foreign(server)) = replicas.get(it.entity) {
            let error = ClusterError::NotHere { entity: it.entity, server };
            commands.queue(|world: &mut World| error.report(world));
        }
    };
    app.init_resource::<Despawned>().add_observer(border::unload_linked_replicas);
    including_disabled(app.world_mut(), |world| {
        world.add_observer(note);
        world.add_observer(warn);
    });
}

/// Only a master's server can despawn it, so a replica that has been despawned here is asked for again.
pub(crate) fn ask_for_despawned(world: &mut World, node: &mut Node) {
    let mut lost = world.resource_mut::<Border>().take_lost();
    for (server, id, entity) in std::mem::take(&mut world.resource_mut::<Despawned>().0) {
        border::report_replica_write(world, entity, "Entity");
        lost.push((server, id));
    }
    for (server, id) in lost {
        post::send(world, node, server, &Message::Lost(id));
    }
}

impl Replicas {
    pub fn await_new_server(&mut self, id: NetId, now: Duration) {
        self.just_come.remove(&id);
        self.unclaimed.insert(id, now + HANDOFF_PATIENCE);
    }

    pub fn note_handoff(&mut self, from: ServerId, id: NetId) {
        self.count_overtaking(from, id, 1);
    }

    fn count_overtaking(&mut self, from: ServerId, id: NetId, step: i32) {
        let count = self.overtaken.remove(&(from, id)).unwrap_or(0) + step;
        if count != 0 {
            self.overtaken.insert((from, id), count);
        }
    }

    fn is_outdated(&self, from: ServerId, id: NetId, tenure: Tenure) -> bool {
        self.overtaken.get(&(from, id)).is_some_and(|count| *count > 0)
            || self.gone.get(&id).is_some_and(|heard| tenure <= Tenure::at(*heard))
    }

    pub fn has_just_come(&self, id: NetId) -> bool {
        self.just_come.contains_key(&id)
    }

    pub fn forget(&mut self, server: ServerId) {
        self.overtaken.retain(|(from, _), _| *from != server);
    }
}

impl Tenure {
    fn at(time: Duration) -> Self {
        Self(time.as_millis() as u64)
    }
}

/// Notes the replicas that this server's own actions have despawned.
fn note_despawns_by_actions(world: &mut World, node: &mut Node) {
    let now = world.resource::<WorldClock>().now();
    let despawned = world.resource_mut::<Border>().take_despawned();
    node.replicas.gone.extend(despawned.into_iter().map(|id| (id, now)));
}

/// These have just become masters here. Their last server's tenure was at most `after`.
pub(crate) fn begin_tenure(world: &mut World, node: &mut Node, masters: &[Entity], after: u64) {
    let tenure = Tenure::at(world.resource::<WorldClock>().now()).max(Tenure(after + 1));
    for entity in masters {
        let Ok(mut entity) = world.get_entity_mut(*entity) else { continue };
        if let Some(&id) = entity.insert(tenure).get::<NetId>() {
            node.replicas.unclaimed.remove(&id);
            node.replicas.just_come.insert(id, node.now + TAKEOVER_PATIENCE);
        }
    }
}

fn replica(world: &World, id: NetId, of: ServerId) -> Option<Entity> {
    world.resource::<NetIds>().entity(id).filter(|entity| world.get(*entity) == Some(&Foreign(of)))
}

pub(crate) fn apply(world: &mut World, node: &mut Node, from: ServerId, changes: Vec<Change>) {
    let is_leave = |change: &Change| matches!(change, Change::Leave { .. });
    let mut changes = changes.into_iter().peekable();
    while let Some(are_leaves) = changes.peek().map(is_leave) {
        let run = std::iter::from_fn(|| changes.next_if(|next| is_leave(next) == are_leaves));
        let run = Vec::from_iter(run);
        if are_leaves {
            // A leave may despawn masters here too, whose observers' spawns are real.
            apply_in_order(world, node, from, run);
        } else {
            // What the game's observers spawn for an entity, they have spawned on its own server already.
            without_spawns(world, |_, _| true, |world| apply_in_order(world, node, from, run));
        }
    }
}

fn apply_in_order(world: &mut World, node: &mut Node, from: ServerId, changes: Vec<Change>) {
    note_despawns_by_actions(world, node);
    // All are there before any gets its values, which may refer to the others.
    let mut embody = |change: &Change| {
        let &Change::Enter { id, tenure, .. } = change else { return None };
        let known = world.resource::<NetIds>().entity(id).and_then(|it| world.get::<Tenure>(it));
        if known.is_some_and(|known| *known > tenure) || node.replicas.is_outdated(from, id, tenure)
        {
            return None;
        }
        let entity = border::embody(world, id, from)?;
        world.entity_mut(entity).insert(tenure);
        Some(entity)
    };
    let entering = Vec::from_iter(changes.iter().map(&mut embody));
    for (change, entering) in changes.into_iter().zip(entering) {
        match change {
            Change::Enter { id, values, baggage, .. } => {
                let Some(entity) = entering else { continue };
                node.replicas.unclaimed.remove(&id);
                values.replace(world, entity);
                baggage.unpack(world, entity);
                Foreign::finish(world, entity);
            }
            Change::Update { id, values, is_eager } => {
                let Some(entity) = replica(world, id, from) else { continue };
                if is_eager {
                    values.hurry(world, id);
                }
                values.write(world, entity);
            }
            Change::Leave { id, is_gone: true } => {
                node.replicas.gone.insert(id, world.resource::<WorldClock>().now());
                // Its last server may not have said yet where it went.
                let entity = world.resource::<NetIds>().entity(id);
                if let Some(entity) = entity.filter(|it| world.get::<Foreign>(*it).is_some()) {
                    border::unload_replica(world, entity);
                }
            }
            Change::Leave { id, is_gone: false } => {
                if let Some(entity) = replica(world, id, from) {
                    border::let_go(world, entity);
                }
            }
            Change::Moved { id, to } if to == node.me => {
                node.replicas.count_overtaking(from, id, -1)
            }
            Change::Moved { id, to } => {
                if replica(world, id, from).is_some() {
                    border::embody(world, id, to);
                    node.replicas.await_new_server(id, node.now);
                }
            }
            Change::Resources(values) if !node.members.leads(node.me) => {
                values.write_resources(world)
            }
            Change::Resources(_) => {}
        }
    }
}

/// Keeps the replicas from a server that has gone, for as long as its heir may need.
pub(crate) fn orphan(world: &mut World, node: &mut Node, server: ServerId) {
    let orphans = Foreign::of(world, server).into_iter();
    node.replicas.unclaimed.extend(orphans.map(|id| (id, node.now + TAKEOVER_PATIENCE)));
}

pub(crate) fn expire(world: &mut World, node: &mut Node) {
    for (id, _) in
        Vec::from_iter(node.replicas.unclaimed.extract_if(.., |_, until| *until <= node.now))
    {
        world
            .resource::<NetIds>()
            .entity(id)
            .into_iter()
            .for_each(|entity| border::let_go(world, entity));
    }
    note_despawns_by_actions(world, node);
    if node.now >= node.replicas.last_sweep + SWEEP_INTERVAL {
        node.replicas.last_sweep = node.now;
        let now = world.resource::<WorldClock>().now();
        node.replicas.gone.retain(|_, heard| now < *heard + REMEMBERED_GONE);
        node.replicas.just_come.retain(|_, until| node.now < *until);
        let needed = needed_stand_ins(world);
        border::release_stand_ins(world, needed);
    }
    let count = |replicas: Query<(), With<Foreign>>| replicas.count() as u64;
    node.stats.replicas = world.run_system_cached(count).expect("it needs no resource");
}
