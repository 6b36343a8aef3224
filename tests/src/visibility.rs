//! Views, layers, lists, vetoes and limited components. What is hidden is never on the wire.

use crate::game::*;

const SECRET: &str = "the password is swordfish";

fn was_told(sim: &mut Simulation, player: Player) -> bool {
    let mut packets = sim.packets_to(player).iter();
    packets.any(|packet| packet.windows(SECRET.len()).any(|bytes| bytes == SECRET.as_bytes()))
}

fn secret(version: u32) -> String {
    format!("{SECRET} {version}")
}

/// `hide` spawns a master that the player may not see, and `reveal` undoes that. In between it
/// changes, and a message and an action name it.
#[track_caller]
fn assert_kept_off_the_wire(
    hide: impl FnOnce(&mut Simulation, Entity) -> Entity,
    reveal: impl FnOnce(&mut Simulation, Entity, Entity),
    write: fn(&mut Simulation, Entity, u32),
) {
    let mut sim = simulate();
    let (player, avatar) =
        sim.player(distant().with_loss(0.2), &[Zone::within(20.0), Zone::within(100.0)]);
    sim.packets_to(player);
    let master = hide(&mut sim, avatar);
    sim.set(avatar, Target(master));
    for version in 0..10 {
        write(&mut sim, master, version);
        post(sim.server(), move |post| post.to_clients(To::All, Point(version, master)));
        sim.run_for(ms(200));
    }
    // Through its reference, the player can act on it and so ask for its exact new values.
    sim.run_until(|sim| sim.seen::<Target>(player, avatar).is_some());
    sim.submit(player, avatar, Annotate(sim.seen::<Target>(player, avatar).unwrap().0));
    sim.assert_converges();
    assert!(!matches!(heard(sim.client(player)).outcomes[..], [Outcome::Rejected(_)]));
    assert!(!was_told(&mut sim, player));

    reveal(&mut sim, master, avatar);
    sim.run_round();
    sim.assert_converges();
    assert!(was_told(&mut sim, player), "or this test could not have seen a leak");
}

fn spawn(sim: &mut Simulation, components: impl Bundle) -> Entity {
    sim.server().spawn((Replicated, components)).id()
}

fn label(sim: &mut Simulation, master: Entity, version: u32) {
    sim.set(master, Label(secret(version)));
}

#[test]
fn an_entity_out_of_range_is_never_sent() {
    assert_kept_off_the_wire(
        |sim, _| spawn(sim, at(106.0)),
        |sim, master, _| sim.set(master, at(5.0)),
        label,
    );
}

#[test]
fn a_hidden_class_is_never_sent() {
    let hide = |sim: &mut Simulation, avatar| {
        sim.set(avatar, ConsistencyZones::new([Zone::everywhere()]).hiding(Class(3)));
        spawn(sim, (at(5.0), Class(3)))
    };
    assert_kept_off_the_wire(
        hide,
        |sim, master, _| _ = sim.server().entity_mut(master).remove::<Class>(),
        label,
    );
}

#[test]
fn another_layer_is_never_sent() {
    let enter_the_room = |sim: &mut Simulation, _, avatar| sim.set(avatar, Layer(2));
    assert_kept_off_the_wire(|sim, _| spawn(sim, (at(5.0), Layer(2))), enter_the_room, label);
    assert_kept_off_the_wire(|sim, _| spawn(sim, Layer(2)), enter_the_room, label);
}

#[test]
fn what_is_private_to_others_is_never_sent() {
    let add_to_the_list = |sim: &mut Simulation, master, avatar| {
        let client = sim.server().get::<ControlledBy>(avatar).unwrap().0;
        sim.server().get_mut::<VisibleTo>(master).unwrap().0.push(client);
    };
    let nobody = || VisibleTo(vec![Entity::PLACEHOLDER]);
    assert_kept_off_the_wire(|sim, _| spawn(sim, nobody()), add_to_the_list, label);
    assert_kept_off_the_wire(|sim, _| spawn(sim, (at(5.0), nobody())), add_to_the_list, label);
    assert_kept_off_the_wire(
        |sim, avatar| spawn(sim, (ChildOf(avatar), nobody())),
        add_to_the_list,
        label,
    );
}

#[test]
fn what_the_game_vetoes_is_never_sent_nor_are_its_children() {
    let hide = |sim: &mut Simulation, _| {
        let parent = spawn(sim, (at(5.0), Cloaked));
        spawn(sim, ChildOf(parent))
    };
    let reveal = |sim: &mut Simulation, master, _| {
        let parent = sim.server().get::<ChildOf>(master).unwrap().parent();
        sim.server().entity_mut(parent).remove::<Cloaked>();
    };
    assert_kept_off_the_wire(hide, reveal, label);
}

