//! The motion of the masters that no viewer could see. It is inferred in one round of [`SAMPLE_EVERY`], before it is stored,
//! and when one of them wakes.

use ambit_core::motion::in_range;
use bevy::prelude::*;

use super::{
    MotionSystems, inference::SamplingSources, segment::Motion, smoothing::Smoothing, track::Track,
};
use crate::{
    replication::{
        components::MasterTable,
        position::Position,
        server::{
            changes::{ChangeDetection, DetectionPass},
            sleep::Unseen,
            unseen::GoingUnseen,
        },
    },
    shared::{disabling::DisablingAppExt, hooks::HookAppExt},
};

const SAMPLE_EVERY: u64 = 5;

/// Whether an unseen master is sampled after this round. Neighbours in a table mostly have the same turn.
pub(super) fn has_turn(entity: Entity, masters: &MasterTable) -> bool {
    u64::from(entity.index_u32() / 256) % SAMPLE_EVERY == masters.rounds() % SAMPLE_EVERY
}

/// A hook brings every unseen master's [`Motion`] or [`Pose`](super::pose::Pose) up to date.
pub(crate) struct SampleUnseen;

pub(super) fn sample_unseen<P: Position>(app: &mut App) {
    app.add_hook(|_: InMut<SampleUnseen>, masters: UnseenMovers<P>, sources: SamplingSources| {
        sample(masters, sources, |_| true)
    });
    app.add_hook(keep_gliders_awake).add_observer_for_all(sample_on_waking::<P>).add_systems(
        ChangeDetection,
        sample_in_turn::<P>.run_if(follows_round).in_set(MotionSystems::Sample),
    );
}

/// A run condition that holds in the frame after each round.
pub(super) fn follows_round(
    pass: Res<DetectionPass>,
    masters: Res<MasterTable>,
    mut last_round: Local<u64>,
) -> bool {
    !pass.fixed && std::mem::replace(&mut *last_round, masters.rounds()) != masters.rounds()
}

/// Ambit itself moves them, in every frame.
fn keep_gliders_awake(InMut(GoingUnseen(entities)): InMut<GoingUnseen>, tracks: Query<&Track>) {
    entities.retain(|entity| !tracks.get(*entity).is_ok_and(Track::is_gliding));
}

type UnseenMovers<'w, 's, P> =
    Query<'w, 's, (Entity, &'static P, &'static mut Motion, &'static mut Track), With<Unseen>>;

fn sample_in_turn<P: Position>(
    masters: UnseenMovers<P>,
    sources: SamplingSources,
    table: Res<MasterTable>,
) {
    sample(masters, sources, |entity| has_turn(entity, &table));
}

fn sample<P: Position>(
    mut masters: UnseenMovers<P>,
    sources: SamplingSources,
    is_wanted: impl Fn(Entity) -> bool,
) {
    let sampling = sources.sampling();
    masters.iter_mut().for_each(|(entity, at, mut motion, mut track)| {
        if is_wanted(entity)
            && in_range(at.position())
            && let Some(segment) = track.sample(&motion.0, at.position(), &sampling)
        {
            *motion = Motion(segment);
        }
    });
}

fn sample_on_waking<P: Position>(
    remove: On<Remove, Unseen>,
    mut masters: Query<(&P, &mut Motion, &mut Track, &mut Smoothing)>,
    sources: SamplingSources,
) {
    let Ok((at, mut motion, mut track, mut smoothing)) = masters.get_mut(remove.entity) else {
        return;
    };
    if in_range(at.position())
        && let Some(segment) = track.sample(&motion.0, at.position(), &sources.sampling())
    {
        *motion = Motion(segment);
    }
    smoothing.accept(motion.0);
}
