//! What is written or said before a despawn is seen before it, and a client is told why a replica goes.

mod messages;

use LeaveReason::*;
use bevy::ecs::entity_disabling::Disabled;

use crate::game::*;

/// A replica as an ordinary observer found it, when it was about to go.
#[derive(Clone, Debug, PartialEq)]
struct Parting {
    reason: LeaveReason,
    health: Option<i32>,
    place: Option<Transform>,
    text: Option<String>,
    has_parent: bool,
}

#[derive(Resource, Default)]
struct Partings(Vec<Parting>);

fn note_parting(
    leaving: On<ReplicaLeaving>,
    replicas: Query<(Option<&Health>, Option<&Transform>, Option<&ChildOf>), With<Replica>>,
    texts: Query<AnyOf<(&Label, &Diary, &Whisper)>>,
    mut partings: ResMut<Partings>,
) {
    let (health, place, parent) = replicas.get(leaving.entity).unwrap();
    let text = texts.get(leaving.entity).ok().map(|(label, diary, whisper)| {
        let texts = [label.map(|it| &it.0), diary.map(|it| &it.0), whisper.map(|it| &it.0)];
        texts.into_iter().flatten().cloned().collect()
    });
    partings.0.push(Parting {
        reason: leaving.reason,
        health: health.map(|health| health.0),
        place: place.copied(),
        text,
        has_parent: parent.is_some_and(|parent| replicas.contains(parent.parent())),
    });
}

/// Takes an entity's health, and despawns it.
#[derive(Serialize, Deserialize)]
struct Slay<const IS_EAGER: bool>(Entity);

