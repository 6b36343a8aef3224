//! The recent past of the server's world.

use std::{
    any::Any,
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    time::Duration,
};

use bevy::prelude::*;
use bevy_ambit::{prelude::*, transport::PeerId};

use super::{
    Violation,
    watched::{Boxed, Watched},
};

/// A check that would need to look back further, after a long run of losses, is skipped.
const LENGTH: Duration = Duration::from_secs(15);

/// Values inserted on masters since the last frame was recorded, with the index of their type.
#[derive(Resource, Default)]
pub(super) struct Inserted(pub Vec<(NetId, usize, Boxed)>);

pub(super) struct Frame {
    pub time: Duration,
    pub masters: HashMap<NetId, Sample>,
    pub clients: HashMap<Entity, Viewer>,
}

#[derive(Default)]
pub(super) struct Viewer {
    pub connection: Option<PeerId>,
    pub pivots: Vec<PivotSample>,
    /// What it controls or has been granted, with their ancestors.
    pub own: Vec<NetId>,
    pub vetoed: HashSet<NetId>,
}

pub(super) struct PivotSample {
    pub centre: Vec3,
    pub layer: Layer,
    pub zones: ConsistencyZones,
    pub top_speed: f32,
}

/// A master in one frame.
pub(super) struct Sample {
    pub position: Option<Vec3>,
    pub parent: Option<NetId>,
    pub layer: Option<Layer>,
    pub class: Class,
    pub aura: f32,
    pub top_speed: f32,
    pub visible_to: Option<VisibleTo>,
    pub controller: Option<Entity>,
    pub grantee: Option<Entity>,
}

/// A game's veto: whether, in this world, this client may not see this master.
pub(super) type Veto = fn(&World, Entity, Entity) -> bool;

/// An aura or a top speed that is missing or out of range counts as zero.
fn valid_or_zero(value: Option<f32>) -> f32 {
    value.filter(|value| (0.0..=1e9).contains(value)).unwrap_or(0.0)
}

/// An entity and its replicated ancestors.
fn ancestors(world: &World, entity: Entity) -> impl Iterator<Item = EntityRef<'_>> {
    std::iter::successors(Some(world.entity(entity)), |child| {
        Some(world.entity(child.get::<ChildOf>()?.parent()))
            .filter(EntityRef::contains::<Replicated>)
    })
}

#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub time: Duration,
    /// The elapsed fixed time, which identifies the tick.
    pub tick: Duration,
}

/// A value that a component has had, or its absence.
pub(super) struct PastValue {
    pub since: Duration,
    value: Option<Boxed>,
}

impl PastValue {
    pub fn value(&self) -> Option<&dyn Any> {
        self.value.as_deref().map(|value| value as &dyn Any)
    }
}

#[derive(Default)]
pub(super) struct Timeline {
    /// For each watched type, its values, oldest first.
    pub values: Vec<Vec<PastValue>>,
    /// When any of them changed.
    pub changes: Vec<Moment>,
    last_seen: Duration,
}

impl Timeline {
    fn record(&mut self, index: usize, watched: &Watched, value: Option<&dyn Any>, change: Moment) {
        if self.values.len() <= index {
            self.values
                .resize_with(index + 1, || vec![PastValue { since: Duration::ZERO, value: None }]);
        }
        let values = &mut self.values[index];
        if !watched.equal(values.last().and_then(PastValue::value), value) {
            values.push(PastValue { since: change.time, value: value.map(watched.copy) });
            self.changes.push(change);
        }
        self.last_seen = change.time;
    }
}

pub(super) struct History {
    pub frames: VecDeque<Frame>,
    pub timelines: BTreeMap<NetId, Timeline>,
    pub settings: AmbitSettings,
    pub vetoes: Vec<Veto>,
    /// How many rounds the server had split before the history began.
    earlier_splits: u64,
    /// Whether it has split one since, which then serves some clients in the next frame.
    pub has_split_rounds: bool,
}

impl History {
    pub fn new(server: &mut World) -> Self {
        server.init_resource::<Inserted>();
        let settings = server.resource::<AmbitSettings>().clone();
        Self {
            frames: VecDeque::new(),
            timelines: BTreeMap::new(),
            settings,
            vetoes: Vec::new(),
            earlier_splits: server.resource::<AmbitStats>().split_rounds,
            has_split_rounds: false,
        }
    }

    pub fn now(&self) -> Duration {
        self.frames.back().map_or(Duration::ZERO, |frame| frame.time)
    }

    pub fn oldest(&self) -> Duration {
        self.now().saturating_sub(LENGTH)
    }

    /// Among the last few, and any others that ended after `since`. A round that falls due in a frame waits for the
    /// frame's end.
    pub fn longest_frame(&self, since: Duration) -> Duration {
        let times = || self.frames.iter().rev().map(|frame| frame.time);
        let frames = times().zip(times().skip(1)).enumerate();
        let recent = frames.take_while(|(nth, (end, _))| *nth < 31 || *end >= since);
        recent.map(|(_, (end, start))| end - start).max().unwrap_or_default()
    }

    pub fn has_master(&self, id: NetId) -> bool {
        self.frames.back().is_some_and(|frame| frame.masters.contains_key(&id))
    }

    pub fn masters(&self) -> impl Iterator<Item = NetId> {
        self.timelines
            .iter()
            .filter(|(_, timeline)| timeline.last_seen == self.now())
            .map(|(id, _)| *id)
    }

