//! What `bevy_ambit_cluster` needs from a server.
//! It is for Ambit's own crates, and may change in any release.
//!
//! This module has the mechanisms: replicas of other servers' masters, moving masters and seats,
//! and actions and messages that span servers. The cluster decides when to use them, and carries
//! the bytes. It must also keep a [`Journal`](crate::journal::Journal) open.

mod admission;
mod letters;
mod linked;
mod migration;
mod parents;
mod replica_writes;
mod replicas;
mod sight;
mod values;

use std::{fmt, net::SocketAddr, time::Duration};

use ambit_core::clock::ClockSync;
use bevy::{platform::collections::HashMap, prelude::*};
use serde::{Deserialize, Serialize};

pub use self::{
    admission::{Guest, Knock, admit, give_spares, knocks, redirect},
    linked::{linked_relationships, unload_linked_replicas, unload_replicas_linked_to},
    migration::{Household, Parcel, Readiness},
    parents::{LastPlace, is_under_another_server, place_in_world},
    replica_writes::{report_replica_write, undo_replica_writes},
    replicas::{
        Foreign, Values, embody, inherit, is_replicated, is_replicated_resource, let_go,
        release_stand_ins, resolve,
    },
    sight::{RemoteViewpoint, Touches, View, global_masters, lookouts, place_of, resources, roots},
    values::Build,
};
pub(crate) use self::{
    letters::{Audience, forward_letter},
    parents::{spare_newcomers, spare_newcomers_below},
    replica_writes::note_received,
};
use crate::disabling::query_all;
pub use crate::unload::unload_replica;
use crate::{
    AmbitError, Client, NetId, OutOfView, Owned, Replicated, Role, WorldClock,
    action::{self, ServerActions},
    components::Filed,
    grant,
    journal::Journal,
    server::{Connection, Hello, MasterTable, Seat},
    transport::{self, Entrance, Farewell},
    turn::in_turn,
};

/// One run of one server in a cluster. Each that joins gets a larger one than any before, so it is
/// also that server's fencing epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServerId(#[doc(hidden)] pub u32);

impl fmt::Display for ServerId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "server {}", self.0)
    }
}

/// What one server says to another, for [`Border::receive`] there.
#[derive(Clone, Serialize, Deserialize)]
pub struct Note(pub(crate) Content);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Content {
    Action(action::JointNote),
    Letter(letters::Forwarded),
}

/// Whom a [`Note`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// One server.
    One(ServerId),
    /// One server, even if this one dies first. Store the note with the next cut, and send it after that.
    Durably(ServerId),
    /// The servers that this one exchanges replicas with.
    Neighbours,
    /// Every other server.
    All,
}

/// Triggered just before another server's action writes to a master here. The next cut must store how
/// to undo that, which a recovery does unless [`JointEnded`] has been stored too.
#[derive(Event)]
#[non_exhaustive]
pub struct JointPreparing {
    /// Names the action in the whole cluster.
    pub action: u64,
    /// The master.
    pub entity: Entity,
    /// The types that it writes, besides despawning the entity.
    pub components: Vec<std::any::TypeId>,
}

/// Triggered on a coordinator that commits an action, and on a participant that has heard the end of
/// one. The next cut must drop what was stored for undoing it.
#[derive(Event)]
#[non_exhaustive]
pub struct JointEnded {
    /// As in [`JointPreparing`].
    pub action: u64,
    /// The participants' masters.
    pub written: Vec<NetId>,
}

/// Exists while this server is one of a cluster's.
#[derive(Resource)]
pub struct Border {
    /// Whether nothing is sent to any client, so that they look for another server.
    pub is_mute: bool,
    /// How long a client waits for a silent server before it tries a spare.
    pub patience: Duration,
    pub(crate) me: ServerId,
    pub(crate) clock: ClockSync,
    pub(crate) hellos: Vec<Hello>,
    /// The masters of which a server must be sent all again, since its write was refused.
    pub(crate) corrections: Vec<(ServerId, NetId)>,
    /// The replicas that this server's actions have despawned.
    pub(crate) despawned: Vec<NetId>,
    /// The replicas that have gone with what they were linked to, each with its server.
    lost: Vec<(ServerId, NetId)>,
    resources: replica_writes::Received,
    notes: Vec<(Recipient, Note)>,
    stand_ins: HashMap<ambit_core::NetId, Entity>,
    letters: letters::Recent,
}

impl Border {
    /// The address at which clients reach this server. Fails if it cannot be one of a cluster's.
    pub fn address(world: &World) -> Result<SocketAddr, String> {
        let entrance =
            world.get_resource::<Entrance>().filter(|_| *world.resource::<Role>() == Role::Server);
        let address = entrance.map(|it| it.address).ok_or(
            "a cluster's server is a dedicated one on UDP; start it with `listen` and an address",
        )?;
        if address.ip().is_unspecified() {
            return Err(format!(
                "no client can be sent to {address}; give `Listen::public_address`"
            ));
        }
        Ok(address)
    }

