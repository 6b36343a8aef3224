//! Each mistake gets an error that names its cause and its cure.

use crate::game::*;

#[test]
#[should_panic(
    expected = "zone 2 has radius 40, which is not beyond the 80 of the zone before it; list zones"
)]
fn radii_out_of_order() {
    ConsistencyZones::new([Zone::within(80.0), Zone::within(40.0)]);
}

#[test]
#[should_panic(expected = "add `AmbitPlugins` first")]
fn registering_before_the_plugins() {
    App::new().replicate::<Health>();
}

#[test]
#[should_panic(expected = "`Health` is already replicated")]
fn options_for_a_type_that_is_already_replicated() {
    let secret = Replicate::<Health>::serde().to_controller();
    App::new().add_plugins(AmbitPlugins).replicate::<Health>().replicate_with(secret);
}

#[test]
fn a_nan_position_is_named_and_the_last_good_one_kept() {
    let (mut sim, player, avatar) = one_player(AURA);
    let master = sim.master(at(5.0));
    sim.set(master, at(f32::NAN));
    sim.set(avatar, at(f32::INFINITY));
    let born_bad = sim.server().spawn((Replicated, at(f32::NAN))).id();
    sim.run_for(ms(500));
    assert_error(sim.server(), &["NaN", "division by zero"]);
    assert!(heard(sim.server()).errors.iter().any(|error| error.contains(&master.to_string())));
    assert_eq!((sim.position(player, master).x, sim.replica(player, born_bad)), (5.0, None));

    [master, avatar, born_bad].into_iter().for_each(|entity| sim.set(entity, at(7.0)));
    sim.run_for(ms(200));
    assert_eq!((sim.position(player, master).x, sim.position(player, born_bad).x), (7.0, 7.0));
}

#[test]
fn a_nan_velocity_rejects_the_action() {
    let (mut sim, player, avatar) = one_player(AURA);
    sim.submit(player, avatar, Glide(Vec3::NAN));
    sim.assert_converges();
    assert_eq!(heard(sim.client(player)).outcomes, [Outcome::Rejected(Rejection::NotFinite)]);
}

#[test]
fn a_pivot_without_zones() {
    let (mut sim, player, _) = one_player(AURA);
    let client = sim.client_entity(player);
    sim.master((at(0.0), Pivot::of(client)));
    assert_error(sim.server(), &["`Pivot` with no `ConsistencyZones`"]);
}

#[test]
fn a_controller_that_is_no_client() {
    let (mut sim, _, avatar) = one_player(AURA);
    sim.master(ControlledBy(avatar));
    assert_error(sim.server(), &["`ControlledBy`", "ClientJoined"]);
}

#[test]
fn a_reach_that_is_no_distance_on_a_master_that_has_long_been_quiet() {
    let spoil_aura: fn(&mut EntityWorldMut) = |it| it.get_mut::<Aura>().unwrap().0 = -1.0;
    let add_top_speed: fn(&mut EntityWorldMut) = |it| _ = it.insert(TopSpeed(f32::NAN));
    for (spoil, name) in [(spoil_aura, "`Aura`"), (add_top_speed, "`TopSpeed`")] {
        let (mut sim, ..) = one_player(AURA);
        let master = sim.master((at(5.0), Aura(1.0)));
        sim.run_for(ms(3_000));
        spoil(&mut sim.server().entity_mut(master));
        sim.run_for(ms(300));
        assert_error(sim.server(), &[name, "counts as zero"]);
        assert_eq!(heard(sim.server()).errors.len(), 1);
    }
}

#[test]
fn what_an_observer_of_an_error_writes_and_spawns_is_replicated() {
    let mistakes: [fn(&mut EntityWorldMut); 4] = [
        |it| _ = it.insert(Aura(-1.0)),
        |it| _ = it.insert(TopSpeed(-1.0)),
        |it| _ = it.insert(at(f32::NAN)),
        |it| {
            let no_client = it.world_scope(|world| world.spawn_empty().id());
            it.insert(ControlledBy(no_client));
        },
    ];
    for (nth, mistake) in mistakes.into_iter().enumerate() {
        let (mut sim, player, _) = one_player(AURA);
        let written = sim.master((at(5.0), Health(1)));
        sim.run_round();
        let mut is_first = true;
        sim.server().add_observer(move |_: On<AmbitError>, mut commands: Commands| {
            if std::mem::take(&mut is_first) {
                commands.entity(written).insert(Health(2));
                commands.spawn((Replicated, at(6.0), Label("new".into())));
            }
        });
        mistake(&mut sim.server().spawn((Replicated, at(500.0))));
        sim.run_for(ms(500));
        assert_eq!(sim.seen::<Health>(player, written), Some(&Health(2)), "mistake {nth}");
        let client = sim.client(player);
        assert_eq!(client.query::<&Label>().iter(client).count(), 1, "mistake {nth}");
    }
}

#[test]
fn a_second_session() {
    let mut sim = simulate();
    sim.server().commands().play_offline();
    sim.server().flush();
    assert_error(sim.server(), &["already running", "disconnect"]);
}

