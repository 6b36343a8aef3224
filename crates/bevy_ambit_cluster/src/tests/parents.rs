//! Putting an entity under one that is on another server.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;
use serde::{Deserialize, Serialize};

use super::{game::*, harness::TestCluster, ms};
use crate::prelude::*;

/// Puts an item in the actor's hand, by itself or by leaving that to [`follow_holders`].
#[derive(Serialize, Deserialize)]
struct PickUp {
    item: Entity,
    sets_parent: bool,
}

impl Action for PickUp {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<ChildOf>(self.item).write::<Aim>(self.item).write::<Motion>(self.item);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        if !self.sets_parent {
            return txn.set(self.item, Aim(txn.actor()));
        }
        txn.set(self.item, ChildOf(txn.actor()))?;
        txn.teleport(self.item, HAND)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.item = mapper.get_mapped(self.item);
    }
}

#[derive(Serialize, Deserialize)]
struct PutDown(Entity);

impl Action for PutDown {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<ChildOf>(self.0).write::<Motion>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.remove::<ChildOf>(self.0)?;
        txn.teleport(self.0, Vec3::X * 30.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Spawns a coin in a pouch in the actor's hand.
#[derive(Serialize, Deserialize)]
struct Conjure;

impl Action for Conjure {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.read::<Purse>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let pouch = txn.spawn()?;
        let coin = txn.spawn()?;
        txn.set(pouch, ChildOf(txn.actor()))?;
        txn.set(coin, ChildOf(pouch))?;
        txn.set(coin, Purse(1))
    }
}

/// Taken for a place in the world, this would be on the third server.
const HAND: Vec3 = Vec3::new(2_000.0, 0.0, 0.0);

fn follow_holders(
    held: Query<(Entity, &Aim), (With<Owned>, Without<ChildOf>)>,
    mut commands: Commands,
) {
    for (item, holder) in &held {
        commands.entity(item).insert((ChildOf(holder.0), Transform::from_translation(HAND)));
    }
}

/// A client just west of a border, and an item just east of it, on a server with no players.
fn item_across_a_border() -> (TestCluster, usize, NetId) {
    let mut cluster = TestCluster::empty(Engines::in_process());
    cluster.extra = |app| {
        app.replicate::<ChildOf>()
            .add_action::<PickUp>()
            .add_action::<PutDown>()
            .add_plugins(add::<Conjure>)
            .add_systems(Update, follow_holders);
    };
    let mut cluster = cluster.with_strips(3);
    let client = cluster.join(0, -20.0);
    let item = cluster.spawn(1, (Persistent, at(30.0), Purse(7)));
    cluster.run_until(|cluster| cluster.replica(client, item).is_some());
    (cluster, client, item)
}

#[test]
fn an_item_follows_a_new_parent_that_its_server_could_not_see() {
    for sets_parent in [false, true] {
        let (mut cluster, client, item) = item_across_a_border();
        let avatar = cluster.avatar(client);
        cluster.act_on(client, item, |item| PickUp { item, sets_parent });
        cluster.run_for(ms(1_500));
        assert_eq!(cluster.home(item), Some(0), "sets_parent: {sets_parent}");
        let holder = cluster.master(avatar).id();
        assert_eq!(cluster.master(item).get(), Some(&ChildOf(holder)));
        assert_eq!(cluster.master(item).get::<Transform>().unwrap().translation, HAND);
        assert_eq!(cluster.seen(client, item), cluster.replica(client, avatar).map(ChildOf));
        assert_eq!(cluster.log(client).replicas_lost, 0, "sets_parent: {sets_parent}");
        cluster.assert_no_errors();
    }
}

#[test]
fn an_action_that_spawns_children_as_predicted_is_confirmed() {
    let (mut cluster, client, _) = item_across_a_border();
    cluster.act(client, Conjure);
    assert_eq!(cluster.outcome(client), Outcome::Confirmed);
    cluster.assert_converges();
}

#[test]
fn an_item_that_is_put_under_a_far_parent_leaves_every_view_at_once() {
    for has_position in [false, true] {
        let (mut cluster, client, crate_of_gems) = item_across_a_border();
        let clients = [client, cluster.join(1, 20.0)];
        let chest = cluster.spawn(2, (Persistent, at(1_500.0)));
        let parent = ChildOf(cluster.master(crate_of_gems).id());
        let gem = cluster.spawn(1, (Persistent, Purse(1), parent));
        if has_position {
            cluster.master(gem).insert(at(0.0));
        }
        cluster.run_until(|cluster| {
            clients.iter().all(|client| cluster.replica(*client, gem).is_some())
        });

        let stand_in = bevy_ambit::sharding::resolve_reference(cluster.server(1), chest);
        cluster.master(gem).insert(ChildOf(stand_in));
        cluster.run_for(ms(200));
        for _ in 0..150 {
            assert_eq!(
                clients.map(|client| cluster.replica(client, gem)),
                [None; 2],
                "{has_position}"
            );
            cluster.step();
        }
        assert_eq!(cluster.home(gem), Some(2));
        cluster.assert_no_errors();
    }
}

#[test]
fn an_item_that_an_action_has_put_down_outlives_its_former_parent() {
    let (mut cluster, client, item) = item_across_a_border();
    let onlooker = cluster.join(1, 40.0);
    cluster.act_on(client, item, |item| PickUp { item, sets_parent: true });
    cluster.run_until(|cluster| cluster.home(item) == Some(0));
    cluster.act_on(client, item, PutDown);
    cluster.run_until(|cluster| cluster.home(item) == Some(1));
    let avatar = cluster.avatar(client);
    cluster.master(avatar).despawn();
    cluster.run_for(ms(1_000));
    assert_eq!(cluster.seen::<Transform>(onlooker, item), Some(at(30.0)));
    assert_eq!(cluster.seen::<ChildOf>(onlooker, item), None);
    assert_eq!(cluster.log(onlooker).replicas_lost, 1);
    cluster.assert_no_errors();
}

#[test]
fn a_master_under_a_plain_entity_crosses_with_its_nearest_replicated_ancestor() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(0, -20.0);
    let avatar = cluster.avatar(client);
    let boat = cluster.master(avatar).id();
    let deck = cluster.server(0).spawn((at(3.0), ChildOf(boat))).id();
    let net = cluster.spawn(0, (Persistent, at(100.0), ChildOf(deck)));
    cluster.run_for(ms(1_000));
    assert_eq!(cluster.home(net), Some(0));

