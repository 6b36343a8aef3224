//! Runs an action's rules, without changing the world.
//!
//! The client too evaluates the action's wire form, so that it predicts from exactly what the
//! server will see.

use std::{
    any::{TypeId, type_name},
    cell::OnceCell,
    collections::BTreeMap,
    time::Duration,
};

use ambit_core::{
    Write,
    motion::in_range,
    snapshot::Value,
    wire::{MAX_ENTITY_BYTES, MAX_REQUEST_BYTES, messages::ActionRequest},
};
use bevy::prelude::*;

use super::{
    Action, Footprint, Txn,
    footprint::{Area, Centre},
};
use crate::{
    AmbitError, NetId, NetIds, Rejection, Replica, Role,
    error::SERDE_LIMITS,
    motion::{layer_of, lineage, unseen_move, world_position},
    references,
    registry::{Boxed, Registry, short_name},
    server::MasterTable,
};

/// An action type with its Rust type erased.
#[derive(Clone)]
pub(crate) struct ActionType {
    pub name: &'static str,
    pub type_id: TypeId,
    evaluate: fn(&World, &ActionRequest) -> Result<Vec<Effect>, Rejection>,
}

impl ActionType {
    pub fn of<A: Action>() -> Self {
        Self { name: type_name::<A>(), type_id: TypeId::of::<A>(), evaluate: evaluate_as::<A> }
    }
}

/// One write of an action, ready for the world and for the wire.
pub(super) struct Effect {
    pub entity: Entity,
    pub key: ambit_core::Key,
    pub value: Option<(Boxed, Value)>,
}

impl Effect {
    pub fn to_write(&self) -> Write {
        Write { key: self.key, value: self.value.as_ref().map(|(_, value)| value.bytes.clone()) }
    }
}

pub(super) fn misuse(action: &'static str, what: &str) -> Rejection {
    Rejection::Misuse(format!("action `{}` {what}", ShortName(action)))
}

/// Tells the developer of a rejection that is a mistake in the game and not a move in it.
pub(super) fn report_misuse(world: &mut World, rejection: &Rejection) {
    if let Rejection::Misuse(message) = rejection {
        AmbitError::Action { message: message.clone() }.report(world);
    }
}

/// Makes the wire form. `action` is left as it was.
pub(super) fn encode<A: Action>(
    world: &World,
    actor: Entity,
    action: &mut A,
    time: Duration,
) -> Result<ActionRequest, Rejection> {
    let misuse = |what: String| misuse(type_name::<A>(), &what);
    let kind = world.resource::<Registry>().action_kind_of::<A>().ok_or_else(|| {
        misuse(format!(
            "is not registered; call `add_action::<{}>()` on both sides",
            short_name::<A>()
        ))
    })?;
    let (body, entities) =
        references::pack(action, |action, mapper| action.map_entities(mapper))
            .map_err(|cause| misuse(format!("cannot be encoded: {cause}; {SERDE_LIMITS}")))?;
    if body.len() + size_of_val(&entities[..]) > MAX_REQUEST_BYTES {
        return Err(misuse(format!("is over the limit of {MAX_REQUEST_BYTES} bytes; split it up")));
    }
    let id = |entity| {
        let id = Some(references::id_of(world, entity));
        id.filter(|id| *id != ambit_core::NetId::NONE).ok_or(Rejection::MissingEntity)
    };
    Ok(ActionRequest {
        kind,
        time_ms: time.as_millis() as u64,
        actor: id(actor)?,
        entities: entities.into_iter().map(id).collect::<Result<_, _>>()?,
        body,
    })
}

/// The action's writes, sorted by key.
pub(super) fn evaluate(world: &World, request: &ActionRequest) -> Result<Vec<Effect>, Rejection> {
    match world.resource::<Registry>().action(request.kind) {
        Some(action) => (action.evaluate)(world, request),
        None => Err(Rejection::Misuse("a client sent an action of an unknown type".into())),
    }
}

