//! Moving masters, and the seats of the clients that they belong to, from one server to another.

use std::{net::SocketAddr, time::Duration};

use ambit_core::{
    Kind,
    wire::messages::{Redirect, ServerMessage},
};
use bevy::{ecs::entity::EntityHashSet, prelude::*};
use serde::{Deserialize, Serialize};

use super::{
    Foreign, Guest, ServerId, Values,
    admission::door,
    embody, inherit,
    letters::Heard,
    parents::{leave_unreplicated_parent, replicated_children, replicated_parent},
    replicas::give_away,
};
use crate::{
    AmbitSettings, Away, Client, ControlledBy, Controls, DisconnectReason, Grant, Grants, NetId,
    Pivot, Pivots, PlayerId, VisibleTo, WorldClock, action,
    components::Filed,
    grant::{self, Epochs},
    hierarchy::ancestors,
    journal::Journal,
    message::Mail,
    motion,
    server::{self, Arriving, Connection, MasterTable, Seat, Seats, Viewing, send_reliably},
    unload::{while_loading, without_spawns},
};

/// The least that a seat waits for its client to follow it.
const LEAST_GRACE: Duration = Duration::from_secs(10);

/// Masters and clients that must be on one server: a hierarchy, and all that any client with a part
/// in it controls, looks from, is granted or alone sees.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Household {
    /// Parents come before their children.
    pub masters: Vec<Entity>,
    /// In the order of their entities.
    pub clients: Vec<Entity>,
}

/// How near a [`Household`] is to being able to move.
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

/// A [`Household`] on its way.
#[derive(Clone, Serialize, Deserialize)]
pub struct Parcel {
    masters: Vec<Master>,
    travellers: Vec<Traveller>,
}

/// Clients are named by their places in the parcel.
#[derive(Clone, Serialize, Deserialize)]
struct Master {
    id: NetId,
    values: Values,
    controller: Option<usize>,
    pivot: Option<usize>,
    grant: Option<(usize, Vec<(Kind, u64)>)>,
    is_moved_by_systems: bool,
}

#[derive(Clone, Serialize, Deserialize)]
struct Traveller {
    player: PlayerId,
    is_guest: bool,
    /// Which a game with logins of its own gives to a guest.
    login: Option<PlayerId>,
    seat: Vec<u8>,
    last_action_time: Duration,
    /// When it will leave, if it is away already.
    away_until: Option<Duration>,
    heard: Heard,
}

fn ties(world: &World, entity: Entity) -> [Option<Entity>; 3] {
    [
        world.get::<ControlledBy>(entity).map(|it| it.0),
        world.get::<Pivot>(entity).map(Pivot::client),
        world.get::<Grant>(entity).map(Grant::client),
    ]
}

fn connection(world: &World, client: Entity) -> Option<Entity> {
    world.get::<Seat>(client)?.connection
}

impl Household {
    /// The one that a master or a client is in.
    pub fn of(world: &World, member: Entity) -> Self {
        let (mut household, mut met, mut open) =
            (Self::default(), EntityHashSet::new(), vec![member]);
        let is_master =
            |it: &Entity| world.get::<Filed>(*it).is_some() && world.get::<Foreign>(*it).is_none();
        while let Some(entity) = open.pop() {
            if !met.insert(entity) {
                continue;
            }
            if world.get::<Seat>(entity).is_some() {
                household.clients.push(entity);
                open.extend(world.get::<Controls>(entity).iter().flat_map(|all| all.iter()));
                open.extend(world.get::<Pivots>(entity).iter().flat_map(|all| all.iter()));
                open.extend(world.get::<Grants>(entity).iter().flat_map(|all| all.iter()));
                let masters = world.resource::<MasterTable>();
                let private = masters.private_to(crate::registry::viewer_id(entity));
                let private = private
                    .filter_map(|row| world.resource::<crate::NetIds>().find(masters.id(row)?));
                open.extend(private.filter(|it| {
                    world.get::<VisibleTo>(*it).is_some_and(|list| list.0.len() == 1)
                }));
            } else if is_master(&entity) {
                household.masters.push(entity);
                open.extend(ties(world, entity).into_iter().flatten());
                open.extend(replicated_parent(world, entity));
                open.extend(replicated_children(world, entity));
            }
        }
        household.masters.sort_by_cached_key(|it| {
            (ancestors(world, *it).len(), world.get::<NetId>(*it).copied())
        });
        household.clients.sort_unstable();
        household
    }

