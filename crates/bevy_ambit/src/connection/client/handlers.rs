//! Where a layer registers the wire messages that it takes from the server.

use std::{collections::BTreeMap, hash::Hash, sync::Arc};

use ambit_core::wire::messages::WireMessage;
use bevy::{ecs::schedule::ScheduleLabel, prelude::*};

use crate::{
    connection::channels::Channel,
    shared::{role::DisconnectReason, systems::call},
};

/// Runs after a frame's handlers, in the same step, so that no request of the game's comes between. Each
/// layer applies there what its handlers have collected. A frame with no message skips it, unless a layer
/// has called [`ClientSession::apply_again`](super::session::ClientSession::apply_again).
#[derive(ScheduleLabel, Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ApplyReceived;

/// A message from the server.
pub(crate) struct Incoming<M> {
    pub message: M,
    pub channel: Channel,
}

/// An error ends the session.
pub(crate) type Handled = Result<(), DisconnectReason>;

#[derive(Clone)]
pub(crate) struct ServerMessageHandler {
    /// If so, a message that comes before the welcome is dropped if it is unreliable, and is otherwise an error.
    pub needs_welcome: bool,
    pub run: Arc<dyn Fn(&mut World, &[u8], Channel) -> Handled + Send + Sync>,
}

/// By tag.
#[derive(Resource, Default)]
pub(crate) struct ServerMessageHandlers(pub BTreeMap<u8, ServerMessageHandler>);

impl ServerMessageHandlers {
    fn add(&mut self, tag: u8, handler: ServerMessageHandler) {
        assert!(
            self.0.insert(tag, handler).is_none(),
            "two wire messages from the server have the tag {tag}"
        );
    }
}

fn decoding<M: WireMessage, Marker, S>(needs_welcome: bool, handler: S) -> ServerMessageHandler
where
    S: IntoSystem<In<Incoming<M>>, Handled, Marker> + Copy + Send + Sync + 'static,
{
    ServerMessageHandler {
        needs_welcome,
        run: Arc::new(move |world, bytes, channel| {
            let message = M::decode(bytes).map_err(DisconnectReason::malformed)?;
            call(world, handler, Incoming { message, channel })
        }),
    }
}

pub(crate) trait ServerMessageAppExt {
    /// Runs `handler` for each `M` from a server that has admitted this client. A frame's reliable messages come
    /// first, in order.
    fn handle_from_server<M: WireMessage, Marker, S>(&mut self, handler: S) -> &mut Self
    where
        S: IntoSystem<In<Incoming<M>>, Handled, Marker> + Copy + Send + Sync + 'static;

    /// The same, also before the welcome.
    fn handle_from_server_at_any_time<M: WireMessage, Marker, S>(
        &mut self,
        handler: S,
    ) -> &mut Self
    where
        S: IntoSystem<In<Incoming<M>>, Handled, Marker> + Copy + Send + Sync + 'static;

    /// For unreliable messages with a format of their own. `handler` gets them whole, with their tags.
    fn handle_bytes_from_server<Marker, S>(&mut self, tags: &[u8], handler: S) -> &mut Self
    where
        S: IntoSystem<InRef<'static, [u8]>, Handled, Marker> + Copy + Send + Sync + 'static;
}

impl ServerMessageAppExt for App {
    fn handle_from_server<M: WireMessage, Marker, S>(&mut self, handler: S) -> &mut Self
    where
        S: IntoSystem<In<Incoming<M>>, Handled, Marker> + Copy + Send + Sync + 'static,
    {
        self.world_mut()
            .resource_mut::<ServerMessageHandlers>()
            .add(M::TAG, decoding(true, handler));
        self
    }

    fn handle_from_server_at_any_time<M: WireMessage, Marker, S>(&mut self, handler: S) -> &mut Self
    where
        S: IntoSystem<In<Incoming<M>>, Handled, Marker> + Copy + Send + Sync + 'static,
    {
        self.world_mut()
            .resource_mut::<ServerMessageHandlers>()
            .add(M::TAG, decoding(false, handler));
        self
    }

    fn handle_bytes_from_server<Marker, S>(&mut self, tags: &[u8], handler: S) -> &mut Self
    where
        S: IntoSystem<InRef<'static, [u8]>, Handled, Marker> + Copy + Send + Sync + 'static,
    {
        let handler = ServerMessageHandler {
            needs_welcome: true,
            run: Arc::new(move |world, bytes, channel| match channel {
                Channel::Unreliable => call(world, handler, bytes),
                Channel::Reliable => {
                    Err(DisconnectReason::malformed("a message came on the wrong channel"))
                }
            }),
        };
        for &tag in tags {
            self.world_mut().resource_mut::<ServerMessageHandlers>().add(tag, handler.clone());
        }
        self
    }
}