    /// Returns the masters whose `Motion` does not describe their `Transform`.
    pub fn record(&mut self, server: &mut World, watched: &[Watched]) -> Vec<Violation> {
        self.settings = server.resource::<AmbitSettings>().clone();
        self.has_split_rounds |= server.resource::<AmbitStats>().split_rounds > self.earlier_splits;
        let time = server.resource::<WorldClock>().now();
        let fixed = *server.resource::<Time<Fixed>>();
        let change = Moment { time, tick: fixed.elapsed() };
        for (id, index, value) in std::mem::take(&mut server.resource_mut::<Inserted>().0) {
            self.timelines.entry(id).or_default().record(
                index,
                &watched[index],
                Some(&*value),
                change,
            );
        }

        let mut frame = Frame { time, masters: HashMap::new(), clients: HashMap::new() };
        let mut violations = Vec::new();
        for (master, &id) in
            server.query_filtered::<(EntityRef, &NetId), With<Replicated>>().iter(server)
        {
            let timeline = self.timelines.entry(id).or_default();
            for (index, watched) in watched.iter().enumerate() {
                timeline.record(index, watched, (watched.get)(master), change);
            }
            let position = master.get::<Transform>().map(|transform| transform.translation);
            let controller = master.get::<ControlledBy>().map(|controller| controller.0);
            if let (Some(position), Some(motion)) = (position, master.get::<Motion>()) {
                // What moves in fixed ticks trails the clock by part of one.
                let lag = motion.game_velocity_at(time).length() * fixed.timestep().as_secs_f32();
                let error = motion.position_at(time).distance(position);
                if error > self.settings.motion_tolerance + lag + position.length() * 1e-6
                    && !bevy_ambit::is_unseen(master)
                {
                    violations.push(Violation {
                        id,
                        description: format!("is {error} from its own segment"),
                    });
                }
            }
            // Ambit keeps the last good position of an entity that has a bad one.
            let last_good = || self.frames.back()?.masters.get(&id)?.position;
            let position =
                position.map(|at| if at.is_finite() { at } else { last_good().unwrap_or(at) });
            let sample = Sample {
                position,
                parent: ancestors(server, master.id())
                    .nth(1)
                    .and_then(|parent| parent.get().copied()),
                layer: master.get().copied(),
                class: master.get().copied().unwrap_or_default(),
                aura: valid_or_zero(master.get().map(|aura: &Aura| aura.0)),
                top_speed: valid_or_zero(master.get().map(|speed: &TopSpeed| speed.0)),
                visible_to: master.get().cloned(),
                controller,
                grantee: master.get().map(Grant::client),
            };
            frame.masters.insert(id, sample);
        }
        self.record_clients(server, &mut frame);
        self.frames.push_back(frame);
        self.prune();
        violations
    }

    fn record_clients(&self, server: &mut World, frame: &mut Frame) {
        let mut masters = server.query_filtered::<(Entity, &NetId), With<Replicated>>();
        for client in server.query_filtered::<Entity, With<Client>>().iter(server) {
            let mut viewer = Viewer { connection: server.get(client).copied(), ..default() };
            for hides in &self.vetoes {
                let hidden =
                    masters.iter(server).filter(|(master, _)| hides(server, client, *master));
                viewer.vetoed.extend(hidden.map(|(_, id)| *id));
            }
            frame.clients.insert(client, viewer);
        }
        for (master, id) in masters.iter(server) {
            let Sample { controller, grantee, .. } = frame.masters[id];
            for owner in controller.into_iter().chain(grantee) {
                let ids = ancestors(server, master).filter_map(|entity| entity.get::<NetId>());
                if let Some(owner) = frame.clients.get_mut(&owner) {
                    owner.own.extend(ids);
                }
            }
        }
        for (entity, pivot, zones) in
            server.query::<(Entity, &Pivot, &ConsistencyZones)>().iter(server)
        {
            let transforms =
                ancestors(server, entity).filter_map(|entity| entity.get::<Transform>().copied());
            let centre = transforms.reduce(|inner, outer| outer * inner).map(|at| at.translation);
            let last_good = || frame.masters.get(server.get(entity)?)?.position;
            let layer = ancestors(server, entity)
                .last()
                .and_then(|root| root.get().copied())
                .unwrap_or_default();
            if let Some(centre) = centre.filter(|centre| centre.is_finite()).or_else(last_good)
                && let Some(viewer) = frame.clients.get_mut(&pivot.client())
            {
                let speed = ancestors(server, entity).find_map(|entity| entity.get::<TopSpeed>());
                let top_speed = valid_or_zero(speed.map(|speed| speed.0));
                viewer.pivots.push(PivotSample { centre, layer, zones: zones.clone(), top_speed });
            }
        }
    }

    fn prune(&mut self) {
        let oldest = self.oldest();
        while self.frames.pop_front_if(|frame| frame.time < oldest).is_some() {}
        // A replica may rightly hold a value from before the oldest frame, so values stay longer.
        let oldest_value = oldest.saturating_sub(LENGTH * 4);
        self.timelines.retain(|_, timeline| {
            for values in &mut timeline.values {
                values.drain(
                    ..values.partition_point(|value| value.since < oldest_value).saturating_sub(1),
                );
            }
            timeline
                .changes
                .drain(..timeline.changes.partition_point(|change| change.time < oldest_value));
            timeline.last_seen >= oldest
        });
    }
}
