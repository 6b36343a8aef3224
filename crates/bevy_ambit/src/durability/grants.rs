//! Takes a grant apart for a store, and puts it together again.

use std::any::TypeId;

use bevy::prelude::*;

use crate::{authority::grant::Grant, shared::registry::Registry};

/// The id and the name of each type that is granted.
pub fn granted_types(grant: &Grant) -> &[(TypeId, &'static str)] {
    &grant.components
}

/// A grant to `client` of the replicated types that are `chosen`, given their ids and names.
pub fn grant_where(world: &World, client: Entity, chosen: impl Fn(TypeId, &str) -> bool) -> Grant {
    let registry = world.resource::<Registry>();
    let kinds = registry.all_kinds();
    let types =
        kinds.filter(|kind| registry.is_writable(*kind)).map(|kind| registry.component(kind));
    let types = types.map(|component| (component.type_id, component.name));
    Grant { client, components: types.filter(|&(id, name)| chosen(id, name)).collect() }
}

/// The same grant, to another client.
pub fn regranted(grant: &Grant, client: Entity) -> Grant {
    Grant { client, components: grant.components.clone() }
}
