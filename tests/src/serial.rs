//! Whoever evaluates them, actions end in the state that running them one at a time, in the server's
//! order, gives. The oracle is a plain model of the rules, with no Ambit in it.

use std::collections::BTreeMap;

use fastrand::Rng;
use proptest::prelude::*;

use crate::{game::*, random_worlds::seeded};

/// Mixes the target's health into the actor's, so that any two orders give different results.
#[derive(Serialize, Deserialize)]
struct Stir(Entity);

fn stirred(own: i32, other: i32) -> i32 {
    own.wrapping_mul(31).wrapping_add(other)
}

impl Action for Stir {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Health>(footprint.actor()).read::<Health>(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let health = stirred(txn.get::<Health>(txn.actor())?.0, txn.get::<Health>(self.0)?.0);
        txn.set(txn.actor(), Health(health))
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Two players exchange purses.
#[derive(Serialize, Deserialize)]
struct Swap(Entity);

impl Action for Swap {
    const LEVEL: Level = Level::Exact;

    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Coins>(footprint.actor()).write::<Coins>(self.0).party(self.0);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let (own, theirs) =
            (txn.get::<Coins>(txn.actor())?.clone(), txn.get::<Coins>(self.0)?.clone());
        txn.set(txn.actor(), theirs).and_then(|()| txn.set(self.0, own))
    }

    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.0 = mapper.get_mapped(self.0);
    }
}

/// Each entity's health and coins, by its entity on the server.
#[derive(Resource, Default)]
struct Model {
    entities: BTreeMap<Entity, (i32, u32)>,
    steps: usize,
}

impl Model {
    /// Runs one action, which must succeed just if the server's did.
    fn run(
        &mut self,
        result: &Result<(), Rejection>,
        rules: impl FnOnce(&mut BTreeMap<Entity, (i32, u32)>) -> Option<()>,
    ) {
        if *result == Err(Rejection::Dropped) {
            return;
        }
        let mut after = self.entities.clone();
        assert_eq!(rules(&mut after).is_some(), result.is_ok(), "{result:?}");
        if result.is_ok() {
            self.entities = after;
        }
        self.steps += 1;
    }
}

fn follow_the_server(app: &mut App) {
    app.init_resource::<Model>()
        .add_observer(|did: On<ActionApplied<Stir>>, mut model: ResMut<Model>| {
            model.run(&did.result, |all| {
                let other = all.get(&did.action.0)?.0;
                all.get_mut(&did.actor).map(|own| own.0 = stirred(own.0, other))
            });
        })
        .add_observer(|did: On<ActionApplied<Take>>, mut model: ResMut<Model>| {
            model.run(&did.result, |all| {
                all.get_mut(&did.actor)?.1 += 1;
                let purse = &mut all.get_mut(&did.action.0)?.1;
                purse.checked_sub(1).map(|left| *purse = left)
            });
        })
        .add_observer(|did: On<ActionApplied<Swap>>, mut model: ResMut<Model>| {
            model.run(&did.result, |all| {
                let theirs = all.get(&did.action.0)?.1;
                let own = std::mem::replace(&mut all.get_mut(&did.actor)?.1, theirs);
                all.get_mut(&did.action.0).map(|other| other.1 = own)
            });
        })
        .add_observer(
            |did: On<ActionApplied<PutDown>>, piles: Query<&Target>, mut model: ResMut<Model>| {
                model.run(&did.result, |all| {
                    let purse = &mut all.get_mut(&did.actor)?.1;
                    *purse = purse.checked_sub(1)?;
                    all.insert(piles.get(did.actor).ok()?.0, (0, 1)).is_none().then_some(())
                });
            },
        )
        .add_observer(|did: On<ActionApplied<Grab>>, mut model: ResMut<Model>| {
            model.run(&did.result, |all| {
                let (_, coins) = all.remove(&did.action.0)?;
                all.get_mut(&did.actor).map(|own| own.1 += coins)
            });
        });
}

const COINS_EACH: u32 = 4;

