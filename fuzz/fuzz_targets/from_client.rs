//! Everything that a server decodes, with acknowledgements fed to a viewer in a changing world.
#![no_main]

use std::{collections::BTreeMap, time::Duration};

use ambit_core::{
    Kind, ViewerId, codec,
    masters::{Masters, Moment, Place},
    snapshot::Value,
    tick::{input::InputPacket, input_buffer::InputBuffer},
    viewer::{Interest, Round, RoundScratch, Viewer},
    wire::{
        ack::Ack,
        actions::{ActionRequest, Completion, TimedAction},
        bundle,
        manifest::Manifest,
        messages::{
            Answer, GameMessage, GrantedWrite, Hello, Introduction, Ping, Ready, WireMessage,
        },
    },
};

/// Stands for a game's action, with every shape that makes a decoder loop or recurse.
#[derive(serde::Deserialize)]
#[expect(dead_code, reason = "only its decoding matters")]
enum Awkward {
    Empty(Vec<()>),
    Text(String, char, f32, u128),
    Maybe(Option<Box<Awkward>>),
    Many { list: Vec<Awkward>, map: BTreeMap<(), Vec<Vec<()>>> },
}

libfuzzer_sys::fuzz_target!(|messages: Vec<(u8, &[u8])>| {
    let (mut masters, mut viewer) =
        (Masters::default(), Viewer::new(ViewerId(0), Default::default()));
    let mut rows = [(); 4].map(|()| masters.insert().0);
    let mut inputs = InputBuffer::default();
    let interval = Duration::from_millis(100);
    for (tick, (change, message)) in (0..64).zip(messages) {
        let now = interval * tick;
        _ = codec::decode::<Awkward>(message);
        if let Ok(introduction) = codec::decode::<Introduction>(message) {
            Manifest { components: vec!["A".into()], ..Default::default() }
                .difference(&introduction.manifest);
        }
        _ = (Hello::decode(message), Ping::decode(message), Ready::decode(message));
        _ = (ActionRequest::decode(message), Completion::decode(message), Answer::decode(message));
        _ = (GameMessage::decode(message), GrantedWrite::decode(message));
        bundle::parts(message).for_each(drop);
        _ = TimedAction::decode(message);
        if let Ok(packet) = InputPacket::decode(message) {
            _ = inputs.handle(packet);
        }
        inputs.take();
        inputs.take_status();
        if let Ok(Some(ack)) = Ack::decode(message) {
            viewer.handle_ack(&ack, now);
        }

        let parent = rows[0];
        let row = &mut rows[usize::from(change % 4)];
        if change & 4 != 0 {
            masters.remove(*row);
            *row = masters.insert().0;
        }
        masters
            .place(*row, if change & 8 != 0 { Place::ChildOf(parent) } else { Place::Everywhere });
        masters.touch(*row, Kind(0), Moment { time: now, tick: tick.into() });
        masters.advance();
        let value =
            Value { bytes: vec![change; usize::from(change >> 4) * 300].into(), ..Default::default() };
        masters.publish(*row, Kind(0), Some(value), now).unwrap();
        masters.begin_round(now);
        let round = Round { now, real_time: now, interval, settle: interval, ..Round::default() };
        let (outlook, mut desk) =
            (Interest { viewpoints: &[], owned: &[], allows: None }, RoundScratch::default());
        viewer.collect_jobs(&masters, &round, &outlook, None, &mut desk);
        viewer.pack(&masters, &round, &std::mem::take(&mut desk.jobs), 0, &mut desk);
    }
});
