use std::sync::Arc;

use fastrand::Rng;
use proptest::prelude::*;

use super::{
    diff::{diff, patch},
    *,
};
use crate::{snapshot::Value, wire::put_varint};

const SLOT: Slot = (1, Kind(9));

fn noise(rng: &mut Rng, length: usize, alphabet: u8) -> Vec<u8> {
    (0..length).map(|_| rng.u8(..=alphabet)).collect()
}

/// Replaces up to `most` bytes somewhere with up to as many others.
fn edit(rng: &mut Rng, bytes: &mut Vec<u8>, most: usize) {
    let at = rng.usize(..bytes.len());
    let (removed, added) = (rng.usize(..=most.min(bytes.len() - at)), rng.usize(..=most));
    bytes.splice(at..at + removed, noise(rng, added, u8::MAX));
}

fn value(bytes: &[u8]) -> Arc<Value> {
    Arc::new(Value { bytes: bytes.to_vec().into(), ..Value::default() })
}

#[test]
fn a_delta_is_about_the_size_of_the_change_wherever_that_is() {
    let rng = &mut Rng::with_seed(1);
    for nth in 0..600 {
        let (edits, most) = (rng.usize(1..4), [1, 5, 40, 500][nth % 4]);
        let old = noise(rng, 20_000, [3, u8::MAX][nth / 4 % 2]);
        let mut new = old.clone();
        (0..edits).for_each(|_| edit(rng, &mut new, most));
        let delta = diff(&old, &new).unwrap();
        assert_eq!(patch(&old, &delta).as_ref(), Ok(&new));
        assert!(delta.len() <= 4 + edits * (2 * most + 32), "{} in case {nth}", delta.len());
    }
    assert_eq!(diff(&noise(rng, 9_000, u8::MAX), &noise(rng, 9_000, u8::MAX)), None);
}

proptest! {
    #![proptest_config(crate::wire::seeded())]

    #[test]
    fn any_delta_gives_the_new_string(
        old in prop::collection::vec(0..2_u8, 0..300),
        new in prop::collection::vec(0..2_u8, 0..300),
    ) {
        if let Some(delta) = diff(&old, &new) {
            prop_assert_eq!(patch(&old, &delta), Ok(new));
        }
    }
}

#[test]
fn a_delta_cannot_reach_outside_its_baseline_or_make_a_huge_value() {
    let old = [7; 1_000];
    let copy_all_again = [1, 0xcf, 0x0f, 0xe8, 0x07];
    let huge = [&[0, 0xe8, 0x07][..], &copy_all_again.repeat(1_100)].concat();
    assert_eq!(patch(&old, &huge[..13]), Ok(vec![7; 3_000]));
    for bad in [&[0, 0xe9, 0x07][..], &[1, 1, 1], &[8, 1], &huge] {
        assert!(patch(&old, bad).is_err());
    }
}

/// Packets are lost, repeated and very late. One in fragments is acknowledged whether or not it could be read.
#[test]
fn a_stream_gives_right_values_in_bounded_memory_over_a_bad_link() {
    let limits = Limits { window: 64 << 10, spare_values: 1, is_ordered: false };
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        let (mut encoder, mut decoder) = (Encoder::new(limits), Decoder::new(limits));
        let mut masters = Vec::from_iter((0..12).map(|_| noise(rng, 1_000, u8::MAX)));
        let (mut link, mut whole_bytes, mut coded_bytes, mut dropped) = (Vec::new(), 0, 0, 0);
        for packet in 0..4_000 {
            let owner = rng.usize(..masters.len()).min(rng.usize(..masters.len()));
            edit(rng, &mut masters[owner], 2);
            let (slot, bytes) = ((owner as u64, Kind(9)), masters[owner].clone());
            let coded = encoder.encode(slot, &value(&bytes));
            let in_fragments = rng.u8(..20) == 0;
            encoder.finish(if in_fragments {
                Delivery::Fragments(packet)
            } else {
                Delivery::Packet(packet)
            });
            whole_bytes += bytes.len();
            coded_bytes += coded.as_ref().unwrap_or(&bytes).len();
            for _ in 0..if in_fragments { 1 } else { [0, 1, 1, 1, 1, 1, 2][rng.usize(..7)] } {
                let due = packet + if rng.u8(..30) == 0 { rng.u64(..200) } else { rng.u64(..4) };
                link.extend(
                    coded.clone().map(|it| (due, packet, in_fragments, slot, it, bytes.clone())),
                );
            }
            for (_, packet, in_fragments, slot, coded, bytes) in
                link.extract_if(.., |sent| sent.0 == packet)
            {
                let Some(decoded) = decoder.decode(slot, &coded).unwrap() else {
                    assert!(!in_fragments);
                    dropped += 1;
                    continue;
                };
                assert_eq!(decoded, bytes);
                if in_fragments || rng.u8(..8) > 0 {
                    encoder.acknowledge(slot.0, packet);
                }
            }
            assert!(encoder.held_bytes() as u64 <= limits.window);
            assert!(decoder.held_bytes() <= 2 * limits.window);
        }
        assert!(dropped > 0 && coded_bytes < whole_bytes / 2, "{dropped}, {coded_bytes}");
    }
}

#[test]
fn an_ordered_stream_is_always_readable_though_it_outruns_its_window() {
    let (rng, limits) = (&mut Rng::with_seed(1), Limits::COMMITS);
    let (mut encoder, mut decoder) = (Encoder::new(limits), Decoder::new(limits));
    let mut masters = Vec::from_iter((0..200).map(|_| noise(rng, 40_000, u8::MAX)));
    let mut deltas = 0;
    for _ in 0..2_000 {
        let owner = rng.usize(..masters.len());
        edit(rng, &mut masters[owner], 2);
        let slot = (owner as u64, Kind(9));
        let coded = encoder.encode(slot, &value(&masters[owner])).unwrap();
        encoder.finish(Delivery::Ordered);
        deltas += usize::from(coded.len() < 100);
        assert!(decoder.decode(slot, &coded).unwrap().as_ref() == Some(&masters[owner]));
        assert!(decoder.held_bytes() <= 2 * limits.window);
    }
    assert!((200..1_000).contains(&deltas), "{deltas}");
}

#[test]
fn values_that_all_claim_one_position_are_refused_before_they_fill_memory() {
    let mut decoder = Decoder::new(Limits::STATE_PACKETS);
    let coded = |position| {
        let mut coded = Vec::new();
        put_varint(&mut coded, position);
        coded.extend([0; 100_000]);
        coded
    };
    assert!((0..400).any(|position| decoder.decode(SLOT, &coded(position)).is_err()));
    let mut decoder = Decoder::new(Limits::STATE_PACKETS);
    assert!((0..400).all(|nth| decoder.decode(SLOT, &coded(nth * 100_000)).is_ok()));
}
