//! Bytes that no honest peer sends end that peer's connection, and nothing else.

use proptest::prelude::*;

use crate::{game::*, random_worlds::seeded};

/// A renet packet with one unreliable message of under 64 bytes.
fn unreliable(message: &[u8]) -> Vec<u8> {
    [&[1, 63, 1, 0, 1, message.len() as u8], message].concat()
}

#[test]
fn the_packets_that_renet_mishandles_end_only_their_senders_connection() {
    // Type, sequence, channel, message id, slice index, slice count, length, 1,200 bytes.
    let slice_out_of_range = [&[2, 63, 0, 9, 7, 2, 0x44, 0xb0][..], &[0; 1_200]].concat();
    // Type, sequence, channel, message count, message id, length.
    let empty_reliable_message = vec![0, 63, 0, 0, 1, 9, 0];
    for packet in [slice_out_of_range, empty_reliable_message, unreliable(&[200]), Vec::new()] {
        let (mut sim, sender, _) = one_player(AURA);
        let (bystander, avatar) = sim.player(perfect(), AURA);
        sim.deliver_to_server(sender, packet.clone());
        sim.set(avatar, Health(1));
        sim.run_for(ms(300));
        assert!(matches!(heard(sim.server()).departures[..], [DisconnectReason::Malformed(_)]));
        assert_eq!(sim.seen(bystander, avatar), Some(&Health(1)));

        sim.deliver(bystander, packet);
        sim.step();
        assert!(matches!(
            heard(sim.client(bystander)).endings[..],
            [DisconnectReason::Malformed(_)]
        ));
    }
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn damaged_packets_panic_neither_side(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut sim = Simulation::new(seed, game);
        sim.tolerate_violations();
        let (player, avatar) = sim.player(perfect(), AURA);
        let (bystander, other) = sim.player(perfect(), AURA);
        sim.hold(player);
        sim.server().spawn((Replicated, at(1.0), Label("text".into()), Drift(Vec3::X)));
        sim.submit(player, avatar, Glide(Vec3::X));
        sim.run_for(ms(300));

        for mut packet in sim.release(player) {
            let at = rng.usize(..packet.len());
            packet[at] = rng.u8(..);
            sim.deliver(player, packet);
            let noise: Vec<_> = (0..rng.usize(1..20)).map(|n| if n == 0 { rng.u8(..4) } else { rng.u8(..) }).collect();
            if rng.u8(..4) == 0 {
                sim.deliver_to_server(player, unreliable(&noise));
            }
            sim.step();
        }
        sim.set(other, Health(1));
        sim.run_round();
        prop_assert_eq!(sim.seen(bystander, other), Some(&Health(1)));
    }
}
