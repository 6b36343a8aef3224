//! Queued actions and exchanges, when they meet areas, hierarchies, changes of control and lost links.

use bevy::ecs::entity_disabling::Disabled;

use crate::game::*;

#[derive(Serialize, Deserialize)]
struct Blink(Vec3);
impl Action for Blink {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }
    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.teleport(txn.actor(), self.0)
    }
}

/// Hurts everything within five units.
#[derive(Serialize, Deserialize)]
struct Blast;
impl Action for Blast {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.area_around(footprint.actor(), 5.0).write::<Health>();
    }
    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        for entity in txn.nearby().to_vec() {
            _ = txn.get_mut::<Health>(entity).map(|health| health.0 -= 1);
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Trade(Entity);
impl Action for Trade {
    const LEVEL: Level = Level::Exact;
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).write::<Coins>(self.0).party(self.0);
    }
    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let taken = std::mem::take(&mut txn.get_mut::<Coins>(self.0)?.0);
        txn.get_mut::<Coins>(txn.actor())?.0 += taken;
        Ok(())
    }
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

#[derive(Resource, Default)]
struct Dialogs {
    open: Vec<ExchangeId>,
    ended: Vec<Result<(), Rejection>>,
}

fn setup(evaluation: Evaluation) -> impl Fn(&mut App) {
    move |app| {
        evaluated_by(evaluation)(app);
        hear::<Blink>(app).add_action_with::<Blink>(evaluation);
        hear::<Blast>(app).add_action_with::<Blast>(evaluation);
        add::<Trade>(app);
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        (settings.timeout, settings.audit_share) = (ms(2_000), 0.0);
        app.init_resource::<Dialogs>()
            .add_observer(|e: On<ActionProposed<Trade>>, mut d: ResMut<Dialogs>| {
                d.open.push(e.exchange)
            })
            .add_observer(|e: On<ExchangeEnded>, mut d: ResMut<Dialogs>| {
                d.ended.push(e.result.clone())
            });
    }
}

fn with(evaluation: Evaluation) -> Simulation {
    simulate_with(setup(evaluation))
}

fn confirm(world: &mut World) {
    let exchange = *world.resource::<Dialogs>().open.last().unwrap();
    world
        .run_system_cached_with(|In(id), mut actions: Actions| actions.confirm(id), exchange)
        .unwrap();
}

#[test]
fn an_area_follows_an_earlier_teleport() {
    let results = EVALUATIONS.map(|evaluation| {
        let mut sim = with(evaluation);
        let (player, avatar) = sim.player(distant(), AURA);
        let [old, new] = [1.0, 51.0].map(|x| sim.master((at(x), Health(10))));
        sim.submit(player, avatar, Blink(Vec3::X * 50.0));
        sim.run_for(ms(100));
        sim.submit(player, avatar, Blast);
        sim.run_for(ms(2_000));
        [old, new].map(|it| sim.server().get::<Health>(it).unwrap().0)
    });
    assert_eq!(results, [[10, 9]; 3]);
}

#[test]
fn an_area_counts_another_clients_teleport_into_it_and_out_of_it() {
    for (from, to, health) in [(50.0, 1.0, 9), (1.0, 50.0, 10)] {
        let results = EVALUATIONS.map(|evaluation| {
            let mut sim = with(evaluation);
            let [blaster, jumper] = [(); 2].map(|()| sim.player(distant(), AURA));
            sim.set(jumper.1, (at(from), Health(10)));
            sim.run_for(ms(1_000));
            sim.submit(jumper.0, jumper.1, Blink(Vec3::X * to));
            sim.run_for(ms(100));
            sim.submit(blaster.0, blaster.1, Blast);
            sim.run_for(ms(2_000));
            sim.server().get::<Health>(jumper.1).unwrap().0
        });
        assert_eq!(results, [health; 3]);
    }
}

