//! A game's action types with their Rust types erased.

use std::{
    any::{TypeId, type_name},
    sync::Arc,
};

use ambit_core::{NetId, codec::CodecError, rejection::Rejection, wire::actions::ActionRequest};
use bevy::prelude::*;

use super::{
    evaluation::Evaluation,
    events::{ActionApplied, ActionProposed, ExchangeId},
    footprint::Footprint,
    rules::Action,
    txn::Txn,
};
use crate::shared::{
    error::AmbitError,
    ids::NetIds,
    level::Level,
    references::unpack_entities,
    registry::{Declared, Types, registered},
};

pub(super) fn misuse(action: &'static str, what: &str) -> Rejection {
    Rejection::Misuse(format!("action `{}` {what}", ShortName(action)))
}

pub(crate) enum ActionStage {
    Applied(Result<(), Rejection>),
    Proposed(ExchangeId),
}

pub(crate) trait Rules: Send {
    fn footprint(&self, footprint: &mut Footprint);
    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection>;
    fn announce(self: Box<Self>, world: &mut World, actor: Entity, stage: ActionStage);
}

impl<A: Action> Rules for A {
    fn footprint(&self, footprint: &mut Footprint) {
        Action::footprint(self, footprint);
    }

    fn apply(&self, txn: &mut Txn) -> Result<(), Rejection> {
        Action::apply(self, txn)
    }

    fn announce(self: Box<Self>, world: &mut World, actor: Entity, stage: ActionStage) {
        match stage {
            ActionStage::Applied(result) => {
                world.trigger(ActionApplied { actor, action: *self, result })
            }
            ActionStage::Proposed(exchange) => {
                world.trigger(ActionProposed { exchange, actor, action: *self })
            }
        }
    }
}

/// An action type with its Rust type erased.
#[derive(Clone)]
pub(crate) struct ActionType {
    pub name: &'static str,
    pub type_id: TypeId,
    pub level: Level,
    pub evaluation: Evaluation,
    pub may_duplicate: bool,
    /// Whether the game has ever had an observer of its [`ActionApplied`].
    pub is_observed: fn(&World) -> bool,

    pub decode: fn(&[u8], &[Entity]) -> Result<Box<dyn Rules>, CodecError>,
}

impl ActionType {
    pub fn of<A: Action>(evaluation: Evaluation) -> Self {
        let may_leave_the_server = matches!(A::LEVEL, Level::Low | Level::Medium);
        Self {
            name: type_name::<A>(),
            type_id: TypeId::of::<A>(),
            level: A::LEVEL,
            evaluation: if may_leave_the_server { evaluation } else { Evaluation::Server },
            may_duplicate: A::MAY_DUPLICATE_ACROSS_SERVERS && A::LEVEL <= Level::Low,

            is_observed: |world| world.event_key::<ActionApplied<A>>().is_some(),
            decode: |body, entities| {
                Ok(Box::new(unpack_entities::<A>(
                    body,
                    |action, mapper| action.map_entities(mapper),
                    entities,
                )?))
            },
        }
    }
}

/// In the order of the manifest. It is cheap to clone.
#[derive(Resource, Default, Clone)]
pub(crate) struct ActionTypes(Arc<Vec<ActionType>>);

impl ActionTypes {
    pub fn kind_of<A: 'static>(&self) -> Option<u16> {
        self.0.iter().position(|known| known.type_id == TypeId::of::<A>())?.try_into().ok()
    }

    pub fn get(&self, kind: u16) -> Option<&ActionType> {
        self.0.get(usize::from(kind))
    }
}

/// Adds `A`, or changes its evaluation.
pub(crate) fn register_action<A: Action>(app: &mut App, evaluation: Evaluation) {
    let (types, action) = (registered::<ActionTypes>(app), ActionType::of::<A>(evaluation));
    match types.kind_of::<A>() {
        Some(kind) => Arc::make_mut(&mut types.0)[usize::from(kind)] = action,
        None => {
            Arc::make_mut(&mut types.0).push(action);
            Types::of(app).actions.push(Declared::of::<A>(A::LEVEL));
        }
    }
}

/// What to tell the developer, if a rejection is a mistake in the game and not a move in it.
pub(crate) fn misuse_error(rejection: &Rejection) -> Option<AmbitError> {
    match rejection {
        Rejection::Misuse(cause) => Some(AmbitError::Action { cause: cause.clone() }),
        _ => None,
    }
}

/// An action decoded with this world's entities, to tell the game of.
pub(crate) struct Announcement {
    actor: Entity,
    rules: Option<Box<dyn Rules>>,
}

impl Announcement {
    pub fn new(types: &ActionTypes, ids: &NetIds, request: &ActionRequest) -> Self {
        let find = |id: &NetId| ids.find(*id).unwrap_or(Entity::PLACEHOLDER);
        let entities = Vec::from_iter(request.entities.iter().map(find));
        let rules =
            types.get(request.kind).and_then(|known| (known.decode)(&request.body, &entities).ok());
        Self { actor: find(&request.actor), rules }
    }

    /// For [`ActionStage::Applied`]. It spares the decoding if the game does not listen.
    pub fn if_observed(world: &World, request: &ActionRequest) -> Self {
        let types = world.resource::<ActionTypes>();
        if types.get(request.kind).is_some_and(|known| (known.is_observed)(world)) {
            Self::new(types, world.resource(), request)
        } else {
            Self { actor: Entity::PLACEHOLDER, rules: None }
        }
    }

    /// A command that triggers the event for `stage`.
    pub fn of(self, stage: ActionStage) -> impl Command<Out = ()> {
        move |world: &mut World| {
            if let Some(rules) = self.rules {
                rules.announce(world, self.actor, stage);
            }
        }
    }
}
