//! An action's wire form, its footprint as keys, and running its rules without changing anything.
//!
//! Every evaluator starts from the wire form, so all of them see exactly the same action.

use std::{
    any::{TypeId, type_name},
    cell::OnceCell,
    collections::BTreeMap,
    time::Duration,
};

use ambit_core::{
    Key, NetId,
    motion::in_range,
    ordering::Keys,
    queue,
    rejection::Rejection,
    wire::{MAX_MESSAGE_BYTES, MAX_REQUEST_BYTES, actions::ActionRequest},
};
use bevy::prelude::*;

use super::{
    evaluation::Evaluation,
    footprint::{Access, Area, Centre, Existence, Footprint},
    handles::{handle, id_behind},
    rules::Action,
    txn::Txn,
    types::{ActionType, ActionTypes, Rules, misuse},
};
use crate::{
    motion::{segment::Motion, time_scale::TimeScale},
    replication::{
        components::MasterTable,
        position::{layer_of, world_position},
        values::ValueSource,
    },
    shared::{
        error::SERDE_LIMITS,
        hierarchy::lineage,
        ids::{NetIds, id_of},
        level::Level,
        references::pack_entities,
        registry::{Registry, component::Boxed, kinds::EXISTS, short_name},
        role::Role,
    },
};

/// Room for the rest of an unreliable action's message.
const FRAMING_BYTES: usize = 48;

/// Makes the wire form. `action` is left as it was.
pub(super) fn encode_action<A: Action>(
    world: &World,
    actor: Entity,
    action: &mut A,
    time: Duration,
) -> Result<ActionRequest, Rejection> {
    let misuse = |what: String| misuse(type_name::<A>(), &what);
    let registry = world.resource::<Registry>();
    let kind = world.resource::<ActionTypes>().kind_of::<A>().ok_or_else(|| {
        misuse(format!(
            "is not registered; call `add_action::<{}>()` on both sides",
            short_name::<A>()
        ))
    })?;
    let (body, entities) = pack_entities(action, |action, mapper| action.map_entities(mapper))
        .map_err(|cause| misuse(format!("cannot be encoded: {cause}; {SERDE_LIMITS}")))?;
    let id = |entity| {
        Some(id_of(world, entity)).filter(|id| *id != NetId::NONE).ok_or(Rejection::MissingEntity)
    };
    let mut request = ActionRequest {
        kind,
        time_ms: time.as_millis() as u64,
        actor: id(actor)?,
        entities: entities.into_iter().map(id).collect::<Result<_, _>>()?,
        body,
        seen: Vec::new(),
    };
    if A::LEVEL >= Level::High {
        let (_, _, footprint) = open(world.resource(), &request)?;
        let key = |entity, component| Some((id_behind(entity), registry.kind_by_id(component)?));
        let seen = footprint
            .critical
            .iter()
            .map(|critical| ValueSource::get(world, key(critical.entity, critical.component)?));
        request.seen = seen.collect();
    }
    let limit =
        if A::LEVEL == Level::None { MAX_MESSAGE_BYTES - FRAMING_BYTES } else { MAX_REQUEST_BYTES };
    if request.size() > limit {
        return Err(misuse(format!("is over the limit of {limit} bytes; split it up")));
    }
    Ok(request)
}

fn open<'w>(
    types: &'w ActionTypes,
    request: &ActionRequest,
) -> Result<(&'w ActionType, Box<dyn Rules>, Footprint), Rejection> {
    let known = types
        .get(request.kind)
        .ok_or_else(|| Rejection::Misuse("a peer sent an action of an unknown type".into()))?;
    let handles: Vec<_> = request.entities.iter().copied().map(handle).collect();
    let rules = (known.decode)(&request.body, &handles).map_err(|_| {
        misuse(
            known.name,
            &format!("cannot be decoded; it may nest at most 128 deep, and {SERDE_LIMITS}"),
        )
    })?;
    let mut footprint = Footprint::new(handle(request.actor));
    rules.footprint(&mut footprint);

    let problem = if footprint
        .entities()
        .any(|entity| entity != footprint.actor() && !handles.contains(&entity))
    {
        "holds an entity that it does not map; pass each through `map_entities`"
    } else if known.level < Level::High && !footprint.critical.is_empty() {
        "has a critical component; give it `const LEVEL: Level = Level::High`"
    } else if known.level < Level::Exact && !footprint.parties.is_empty() {
        "has a party; give it `const LEVEL: Level = Level::Exact`"
    } else {
        return Ok((known, rules, footprint));
    };
    Err(misuse(known.name, problem))
}

