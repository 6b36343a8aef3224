//! The masters and clients that move to another server together, and getting them ready for that.

use std::net::SocketAddr;

use ambit_core::{
    ordering::Keys,
    wire::messages::{Redirect, WireMessage},
};
use bevy::{ecs::entity::EntityHashSet, prelude::*};

use super::{
    actions::routing::{is_busy, is_party},
    admission::Redirects,
    interest::place_of,
    parents::{leave_unreplicated_parent, replicated_children, replicated_parent},
    replicas::Foreign,
};
use crate::{
    action::server::queue::install_predecessors,
    authority::grant::{Grant, Grants},
    connection::server::{
        connection::Connection,
        hooks::ClientReleased,
        session::{Session, connection_of},
    },
    io::token::PlayerId,
    message::queue::MessageQueue,
    replication::{
        components::{ControlledBy, Controls, MasterRow, MasterTable, viewer_id},
        server::view::{Arriving, ClientView},
        visibility::VisibleTo,
        zones::{Pivot, Pivots},
    },
    shared::{
        hierarchy::ancestors,
        hooks::run_hooks_later,
        ids::{NetId, NetIds},
        registry::kinds::EXISTS,
    },
};

/// Masters and clients that must be on one server: a hierarchy, and all that any client with a part
/// in it controls, looks from, is granted or alone sees.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MigrationGroup {
    /// Parents come before their children.
    pub masters: Vec<Entity>,
    /// In the order of their entities.
    pub clients: Vec<Entity>,
}

/// How near a [`MigrationGroup`] is to being able to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Readiness {
    /// A client has yet to come from the last server.
    Arriving,
    /// An action has locked part of it.
    Busy,
    /// A client has yet to reach the other server, or to be given a message or a despawn.
    Approaching,
    /// It can be packed.
    Ready,
}

pub(super) fn relations(world: &World, entity: Entity) -> [Option<Entity>; 3] {
    [
        world.get::<ControlledBy>(entity).map(|controller| controller.0),
        world.get::<Pivot>(entity).map(Pivot::client),
        world.get::<Grant>(entity).map(Grant::client),
    ]
}

impl MigrationGroup {
    /// The one that a master or a client is in.
    pub fn of(world: &World, member: Entity) -> Self {
        let (mut group, mut met, mut open) = (Self::default(), EntityHashSet::new(), vec![member]);
        let is_master = |entity: &Entity| {
            world.get::<MasterRow>(*entity).is_some() && world.get::<Foreign>(*entity).is_none()
        };
        while let Some(entity) = open.pop() {
            if !met.insert(entity) {
                continue;
            }
            if world.get::<Session>(entity).is_some() {
                group.clients.push(entity);
                open.extend(world.get::<Controls>(entity).iter().flat_map(|all| all.iter()));
                open.extend(world.get::<Pivots>(entity).iter().flat_map(|all| all.iter()));
                open.extend(world.get::<Grants>(entity).iter().flat_map(|all| all.iter()));
                let masters = world.resource::<MasterTable>();
                let private = masters.private_to(viewer_id(entity));
                let private =
                    private.filter_map(|row| world.resource::<NetIds>().find(masters.id(row)?));
                open.extend(private.filter(|master| {
                    world.get::<VisibleTo>(*master).is_some_and(|list| list.0.len() == 1)
                }));
            } else if is_master(&entity) {
                group.masters.push(entity);
                open.extend(relations(world, entity).into_iter().flatten());
                open.extend(replicated_parent(world, entity));
                open.extend(replicated_children(world, entity));
            }
        }
        group.masters.sort_by_cached_key(|master| {
            (ancestors(world, *master).len(), world.get::<NetId>(*master).copied())
        });
        group.clients.sort_unstable();
        group
    }

    /// The root whose position decides where it belongs: a pivot's, or else a controlled entity's.
    pub fn anchor(&self, world: &World) -> Option<Entity> {
        let root = |master: &Entity| {
            let mut top_down = ancestors(world, *master).into_iter().rev().chain([*master]);
            let root = top_down.find(|member| world.get::<MasterRow>(*member).is_some());
            root.filter(|root| place_of(world, *root).is_some())
        };
        let with = |nth: usize| {
            self.masters
                .iter()
                .filter(|master| relations(world, **master)[nth].is_some())
                .find_map(root)
        };
        with(1).or_else(|| with(0)).or_else(|| self.masters.iter().find_map(root))
    }

