//! Inputs and presses, from the player's frame to the server's tick.

use ambit_core::{
    tick::input::{HeldRuns, InputPacket},
    wire::{
        bundle::{Bundler, Part},
        messages::WireMessage,
        packet_buffer::PacketBuffer,
    },
};

use crate::game::*;

#[test]
fn a_player_moves_within_a_frame_and_is_never_corrected_on_a_lossy_link() {
    for round_trip in [0, 100, 200] {
        let (mut sim, player, avatar) = one_player(link(round_trip, 0.02));
        sim.hold_stick(player, Vec3::X);
        assert!(sim.steps(player, avatar, 2).iter().sum::<f32>() > 0.0);
        for frame in 0..300 {
            sim.hold_stick(player, vec3(1.0, (frame as f32 / 7.0).sin() / 2.0, 0.0));
            assert_within(&sim.steps(player, avatar, 1), 0.0, 0.15);
        }
        sim.hold_stick(player, Vec3::ZERO);
        sim.run_for(ms(1_000));
        assert_eq!(sim.drawn(player, avatar), sim.place(avatar).translation);
        assert_eq!(stats(sim.client(player)).rollbacks, 0);
        sim.assert_converges();
        sim.assert_no_errors(player);
    }
}

#[test]
fn a_tap_of_one_frame_counts_once_and_on_the_same_tick_on_both_sides() {
    let mut sim = simulate_with(|app| _ = app.insert_resource(Time::<Fixed>::from_hz(30.0)));
    let (player, avatar) = sim.player(link(100, 0.02), Vec3::ZERO);
    let mut predicted = Vec::new();
    let mut tap = |sim: &mut Simulation, frames| {
        sim.press(player, avatar, Jump);
        for _ in 0..frames {
            sim.step();
        }
        predicted.push(*sim.seen::<Hero>(player, avatar).unwrap().jumps.last().unwrap());
    };
    // A tick lasts eight frames, so 17 frames apart is every phase.
    sim.set_frame(Duration::from_secs(1) / 240);
    for _ in 0..8 {
        tap(&mut sim, 17);
    }
    sim.set_frame(ms(200));
    sim.run_for(ms(8_000));
    tap(&mut sim, 1);
    sim.run_for(ms(1_000));
    assert_eq!(sim.hero(avatar).jumps, predicted);
}

#[test]
fn presses_outlast_an_outage_and_two_in_one_frame_take_two_ticks() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    sim.set_link(player, link(100, 1.0));
    sim.press(player, avatar, Jump);
    sim.press(player, avatar, Jump);
    sim.run_for(ms(400));
    sim.set_link(player, link(100, 0.0));
    sim.run_for(ms(1_000));
    let jumps = sim.hero(avatar).jumps.clone();
    assert_eq!(jumps, [jumps[0], jumps[0] + 1]);
    assert_eq!(sim.seen::<Hero>(player, avatar).unwrap().jumps, jumps);
}

#[test]
fn the_server_repeats_a_missing_input_for_half_a_second_and_then_stops_the_player() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(500));
    sim.set_link(player, link(100, 1.0));
    sim.run_for(ms(400));
    assert_eq!(sim.server().get::<Velocity>(avatar).unwrap().0.x, SPEED);
    sim.run_for(ms(600));
    assert_eq!(sim.server().get::<Velocity>(avatar).unwrap().0.x, 0.0);
    assert!(stats(sim.server()).missed_inputs >= 30);
}

fn send_up(sim: &mut Simulation, player: Player, message: &[u8]) {
    let mut datagrams = PacketBuffer::default();
    Bundler::new(&mut datagrams, 0).add(Part::Message(message));
    for (_, datagram) in datagrams.iter() {
        sim.deliver_to_server(player, datagram.to_vec());
    }
}

fn packet(sim: &mut Simulation, master: Entity, newest: u64, value: Vec<u8>) -> InputPacket {
    let entity = ambit_core::NetId(sim.server().get::<NetId>(master).unwrap().to_bits());
    InputPacket {
        newest,
        count: 8,
        held: vec![HeldRuns { entity, kind: 0, runs: vec![(8, value)] }],
        ..default()
    }
}

fn stick(x: f32) -> Vec<u8> {
    ambit_core::codec::encode(&Stick(Vec3::X * x)).unwrap()
}

#[test]
fn eight_inputs_a_tick_gain_no_distance() {
    let (mut sim, player, avatar) = one_player(link(0, 0.0));
    sim.set_client_frame(player, ms(5_000));
    for tick in 0..120 {
        let flood = packet(&mut sim, avatar, 100 + 8 * tick, stick(1.0));
        send_up(&mut sim, player, &flood.encode());
        sim.step();
    }
    assert_within(&[sim.place(avatar).translation.x], 1.8 * SPEED, 2.0 * SPEED);
}

