//! Compares the predictions with the latest snapshot, and replays from it if they differ.

use std::any::Any;

use ambit_core::{
    NetId,
    codec::Skipped,
    tick::snapshot::{Entry, InputStatus, Snapshot},
    zones::Timeline,
};
use bevy::prelude::*;

use super::{
    actions::{PendingActions, replay_actions},
    existence::{Lifetimes, is_alive, set_alive},
    history::{History, Past, Record, max_rollback, record},
    lifetimes::{give_up, hide},
    link::TickLink,
    ticks::run_tick,
    timelines::Timelines,
    tracks::Tracks,
};
use crate::{
    prediction::{
        display::blend_from,
        effects::FiredEffects,
        placement::{self, Placed, placement},
        settings::{TickSettings, TickStats},
        types::{RESOURCES, Scope, TickType, TickTypes},
    },
    replication::components::Controlled,
    shared::{
        registry::component::{Boxed, typed},
        systems::call,
    },
};

/// When rollbacks outnumber the snapshots without one by this many, the log says what keeps differing.
const SCORE_TO_WARN: u32 = 60;

/// Triggered on a client when it rolls back, with the first difference between its prediction and the server's state.
#[derive(Event, Clone, Debug)]
#[non_exhaustive]
pub struct Misprediction {
    /// The replica. `None` for a resource, or for a press that reached the server late.
    pub entity: Option<Entity>,
    /// The name of the type that differed. It is `"Entity"` for a spawn or a despawn, and `"InputPress"` for a press.
    pub name: &'static str,
    /// The tick after which it differed.
    pub tick: u64,
    /// By how much, for the position and for a type that has a
    /// [tolerance](crate::ticks::TicksAppExt::predict_within).
    pub difference: Option<f32>,
}

enum Verdict {
    Agrees,
    /// An entity was not predicted yet at that tick, so nothing was wrong.
    Incomplete,
    Differs(Misprediction),
}

pub(super) fn reconcile(world: &mut World) {
    let mut link = world.resource_mut::<TickLink>();
    let Some((snapshot, status)) =
        link.comparable().filter(|_| link.is_unreconciled && !link.is_paused)
    else {
        return;
    };
    link.is_unreconciled = false;
    let last_input = link.inputs.next_number() - 1;
    world.resource_mut::<TickStats>().ticks_ahead = last_input - status.number;
    world.resource_mut::<FiredEffects>().confirm(status);
    world.resource_mut::<PendingActions>().confirm(status.number);
    let predicted = Vec::from_iter(world.resource::<Timelines>().predicted());
    if predicted.is_empty() {
        return;
    }

    let verdict = compare(world, &snapshot, status, &predicted);
    let needs_replay = !matches!(verdict, Verdict::Agrees);
    call(world, report, verdict);
    if needs_replay {
        roll_back(world, &snapshot, status, last_input, &predicted);
    }
    for entry in snapshot.entries.iter().filter(|entry| entry.despawned_at.is_some()) {
        if world.resource::<Timelines>().is_predicted(entry.id) {
            hide(world, entry.id);
        }
    }
    // Neither the server nor the replay has spawned these, or the server's has gone unseen.
    let is_abandoned = |&(id, entity): &(NetId, Entity)| {
        let spawned_by = world.resource::<Lifetimes>().unconfirmed.get(&id);
        spawned_by.is_some_and(|input| *input <= status.number) && !is_alive(world, entity)
    };
    for (id, _) in Vec::from_iter(predicted.iter().copied().filter(is_abandoned)) {
        give_up(world, id);
    }
}

