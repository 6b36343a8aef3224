//! What is despawned stays gone from every server, whatever else is on its way.

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::Persistent;

use super::{game::*, interplay::with, ms, realm::Realm};

fn is_anywhere(realm: &mut Realm, id: NetId) -> bool {
    let has_it = |app: &App| app.world().resource::<NetIds>().entity(id).is_some();
    realm.servers.iter().flatten().chain(&realm.clients).any(has_it)
}

#[test]
fn a_coin_that_is_looted_in_any_frame_of_its_handoff_leaves_no_replica() {
    let mut realm = Realm::new(2);
    let client = realm.join(0, -3.0);
    for frames in 0..15 {
        let coin = realm.spawn(0, (Persistent, at(1.0), Purse(1)));
        realm.run_until(|realm| realm.replica(client, coin).is_some());
        realm.master(coin).insert(at(8.0));
        realm.run_for(ms(20 * frames));
        realm.act_on(client, coin, Loot);
        assert_eq!(realm.outcome(client), Outcome::Confirmed, "after {frames} frames");
        realm.run_for(ms(400));
        assert!(!is_anywhere(&mut realm, coin), "after {frames} frames");
    }
    assert_eq!(realm.total_coins(), COINS + 15);
    realm.assert_no_errors();
}

#[test]
fn a_coin_that_came_through_the_store_and_was_looted_is_not_brought_back_by_the_bus() {
    let mut realm = Realm::new(2);
    let client = realm.join(1, 20.0);
    realm.run_for(ms(500));
    realm.isolate(0, true);
    let coin = realm.spawn(0, (Persistent, at(25.0), Purse(1)));
    realm.run_until(|realm| realm.replica(client, coin).is_some());
    realm.act_on(client, coin, Loot);
    realm.run_for(ms(400));
    realm.isolate(0, false);
    for _ in 0..50 {
        realm.step();
        assert_eq!(realm.server(1).resource::<NetIds>().entity(coin), None);
    }
    assert!(!is_anywhere(&mut realm, coin));
}

fn drop_loot<E: EntityEvent>(app: &mut App) {
    app.add_observer(
        |it: On<E, Counted>, all: Query<(), Without<Pivot>>, mut commands: Commands| {
            if all.contains(it.event_target()) {
                commands.spawn((Persistent, at(500.0), Purse(1)));
            }
        },
    );
}

#[test]
fn a_monster_drops_its_loot_once_and_not_when_it_changes_server_or_leaves_a_view() {
    let observers: [fn(&mut App); 2] = [drop_loot::<Despawn>, drop_loot::<Remove>];
    for observer in observers {
        let mut realm = with(observer, 2);
        realm.extra = |_| {};
        realm.join(0, -20.0);
        let monster = realm.spawn(0, (Persistent, at(-10.0), Counted::default()));
        for x in [10.0, 400.0, 10.0] {
            realm.master(monster).insert(at(x));
            realm.run_for(ms(1_000));
        }
        assert_eq!(realm.total_coins(), COINS);
        realm.master(monster).despawn();
        realm.run_for(ms(1_000));
        assert_eq!(realm.total_coins(), COINS + 1);
    }
}