/// Where an action has its effect, for deciding whom it may concern.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    pub centre: Vec3,
    pub radius: f32,
    pub velocity: Vec3,
}

/// Exists in a game that has ticks. It says where an actor's controller was shown another entity.
#[derive(Resource, Clone, Copy)]
pub(crate) struct RewindHook(pub fn(&World, Entity, Entity) -> Option<Transform>);

/// An action with its footprint resolved.
pub(crate) struct Plan {
    pub request: ActionRequest,
    pub level: Level,
    pub evaluation: Evaluation,
    pub may_duplicate: bool,
    pub name: &'static str,
    pub keys: Keys,
    pub nearby: Vec<NetId>,
    pub parties: Vec<NetId>,
    pub reach: Option<Reach>,
    pub has_area: bool,
    pub first_spawn: NetId,
}

impl Plan {
    /// Resolves the area in `world`, unless the server has already given what is `nearby`.
    pub fn new(
        world: &World,
        request: ActionRequest,
        first_spawn: NetId,
        nearby: Option<Vec<NetId>>,
    ) -> Result<Self, Rejection> {
        let (known, _, footprint) = open(world.resource(), &request)?;
        let position = |id| world_position(world, world.resource::<NetIds>().find(id)?);
        let (nearby, reach) = match (nearby, &footprint.area) {
            (Some(nearby), _) => (nearby, None),
            (None, Some(area)) => resolve_area(world, request.actor, area, None)
                .map(|(nearby, reach)| (nearby, Some(reach)))?,
            // Only an action that is pushed to clients needs to know whom it may concern.
            (None, None) if known.evaluation == Evaluation::Server => (Vec::new(), None),
            (None, None) => (
                Vec::new(),
                position(request.actor).map(|centre| Reach {
                    centre,
                    radius: 0.0,
                    velocity: Vec3::ZERO,
                }),
            ),
        };

        let registry = world.resource::<Registry>();
        let named = footprint
            .keys
            .iter()
            .map(|&(entity, component, access)| (id_behind(entity), component, access));
        let in_area =
            footprint.area.iter().flat_map(|area| &area.components).flat_map(
                |&(component, access)| nearby.iter().map(move |id| (*id, component, access)),
            );
        let entities =
            [request.actor].into_iter().chain(request.entities.iter().chain(&nearby).copied());
        let in_area_count = footprint.area.as_ref().map_or(0, |area| area.components.len());
        let components = footprint.keys.len() + in_area_count * nearby.len();
        let mut keys = Keys {
            reads: Vec::with_capacity(1 + request.entities.len() + nearby.len() + components),
            writes: Vec::with_capacity(components),
        };
        keys.reads.extend(entities.map(|id| (id, EXISTS)));
        for (id, component, access) in named.chain(in_area) {
            // A type that is not registered is reported when the rules use it.
            let kind = if component == TypeId::of::<Existence>() {
                Some(EXISTS)
            } else {
                registry.kind_by_id(component)
            };
            keys.reads.extend(kind.map(|kind| (id, kind)));
            keys.writes.extend(kind.filter(|_| access == Access::Write).map(|kind| (id, kind)));
        }
        for list in [&mut keys.reads, &mut keys.writes] {
            list.sort_unstable();
            list.dedup();
        }
        let parties = footprint.parties.iter().copied().map(id_behind).collect();
        let &ActionType { level, evaluation, may_duplicate, name, .. } = known;
        let has_area = footprint.area.is_some();
        Ok(Self {
            request,
            level,
            evaluation,
            may_duplicate,
            name,
            keys,
            nearby,
            parties,
            reach,
            has_area,
            first_spawn,
        })
    }

    /// Resolves the area again, around where its centre was at `time`. `None` if it holds the same.
    pub fn revised(&self, world: &World, time: Duration) -> Option<Self> {
        let (_, _, footprint) = open(world.resource(), &self.request).ok()?;
        let (nearby, reach) =
            resolve_area(world, self.request.actor, &footprint.area?, Some(time)).ok()?;
        let nearby = Some(nearby).filter(|nearby| *nearby != self.nearby)?;
        let plan = Self::new(world, self.request.clone(), self.first_spawn, Some(nearby)).ok()?;
        Some(Self { reach: Some(reach), ..plan })
    }

