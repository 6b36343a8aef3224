//! A client's UDP connection after its session has ended, until its last messages have arrived.

use std::time::Duration;

use ambit_core::{
    codec,
    wire::{
        bundle::Bundler,
        fragment::Reassembler,
        messages::{Redirect, ServerMessage},
        packet_buffer::PacketBuffer,
    },
};
use bevy_renet::renet::RenetClient;

use super::{
    Channel, Flush, Outbox, Standby, THE_SERVER, channels, port::PortContext, udp_client::UdpClient,
};

/// A move between a cluster's servers that was under way when the session ended. The connection
/// finishes it, since only the server that has the player can take the last messages.
pub(crate) struct UnfinishedHandoff {
    /// What waits for that server's welcome.
    pub held: Outbox,
    /// The connection to the next server, if it is not the present one yet, and the hello for it.
    pub next: Option<(Standby, Vec<u8>)>,
    pub joiner: Reassembler,
}

pub(super) struct EndedClient {
    pub client: UdpClient,
    pub renet: RenetClient,
    pub flush: Flush,
    pub handoff: Option<UnfinishedHandoff>,
    pub updated: Duration,
}

impl EndedClient {
    /// Runs one frame. Returns false once it has nothing more to do.
    pub fn linger(&mut self, context: &mut PortContext) -> bool {
        let now = context.now;
        let step = now.saturating_sub(std::mem::replace(&mut self.updated, now));
        self.renet.update(step);
        self.client
            .receive(context, step, |packet| self.flush.receive(&mut self.renet, packet, now));
        self.follow_handoff();
        self.flush.expects_more = self.handoff.is_some();
        let mut packets = PacketBuffer::default();
        let goes_on = self.flush.send(&mut self.renet, Bundler::new(&mut packets, THE_SERVER), now);
        for (_, packet) in packets.iter() {
            self.client.send(context, packet);
        }
        self.client.flush(context);
        goes_on && !self.client.netcode.is_disconnected()
    }

    fn follow_handoff(&mut self) {
        while let Some(handoff) = &mut self.handoff
            && let Some(chunk) = self.renet.receive_message(Channel::Reliable)
        {
            let Ok(Some(message)) = handoff.joiner.push(&chunk) else { continue };
            match codec::decode(&message) {
                Ok(ServerMessage::Redirect(Redirect::Switch)) => {
                    if let Some((standby, hello)) = handoff.next.take()
                        && let Some(next) = standby.into_client()
                    {
                        self.client = next;
                        self.renet = RenetClient::new(channels::config());
                        self.renet.set_connected();
                        self.flush.start_over_with(&hello);
                    }
                }
                Ok(
                    ServerMessage::Welcome(_)
                    | ServerMessage::Redirect(Redirect::Stay | Redirect::Prepare(_)),
                ) => {
                    self.flush.append(std::mem::take(&mut handoff.held));
                    self.handoff = None;
                }
                _ => {}
            }
        }
    }
}
