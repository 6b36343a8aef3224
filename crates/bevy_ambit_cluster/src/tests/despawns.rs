//! What is despawned stays gone from every server, whatever else is on its way.

use bevy::prelude::*;
use bevy_ambit::{NetIds, prelude::*};
use bevy_ambit_store::Persistent;

use super::{game::*, harness::TestCluster, interplay::with, ms};

fn is_anywhere(cluster: &mut TestCluster, id: NetId) -> bool {
    let has_it = |app: &App| app.world().resource::<NetIds>().entity(id).is_some();
    cluster.servers.iter().flatten().chain(&cluster.clients).any(has_it)
}

#[test]
fn a_coin_that_is_looted_in_any_frame_of_its_handoff_leaves_no_replica() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(0, -3.0);
    for frames in 0..15 {
        let coin = cluster.spawn(0, (Persistent, at(1.0), Purse(1)));
        cluster.run_until(|cluster| cluster.replica(client, coin).is_some());
        cluster.master(coin).insert(at(8.0));
        cluster.run_for(ms(20 * frames));
        cluster.act_on(client, coin, Loot);
        assert_eq!(cluster.outcome(client), Outcome::Confirmed, "after {frames} frames");
        cluster.run_for(ms(400));
        assert!(!is_anywhere(&mut cluster, coin), "after {frames} frames");
    }
    assert_eq!(cluster.total_coins(), COINS + 15);
    cluster.assert_no_errors();
}

#[test]
fn a_coin_that_came_through_the_store_and_was_looted_is_not_brought_back_by_the_bus() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(1, 20.0);
    cluster.run_for(ms(500));
    cluster.isolate(0, true);
    let coin = cluster.spawn(0, (Persistent, at(25.0), Purse(1)));
    cluster.run_until(|cluster| cluster.replica(client, coin).is_some());
    cluster.act_on(client, coin, Loot);
    cluster.run_for(ms(400));
    cluster.isolate(0, false);
    for _ in 0..50 {
        cluster.step();
        assert_eq!(cluster.server(1).resource::<NetIds>().entity(coin), None);
    }
    assert!(!is_anywhere(&mut cluster, coin));
}

fn drop_loot<E: EntityEvent>(app: &mut App) {
    app.add_observer(
        |event: On<E, Counted>, all: Query<(), Without<Pivot>>, mut commands: Commands| {
            if all.contains(event.event_target()) {
                commands.spawn((Persistent, at(500.0), Purse(1)));
            }
        },
    );
}

#[test]
fn a_monster_drops_its_loot_once_and_not_when_it_changes_server_or_leaves_a_view() {
    let observers: [fn(&mut App); 2] = [drop_loot::<Despawn>, drop_loot::<Remove>];
    for observer in observers {
        let mut cluster = with(observer, 2);
        cluster.extra = |_| {};
        cluster.join(0, -20.0);
        let monster = cluster.spawn(0, (Persistent, at(-10.0), Counted::default()));
        for x in [10.0, 400.0, 10.0] {
            cluster.master(monster).insert(at(x));
            cluster.run_for(ms(1_000));
        }
        assert_eq!(cluster.total_coins(), COINS);
        cluster.master(monster).despawn();
        cluster.run_for(ms(1_000));
        assert_eq!(cluster.total_coins(), COINS + 1);
    }
}
