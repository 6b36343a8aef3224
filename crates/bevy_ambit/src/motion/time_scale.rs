//! The server's pause and speed, and how glides follow them.
//!
//! A segment carries its own rate, so a replica needs nothing else to move as its master does. The
//! server changes that rate on every glide, and replicates its own for clients to predict with.

use std::time::Duration;

use ambit_core::{
    codec,
    masters::Row,
    motion::{Rate, Segment},
};
use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::{
    MotionSystems, segment::Motion, smoothing::Smoothing, track::Track,
    tracking::is_written_by_client,
};
use crate::{
    connection::client::session::{ClientSession, steer_clock},
    replication::{
        components::{Granted, MasterTable, WrittenBy},
        server::{
            changes::{
                ChangeDetection, DetectionPass, DetectionSystems, add_resource_master,
                follows_frame,
            },
            disabled::DisablingChanged,
            sleep::{Awake, Unseen},
        },
    },
    shared::{
        clock::WorldClock,
        disabling::{DisablingAppExt, is_disabled},
        registry::{Registry, kinds::TIME_SCALE},
        role::serving,
        schedule::Phase,
    },
};

/// How fast the server's `Time<Virtual>` passes. On a client it is a replica of the server's.
#[derive(Resource, Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TimeScale {
    rate: Rate,
    /// The world time of its last change.
    since_ms: u64,
}

impl TimeScale {
    pub fn rate(&self) -> Rate {
        self.rate
    }

    fn since(&self) -> Duration {
        Duration::from_millis(self.since_ms)
    }

    /// The glide that follows `segment`. Only the present rate is known, so one that is dated to
    /// before the last change begins at that change.
    pub fn glide(
        &self,
        segment: &Segment,
        velocity: Vec3,
        time: Duration,
        length: Duration,
    ) -> Segment {
        let time = time.max(self.since());
        segment.glide(velocity, time, length).retimed(self.rate, time)
    }

    /// Equal in two worlds just when a glide gives the same result in both.
    pub fn fingerprint(world: &World) -> u64 {
        let scale = world.get_resource::<Self>().filter(|scale| **scale != Self::default());
        let bytes = scale.and_then(|scale| codec::encode(scale).ok());
        bytes.map_or(0, |bytes| codec::fingerprint(&bytes))
    }
}

/// Whether a master may have a glide whose rate is not the server's.
#[derive(Resource, Default)]
pub(super) struct HasForeignRate(bool);

fn note_rate(
    insert: On<Insert, (Motion, Track)>,
    motions: Query<&Motion>,
    scale: Res<TimeScale>,
    mut has_foreign_rate: ResMut<HasForeignRate>,
) {
    has_foreign_rate.0 |=
        motions.get(insert.entity).is_ok_and(|motion| motion.0.rate() != scale.rate);
}

pub(super) fn plugin(app: &mut App) {
    app.init_resource::<HasForeignRate>()
        .add_observer_for_all(note_rate)
        .add_observer(|changed: On<DisablingChanged>, mut commands: Commands| {
            commands.entity(changed.entity).queue_silenced(follow_disabling);
        })
        .add_observer(forget_last_server)
        .add_systems(
            Phase::ReceivePackets,
            (follow_virtual_time, retime_all.run_if(resource_changed::<TimeScale>))
                .chain()
                .run_if(not(resource_exists::<ClientSession>))
                .before(steer_clock),
        )
        .add_systems(
            ChangeDetection,
            (
                retime_new_glides.run_if(may_need_retiming).in_set(MotionSystems::Retime),
                (replicate_time_scale, hurry_last_moves).in_set(DetectionSystems::NoteChanges),
            )
                // The last sees each change only once, so it must not run when the systems would not.
                .run_if(follows_frame.and_then(serving).and_then(is_scale_in_use)),
        );
}

/// False in a game that never pauses or changes speed, unless it is in a cluster.
fn is_scale_in_use(
    scale: Res<TimeScale>,
    has_foreign_rate: Res<HasForeignRate>,
    masters: Res<MasterTable>,
) -> bool {
    scale.is_changed() || *scale != default() || has_foreign_rate.0 || masters.log.is_some()
}

/// Whether [`retime_new_glides`] could find any. Looking reads every master whose motion has changed.
pub(super) fn may_need_retiming(
    scale: Res<TimeScale>,
    has_foreign_rate: Res<HasForeignRate>,
) -> bool {
    has_foreign_rate.0 || scale.rate != Rate::NORMAL
}

fn forget_last_server(_: On<Add, ClientSession>, mut scale: ResMut<TimeScale>) {
    *scale = default();
}

