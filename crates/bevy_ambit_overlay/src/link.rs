//! Carries the server's state to the overlay and edits back, within one app or between two.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{
    NetIds, Pivots, Standing,
    inspect::{Inspector, ReplicaStatus},
    prelude::*,
};

use crate::budget::Rationing;

/// More masters than this outside the zones would only be noise, and would slow the server.
const MAX_UNSEEN_MASTERS: usize = 2_000;

/// Joins a client's overlay to a server `App` in the same process, such as one on another thread.
///
/// Add a clone to the server as a plugin, which needs no window, or to each server of a cluster. Give another to
/// [`AmbitOverlayPlugin::with_server`](crate::AmbitOverlayPlugin::with_server).
#[derive(Clone, Default)]
pub struct ServerLink(Arc<Mutex<Exchange>>);

#[derive(Resource, Deref)]
pub(crate) struct OverlayEnd(pub ServerLink);

#[derive(Resource, Deref)]
pub(crate) struct ServerEnd {
    #[deref]
    link: ServerLink,
    /// Its place among the link's servers.
    pub number: usize,
}

#[derive(Default)]
pub(crate) struct Exchange {
    /// Taken by the server as it answers, so a hidden overlay costs it nothing.
    pub request: Option<Subject>,
    pub view: Option<Arc<ServerView>>,
    pub stats: Option<AmbitStats>,
    /// The server that those two are from.
    pub home: usize,
    /// For each server, what it has yet to apply.
    orders: Vec<Orders>,
    #[cfg(feature = "cluster")]
    pub cluster: crate::cluster::Reports,
}

#[derive(Default)]
struct Orders {
    edit: Option<Edit>,
    rationing: Option<Rationing>,
}

impl Exchange {
    pub fn edit(&mut self, edit: Edit) {
        let concerned = self
            .orders
            .iter_mut()
            .enumerate()
            .filter(|it| edit.pivot.is_none() || it.0 == self.home);
        concerned.for_each(|(_, orders)| orders.edit = Some(edit.clone()));
    }

    /// The last that was given, until the server has applied it.
    pub fn rationing(&self) -> Option<Rationing> {
        self.orders.get(self.home)?.rationing
    }

    pub fn ration(&mut self, rationing: Rationing) {
        self.orders.iter_mut().for_each(|orders| orders.rationing = Some(rationing));
    }
}

/// Which client to report on.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    /// This one if it is still there; otherwise the host's own, or any.
    Client(Option<Entity>),
    /// The one that controls this entity, or sees from it.
    OwnerOf(NetId),
}

#[derive(Clone)]
pub(crate) struct Edit {
    /// `None` edits every pivot on every server.
    pub pivot: Option<Entity>,
    pub zones: ConsistencyZones,
}

/// All its entities are the server's.
#[derive(Default)]
pub(crate) struct ServerView {
    pub clients: Vec<Entity>,
    pub subject: Option<Entity>,
    pub pivots: Vec<(Entity, Whereabouts, ConsistencyZones)>,
    pub replicas: HashMap<NetId, (ReplicaStatus, Whereabouts)>,
    pub unseen: Vec<Whereabouts>,
    pub rationing: Rationing,
    pub standings: Vec<Standing>,
    pub congested_rate: Option<u64>,
}

/// Where a master is. The two apps' frames differ, so each reads the segment at its own time.
#[derive(Clone, Copy)]
pub(crate) struct Whereabouts(Vec3, Option<Motion>);

impl Whereabouts {
    pub fn at(self, now: Duration) -> Vec3 {
        self.1.map_or(self.0, |motion| motion.position_at(now))
    }
}

impl ServerLink {
    pub(crate) fn exchange(&self) -> MutexGuard<'_, Exchange> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Plugin for ServerLink {
    fn build(&self, app: &mut App) {
        let number = self.exchange().orders.len();
        self.exchange().orders.push(default());
        #[cfg(feature = "cluster")]
        app.add_plugins(crate::cluster::report);
        app.insert_resource(ServerEnd { link: self.clone(), number })
            .add_systems(Last, (apply_edit, report).chain().run_if(serving))
            .add_systems(Last, withdraw.run_if(not(serving)));
    }
}