fn compare(
    world: &World,
    snapshot: &Snapshot,
    status: InputStatus,
    predicted: &[(NetId, Entity)],
) -> Verdict {
    let Some(record) = world.resource::<History>().get(status.number) else {
        return Verdict::Incomplete;
    };
    let differs = |entity: Option<Entity>, name, difference| {
        Verdict::Differs(Misprediction { entity, name, tick: snapshot.tick, difference })
    };
    let mut verdict = Verdict::Agrees;
    for &(id, entity) in predicted {
        let named = Some(entity).filter(|_| id != RESOURCES);
        let entry = snapshot.entry(id).filter(|entry| entry.despawned_at.is_none());
        match (record.entities.get(&id), entry) {
            (Some(past), Some(entry)) if past.is_alive => {
                if let Some((name, difference)) = first_difference(world, entity, past, entry) {
                    return differs(named, name, difference);
                }
            }
            (Some(past), entry) if past.is_alive != entry.is_some() => {
                return differs(named, "Entity", None);
            }
            (None, Some(_)) => verdict = Verdict::Incomplete,
            _ => {}
        }
    }
    match verdict {
        Verdict::Agrees if record.presses != status.presses => differs(None, "InputPress", None),
        verdict => verdict,
    }
}

/// The server's encoded value, or its absence, if that is what a predicted entity must have.
fn on_server<'a>(
    world: &World,
    entity: Entity,
    known: &TickType,
    entry: &'a Entry,
) -> Option<Option<&'a [u8]>> {
    let bytes =
        entry.state.get(known.kind_on(Timeline::Predicted).filter(|_| known.belongs_to(entry.id))?);
    match known.scope {
        Scope::Input if world.get::<Controlled>(entity).is_some() => None,
        Scope::Input | Scope::Placement => bytes.map(Some),
        _ => Some(bytes),
    }
}

fn encoded(world: &World, known: &TickType, value: Option<&Boxed>) -> Option<Vec<u8>> {
    known.encode(world, &**value? as &dyn Any).ok()?
}

fn first_difference(
    world: &World,
    entity: Entity,
    past: &Past,
    entry: &Entry,
) -> Option<(&'static str, Option<f32>)> {
    world.resource::<TickTypes>().iter().zip(&past.values).find_map(|(known, ours)| {
        let bytes = on_server(world, entity, known, entry)?;
        let our_bytes = encoded(world, known, ours.as_ref());
        if our_bytes.as_deref() == bytes {
            return None;
        }
        let theirs = bytes.and_then(|bytes| known.decode(world, bytes));
        let measured = match (ours.as_deref().zip(theirs.as_deref()), &known.tolerance) {
            (Some((ours, theirs)), _) if known.scope == Scope::Placement => {
                let tolerance = world.resource::<TickSettings>().transform_tolerance;
                Some((placement::difference(typed(ours), typed(theirs)), tolerance))
            }
            (Some((ours, theirs)), Some((difference, tolerance))) => {
                Some((difference(ours, theirs).abs(), *tolerance))
            }
            _ => None,
        };
        match measured {
            Some((difference, tolerance)) if difference <= tolerance => None,
            // The server's value may name an entity that this client has never had.
            None if our_bytes == encoded(world, known, theirs.as_ref()) => None,
            measured => Some((known.name, measured.map(|(difference, _)| difference))),
        }
    })
}

fn report(
    In(verdict): In<Verdict>,
    mut history: ResMut<History>,
    mut stats: ResMut<TickStats>,
    mut commands: Commands,
) {
    let Verdict::Differs(found) = verdict else {
        history.rollback_score = history.rollback_score.saturating_sub(1);
        return;
    };
    let Misprediction { entity, name, tick, difference } = found;
    debug!(?entity, name = %ShortName(name), tick, ?difference, "rollback");
    stats.rollbacks += 1;
    history.rollback_score += 1;
    if history.rollback_score == SCORE_TO_WARN {
        warn_once!(
            "this client rolls back at most snapshots, last since the `{}` of {entity:?} differed after tick {tick} \
             (by {difference:?}); `predict` all that `Simulate` carries from tick to tick, change it nowhere else, \
             and give floating-point state a tolerance with `predict_within`",
            ShortName(name)
        );
    }
    commands.trigger(found);
}