    /// The root whose position decides where it belongs: a pivot's, or else a controlled entity's.
    pub fn anchor(&self, world: &World) -> Option<Entity> {
        let root = |it: &Entity| {
            let mut top_down = ancestors(world, *it).into_iter().rev().chain([*it]);
            let root = top_down.find(|member| world.get::<Filed>(*member).is_some());
            root.filter(|root| super::place_of(world, *root).is_some())
        };
        let with = |nth: usize| {
            self.masters.iter().filter(|it| ties(world, **it)[nth].is_some()).find_map(root)
        };
        with(1).or_else(|| with(0)).or_else(|| self.masters.iter().find_map(root))
    }

    /// Tells its clients to connect to the server at `address` too.
    pub fn approach(&self, world: &mut World, address: SocketAddr) {
        for &client in &self.clients {
            if let Some(player) = world.get::<Seat>(client).and_then(|seat| seat.player) {
                direct(world, client, Redirect::Prepare(door(world, player, address)));
            }
        }
    }

    /// Tells these clients, which were told to approach another server, that they are to stay.
    pub fn stay(world: &mut World, clients: &[Entity]) {
        clients.iter().for_each(|client| direct(world, *client, Redirect::Stay));
    }

    /// How near it is to being able to move.
    pub fn readiness(&self, world: &World) -> Readiness {
        let is_ready = |client: &Entity| {
            let open = connection(world, *client).and_then(|it| world.get::<Connection>(it));
            // The next server may never have had what died before it was told to expect the client.
            let has_despawns =
                || world.get::<Viewing>(*client).is_none_or(|it| !it.lock().has_lost_despawns());
            open.is_none_or(|it| it.is_ready_to_move && has_despawns())
                && world.get::<Mail>(*client).is_none_or(|mail| !mail.has_reliable())
        };
        let is_on_its_way = |client: &Entity| world.get::<Arriving>(*client).is_some();
        match () {
            // One that has logged out on its way brings its last messages here, and goes no further.
            () if self.clients.iter().any(is_on_its_way) => Readiness::Arriving,
            () if action::is_busy(world, &self.masters, &self.clients) => Readiness::Busy,
            () if self.clients.iter().all(is_ready) => Readiness::Ready,
            () => Readiness::Approaching,
        }
    }

    /// Whether any of these clients is a party to an exchange.
    pub fn is_asked(world: &World, clients: &[Entity]) -> bool {
        clients.iter().any(|client| action::is_party(world, *client))
    }

    /// Rejects these clients' exchanges that someone has yet to confirm.
    pub fn call_off_exchanges(world: &mut World, clients: &[Entity]) {
        clients.iter().for_each(|client| action::stop_waiting_for(world, *client));
    }

    /// Decides every action that waits in a queue and concerns it. That may change who is in it.
    pub fn settle(&self, world: &mut World) {
        action::settle(world, &self.masters, &self.clients);
    }

    /// Moves its masters out from under entities that are not replicated, and so cannot go with it.
    /// Returns whether there were any, in which case it must wait for that change to be detected.
    pub fn leave_unreplicated_parents(&self, world: &mut World) -> bool {
        let moved = self.masters.iter().filter(|master| leave_unreplicated_parent(world, **master));
        moved.count() > 0
    }

    /// The players of its clients.
    pub fn players(&self, world: &World) -> Vec<PlayerId> {
        self.clients.iter().filter_map(|client| world.get::<Seat>(*client)?.player).collect()
    }

    /// Gives it to the server `to`. Its masters become replicas, and its clients are told to switch.
    pub fn pack(self, world: &mut World, to: ServerId) -> Parcel {
        // No segment shows a move since changes were last detected, or one made while it was disabled.
        for &entity in &self.masters {
            if let Some(motion) = motion::unseen_move(world, entity) {
                world.entity_mut(entity).insert(motion);
            }
        }
        let place = |client: Option<Entity>| self.clients.iter().position(|it| Some(*it) == client);
        let master = |&entity: &Entity| {
            let [controller, pivot, grantee] = ties(world, entity).map(place);
            Some(Master {
                id: *world.get(entity)?,
                values: Values::all(world, entity),
                controller,
                pivot,
                grant: grantee.zip(world.get::<Epochs>(entity).map(|it| it.kinds.clone())),
                is_moved_by_systems: motion::is_moved_by_systems(world, entity),
            })
        };
        let traveller = |&client: &Entity| {
            let seat = world.get::<Seat>(client)?;
            Some(Traveller {
                player: seat.player?,
                is_guest: world.get::<Guest>(client).is_some(),
                login: world.get(client).copied(),
                seat: seat.encode(),
                last_action_time: seat.last_action_time,
                away_until: world.get::<Away>(client).map(|away| away.until),
                heard: Heard::of(world, client),
            })
        };
        let parcel = Parcel {
            masters: self.masters.iter().filter_map(master).collect(),
            travellers: self.clients.iter().filter_map(traveller).collect(),
        };
        while_loading(world, |world| {
            for entity in self.masters {
                _ = world
                    .get_entity_mut(entity)
                    .map(|mut it| _ = it.remove::<(ControlledBy, Pivot, Grant)>());
                give_away(world, entity, to);
            }
        });
        let now = world.resource::<WorldClock>().now();
        for client in self.clients {
            let Some(mut seat) = world.get_mut::<Seat>(client) else { continue };
            seat.dismissed = true;
            if let Some(mut connection) =
                seat.connection.take().and_then(|it| world.get_mut::<Connection>(it))
            {
                connection.close_with(&ServerMessage::Redirect(Redirect::Switch), now);
            }
            world.despawn(client);
        }
        for traveller in &parcel.travellers {
            world.resource_mut::<Journal>().keep_session(traveller.player);
        }
        parcel
    }
}