fn evaluate_as<A: Action>(
    world: &World,
    request: &ActionRequest,
) -> Result<Vec<Effect>, Rejection> {
    let name = type_name::<A>();
    let ids = world.resource::<NetIds>();
    let entity = |id| ids.all().get(id).copied().ok_or(Rejection::MissingEntity);
    let actor = entity(&request.actor)?;
    let entities = request.entities.iter().map(entity).collect::<Result<Vec<_>, _>>()?;
    let action: A = references::unpack(
        &request.body,
        |action: &mut A, mapper| action.map_entities(mapper),
        &entities,
    )
    .map_err(|_| {
        misuse(
            name,
            &format!("cannot be decoded; it may nest at most 128 deep, and {SERDE_LIMITS}"),
        )
    })?;

    let mut footprint = Footprint::new(actor);
    action.footprint(&mut footprint);
    if footprint.entities().any(|entity| entity != actor && !entities.contains(&entity)) {
        return Err(misuse(
            name,
            "holds an entity that it does not map; pass each through `map_entities`",
        ));
    }
    let nearby =
        footprint.area.as_ref().map_or(Ok(Vec::new()), |area| resolve(world, actor, area))?;
    let touched = footprint.entities().chain(nearby.iter().copied());
    let mut txn = Txn {
        world,
        action: name,
        time: Duration::from_millis(request.time_ms),
        moved: touched.filter_map(|entity| Some((entity, unseen_move(world, entity)?))).collect(),
        nearby,
        footprint,
        writes: BTreeMap::new(),
        misuse: OnceCell::new(),
    };
    let result = action.apply(&mut txn);
    txn.misuse.take().map_or(result, Err)?;
    effects(txn)
}

fn resolve(world: &World, actor: Entity, area: &Area) -> Result<Vec<Entity>, Rejection> {
    let position = |entity| world_position(world, entity);
    let centre = match area.centre {
        Centre::Entity(entity) => {
            position(entity).ok_or(Rejection::MissingComponent("Motion".into()))?
        }
        Centre::Point(point) => point,
    };
    if !in_range(centre) || !(0.0..=f32::MAX).contains(&area.radius) {
        return Err(Rejection::NotFinite);
    }
    let ids = world.resource::<NetIds>().all();
    if world.resource::<Role>().is_serving() {
        let found =
            world.resource::<MasterTable>().within(layer_of(world, actor), centre, area.radius);
        return Ok(found.iter().filter_map(|id| ids.get(id).copied()).collect());
    }
    let inside = |entity| {
        world.get::<Replica>(entity).is_some()
            && lineage(world, entity).count() == 1
            && position(entity).is_some_and(|at| at.distance(centre) <= area.radius)
    };
    let found: BTreeMap<_, _> = ids.iter().filter(|(_, entity)| inside(**entity)).collect();
    Ok(found.into_values().copied().collect())
}

fn effects(txn: Txn) -> Result<Vec<Effect>, Rejection> {
    let registry = txn.world.resource::<Registry>();
    let mut effects = Vec::with_capacity(txn.writes.len());
    let mut size = 0;
    for ((entity, kind), component) in txn.writes {
        let id = txn.world.get::<NetId>(entity).ok_or(Rejection::MissingEntity)?.0;
        let value = component
            .as_deref()
            .map(|component| registry.component(kind).value(txn.world, component));
        let value =
            value.transpose().map_err(|error| misuse(txn.action, &format!("fails: {error}")))?;
        size += size_of::<Write>() + value.as_ref().map_or(0, |value| value.bytes.len());
        effects.push(Effect { entity, key: (id, kind), value: component.zip(value) });
    }
    if size > MAX_ENTITY_BYTES {
        return Err(misuse(txn.action, "writes over 1 MiB at once; split it up"));
    }
    effects.sort_by_key(|effect| effect.key);
    Ok(effects)
}
