//! What a press of the buying key pays.

use std::{sync::Arc, time::Duration};

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use bevy_ambit_testing::Simulation;
use manhattan_people::{
    Avatar, City, Errand, ManhattanPlugin, STARTING_COINS,
    market::{Closed, Coin, Price, Purse},
};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Resource)]
struct PressOnNewPrice;

/// Presses the key in the frame in which a new price arrives, and so before it has been drawn.
fn press(
    changed: Query<(), Changed<Price>>,
    mut errands: MessageWriter<Errand>,
    armed: Option<Res<PressOnNewPrice>>,
) {
    if armed.is_some() && !changed.is_empty() {
        errands.write(Errand::Buy);
    }
}

#[test]
fn an_apple_never_costs_more_than_the_price_that_was_on_the_screen() {
    let game = ManhattanPlugin::new(Arc::new(City::new(0, 1)));
    let mut sim = Simulation::new(1, move |app| {
        app.add_plugins(game.clone())
            .insert_resource(Closed)
            .add_systems(PreUpdate, press.after(AmbitSystems::Receive));
    });
    let player = sim.join(default());
    sim.run_for(SECOND);
    let world = sim.server();
    assert_eq!(world.query::<&Coin>().iter(world).len(), 0);
    let mut avatars = world.query_filtered::<(Entity, &Transform), With<Avatar>>();
    let (avatar, &place) = avatars.single(world).unwrap();
    let stall = world.spawn((Replicated, place, Price(2), Purse { coins: 0, apples: 9 })).id();
    sim.run_for(SECOND);
    sim.client(player).insert_resource(PressOnNewPrice);
    let spent = |sim: &mut Simulation| {
        sim.run_for(SECOND);
        STARTING_COINS - sim.server().get::<Purse>(avatar).unwrap().coins
    };

    sim.server().entity_mut(stall).insert(Price(5));
    assert_eq!(spent(&mut sim), 0, "the price rose unseen");
    sim.client(player).write_message(Errand::Buy);
    assert_eq!(spent(&mut sim), 5, "the higher price has been shown");
    sim.server().entity_mut(stall).insert(Price(1));
    assert_eq!(spent(&mut sim), 6, "the price fell unseen");
}
