//! Everything that a client decodes.
#![no_main]

use std::time::Duration;

use ambit_core::{
    clock::ClockSync,
    codec,
    inbox::Inbox,
    motion::Segment,
    pose::Pose,
    tick::{clocks::PredictionClock, stream::SnapshotReceiver},
    wire::{
        actions::Batch,
        commit::CommitRun,
        fragment::Reassembler,
        messages::{
            GameMessage, Pong, Proposal, ProposalEnded, Redirect, Refused, Welcome, WireMessage,
        },
        state,
    },
    zones::Zones,
};

libfuzzer_sys::fuzz_target!(|messages: Vec<&[u8]>| {
    let (mut inbox, mut clock, mut joiner) =
        (Inbox::new(8), ClockSync::default(), Reassembler::new(4_096));
    let (mut snapshots, mut ticks) = (SnapshotReceiver::default(), PredictionClock::default());
    for (seconds, message) in (1..).zip(messages) {
        let now = Duration::from_secs(seconds);
        _ = joiner.push(message);
        if let Some(status) =
            snapshots.handle(message).ok().flatten().and_then(|snapshot| snapshot.input)
        {
            ticks.handle_status(status);
        }
        ticks.advance(1.0);
        _ = codec::decode::<Zones>(message)
            .map(|zones| zones.view(0).map(|rings| rings.index_at(1.0)));
        if let Ok(pose) = Pose::decode(message) {
            assert!(pose.rotation().is_normalized() && pose.scale().is_finite());
        }
        let world_time = clock.read(now).unwrap_or(now);
        if let Ok(segment) = Segment::decode(message) {
            assert!(segment.position_at(world_time).is_finite());
            segment.is_plausible(world_time);
            // What a prediction does with a replica's segment.
            segment
                .glide(glam::Vec3::X, world_time, now)
                .teleport(glam::Vec3::X, world_time)
                .encode();
            segment.glide(glam::Vec3::X, world_time, now).encode();
        }
        _ = (Refused::decode(message), Welcome::decode(message), Redirect::decode(message));
        _ = (Batch::decode(message), Proposal::decode(message), ProposalEnded::decode(message));
        _ = GameMessage::decode(message);
        if let Ok(Pong { sent, server }) = Pong::decode(message) {
            clock.handle_pong(Duration::from_micros(sent), Duration::from_micros(server), now);
        }
        let handled = match CommitRun::decode(message) {
            Ok(mut run) => run.0.iter_mut().try_for_each(|commit| inbox.handle_commit(commit)),
            Err(_) if state::is_state(message) => inbox.handle_state(message),
            Err(_) => Ok(()),
        };
        inbox.take_changes();
        inbox.poll_ack();
        if handled.is_err() {
            return;
        }
    }
});
