//! The types that a game replicates, and the manifest that both sides compare.

mod app_ext;
mod built_in;
mod component;
mod options;
mod undo;

use std::{
    any::{TypeId, type_name},
    collections::HashMap,
    sync::Arc,
};

use ambit_core::{Kind, ViewerId, wire::manifest::Manifest};
use bevy::prelude::*;

pub use self::{
    app_ext::{AmbitAppExt, Shared},
    options::Replicate,
};
pub(crate) use self::{
    built_in::{CONTROL, EXISTS, GRANT, PARENT, PIVOT, RESOURCE, TIME_SCALE},
    component::{Boxed, ComponentType, NO_ENTITY, unboxed},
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
    shared: Vec<(&'static str, u64)>,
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

    pub fn manifest(&self) -> Manifest {
        let shared_names = wire_names(self.shared.iter().map(|shared| shared.0));
        let mut shared: Vec<_> =
            shared_names.into_iter().zip(self.shared.iter().map(|shared| shared.1)).collect();
        shared.sort();
        Manifest {
            components: wire_names(self.components.iter().map(|component| component.name)),
            actions: (wire_names(self.actions.iter().map(|action| action.name))
                .into_iter()
                .zip(&self.actions))
            .map(|(name, action)| {
                if action.level == Level::Low {
                    name
                } else {
                    format!("{name} at level {:?}", action.level)
                }
            })
            .collect(),
            server_messages: wire_names(self.server_messages.iter().map(|message| message.name)),
            client_messages: wire_names(self.client_messages.iter().map(|message| message.name)),
            shared,
        }
    }
}

/// Names without their paths, which differ when two binaries include one source file. Types that
/// would then share a name keep their paths.
fn wire_names(full: impl Iterator<Item = &'static str>) -> Vec<String> {
    let names: Vec<_> = full.map(|name| (name, ShortName(name).to_string())).collect();
    let is_shared = |short: &String| names.iter().filter(|name| name.1 == *short).count() > 1;
    let name = |(full, short): &(&str, String)| {
        if is_shared(short) { (*full).into() } else { short.clone() }
    };
    names.iter().map(name).collect()
}

/// A type's name as a message shows it.
pub(crate) fn short_name<T>() -> ShortName<'static> {
    ShortName(type_name::<T>())
}