impl<const IS_EAGER: bool> Action for Slay<IS_EAGER> {
    const LEVEL: Level = if IS_EAGER { Level::Medium } else { Level::Low };

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Health>(self.0).despawn(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        txn.set(self.0, Health(0))?;
        txn.despawn(self.0)
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

fn mortal_game(app: &mut App) {
    game(app);
    app.init_resource::<Partings>().add_observer(note_parting);
    app.add_action::<Slay<false>>().add_action::<Slay<true>>();
}

fn mortals(seed: u64) -> Simulation {
    watched(Simulation::new(seed, mortal_game))
}

fn partings(sim: &mut Simulation, player: Player) -> Vec<Parting> {
    std::mem::take(&mut sim.client(player).resource_mut::<Partings>().0)
}

fn ends(sim: &mut Simulation, player: Player) -> Vec<(LeaveReason, Option<i32>)> {
    partings(sim, player).into_iter().map(|parting| (parting.reason, parting.health)).collect()
}

fn kill(sim: &mut Simulation, master: Entity) {
    sim.set(master, Health(0));
    sim.server().despawn(master);
}

fn lossy() -> LinkConditions {
    distant().with_loss(0.3).with_jitter(ms(60)).with_duplication(0.2)
}

#[test]
fn a_client_is_told_why_each_replica_goes() {
    let mut sim = mortals(1);
    let (player, _) = sim.player(perfect(), AURA);
    let endings: [(fn(&mut Simulation, Entity), _); 5] = [
        (kill, (Despawned, Some(0))),
        (|sim, it| sim.set(it, at(500.0)), (OutOfView, Some(10))),
        (|sim, it| sim.set(it, Cloaked), (OutOfView, Some(10))),
        (|sim, it| sim.set(it, Disabled), (OutOfView, Some(10))),
        (|sim, it| _ = sim.server().entity_mut(it).remove::<Replicated>(), (OutOfView, Some(10))),
    ];
    for (end, expected) in endings {
        let monster = sim.master((at(5.0), Health(10)));
        end(&mut sim, monster);
        sim.run_for(ms(300));
        assert_eq!(ends(&mut sim, player), [expected]);
    }
    sim.master((at(5.0), Health(10)));
    sim.leave(player);
    sim.run_for(ms(300));
    assert_eq!(ends(&mut sim, player), [(SessionEnded, None), (SessionEnded, Some(10))]);
}

#[test]
fn final_values_arrive_once_whatever_the_bounds_the_loss_and_the_frame() {
    for seed in 0..5 {
        let mut sim = mortals(seed);
        let (player, _) = sim.player(lossy(), &[Zone::within(100.0).time(ms(3_000))]);
        let monsters =
            [(); 10].map(|()| sim.server().spawn((Replicated, at(5.0), Health(10))).id());
        sim.run_round();
        sim.assert_converges();
        let place = at(7.0).with_scale(Vec3::splat(2.0));
        for monster in monsters {
            sim.set(monster, Label("doomed".into()));
            sim.step();
            sim.set(monster, place);
            kill(&mut sim, monster);
        }
        sim.assert_converges();
        sim.run_for(ms(1_000));
        let partings = partings(&mut sim, player);
        assert_eq!(partings.len(), 10);
        for Parting { reason, health, place: seen, text, .. } in partings {
            assert_eq!((reason, health, text), (Despawned, Some(0), Some("doomed".into())));
            assert!(seen.is_some_and(|it| it.scale == place.scale), "{seen:?}");
            assert!(seen.is_some_and(|it| it.translation == place.translation), "{seen:?}");
        }
    }
}

#[test]
fn a_despawn_that_a_client_may_not_see_looks_like_leaving_its_view() {
    let hidings: [fn(&mut Simulation, Entity); 5] = [
        |sim, it| sim.set(it, at(500.0)),
        |sim, it| sim.set(it, Cloaked),
        |sim, it| sim.set(it, Layer(3)),
        |sim, it| sim.set(it, VisibleTo(Vec::new())),
        |sim, it| sim.set(it, Disabled),
    ];
    let mut sim = mortals(1);
    let (player, _) = sim.player(perfect(), AURA);
    for hide in hidings {
        let mount = sim.master((at(5.0), Health(10)));
        let rider = sim.master((at(0.0), Health(10), ChildOf(mount)));
        hide(&mut sim, mount);
        sim.set(rider, Health(0));
        kill(&mut sim, mount);
        sim.run_for(ms(300));
        assert_eq!(ends(&mut sim, player), [(OutOfView, Some(10)); 2]);
    }
}

#[test]
fn final_values_leave_out_the_components_that_a_client_may_not_see() {
    let mut sim = mortals(1);
    let zones = &[Zone::within(20.0), Zone::within(100.0)];
    let [(owner, _), (near, near_avatar), (far, _)] =
        [(); 3].map(|()| sim.player(perfect(), zones));
    sim.set(near_avatar, at(50.0));
    let client = sim.client_entity(owner);
    let pet = sim.master((at(55.0), Label("a".into()), ControlledBy(client)));
    // It would have been hidden from its owner too, if it were not the owner's.
    let secret = sim.master((at(55.0), Cloaked, ControlledBy(client)));
    for master in [pet, secret] {
        sim.set(master, (Diary("b".into()), Whisper("c".into())));
        sim.server().despawn(master);
    }
    sim.run_for(ms(300));
    let texts = [owner, near, far].map(|player| {
        Vec::from_iter(partings(&mut sim, player).into_iter().map(|parting| parting.text.unwrap()))
    });
    assert_eq!(texts, [vec!["abc", "bc"], vec!["ac"], vec!["a"]]);
}

#[test]
fn a_hierarchy_is_still_whole_when_its_despawn_is_announced() {
    for seed in 0..5 {
        let mut sim = mortals(seed);
        let (player, _) = sim.player(lossy(), AURA);
        let mount = sim.master((at(5.0), Health(10)));
        let rider = sim.master((at(900.0), Health(10), ChildOf(mount)));
        let hat = sim.master((at(0.0), Health(10), ChildOf(rider)));
        sim.set(rider, Health(0));
        sim.set(hat, Health(0));
        kill(&mut sim, mount);
        sim.assert_converges();
        let seen = partings(&mut sim, player).into_iter();
        assert_eq!(
            Vec::from_iter(seen.map(|it| (it.reason, it.health, it.has_parent))),
            [false, true, true].map(|has_parent| (Despawned, Some(0), has_parent))
        );
    }
}

#[test]
fn a_veto_is_asked_while_the_parent_and_the_controller_still_exist() {
    let mut sim = watched(Simulation::new(1, |app| {
        mortal_game(app);
        app.add_veto(|sight| {
            let parent = sight.world.get::<ChildOf>(sight.entity).map(ChildOf::parent);
            let controller = sight.world.get::<ControlledBy>(sight.entity).map(|it| it.0);
            parent.into_iter().chain(controller).any(|it| sight.world.get_entity(it).is_err())
        });
    }));
    let [(watcher, _), (leaver, avatar)] = [(); 2].map(|()| sim.player(perfect(), AURA));
    sim.master((at(0.0), Health(3), ChildOf(avatar)));
    sim.leave(leaver);
    sim.run_for(ms(300));
    assert_eq!(ends(&mut sim, watcher), [(Despawned, None), (Despawned, Some(3))]);
}

#[test]
fn a_player_whose_pivot_dies_sees_what_dies_with_it() {
    let mut sim = mortals(1);
    let (player, avatar) = sim.player(perfect(), AURA);
    let [bomb, _bystander] = [(); 2].map(|()| sim.master((at(5.0), Health(10))));
    kill(&mut sim, avatar);
    kill(&mut sim, bomb);
    sim.run_for(ms(300));
    assert_eq!(
        ends(&mut sim, player),
        [(Despawned, Some(0)), (Despawned, Some(0)), (OutOfView, Some(10))]
    );
}

#[test]
fn an_actions_despawn_has_its_final_values_for_the_submitter_and_onlookers() {
    let slayings: [fn(&mut Simulation, Player, Entity, Entity); 2] = [
        |sim, player, avatar, it| _ = sim.submit(player, avatar, Slay::<false>(it)),
        |sim, player, avatar, it| _ = sim.submit(player, avatar, Slay::<true>(it)),
    ];
    for (seed, evaluation) in (0..).zip(EVALUATIONS) {
        let mut sim = watched(Simulation::new(seed, move |app| {
            mortal_game(app);
            app.add_action_with::<Slay<false>>(evaluation)
                .add_action_with::<Slay<true>>(evaluation);
        }));
        let [(slayer, avatar), (onlooker, _)] = [(); 2].map(|()| sim.player(lossy(), AURA));
        for slay in slayings {
            let monster = sim.master((at(5.0), Health(10)));
            let replica = sim.replica(slayer, monster).unwrap();
            slay(&mut sim, slayer, avatar, replica);
            sim.assert_converges();
            sim.run_for(ms(2_000));
            assert_eq!(
                [slayer, onlooker].map(|it| ends(&mut sim, it)),
                [[(Despawned, Some(0))]; 2]
            );
        }
    }
}

#[test]
fn a_despawn_is_told_although_an_action_spawns_before_the_round() {
    let mut sim = mortals(1);
    let (player, avatar) = sim.player(perfect(), AURA);
    sim.set(avatar, Coins(1));
    let monster = sim.master((at(5.0), Health(10)));
    sim.run_round();
    kill(&mut sim, monster);
    sim.submit(player, avatar, PutDown(Vec3::X));
    sim.run_for(ms(300));
    assert_eq!(ends(&mut sim, player), [(Despawned, Some(0))]);
}

#[test]
fn a_predicted_spawn_that_the_server_refuses_is_told_apart() {
    let mut sim = mortals(1);
    let (player, avatar) = sim.player(distant(), AURA);
    sim.set(avatar, Coins(1));
    sim.assert_converges();
    sim.set(avatar, Coins(0));
    sim.submit(player, avatar, PutDown(Vec3::X));
    sim.assert_converges();
    assert_eq!(ends(&mut sim, player), [(Mispredicted, Some(0))]);
}

#[test]
fn final_values_replace_a_prediction_and_a_granted_write() {
    let mut sim = mortals(1);
    let (player, avatar) = sim.player(distant(), AURA);
    let grant = Grant::to(sim.client_entity(player)).of::<Health>();
    let ball = sim.master((at(5.0), Health(10), Label("old".into()), grant));
    let replica = sim.replica(player, ball).unwrap();
    sim.set(ball, Label("last".into()));
    kill(&mut sim, ball);
    sim.run_round();
    sim.client(player).entity_mut(replica).insert(Health(7));
    sim.submit(player, avatar, Annotate(replica));
    sim.assert_converges();
    let [parting] = &partings(&mut sim, player)[..] else { panic!("one replica should go") };
    assert_eq!((parting.health, parting.text.as_deref()), (Some(0), Some("last")));
}

#[test]
fn the_final_values_of_a_crowd_keep_to_a_budget_and_all_arrive() {
    const BUDGET: u64 = 20_000;
    for is_servers in [false, true] {
        let mut sim = mortals(1);
        sim.tolerate_violations();
        let (player, _) = sim.player(perfect().with_loss(0.1), AURA);
        let crowd = [(); 200].map(|()| sim.server().spawn((Replicated, at(5.0), Health(10))).id());
        sim.run_round();
        sim.assert_converges();
        let mut settings = sim.server().resource_mut::<AmbitSettings>();
        if is_servers {
            settings.server_budget = Some(BUDGET);
        } else {
            settings.client_budget = Some(BUDGET);
        }
        let length = |nth| if nth == 0 { 5_000 } else { 200 };
        for (nth, monster) in crowd.into_iter().enumerate() {
            sim.set(monster, Label("x".repeat(length(nth))));
            kill(&mut sim, monster);
        }
        let before = sim.bytes_to(player);
        sim.run_for(ms(1_000));
        assert!(sim.bytes_to(player) - before < BUDGET);
        sim.assert_converges();
        let partings = partings(&mut sim, player);
        assert!(partings.iter().all(|it| (it.reason, it.health) == (Despawned, Some(0))));
        let text: usize = partings.iter().map(|it| it.text.as_ref().unwrap().len()).sum();
        assert_eq!(text, (0..200).map(length).sum::<usize>());
    }
}
