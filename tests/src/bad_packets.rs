//! Bytes that no honest peer sends end that peer's connection, and nothing else.

use ambit_core::wire::{
    actions::ActionRequest,
    messages::{GameMessage, GrantedWrite, WireMessage},
};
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
    for packet in [
        slice_out_of_range,
        empty_reliable_message,
        unreliable(&[]),
        unreliable(&[200]),
        Vec::new(),
    ] {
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

/// A renet packet with one whole message on the reliable channel.
fn reliable(number: u16, message: &[u8]) -> Vec<u8> {
    let varint = |number: u16| (0x4000 | number).to_be_bytes();
    [&[0, 63, 0, 0, 1][..], &varint(number), &varint(message.len() as u16 + 1), &[0], message]
        .concat()
}

/// Bytes that are often a valid value of some type, and often an extreme one.
fn body(rng: &mut fastrand::Rng) -> Vec<u8> {
    let length = [0, 1, 2, 4, 6, 9, 12, 30][rng.usize(..8)];
    (0..length).map(|_| [0, 1, 3, 0x7f, 0xc0, 0xfc, 0xff, rng.u8(..)][rng.usize(..8)]).collect()
}

proptest! {
    #![proptest_config(seeded(60))]

    /// These get past the framing, and so reach actions, messages and grants.
    #[test]
    fn well_framed_nonsense_leaves_the_server_sound(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut sim = simulate();
        sim.tolerate_violations();
        let (bystander, other) = sim.player(perfect(), AURA);
        for _ in 0..4 {
            let (player, avatar) = sim.player(perfect(), AURA);
            let client = sim.client_entity(player);
            sim.set(avatar, Grant::to(client).of::<Motion>().of::<Pose>().of::<Target>());
            let own = ambit_core::NetId(sim.server().get::<NetId>(avatar).unwrap().to_bits());
            sim.hold(player);
            // Its hello was message 0.
            for number in 1..30 {
                let entities = (0..rng.usize(..3)).map(|_| ambit_core::NetId(rng.u64(..8))).collect();
                let (kind, body) = (rng.u16(..5), body(&mut rng));
                let message = match rng.u8(..8) {
                    0 => GameMessage { kind: kind / 4, entities, body }.encode(),
                    1..4 => ActionRequest { kind, time_ms: rng.u64(..), actor: own, seen: Vec::new(), entities, body }.encode(),
                    _ => {
                        let key = (own, ambit_core::Kind(rng.u16(3..12)));
                        GrantedWrite { key, epoch: rng.u64(..16), value: body }.encode()
                    }
                };
                sim.deliver_to_server(player, reliable(number, &message));
            }
            sim.run_round();
        }
        let world = sim.server();
        prop_assert!(world.query::<&Transform>().iter(world).all(|transform| transform.is_finite()));
        sim.set(other, Health(1));
        sim.run_round();
        prop_assert_eq!(sim.seen(bystander, other), Some(&Health(1)));
    }
}

#[test]
fn reliable_messages_far_ahead_of_the_rest_are_not_hoarded() {
    let (mut sim, player, _) = one_player(AURA);
    // Type, sequence, channel, message count, a message id of a million, length, one byte.
    sim.deliver_to_server(player, vec![0, 63, 0, 0, 1, 0x80, 0x0f, 0x42, 0x40, 1, 0]);
    sim.run_for(ms(100));
    assert!(heard(sim.server()).departures[0].to_string().contains("too far ahead"));
}
