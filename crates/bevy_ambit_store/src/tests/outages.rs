//! What players hear while the disk is failing, and after a crash.

use super::{disk::Health, game::*};

fn receipts(world: &mut World) -> Vec<u32> {
    all::<Goods>(world).into_iter().flat_map(|goods| goods.receipts).collect()
}

#[test]
fn an_exact_action_that_cannot_be_stored_keeps_back_nothing_but_itself() {
    let site = Site::faulty_disk();
    let mut sim = simulate(&site);
    let [first, second, onlooker] = join(&mut sim);
    let stall = sim.server().spawn((Persistent, Price(1))).id();
    sim.run_for(ms(300));
    sim.server().remove_resource::<WaitsForDisk>();
    site.disk().set(Health::Stalled);
    give::<EXACT>(&mut sim, first, second, 1);
    sim.run_until(|sim| receipts(sim.server()) == [1]);
    sim.run_for(ms(1_200));

    let newcomer = sim.join_as(PlayerId(9), default());
    sim.server().entity_mut(stall).insert(Price(2));
    give::<MEDIUM>(&mut sim, onlooker, newcomer, 2);
    give::<LOW>(&mut sim, first, onlooker, 3);
    sim.run_for(ms(500));
    for player in [first, second, onlooker, newcomer] {
        assert_eq!(sim.seen(player, stall), Some(&Price(2)));
        assert_eq!(receipts(sim.client(player)), [2]);
    }
    assert_eq!(heard(sim.client(first)).outcomes, [(3, Outcome::Rejected(Rejection::NotStored))]);

    site.disk().set(Health::Working);
    sim.server().insert_resource(WaitsForDisk);
    sim.run_for(ms(500));
    assert_eq!(heard(sim.client(first)).outcomes[1..], [(1, Outcome::Confirmed)]);
    assert_eq!(heard(sim.client(second)).exchanges, [Ok(())]);
    assert_eq!(receipts(sim.client(newcomer)).len(), 2);
}

/// Melts one price tag down into another.
#[derive(Serialize, Deserialize)]
struct Recast(Entity);

impl Action for Recast {
    const LEVEL: Level = Level::Exact;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.despawn(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let new = txn.spawn()?;
        txn.set(new, Price(2))?;
        txn.despawn(self.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

fn foundry(app: &mut App) {
    app.add_plugins(game)
        .add_action::<Recast>()
        .add_observer(|proposal: On<ActionProposed<Recast>>, mut act: Actions| {
            act.confirm(proposal.exchange)
        })
        .add_observer(|add: On<Add, Price>, role: Res<Role>, mut commands: Commands| {
            if role.is_serving() {
                commands.entity(add.entity).insert(Persistent);
            }
        });
}

#[test]
fn the_spawn_and_the_despawn_of_an_exact_action_are_seen_only_once_they_are_stored() {
    let site = Site::faulty_disk();
    let mut sim = Simulation::new(1, {
        let site = site.clone();
        move |app| site.install(app.add_plugins(foundry))
    });
    sim.tolerate_violations();
    let players @ [smith, _] = join(&mut sim);
    let old = sim.server().spawn((Persistent, Price(1))).id();
    sim.run_for(ms(300));
    sim.server().remove_resource::<WaitsForDisk>();
    site.disk().set(Health::Stalled);
    let (actor, target) = (avatar(&mut sim, smith), sim.replica(smith, old).unwrap());
    sim.submit(smith, actor, Recast(target));
    sim.run_for(ms(2_000));
    let prices = |world: &mut World| Vec::from_iter(world.query::<&Price>().iter(world).cloned());
    assert_eq!(prices(sim.server()), [Price(2)]);
    assert_eq!(players.map(|player| prices(sim.client(player))), [[Price(1)], [Price(1)]]);

    site.disk().set(Health::Working);
    Store::flush(sim.server()).unwrap();
    assert_eq!(all::<Price>(serve(&site.copy(), foundry).world_mut()), [Price(2)]);
    sim.server().insert_resource(WaitsForDisk);
    sim.run_for(ms(400));
    assert_eq!(players.map(|player| all::<Price>(sim.client(player))), [[Price(2)], [Price(2)]]);
}

#[test]
fn an_exchange_that_is_sent_again_before_the_other_party_is_back_says_so() {
    let site = Site::file();
    let mut sim = simulate(&site);
    let [first, second] = join(&mut sim);
    sim.run_for(ms(1_200));
    give::<EXACT>(&mut sim, first, second, 1);
    crash(&mut sim, &[first]);
    assert_eq!(heard(sim.client(first)).outcomes, [(1, Outcome::Rejected(Rejection::PartyLeft))]);
}

#[test]
fn an_outcome_that_a_crash_has_lost_is_in_doubt_and_a_refusal_is_not() {
    #[derive(Resource, Default)]
    struct Doubts(Vec<bool>);

    let site = Site::file();
    let mut sim = simulate(&site);
    let guest = sim.join(default());
    sim.run_for(ms(300));
    sim.client(guest).init_resource::<Doubts>();
    sim.client(guest).add_observer(
        |resolved: On<ActionResolved<Label>>, mut doubts: ResMut<Doubts>| {
            assert_eq!(resolved.outcome, Outcome::Rejected(Rejection::NotConnected));
            doubts.0.push(resolved.is_in_doubt);
        },
    );
    let actor = avatar(&mut sim, guest);
    sim.submit(guest, actor, Label);
    crash(&mut sim, &[guest]);
    sim.leave(guest);
    Simulation::submit_in(sim.client(guest), Entity::PLACEHOLDER, Label);
    assert_eq!(sim.client(guest).resource::<Doubts>().0, [true, false]);
}