    cluster.act(client, Walk(Vec3::X * 30.0));
    cluster.run_until(|cluster| cluster.home(avatar) == Some(1));
    let boat = cluster.master(avatar).id();
    assert_eq!(cluster.master(net).get(), Some(&ChildOf(boat)));
    assert_eq!(cluster.master(net).get(), Some(&at(103.0)));
    cluster.assert_no_errors();
}

#[test]
fn a_player_whose_new_parent_is_despawned_on_another_server_is_not_seen_to_die() {
    for frames in 0..6 {
        let mut cluster = TestCluster::new(2);
        let rider = cluster.join(0, -20.0);
        let onlooker = cluster.join(1, 40.0);
        let avatar = cluster.avatar(rider);
        let ferry = cluster.spawn(1, (Persistent, at(10.0)));
        cluster.run_until(|cluster| cluster.replica(rider, ferry).is_some());
        let seen = cluster.replica(onlooker, avatar);
        let parent = cluster.server(0).resource::<bevy_ambit::NetIds>().entity(ferry).unwrap();
        cluster.master(avatar).insert((ChildOf(parent), at(-30.0)));
        for _ in 0..frames {
            cluster.step();
        }
        cluster.master(ferry).despawn();
        cluster.run_for(ms(1_500));
        assert_eq!(cluster.replica(onlooker, avatar), seen, "after {frames} frames");
        assert_eq!(cluster.seen(onlooker, avatar), Some(at(-20.0)), "after {frames} frames");
        cluster.assert_no_errors();
    }
}

