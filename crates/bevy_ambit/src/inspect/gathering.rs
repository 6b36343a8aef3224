//! Makes a server's report on one client.

use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    inspector::Inspector,
    view::{Budgets, MasterPosition, ServerView, Subject},
};
use crate::{
    AmbitSettings, Client, ConsistencyZones, ControlledBy, Controls, LocalClient, Motion, NetId,
    NetIds, Pivot, Pivots, PlayerId, Replicated,
    shared::hierarchy::walk_up,
    ticks::{Hitbox, Rewind, TickStats},
};

#[derive(SystemParam)]
pub struct ViewSource<'w, 's> {
    inspector: Inspector<'w, 's>,
    ids: Res<'w, NetIds>,
    settings: Res<'w, AmbitSettings>,
    clients: Query<'w, 's, (Entity, Has<LocalClient>, Option<&'static PlayerId>), With<Client>>,
    relations: Query<'w, 's, (Option<&'static Pivots>, Option<&'static Controls>)>,
    owners: Query<'w, 's, AnyOf<(&'static ControlledBy, &'static Pivot)>>,
    zones: Query<'w, 's, &'static ConsistencyZones>,
    places: Query<'w, 's, AnyOf<(&'static Motion, &'static Transform)>>,
    parents: Query<'w, 's, &'static ChildOf>,
    masters: Query<'w, 's, (Entity, &'static NetId), With<Replicated>>,
    rewind: Option<Rewind<'w, 's>>,
    hitboxes: Query<'w, 's, &'static Hitbox>,
    tick_stats: Option<Res<'w, TickStats>>,
}

impl ViewSource<'_, '_> {
    /// The client that `subject` means, if this server has it.
    pub fn client_for(&self, subject: Subject) -> Option<Entity> {
        match subject {
            Subject::Client(chosen) => {
                chosen.filter(|chosen| self.is_client(*chosen)).or_else(|| {
                    let clients = self.clients.iter();
                    Some(
                        clients
                            .min_by_key(|(client, is_local, _)| (!is_local, client.index_u32()))?
                            .0,
                    )
                })
            }
            Subject::OwnerOf(id) => {
                let (controller, pivot) = self.owners.get(self.ids.entity(id)?).ok()?;
                pivot.map(Pivot::client).or(controller.map(|controller| controller.0))
            }
        }
    }

    pub(super) fn is_client(&self, entity: Entity) -> bool {
        self.clients.contains(entity)
    }

    /// It has at most `most_unseen` of the masters that the client does not see.
    pub fn view(&self, subject: Option<Entity>, most_unseen: usize) -> ServerView {
        let mut view = ServerView {
            clients: self.clients.iter().map(|(client, _, id)| (client, id.copied())).collect(),
            subject,
            budgets: Budgets::of(&self.settings),
            tick_stats: self.tick_stats.as_deref().cloned(),
            ..default()
        };
        view.clients.sort_by_key(|(client, player)| (*player, client.index_u32()));
        if let Some(client) = subject {
            self.add_client(client, &mut view);
        }
        let unseen = self.masters.iter().filter(|(_, id)| !view.replicas.contains_key(id));
        view.unseen =
            unseen.filter_map(|(entity, _)| self.locate_root(entity)).take(most_unseen).collect();
        view
    }

    fn add_client(&self, client: Entity, view: &mut ServerView) {
        let Ok((pivots, controls)) = self.relations.get(client) else { return };
        view.pivots = (pivots.into_iter().flat_map(|pivots| pivots.iter()))
            .filter_map(|pivot| {
                // A child's own position is relative, so as a pivot it is drawn at its root.
                let root = walk_up(pivot, |child| self.parent_of(child)).last().unwrap_or(pivot);
                Some((pivot, self.locate_root(root)?, self.zones.get(pivot).ok()?.clone()))
            })
            .collect();
        view.standings = self.inspector.standings(client);
        view.congested_rate = self.inspector.congested_rate(client);
        if let Some(rewind) = &self.rewind
            && let Some(shooter) = controls.and_then(|all| all.iter().next())
        {
            let with_hitbox =
                |(entity, transform)| (transform, self.hitboxes.get(entity).ok().copied());
            view.rewound = rewind.seen_by(shooter).iter().map(with_hitbox).collect();
        }
        for status in self.inspector.replicas(client) {
            if let Some(position) =
                self.ids.entity(status.id).and_then(|master| self.locate_root(master))
            {
                view.replicas.insert(status.id, (status, position));
            }
        }
    }

    fn parent_of(&self, child: Entity) -> Option<Entity> {
        Some(self.parents.get(child).ok()?.parent()).filter(|parent| self.masters.contains(*parent))
    }

    /// `None` for a child of a master.
    fn locate_root(&self, entity: Entity) -> Option<MasterPosition> {
        let (motion, transform) =
            self.places.get(entity).ok().filter(|_| self.parent_of(entity).is_none())?;
        let translation = transform.map_or(Vec3::ZERO, |transform| transform.translation);
        Some(MasterPosition { translation, motion: motion.copied() })
    }
}