fn roll_back(
    world: &mut World,
    snapshot: &Snapshot,
    status: InputStatus,
    last_input: u64,
    predicted: &[(NetId, Entity)],
) {
    let is_shown = |(_, entity): &&(NetId, Entity)| is_alive(world, *entity);
    let before = Vec::from_iter(
        predicted
            .iter()
            .filter(is_shown)
            .map(|&(id, entity)| (id, entity, Placed::of(world, entity))),
    );
    let types = world.resource::<TickTypes>().clone();
    for &(id, entity) in predicted {
        let entry = snapshot.entry(id).filter(|entry| entry.despawned_at.is_none());
        set_alive(world, id, entry.is_some());
        let Some(entry) = entry else {
            // The replay must spawn it again to keep it.
            world
                .resource_mut::<Lifetimes>()
                .unconfirmed
                .entry(id)
                .and_modify(|input| *input = status.number);
            continue;
        };
        let record = world.resource::<History>().get(status.number);
        for (index, value, is_own) in values_to_restore(world, entity, entry, record) {
            if is_own {
                (types[index].write)(world, entity, value);
            } else {
                types[index].put(world, entity, value);
            }
        }
    }
    world.resource_mut::<FiredEffects>().roll_back_to(status);
    world.resource_mut::<History>().presses = status.presses;

    let is_reset = last_input - status.number > max_rollback(world.resource());
    if is_reset {
        debug!(tick = snapshot.tick, "too far ahead to replay, so the prediction is reset");
        world.resource_mut::<TickStats>().resets += 1;
        // The presses so far show when the server has taken them.
        let presses = world.resource::<TickLink>().inputs.presses_made();
        let mut history = world.resource_mut::<History>();
        history.clear();
        history.presses = presses;
    } else {
        call(world, record, status.number);
        for input in status.number + 1..=last_input {
            replay_actions(world, input);
            run_tick(world, input, true);
        }
        replay_actions(world, last_input + 1);
        world.resource_mut::<TickStats>().replayed_ticks += last_input - status.number;
    }

    let replayed = (last_input - status.number).max(1);
    let blend = |(id, entity, before): (NetId, Entity, Option<Placed>)| {
        (entity, before.filter(|_| !has_jumped(world, id, entity, replayed)))
    };
    let moved = Vec::from_iter(
        before
            .into_iter()
            .filter(|(_, entity, before)| Placed::of(world, *entity) != *before)
            .map(blend),
    );
    call(world, blend_from, moved);
}

/// The values that an entity must be given, each with the index of its type and whether it is the client's own.
fn values_to_restore(
    world: &World,
    entity: Entity,
    entry: &Entry,
    record: Option<&Record>,
) -> Vec<(usize, Option<Boxed>, bool)> {
    let past = record.and_then(|record| record.entities.get(&entry.id));
    let mut values = Vec::new();
    for (index, known) in world.resource::<TickTypes>().iter().enumerate() {
        let own = past.map(|past| past.values[index].as_ref());
        let copy = |own: Option<&Boxed>| own.map(|own| (known.copy)(&**own));
        let Some(bytes) = on_server(world, entity, known, entry) else {
            if known.is_rolled_back && known.belongs_to(entry.id) {
                values.extend(own.map(|own| (index, copy(own), true)));
            }
            continue;
        };
        // The client's own value has the fields that are not sent.
        let has_more =
            known.sent_as.as_ref().is_some_and(|(_, codec)| codec.skipped != Skipped::Nothing);
        if let Some(own) =
            own.filter(|own| has_more && encoded(world, known, *own).as_deref() == bytes)
        {
            values.push((index, copy(own), true));
        } else if encoded(world, known, (known.read)(world, entity).as_ref()).as_deref() != bytes {
            values.push((index, bytes.and_then(|bytes| known.decode(world, bytes)), false));
        }
    }
    values
}

/// Whether the server has made the entity jump just before the latest snapshot. The replay shows how it went on.
fn has_jumped(world: &World, id: NetId, entity: Entity, replayed_ticks: u64) -> bool {
    let Some(track) = world.resource::<Tracks>().0.get(&id) else { return false };
    let last = track.samples.len() - 1;
    let ends = track.samples[last].placement.zip(placement(world, entity));
    let speed = ends.map_or(0.0, |(from, to)| {
        from.translation.distance(to.translation) / replayed_ticks as f32
    });
    // A frame may bring several snapshots.
    track.jumps_into(last, Some(speed))
        || (last.saturating_sub(2)..last).any(|to| track.jumps_into(to, None))
}
