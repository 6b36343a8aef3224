//! A value arrives as it was, or the game is told, and a bad one harms only itself.

mod skipped_fields;

use std::cell::Cell;

use crate::game::*;

/// The error of a client whose types are not the server's, or `None` if it has joined.
fn refusal(server: fn(&mut App), client: fn(&mut App)) -> Option<String> {
    let is_server = Cell::new(true);
    let mut sim = simulate_with(move |app| {
        if is_server.replace(false) {
            server(app);
        }
    });
    let player = sim.dial(perfect(), client);
    sim.run_until(|sim| sim.role(player) != Role::Connecting);
    let error = heard(sim.client(player)).errors.first().cloned();
    assert_eq!(error.is_none(), sim.role(player) == Role::Client);
    error
}

/// One build of a game, whose types can be registered as anything.
macro_rules! build {
    ($name:ident { $($fields:tt)* } { $($variants:tt)* }) => {
        #[allow(dead_code, reason = "each test registers only some of them")]
        mod $name {
            use crate::game::*;

            #[derive(Serialize, Deserialize)]
            pub enum Metal { $($variants)* }

            #[derive(Component, Serialize, Deserialize)]
            pub struct Purse { $($fields)* }

            #[derive(Resource, Serialize, Deserialize)]
            pub struct Bank(Vec<Purse>);

            #[derive(Component, Serialize, Deserialize)]
            pub struct Status(Purse);

            impl NetMessage for Purse {}

            impl Action for Purse {
                fn footprint(&self, _: &mut Footprint) {}

                fn apply(&self, _: &mut Txn) -> Result<(), Rejection> {
                    Ok(())
                }
            }

            pub mod door {
                #[derive(bevy::prelude::Component, serde::Serialize, serde::Deserialize)]
                pub struct Status(super::Purse);
            }
        }
    };
}

build!(first { gold: u32, gems: u32, metal: Option<Metal> } { Tin, Iron });
build!(same { gold: u32, gems: u32, metal: Option<Metal> } { Tin, Iron });
build!(signed { gold: i32, gems: u32, metal: Option<Metal> } { Tin, Iron });
build!(swapped { gems: u32, gold: u32, metal: Option<Metal> } { Tin, Iron });
build!(richer { gold: u32, gems: u32, metal: Option<Metal> } { Tin, Iron, Gold });

#[test]
fn a_client_whose_type_has_another_shape_is_told_the_type_the_difference_and_the_cure() {
    let cases: [(fn(&mut App), fn(&mut App), &str); 6] = [
        (
            |app| _ = app.replicate::<first::Purse>(),
            |app| _ = app.replicate::<signed::Purse>(),
            "`Purse` differs: `gold` is `u32` on the server and `i32` on the client; build both",
        ),
        (
            |app| _ = app.replicate_resource::<first::Bank>(),
            |app| _ = app.replicate_resource::<swapped::Bank>(),
            "`{ gold, gems, metal }` on the server and `{ gems, gold, metal }` on the client",
        ),
        (
            |app| _ = app.add_action::<first::Purse>(),
            |app| _ = app.add_action::<richer::Purse>(),
            "variant `Gold` of `metal` is on the client and not on the server",
        ),
        (
            |app| _ = app.add_server_message::<richer::Purse>(),
            |app| _ = app.add_server_message::<first::Purse>(),
            "variant `Gold` of `metal` is on the server and not on the client",
        ),
        (
            |app| _ = app.add_client_message::<first::Purse>(),
            |app| _ = app.add_client_message::<signed::Purse>(),
            "`gold` is `u32`",
        ),
        (
            |app| _ = app.replicate::<first::Purse>(),
            |app| {
                let codec = Replicate::<same::Purse>::with_codec(|_| Vec::new(), |_| Err("no"));
                app.replicate_with(codec);
            },
            "a codec of its own only on the client",
        ),
    ];
    for (server, client, words) in cases {
        let error = refusal(server, client).expect(words);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn two_binaries_with_two_types_of_one_name_play_together_unless_they_swap_them() {
    let server: fn(&mut App) =
        |app| _ = app.replicate::<first::Status>().replicate::<first::door::Status>();
    let same: fn(&mut App) =
        |app| _ = app.replicate::<same::Status>().replicate::<same::door::Status>();
    let swapped: fn(&mut App) =
        |app| _ = app.replicate::<same::door::Status>().replicate::<same::Status>();
    assert_eq!(refusal(server, same), None);
    assert!(refusal(server, swapped).is_some());
}

#[derive(Component, Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Item {
    Sword,
    #[serde(skip)]
    Cheat,
    Shield,
    Potion,
}

impl NetMessage for Item {}

/// Equips it.
impl Action for Item {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Self>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.set(txn.actor(), *self)
    }
}

