//! Weapons and items that a player holds as children.

use crate::game::*;

#[derive(Component, Clone, Serialize, Deserialize)]
struct Item;

/// A hero that jumps picks the item up, or puts it down two units on. One with a wound cannot.
fn carry(
    heroes: Query<(Entity, &Transform, &Hero, &InputPress<Jump>), With<Simulated>>,
    item: Single<(Entity, Has<ChildOf>), (With<Item>, With<Simulated>)>,
    mut commands: Commands,
) {
    let (item, is_held) = *item;
    for (holder, place, ..) in
        heroes.iter().filter(|(_, _, hero, jump)| jump.is_pressed() && hero.wounds == 0)
    {
        if is_held {
            commands.entity(item).remove::<ChildOf>().insert(at(place.translation.x + 2.0));
        } else {
            commands.entity(item).insert((ChildOf(holder), at(0.0)));
        }
    }
}

#[test]
fn an_item_is_drawn_only_between_the_ground_and_the_hand_even_if_picking_it_up_is_refused() {
    let mut sim = simulate_with(|app| _ = app.replicate::<Item>().add_systems(Simulate, carry));
    let (player, avatar) = sim.player(link(120, 0.0), Vec3::X * 20.0);
    let (onlooker, _) = sim.player(link(120, 0.0), Vec3::X * 17.0);
    let item = sim.master((Item, at(22.0)));
    for (wounds, is_held) in [(0, true), (0, false), (1, false)] {
        sim.hero(avatar).wounds = wounds;
        sim.press(player, avatar, Jump);
        for _ in 0..45 {
            sim.step();
            assert_within(
                &[player, onlooker].map(|viewer| sim.drawn(viewer, item).x),
                19.99,
                22.01,
            );
        }
        assert_eq!(sim.seen::<ChildOf>(player, item).is_some(), is_held);
    }
}

#[test]
fn a_weapon_shoots_through_its_holder_and_what_it_spawns_is_predicted() {
    let fire = |weapon: Single<(Entity, &ChildOf), (With<Item>, With<Simulated>)>,
                presses: Query<&InputPress<Jump>>,
                rewind: Rewind,
                mut heard: ResMut<Heard>,
                mut commands: Commands| {
        let (weapon, holder) = *weapon;
        if presses.get(holder.parent()).is_ok_and(InputPress::is_pressed) {
            let hit = rewind.seen_by(weapon).cast_ray(Ray3d::new(Vec3::ZERO, Dir3::X), 9.0);
            heard.hits += u32::from(hit.is_some_and(|hit| hit.distance > 3.0));
            commands.spawn_predicted(weapon, (Bullet(40), at(0.0)));
        }
    };
    let mut sim = simulate_with(move |app| _ = app.replicate::<Item>().add_systems(Simulate, fire));
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    sim.server().entity_mut(avatar).insert(Hitbox::sphere(1.0));
    sim.server().spawn((Replicated, Hitbox::sphere(1.0), at(5.0)));
    sim.master((Item, at(0.5), ChildOf(avatar)));
    sim.press(player, avatar, Jump);
    sim.run_for(2 * FRAME);
    assert_eq!(heard(sim.client(player)).bullets, 1);
    sim.run_for(ms(500));
    assert_eq!((heard(sim.server()).hits, heard(sim.client(player)).bullets), (1, 1));
}
