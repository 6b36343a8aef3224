//! Adds components of types that are chosen at run time to an entity in one step.
//!
//! Bevy's own call for that is `unsafe`. But it also adds all of a component's required components in
//! one step, and a type may choose those when it is first used. So each set of types gets an empty
//! *carrier* component that requires them, with constructors that hand over the staged values.

use std::{any::TypeId, cell::RefCell};

use bevy::{
    ecs::component::{
        ComponentCloneBehavior, ComponentId, Immutable, RequiredComponentsRegistrator, StorageType,
    },
    platform::collections::HashMap,
    prelude::*,
};

use crate::shared::registry::{
    component::{Boxed, unboxed},
    count_required,
};

struct Staged {
    type_id: TypeId,
    value: Boxed,
    require: fn(&mut RequiredComponentsRegistrator),
    insert: fn(&mut EntityWorldMut, Boxed),
}

thread_local! {
    /// What the carrier that is being inserted brings. Bevy gives its functions no argument for this.
    static STAGED: RefCell<Vec<Staged>> = const { RefCell::new(Vec::new()) };
}

/// Components to insert together, so that the hooks and observers of each see all the others.
#[derive(Default)]
pub(crate) struct ComponentBatch(Vec<Staged>);

impl ComponentBatch {
    /// Adds a component, in place of any of its type.
    pub fn add<T: Component>(&mut self, value: T) {
        self.0.retain(|staged| staged.type_id != TypeId::of::<T>());
        self.0.push(Staged {
            type_id: TypeId::of::<T>(),
            value: Box::new(value),
            require: |required| required.register_required(take_staged::<T>),
            insert: |entity, value| _ = entity.insert(unboxed::<T>(value)),
        });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get<T: Component>(&self) -> Option<&T> {
        self.0.iter().find_map(|staged| staged.value.downcast_ref())
    }

    pub fn insert_into(self, world: &mut World, entity: Entity) {
        let Ok(target) = world.get_entity(entity) else { return };
        // Bevy constructs only the required components that an entity lacks.
        let (mut singly, mut new): (Vec<_>, Vec<_>) =
            self.0.into_iter().partition(|staged| target.contains_type_id(staged.type_id));
        if new.len() > 1
            && let Some(insert_carrier) = world.resource_mut::<Carriers>().for_types_of(&new)
        {
            STAGED.set(new);
            let carrier = insert_carrier(&mut world.entity_mut(entity));
            if let Ok(mut target) = world.get_entity_mut(entity) {
                target.remove_by_id(carrier);
            }
        } else {
            singly.append(&mut new);
        }
        // A component has more requirements than any that it requires, so those go first.
        singly.sort_by_key(|staged| count_required(world, staged.type_id));
        for staged in singly {
            if let Ok(mut target) = world.get_entity_mut(entity) {
                (staged.insert)(&mut target, staged.value);
            }
        }
    }
}

fn take_staged<T: Component>() -> T {
    STAGED.with_borrow_mut(|all| {
        let at = all.iter().position(|staged| staged.type_id == TypeId::of::<T>());
        unboxed(all.swap_remove(at.expect("a carrier is inserted only with its values")).value)
    })
}

struct Carrier<const ROW: u8, const COLUMN: u8>;

impl<const ROW: u8, const COLUMN: u8> Component for Carrier<ROW, COLUMN> {
    // Removing it then moves no other component.
    const STORAGE_TYPE: StorageType = StorageType::SparseSet;
    type Mutability = Immutable;

    fn register_required_components(_: ComponentId, required: &mut RequiredComponentsRegistrator) {
        require_staged(required);
    }

    fn clone_behavior() -> ComponentCloneBehavior {
        ComponentCloneBehavior::Ignore
    }
}

fn require_staged(required: &mut RequiredComponentsRegistrator) {
    STAGED.with_borrow(|all| {
        for staged in all {
            (staged.require)(required);
        }
    });
}

type InsertCarrier = fn(&mut EntityWorldMut) -> ComponentId;

fn insert_carrier<const ROW: u8, const COLUMN: u8>(entity: &mut EntityWorldMut) -> ComponentId {
    entity.insert(Carrier::<ROW, COLUMN>);
    entity.world().component_id::<Carrier<ROW, COLUMN>>().expect("inserting has registered it")
}

macro_rules! carriers {
    ([$($row:literal)*] x $columns:tt) => { [$(carriers!($row, $columns)),*] };
    ($row:literal, [$($column:literal)*]) => { [$(insert_carrier::<$row, $column>),*] };
}

/// Each is a type of its own, and so costs code.
const CARRIERS: [[InsertCarrier; 16]; 8] =
    carriers!([0 1 2 3 4 5 6 7] x [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15]);

/// The carrier of each sorted set of types.
#[derive(Resource, Default)]
pub(super) struct Carriers(HashMap<Vec<TypeId>, InsertCarrier>);

impl Carriers {
    /// `None` once they have all been given to other sets.
    fn for_types_of(&mut self, components: &[Staged]) -> Option<InsertCarrier> {
        let mut types: Vec<_> = components.iter().map(|staged| staged.type_id).collect();
        types.sort_unstable();
        if let Some(known) = self.0.get(&types) {
            return Some(*known);
        }
        let Some(&unused) = CARRIERS.as_flattened().get(self.0.len()) else {
            warn_once!(
                "replicas have had over {} different sets of components; in further sets an `Add` \
                 observer is sure to see only the components that its own requires, so observe \
                 `Add, Replica` to see them all",
                self.0.len()
            );
            return None;
        };
        self.0.insert(types, unused);
        Some(unused)
    }
}