    /// Makes this server `me`, at world time `time`. Its ids count from `me` times 2³², and its own
    /// actions take the seat `serial`, which no client anywhere may have.
    pub fn open(world: &mut World, me: ServerId, serial: u32, time: Duration) {
        let base = u64::from(me.0) << 32;
        world.resource_mut::<WorldClock>().join(time);
        let mut masters = world.resource_mut::<MasterTable>();
        masters.reserve_ids(base);
        masters.log = Some(Vec::new());
        masters.despawn_history = letters::KEPT_FOR;
        world.resource_mut::<ServerActions>().count_from(base, serial);
        grant::count_epochs_from(world, base);
        transport::withhold_farewells(world);
        // Other servers have given the same ids to what they spawned before they joined.
        let mut early = query_all::<Entity, With<Owned>>(world);
        for entity in Vec::from_iter(early.iter(world)) {
            _ = world
                .get_entity_mut(entity)
                .map(|mut it| _ = it.remove::<Replicated>().insert(Replicated));
        }
        world.insert_resource(Self {
            is_mute: false,
            patience: Duration::MAX,
            me,
            clock: default(),
            hellos: default(),
            corrections: default(),
            despawned: default(),
            lost: default(),
            resources: default(),
            notes: default(),
            stand_ins: default(),
            letters: default(),
        });
    }

    /// Despawns every master and replica, which are other servers' from now on.
    pub fn close(world: &mut World) {
        action::leave_cluster(world);
        world.remove_resource::<Self>();
        let mut masters = world.resource_mut::<MasterTable>();
        masters.log = None;
        masters.despawn_history = Duration::ZERO;
        let mut shared = query_all::<Entity, Or<(With<Filed>, With<OutOfView>)>>(world);
        let shared = Vec::from_iter(shared.iter(world));
        crate::unload::unload(world, &shared);
    }

    /// Ends the session with no farewell and no [`ClientLeft`](crate::ClientLeft), so that the clients
    /// go to other servers. It does not call the store's hook.
    pub fn abandon(world: &mut World, cause: Option<String>) {
        in_turn(world, |world| {
            transport::close(world, Farewell::Withhold);
            Self::close(world);
            Journal::close(world);
            world.query::<&mut Seat>().iter_mut(world).for_each(|mut seat| seat.dismissed = true);
            let mut peers = world.query_filtered::<Entity, Or<(With<Connection>, With<Client>)>>();
            Vec::from_iter(peers.iter(world)).into_iter().for_each(|it| _ = world.try_despawn(it));
            world.insert_resource(Role::Idle);
            cause.into_iter().for_each(|cause| AmbitError::Cluster { cause }.report(world));
        });
    }

    pub(crate) fn send(world: &mut World, to: Recipient, content: Content) {
        if let (Recipient::Durably(_), Some(mut journal)) =
            (to, world.get_resource_mut::<Journal>())
        {
            journal.demand();
        }
        world
            .get_resource_mut::<Self>()
            .into_iter()
            .for_each(|mut it| it.notes.push((to, Note(content.clone()))));
    }

    /// Takes the notes to send, with or without the game's messages.
    /// Each server must get its own once each and in order, and none before
    /// the cut that is [awaited](Journal::awaited) now has been stored.
    pub fn take_notes(&mut self, with_letters: bool) -> Vec<(Recipient, Note)> {
        self.notes
            .extract_if(.., |(_, note)| with_letters || matches!(note.0, Content::Action(_)))
            .collect()
    }

    /// Whether any of those is one of the game's messages that names an entity.
    pub fn has_letters(&self) -> bool {
        self.notes
            .iter()
            .any(|(_, note)| matches!(&note.0, Content::Letter(it) if it.names_entities()))
    }

    /// Has `server` sent all of these keys' masters again.
    pub(crate) fn correct(world: &mut World, server: ServerId, keys: &[ambit_core::Key]) {
        if let Some(mut border) = world.get_resource_mut::<Self>() {
            border.corrections.extend(keys.iter().map(|key| (server, NetId(key.0))));
        }
    }

    /// Takes the replicas that this server's actions have despawned. Their masters' servers may still
    /// speak of them for a moment.
    pub fn take_despawned(&mut self) -> Vec<NetId> {
        std::mem::take(&mut self.despawned)
    }

    /// Takes the replicas that must be asked for again, in case their masters are still there.
    pub fn take_lost(&mut self) -> Vec<(ServerId, NetId)> {
        std::mem::take(&mut self.lost)
    }

    /// Applies this server's share of the other servers' actions that wait. If that makes a cut
    /// [awaited](Journal::is_awaited), take the notes and then that cut, before any system runs.
    pub fn prepare(world: &mut World) {
        action::prepare_requests(world);
    }

    /// Takes the masters that a server's replicas are wrong about.
    pub fn take_corrections(&mut self) -> Vec<(ServerId, NetId)> {
        std::mem::take(&mut self.corrections)
    }

    /// Acts on another server's note. Call it [in turn](Self::in_turn).
    pub fn receive(world: &mut World, from: ServerId, note: Note) {
        match note.0 {
            Content::Action(note) => action::handle_note(world, from, note),
            Content::Letter(letter) => letters::receive(world, from, letter),
        }
    }

    /// Gives up on a server that has been fenced out. Call it after receiving all that it had stored.
    pub fn forget(world: &mut World, server: ServerId) {
        action::forget_servers(world, |other| other == server);
        let now = world.resource::<WorldClock>().now();
        world.resource_mut::<Self>().letters.note_gone(server, now);
    }

    /// Runs `step` as one of Ambit's own, so that what the game's observers ask for waits until it is over.
    pub fn in_turn(world: &mut World, step: impl FnOnce(&mut World) + Send + Sync + 'static) {
        in_turn(world, step);
    }

    /// Whether to ask the leading server for its time. `local` is `Time<Real>`'s.
    pub fn poll_ping(&mut self, local: Duration) -> bool {
        self.clock.poll_ping(local)
    }

    /// Steers the world clock by the answer to the ping that left at `sent`.
    pub fn handle_pong(&mut self, sent: Duration, theirs: Duration, local: Duration) {
        self.clock.handle_pong(sent, theirs, local);
    }
}
