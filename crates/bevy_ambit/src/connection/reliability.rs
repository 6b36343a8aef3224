//! One connection's two channels: in Ambit's own bundles, or through renet if the transport talks to that.

use std::time::Duration;

use ambit_core::{
    congestion::SharedCongestion,
    reliable::{self, Receiver, Sender},
    wire::{
        Malformed,
        bundle::{Bundler, Part},
        renet::{Packet, RenetPacket},
    },
};

use super::{
    channels::{Channel, Outbox},
    renet::Renet,
};

#[derive(Default)]
pub(crate) struct Reliability {
    /// Whether its packets pass through here. If not, its transport talks to renet directly.
    pub is_bundled: bool,
    /// The connection's one view of its link. A server shares it with the client's viewer.
    pub congestion: SharedCongestion,
    sender: Sender,
    receiver: Receiver,
    /// Acknowledgements that do not pass through here show only in what renet still holds.
    renet_holds_messages: bool,
}

impl Reliability {
    pub fn new(is_bundled: bool) -> Self {
        Self { is_bundled, ..Self::default() }
    }

    /// Takes a part of a datagram, and gives `deliver` the messages that can now be read. After an error, the connection
    /// must end.
    pub fn receive(
        &mut self,
        part: Part,
        now: Duration,
        mut deliver: impl FnMut(Channel, &[u8]),
    ) -> Result<(), Malformed> {
        let packet = match part {
            Part::Renet(packet) => Packet::open(packet)?,
            Part::Message(message) => {
                deliver(Channel::Unreliable, message);
                return Ok(());
            }
        };
        match packet.sort {
            RenetPacket::Reliable => {
                self.receiver.handle_packet(packet, |message| deliver(Channel::Reliable, message))
            }
            RenetPacket::Unreliable => packet.for_each_message(|_, message| {
                deliver(Channel::Unreliable, message);
                Ok(())
            }),
            RenetPacket::Ack => {
                self.receiver.handle_other_packet(&packet);
                self.sender.handle_ack(packet, &mut self.congestion.lock(), now)
            }
        }
    }

    /// Whether [`send`](Self::send) has anything to do, given an empty outbox.
    pub fn is_due(&self, now: Duration) -> bool {
        self.owes_ack() || self.is_timer_due(now)
    }

    pub fn owes_ack(&self) -> bool {
        self.receiver.owes_ack()
    }

    /// The same, but for an acknowledgement.
    pub fn is_timer_due(&self, now: Duration) -> bool {
        self.sender.is_due(now) || self.renet_holds_messages
    }

    /// Given an empty outbox, [`send`](Self::send) has nothing to do before this.
    pub fn next_due(&self) -> Duration {
        if self.owes_ack() || self.renet_holds_messages {
            return Duration::ZERO;
        }
        self.sender.next_timeout().unwrap_or(Duration::MAX)
    }

    /// Starts [fetching](ambit_core::cache) what it points to.
    pub fn prefetch(&self) {
        self.congestion.prefetch();
        self.sender.prefetch();
    }

    /// Whether the peer has acknowledged every reliable message that was put in `outbox`.
    pub fn is_flushed(&self, renet: &impl Renet, outbox: &Outbox) -> bool {
        let is_waiting =
            if self.is_bundled { self.sender.is_waiting() } else { renet.unacknowledged() > 0 };
        !outbox.has_reliable() && !is_waiting
    }

    /// About how much later than on an idle link a reliable message put in `outbox` would arrive.
    pub fn lag(&self, outbox: &Outbox, now: Duration) -> Duration {
        reliable::lag(&self.congestion.lock(), outbox.size(), now)
    }

    /// Sends what may go of `outbox`. Returns its size.
    pub fn send(
        &mut self,
        renet: &mut impl Renet,
        outbox: &mut Outbox,
        mut out: Bundler,
        now: Duration,
    ) -> usize {
        if !self.is_bundled {
            return self.send_through_renet(renet, outbox, now);
        }
        let mut bytes = 0;
        if outbox.has_reliable() || self.is_due(now) {
            bytes = self.sender.send(
                outbox.reliable_chunks(),
                &mut self.congestion.lock(),
                &mut out,
                now,
            );
            self.receiver.send_ack(&mut out);
        }
        outbox.drain_unreliable(|message| {
            bytes += message.len();
            out.add(Part::Message(message));
        });
        bytes
    }

    fn send_through_renet(
        &mut self,
        renet: &mut impl Renet,
        outbox: &mut Outbox,
        now: Duration,
    ) -> usize {
        let (mut congestion, mut bytes) = (self.congestion.lock(), 0);
        congestion.update_reliable(renet.unacknowledged(), now);
        while congestion.has_room_for_reliable()
            && let Some(chunk) = outbox.reliable_chunks().front().map(Vec::from)
        {
            outbox.reliable_chunks().pop();
            bytes += chunk.len();
            congestion.add_reliable(chunk.len());
            renet.send(Channel::Reliable, chunk);
        }
        self.renet_holds_messages = renet.unacknowledged() > 0;
        outbox.drain_unreliable(|message| {
            bytes += message.len();
            renet.send(Channel::Unreliable, message.to_vec());
        });
        bytes
    }
}