/// `evaluations` are those of stirring, taking, and dropping and grabbing.
/// A calm run has none of what makes a server evaluate: loss, departures, exchanges or systems' writes.
fn run(seed: u64, evaluations: [Evaluation; 3], is_calm: bool) {
    let mut rng = Rng::with_seed(seed);
    let mut sim = watched(Simulation::new(seed, move |app| {
        game(app);
        follow_the_server(app);
        hear::<Stir>(app)
            .add_action_with::<Stir>(evaluations[0])
            .add_action_with::<Take>(evaluations[1]);
        add::<Swap>(app)
            .add_action_with::<PutDown>(evaluations[2])
            .add_action_with::<Grab>(evaluations[2]);
        app.add_observer(|asked: On<ActionProposed<Swap>>, mut actions: Actions| {
            actions.confirm(asked.exchange)
        })
        .add_observer(|left: On<ClientLeft>, mut commands: Commands| {
            _ = commands.entity(left.client).detach_all_related::<ControlledBy>()
        });
        let mut settings = app.world_mut().resource_mut::<AmbitSettings>();
        // With no audit, only the protocol can make the result right.
        (settings.audit_share, settings.timeout, settings.reconnect_grace) =
            (0.0, ms(4_000), ms(600_000));
        settings.max_chain_length = if seed.is_multiple_of(3) && !is_calm { 4 } else { 128 };
        settings.max_takeovers = 2;
        settings.push_share = (seed.is_multiple_of(2)).then_some(0.5);
    }));
    let link = |rng: &mut Rng| {
        perfect()
            .with_round_trip(ms(rng.u64(..300)))
            .with_jitter(ms(40))
            .with_loss([0.0, 0.05, 0.2][if is_calm { 0 } else { rng.usize(..3) }])
    };
    let zones = [Zone::within(10.0), Zone::within(40.0).time(ms(700))];
    let mut players: Vec<_> = (0..5).map(|_| sim.player(link(&mut rng), &zones)).collect();
    let everyone = players.clone();
    for (n, &(_, avatar)) in (0..).zip(&players) {
        sim.set(avatar, (at(n as f32 * 15.0), Health(n), Coins(COINS_EACH)));
        sim.server().resource_mut::<Model>().entities.insert(avatar, (n, COINS_EACH));
    }
    sim.assert_converges();

    let mut cut = None;
    for frame in 0..400 {
        let (player, avatar) = players[rng.usize(..players.len())];
        let targets = Vec::from_iter(sim.server().resource::<Model>().entities.keys().copied());
        let target = targets[rng.usize(..targets.len())];
        let is_pile = everyone.iter().all(|player| player.1 != target);
        if let (Some(_), Some(replica)) = (sim.replica(player, avatar), sim.replica(player, target))
        {
            match rng.u8(..if is_calm { 17 } else { 20 }) {
                _ if is_pile => _ = sim.submit(player, avatar, Grab(replica)),
                0..8 => _ = sim.submit(player, avatar, Stir(replica)),
                8..14 => _ = sim.submit(player, avatar, Take(replica)),
                14..17 => _ = sim.submit(player, avatar, PutDown(Vec3::X * rng.f32() * 60.0)),
                17 => _ = sim.submit(player, avatar, Swap(replica)),
                _ => {
                    let health = rng.i32(..);
                    sim.set(target, Health(health));
                    sim.server().resource_mut::<Model>().entities.get_mut(&target).unwrap().0 =
                        health;
                }
            }
        }
        match frame {
            _ if is_calm => {}
            // A hitch, after which the server drops what it has no time to take over.
            300 | 301 => sim.set_frame(ms(if frame == 300 { 150 } else { 20 })),
            100 => {
                sim.set_link(player, perfect().with_loss(1.0));
                cut = Some(player);
            }
            250 if Some(player) != cut => {
                sim.leave(player);
                players.retain(|other| other.0 != player);
            }
            _ => {}
        }
        sim.step();
        if let Some(player) = cut.take_if(|player| sim.role(*player) == Role::Idle) {
            sim.rejoin(player, link(&mut rng));
        }
    }
    sim.assert_converges();

    let world = sim.server();
    let mut all = world.query::<(Entity, &Health, &Coins)>();
    let actual: BTreeMap<_, _> =
        all.iter(world).map(|(entity, health, coins)| (entity, (health.0, coins.0))).collect();
    let model = world.resource::<Model>();
    assert_eq!(actual, model.entities);
    assert_eq!(actual.values().map(|entity| entity.1).sum::<u32>(), COINS_EACH * 5);
    assert!(model.steps > 50);
    let server = stats(world).clone();
    assert_eq!(server.deferred_updates, 0, "a lossy link has been taken for a full one");
    assert_eq!(
        (server.evaluation_mismatches, server.actions_queued, server.locked_keys),
        (0, 0, 0)
    );
    if !evaluations.contains(&Evaluation::Server) {
        // A wrong closure fails its fingerprint, and the server's own evaluation would hide that.
        let most = model.steps as u64 / if is_calm { 10 } else { 1 };
        assert!(server.actions_evaluated < most, "{} of {}", server.actions_evaluated, model.steps);
    }
    for (player, _) in everyone {
        let world = sim.client(player);
        assert_eq!(heard(world).outcomes.len() as u64, stats(world).actions_submitted);
        assert_eq!(heard(world).errors, [""; 0]);
    }
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn in_each_evaluation(seed: u64) {
        EVALUATIONS.into_iter().for_each(|evaluation| run(seed, [evaluation; 3], false));
    }

    #[test]
    fn on_the_clients_alone_when_nothing_goes_wrong(seed: u64) {
        [Evaluation::Client, Evaluation::Broadcast].into_iter().for_each(|evaluation| run(seed, [evaluation; 3], true));
    }

    #[test]
    fn in_a_mix_of_them(seed: u64) {
        let mut evaluations = EVALUATIONS;
        Rng::with_seed(seed).shuffle(&mut evaluations);
        run(seed, evaluations, false);
    }
}