#[test]
fn a_server_evaluated_area_sees_an_earlier_spawn() {
    let results = EVALUATIONS.map(|evaluation| {
        let mut sim = simulate_with(move |app| {
            setup(evaluation)(app);
            app.add_action_with::<Blast>(Evaluation::Server);
        });
        let (player, avatar) = sim.player(distant(), AURA);
        sim.set(avatar, Coins(1));
        sim.assert_converges();
        sim.submit(player, avatar, PutDown(Vec3::X));
        sim.run_for(ms(160));
        sim.submit(player, avatar, Blast);
        sim.run_for(ms(2_000));
        let pile = sim.server().get::<Target>(avatar).unwrap().0;
        sim.server().get::<Health>(pile).unwrap().0
    });
    assert_eq!(results, [-1; 3]);
}

#[test]
fn broadcast_goes_on_while_someone_has_no_avatar_yet() {
    let mut sim = with(Evaluation::Broadcast);
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.join(perfect());
    sim.submit(player, avatar, Glide(Vec3::X));
    sim.run_for(ms(500));
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Confirmed]);
}

#[test]
fn a_party_that_loses_its_link_hears_that_the_exchange_ended() {
    let mut sim = with(Evaluation::Server);
    let [a, b] = [(); 2].map(|()| sim.player(perfect(), AURA));
    sim.submit(a.0, a.1, Trade(sim.replica(a.0, b.1).unwrap()));
    sim.run_for(ms(200));
    assert_eq!(sim.client(b.0).resource::<Dialogs>().open.len(), 1);
    sim.set_link(b.0, perfect().with_loss(1.0));
    sim.run_for(ms(2_500));
    sim.rejoin(b.0, perfect());
    sim.run_for(ms(2_000));
    assert_eq!([a.0, b.0].map(|it| sim.client(it).resource::<Dialogs>().ended.len()), [1, 1]);
}

#[test]
fn the_owner_of_a_child_named_as_party_is_asked() {
    let mut sim = with(Evaluation::Server);
    let [a, b] = [(); 2].map(|()| sim.player(perfect(), AURA));
    let bag = sim.master((Coins(9), Diary("mine".into()), ChildOf(b.1)));
    assert!(sim.seen::<Diary>(b.0, bag).is_some(), "b is its controller for visibility");
    sim.submit(a.0, a.1, Trade(sim.replica(a.0, bag).unwrap()));
    sim.run_for(ms(200));
    confirm(sim.client(a.0));
    sim.run_for(ms(200));
    assert_eq!(sim.server().get(bag), Some(&Coins(9)));
    confirm(sim.client(b.0));
    sim.run_for(ms(200));
    assert_eq!(sim.server().get(bag), Some(&Coins(0)));
}

#[test]
fn a_change_of_controller_aborts_an_exchange() {
    let mut sim = with(Evaluation::Server);
    let [a, b, c] = [(); 3].map(|()| sim.player(perfect(), AURA));
    let [of_b, of_c] = [b.0, c.0].map(|it| sim.client_entity(it));
    let cart = sim.master((at(1.0), Coins(9), ControlledBy(of_b)));
    sim.submit(a.0, a.1, Trade(sim.replica(a.0, cart).unwrap()));
    sim.run_for(ms(200));
    sim.set(cart, ControlledBy(of_c));
    sim.run_for(ms(500));
    confirm(sim.client(a.0));
    confirm(sim.client(b.0));
    sim.run_for(ms(200));
    assert_eq!(sim.server().get(cart), Some(&Coins(9)));
}

#[test]
fn grabbing_a_predicted_spawn_does_not_flicker() {
    let results = EVALUATIONS.map(|evaluation| {
        let mut sim = with(evaluation);
        let (player, avatar) = sim.player(distant(), AURA);
        sim.set(avatar, Coins(1));
        sim.assert_converges();
        sim.submit(player, avatar, PutDown(Vec3::X));
        sim.run_for(ms(100));
        let pile = sim.seen::<Target>(player, avatar).unwrap().0;
        sim.submit(player, avatar, Grab(pile));
        let mut shown = Vec::new();
        for _ in 0..80 {
            sim.step();
            let world = sim.client(player);
            let there = world.get_entity(pile).is_ok_and(|it| !it.contains::<Disabled>());
            shown.push((sim.seen::<Coins>(player, avatar).unwrap().0, there));
        }
        shown.dedup();
        (shown, heard(sim.client(player)).outcomes.clone())
    });
    assert!(results.iter().all(|it| it.0 == [(1, false)]), "{results:?}");
}