/// The clock has yet to advance, so the new rate holds for all of this frame, as it does for ticks.
fn follow_virtual_time(
    mut scale: ResMut<TimeScale>,
    time: Res<Time<Virtual>>,
    clock: Res<WorldClock>,
) {
    let rate = if time.is_paused() { Rate::PAUSED } else { Rate::new(time.relative_speed_f64()) };
    let since_ms = clock.now().as_nanos().div_ceil(1_000_000) as u64;
    // Joining a cluster can set the clock back, to before the last change.
    if rate != scale.rate || since_ms < scale.since_ms {
        *scale = TimeScale { rate, since_ms };
    }
}

type Mover<'a> = (&'a mut Motion, &'a mut Smoothing, Option<&'a WrittenBy>, Has<Granted>);

fn retime_all(
    mut masters: Query<(Mover, &mut Track), Or<(Awake, With<Unseen>)>>,
    scale: Res<TimeScale>,
    registry: Res<Registry>,
) {
    for ((mut motion, mut smoothing, writer, is_granted_here), mut track) in &mut masters {
        if is_written_by_client::<Motion>(writer, is_granted_here, &registry) {
            continue;
        }
        let segment = track.retime(&motion.0, scale.rate, scale.since());
        motion.set_if_neq(Motion(segment));
        smoothing.accept(segment);
    }
}

/// For glides that were made at another rate: by a system, or by the server that handed them here.
pub(super) fn retime_new_glides(
    mut masters: Query<(Mover, &Track), (Awake, Or<(Changed<Motion>, Added<Track>)>)>,
    scale: Res<TimeScale>,
    clock: Res<WorldClock>,
    registry: Res<Registry>,
    mut has_foreign_rate: ResMut<HasForeignRate>,
) {
    has_foreign_rate.0 = false;
    for ((mut motion, mut smoothing, writer, is_granted_here), track) in &mut masters {
        let rate = motion.0.rate();
        if rate == scale.rate
            || !track.is_gliding()
            || is_written_by_client::<Motion>(writer, is_granted_here, &registry)
        {
            continue;
        }
        // One that has stood still until now must not make up for it with a jump.
        let time = if rate == Rate::PAUSED { clock.now() } else { scale.since() };
        let segment = motion.0.retimed(scale.rate, time);
        motion.set_if_neq(Motion(segment));
        smoothing.accept(segment);
    }
}

/// Time stands still for a disabled master, so its glide waits, and goes on when it is enabled.
pub(crate) fn follow_disabling(mut entity: EntityWorldMut) {
    let registry = entity.resource::<Registry>();
    if is_written_by_client::<Motion>(entity.get(), entity.contains::<Granted>(), registry) {
        return;
    }
    let rate = if is_disabled(entity.world(), entity.id()) {
        Rate::PAUSED
    } else {
        entity.resource::<TimeScale>().rate
    };
    let now = entity.resource::<WorldClock>().now();
    let Ok((mut motion, mut smoothing, mut track)) =
        entity.get_components_mut::<(&mut Motion, &mut Smoothing, &mut Track)>()
    else {
        return;
    };
    let segment = track.retime(&motion.0, rate, now);
    motion.set_if_neq(Motion(segment));
    smoothing.accept(segment);
}

/// A game that never pauses or changes speed pays nothing, since the scale has no master until then.
/// In a cluster, whose servers log their changes, it always has one,
/// to replace what a client heard from its last server.
fn replicate_time_scale(
    scale: Res<TimeScale>,
    pass: Res<DetectionPass>,
    clock: Res<WorldClock>,
    mut masters: ResMut<MasterTable>,
    mut row: Local<Option<Row>>,
) {
    let is_due = match *row {
        Some(_) => scale.is_changed(),
        None => *scale != default() || masters.log.is_some(),
    };
    if is_due {
        let row = *row.get_or_insert_with(|| add_resource_master(&mut masters, TIME_SCALE));
        masters.touch(row, TIME_SCALE, pass.moment(&clock));
    }
}

/// An entity that stopped shortly before a pause has no rate to change, and a replica whose bounds
/// hold that stop back would walk on. This waits for a round, which publishes the last such stops.
fn hurry_last_moves(
    scale: Res<TimeScale>,
    registry: Res<Registry>,
    mut masters: ResMut<MasterTable>,
    mut paused_in_round: Local<Option<u64>>,
) {
    let round = masters.rounds();
    if scale.is_changed() {
        *paused_in_round = (scale.rate == Rate::PAUSED).then_some(round);
    }
    if paused_in_round.take_if(|paused_in| *paused_in < round).is_some()
        && let Some(kind) = registry.kind_of::<Motion>()
    {
        masters.expedite(kind);
    }
}