#[derive(Component, Serialize, Deserialize)]
#[relationship(relationship_target = Towing)]
struct TowedBy(Entity);

#[derive(Component)]
#[relationship_target(relationship = TowedBy, linked_spawn)]
struct Towing(Vec<Entity>);

#[derive(Resource, Default)]
struct Wrecks(u32);

#[test]
fn what_is_linked_to_an_entity_on_another_server_goes_once_when_that_does() {
    for x in [20.0, 500.0] {
        let mut cluster = TestCluster::empty(Engines::in_process());
        cluster.extra = |app| {
            let count = |_: On<Despawn, TowedBy>, mut wrecks: ResMut<Wrecks>| wrecks.0 += 1;
            app.replicate::<TowedBy>().init_resource::<Wrecks>().add_observer(count);
        };
        let mut cluster = cluster.with_strips(2);
        cluster.join(0, -20.0);
        cluster.join(1, x);
        let tug = cluster.spawn(0, (Replicated, at(-x)));
        let towing = cluster.master(tug).id();
        let barge = cluster.spawn(0, (Replicated, at(x), TowedBy(towing)));
        cluster.run_for(ms(8_000));
        assert_eq!((cluster.home(tug), cluster.home(barge)), (Some(0), Some(1)));

        cluster.master(tug).despawn();
        let took = cluster.run_until(|cluster| cluster.home(barge).is_none());
        assert!(took < ms(5_000), "{took:?}");
        cluster.run_for(ms(500));
        assert_eq!([0, 1].map(|n| cluster.server(n).resource::<Wrecks>().0), [0, 1], "at {x}");
        cluster.assert_no_errors();
    }
}

#[test]
fn two_players_who_each_take_up_the_others_cart_end_on_one_server() {
    let mut cluster = TestCluster::new(2);
    let clients = [cluster.join(0, -20.0), cluster.join(1, 20.0)];
    let avatars = clients.map(|client| cluster.avatar(client));
    let carts = [0, 1].map(|n| {
        let owner = cluster.master(avatars[n]).get::<ControlledBy>().unwrap().0;
        cluster.spawn(n, (Persistent, at(0.0), ControlledBy(owner)))
    });
    cluster.run_for(ms(1_000));
    for n in 0..2 {
        let carrier = cluster.server(n).resource::<bevy_ambit::NetIds>().entity(avatars[1 - n]);
        cluster.master(carts[n]).insert(ChildOf(carrier.unwrap()));
    }
    cluster.run_for(ms(4_000));
    assert_eq!(cluster.home(avatars[0]), cluster.home(avatars[1]));
    for n in 0..2 {
        let carrier = cluster.master(avatars[1 - n]).id();
        assert_eq!(cluster.master(carts[n]).get(), Some(&ChildOf(carrier)));
    }
    cluster.assert_no_errors();
}

#[test]
fn a_barge_crosses_a_border_without_its_absent_rider() {
    let mut cluster = TestCluster::new(2);
    let client = cluster.join(0, -20.0);
    let rider = cluster.avatar(client);
    let barge = cluster.spawn(0, (Persistent, at(-10.0)));
    let parent = cluster.master(barge).id();
    cluster.master(rider).insert((ChildOf(parent), at(1.0)));
    super::harness::run(&mut cluster.clients[client], |commands| commands.disconnect());
    cluster.run_for(ms(500));
    cluster.master(barge).insert(at(30.0));
    cluster.run_for(ms(1_000));
    assert_eq!((cluster.home(barge), cluster.home(rider)), (Some(1), Some(0)));
    assert_eq!(cluster.master(rider).get(), Some(&at(31.0)));
}
