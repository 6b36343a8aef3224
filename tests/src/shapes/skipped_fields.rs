//! Fields that are not sent stay as they were, or the game is told.

use crate::game::*;

#[derive(Component, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Chest {
    openings: u32,
    #[entities]
    openers: Vec<Entity>,
    #[serde(skip)]
    loot: Vec<u32>,
}

fn full() -> Chest {
    Chest { loot: vec![7, 8], ..default() }
}

/// Has a client that is granted a full chest open it. Returns the master and the replica.
fn open_by_grant(sim: &mut Simulation) -> [Chest; 2] {
    let (player, avatar) = sim.player(perfect(), AURA);
    let grant = Grant::to(sim.client_entity(player)).of::<Chest>();
    sim.set(avatar, (full(), grant));
    sim.run_for(ms(300));
    let replica = sim.replica(player, avatar).unwrap();
    for _ in 0..2 {
        let mut chest = sim.client(player).get_mut::<Chest>(replica).unwrap();
        chest.openings += 1;
        chest.loot = vec![1];
        sim.run_for(ms(300));
    }
    sim.server().get_mut::<Chest>(avatar).unwrap().openings += 10;
    sim.run_for(ms(300));
    let replica = sim.seen::<Chest>(player, avatar).unwrap().clone();
    [sim.server().get::<Chest>(avatar).unwrap().clone(), replica]
}

#[test]
fn keep_skipped_keeps_each_sides_own_fields_through_the_others_writes() {
    let mut sim = simulate_with(|app| {
        app.replicate_with(
            Replicate::<Chest>::serde().keep_skipped(|old, new| new.loot = old.loot),
        );
    });
    let [master, replica] = open_by_grant(&mut sim);
    assert_eq!(master, Chest { openings: 12, ..full() });
    assert_eq!(replica, Chest { loot: vec![1], ..master });
    assert_eq!(heard(sim.server()).errors, [""; 0]);
}

#[test]
fn a_granted_write_that_resets_a_masters_skipped_fields_is_reported_once_with_the_cure() {
    let mut sim = simulate_with(|app| _ = app.replicate::<Chest>());
    assert_eq!(open_by_grant(&mut sim)[0].openings, 12);
    assert_error(sim.server(), &["Chest", "granted", "keep_skipped"]);
    assert_eq!(heard(sim.server()).errors.len(), 1);
}
