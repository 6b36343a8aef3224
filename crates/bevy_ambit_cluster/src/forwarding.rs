//! Carries the peer messages that `bevy_ambit` has queued: those of cross-server actions, and the game's.

use bevy::{ecs::system::SystemParam, prelude::*};
use bevy_ambit::sharding::{Recipient, ServerId, Shard};

use crate::{
    error::ClusterError,
    interest::Interest,
    membership::Membership,
    peers::{Outbox, Overflow},
    protocol::Message,
    subscriptions::Subscribers,
    this_server::ThisServer,
};

/// Finds the servers that a [`Recipient`] stands for.
#[derive(SystemParam)]
pub(crate) struct Router<'w> {
    this: Res<'w, ThisServer>,
    membership: Res<'w, Membership>,
    subscribers: Res<'w, Subscribers>,
    interest: Res<'w, Interest>,
}

impl Router<'_> {
    fn servers(&self, recipient: Recipient) -> Vec<ServerId> {
        let others = self.membership.map.running_except(self.this.id);
        let is_neighbour = |server: &ServerId| {
            self.subscribers.viewpoints_of(*server).next().is_some()
                || self.interest.reaches(*server)
        };
        match recipient {
            Recipient::One(server) | Recipient::Durably(server) => vec![server],
            Recipient::Neighbours => others.filter(is_neighbour).collect(),
            _ => others.collect(),
        }
    }
}

/// Forwards the messages of cross-server actions, and leaves the game's in the queue.
pub(crate) fn forward_actions(
    mut shard: ResMut<Shard>,
    router: Router,
    mut outbox: Outbox,
    mut commands: Commands,
) {
    for (recipient, message) in shard.take_outgoing(false) {
        forward(recipient, &Message::Forwarded(message), &router, &mut outbox, &mut commands);
    }
}

pub(crate) fn forward_all(
    mut shard: ResMut<Shard>,
    router: Router,
    mut outbox: Outbox,
    mut commands: Commands,
) {
    for (recipient, message) in shard.take_outgoing(true) {
        forward(recipient, &Message::Forwarded(message), &router, &mut outbox, &mut commands);
    }
}

/// For a server that is about to stop, and so cannot send anything again.
pub(crate) fn forward_all_durably(mut shard: ResMut<Shard>, router: Router, mut outbox: Outbox) {
    for (recipient, message) in shard.take_outgoing(true) {
        let message = Message::Forwarded(message);
        for server in router.servers(recipient) {
            outbox.send_durably(server, &message);
        }
    }
}

fn forward(
    recipient: Recipient,
    message: &Message,
    router: &Router,
    outbox: &mut Outbox,
    commands: &mut Commands,
) {
    if let Recipient::Durably(server) = recipient {
        outbox.send_durably(server, message);
        return;
    }
    for server in router.servers(recipient) {
        if let Err(Overflow { is_first: true }) = outbox.try_send(server, message) {
            ClusterError::Backlog { server }.report_later(commands);
        }
    }
}
