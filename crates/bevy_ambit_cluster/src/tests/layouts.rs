//! Where the borders are.

use bevy::prelude::*;
use bevy_ambit::{prelude::*, sharding::ServerId};

use super::{game::*, harness::TestCluster, ms};
use crate::{
    balance::{self, Sample},
    layout::Layout,
    membership::Membership,
    prelude::*,
};

fn players(cluster: &mut TestCluster) -> Vec<u32> {
    cluster.status(0).servers.iter().map(|server| server.players).collect()
}

#[test]
fn carved_regions_hold_just_their_rectangles() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut point = || vec2(rng.i8(-8..8).into(), rng.i8(-8..8).into());
    let mut layout = Layout::whole(ServerId(1));
    let mut carved = vec![(ServerId(1), Region::EVERYWHERE)];
    for server in (2..30).map(ServerId) {
        let region = Region::xy(Rect::from_corners(point(), point()));
        layout.carve(region, server);
        carved.push((server, region));
        for at in (0..200).map(|_| point().extend(3.0)) {
            let last = carved.iter().rfind(|(_, region)| region.contains(at)).unwrap().0;
            let holders = Vec::from_iter(
                layout
                    .regions()
                    .into_iter()
                    .filter(|(_, region)| region.contains(at))
                    .map(|(server, _)| server),
            );
            assert_eq!((layout.owner(at), holders), (last, vec![last]));
        }
    }
}

#[test]
fn no_still_crowd_makes_the_borders_shift_twice() {
    let mut shifts = 0;
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let extent = Region::xy(Rect::new(0.0, 0.0, 1_000.0, 1_000.0));
        let split = |layout, server| balance::split_busiest(&layout, ServerId(server), &[], extent);
        let layout = (2..=rng.u32(2..=9)).fold(Layout::whole(ServerId(1)), split);
        let centre = vec2(rng.f32(), rng.f32()) * 900.0;
        let spread = vec2(rng.f32(), rng.f32()) * 300.0;
        let crowd = Vec::from_iter((0..300).map(|_| Sample {
            position: (centre + vec2(rng.f32(), rng.f32()) * spread).extend(0.0),
            weight: 2.0,
        }));
        if let Some(shifted) = balance::relieve(&layout, &crowd, &default()) {
            assert_eq!(balance::relieve(&shifted, &crowd, &default()), None, "seed {seed}");
            shifts += 1;
        }
    }
    assert!(shifts > 150);
}

#[test]
fn a_joining_server_takes_half_of_the_busiest_ones_players() {
    let mut cluster = TestCluster::new(2);
    for n in 0..12 {
        cluster.join_at(1, vec3(300.0, 0.0, n as f32 * 30.0));
    }
    cluster.join(0, -300.0);
    cluster.run_for(ms(600));
    cluster.start_server();
    cluster.run_for(ms(2_000));
    cluster.assert_converges();
    assert_eq!(players(&mut cluster), [1, 6, 6]);
}

#[test]
fn a_hot_spot_shifts_a_border_once_unless_it_was_laid_out_by_hand() {
    for is_by_hand in [false, true] {
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.settings.hot_players = 10;
        cluster.settings.hot_time = ms(3_000);
        let mut cluster = if is_by_hand { cluster.with_strips(2) } else { cluster };
        for _ in cluster.servers.len()..2 {
            cluster.start_server();
        }
        cluster.run_for(ms(600));
        let homes = Vec::from_iter((0..12).map(|n| 300.0 + n as f32 * 30.0));
        for x in &homes {
            cluster.join(1, *x);
        }
        let mut rng = fastrand::Rng::with_seed(1);
        let mut layouts = Vec::new();
        for _ in 0..30 {
            for (client, x) in (0..).zip(&homes) {
                cluster.act(client, Walk(Vec3::X * (x + rng.f32() * 40.0)));
            }
            cluster.run_for(ms(500));
            layouts.push(cluster.server(0).resource::<Membership>().map.layout.clone());
        }
        layouts.dedup();
        let shifts = layouts.len() - 1;
        let most = players(&mut cluster).into_iter().max().unwrap();
        assert!(
            if is_by_hand { (shifts, most) == (0, 12) } else { shifts == 1 && most <= 7 },
            "{shifts} {most}"
        );
        assert_eq!(cluster.client(0).resource::<AmbitStats>().actions_rejected, 0);
    }
}