#[test]
fn a_controllers_component_is_never_sent_to_others() {
    let take_control = |sim: &mut Simulation, master, avatar| {
        let controller = *sim.server().get::<ControlledBy>(avatar).unwrap();
        sim.set(master, controller);
    };
    let write = |sim: &mut Simulation, master, version| sim.set(master, Diary(secret(version)));
    assert_kept_off_the_wire(|sim, _| spawn(sim, at(5.0)), take_control, write);
}

#[test]
fn an_inner_component_is_never_sent_to_the_outer_zones() {
    let write = |sim: &mut Simulation, master, version| sim.set(master, Whisper(secret(version)));
    assert_kept_off_the_wire(
        |sim, _| spawn(sim, at(50.0)),
        |sim, _, avatar| sim.set(avatar, at(45.0)),
        write,
    );
}

#[test]
fn a_change_to_a_hidden_component_sends_nothing_at_all() {
    let (mut sim, player, _) = one_player(&[Zone::within(20.0), Zone::within(100.0)]);
    let master = sim.master((at(50.0), Diary("a".into()), Whisper("a".into())));
    sim.run_for(ms(300));
    sim.set_link(player, perfect().with_loss(1.0));
    sim.step();
    let before = sim.bytes_to(player);
    sim.server().entity_mut(master).insert(Diary("b".into())).remove::<Whisper>();
    sim.run_for(ms(2_000));
    assert_eq!(sim.bytes_to(player), before);
}

#[test]
fn widening_and_narrowing_what_may_be_seen_of_an_entity_that_never_changes() {
    let (mut sim, player, avatar) =
        one_player(&[Zone::within(20.0), Zone::within(100.0).time(ms(9_000))]);
    let master = sim.master((at(50.0), Diary("dear".into()), Whisper("psst".into())));
    let (replica, client) = (sim.replica(player, master), sim.client_entity(player));
    let mut after = |change: &dyn Fn(&mut World)| {
        change(sim.server());
        sim.run_round();
        assert_eq!(sim.replica(player, master), replica);
        (sim.seen::<Whisper>(player, master).is_some(), sim.seen::<Diary>(player, master).is_some())
    };
    let stand_at = |x| move |world: &mut World| _ = world.entity_mut(avatar).insert(at(x));
    assert_eq!(after(&stand_at(29.5)), (false, false));
    assert_eq!(after(&stand_at(30.5)), (true, false));
    assert_eq!(after(&stand_at(29.5)), (true, false), "it does not flicker at the edge");
    assert_eq!(after(&stand_at(28.0)), (false, false));
    assert_eq!(
        after(&|world| _ = world.entity_mut(master).insert(ControlledBy(client))),
        (true, true)
    );
    assert_eq!(
        after(&|world| _ = world.entity_mut(master).remove::<ControlledBy>()),
        (false, false)
    );
}

#[test]
fn each_class_has_its_own_reach_and_bounds() {
    let (mut sim, player, avatar) = one_player(AURA);
    let (friend, insect) = (Class(1), Class(2));
    let zones = ConsistencyZones::new([Zone::within(100.0)])
        .with_view(friend, [Zone::everywhere().time(ms(1_000))])
        .with_view(insect, [Zone::within(5.0)]);
    sim.set(avatar, zones);
    let masters =
        [(friend, 5e6), (insect, 4.0), (insect, 50.0), (Class(9), 50.0), (Class(9), 500.0)];
    let masters = masters.map(|(class, x)| sim.master((at(x), class, Health(0))));
    masters.iter().for_each(|master| sim.set(*master, Health(1)));
    sim.run_round();
    let healths = masters.map(|master| sim.seen::<Health>(player, master).map(|health| health.0));
    assert_eq!(healths, [Some(0), Some(1), None, Some(1), None]);
}

#[test]
fn two_rooms_at_the_same_coordinates_do_not_see_each_other() {
    let (mut sim, first, first_avatar) = one_player(AURA);
    let (second, second_avatar) = sim.player(perfect(), AURA);
    let everywhere = sim.master(Health(1));
    sim.set(second_avatar, Layer(1));
    sim.run_round();
    assert_eq!(
        (sim.replica(first, second_avatar), sim.replica(second, first_avatar)),
        (None, None)
    );
    assert!(sim.replica(first, everywhere).and(sim.replica(second, everywhere)).is_some());
}
