//! Predictions that turn out wrong.

use crate::game::*;

/// Makes the server differ from the client, and runs until the client has rolled back.
fn force_rollback(sim: &mut Simulation, player: Player, avatar: Entity) {
    let before = stats(sim.client(player)).rollbacks;
    sim.hero(avatar).ammunition += 1;
    sim.run_until(|sim| stats(sim.client(player)).rollbacks > before);
}

#[test]
fn a_trap_wounds_once_and_sounds_once_through_twenty_rollbacks() {
    let (mut sim, player, avatar) = one_player(link(200, 0.0));
    sim.master((Trap, at(3.0)));
    sim.hold_stick(player, Vec3::X);
    for frame in 0..60 {
        // Each of these moves the tick at which it meets the trap.
        if frame < 24 && frame % 6 == 0 {
            sim.place(avatar).translation.x -= 0.2;
        }
        sim.hero(avatar).ammunition += 1;
        if sim.drawn(player, avatar).x > 2.4 {
            sim.hold_stick(player, Vec3::ZERO);
        }
        sim.step();
    }
    assert!(stats(sim.client(player)).rollbacks >= 20);
    assert_eq!((sim.hero(avatar).wounds, sim.seen::<Hero>(player, avatar).unwrap().wounds), (1, 1));
    assert_eq!((heard(sim.server()).sounds, heard(sim.client(player)).sounds), (1, 1));
}

#[test]
fn past_its_history_a_client_takes_the_servers_state_and_still_sounds_a_trap_once() {
    let (mut sim, player, avatar) = one_player(link(400, 0.0));
    sim.master((Trap, at(3.0)));
    sim.client(player).resource_mut::<TickSettings>().max_rollback_ticks = 10;
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(370));
    sim.hold_stick(player, Vec3::ZERO);
    let replayed = stats(sim.client(player)).replayed_ticks;
    sim.run_for(ms(2_000));
    assert!(stats(sim.client(player)).resets > 0);
    assert_eq!(stats(sim.client(player)).replayed_ticks, replayed);
    assert_eq!(sim.drawn(player, avatar), sim.place(avatar).translation);
    assert_eq!(
        (sim.seen::<Hero>(player, avatar).unwrap().wounds, heard(sim.client(player)).sounds),
        (1, 1)
    );

    sim.client(player).resource_mut::<TickSettings>().max_rollback_ticks = 64;
    sim.run_for(ms(1_000));
    let resets = stats(sim.client(player)).resets;
    sim.run_for(ms(500));
    assert_eq!(stats(sim.client(player)).resets, resets);
}

#[test]
fn one_rollback_while_pushing_a_crate_leads_to_no_other() {
    let (mut sim, player, avatar) = one_player(link(200, 0.0));
    let pushed = sim.master((Crate(6.0), at(2.0)));
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(400));
    assert!(sim.drawn(player, pushed).x > 3.0 && sim.place(pushed).translation.x < 3.0);
    force_rollback(&mut sim, player, avatar);
    sim.run_for(ms(1_000));
    assert_eq!(sim.drawn(player, pushed).x, 6.0);
    assert_eq!(stats(sim.client(player)).rollbacks, 1);
}

#[test]
fn a_rollback_says_what_differed_at_which_tick_and_by_how_much() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    sim.place(avatar).translation.y = 0.5;
    let tick = sim.server().resource::<WorldTick>().get();
    sim.run_for(ms(500));
    let replica = sim.replica(player, avatar);
    let [wrong] = &heard(sim.client(player)).mispredictions[..] else { panic!("not one rollback") };
    assert_eq!((wrong.entity, wrong.difference), (replica, Some(0.5)));
    assert!(
        wrong.name.ends_with("Transform") && (tick + 1..=tick + 2).contains(&wrong.tick),
        "{wrong:?}"
    );
}

