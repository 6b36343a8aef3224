//! A large round serves some of its clients in the next frame, and they can tell only by that frame.

use std::time::Duration;

use bevy::ecs::entity_disabling::Disabled;

use crate::game::*;

const FRAME: Duration = ms(20);
const FRAMES_A_ROUND: usize = 5;

/// What a client's observers have met.
#[derive(Resource, Default)]
struct Events(Vec<String>);

/// What the server does at the end of its next frame, after any round.
#[derive(Resource, Default)]
struct AtFrameEnd(Option<Box<dyn FnOnce(&mut World) + Send + Sync>>);

fn noting_game(app: &mut App) {
    let note_leaving = |leaving: On<ReplicaLeaving>,
                        health: Query<&Health>,
                        mut events: ResMut<Events>| {
        events.0.push(format!("{:?} with {:?}", leaving.reason, health.get(leaving.entity).ok()));
    };
    let end_frame = |world: &mut World| {
        if let Some(change) = world.resource_mut::<AtFrameEnd>().0.take() {
            change(world);
        }
    };
    game_without_veto(app);
    app.init_resource::<Events>()
        .init_resource::<AtFrameEnd>()
        .add_observer(note_leaving)
        .add_systems(Last, end_frame);
}

/// Five players at the origin, with their avatars, just after a round has finished.
fn five_players(
    start: fn(u64, fn(&mut App)) -> Simulation,
    split_rounds_above: usize,
) -> (Simulation, [(Player, Entity); 5]) {
    let mut sim = watched(start(1, noting_game));
    sim.set_frame(FRAME);
    sim.server().resource_mut::<AmbitSettings>().split_rounds_above = split_rounds_above;
    let players = [(); 5].map(|()| sim.player(perfect(), AURA));
    sim.run_round();
    (sim, players)
}

/// How much later than the first each player has a change, in order.
fn delays(sim: &mut Simulation, players: [(Player, Entity); 5]) -> [Duration; 5] {
    let monster = sim.master((at(5.0), Health(10)));
    sim.run_round();
    sim.set(monster, Health(9));
    let mut delays = [Duration::ZERO; 5];
    for _ in 0..2 * FRAMES_A_ROUND {
        for (delay, (player, _)) in delays.iter_mut().zip(players) {
            if sim.seen::<Health>(player, monster) != Some(&Health(9)) {
                *delay += FRAME;
            }
        }
        sim.step();
    }
    delays.sort();
    delays.map(|delay| delay - delays[0])
}

#[test]
fn three_fifths_of_the_clients_of_a_large_round_get_it_one_frame_later() {
    let (none, some) = ([Duration::ZERO; 5], [Duration::ZERO, Duration::ZERO, FRAME, FRAME, FRAME]);
    // Each of the five watches seven masters or so.
    for (split_rounds_above, expected) in [(20, some), (50, none)] {
        let (mut sim, players) = five_players(Simulation::new, split_rounds_above);
        assert_eq!(delays(&mut sim, players), expected);
        assert_eq!(stats(sim.server()).split_rounds > 0, expected == some);
    }
}

#[test]
fn a_round_under_a_servers_budget_is_not_split() {
    let (mut sim, players) = five_players(Simulation::new, 0);
    sim.server().resource_mut::<AmbitSettings>().server_budget = Some(1 << 20);
    assert_eq!(delays(&mut sim, players), [Duration::ZERO; 5]);
}

/// Takes the world, a monster and the players' avatars.
type Change = fn(&mut World, Entity, [Entity; 5]);

fn kill(world: &mut World, master: Entity) {
    world.entity_mut(master).insert(Health(0));
    world.despawn(master);
}

fn announce(world: &mut World, master: Entity) {
    post(world, move |post| post.to_clients(To::Seeing(master), Point(1, master)));
}

