//! What the overlay shows in this frame, gathered from this app and from the server.

use std::{sync::Arc, time::Duration};

use bevy::prelude::*;
use bevy_ambit::{
    Bounds,
    inspect::{
        ReplicaStatus,
        overlay_support::{ServerView, Subject},
    },
    prelude::*,
};

use crate::link::OverlayEnd;

/// What the user has picked.
#[derive(Resource)]
pub(crate) struct Selection {
    pub client: Option<Entity>,
    pub selected: Option<NetId>,
    pub show_masters: bool,
}

impl Default for Selection {
    fn default() -> Self {
        Self { client: None, selected: None, show_masters: true }
    }
}

#[derive(Resource, Default)]
pub(crate) struct Scene {
    pub pivots: Vec<(Vec3, ConsistencyZones)>,
    pub markers: Vec<Marker>,
    pub server: Option<Arc<ServerView>>,
    /// Whether the user may choose which client is shown.
    pub shows_any_client: bool,
    pub may_tune: bool,
}

/// One replica.
pub(crate) struct Marker {
    pub id: NetId,
    pub position: Vec3,
    /// The index and the bounds of the innermost zone that holds it.
    pub zone: Option<(usize, Bounds)>,
    /// Its status and its master's position, if the server is in reach.
    pub on_server: Option<(ReplicaStatus, Vec3)>,
    /// On a client, the time since a change to it arrived.
    pub since_update: Option<Duration>,
}

impl Marker {
    pub fn zone_index(&self) -> Option<usize> {
        self.zone.map(|(index, _)| index)
    }
}

pub(crate) fn gather(
    mut scene: ResMut<Scene>,
    mut selection: ResMut<Selection>,
    link: Res<OverlayEnd>,
    role: Res<Role>,
    clock: Res<WorldClock>,
    own: Query<&NetId, (With<Replica>, Or<(With<Pivot>, With<Controlled>)>)>,
    pivots: Query<(&GlobalTransform, &ConsistencyZones), With<Replica>>,
    replicas: Query<(&NetId, &Replica, &GlobalTransform), Without<ChildOf>>,
) {
    let now = clock.now();
    let mut state = link.state();
    let shows_any_client = role.is_serving() || state.remote_access.is_some();
    state.request = match own.iter().next() {
        Some(id) => Some(Subject::OwnerOf(*id)),
        None => shows_any_client.then_some(Subject::Client(selection.client)),
    };
    let (server, may_tune) = (state.request.and(state.view.clone()), state.may_tune());
    drop(state);
    // This app's own replicas say nothing of another client's.
    let shows_sent = role.is_serving() || (shows_any_client && selection.client.is_some());

    let mut pivots: Vec<_> =
        pivots.iter().map(|(at, zones)| (at.translation(), zones.clone())).collect();
    if let Some(server) =
        server.as_ref().filter(|server| shows_sent || server.pivots.len() > pivots.len())
    {
        pivots =
            server.pivots.iter().map(|(_, place, zones)| (place.at(now), zones.clone())).collect();
    }
    let marker = |id: NetId, position: Vec3, since_update| {
        let on_server = server.as_ref().and_then(|server| server.replicas.get(&id));
        let holding = pivots.iter().filter_map(|(centre, zones)| {
            zones.zone_at(position - *centre).map(|index| (index, zones.zones()[index].bounds))
        });
        // Only the server knows an entity's class, and so which view holds it.
        let known = on_server.map(|(status, _)| (status.zone, status.bounds));
        let zone = known.or_else(|| holding.min_by_key(|(index, _)| *index));
        Marker {
            id,
            position,
            zone,
            on_server: on_server.map(|(status, place)| (*status, place.at(now))),
            since_update,
        }
    };
    let mut markers: Vec<_> = match &server {
        // The markers go where the client was told that the entities are.
        Some(server) if shows_sent => (server.replicas.iter())
            .map(|(id, (status, place))| {
                marker(
                    *id,
                    status.sent_motion.map_or(place.at(now), |sent| sent.position_at(now)),
                    None,
                )
            })
            .collect(),
        _ => (replicas.iter())
            .map(|(id, replica, at)| {
                marker(*id, at.translation(), Some(now.saturating_sub(replica.updated_at())))
            })
            .collect(),
    };
    markers.sort_by_key(|marker| marker.id);

    // Until the user picks one, show an entity whose bounds have something to do.
    if !markers.iter().any(|marker| Some(marker.id) == selection.selected) {
        let moves = |marker: &Marker| {
            marker
                .on_server
                .and_then(|(status, _)| status.sent_motion)
                .is_some_and(|sent| sent.velocity_at(now) != Vec3::ZERO)
        };
        let outermost = markers.iter().max_by_key(|marker| {
            (moves(marker) && marker.zone_index() > Some(0), marker.zone_index())
        });
        selection.selected =
            outermost.filter(|marker| marker.zone_index() > Some(0)).map(|marker| marker.id);
    }
    *scene = Scene { pivots, markers, server, shows_any_client, may_tune };
}