#[test]
fn a_correction_blends_on_screen_only_and_a_teleport_does_not() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(500));
    sim.place(avatar).translation.y = 0.5;
    sim.run_until(|sim| stats(sim.client(player)).rollbacks == 1);
    assert_eq!(sim.seen::<Transform>(player, avatar).unwrap().translation.y, 0.5);
    assert_within(&[sim.drawn(player, avatar).y], 0.01, 0.1);
    sim.run_for(ms(1_000));
    assert_eq!(sim.drawn(player, avatar).y, 0.5);

    for teleports in [true, false] {
        let (from, to) = (sim.drawn(player, avatar).y, sim.drawn(player, avatar).y + 30.0);
        if teleports {
            sim.server().commands().entity(avatar).teleport(Vec3::Y * to);
            sim.server().flush();
        } else {
            sim.place(avatar).translation.y = to;
        }
        for _ in 0..30 {
            sim.step();
            assert!(
                [from, to].contains(&sim.drawn(player, avatar).y),
                "{}",
                sim.drawn(player, avatar)
            );
        }
        assert_eq!(sim.drawn(player, avatar).y, to);
    }
}

#[test]
fn frames_between_ticks_are_drawn_evenly() {
    let (mut sim, player, avatar) = one_player(link(100, 0.0));
    sim.set_frame(Duration::from_secs(1) / 240);
    sim.hold_stick(player, Vec3::X);
    sim.run_for(ms(500));
    assert_within(&sim.steps(player, avatar, 240), 0.9 * SPEED / 240.0, 1.1 * SPEED / 240.0);
}

#[derive(Resource, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct TotalJumps(u32);

#[derive(Component, Clone, Default)]
struct TicksLived(u64);

#[derive(Resource, Default)]
struct FirstRuns(u64);

#[test]
fn resources_and_unsent_components_are_rolled_back_too() {
    let count =
        |mut heroes: Query<(&InputPress<Jump>, Option<&mut TicksLived>), With<Simulated>>,
         mut total: ResMut<TotalJumps>| {
            for (jump, lived) in &mut heroes {
                total.0 += u32::from(jump.is_pressed());
                if let Some(mut lived) = lived {
                    lived.0 += 1;
                }
            }
        };
    let count_first_runs = |mut runs: ResMut<FirstRuns>| runs.0 += 1;
    let mut sim = simulate_with(move |app| {
        app.init_resource::<TotalJumps>()
            .init_resource::<FirstRuns>()
            .predict_resource::<TotalJumps>()
            .roll_back::<TicksLived>()
            .add_systems(Simulate, (count, count_first_runs.run_if(not(replaying))));
    });
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    let replica = sim.replica(player, avatar).unwrap();
    sim.client(player).entity_mut(replica).insert(TicksLived(0));
    sim.client(player).resource_mut::<FirstRuns>().0 = 0;
    sim.run_for(ms(500));

    sim.server().resource_mut::<TotalJumps>().0 = 10;
    sim.press(player, avatar, Jump);
    let mut shown = Vec::new();
    for _ in 0..60 {
        sim.step();
        shown.push(sim.client(player).resource::<TotalJumps>().0);
    }
    shown.dedup();
    assert!(shown.ends_with(&[1, 11]), "{shown:?}");
    let world = sim.client(player);
    assert_eq!(stats(world).rollbacks, 1);
    assert_eq!(world.get::<TicksLived>(replica).unwrap().0, world.resource::<FirstRuns>().0);
}

#[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Stamina(u32);

#[derive(Serialize, Deserialize)]
struct Dash;

impl Action for Dash {
    fn footprint(&self, footprint: &mut Footprint) {
        let actor = footprint.actor();
        footprint.write::<Velocity>(actor).write::<Stamina>(actor);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let stamina = txn.get_mut::<Stamina>(txn.actor())?;
        stamina.0 = stamina.0.checked_sub(1).ok_or(Rejection::because("tired"))?;
        txn.get_mut::<Velocity>(txn.actor())?.0.x += 20.0;
        Ok(())
    }
}

fn with_dash() -> (Simulation, Player, Entity) {
    let mut sim = simulate_with(|app| _ = app.replicate::<Stamina>().add_action::<Dash>());
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    sim.server().entity_mut(avatar).insert(Stamina(1));
    sim.run_for(ms(500));
    (sim, player, avatar)
}

#[test]
fn an_action_runs_at_its_tick_on_the_server_and_again_in_a_replay() {
    let (mut sim, player, avatar) = with_dash();
    for stick in [Vec3::Y, Vec3::ZERO] {
        sim.hold_stick(player, stick);
        sim.run_for(ms(500));
    }
    sim.submit(player, avatar, Dash);
    sim.hero(avatar).ammunition += 1;
    let steps = sim.steps(player, avatar, 60);
    assert_within(&steps, 0.0, 0.35);
    assert_within(&steps[1..4], 0.25, 0.35);
    assert_eq!(stats(sim.client(player)).rollbacks, 1, "only for the ammunition");
    assert_eq!(sim.drawn(player, avatar), sim.place(avatar).translation);
    assert_eq!(sim.seen(player, avatar), Some(&Stamina(0)));
    assert_eq!(sim.client(player).resource::<AmbitStats>().actions_confirmed, 1);
    sim.assert_no_errors(player);
}

