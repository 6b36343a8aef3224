//! A game's own messages, both ways.

pub(crate) mod address;
pub(crate) mod queue;
pub(crate) mod receive;
pub(crate) mod send;
pub(crate) mod types;

use bevy::prelude::*;

use self::{
    queue::{
        close_queue, deliver_messages, flush_at_despawn, flush_queues, open_queue, prepare_round,
    },
    receive::{
        UnreadMessages, keep_from_server, message_quota, read_from_server, receive_from_client,
    },
    types::MessageTypes,
};
use crate::{
    connection::{
        client::handlers::{ApplyReceived, ServerMessageAppExt},
        server::{ServerSystems, handlers::ClientMessageAppExt},
    },
    replication::{
        client::{departures::despawn_departed, updates::note_own_entities},
        server::round::round_triggered,
    },
    shared::{hooks::HookAppExt, schedule::Phase},
};

pub(crate) struct MessagePlugin;

impl Plugin for MessagePlugin {
    fn build(&self, app: &mut App) {
        app.init_resource::<MessageTypes>()
            .init_resource::<UnreadMessages>()
            .add_hook(open_queue)
            .add_hook(close_queue)
            .add_hook(flush_queues)
            .add_hook(prepare_round)
            .add_observer(flush_at_despawn)
            .handle_from_client(message_quota, receive_from_client)
            .handle_from_server(keep_from_server)
            .add_systems(
                ApplyReceived,
                read_from_server.after(despawn_departed).before(note_own_entities),
            )
            .add_systems(
                Phase::ServerSend,
                deliver_messages.after(round_triggered).in_set(ServerSystems::Produce),
            );
    }
}
