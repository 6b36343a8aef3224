//! Encodes each entity that any client's snapshots may carry, once in a tick.

use std::sync::Arc;

use ambit_core::{NetId, snapshot::Audience, tick::snapshot::State, zones::Timeline};
use bevy::{ecs::change_detection::Tick, platform::collections::HashMap, prelude::*};
use smallvec::SmallVec;

use super::{clock::ServerTick, stream::Streams};
use crate::{
    motion::{segment::Motion, tracking::followed_motion},
    prediction::{
        placement::{placement, placement_at},
        types::{RESOURCES, Scope, TickType, TickTypes},
    },
    replication::server::withheld::Withheld,
    shared::{
        disabling::is_disabled,
        error::AmbitError,
        ids::NetIds,
        registry::{Registry, component::NO_ENTITY},
    },
};

/// Each move outside a tick adds this to an entity's score, and each tick takes one off. So a teleport now and then
/// stays below the limit, and three moves in a row pass it.
const OUTSIDE_MOVE_SCORE: u8 = 4;
const OUTSIDE_SCORE_LIMIT: u8 = 8;

/// What decides which of an entity's values a client is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Selection {
    pub timeline: Timeline,
    pub zone: u8,
    pub controls: bool,
}

pub(super) struct Sample {
    pub entity: Entity,
    pub teleports: u8,
    /// Whether something other than `Simulate` keeps moving it, so that no client could predict it.
    pub is_moved_outside: bool,
    outside_score: u8,
    position: Option<Vec3>,
    sampled_at: Option<u64>,
    /// For each type, when it last changed and its encoding.
    values: Vec<(Option<Tick>, Option<Vec<u8>>)>,
    /// Clients with the same selection share one state.
    states: SmallVec<[(Selection, Arc<State>); 2]>,
}

#[derive(Resource, Default)]
pub(super) struct Samples(pub HashMap<NetId, Sample>);

impl Sample {
    fn new(entity: Entity) -> Self {
        Self {
            entity,
            teleports: 0,
            is_moved_outside: false,
            outside_score: 0,
            position: None,
            sampled_at: None,
            values: Vec::new(),
            states: SmallVec::new(),
        }
    }

    /// Takes the position after a tick.
    fn note_tick(&mut self, world: &World, now: &ServerTick) {
        let position = placement(world, self.entity).map(|placement| placement.translation);
        let has_moved = std::mem::replace(&mut self.position, position) != position;
        if followed_motion(world, self.entity)
            .is_some_and(|motion| motion.velocity_at(now.time) != Vec3::ZERO)
        {
            self.is_moved_outside = true;
        } else if has_moved && self.outside_score == 0 {
            self.is_moved_outside = false;
        }
    }

    /// Brings its values up to this tick. One that cannot be encoded keeps its last value, as does one that an action
    /// has written and the store does not have yet.
    pub fn refresh(
        &mut self,
        world: &World,
        id: NetId,
        now: &ServerTick,
        errors: &mut Vec<AmbitError>,
    ) {
        if self.sampled_at.replace(now.tick) == Some(now.tick) {
            return;
        }
        let (types, entity) = (world.resource::<TickTypes>(), self.entity);
        let motion = world.get::<Motion>(entity);
        self.teleports = motion.map_or(0, |motion| motion.0.teleports() as u8);
        self.values.resize(types.len(), (None, None));
        for (known, (changed, bytes)) in types.iter().zip(&mut self.values) {
            let Some((kind, codec)) = known.sent_as.as_ref().filter(|_| known.belongs_to(id))
            else {
                continue;
            };
            let guarded_kind = match known.scope {
                Scope::Placement => {
                    world.resource::<Registry>().kind_of::<Motion>().unwrap_or(*kind)
                }
                _ => *kind,
            };
            if Withheld::of(world, entity, guarded_kind).is_some() {
                continue;
            }
            let value = match known.scope {
                Scope::Placement => motion
                    .and_then(|_| placement_at(world, entity, now.time))
                    .map(|at| Box::new(at) as _),
                Scope::Component => {
                    let tick = (codec.changed)(world, entity);
                    if std::mem::replace(changed, tick) == tick {
                        continue;
                    }
                    (known.read)(world, entity)
                }
                _ => (known.read)(world, entity),
            };
            match value.map_or(Ok(None), |value| known.encode(world, &*value)) {
                Ok(new) if new == *bytes => {}
                Ok(new) => {
                    *bytes = new;
                    self.states.clear();
                }
                // A bad position is reported where it is detected.
                Err(_) if known.scope == Scope::Placement => {}
                Err(error) => errors.push(error.on(entity)),
            }
        }
    }

    pub fn state(&mut self, world: &World, selection: Selection) -> Arc<State> {
        if let Some((_, state)) = self.states.iter().find(|(known, _)| *known == selection) {
            return state.clone();
        }
        let mut state = State::default();
        for (known, (_, bytes)) in world.resource::<TickTypes>().iter().zip(&self.values) {
            if let Some((kind, bytes)) = known.kind_on(selection.timeline).zip(bytes.as_ref())
                && may_see(world, known, selection)
            {
                state.push(kind, bytes);
            }
        }
        let state = Arc::new(state);
        self.states.push((selection, state.clone()));
        state
    }
}

fn may_see(world: &World, known: &TickType, Selection { zone, controls, .. }: Selection) -> bool {
    match (known.scope, &known.sent_as) {
        (Scope::Input, _) => !controls,
        (Scope::Component, Some((kind, _))) => {
            match world.resource::<Registry>().component(*kind).audience() {
                Audience::Everyone => true,
                Audience::Controller => controls,
                Audience::InnerZones(count) => controls || zone < count,
                Audience::Only(_) => false,
            }
        }
        _ => true,
    }
}

pub(super) fn note_moves_outside_tick(mut params: ParamSet<(&World, ResMut<Samples>)>) {
    let mut samples = std::mem::take(&mut params.p1().0);
    let world = params.p0();
    for sample in samples.values_mut() {
        let position = placement(world, sample.entity).map(|placement| placement.translation);
        let has_moved = std::mem::replace(&mut sample.position, position) != position;
        let score =
            sample.outside_score.saturating_sub(1) + OUTSIDE_MOVE_SCORE * u8::from(has_moved);
        sample.is_moved_outside |= score > OUTSIDE_SCORE_LIMIT;
        sample.outside_score = score.min(2 * OUTSIDE_SCORE_LIMIT);
    }
    params.p1().0 = samples;
}

/// Keeps a sample for just those candidates that exist and are enabled.
pub(super) fn sample(mut params: ParamSet<(&World, ResMut<Samples>)>) {
    let mut before = std::mem::take(&mut params.p1().0);
    let world = params.p0();
    let mut samples = HashMap::with_capacity(before.len());
    samples.insert(RESOURCES, before.remove(&RESOURCES).unwrap_or_else(|| Sample::new(NO_ENTITY)));
    let streams = world.resource::<Streams>().0.values();
    for candidate in streams.flat_map(|stream| stream.candidates.iter().flatten()) {
        if !samples.contains_key(&candidate.id)
            && let Some(entity) = world.resource::<NetIds>().find(candidate.id)
            && !is_disabled(world, entity)
        {
            let known = before.remove(&candidate.id).filter(|known| known.entity == entity);
            let mut sample = known.unwrap_or_else(|| Sample::new(entity));
            sample.note_tick(world, world.resource());
            samples.insert(candidate.id, sample);
        }
    }
    params.p1().0 = samples;
}
