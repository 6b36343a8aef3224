//! Client authority: a client writes components of an entity, and the server checks them.

mod client;
mod server;

use std::any::{TypeId, type_name};

use bevy::prelude::*;

pub(crate) use self::{
    client::{HeldGrants, apply_grant, holds_grants, send_writes},
    server::{
        Epochs, count_epochs_from, handle_write, note_published, overrule, overrule_all, release,
        resume, review,
    },
};
use crate::disabling::including_disabled;

/// Lets a [`Client`](crate::Client) write some of this master's components on its replica. Ambit
/// sends the changes to the server, which passes them on as its own.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*};
/// # fn f(mut commands: Commands, ball: Entity, client: Entity) {
/// commands.entity(ball).insert(Grant::to(client).of::<Motion>().of::<Pose>());
/// # }
/// ```
///
/// The server has the last word. Observers of [`ClientWrite`] can change or refuse each value, and
/// if a server's system or an action writes a granted component, the client takes that value and
/// goes on from it. So keep the server's own systems off it, with `Without<Grant>`.
///
/// Insert another to move the grant, or remove it to take the entity back. Everyone's replica blends
/// from where it was. The client sees the entity wherever it is.
#[derive(Component, Clone, Debug)]
#[relationship(relationship_target = Grants)]
pub struct Grant {
    #[relationship]
    client: Entity,
    components: Vec<(TypeId, &'static str)>,
}

impl Grant {
    /// A grant to `client`, of no component yet.
    pub fn to(client: Entity) -> Self {
        Self { client, components: Vec::new() }
    }

    /// Adds a replicated component. For the position it is [`Motion`](crate::Motion), and for a
    /// `Transform`'s rotation and scale, [`Pose`](crate::Pose); the client just moves the entity.
    #[must_use]
    pub fn of<T: Component>(mut self) -> Self {
        self.components.push((TypeId::of::<T>(), type_name::<T>()));
        self
    }

    /// The client that holds it.
    pub fn client(&self) -> Entity {
        self.client
    }
}

/// The id and the name of each type that is granted.
pub fn granted_types(grant: &Grant) -> &[(TypeId, &'static str)] {
    &grant.components
}

/// A grant to `client` of the replicated types that are `chosen`, given their ids and names.
pub fn grant_where(world: &World, client: Entity, chosen: impl Fn(TypeId, &str) -> bool) -> Grant {
    let registry = world.resource::<crate::registry::Registry>();
    let kinds = (0..registry.kinds() as u16).map(ambit_core::Kind);
    let types = kinds.filter(|kind| registry.is_writable(*kind)).map(|it| registry.component(it));
    let types = types.map(|component| (component.type_id, component.name));
    Grant { client, components: types.filter(|&(id, name)| chosen(id, name)).collect() }
}

/// The same grant, to another client.
pub fn regranted(grant: &Grant, client: Entity) -> Grant {
    Grant { client, components: grant.components.clone() }
}

/// On a [`Client`](crate::Client): the entities whose [`Grant`] it holds.
#[derive(Component, Debug)]
#[relationship_target(relationship = Grant)]
pub struct Grants(Vec<Entity>);

/// This app's own player holds this entity's [`Grant`]. Ambit inserts it.
#[derive(Component, Debug)]
#[non_exhaustive]
pub struct Granted;

/// Triggered on the server before a client's write to a granted component takes effect. The master
/// still has the old value.
///
/// ```
/// # use {bevy::prelude::*, bevy_ambit::prelude::*};
/// fn limit_speed(mut write: On<ClientWrite<Motion>>, clock: Res<WorldClock>) {
///     if write.value.velocity_at(clock.now()).length() > 10.0 {
///         write.refuse();
///     }
/// }
/// ```
#[derive(Event, Debug)]
pub struct ClientWrite<T: Component> {
    /// The client that wrote.
    pub client: Entity,
    /// The master.
    pub entity: Entity,
    /// What the client wrote. Change it to correct the client.
    pub value: T,
    refused: bool,
}

impl<T: Component> ClientWrite<T> {
    /// Keeps the master's value, and puts the client back to it.
    pub fn refuse(&mut self) {
        self.refused = true;
    }
}

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<server::LastEpoch>().add_observer(server::end);
    including_disabled(app.world_mut(), |world| _ = world.add_observer(server::begin));
    crate::server::watch::<Epochs>(app, crate::registry::GRANT);
}
