//! The types that a game replicates, and the manifest that both sides compare.

mod app_ext;
mod built_in;
mod component;
mod options;
mod parent;
mod skipped;
mod undo;

use std::{
    any::{Any, TypeId, type_name},
    collections::HashMap,
    sync::Arc,
};

use ambit_core::{
    Kind, ViewerId,
    codec::Schema,
    wire::manifest::{ListedShape, Manifest, listed_names},
};
use bevy::prelude::*;
use serde::{Serialize, de::DeserializeOwned};

pub use self::{
    app_ext::{AmbitAppExt, Shared},
    options::Replicate,
    undo::undo_change,
};
pub(crate) use self::{
    built_in::{CONTROL, EXISTS, GRANT, PARENT, PIVOT, RESOURCE, TIME_SCALE},
    component::{Boxed, ComponentType, NO_ENTITY, unboxed},
    parent::forget_cut_link,
    skipped::Loss,
};
use crate::{Level, Sight, action::ActionType, message::MessageType};

pub(crate) fn viewer_id(client: Entity) -> ViewerId {
    ViewerId(client.to_bits())
}

/// Cheap to clone, so that code with the whole world in hand can hold it too.
#[derive(Resource, Clone, Deref)]
pub(crate) struct Registry(Arc<Types>);

#[derive(Clone)]
pub(crate) struct Types {
    pub server_messages: Vec<MessageType>,
    pub client_messages: Vec<MessageType>,
    pub vetoes: Vec<Arc<dyn Fn(&Sight) -> bool + Send + Sync>>,
    components: Vec<ComponentType>,
    kinds: HashMap<TypeId, Kind>,
    actions: Vec<ActionType>,
    shared: Vec<SharedData>,
}

#[derive(Clone)]
struct SharedData {
    name: &'static str,
    fingerprint: u64,
    data: Arc<dyn Any + Send + Sync>,
}

impl Default for Registry {
    fn default() -> Self {
        Self(Arc::new(Types {
            server_messages: Vec::new(),
            client_messages: Vec::new(),
            vetoes: Vec::new(),
            components: built_in::always(),
            kinds: HashMap::new(),
            actions: Vec::new(),
            shared: Vec::new(),
        }))
    }
}

impl Types {
    pub fn of(app: &mut App) -> &mut Self {
        let Some(registry) = app.world_mut().get_resource_mut::<Registry>() else {
            panic!("a type was registered with Ambit too early; add `AmbitPlugins` first");
        };
        Arc::make_mut(&mut registry.into_inner().0)
    }

    /// Returns the new kind, or `None` if `T` already has one.
    pub fn add_component<T: 'static>(&mut self, component: ComponentType) -> Option<Kind> {
        self.kind_of::<T>().is_none().then(|| {
            let kind = Kind(self.components.len().try_into().expect("over 65,535 component types"));
            self.components.push(component);
            self.kinds.insert(TypeId::of::<T>(), kind);
            kind
        })
    }

    /// A second kind for `ChildOf` would give it two values, which could disagree.
    pub fn let_actions_write_parents(&mut self) {
        self.kinds.insert(TypeId::of::<ChildOf>(), PARENT);
    }

    pub fn kind_of<T: 'static>(&self) -> Option<Kind> {
        self.kind_by_id(TypeId::of::<T>())
    }

    pub fn kind_by_id(&self, type_id: TypeId) -> Option<Kind> {
        self.kinds.get(&type_id).copied()
    }

    pub fn component(&self, kind: Kind) -> &ComponentType {
        &self.components[usize::from(kind.0)]
    }

    /// Whether an action may write this kind, which may be one that a peer has made up.
    pub fn is_writable(&self, kind: Kind) -> bool {
        if kind == PARENT {
            return self.kind_of::<ChildOf>().is_some();
        }
        kind > EXISTS
            && self
                .components
                .get(usize::from(kind.0))
                .is_some_and(|component| !component.is_resource)
    }

    pub fn kinds(&self) -> usize {
        self.components.len()
    }

    pub fn action_kind_of<A: 'static>(&self) -> Option<u16> {
        let at = self.actions.iter().position(|action| action.type_id == TypeId::of::<A>())?;
        at.try_into().ok()
    }

    pub fn action(&self, kind: u16) -> Option<&ActionType> {
        self.actions.get(usize::from(kind))
    }

    pub fn shared<T: 'static>(&self) -> Option<&T> {
        self.shared.iter().find_map(|shared| shared.data.downcast_ref())
    }

    pub fn manifest(&self) -> Manifest {
        let listed = |it: &SharedData| (ShortName(it.name).to_string(), it.fingerprint);
        let mut shared = Vec::from_iter(self.shared.iter().map(listed));
        shared.sort();
        let with_level = |(name, action): (String, &ActionType)| match action.level {
            Level::Low => name,
            level => format!("{name} at level {level:?}"),
        };
        let actions = wire_names(self.actions.iter().map(|action| action.name));
        let messages = self.server_messages.iter().chain(&self.client_messages);
        let schemas = (self.components.iter().map(|component| component.schema))
            .chain(self.actions.iter().map(|action| Some(action.schema)))
            .chain(messages.map(|message| Some(message.schema)));
        Manifest {
            components: wire_names(self.components.iter().map(|component| component.name)),
            actions: actions.into_iter().zip(&self.actions).map(with_level).collect(),
            server_messages: wire_names(self.server_messages.iter().map(|message| message.name)),
            client_messages: wire_names(self.client_messages.iter().map(|message| message.name)),
            shared,
            shapes: ListedShape::list(schemas.map(|schema| schema.map(Schema::shape))),
        }
    }
}

fn wire_names(full: impl Iterator<Item = &'static str>) -> Vec<String> {
    listed_names(&Vec::from_iter(full))
}

/// Traces a type that is being registered.
pub(crate) fn schema_of<T: Serialize + DeserializeOwned + 'static>() -> &'static Schema {
    let schema = Schema::of::<T>();
    if !schema.shape().is_complete() {
        warn!(
            "the shape of `{}` cannot be traced in full, so a peer whose definition of it differs \
             may not be refused; build both sides from the same source",
            short_name::<T>()
        );
    }
    schema
}

/// A type's name as a message shows it.
pub(crate) fn short_name<T>() -> ShortName<'static> {
    ShortName(type_name::<T>())
}