#[test]
fn a_serde_attribute_that_the_encoding_cannot_do() {
    #[derive(Component, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Either {
        Number(u8),
    }
    let mut sim = simulate_with(|app| _ = app.replicate::<Either>());
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master((Either::Number(1), Health(1)));
    assert_error(sim.server(), &["Either", "untagged"]);
    assert_eq!(sim.seen(player, master), Some(&Health(1)));
}

#[test]
fn an_entity_over_the_size_limit() {
    let mut sim = Simulation::new(1, game);
    let (player, _) = sim.player(perfect(), AURA);
    let master = sim.master(Label("small".into()));
    sim.set(master, Label("x".repeat(2 << 20)));
    sim.run_round();
    assert_error(sim.server(), &["Label", "1 MiB"]);
    assert_eq!(sim.seen(player, master), Some(&Label("small".into())));
}

#[derive(Component, Serialize, Deserialize)]
struct Mana(i32);

#[derive(Component, Serialize, Deserialize)]
struct Rage(i32);

#[test]
fn a_client_with_other_types_or_data_is_refused_by_name() {
    let clients: [(fn(&mut App), &[&str]); 4] = [
        (
            |app| _ = app.replicate::<Mana>(),
            &["`Rage` is registered only on the server", "replicate"],
        ),
        (
            |app| _ = app.replicate::<Rage>().replicate::<Mana>(),
            &["`Mana`", "`Rage`", "same order"],
        ),
        (
            |app| _ = app.replicate::<Mana>().replicate::<Rage>().add_action::<Wrong>(),
            &["`Wrong`", "only on the client"],
        ),
        (
            |app| _ = app.replicate::<Mana>().replicate::<Rage>().share::<u8>(2),
            &["`u8` differs", "share"],
        ),
    ];
    for (register, words) in clients {
        let is_server = std::cell::Cell::new(true);
        let mut sim = simulate_with(move |app| {
            app.share::<u8>(1);
            if is_server.replace(false) {
                app.replicate::<Mana>().replicate::<Rage>();
            }
        });
        let player = sim.dial(perfect(), register);
        sim.run_for(ms(500));
        assert_error(sim.client(player), words);
        assert!(heard(sim.server()).departures.is_empty(), "it never joined");
    }
}

#[derive(Serialize, Deserialize)]
enum Wrong {
    WritesWhatItOnlyReads,
    ReadsOutside,
    UsesUnregistered,
    UsesTransform,
    ReadsUnshared,
    DoesNotMap(Entity),
}

impl Action for Wrong {
    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint
            .read::<Coins>(actor)
            .write::<Label>(actor)
            .write::<Mana>(actor)
            .write::<Transform>(actor);
        if let Self::DoesNotMap(entity) = self {
            footprint.read::<Coins>(*entity);
        }
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let actor = txn.actor();
        txn.set(actor, Label("half done".into()))?;
        // Ignoring the error must not get the action through.
        _ = match self {
            Self::WritesWhatItOnlyReads => txn.set(actor, Coins(9)),
            Self::ReadsOutside => txn.try_get::<Health>(actor).map(drop),
            Self::UsesUnregistered => txn.set(actor, Mana(1)),
            Self::UsesTransform => txn.set(actor, at(1.0)),
            Self::ReadsUnshared => txn.shared::<String>().map(drop),
            Self::DoesNotMap(_) => Ok(()),
        };
        Ok(())
    }
}

#[test]
fn a_wrongly_written_action_is_rejected_and_named_on_both_sides() {
    let actions: [(_, &[&str]); 6] = [
        (
            Wrong::WritesWhatItOnlyReads,
            &["`Wrong` writes the `Coins` of its actor", "write::<Coins>"],
        ),
        (Wrong::ReadsOutside, &["outside its footprint", "read::<Health>"]),
        (Wrong::UsesUnregistered, &["replicate::<Mana>()"]),
        (Wrong::UsesTransform, &["use `Motion`"]),
        (Wrong::ReadsUnshared, &["`String`", "share"]),
        (Wrong::DoesNotMap(Entity::PLACEHOLDER), &["map_entities"]),
    ];
    for (action, words) in actions {
        let mut sim = simulate_with(|app| _ = add::<Wrong>(app));
        let (player, avatar) = sim.player(perfect(), AURA);
        sim.submit(player, avatar, action);
        sim.assert_converges();
        assert_error(sim.server(), words);
        assert_error(sim.client(player), words);
        assert!(matches!(
            heard(sim.client(player)).outcomes[..],
            [Outcome::Rejected(Rejection::Misuse(_))]
        ));
        assert_eq!(sim.server().get::<Label>(avatar), None);
    }
}

#[test]
fn an_unregistered_action() {
    let (mut sim, player, avatar) = one_player(AURA);
    sim.submit(player, avatar, Wrong::ReadsOutside);
    assert_error(sim.client(player), &["not registered", "add_action::<Wrong>()"]);
}