fn withdraw(link: Res<ServerEnd>) {
    let exchange = &mut *link.exchange();
    exchange.orders[link.number] = default();
    if exchange.home == link.number {
        (exchange.view, exchange.stats) = (None, None);
    }
}

fn apply_edit(
    link: Res<ServerEnd>,
    mut pivots: Query<(Entity, &mut ConsistencyZones), With<Pivot>>,
    mut settings: ResMut<AmbitSettings>,
) {
    let Orders { edit, rationing } = std::mem::take(&mut link.exchange().orders[link.number]);
    if let Some(rationing) = rationing {
        rationing.apply_to(&mut settings);
    }
    let Some(edit) = edit else { return };
    for (_, mut zones) in
        pivots.iter_mut().filter(|(pivot, _)| edit.pivot.is_none_or(|only| only == *pivot))
    {
        zones.set_if_neq(edit.zones.clone());
    }
}

fn report(
    link: Res<ServerEnd>,
    inspector: Inspector,
    ids: Res<NetIds>,
    stats: Res<AmbitStats>,
    settings: Res<AmbitSettings>,
    clients: Query<(Entity, Has<LocalClient>, Option<&Pivots>), With<Client>>,
    owners: Query<AnyOf<(&ControlledBy, &Pivot)>>,
    zones: Query<&ConsistencyZones>,
    places: Query<(AnyOf<(&Motion, &Transform)>, Option<&ChildOf>)>,
    masters: Query<(Entity, &NetId), With<Replicated>>,
) {
    let is_here = |subject: &mut Subject| match subject {
        Subject::Client(_) => true,
        Subject::OwnerOf(id) => ids.entity(*id).is_some_and(|entity| owners.contains(entity)),
    };
    let mut exchange = link.exchange();
    let request = exchange.request.take_if(is_here);
    if request.is_some() || exchange.home == link.number {
        (exchange.home, exchange.stats) = (link.number, Some(stats.clone()));
    }
    drop(exchange);
    let Some(request) = request else { return };
    let mut view =
        ServerView { clients: clients.iter().map(|client| client.0).collect(), ..default() };
    view.rationing = Rationing::of(&settings);
    view.clients.sort_by_key(|client| client.index_u32());
    view.subject = match request {
        Subject::Client(chosen) => chosen
            .filter(|chosen| clients.contains(*chosen))
            .or_else(|| clients.iter().find(|client| client.1).map(|client| client.0))
            .or(view.clients.first().copied()),
        Subject::OwnerOf(id) => ids.entity(id).and_then(|entity| {
            let (controller, pivot) = owners.get(entity).ok()?;
            pivot.map(Pivot::client).or(controller.map(|controller| controller.0))
        }),
    };

    // A child's own position is relative, so it has no marker, and as a pivot is drawn at its root.
    let is_child = |entity| {
        places
            .get(entity)
            .is_ok_and(|(_, parent)| parent.is_some_and(|p| masters.contains(p.parent())))
    };
    let find = |mut entity| {
        while is_child(entity) {
            entity = places.get(entity).ok()?.1?.parent();
        }
        let ((motion, transform), _) = places.get(entity).ok()?;
        Some(Whereabouts(transform.map_or(Vec3::ZERO, |at| at.translation), motion.copied()))
    };
    if let Some((client, _, pivots)) = view.subject.and_then(|client| clients.get(client).ok()) {
        let pivots = pivots.into_iter().flat_map(|pivots| pivots.iter());
        view.pivots = pivots
            .filter_map(|pivot| Some((pivot, find(pivot)?, zones.get(pivot).ok()?.clone())))
            .collect();
        let located = |status: ReplicaStatus| {
            Some((
                status.id,
                (status, find(ids.entity(status.id).filter(|entity| !is_child(*entity))?)?),
            ))
        };
        (view.standings, view.congested_rate) =
            (inspector.standings(client), inspector.congested_rate(client));
        view.replicas = inspector.replicas(client).filter_map(located).collect();
    }
    let unseen =
        masters.iter().filter(|(entity, id)| !view.replicas.contains_key(id) && !is_child(*entity));
    view.unseen = unseen.filter_map(|(entity, _)| find(entity)).take(MAX_UNSEEN_MASTERS).collect();
    link.exchange().view = Some(Arc::new(view));
}
