//! Where a layer registers the wire messages that it takes from clients.

use std::collections::BTreeMap;

use ambit_core::{
    codec::CodecError,
    wire::{
        messages::{Hello, Ping, Ready, WireMessage},
        packet_buffer::PacketBuffer,
    },
};
use bevy::prelude::*;

use crate::{connection::channels::Channel, shared::systems::call};

/// What a message counts for, besides its bytes.
pub(crate) enum Quota {
    /// It may not come on this channel, or is too large.
    Forbidden,
    /// The server decides how many of these come, so it counts for nothing more.
    Solicited,
    /// It is one request of this size. An unreliable one that is over the rate is dropped. A reliable one goes
    /// to its handler if that `can_reject` it, and otherwise ends the connection.
    Request { size: usize, can_reject: bool },
}

/// A message from a client that has joined.
pub(crate) struct Request<M> {
    pub client: Entity,
    pub message: M,
    pub channel: Channel,
    pub is_within_rate: bool,
}

/// How a client has broken the protocol. It ends the connection.
pub(crate) struct Violation(pub String);

/// Runs a decoded message's handler, given the client and whether the message is within its rate.
pub(crate) type Handle =
    Box<dyn FnOnce(&mut World, Entity, bool) -> Result<(), Violation> + Send + Sync>;
type Decode = Box<dyn Fn(&[u8], Channel) -> Result<(Quota, Handle), CodecError> + Send + Sync>;

#[derive(Resource, Default)]
pub(crate) struct ClientMessageHandlers(BTreeMap<u8, Decode>);

impl ClientMessageHandlers {
    /// `None` if no layer takes messages with this tag.
    pub fn decode(
        &self,
        tag: u8,
        bytes: &[u8],
        channel: Channel,
    ) -> Option<Result<(Quota, Handle), CodecError>> {
        self.0.get(&tag).map(|decode| decode(bytes, channel))
    }
}

/// This frame's unreliable messages of the types that are too frequent to be handled one at a time, by
/// tag. Each is labelled with its connection and its client.
#[derive(Resource, Default)]
pub(crate) struct BatchedMessages(pub BTreeMap<u8, PacketBuffer<(Entity, Entity)>>);

/// The clients whose reliable messages are about to be handled, for a layer to [fetch](ambit_core::cache) what it keeps of them.
#[derive(Resource, Default)]
pub(crate) struct Requesters(pub Vec<Entity>);

pub(crate) trait ClientMessageAppExt {
    /// Runs `handler` for each `M` from a client, as a step, in the order of arrival.
    fn handle_from_client<M: WireMessage, Marker, S>(
        &mut self,
        quota: fn(&M, Channel) -> Quota,
        handler: S,
    ) -> &mut Self
    where
        S: IntoSystem<In<Request<M>>, Result<(), Violation>, Marker> + Copy + Send + Sync + 'static;

    /// Collects the unreliable messages with this tag in [`BatchedMessages`].
    fn batch_from_clients(&mut self, tag: u8) -> &mut Self;
}

impl ClientMessageAppExt for App {
    fn handle_from_client<M: WireMessage, Marker, S>(
        &mut self,
        quota: fn(&M, Channel) -> Quota,
        handler: S,
    ) -> &mut Self
    where
        S: IntoSystem<In<Request<M>>, Result<(), Violation>, Marker> + Copy + Send + Sync + 'static,
    {
        assert_tag_is_free(self.world(), M::TAG);
        let decode: Decode = Box::new(move |bytes, channel| {
            let message = M::decode(bytes)?;
            let quota = quota(&message, channel);
            let handle: Handle = Box::new(move |world, client, is_within_rate| {
                call(world, handler, Request { client, message, channel, is_within_rate })
            });
            Ok((quota, handle))
        });
        self.world_mut().resource_mut::<ClientMessageHandlers>().0.insert(M::TAG, decode);
        self
    }

    fn batch_from_clients(&mut self, tag: u8) -> &mut Self {
        assert_tag_is_free(self.world(), tag);
        self.world_mut().resource_mut::<BatchedMessages>().0.insert(tag, PacketBuffer::default());
        self
    }
}

fn assert_tag_is_free(world: &World, tag: u8) {
    let is_taken = [Hello::TAG, Ping::TAG, Ready::TAG].contains(&tag)
        || world.resource::<ClientMessageHandlers>().0.contains_key(&tag)
        || world.resource::<BatchedMessages>().0.contains_key(&tag);
    assert!(!is_taken, "two wire messages from clients have the tag {tag}");
}
