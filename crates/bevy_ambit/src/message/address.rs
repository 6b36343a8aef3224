//! Finds the clients that a message from the server is for.

use std::sync::Arc;

use ambit_core::viewer::Presence;
use bevy::{ecs::system::SystemParam, prelude::*};

use super::{
    queue::{MessageQueue, NamedEntity, OutgoingMessage},
    types::To,
};
use crate::{
    replication::{
        components::{MasterRow, MasterTable},
        position::{layer_of, world_position},
        server::{
            despawns::Despawns,
            relevance::{Relevance, relevant_clients},
            view::{Arriving, ClientView, HolderIndex},
        },
        zones::{ConsistencyZones, Pivots},
    },
    shared::ids::NetId,
};

/// A message with its entities beside its body.
pub(crate) struct EncodedMessage {
    pub kind: u16,
    pub body: Vec<u8>,
    pub entities: Vec<Entity>,
    pub reliable: bool,
}

pub(crate) struct Addressed {
    pub to: To,
    pub message: EncodedMessage,
    /// Says which of those clients get it.
    pub wants: Box<dyn Fn(&World, Entity) -> bool + Send + Sync>,
}

#[derive(SystemParam)]
pub(crate) struct Recipients<'w, 's> {
    world: &'w World,
    masters: Res<'w, MasterTable>,
    relevance: Res<'w, Relevance>,
    holders: Res<'w, HolderIndex>,
    views: Query<'w, 's, &'static ClientView>,
    clients: Query<'w, 's, (Entity, Option<&'static Pivots>), With<MessageQueue>>,
    arriving: Query<'w, 's, Entity, With<Arriving>>,
}

/// Puts a message in the queues of those of this server's clients that it is for.
pub(crate) fn address_message(
    In(addressed): In<Addressed>,
    mut params: ParamSet<(Recipients, Query<&mut MessageQueue>)>,
) {
    let deliveries = params.p0().of(addressed);
    let mut queues = params.p1();
    for (message, clients) in deliveries {
        for client in clients {
            if let Ok(mut queue) = queues.get_mut(client) {
                queue.push(message.clone());
            }
        }
    }
}

impl Recipients<'_, '_> {
    fn of(
        &self,
        Addressed { to, message, wants }: Addressed,
    ) -> Vec<(Arc<OutgoingMessage>, Vec<Entity>)> {
        let EncodedMessage { kind, body, entities, reliable } = message;
        let subject = match to {
            To::Seeing(entity) => {
                let Some(subject) = name_entity(self.world, entity) else { return Vec::new() };
                Some(subject)
            }
            _ => None,
        };
        let is_subject_new =
            subject.is_some_and(|subject| match self.masters.despawned(subject.id) {
                Some(despawned) => despawned.was_new,
                None => self.masters.is_new(subject.row),
            });
        let entities = entities.into_iter().map(|entity| name_entity(self.world, entity)).collect();
        let message = OutgoingMessage {
            kind,
            body,
            entities,
            subject,
            is_sight_unknown: is_subject_new,
            round: self.masters.rounds(),
            reliable,
        };
        let known_subject = subject.filter(|_| !is_subject_new);
        let recipients = match (to, known_subject) {
            (To::Client(client), _) => vec![client],
            (_, Some(subject)) => self.seeing(subject),
            _ => self.among_all(to),
        };

        let mut deliveries = Vec::new();
        // Only its first round here will say what a client that has come from another server sees.
        if reliable && known_subject.is_some() {
            let arriving =
                Vec::from_iter(self.arriving.iter().filter(|client| !recipients.contains(client)));
            if !arriving.is_empty() {
                deliveries.push((
                    Arc::new(OutgoingMessage { is_sight_unknown: true, ..message.clone() }),
                    arriving,
                ));
            }
        }
        deliveries.push((Arc::new(message), recipients));
        for (_, clients) in &mut deliveries {
            clients.retain(|client| wants(self.world, *client));
        }
        deliveries
    }

    /// The clients that have this master in view, or had when it was despawned, in a repeatable order.
    fn seeing(&self, NamedEntity { row, id, .. }: NamedEntity) -> Vec<Entity> {
        let mut clients = match self.masters.despawned(id) {
            Some(despawned) => {
                let mut found = Vec::new();
                self.relevance
                    .regions(&self.views)
                    .find_for_despawn(&despawned.visibility, &mut found);
                found.sort_unstable();
                found.dedup();
                found.into_iter().map(|viewer| Entity::from_bits(viewer.0)).collect()
            }
            None => relevant_clients(&self.holders, [(row, id)]),
        };
        clients.retain(|client| {
            self.views
                .get(*client)
                .is_ok_and(|view| view.lock().presence(row, id) != Presence::Absent)
        });
        clients
    }

    fn among_all(&self, to: To) -> Vec<Entity> {
        let chosen = self.clients.iter().filter(|(client, pivots)| match to {
            To::AllExcept(excepted) => *client != excepted,
            To::Near(point, layer) => pivots
                .iter()
                .flat_map(|pivots| pivots.iter())
                .any(|pivot| sees(self.world, pivot, point, layer.0)),
            _ => true,
        });
        chosen.map(|(client, _)| client).collect()
    }
}

/// Names a master or a server's replica, even if it has just been despawned.
pub(crate) fn name_entity(world: &World, entity: Entity) -> Option<NamedEntity> {
    let (row, id) = match world.get::<MasterRow>(entity) {
        Some(master) => (master.row, *world.get::<NetId>(entity)?),
        None => world.resource::<Despawns>().name_of(entity)?,
    };
    Some(NamedEntity { entity, row, id: id.0 })
}

fn sees(world: &World, pivot: Entity, point: Vec3, layer: u32) -> bool {
    let zones = world.get::<ConsistencyZones>(pivot).zip(world_position(world, pivot));
    layer_of(world, pivot) == layer
        && zones.is_some_and(|(zones, centre)| zones.zone_at(point - centre).is_some())
}
