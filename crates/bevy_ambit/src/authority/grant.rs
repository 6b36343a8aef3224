//! What a game uses to let a client write components, and to check those writes.

use std::any::{TypeId, type_name};

use bevy::prelude::*;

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
#[derive(Component, Clone, Debug, Reflect)]
#[reflect(Component)]
#[relationship(relationship_target = Grants)]
pub struct Grant {
    #[relationship]
    pub(crate) client: Entity,
    #[reflect(ignore)]
    pub(crate) components: Vec<(TypeId, &'static str)>,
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

/// On a [`Client`](crate::Client): the entities whose [`Grant`] it holds.
#[derive(Component, Debug, Reflect)]
#[reflect(Component)]
#[relationship_target(relationship = Grant)]
pub struct Grants(Vec<Entity>);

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
    pub(super) refused: bool,
}

impl<T: Component> ClientWrite<T> {
    /// Keeps the master's value, and puts the client back to it.
    pub fn refuse(&mut self) {
        self.refused = true;
    }
}
