//! The game, the same in every app.
//!
//! You see your team everywhere, and the other team only near you or near your own flag, which is
//! a second pivot. Whoever takes the flag carries it as a child, and so stays in its owners' sight.

use std::time::Duration;

use bevy::prelude::*;
use bevy_ambit::prelude::*;
use serde::{Deserialize, Serialize};

/// Half the field's length and width.
pub const FIELD: Vec2 = vec2(30.0, 16.0);
const SPEED: f32 = 9.0;
const REACH: f32 = 1.5;

pub fn plugin(app: &mut App) {
    app.replicate_motion::<Transform>()
        .replicate::<Team>()
        .replicate::<Runner>()
        .replicate::<Flag>()
        .replicate_resource::<Score>()
        .add_action::<Run>()
        .add_server_message::<News>()
        .add_client_message::<CallForHelp>()
        .init_resource::<Score>()
        .add_observer(join)
        .add_observer(leave)
        .add_systems(FixedUpdate, (take_flags, tag_or_score, relay_calls).chain().run_if(serving));
}

#[derive(Component, Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Team {
    Red,
    Blue,
}

impl Team {
    pub fn base(self) -> Vec3 {
        Vec3::X * (FIELD.x - 5.0) * if self == Self::Red { -1.0 } else { 1.0 }
    }

    fn start(self) -> Vec3 {
        self.base() * 0.85
    }

    /// Flags stay in class 0.
    fn class(self) -> Class {
        Class(self as u16 + 1)
    }
}

#[derive(Component, Serialize, Deserialize)]
pub struct Runner;

#[derive(Component, Serialize, Deserialize)]
pub struct Flag;

/// Red's captures, then Blue's.
#[derive(Resource, Default, Serialize, Deserialize)]
pub struct Score(pub [u32; 2]);

/// Runs this way until the edge of the field, or with zero, stops.
#[derive(Serialize, Deserialize)]
pub struct Run(pub Vec2);

impl Action for Run {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let (from, velocity) =
            (txn.position(txn.actor())?.xz(), self.0.normalize_or_zero() * SPEED);
        let to_edges = ((FIELD * velocity.signum() - from) / velocity).to_array();
        let seconds =
            to_edges.into_iter().filter(|seconds| seconds.is_finite()).fold(60.0, f32::min);
        txn.glide(
            txn.actor(),
            velocity.extend(0.0).xzy(),
            Duration::from_secs_f32(seconds.max(0.0)),
        )
    }
}

/// A line for the screen, and the runner that it is about.
#[derive(Serialize, Deserialize)]
pub struct News(pub String, pub Entity);

impl NetMessage for News {
    fn map_entities(&mut self, mapper: &mut impl EntityMapper) {
        self.1 = mapper.get_mapped(self.1);
    }
}

#[derive(Serialize, Deserialize)]
pub struct CallForHelp;

impl NetMessage for CallForHelp {}

/// On a client: its pivot on its team's flag.
#[derive(Component)]
struct Lookout(Entity);

fn join(
    joined: On<ClientJoined>,
    ids: Query<&PlayerId>,
    flags: Query<(Entity, &Team), With<Flag>>,
    mut commands: Commands,
) {
    let client = joined.client;
    // The host has no token, and plays for Red.
    let team = if ids.get(client).is_ok_and(|id| id.0 % 2 == 1) { Team::Blue } else { Team::Red };
    // The first to join brings both flags.
    let flag = [Team::Red, Team::Blue].map(|team| {
        let planted = flags.iter().find(|flag| *flag.1 == team).map(|(flag, _)| flag);
        planted.unwrap_or_else(|| {
            commands.spawn((Replicated, Flag, team, Transform::from_translation(team.base()))).id()
        })
    })[team as usize];
    let around_me = ConsistencyZones::new([Zone::within(9.0), Zone::within(14.0).value(0.5)])
        .with_view(
            team.class(),
            [Zone::within(14.0), Zone::everywhere().time(Duration::from_millis(500))],
        )
        .with_axes(ZoneAxes::Xz);
    let runner =
        (Replicated, Runner, team, team.class(), Transform::from_translation(team.start()));
    commands.spawn((runner, ControlledBy(client), Pivot::of(client), around_me));

    // A pivot has one client, so each player has its own, as a child of the flag.
    let around_flag = ConsistencyZones::new([Zone::within(7.0)]).with_axes(ZoneAxes::Xz);
    let lookout = (Replicated, VisibleTo(vec![client]), ChildOf(flag), Transform::default());
    let lookout = commands.spawn((lookout, Pivot::of(client), around_flag)).id();
    commands.entity(client).insert(Lookout(lookout));
}

