//! Traders who also walk, and one server process of a cluster of them.

use std::time::{Duration, Instant, SystemTime};

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::ListeningOn};
use bevy_ambit_cluster::prelude::*;
use bevy_ambit_ops::{OpsPlugin, Shutdown};
use bevy_ambit_store::prelude::*;
use bevy_ambit_testing::headless_app;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::services::Services;
use crate::{
    Fallible,
    traders::{self, Goods, Ground, Process},
};

const FRAME: Duration = Duration::from_micros(16_667);
const SPEED: f32 = 10.0;
const COUNTED_EVERY: Duration = Duration::from_millis(500);

/// Changes in every round, so that a client can tell when it last heard of its avatar, and from whom.
#[derive(Component, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pulse {
    pub server: u32,
    round: u8,
}

/// Walks to a point.
#[derive(Serialize, Deserialize)]
pub struct Walk(pub Vec3);

impl Action for Walk {
    fn footprint(&self, footprint: &mut Footprint) {
        footprint.write::<Motion>(footprint.actor());
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        let way = self.0 - txn.position(txn.actor())?;
        let time =
            Duration::try_from_secs_f32(way.length() / SPEED).map_err(|_| Rejection::NotFinite)?;
        txn.glide(txn.actor(), way.normalize_or_zero() * SPEED, time)
    }
}

pub fn game(app: &mut App) {
    app.add_plugins(traders::game)
        .replicate_with(Replicate::<Pulse>::serde().to_controller())
        .add_action::<Walk>();
}

fn beat(
    mut avatars: Query<(Entity, Option<&mut Pulse>), (With<Goods>, Without<Replica>)>,
    cluster: If<Res<Cluster>>,
    stats: Res<AmbitStats>,
    mut commands: Commands,
) {
    let pulse = Pulse { server: cluster.me.0, round: stats.rounds as u8 };
    for (avatar, old) in &mut avatars {
        match old {
            Some(mut old) => _ = old.set_if_neq(pulse),
            None => _ = commands.entity(avatar).try_insert(pulse),
        }
    }
}

/// A line of a server's output.
#[derive(Serialize, Deserialize)]
pub enum Line {
    Joined {
        id: u32,
        port: u16,
    },
    /// It has begun or ceased to have a master, at this time.
    Owns(u64, bool, SystemTime),
    Fenced,
    Counts(Counts),
}

/// Since it joined, but for the first two.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub players: u64,
    pub replicas: u64,
    pub busy: Duration,
    pub cluster_busy: Duration,
    pub bus_bytes: u64,
    pub bus_packets: u64,
    pub commits: u64,
    pub joint_actions: u64,
}

fn say(line: Line) {
    println!("{}", serde_json::to_string(&line).expect("it is numbers"));
}

fn note_ownership<E: EntityEvent, const OWNS: bool>(
    event: On<E, Owned>,
    ids: Query<&NetId, Allow<bevy::ecs::entity_disabling::Disabled>>,
) {
    ids.get(event.event_target())
        .into_iter()
        .for_each(|id| say(Line::Owns(id.to_bits(), OWNS, SystemTime::now())));
}

#[derive(clap::Args)]
pub struct Orders {
    #[arg(long)]
    database: String,
    #[arg(long)]
    side: f32,
    /// Store one more type, as a later build of the game might
    #[arg(long)]
    upgraded: bool,
}

#[derive(Component, Serialize, Deserialize)]
struct Title(String);

pub fn serve(Orders { database, side, upgraded }: &Orders) -> Fallible<Value> {
    let (key, dismissal) = Process::report_for_duty()?;
    let mut settings = ClusterSettings::default();
    settings.extent = Region::xz(Rect::new(0.0, 0.0, *side, *side));
    let plugin =
        ClusterPlugin::new(Services::find().ok_or("it has no services")?.engines(database))
            .with_settings(settings);
    let mut app = headless_app(|app| {
        if *upgraded {
            app.persist::<Title>("title");
        }
        app.add_plugins((game, plugin, OpsPlugin::default()))
            .insert_resource(Ground(*side))
            .add_systems(Update, beat)
            .add_observer(note_ownership::<Add, true>)
            .add_observer(note_ownership::<Remove, false>)
            .add_observer(|error: On<ClusterError>| match *error {
                ClusterError::Fenced { .. } => say(Line::Fenced),
                _ => eprintln!("{}", *error),
            });
    });
    let (mut busy, mut counted) = (Duration::ZERO, Instant::now());
    while !dismissal.is_finished() && app.should_exit().is_none() {
        let (started, world) = (Instant::now(), app.world_mut());
        if *world.resource::<Role>() == Role::Idle && !world.resource::<Shutdown>().has_begun() {
            world.commands().listen(Listen::on("127.0.0.1:0").with_tokens(key.clone()));
            world.flush();
            let id = world.get_resource::<Cluster>().ok_or("a server could not join")?.me.0;
            say(Line::Joined { id, port: world.resource::<ListeningOn>().port() });
        }
        app.update();
        busy += started.elapsed();
        let world = app.world_mut();
        let players = world.query::<&Client>().iter(world).len() as u64;
        if let Some(Cluster { stats, .. }) =
            world.get_resource().filter(|_| counted.elapsed() >= COUNTED_EVERY)
        {
            counted = Instant::now();
            say(Line::Counts(Counts {
                players,
                replicas: stats.replicas,
                busy,
                cluster_busy: stats.busy_time,
                bus_bytes: stats.bytes_sent,
                bus_packets: stats.packets_sent,
                commits: stats.commits,
                joint_actions: world.resource::<AmbitStats>().joint_actions,
            }));
        }
        std::thread::sleep(FRAME.saturating_sub(started.elapsed()));
    }
    match app.should_exit() {
        Some(AppExit::Error(_)) => Err("a server could not shut down cleanly".into()),
        _ => Ok(Value::Null),
    }
}