    /// Runs the rules on the values in `storage`.
    pub fn evaluate(&self, world: &World, storage: &dyn ValueSource) -> queue::Evaluation {
        let shown = |id| self.shown_transform(world, id);
        let (txn, result) = self.run(
            world.resource(),
            world.resource(),
            *world.resource(),
            storage,
            &shown,
            BTreeMap::new(),
        )?;
        txn.finish(result)
    }

    /// Where the submitter was shown an entity.
    pub fn shown_transform(&self, world: &World, id: NetId) -> Option<Transform> {
        let &RewindHook(shown) = world.get_resource()?;
        let ids = world.resource::<NetIds>();
        shown(world, ids.find(self.request.actor)?, ids.find(id)?)
    }

    /// Runs the rules as if they had `written` these values already.
    pub(crate) fn run<'w>(
        &'w self,
        registry: &'w Registry,
        types: &ActionTypes,
        time_scale: TimeScale,
        storage: &'w dyn ValueSource,
        shown: &'w dyn Fn(NetId) -> Option<Transform>,
        written: BTreeMap<Key, Option<Boxed>>,
    ) -> Result<(Txn<'w>, Result<(), Rejection>), Rejection> {
        let (_, rules, footprint) = open(types, &self.request)?;
        let exists = |id: &NetId| storage.get((*id, EXISTS)).is_some();
        if !self.request.entities.iter().chain([&self.request.actor]).all(exists) {
            return Err(Rejection::MissingEntity);
        }
        let mut txn = Txn {
            registry,
            storage,
            action: self.name,
            actor: footprint.actor(),
            time: Duration::from_millis(self.request.time_ms),
            time_scale,
            keys: &self.keys,
            shown: (self.evaluation == Evaluation::Server).then_some(shown),
            nearby: self.nearby.iter().copied().filter(exists).map(handle).collect(),
            spawned: self.first_spawn.0..self.first_spawn.0,
            read: self.keys.reads.iter().map(|_| OnceCell::new()).collect(),
            written,
            misuse: OnceCell::new(),
        };
        let seen = |nth: usize| self.request.seen.get(nth)?.as_deref();
        let mut critical = footprint.critical.iter().enumerate();
        let result = critical
            .try_for_each(|(nth, critical)| txn.check(critical, seen(nth)))
            .and_then(|()| rules.apply(&mut txn));
        Ok((txn, result))
    }
}

fn resolve_area(
    world: &World,
    actor: NetId,
    area: &Area,
    time: Option<Duration>,
) -> Result<(Vec<NetId>, Reach), Rejection> {
    let ids = world.resource::<NetIds>();
    let find = |id| ids.find(id).ok_or(Rejection::MissingEntity);
    let centre = match area.centre {
        Centre::Entity(entity) => {
            let entity = find(id_behind(entity))?;
            let motion =
                world.get::<Motion>(entity).filter(|_| lineage(world, entity).count() == 1);
            let then = motion.zip(time).map(|(motion, time)| motion.position_at(time));
            then.or_else(|| world_position(world, entity))
                .ok_or(Rejection::MissingComponent("Motion".into()))?
        }
        Centre::Point(point) => point,
    };
    if !in_range(centre) || !in_range(area.velocity) || !(0.0..=f32::MAX).contains(&area.radius) {
        return Err(Rejection::NotFinite);
    }
    let nearby = if world.resource::<Role>().is_serving() {
        world.resource::<MasterTable>().within(layer_of(world, find(actor)?), centre, area.radius)
    } else {
        let inside = |entity| {
            lineage(world, entity).count() == 1
                && world_position(world, entity)
                    .is_some_and(|at| at.distance(centre) <= area.radius)
        };
        let mut found: Vec<_> =
            ids.all().iter().filter(|(_, entity)| inside(**entity)).map(|(id, _)| *id).collect();
        found.sort_unstable();
        found
    };
    Ok((nearby, Reach { centre, radius: area.radius, velocity: area.velocity }))
}