fn leave(
    left: On<ClientLeft>,
    lookouts: Query<&Lookout>,
    flags: Query<(Entity, &Team, &ChildOf), With<Flag>>,
    runners: Query<&ControlledBy>,
    mut commands: Commands,
) -> Result {
    commands.entity(lookouts.get(left.client)?.0).despawn();
    for (flag, team, carrier) in &flags {
        if runners.get(carrier.parent())?.0 == left.client {
            commands.entity(flag).remove::<ChildOf>().teleport(team.base());
        }
    }
    Ok(())
}

type Runners<'w, 's> = Query<'w, 's, (Entity, &'static Team, &'static Transform), With<Runner>>;

fn opponent_at(runners: &Runners, of: Team, point: Vec3) -> Option<Entity> {
    let mut near = runners
        .iter()
        .filter(|(_, team, at)| **team != of && at.translation.distance(point) < REACH);
    near.next().map(|(runner, ..)| runner)
}

fn take_flags(
    flags: Query<(Entity, &Team), (With<Flag>, Without<ChildOf>)>,
    runners: Runners,
    mut commands: Commands,
    mut post: Post,
) {
    for (flag, &team) in &flags {
        if let Some(thief) = opponent_at(&runners, team, team.base()) {
            commands.entity(flag).insert(ChildOf(thief)).teleport(Vec3::Y);
            post.to_clients(To::All, News(format!("{team:?}'s flag has been taken"), thief));
        }
    }
}

fn tag_or_score(
    flags: Query<(Entity, &Team, &ChildOf), With<Flag>>,
    runners: Runners,
    mut score: ResMut<Score>,
    mut commands: Commands,
    mut post: Post,
) {
    for (flag, owners, carrier) in &flags {
        let Ok((carrier, &team, at)) = runners.get(carrier.parent()) else { continue };
        if at.translation.distance(team.base()) < 2.0 * REACH {
            score.0[team as usize] += 1;
            post.to_clients(To::All, News(format!("{team:?} scores"), carrier));
        } else if opponent_at(&runners, team, at.translation).is_some() {
            commands.entity(carrier).teleport(team.start());
            post.to_clients(To::Seeing(carrier), News("Tagged".into(), carrier));
        } else {
            continue;
        }
        commands.entity(flag).remove::<ChildOf>().teleport(owners.base());
    }
}

fn relay_calls(
    mut calls: MessageReader<FromClient<CallForHelp>>,
    runners: Query<(Entity, &Team, &ControlledBy)>,
    mut post: Post,
) {
    for call in calls.read() {
        let Some((caller, team, _)) = runners.iter().find(|runner| runner.2.0 == call.client)
        else {
            continue;
        };
        for (_, _, mate) in runners.iter().filter(|runner| runner.1 == team) {
            post.to_clients(To::Client(mate.0), News("A team-mate calls for help".into(), caller));
        }
    }
}

#[cfg(test)]
mod tests {
    use bevy_ambit_testing::{Player, Simulation};

    use super::*;

    #[derive(Resource, Default)]
    struct Heard(Vec<String>);

    fn runner(sim: &mut Simulation, player: Player) -> Entity {
        let client = sim.client_entity(player);
        sim.server().get::<bevy_ambit::Controls>(client).unwrap().iter().next().unwrap()
    }

    #[test]
    fn a_raid_is_seen_by_the_right_players_and_scores() {
        let mut sim = Simulation::new(1, |app| {
            let listen = |mut news: MessageReader<FromServer<News>>, mut heard: ResMut<Heard>| {
                heard.0.extend(news.read().map(|news| news.0.clone()));
            };
            app.add_plugins(plugin).init_resource::<Heard>().add_systems(Update, listen);
        });
        let link =
            LinkConditions::default().with_round_trip(Duration::from_millis(100)).with_loss(0.05);
        let [blue, red, raider] = [1, 2, 4].map(|id| sim.join_as(PlayerId(id), link));
        let [guard, thief] = [blue, raider].map(|player| runner(&mut sim, player));
        sim.assert_converges();
        sim.submit(blue, guard, Run(Vec2::Y));
        sim.submit(raider, thief, Run(Vec2::X));
        sim.run_for(Duration::from_secs(3));
        assert!(sim.replica(red, thief).is_some() && sim.replica(blue, thief).is_none());

        sim.run_until(|sim| !sim.client(raider).resource::<Heard>().0.is_empty());
        sim.submit(raider, thief, Run(Vec2::NEG_X));
        sim.run_for(Duration::from_secs(4));
        let carried =
            sim.seen::<Children>(blue, thief).expect("the flag keeps its thief in sight")[0];
        assert!(sim.client(blue).get::<Flag>(carried).is_some());

        sim.run_for(Duration::from_secs(3));
        assert_eq!(sim.replica(blue, thief), None);
        assert_eq!(sim.client(blue).resource::<Score>().0, [1, 0]);
        assert_eq!(
            sim.client(blue).resource::<Heard>().0,
            ["Blue's flag has been taken", "Red scores"]
        );
    }
}
