//! Receive hooks: lets a layer take the server's values for some replicas, in place of the plain write.

use ambit_core::{Key, NetId, Write};
use bevy::{
    ecs::component::{ComponentId, Mutable},
    prelude::*,
};
use smallvec::SmallVec;

/// A resource that shows values of its own on the replicas that have its marker, and keeps the server's meanwhile.
pub(crate) trait ReceiveHook: Send + Sync {
    /// Offers a value from the server. Returns whether the hook has taken it, so that it is not written now.
    fn receive(&mut self, entity: Entity, write: &Write) -> bool;

    /// Whether this component shows a value of the hook's own.
    fn overrides(&self, key: Key) -> bool;

    /// The components that the game writes itself, so that what they refer to is not on record.
    fn written_by_game(&self) -> Vec<Key> {
        Vec::new()
    }

    /// The master has been despawned. Returns the server's values that the hook has kept, which are now final.
    fn take_final_values(&mut self, id: NetId) -> Vec<Write>;

    /// The replica has gone.
    fn forget(&mut self, id: NetId);
}

/// Finds one hook in the world.
#[derive(Clone, Copy)]
pub(crate) struct HookEntry {
    marker: ComponentId,
    pub get: fn(&World) -> &dyn ReceiveHook,
    pub get_mut: fn(&mut World) -> &mut dyn ReceiveHook,
}

/// The highest layer's first.
#[derive(Resource, Default)]
pub(crate) struct ReceiveHooks(SmallVec<[HookEntry; 4]>);

impl ReceiveHooks {
    /// Offers `R` every value for a replica that has `Marker`.
    pub fn add<Marker: Component, R: ReceiveHook + Resource<Mutability = Mutable>>(app: &mut App) {
        let entry = HookEntry {
            marker: app.world_mut().register_component::<Marker>(),
            get: |world| world.resource::<R>(),
            get_mut: |world| world.resource_mut::<R>().into_inner(),
        };
        app.world_mut().resource_mut::<Self>().0.insert(0, entry);
    }

    pub fn all(world: &World) -> SmallVec<[HookEntry; 4]> {
        world.resource::<Self>().0.clone()
    }

    /// Those whose markers `entity` has. A resource has no entity, and is offered to all.
    pub fn on(world: &World, entity: Entity) -> SmallVec<[HookEntry; 4]> {
        let Ok(entity) = world.get_entity(entity) else { return Self::all(world) };
        world
            .resource::<Self>()
            .0
            .iter()
            .copied()
            .filter(|hook| entity.contains_id(hook.marker))
            .collect()
    }
}