fn direct(world: &mut World, client: Entity, direction: Redirect) {
    if let Some(mut open) = connection(world, client).and_then(|it| world.get_mut::<Connection>(it))
    {
        open.directions += 1;
        open.is_ready_to_move = false;
    }
    send_reliably(world, client, &ServerMessage::Redirect(direction));
}

impl Parcel {
    /// The ids of its masters.
    pub fn ids(&self) -> impl Iterator<Item = NetId> {
        self.masters.iter().map(|master| master.id)
    }

    /// Takes in what `from` has packed. `furnish` gets the new clients and masters, in the order of
    /// the household's, when they have their replicated components and are not yet `Owned`.
    pub fn unpack(
        self,
        world: &mut World,
        from: ServerId,
        furnish: impl FnOnce(&mut World, &Household),
    ) -> Household {
        while_loading(world, |world| self.take_in(world, from, furnish))
    }

    fn take_in(
        self,
        world: &mut World,
        from: ServerId,
        furnish: impl FnOnce(&mut World, &Household),
    ) -> Household {
        let (ids, mut household) = (Vec::from_iter(self.ids()), Household::default());
        // A parcel for an entity that is here already would be a second master, and is ignored.
        household
            .masters
            .extend(ids.iter().map(|id| embody(world, *id, from).unwrap_or(Entity::PLACEHOLDER)));
        household.clients.extend(self.travellers.iter().map(|traveller| traveller.seat(world)));
        let client =
            |place: Option<usize>| place.and_then(|place| household.clients.get(place)).copied();
        let masters = || {
            self.masters
                .iter()
                .zip(household.masters.iter().copied())
                .filter(|it| it.1 != Entity::PLACEHOLDER)
        };
        // What the game's observers spawn for these, they have spawned on the first server already.
        let fill = |world: &mut World| {
            for (master, entity) in masters() {
                master.values.clone().replace(world, entity);
            }
            furnish(world, &household);
        };
        without_spawns(world, |_, _| true, fill);
        for (master, entity) in masters() {
            inherit(world, entity);
            let Ok(mut it) = world.get_entity_mut(entity) else { continue };
            it.get_mut::<Filed>().into_iter().for_each(|mut filed| filed.set_changed());
            client(master.controller)
                .into_iter()
                .for_each(|client| _ = it.insert(ControlledBy(client)));
            client(master.pivot).into_iter().for_each(|client| _ = it.insert(Pivot::of(client)));
            motion::take_over(it, master.is_moved_by_systems);
            if let Some((place, kinds)) = &master.grant
                && let Some(client) = client(Some(*place))
            {
                grant::resume(world, entity, client, kinds.clone());
            }
        }
        for (traveller, client) in self.travellers.into_iter().zip(&household.clients) {
            traveller.heard.catch_up(world, *client);
        }
        household
    }
}

impl Traveller {
    /// Spawns its client, which is away until its hello.
    fn seat(&self, world: &mut World) -> Entity {
        if let Some(&stale) = world.resource::<Seats>().by_player.get(&self.player) {
            server::kick(world, stale, "this player has joined again from elsewhere".into());
        }
        let grace = world.resource::<AmbitSettings>().reconnect_grace.max(LEAST_GRACE);
        let until =
            self.away_until.unwrap_or(world.resource::<WorldClock>().now().saturating_add(grace));
        let mut client = world.spawn((
            Client,
            Mail::default(),
            Away { until, reason: DisconnectReason::TimedOut },
        ));
        if self.away_until.is_none() {
            client.insert(Arriving);
        }
        if let Some(mut seat) = Seat::restore(self.player, &self.seat, 0) {
            seat.last_action_time = self.last_action_time;
            client.insert(seat);
        }
        Guest::identify(&mut client, self.player, self.is_guest);
        self.login.filter(|_| self.is_guest).into_iter().for_each(|login| _ = client.insert(login));
        client.id()
    }
}
