//! Putting an entity under one that is on another server.

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_store::Persistent;
use serde::{Deserialize, Serialize};

use super::{game::*, ms, realm::Realm};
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
        let (pouch, coin) = (txn.spawn()?, txn.spawn()?);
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
fn item_across_a_border() -> (Realm, usize, NetId) {
    let mut realm = Realm::empty(Engines::in_process());
    realm.extra = |app| {
        app.replicate::<ChildOf>()
            .add_action::<PickUp>()
            .add_action::<PutDown>()
            .add_plugins(add::<Conjure>)
            .add_systems(Update, follow_holders);
    };
    let mut realm = realm.with_strips(3);
    let client = realm.join(0, -20.0);
    let item = realm.spawn(1, (Persistent, at(30.0), Purse(7)));
    realm.run_until(|realm| realm.replica(client, item).is_some());
    (realm, client, item)
}

#[test]
fn an_item_follows_a_new_parent_that_its_server_could_not_see() {
    for sets_parent in [false, true] {
        let (mut realm, client, item) = item_across_a_border();
        let avatar = realm.avatar(client);
        realm.act_on(client, item, |item| PickUp { item, sets_parent });
        realm.run_for(ms(1_500));
        assert_eq!(realm.home(item), Some(0), "sets_parent: {sets_parent}");
        let holder = realm.master(avatar).id();
        assert_eq!(realm.master(item).get(), Some(&ChildOf(holder)));
        assert_eq!(realm.master(item).get::<Transform>().unwrap().translation, HAND);
        assert_eq!(realm.seen(client, item), realm.replica(client, avatar).map(ChildOf));
        assert_eq!(realm.log(client).replicas_lost, 0, "sets_parent: {sets_parent}");
        realm.assert_no_errors();
    }
}

#[test]
fn an_action_that_spawns_children_as_predicted_is_confirmed() {
    let (mut realm, client, _) = item_across_a_border();
    realm.act(client, Conjure);
    assert_eq!(realm.outcome(client), Outcome::Confirmed);
    realm.assert_converges();
}

#[test]
fn an_item_that_is_put_under_a_far_parent_leaves_every_view_at_once() {
    for has_position in [false, true] {
        let (mut realm, client, crate_of_gems) = item_across_a_border();
        let clients = [client, realm.join(1, 20.0)];
        let chest = realm.spawn(2, (Persistent, at(1_500.0)));
        let parent = ChildOf(realm.master(crate_of_gems).id());
        let gem = realm.spawn(1, (Persistent, Purse(1), parent));
        if has_position {
            realm.master(gem).insert(at(0.0));
        }
        realm.run_until(|realm| clients.iter().all(|it| realm.replica(*it, gem).is_some()));

        let stand_in = bevy_ambit::border::resolve(realm.server(1), chest);
        realm.master(gem).insert(ChildOf(stand_in));
        realm.run_for(ms(200));
        for _ in 0..150 {
            assert_eq!(clients.map(|it| realm.replica(it, gem)), [None; 2], "{has_position}");
            realm.step();
        }
        assert_eq!(realm.home(gem), Some(2));
        realm.assert_no_errors();
    }
}

#[test]
fn an_item_that_an_action_has_put_down_outlives_its_former_parent() {
    let (mut realm, client, item) = item_across_a_border();
    let onlooker = realm.join(1, 40.0);
    realm.act_on(client, item, |item| PickUp { item, sets_parent: true });
    realm.run_until(|realm| realm.home(item) == Some(0));
    realm.act_on(client, item, PutDown);
    realm.run_until(|realm| realm.home(item) == Some(1));
    let avatar = realm.avatar(client);
    realm.master(avatar).despawn();
    realm.run_for(ms(1_000));
    assert_eq!(realm.seen::<Transform>(onlooker, item), Some(at(30.0)));
    assert_eq!(realm.seen::<ChildOf>(onlooker, item), None);
    assert_eq!(realm.log(onlooker).replicas_lost, 1);
    realm.assert_no_errors();
}

#[test]
fn a_master_under_a_plain_entity_crosses_with_its_nearest_replicated_ancestor() {
    let mut realm = Realm::new(2);
    let client = realm.join(0, -20.0);
    let avatar = realm.avatar(client);
    let boat = realm.master(avatar).id();
    let deck = realm.server(0).spawn((at(3.0), ChildOf(boat))).id();
    let net = realm.spawn(0, (Persistent, at(100.0), ChildOf(deck)));
    realm.run_for(ms(1_000));
    assert_eq!(realm.home(net), Some(0));

    realm.act(client, Walk(Vec3::X * 30.0));
    realm.run_until(|realm| realm.home(avatar) == Some(1));
    let boat = realm.master(avatar).id();
    assert_eq!(realm.master(net).get(), Some(&ChildOf(boat)));
    assert_eq!(realm.master(net).get(), Some(&at(103.0)));
    realm.assert_no_errors();
}

