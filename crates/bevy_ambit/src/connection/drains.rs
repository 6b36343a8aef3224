//! An ended session's connections, while a socket of Ambit's own delivers their last messages.

use std::time::Duration;

use ambit_core::wire::{
    bundle::Bundler,
    fragment::Reassembler,
    messages::{Redirect, Welcome, WireMessage},
    packet_buffer::PacketBuffer,
};
use bevy_renet::renet::{RenetClient, RenetServer};

use super::{
    channels::Outbox,
    flush::{Flush, Flushes},
};
use crate::io::{drain::Drain, packets::THE_SERVER};

pub(crate) struct ServerDrain {
    pub renet: RenetServer,
    pub flushes: Flushes,
}

impl Drain for ServerDrain {
    fn is_waiting_for(&self, peer: u64) -> bool {
        self.flushes.contains_key(&peer)
    }

    fn receive(&mut self, peer: u64, packet: &[u8], now: Duration) {
        if let Some(flush) = self.flushes.get_mut(&peer) {
            flush.receive(packet, now);
        }
    }

    fn forget(&mut self, peer: u64) {
        self.flushes.remove(&peer);
    }

    fn send(&mut self, out: &mut PacketBuffer<u64>, now: Duration) {
        self.flushes.retain(|&peer, flush| {
            flush.send(&mut (&mut self.renet, peer), Bundler::new(out, peer), now)
        });
    }

    fn limit_silence(&mut self, patience: Duration) {
        for flush in self.flushes.values_mut() {
            flush.limit_silence(patience);
        }
    }
}

/// A move between a cluster's servers that was under way when the session ended. The connection
/// finishes it, since only the server that has the player can take the last messages.
pub(crate) struct UnfinishedHandoff {
    /// What waits for that server's welcome.
    pub held: Outbox,
    /// The hello for the next server, if the present connection is not to that one yet.
    pub next_hello: Option<Vec<u8>>,
    pub reassembler: Reassembler,
}

pub(crate) struct ClientDrain {
    pub renet: RenetClient,
    pub flush: Flush,
    pub handoff: Option<UnfinishedHandoff>,
    pub is_done: bool,
}

impl Drain for ClientDrain {
    fn is_waiting_for(&self, _: u64) -> bool {
        !self.is_done
    }

    fn receive(&mut self, _: u64, packet: &[u8], now: Duration) {
        self.flush.receive(packet, now);
    }

    fn forget(&mut self, _: u64) {
        self.is_done = true;
    }

    fn poll_switch(&mut self) -> bool {
        while let Some(handoff) = &mut self.handoff
            && let Some(chunk) = self.flush.unread.pop_front()
        {
            let Ok(Some(message)) = handoff.reassembler.push(&chunk) else { continue };
            let redirect = Redirect::decode(&message);
            if matches!(redirect, Ok(Redirect::Switch))
                && let Some(hello) = handoff.next_hello.take()
            {
                self.flush.start_over_with(&hello);
                return true;
            }
            if matches!(redirect, Ok(Redirect::Stay | Redirect::Prepare(_)))
                || Welcome::decode(&message).is_ok()
            {
                self.flush.append(std::mem::take(&mut handoff.held));
                self.handoff = None;
            }
        }
        false
    }

    fn send(&mut self, out: &mut PacketBuffer<u64>, now: Duration) {
        self.flush.expects_more = self.handoff.is_some();
        self.is_done = !self.flush.send(&mut self.renet, Bundler::new(out, THE_SERVER), now);
    }

    fn limit_silence(&mut self, patience: Duration) {
        self.flush.limit_silence(patience);
    }
}