    /// How near it is to being able to move.
    pub fn readiness(&self, world: &World) -> Readiness {
        let is_ready = |client: &Entity| {
            let open = connection_of(world, *client)
                .and_then(|connection| world.get::<Connection>(connection));
            // The next server may never have had what died before it was told to expect the client.
            let has_despawns = || {
                world.get::<ClientView>(*client).is_none_or(|view| !view.lock().has_lost_despawns())
            };
            open.is_none_or(|connection| connection.is_ready_to_move && has_despawns())
                && world.get::<MessageQueue>(*client).is_none_or(|queue| !queue.has_reliable())
        };
        let is_on_its_way = |client: &Entity| world.get::<Arriving>(*client).is_some();
        match () {
            // One that has logged out on its way brings its last messages here, and goes no further.
            () if self.clients.iter().any(is_on_its_way) => Readiness::Arriving,
            () if is_busy(world, &self.masters, &self.clients) => Readiness::Busy,
            () if self.clients.iter().all(is_ready) => Readiness::Ready,
            () => Readiness::Approaching,
        }
    }

    /// Whether any of these clients is a party to an exchange.
    pub fn is_asked(world: &World, clients: &[Entity]) -> bool {
        clients.iter().any(|client| is_party(world, *client))
    }

    /// A system that tells these clients to connect to the server at `address` too.
    pub fn approach(
        (InRef(clients), In(address)): (InRef<[Entity]>, In<SocketAddr>),
        mut redirects: Redirects,
    ) {
        for &client in clients {
            if let Some(player) = redirects.player_of(client) {
                let endpoint = redirects.endpoint(player, address);
                direct(&mut redirects, client, &Redirect::Prepare(endpoint));
            }
        }
    }

    /// A system that tells these clients, which were told to approach another server, that they are to stay.
    pub fn stay(InRef(clients): InRef<[Entity]>, mut redirects: Redirects) {
        for &client in clients {
            direct(&mut redirects, client, &Redirect::Stay);
        }
    }

    /// A system that rejects these clients' exchanges that someone has yet to confirm.
    pub fn call_off_exchanges(InRef(clients): InRef<[Entity]>, mut commands: Commands) {
        for &client in clients {
            commands.queue(run_hooks_later(ClientReleased { client, keeps_requests: true }));
        }
    }

    /// Installs every ordered action that concerns it. That may change who is in it.
    pub fn settle(&self, world: &mut World) {
        let existence = |entity: &Entity| Some((world.get::<NetId>(*entity)?.0, EXISTS));
        let mut all = Vec::from_iter(self.masters.iter().filter_map(existence));
        all.sort_unstable();
        install_predecessors(world, &Keys { reads: all.clone(), writes: all }, None);
        for &client in &self.clients {
            install_predecessors(world, &default(), Some(client));
        }
    }

    /// A system that moves these masters out from under entities that are not replicated, and so cannot go with them.
    /// It returns whether there were any, in which case they must wait for that change to be detected.
    pub fn leave_unreplicated_parents(
        InRef(masters): InRef<[Entity]>,
        world: &World,
        mut commands: Commands,
    ) -> bool {
        masters
            .iter()
            .filter(|master| leave_unreplicated_parent(world, **master, &mut commands))
            .count()
            > 0
    }

    /// The players of its clients.
    pub fn players(&self, world: &World) -> Vec<PlayerId> {
        self.clients.iter().filter_map(|client| world.get::<Session>(*client)?.player).collect()
    }
}

fn direct(redirects: &mut Redirects, client: Entity, redirect: &Redirect) {
    if let Some(mut connection) = redirects.connection_mut(client) {
        connection.redirects += 1;
        connection.is_ready_to_move = false;
        connection.outbox.reliable(&redirect.encode());
    }
}