#[test]
fn a_bad_input_is_dropped_and_counted_and_moves_nothing() {
    let (mut sim, player, avatar) = one_player(link(0, 0.0));
    let other = sim.master((hero(), at(3.0)));
    let next = sim.server().resource::<WorldTick>().get();
    sim.set_client_frame(player, ms(9_000));
    let packets = [
        vec![InputPacket::TAG, 0xff, 0xff],
        packet(&mut sim, avatar, 1 << 30, stick(1.0)).encode(),
        packet(&mut sim, avatar, next + 10, vec![0; 200]).encode(),
        packet(&mut sim, avatar, next + 10, vec![1, 2, 3]).encode(),
        packet(&mut sim, avatar, next + 70, stick(f32::NAN)).encode(),
        packet(&mut sim, other, next + 130, stick(1.0)).encode(),
    ];
    for (nth, packet) in packets.into_iter().enumerate() {
        let before = stats(sim.server()).dropped_inputs;
        send_up(&mut sim, player, &packet);
        sim.run_for(ms(if nth < 3 { 20 } else { 1_000 }));
        assert!(stats(sim.server()).dropped_inputs > before, "packet {nth}");
    }
    assert_eq!((*sim.place(avatar), *sim.place(other)), (at(0.0), at(3.0)));
    assert_eq!(heard(sim.server()).errors, [""; 0]);
}

#[test]
fn each_local_player_has_its_own_inputs_and_control_can_change() {
    let (mut sim, player, first) = one_player(link(100, 0.0));
    let client = sim.client_entity(player);
    let second = sim.master((hero(), Transform::from_xyz(0.0, 3.0, 0.0), ControlledBy(client)));
    let car = sim.master((hero(), Transform::from_xyz(0.0, 6.0, 0.0)));
    let replica = sim.replica(player, second).unwrap();
    set(sim.client(player), replica, Stick(Vec3::NEG_X));
    sim.press(player, first, Jump);
    sim.run_for(ms(500));
    assert!(sim.place(second).translation.x < -1.0 && sim.place(first).translation.x == 0.0);
    assert_eq!((sim.hero(first).jumps.len(), sim.hero(second).jumps.len()), (1, 0));
    assert_eq!(stats(sim.client(player)).rollbacks, 0);

    sim.server().entity_mut(second).remove::<ControlledBy>();
    sim.server().entity_mut(car).insert(ControlledBy(client));
    sim.run_for(ms(600));
    let replica = sim.replica(player, car).unwrap();
    set(sim.client(player), replica, Stick(Vec3::X));
    assert!(sim.steps(player, car, 2).iter().sum::<f32>() > 0.0);
    assert_eq!(sim.server().get::<Velocity>(second).unwrap().0, Vec3::ZERO);
    sim.assert_no_errors(player);
}

#[test]
fn a_mistake_with_an_input_names_its_cure() {
    let (mut sim, player, avatar) = one_player(link(0, 0.0));
    let other = sim.master((hero(), at(3.0)));
    let [own, other] = [avatar, other].map(|master| sim.replica(player, master).unwrap());
    let world = sim.client(player);
    set(world, own, Jump);
    press(world, own, Stick::default());
    set(world, other, Stick::default());
    set(world, own, Stick(Vec3::NAN));
    for _ in 0..9 {
        press(world, own, Jump);
    }
    let cures =
        ["add_input::<Jump>", "add_press::<Stick>", "With<Controlled>", "NaN", "more often than"];
    assert_eq!(heard(world).errors.len(), cures.len());
    for (error, cure) in heard(world).errors.iter().zip(cures) {
        assert!(error.contains(cure), "{error}");
    }
}

#[test]
fn a_client_with_other_inputs_is_refused_and_told_which() {
    let mut sim = simulate_with(|_| {});
    let player = sim.dial(link(0, 0.0), |app| _ = app.add_press::<u8>());
    sim.run_until(|sim| sim.role(player) == Role::Idle);
    let error = &heard(sim.client(player)).errors[0];
    assert!(error.contains("`u8` is registered only on the client; call `add_press`"), "{error}");
}

#[test]
fn an_entity_in_an_input_is_an_error_and_a_net_id_is_not() {
    type Targets = (u8, Vec<Option<Entity>>);
    let mut sim = simulate_with(|app| _ = app.add_press::<Targets>().add_press::<NetId>());
    let bot = sim.master((hero(), at(0.0)));
    sim.step();
    let world = sim.server();
    press(world, bot, *world.get::<NetId>(bot).unwrap());
    press::<Targets>(world, bot, (1, vec![None]));
    press::<Targets>(world, bot, (1, vec![Some(bot)]));
    let [error] = &heard(world).errors[..] else { panic!("not one error") };
    assert!(error.contains("send that entity's `NetId`"), "{error}");
}
