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

#[derive(Serialize, Deserialize)]
enum Handle {
    Open,
    OpenACopy,
    OpenAndFail,
    OpenAndLoot,
}

impl Action for Handle {
    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint.write::<Chest>(actor).write::<Coins>(actor);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let actor = txn.actor();
        let chest = txn.get_mut::<Chest>(actor)?;
        chest.openings += 1;
        chest.openers.push(actor);
        let copy = chest.clone();
        match self {
            Self::Open => Ok(()),
            Self::OpenACopy => txn.set(actor, copy),
            Self::OpenAndFail => Err(Rejection::because("it is stuck")),
            Self::OpenAndLoot => txn.set(actor, Coins(copy.loot.iter().sum())),
        }
    }
}

/// How often a chest has passed `Added`, and been inserted.
#[derive(Resource, Default, Debug, PartialEq)]
struct Arrivals(usize, usize);

#[test]
fn an_action_leaves_a_masters_skipped_fields_alone_whoever_evaluates_it() {
    for evaluation in EVALUATIONS {
        let mut sim = simulate_with(move |app| {
            app.replicate::<Chest>()
                .add_action_with::<Handle>(evaluation)
                .init_resource::<Arrivals>()
                .add_observer(|_: On<Insert, Chest>, mut seen: ResMut<Arrivals>| seen.1 += 1)
                .add_systems(Update, |new: Query<(), Added<Chest>>, mut seen: ResMut<Arrivals>| {
                    seen.0 += new.iter().count();
                });
        });
        let (player, avatar) = sim.player(distant(), AURA);
        let (other, local) = (sim.master(()), sim.server().spawn_empty().id());
        sim.set(avatar, Chest { openers: vec![other, local], ..full() });
        sim.run_for(ms(500));
        for action in [Handle::Open, Handle::OpenAndFail, Handle::OpenACopy] {
            sim.submit(player, avatar, action);
        }
        sim.run_for(ms(1_500));
        let expected = Chest { openings: 2, openers: vec![other, local, avatar, avatar], ..full() };
        assert_eq!(sim.server().get(avatar), Some(&expected), "{evaluation:?}");
        assert_eq!(sim.seen::<Chest>(player, avatar).unwrap().openings, 2);
        assert_eq!(sim.server().resource::<Arrivals>(), &Arrivals(1, 3));
        assert_eq!(heard(sim.server()).errors, [""; 0]);
    }
}

#[test]
fn rules_that_depend_on_a_skipped_field_are_reported_and_their_result_stands() {
    let mut sim = simulate_with(|app| _ = app.replicate::<Chest>().add_action::<Handle>());
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.set(avatar, full());
    sim.run_for(ms(200));
    sim.submit(player, avatar, Handle::OpenAndLoot);
    sim.assert_converges();
    assert_eq!(sim.server().get(avatar), Some(&Coins(0)));
    assert_eq!(sim.server().get::<Chest>(avatar).unwrap().openings, 1);
    assert_error(sim.server(), &["Chest", "independent of those fields"]);
}

#[test]
fn a_skipped_field_that_could_pass_for_padding_is_kept_beside_a_hash_map() {
    #[derive(Component, Serialize, Deserialize)]
    struct Door {
        knocks: std::collections::HashMap<u8, u8>,
        is_open: bool,
        #[serde(skip)]
        is_trapped: bool,
    }

    #[derive(Serialize, Deserialize)]
    struct Push;

    impl Action for Push {
        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<Door>(footprint.actor());
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            txn.get_mut::<Door>(txn.actor())?.is_open = true;
            Ok(())
        }
    }

    let mut sim = simulate_with(|app| _ = app.replicate::<Door>().add_action::<Push>());
    let (player, avatar) = sim.player(perfect(), AURA);
    let knocks = (0..20).map(|knock| (knock, knock)).collect();
    sim.set(avatar, Door { knocks, is_open: false, is_trapped: true });
    sim.submit(player, avatar, Push);
    sim.run_for(ms(200));
    let door = sim.server().get::<Door>(avatar).unwrap();
    assert!(door.is_open && door.is_trapped);
}

#[test]
fn a_client_is_told_of_a_granted_value_that_cannot_be_encoded() {
    use super::{Item, items};

    let mut sim = simulate_with(items);
    let (player, avatar) = sim.player(perfect(), AURA);
    let grant = Grant::to(sim.client_entity(player)).of::<Item>();
    sim.set(avatar, (Item::Sword, grant));
    sim.run_for(ms(300));
    let replica = sim.replica(player, avatar).unwrap();
    sim.client(player).entity_mut(replica).insert(Item::Cheat);
    sim.run_for(ms(300));
    assert_error(sim.client(player), &["Item", &format!("of entity {replica}")]);
    assert_eq!(sim.server().get(avatar), Some(&Item::Sword));
}
