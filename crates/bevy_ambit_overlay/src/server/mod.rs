//! The server's end of a [`ServerLink`]: it applies the overlay's edits and reports its own state.

#[cfg(feature = "cluster")]
mod cluster;

use std::sync::Arc;

use bevy::prelude::*;
use bevy_ambit::{
    Controls, NetIds, Pivots,
    inspect::Inspector,
    prelude::*,
    ticks::{Hitbox, Rewind, TickStats},
};

use crate::link::{
    Budgets, MasterPosition, PendingEdits, ServerEnd, ServerLink, ServerView, Subject,
};

/// More masters than this outside the zones would only be noise, and would slow the server.
const MAX_UNSEEN_MASTERS: usize = 2_000;

/// The systems that write a server's state to the link. The link's lock hides that from Bevy, so a
/// reader in the same app must be ordered by hand.
#[derive(SystemSet, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ReportSystems;

impl Plugin for ServerLink {
    fn build(&self, app: &mut App) {
        app.insert_resource(self.add_server()).add_systems(
            Last,
            (
                (apply_edits, report).chain().run_if(serving),
                withdraw.run_if(not(serving)),
                #[cfg(feature = "cluster")]
                cluster::report,
            )
                .chain()
                .in_set(ReportSystems),
        );
        #[cfg(feature = "cluster")]
        app.add_observer(cluster::report_handoff);
    }
}

/// Clears what a server that has stopped serving has left in the link.
fn withdraw(link: Res<ServerEnd>) {
    let mut state = link.state();
    state.take_edits(link.number);
    if state.home == link.number {
        state.view = None;
        state.stats = None;
    }
}

fn apply_edits(
    link: Res<ServerEnd>,
    mut pivots: Query<(Entity, &mut ConsistencyZones), With<Pivot>>,
    mut settings: ResMut<AmbitSettings>,
) {
    let PendingEdits { zones: edit, budgets } = link.state().take_edits(link.number);
    if let Some(budgets) = budgets {
        budgets.apply_to(&mut settings);
    }
    let Some(edit) = edit else { return };
    for (_, mut zones) in
        pivots.iter_mut().filter(|(pivot, _)| edit.pivot.is_none_or(|only| only == *pivot))
    {
        zones.set_if_neq(edit.zones.clone());
    }
}

/// Answers the overlay's request, if it is about a client of this server.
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
    (rewind, hitboxes, tick_stats): (Option<Rewind>, Query<&Hitbox>, Option<Res<TickStats>>),
    controls: Query<&Controls>,
) {
    let is_here = |subject: &mut Subject| match subject {
        Subject::Client(_) => true,
        Subject::OwnerOf(id) => ids.entity(*id).is_some_and(|entity| owners.contains(entity)),
    };
    let mut state = link.state();
    let request = state.request.take_if(is_here);
    if request.is_some() || state.home == link.number {
        state.home = link.number;
        state.stats = Some(stats.clone());
    }
    drop(state);
    let Some(request) = request else { return };
    let mut view = ServerView {
        clients: clients.iter().map(|(client, ..)| client).collect(),
        budgets: Budgets::of(&settings),
        tick_stats: tick_stats.as_deref().cloned(),
        ..default()
    };
    view.clients.sort_by_key(|client| client.index_u32());
    view.subject = match request {
        Subject::Client(chosen) => chosen
            .filter(|chosen| clients.contains(*chosen))
            .or_else(|| {
                clients.iter().find(|(_, is_local, _)| *is_local).map(|(client, ..)| client)
            })
            .or(view.clients.first().copied()),
        Subject::OwnerOf(id) => ids.entity(id).and_then(|entity| {
            let (controller, pivot) = owners.get(entity).ok()?;
            pivot.map(Pivot::client).or(controller.map(|controller| controller.0))
        }),
    };

    // A child's own position is relative, so it has no marker, and as a pivot is drawn at its root.
    let is_child = |entity| {
        places.get(entity).is_ok_and(|(_, parent)| {
            parent.is_some_and(|child_of| masters.contains(child_of.parent()))
        })
    };
    let locate = |mut entity| {
        while is_child(entity) {
            entity = places.get(entity).ok()?.1?.parent();
        }
        let ((motion, transform), _) = places.get(entity).ok()?;
        let translation = transform.map_or(Vec3::ZERO, |transform| transform.translation);
        Some(MasterPosition { translation, motion: motion.copied() })
    };
    if let Some((client, _, pivots)) = view.subject.and_then(|client| clients.get(client).ok()) {
        let pivots = pivots.into_iter().flat_map(|pivots| pivots.iter());
        view.pivots = pivots
            .filter_map(|pivot| Some((pivot, locate(pivot)?, zones.get(pivot).ok()?.clone())))
            .collect();
        view.standings = inspector.standings(client);
        view.congested_rate = inspector.congested_rate(client);
        if let Some((rewind, shooter)) =
            rewind.as_ref().zip(controls.get(client).ok().and_then(|all| all.iter().next()))
        {
            let with_hitbox = |(entity, transform)| (transform, hitboxes.get(entity).ok().copied());
            view.rewound = rewind.seen_by(shooter).iter().map(with_hitbox).collect();
        }
        for status in inspector.replicas(client) {
            let master = ids.entity(status.id).filter(|entity| !is_child(*entity));
            if let Some(position) = master.and_then(locate) {
                view.replicas.insert(status.id, (status, position));
            }
        }
    }
    let unseen =
        masters.iter().filter(|(entity, id)| !view.replicas.contains_key(id) && !is_child(*entity));
    view.unseen =
        unseen.filter_map(|(entity, _)| locate(entity)).take(MAX_UNSEEN_MASTERS).collect();
    link.state().view = Some(Arc::new(view));
}