#[test]
fn a_host_that_stops_ends_its_exchanges() {
    let mut sim = Simulation::hosted(1, |app| {
        game(app);
        setup(Evaluation::Client)(app);
    });
    sim.skip_checks();
    let guest = sim.player(distant(), AURA);
    let world = sim.server();
    let host = world.query_filtered::<Entity, With<LocalClient>>().single(world).unwrap();
    let own = sim.master((at(1.0), Coins(1), ControlledBy(host)));
    let chest = sim.master((at(1.0), Coins(1)));
    Simulation::submit_in(sim.server(), own, Trade(chest));
    sim.submit(guest.0, guest.1, Glide(Vec3::X));
    sim.run_for(ms(160));
    sim.server().commands().disconnect();
    sim.server().flush();
    sim.run_for(ms(1_000));
    let server = sim.server();
    assert_eq!((heard(server).outcomes.len(), server.resource::<Dialogs>().ended.len()), (1, 1));
    assert_eq!((stats(server).locked_keys, stats(server).actions_queued), (0, 0));
}

#[test]
fn a_despawn_of_a_parent_respects_a_lock_on_its_child() {
    let mut sim = with(Evaluation::Server);
    let [a, b] = [(); 2].map(|()| sim.player(perfect(), AURA));
    let cart = sim.master((at(1.0), Coins(1)));
    let bag = sim.master((Coins(9), ChildOf(cart)));
    sim.submit(a.0, a.1, Trade(sim.replica(a.0, bag).unwrap()));
    sim.run_for(ms(200));
    sim.submit(b.0, b.1, Grab(sim.replica(b.0, cart).unwrap()));
    sim.run_for(ms(200));
    assert_eq!(heard(sim.client(b.0)).outcomes, [Outcome::Rejected(Rejection::Locked)]);
}

#[test]
fn a_queued_action_keeps_its_outcome_across_a_reconnection() {
    for evaluation in EVALUATIONS {
        let mut sim = with(evaluation);
        let (player, avatar) = sim.player(distant(), AURA);
        sim.set(avatar, Coins(5));
        sim.assert_converges();
        sim.submit(player, avatar, PutDown(Vec3::X));
        sim.submit(player, avatar, Trade(sim.replica(player, avatar).unwrap()));
        sim.submit(player, avatar, Glide(Vec3::X));
        sim.run_for(ms(140));
        sim.set_link(player, perfect().with_loss(1.0));
        sim.run_for(ms(2_500));
        sim.rejoin(player, distant());
        sim.run_for(ms(2_000));
        assert_eq!(heard(sim.client(player)).outcomes.len(), 3);
        assert_eq!(sim.server().get(avatar), Some(&Coins(4)));
        assert_eq!(stats(sim.server()).locked_keys, 0);
    }
}

#[test]
fn an_area_with_a_hidden_entity_runs_on_the_server() {
    let mut sim = with(Evaluation::Client);
    let (player, avatar) = sim.player(distant(), AURA);
    let ghost = sim.master((at(1.0), Health(10), Cloaked));
    sim.submit(player, avatar, Blast);
    sim.assert_converges();
    assert_eq!(
        (sim.server().get(ghost).cloned(), stats(sim.server()).closures),
        (Some(Health(9)), 0)
    );
}

#[test]
fn an_area_follows_the_actors_own_queued_walk() {
    let results = EVALUATIONS.map(|evaluation| {
        let mut sim = with(evaluation);
        let (player, avatar) = sim.player(distant(), AURA);
        let target = sim.master((at(6.0), Health(10)));
        sim.submit(player, avatar, Glide(Vec3::X * 10.0));
        sim.run_for(ms(200));
        sim.submit(player, avatar, Blast);
        sim.run_for(ms(2_000));
        sim.server().get::<Health>(target).unwrap().0
    });
    assert_eq!(results, [9; 3]);
}
