//! The reliable channel on distant, full and lossy links.

use std::time::Duration;

use crate::{
    game::*,
    messages::{Blob, Sizes, with_sparks_and_blobs},
};

struct Transfer {
    /// The bytes sent for each byte of the messages.
    cost: f32,
    /// The bytes that came back for each message.
    returned: f32,
    took: Duration,
}

/// Sends `count` messages of `size` bytes, one a frame.
fn transfer(link: LinkConditions, count: usize, size: usize) -> Transfer {
    let mut sim = with_sparks_and_blobs();
    let player = sim.join(link.with_loss(0.0));
    sim.master(at(0.0));
    sim.set_frame(ms(10));
    sim.run_for(ms(3_000));
    sim.set_link(player, link);
    let (before, mut left) = ((sim.bytes_to(player), sim.bytes_from(player)), count);
    let took = sim.run_until(|sim| {
        if left > 0 {
            left -= 1;
            post(sim.server(), move |post| post.to_clients(To::All, Blob(vec![7; size])));
        }
        sim.client(player).resource::<Sizes>().0 == vec![size; count]
    });
    Transfer {
        cost: (sim.bytes_to(player) - before.0) as f32 / (size * count) as f32,
        returned: (sim.bytes_from(player) - before.1) as f32 / count as f32,
        took,
    }
}

#[test]
fn a_distant_link_that_loses_nothing_carries_each_message_once_and_few_acknowledgements() {
    for round_trip in [100, 238, 600, 1_500] {
        let Transfer { cost, returned, .. } =
            transfer(perfect().with_round_trip(ms(round_trip)), 500, 200);
        assert!(cost < 1.2 && returned < 25.0, "{cost} and {returned} at {round_trip} ms");
    }
}

#[test]
fn a_full_link_is_kept_full_and_is_not_flooded() {
    // The link needs 8 s for the messages alone.
    let Transfer { cost, took, .. } = transfer(distant().with_bandwidth(12_500), 500, 200);
    assert!(cost < 2.2 && took < ms(12_000), "{cost} in {took:?}");
}

#[test]
fn chance_losses_do_not_slow_a_stream() {
    let Transfer { cost, took, .. } = transfer(distant().with_loss(0.1), 500, 200);
    assert!(cost < 1.5 && took < ms(6_500), "{cost} in {took:?}");
}

#[test]
fn neither_distance_nor_heavy_loss_closes_the_window() {
    // It is ten windows, so ten round trips at least.
    for (link, most) in [
        (perfect().with_round_trip(ms(1_500)), 16_000),
        (distant().with_loss(0.3), 8_000),
        (distant().with_bandwidth(100_000).with_loss(0.02), 5_000),
    ] {
        let took = transfer(link, 1, 300_000).took;
        assert!(took < ms(most), "{took:?} over {link:?}");
    }
}

/// Together they neither flood the link nor starve each other, and the messages get most of it.
#[test]
fn heavy_reliable_traffic_and_heavy_state_traffic_share_a_narrow_link() {
    const RATE: usize = 40_000;
    const SECONDS: usize = 10;
    let mut sim = with_sparks_and_blobs();
    sim.skip_checks();
    sim.set_frame(ms(20));
    let (player, _) = sim.player(distant().with_bandwidth(RATE as u32), AURA);
    let props: Vec<_> = (0..60).map(|_| sim.master((at(5.0), Health(0)))).collect();
    let mut frame = 0;
    // State alone wants 120 KB a second. Returns the bytes a second that were sent, and those of
    // messages that arrived, and how many frames the stalest replica is then behind.
    let mut measure = |sim: &mut Simulation| {
        let totals = |sim: &mut Simulation| {
            let received: usize = sim.client(player).resource::<Sizes>().0.iter().sum();
            (sim.bytes_to(player) as usize, received)
        };
        let before = totals(sim);
        for _ in 0..SECONDS * 50 {
            frame += 1;
            for &prop in &props {
                sim.set(prop, Health(frame));
                sim.set(prop, Label(format!("{frame:0200}")));
            }
            sim.step();
        }
        let after = totals(sim);
        let frames =
            props.iter().map(|prop| sim.seen::<Health>(player, *prop).map_or(0, |seen| seen.0));
        let stalest = frames.min().unwrap();
        ((after.0 - before.0) / SECONDS, (after.1 - before.1) / SECONDS, frame - stalest)
    };
    // State has filled the link before the first message is sent.
    measure(&mut sim);
    post(sim.server(), |post| {
        for _ in 0..2_000 {
            post.to_clients(To::All, Blob(vec![7; 1_000]));
        }
    });
    for _ in 0..3 {
        let (sent, reliable, frames_behind) = measure(&mut sim);
        let figures = format!("{sent} sent, {reliable} reliable, {frames_behind} frames behind");
        assert!((RATE * 8 / 10..RATE * 12 / 10).contains(&sent), "{figures}");
        assert!(reliable > RATE / 2 && frames_behind < 200, "{figures}");
    }
}

#[test]
fn a_kicked_client_hears_why_however_much_is_ahead_of_the_reason() {
    for size in [25_000, 300_000] {
        let (mut sim, link) = (with_sparks_and_blobs(), perfect().with_round_trip(ms(600)));
        let player = sim.join(link);
        // An outage leaves the window small.
        sim.set_link(player, link.with_loss(1.0));
        post(sim.server(), |post| post.to_clients(To::All, Blob(vec![7; 30_000])));
        sim.run_for(ms(3_000));
        sim.set_link(player, link);
        let client = sim.client_entity(player);
        post(sim.server(), move |post| post.to_clients(To::All, Blob(vec![7; size])));
        sim.server().commands().kick(client, "be nicer");
        sim.server().flush();
        sim.run_for(ms(3_000));
        assert_eq!(
            heard(sim.client(player)).endings,
            [DisconnectReason::Refused("be nicer".into())]
        );
    }
}

#[test]
fn a_link_that_loses_half_does_not_time_out_whichever_side_has_nothing_to_say() {
    let mut sim = with_sparks_and_blobs();
    sim.skip_checks();
    sim.set_frame(ms(50));
    let [uploader, idler] = [(); 2].map(|()| sim.join(distant()));
    sim.run_for(ms(2_000));
    for player in [uploader, idler] {
        sim.set_link(player, distant().with_loss(0.5));
    }
    for number in 0..6_000 {
        post(sim.client(uploader), move |post| post.to_server(Point(number, Entity::PLACEHOLDER)));
        sim.step();
    }
    assert_eq!([uploader, idler].map(|player| sim.role(player)), [Role::Client; 2]);
    sim.run_until(|sim| heard(sim.server()).points.len() == 6_000);
}
