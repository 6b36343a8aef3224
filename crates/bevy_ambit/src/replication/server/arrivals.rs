//! Sends a client that has come from another server its view at once, and not in the next round.
//!
//! It stays [`Arriving`] until that round, which also tells it of the despawns that it has missed.

use ambit_core::viewer::{Round, RoundScratch};
use bevy::prelude::*;

use super::{
    interest::{ClientRelations, Interests},
    publish::publish_dirty,
    view::{Arriving, ClientView, HolderIndex},
};
use crate::{
    connection::server::connection::ClientConnections,
    replication::zones::Budget,
    shared::{settings::AmbitSettings, systems::call},
};

/// The clients whose connections have just been admitted.
pub(super) type NewArrivals<'w, 's> = Query<'w, 's, Entity, (With<Arriving>, Added<ClientView>)>;

pub(super) fn send_first_views(world: &mut World, round: Round, clients: Vec<Entity>) {
    // Only a round can share that out.
    if world.resource::<AmbitSettings>().server_budget.is_some() {
        return;
    }
    publish_dirty(world);
    // This leaves out disabled pivots and masters.
    let packed =
        world.run_system_cached_with(pack, (round, clients)).expect("its data always exists");
    call(world, send, packed);
}

fn pack(
    In((round, clients)): In<(Round, Vec<Entity>)>,
    viewers: Query<(Entity, &ClientView, ClientRelations, Option<&Budget>)>,
    interests: Interests,
    settings: Res<AmbitSettings>,
) -> RoundScratch {
    let mut scratch = RoundScratch::default();
    for (client, view, relations, own_budget) in viewers.iter_many(clients) {
        let limit = own_budget.map(|budget| budget.0).or(settings.client_budget);
        interests.with(client, relations, |interest| {
            view.lock().pack_first_view(
                &interests.masters,
                &round,
                interest,
                limit,
                client.to_bits(),
                &mut scratch,
            );
        });
    }
    scratch
}

fn send(
    In(packed): In<RoundScratch>,
    mut holders: ResMut<HolderIndex>,
    mut connections: ClientConnections,
) {
    holders.apply(&packed.view_changes);
    for (client, packet) in packed.packets.iter() {
        if let Some(mut connection) = connections.get_mut(Entity::from_bits(client)) {
            connection.outbox.unreliable(packet);
        }
    }
}