#[test]
fn a_client_evaluates_its_action_at_the_time_of_the_servers_tick() {
    #[derive(Component, Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct WavedAt(Duration);
    #[derive(Serialize, Deserialize)]
    struct Wave;
    impl Action for Wave {
        const EVALUATION: Evaluation = Evaluation::Client;

        fn footprint(&self, footprint: &mut Footprint) {
            footprint.write::<WavedAt>(footprint.actor());
        }

        fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
            txn.set(txn.actor(), WavedAt(txn.time()))
        }
    }

    let mut sim = simulate_with(|app| _ = app.replicate::<WavedAt>().add_action::<Wave>());
    sim.server().resource_mut::<AmbitSettings>().audit_share = 1.0;
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    sim.run_for(ms(500));
    for _ in 0..3 {
        sim.submit(player, avatar, Wave);
        sim.run_for(ms(710));
    }
    let stats = sim.server().resource::<AmbitStats>();
    assert_eq!((stats.closures, stats.evaluation_mismatches), (3, 0));
}

#[test]
fn a_rejected_action_is_rolled_back() {
    let (mut sim, player, avatar) = with_dash();
    sim.submit(player, avatar, Dash);
    sim.server().entity_mut(avatar).insert(Stamina(0));
    sim.run_for(ms(100));
    assert!(sim.drawn(player, avatar).x > 1.0);
    sim.run_for(ms(1_500));
    assert_eq!(sim.drawn(player, avatar), Vec3::ZERO);
}

#[test]
fn an_action_that_waits_for_its_tick_outlasts_a_logout() {
    let (mut sim, player, avatar) = with_dash();
    sim.set_link(player, link(0, 0.0));
    sim.run_for(ms(300));
    sim.server()
        .add_observer(|_: On<ActionApplied<Dash>>, mut heard: ResMut<Heard>| heard.hits += 1);
    sim.submit(player, avatar, Dash);
    sim.leave(player);
    sim.run_for(ms(500));
    assert_eq!(heard(sim.server()).hits, 1);
}

#[test]
fn the_effect_of_a_press_fires_once_however_late_the_press_arrives() {
    let shout = |heroes: Query<(Entity, &InputPress<Jump>), With<Simulated>>,
                 mut effects: Effects| {
        for (hero, _) in heroes.iter().filter(|(_, jump)| jump.is_pressed()) {
            effects.trigger(hero, Ouch);
        }
    };
    let mut sim = simulate_with(move |app| _ = app.add_systems(Simulate, shout));
    let (player, avatar) = sim.player(link(120, 0.0), Vec3::ZERO);
    for (presses, outage) in (1..).zip([50, 100, 200, 700]) {
        sim.set_link(player, link(120, 1.0));
        sim.press(player, avatar, Jump);
        sim.run_for(ms(outage));
        sim.set_link(player, link(120, 0.0));
        sim.run_for(ms(1_000));
        assert_eq!(
            (heard(sim.server()).sounds, heard(sim.client(player)).sounds),
            (presses, presses)
        );
    }
}

#[test]
fn a_teleport_in_a_tick_is_predicted() {
    let blink = |heroes: Query<(Entity, &InputPress<Fire>), With<Simulated>>,
                 mut commands: Commands| {
        for (hero, _) in heroes.iter().filter(|(_, fire)| fire.is_pressed()) {
            commands.entity(hero).teleport(Vec3::X * 30.003);
        }
    };
    let mut sim = simulate_with(move |app| _ = app.add_systems(Simulate, blink));
    let (player, avatar) = sim.player(link(200, 0.0), Vec3::ZERO);
    let rollbacks = stats(sim.client(player)).rollbacks;
    sim.press(player, avatar, Fire(Dir3::X));
    sim.step();
    for _ in 0..40 {
        sim.step();
        assert_within(&[sim.drawn(player, avatar).x], 29.99, 30.01);
    }
    assert_eq!(stats(sim.client(player)).rollbacks, rollbacks);
    sim.assert_no_errors(player);
}
