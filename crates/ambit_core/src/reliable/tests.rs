//! Two ends of a channel, on a link that loses, repeats and reorders.

use proptest::prelude::*;

use super::*;
use crate::{
    link::{FaultyLink, LinkConditions},
    wire::{
        MAX_MESSAGE_BYTES,
        bundle::{self, Bundler, Part},
        packet_buffer::PacketBuffer,
        renet::{Packet, RenetPacket},
    },
};

#[derive(Default)]
struct End {
    sender: Sender,
    receiver: Receiver,
    congestion: CongestionController,
    unsent: OutgoingMessages,
    received: Vec<Vec<u8>>,
}

impl End {
    fn receive(&mut self, datagram: &[u8], now: Duration) {
        for part in bundle::parts(datagram) {
            let Ok(Part::Renet(packet)) = part else { panic!("{part:?}") };
            let packet = Packet::open(packet).unwrap();
            let handled = if packet.sort == RenetPacket::Ack {
                self.sender.handle_ack(packet, &mut self.congestion, now)
            } else {
                self.receiver.handle_packet(packet, |message| self.received.push(message.into()))
            };
            handled.unwrap();
        }
    }

    fn send(&mut self, now: Duration) -> PacketBuffer<u64> {
        let mut datagrams = PacketBuffer::default();
        let out = &mut Bundler::new(&mut datagrams, 0);
        self.receiver.send_ack(out);
        if !self.unsent.is_empty() || self.sender.is_due(now) {
            self.sender.send(&mut self.unsent, &mut self.congestion, out, now);
        }
        datagrams
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..crate::wire::seeded() })]

    #[test]
    fn every_message_arrives_once_and_in_order(seed: u64, loss in 0.0..0.5_f32, round_trip in 0..900_u64) {
        let faults = LinkConditions::default()
            .with_round_trip(Duration::from_millis(round_trip))
            .with_jitter(Duration::from_millis(90))
            .with_loss(loss)
            .with_duplication(0.1);
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut ends = [End::default(), End::default()];
        let mut links = [FaultyLink::new(rng.u64(..)), FaultyLink::new(rng.u64(..))];
        let mut sent = [Vec::new(), Vec::new()];
        for frame in 0..10_000 {
            let now = Duration::from_millis(20 * frame);
            for side in 0..2 {
                for _ in 0..if frame < 200 { rng.usize(..4) } else { 0 } {
                    let message = vec![rng.u8(..); [1, 20, 20, MAX_MESSAGE_BYTES][rng.usize(..4)]];
                    sent[side].push(message.clone());
                    ends[side].unsent.push(&message);
                }
                for (_, datagram) in ends[side].send(now).iter() {
                    prop_assert!(datagram.len() < 1_230);
                    links[side].send(datagram.to_vec(), datagram.len(), &faults, now);
                }
                while let Some(datagram) = links[side].poll(now) {
                    ends[1 - side].receive(&datagram, now);
                }
            }
        }
        for side in 0..2 {
            prop_assert!(ends[1 - side].received == sent[side]);
            prop_assert!(!ends[side].sender.is_waiting());
        }
    }
}
