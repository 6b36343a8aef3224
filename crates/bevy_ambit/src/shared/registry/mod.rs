//! The types that a game replicates, and the manifest that both sides compare.

pub(crate) mod component;
pub(crate) mod kinds;
pub(crate) mod skipped;

use std::{
    any::{Any, TypeId, type_name},
    sync::Arc,
};

use ambit_core::{
    Kind,
    codec::Schema,
    wire::manifest::{ListedShape, Manifest, listed_names},
};
use bevy::{ecs::component::Mutable, prelude::*, utils::TypeIdMap};
use serde::{Serialize, de::DeserializeOwned};

use self::{
    component::ComponentType,
    kinds::{EXISTS, PARENT},
};
use super::level::Level;

/// Cheap to clone, so that code with the whole world in hand can hold it too.
#[derive(Resource, Clone, Deref)]
pub(crate) struct Registry(Arc<Types>);

#[derive(Clone)]
pub(crate) struct Types {
    components: Vec<ComponentType>,
    kinds: TypeIdMap<Kind>,
    pub actions: Vec<Declared>,
    pub server_messages: Vec<Declared>,
    pub client_messages: Vec<Declared>,
    pub inputs: Vec<Declared>,
    pub presses: Vec<Declared>,
    /// The names of the types that snapshots carry.
    pub predicted: Vec<&'static str>,
    pub interpolated: Vec<&'static str>,
    shared: Vec<SharedData>,
}

/// What the manifest says of an action, a message or an input type.
#[derive(Clone)]
pub(crate) struct Declared {
    pub name: &'static str,
    pub schema: &'static Schema,
    /// An action's level. The others have the default.
    pub level: Level,
}

impl Declared {
    pub fn of<T: Serialize + DeserializeOwned + 'static>(level: Level) -> Self {
        Self { name: type_name::<T>(), schema: schema_of::<T>(), level }
    }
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
            inputs: Vec::new(),
            presses: Vec::new(),
            predicted: Vec::new(),
            interpolated: Vec::new(),

            components: vec![ComponentType::reserved(); usize::from(EXISTS.0) + 1],
            kinds: TypeIdMap::default(),
            actions: Vec::new(),
            shared: Vec::new(),
        }))
    }
}

impl Types {
    pub fn of(app: &mut App) -> &mut Self {
        Arc::make_mut(&mut registered::<Registry>(app).0)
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

    /// Fills the place of one of the kinds that Ambit replicates for itself.
    pub fn set_built_in(&mut self, kind: Kind, component: ComponentType) {
        self.components[usize::from(kind.0)] = component;
    }

    /// Gives actions `data`, in place of any earlier data of its type.
    pub fn share<T: Send + Sync + 'static>(&mut self, data: Arc<T>, fingerprint: u64) {
        self.shared.retain(|other| !other.data.is::<T>());
        self.shared.push(SharedData { name: type_name::<T>(), fingerprint, data });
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

    pub fn all_kinds(&self) -> impl Iterator<Item = Kind> + use<> {
        (0..self.components.len() as u16).map(Kind)
    }

    /// Whether this kind, which may be one that a peer has made up, is a resource's.
    pub fn is_resource(&self, kind: Kind) -> bool {
        self.components.get(usize::from(kind.0)).is_some_and(|component| component.is_resource)
    }

    pub fn kinds(&self) -> usize {
        self.components.len()
    }

    pub fn shared<T: 'static>(&self) -> Option<&T> {
        self.shared.iter().find_map(|shared| shared.data.downcast_ref())
    }

    pub fn manifest(&self) -> Manifest {
        let listed = |shared: &SharedData| (ShortName(shared.name).to_string(), shared.fingerprint);
        let mut shared = Vec::from_iter(self.shared.iter().map(listed));
        shared.sort();
        let with_level = |(name, action): (String, &Declared)| match action.level {
            Level::Low => name,
            level => format!("{name} at level {level:?}"),
        };
        let actions = wire_names(self.actions.iter().map(|action| action.name));
        let messages = [&self.server_messages, &self.client_messages, &self.inputs, &self.presses]
            .into_iter()
            .flatten();
        let schemas = (self.components.iter().map(|component| component.schema))
            .chain(self.actions.iter().map(|action| Some(action.schema)))
            .chain(messages.map(|message| Some(message.schema)));
        Manifest {
            components: wire_names(self.components.iter().map(|component| component.name)),
            actions: actions.into_iter().zip(&self.actions).map(with_level).collect(),
            server_messages: wire_names(self.server_messages.iter().map(|message| message.name)),
            client_messages: wire_names(self.client_messages.iter().map(|message| message.name)),
            inputs: wire_names(self.inputs.iter().map(|input| input.name)),
            presses: wire_names(self.presses.iter().map(|press| press.name)),
            predicted: listed_names(&self.predicted),
            interpolated: listed_names(&self.interpolated),
            shared,
            shapes: ListedShape::list(schemas.map(|schema| schema.map(Schema::shape))),
        }
    }
}

/// A resource in which types are registered.
pub(crate) fn registered<R: Resource<Mutability = Mutable>>(app: &mut App) -> &mut R {
    let Some(resource) = app.world_mut().get_resource_mut::<R>() else {
        panic!("a type was registered with Ambit too early; add `AmbitPlugins` first");
    };
    resource.into_inner()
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

/// How many components one of this type requires. Inserting in this order puts each before any that
/// requires it.
pub fn count_required(world: &World, component: TypeId) -> usize {
    let components = world.components();
    let info = components.get_id(component).and_then(|id| components.get_info(id));
    info.map_or(0, |info| info.required_components().iter_ids().count())
}