#[derive(Resource, Default)]
struct Received(Vec<Item>);

fn items(app: &mut App) {
    let read = |mut items: MessageReader<FromClient<Item>>, mut received: ResMut<Received>| {
        received.0.extend(items.read().map(|item| item.message));
    };
    add::<Item>(app)
        .replicate::<Item>()
        .add_client_message::<Item>()
        .init_resource::<Received>()
        .add_systems(Update, read);
}

#[test]
fn the_variants_after_a_skipped_one_arrive_as_themselves() {
    let mut sim = simulate_with(items);
    let (player, avatar) = sim.player(perfect(), AURA);
    for item in [Item::Sword, Item::Shield, Item::Potion] {
        let master = sim.master(item);
        sim.submit(player, avatar, item);
        post(sim.client(player), move |post| post.to_server(item));
        sim.run_for(ms(200));
        assert_eq!(sim.seen(player, master), Some(&item));
        assert_eq!(sim.server().get(avatar), Some(&item));
        assert_eq!(sim.server().resource::<Received>().0.last(), Some(&item));
    }
    assert_eq!(heard(sim.server()).errors, [""; 0]);
}

#[test]
fn a_value_that_cannot_be_encoded_is_named_with_its_entity_and_the_last_good_one_stays() {
    let mut sim = simulate_with(items);
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master(Item::Shield);
    sim.set(master, (Item::Cheat, Health(2)));
    sim.run_for(ms(200));
    assert_error(sim.server(), &["Item", &format!("of entity {master}"), "Cheat"]);
    assert_eq!(sim.seen(player, master), Some(&Item::Shield));
    assert_eq!(sim.seen(player, master), Some(&Health(2)));
}

#[test]
fn an_action_does_not_take_a_value_that_cannot_be_encoded_for_an_absent_one() {
    #[derive(Serialize, Deserialize)]
    struct Arm;

    impl Action for Arm {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Item>(footprint.actor());
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            match txn.try_get::<Item>(txn.actor())? {
                Some(_) => Ok(()),
                None => txn.set(txn.actor(), Item::Sword),
            }
        }
    }

    let mut sim = simulate_with(|app| _ = add::<Arm>(app).add_plugins(items));
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.set(avatar, Item::Cheat);
    sim.submit(player, avatar, Arm);
    sim.run_for(ms(200));
    assert_eq!(sim.server().get(avatar), Some(&Item::Cheat));
    let outcomes = &heard(sim.client(player)).outcomes;
    assert!(matches!(outcomes[..], [Outcome::Rejected(Rejection::Misuse(_))]), "{outcomes:?}");
}

#[test]
fn a_message_or_a_granted_write_that_only_its_receiver_refuses_leaves_the_connection_open() {
    mod lax {
        #[derive(bevy::prelude::Component, serde::Serialize, serde::Deserialize)]
        pub struct Rank(pub u8);
    }
    #[derive(Component, Serialize, Deserialize)]
    struct Rank(std::num::NonZero<u8>);
    impl NetMessage for lax::Rank {}
    impl NetMessage for Rank {}

    let is_server = Cell::new(true);
    let mut sim = simulate_with(move |app| {
        if is_server.replace(false) {
            app.replicate::<Rank>().add_client_message::<Rank>();
        } else {
            app.replicate::<lax::Rank>().add_client_message::<lax::Rank>();
        }
    });
    let (player, avatar) = sim.player(perfect(), AURA);
    let grant = Grant::to(sim.client_entity(player)).of::<Rank>();
    sim.set(avatar, (Rank(std::num::NonZero::<u8>::MAX), grant));
    sim.run_for(ms(300));
    let replica = sim.replica(player, avatar).unwrap();
    sim.client(player).entity_mut(replica).insert(lax::Rank(0));
    post(sim.client(player), |post| post.to_server(lax::Rank(0)));
    sim.run_for(ms(500));
    assert_eq!(sim.role(player), Role::Client);
    assert_eq!(sim.seen::<lax::Rank>(player, avatar).unwrap().0, u8::MAX);
    assert_eq!(heard(sim.server()).errors.len(), 2);
    assert_error(sim.server(), &["Rank", "cannot be decoded"]);
}