const CHANGES: [Change; 9] = [
    |world, monster, _| kill(world, monster),
    |world, monster, _| _ = world.entity_mut(monster).insert(Disabled),
    |world, monster, _| _ = world.entity_mut(monster).remove::<Replicated>(),
    |world, monster, _| {
        world.entity_mut(monster).remove::<Health>();
        world.despawn(monster);
    },
    |world, monster, _| {
        kill(world, monster);
        world.spawn((Replicated, at(6.0), Health(3)));
    },
    |world, monster, _| {
        kill(world, monster);
        announce(world, monster);
    },
    // It was spawned in this frame, before any round.
    |world, _, _| {
        let newest = world.query_filtered::<Entity, With<Label>>().single(world).unwrap();
        announce(world, newest);
    },
    // Pivots that die with a monster still see it die.
    |world, monster, avatars| avatars.into_iter().chain([monster]).for_each(|it| kill(world, it)),
    |world, monster, avatars| {
        for avatar in [avatars[0], avatars[4]] {
            let client = world.get::<ControlledBy>(avatar).unwrap().0;
            world.despawn(client);
        }
        kill(world, monster);
    },
];

/// [`five_players`] and a monster that they hold, one frame before a round.
fn before_a_round(
    start: fn(u64, fn(&mut App)) -> Simulation,
    split_rounds_above: usize,
) -> (Simulation, [(Player, Entity); 5], Entity) {
    let (mut sim, players) = five_players(start, split_rounds_above);
    let monster = sim.master((at(5.0), Health(10)));
    sim.run_round();
    // A split round has finished a frame later.
    sim.run_for(FRAME * (FRAMES_A_ROUND as u32 - 1 - u32::from(split_rounds_above == 0)));
    (sim, players, monster)
}

/// What each player has met and holds, after a change at the end of a round's frame.
fn aftermath(
    start: fn(u64, fn(&mut App)) -> Simulation,
    split_rounds_above: usize,
    change: Change,
) -> [String; 5] {
    let (mut sim, players, monster) = before_a_round(start, split_rounds_above);
    let splits = stats(sim.server()).split_rounds;
    // The checker sees only the end of each frame, and so not what a round found before the change.
    sim.skip_checks();
    sim.set(monster, Health(9));
    sim.server().spawn((Replicated, at(7.0), Label("new".into())));
    let avatars = players.map(|(_, avatar)| avatar);
    sim.server().resource_mut::<AtFrameEnd>().0 =
        Some(Box::new(move |world| change(world, monster, avatars)));
    sim.step();
    assert_eq!(stats(sim.server()).split_rounds > splits, split_rounds_above == 0);
    sim.run_for(ms(600));
    assert_eq!(heard(sim.server()).errors, [""; 0]);
    players.map(|(player, _)| {
        // One whose session ends before its part of a round does not get that round.
        if sim.role(player) != Role::Client {
            return "has left".into();
        }
        let world = sim.client(player);
        let mut held = Vec::from_iter(world.query::<&Health>().iter(world).map(|health| health.0));
        held.sort_unstable();
        // Replicas that leave together do so in no particular order.
        world.resource_mut::<Events>().0.sort();
        let points = Vec::from_iter(heard(world).points.iter().map(|(number, _)| number));
        format!("met {:?}, read {points:?}, holds {held:?}", world.resource::<Events>().0)
    })
}

#[test]
fn what_a_game_does_between_the_parts_of_a_round_ends_as_after_a_whole_one() {
    for start in [Simulation::new as fn(_, _) -> _, Simulation::hosted] {
        for (nth, change) in CHANGES.into_iter().enumerate() {
            let [whole, split] = [usize::MAX, 0].map(|above| aftermath(start, above, change));
            assert_eq!(whole, split, "change {nth}");
            assert_ne!(whole[1], "met [], read [], holds [9]", "change {nth} was not seen");
        }
    }
}

#[test]
fn a_despawn_between_the_parts_of_a_round_does_not_overtake_a_message_about_it() {
    let (mut sim, players, monster) = before_a_round(Simulation::new, 0);
    let splits = stats(sim.server()).split_rounds;
    sim.server().resource_mut::<AtFrameEnd>().0 = Some(Box::new(move |world| {
        kill(world, monster);
        announce(world, monster);
    }));
    sim.step();
    assert_eq!(stats(sim.server()).split_rounds, splits + 1);
    sim.run_for(ms(600));
    for (player, _) in players {
        let points = &heard(sim.client(player)).points;
        assert!(matches!(points[..], [(1, Some(_))]), "its replica had gone: {points:?}");
        assert_eq!(sim.seen::<Health>(player, monster), None);
    }
}
