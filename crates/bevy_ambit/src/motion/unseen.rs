//! The motion of the masters that no viewer could see. It is inferred once a round, before it is stored,
//! and when one of them wakes.

use ambit_core::motion::in_range;
use bevy::prelude::*;

use super::{
    MotionSystems, segment::Motion, smoothing::Smoothing, track::Track, tracking::SamplingSources,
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

/// A hook brings every unseen master's [`Motion`] or [`Pose`](super::pose::Pose) up to date.
pub(crate) struct SampleUnseen;

pub(super) fn sample_unseen<P: Position>(app: &mut App) {
    app.add_hook(|_: InMut<SampleUnseen>, masters: UnseenMovers<P>, sources: SamplingSources| {
        sample_all(masters, sources)
    });
    app.add_hook(keep_gliders_awake).add_observer_for_all(sample_on_waking::<P>).add_systems(
        ChangeDetection,
        sample_all::<P>.run_if(follows_round).in_set(MotionSystems::Sample),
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
    Query<'w, 's, (&'static P, &'static mut Motion, &'static mut Track), With<Unseen>>;

fn sample_all<P: Position>(mut masters: UnseenMovers<P>, sources: SamplingSources) {
    let sampling = sources.sampling();
    masters.iter_mut().for_each(|(at, mut motion, mut track)| {
        if in_range(at.position())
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