#[test]
fn a_player_whose_new_parent_is_despawned_on_another_server_is_not_seen_to_die() {
    for frames in 0..6 {
        let mut realm = Realm::new(2);
        let (rider, onlooker) = (realm.join(0, -20.0), realm.join(1, 40.0));
        let (avatar, ferry) = (realm.avatar(rider), realm.spawn(1, (Persistent, at(10.0))));
        realm.run_until(|realm| realm.replica(rider, ferry).is_some());
        let seen = realm.replica(onlooker, avatar);
        let parent = realm.server(0).resource::<bevy_ambit::NetIds>().entity(ferry).unwrap();
        realm.master(avatar).insert((ChildOf(parent), at(-30.0)));
        for _ in 0..frames {
            realm.step();
        }
        realm.master(ferry).despawn();
        realm.run_for(ms(1_500));
        assert_eq!(realm.replica(onlooker, avatar), seen, "after {frames} frames");
        assert_eq!(realm.seen(onlooker, avatar), Some(at(-20.0)), "after {frames} frames");
        realm.assert_no_errors();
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
        let mut realm = Realm::empty(Engines::in_process());
        realm.extra = |app| {
            let count = |_: On<Despawn, TowedBy>, mut wrecks: ResMut<Wrecks>| wrecks.0 += 1;
            app.replicate::<TowedBy>().init_resource::<Wrecks>().add_observer(count);
        };
        let mut realm = realm.with_strips(2);
        realm.join(0, -20.0);
        realm.join(1, x);
        let tug = realm.spawn(0, (Replicated, at(-x)));
        let towing = realm.master(tug).id();
        let barge = realm.spawn(0, (Replicated, at(x), TowedBy(towing)));
        realm.run_for(ms(8_000));
        assert_eq!((realm.home(tug), realm.home(barge)), (Some(0), Some(1)));

        realm.master(tug).despawn();
        let took = realm.run_until(|realm| realm.home(barge).is_none());
        assert!(took < ms(5_000), "{took:?}");
        realm.run_for(ms(500));
        assert_eq!([0, 1].map(|n| realm.server(n).resource::<Wrecks>().0), [0, 1], "at {x}");
        realm.assert_no_errors();
    }
}

#[test]
fn two_players_who_each_take_up_the_others_cart_end_on_one_server() {
    let mut realm = Realm::new(2);
    let clients = [realm.join(0, -20.0), realm.join(1, 20.0)];
    let avatars = clients.map(|client| realm.avatar(client));
    let carts = [0, 1].map(|n| {
        let owner = realm.master(avatars[n]).get::<ControlledBy>().unwrap().0;
        realm.spawn(n, (Persistent, at(0.0), ControlledBy(owner)))
    });
    realm.run_for(ms(1_000));
    for n in 0..2 {
        let carrier = realm.server(n).resource::<bevy_ambit::NetIds>().entity(avatars[1 - n]);
        realm.master(carts[n]).insert(ChildOf(carrier.unwrap()));
    }
    realm.run_for(ms(4_000));
    assert_eq!(realm.home(avatars[0]), realm.home(avatars[1]));
    for n in 0..2 {
        let carrier = realm.master(avatars[1 - n]).id();
        assert_eq!(realm.master(carts[n]).get(), Some(&ChildOf(carrier)));
    }
    realm.assert_no_errors();
}

#[test]
fn a_barge_crosses_a_border_without_its_absent_rider() {
    let mut realm = Realm::new(2);
    let client = realm.join(0, -20.0);
    let (rider, barge) = (realm.avatar(client), realm.spawn(0, (Persistent, at(-10.0))));
    let parent = realm.master(barge).id();
    realm.master(rider).insert((ChildOf(parent), at(1.0)));
    super::realm::run(&mut realm.clients[client], |commands| commands.disconnect());
    realm.run_for(ms(500));
    realm.master(barge).insert(at(30.0));
    realm.run_for(ms(1_000));
    assert_eq!((realm.home(barge), realm.home(rider)), (Some(1), Some(0)));
    assert_eq!(realm.master(rider).get(), Some(&at(31.0)));
}
