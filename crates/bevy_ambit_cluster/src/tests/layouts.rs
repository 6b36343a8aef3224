//! Where the borders are.

use bevy::prelude::*;
use bevy_ambit::{border::ServerId, prelude::*};

use super::{game::*, ms, realm::Realm};
use crate::{balance, layout::Layout, prelude::*};

fn players(realm: &mut Realm) -> Vec<u32> {
    realm.cluster(0).servers.iter().map(|it| it.players).collect()
}

#[test]
fn carved_regions_hold_just_their_rectangles() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut point = || vec2(rng.i8(-8..8).into(), rng.i8(-8..8).into());
    let (mut layout, mut carved) =
        (Layout::whole(ServerId(1)), vec![(ServerId(1), Region::EVERYWHERE)]);
    for server in (2..30).map(ServerId) {
        let region = Region::xy(Rect::from_corners(point(), point()));
        layout.carve(region, server);
        carved.push((server, region));
        for at in (0..200).map(|_| point().extend(3.0)) {
            let last = carved.iter().rfind(|it| it.1.contains(at)).unwrap().0;
            let holders = Vec::from_iter(
                layout.regions().into_iter().filter(|it| it.1.contains(at)).map(|it| it.0),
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
        let (centre, spread) =
            (vec2(rng.f32(), rng.f32()) * 900.0, vec2(rng.f32(), rng.f32()) * 300.0);
        let crowd = Vec::from_iter(
            (0..300).map(|_| ((centre + vec2(rng.f32(), rng.f32()) * spread).extend(0.0), 2.0)),
        );
        if let Some(shifted) = balance::relieve(&layout, &crowd, &default()) {
            assert_eq!(balance::relieve(&shifted, &crowd, &default()), None, "seed {seed}");
            shifts += 1;
        }
    }
    assert!(shifts > 150);
}

#[test]
fn a_joining_server_takes_half_of_the_busiest_ones_players() {
    let mut realm = Realm::new(2);
    (0..12).for_each(|n| _ = realm.join_at(1, vec3(300.0, 0.0, n as f32 * 30.0)));
    realm.join(0, -300.0);
    realm.run_for(ms(600));
    realm.start_server();
    realm.run_for(ms(2_000));
    realm.assert_converges();
    assert_eq!(players(&mut realm), [1, 6, 6]);
}

#[test]
fn a_hot_spot_shifts_a_border_once_unless_it_was_laid_out_by_hand() {
    for is_by_hand in [false, true] {
        let mut realm = Realm::empty(Engines::in_process());
        (realm.settings.hot_players, realm.settings.hot_time) = (10, ms(3_000));
        let mut realm = if is_by_hand { realm.with_strips(2) } else { realm };
        (realm.servers.len()..2).for_each(|_| _ = realm.start_server());
        realm.run_for(ms(600));
        let homes = Vec::from_iter((0..12).map(|n| 300.0 + n as f32 * 30.0));
        homes.iter().for_each(|x| _ = realm.join(1, *x));
        let (mut rng, mut layouts) = (fastrand::Rng::with_seed(1), Vec::new());
        for _ in 0..30 {
            (0..)
                .zip(&homes)
                .for_each(|(client, x)| realm.act(client, Walk(Vec3::X * (x + rng.f32() * 40.0))));
            realm.run_for(ms(500));
            layouts.push(realm.node(0).members.map.layout.clone());
        }
        layouts.dedup();
        let (shifts, most) = (layouts.len() - 1, players(&mut realm).into_iter().max().unwrap());
        assert!(
            if is_by_hand { (shifts, most) == (0, 12) } else { shifts == 1 && most <= 7 },
            "{shifts} {most}"
        );
        assert_eq!(realm.client(0).resource::<AmbitStats>().actions_rejected, 0);
    }
}
