//! All that a server reads and writes in the store. Each call waits for it, so a [`Worker`] makes them.

mod joining;
mod worker;

use std::{collections::BTreeMap, ops::Range, time::Duration};

use ambit_core::codec;
use bevy::prelude::*;
use bevy_ambit::{PlayerId, border::ServerId};
use bevy_ambit_store::{
    StoreError,
    cluster_support::{Commit, Keyspace, OrphanedShard, Table},
};
use serde::{Serialize, de::DeserializeOwned};

pub(crate) use self::{
    joining::join,
    worker::{Report, Worker},
};
use crate::{
    layout::Layout,
    map::{FOREBEAR, Lease, Map, State},
};

/// It has the map, and each member's lease under its number, so that one read gets all as they were together.
const MEMBERS: Keyspace = Keyspace(0);
const MAP: &str = "map";
/// The server that each player was last stored as being on.
const PLAYERS: Keyspace = Keyspace(1);
const SERIALS_AT_ONCE: u32 = 256;

/// The durable messages that a server has yet to act on.
fn mailbox(server: ServerId) -> Keyspace {
    Keyspace(16 + u64::from(server.0))
}

/// The players whose stored sessions a server keeps, and in the end drops.
fn roster(server: ServerId) -> Keyspace {
    Keyspace(1 << 40 | u64::from(server.0))
}

fn letter_name(from: ServerId, number: u64) -> String {
    format!("{} {number}", from.0)
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    codec::encode(value).expect("it holds only types that the codec supports")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    codec::decode(bytes).ok()
}

/// Changes to the cluster's records that go with a cut.
#[derive(Default)]
pub(crate) struct Entries {
    /// To whom, its number, and the message.
    pub sent: Vec<(ServerId, u64, Vec<u8>)>,
    /// From whom, and its number.
    pub read: Vec<(ServerId, u64)>,
    pub players: BTreeMap<PlayerId, Option<ServerId>>,
    /// The players whose sessions it has taken over, and those whose sessions it has dropped.
    pub adopted: Vec<PlayerId>,
    pub expired: Vec<PlayerId>,
}

impl Entries {
    pub fn add_to(self, commit: &mut Commit, me: ServerId) {
        self.sent.into_iter().for_each(|(to, number, bytes)| {
            commit.put(mailbox(to), &letter_name(me, number), bytes)
        });
        self.read
            .into_iter()
            .for_each(|(from, number)| commit.remove(mailbox(me), &letter_name(from, number)));
        let mut keepers = BTreeMap::from_iter(self.adopted.into_iter().map(|it| (it, Some(me))));
        for (player, server) in self.players {
            keepers.insert(player, server);
            match server {
                Some(server) => commit.put(PLAYERS, &player.0.to_string(), encode(&server)),
                None => commit.remove(PLAYERS, &player.0.to_string()),
            }
        }
        keepers.extend(self.expired.into_iter().map(|player| (player, None)));
        for (player, keeper) in keepers {
            commit.remove(roster(me), &player.0.to_string());
            if let Some(keeper) = keeper {
                commit.put(roster(keeper), &player.0.to_string(), Vec::new());
            }
        }
    }
}

/// A change to the map. One that meets another server's is dropped, and wished for again.
pub(crate) enum Wish {
    /// Ends these members, if their leases are still these.
    Fence(Vec<(ServerId, Lease)>),
    Settle(ServerId),
    Leave,
    /// If the map still has this version.
    Shift(u64, Layout),
}

/// Asks where a player is.
pub(crate) struct Claim {
    pub connection: Entity,
    pub player: PlayerId,
    /// Whether to make it this server's if it is nobody's.
    pub may_take: bool,
}

pub(crate) struct Answer {
    pub connection: Entity,
    pub server: Option<ServerId>,
    pub session: Option<Vec<u8>>,
    pub serial: u32,
}

/// What to do and to find out once a cut is stored.
#[derive(Default)]
pub(crate) struct Errands {
    pub wishes: Vec<Wish>,
    /// The members that seem fit to inherit.
    pub healthy: Vec<ServerId>,
    pub claims: Vec<Claim>,
    pub estates: Vec<ServerId>,
    /// From the leader, the world time.
    pub time: Option<Duration>,
}

pub(crate) struct News {
    pub map: Map,
    pub leases: BTreeMap<ServerId, Lease>,
    /// In order, by sender and number.
    pub mail: Vec<(ServerId, u64, Vec<u8>)>,
    pub answers: Vec<Answer>,
    /// Each with the players on that server's roster.
    pub estates: Vec<(ServerId, OrphanedShard, Vec<PlayerId>)>,
}

pub(crate) struct Clerk {
    table: Table,
    me: ServerId,
    /// As it was last stored.
    lease: Vec<u8>,
    serials: Range<u32>,
}

/// `None` if there is no map, or none that this release can read.
fn read_members(table: &Table, mail_of: Option<ServerId>) -> Result<Option<News>, StoreError> {
    let (mut map, mut leases, mut mail) = (None, BTreeMap::new(), Vec::new());
    for (shelf, name, bytes) in
        table.list(&Vec::from_iter([MEMBERS].into_iter().chain(mail_of.map(mailbox))))?
    {
        let mut numbers = name.split(' ').map(|word| word.parse::<u64>().ok());
        let server = numbers.next().flatten().map(|number| ServerId(number as u32));
        match (shelf, server) {
            (MEMBERS, None) => map = decode(&bytes),
            (MEMBERS, Some(server)) => leases.extend(decode(&bytes).map(|lease| (server, lease))),
            (_, from) => mail.extend(
                from.zip(numbers.next().flatten()).map(|(from, number)| (from, number, bytes)),
            ),
        }
    }
    mail.sort_by_key(|letter| (letter.0, letter.1));
    Ok(map.map(|map| News { map, leases, mail, answers: Vec::new(), estates: Vec::new() }))
}

/// Replaces the map, and ends the leases of the members that this ends.
fn replace_map(
    table: &Table,
    old: &Map,
    mut new: Map,
    ended: &[(ServerId, Lease)],
    mut commit: Commit,
    own: Option<(ServerId, &[u8])>,
) -> Result<bool, StoreError> {
    new.version = old.version + 1;
    commit.put(MEMBERS, MAP, encode(&new));
    let mut conditions = vec![(MAP.to_string(), encode(old))];
    for (server, lease) in ended {
        conditions.push((server.0.to_string(), encode(lease)));
        commit.put(
            MEMBERS,
            &server.0.to_string(),
            encode(&Lease { is_ended: true, ..lease.clone() }),
        );
    }
    conditions.extend(own.map(|(me, lease)| (me.0.to_string(), lease.to_vec())));
    table.commit_if(
        &Vec::from_iter(conditions.iter().map(|(name, it)| (MEMBERS, &name[..], Some(&it[..])))),
        &commit,
    )
}

impl Clerk {
    /// Has a cut renew the lease.
    pub fn seal(me: ServerId, commit: &mut Commit, lease: &Lease) -> Vec<u8> {
        let lease = encode(lease);
        commit.put(MEMBERS, &me.0.to_string(), lease.clone());
        lease
    }

    /// Tries once to store a cut. `None` means that it should be tried again, and false that this
    /// server has been fenced out.
    fn store(&mut self, commit: &Commit, lease: &[u8]) -> Result<Option<bool>, StoreError> {
        let name = self.me.0.to_string();
        if !self.table.commit_if(&[(MEMBERS, &name, Some(&self.lease))], commit)? {
            match self.table.get(MEMBERS, &name)? {
                Some(found) if found == self.lease => return Ok(None),
                // An earlier try worked, although it seemed to fail.
                Some(found) if found == lease => {}
                _ => return Ok(Some(false)),
            }
        }
        self.lease = lease.into();
        Ok(Some(true))
    }

    fn run(&mut self, errands: Errands) -> Result<Option<News>, StoreError> {
        errands.wishes.into_iter().try_for_each(|wish| self.grant(wish, &errands.healthy))?;
        // First, so that the map and the mail are at least as new as what these say.
        let answers = self.answer(errands.claims)?;
        errands.time.map(|time| self.table.allocate(false, 0, Some(time))).transpose()?;
        let Some(news) = read_members(&self.table, Some(self.me))? else { return Ok(None) };
        let estate = |server| match server {
            FOREBEAR => self.table.shard_before(news.map.first),
            _ => self.table.shard_of(server, news.map.leader == server),
        };
        let players = |server| {
            let names = self.table.list(&[roster(server)])?.into_iter().map(|record| record.1);
            Ok(names.filter_map(|name| name.parse().ok().map(PlayerId)).collect())
        };
        let estates = errands.estates.into_iter().map(|it| Ok((it, estate(it)?, players(it)?)));
        let estates = estates.collect::<Result<_, StoreError>>()?;
        Ok(Some(News { answers, estates, ..news }))
    }

    fn grant(&mut self, wish: Wish, healthy: &[ServerId]) -> Result<(), StoreError> {
        let Some(old) = self.table.get(MEMBERS, MAP)?.and_then(|it| decode::<Map>(&it)) else {
            return Ok(());
        };
        let (mut new, mut commit, mut ended) = (old.clone(), Commit::default(), Vec::new());
        match wish {
            Wish::Fence(expired) => ended.extend(
                expired.into_iter().filter(|it| new.is_running(it.0) && new.end(it.0, healthy)),
            ),
            Wish::Settle(server) if matches!(new.state(server), Some(State::Ended { heir, .. }) if heir == self.me) =>
            {
                new.settle(server, self.me);
                commit.remove(MEMBERS, &server.0.to_string());
                commit.clear(mailbox(server));
                commit.clear(roster(server));
            }
            Wish::Leave => _ = new.begin_leaving(self.me, healthy),
            Wish::Shift(version, layout) if version == old.version => new.layout = layout,
            Wish::Settle(_) | Wish::Shift(..) => {}
        }
        if new != old {
            replace_map(&self.table, &old, new, &ended, commit, Some((self.me, &self.lease)))?;
        }
        Ok(())
    }

    fn answer(&mut self, claims: Vec<Claim>) -> Result<Vec<Answer>, StoreError> {
        let (mut answers, mut taken, mut commit) = (Vec::new(), Vec::new(), Commit::default());
        for Claim { connection, player, may_take } in claims {
            if self.serials.is_empty() {
                let Some(allotted) = self.table.allocate(false, SERIALS_AT_ONCE, None)? else {
                    break;
                };
                self.serials = allotted.serials;
            }
            let name = player.0.to_string();
            let mut server = self.table.get(PLAYERS, &name)?.and_then(|it| decode(&it));
            if server.is_none() && may_take && !taken.contains(&name) {
                server = Some(self.me);
                commit.put(PLAYERS, &name, encode(&self.me));
                taken.push(name);
            }
            let serial = self.serials.next().expect("some were just allotted");
            answers.push(Answer {
                connection,
                server,
                session: self.table.session(player)?,
                serial,
            });
        }
        let (own, free) =
            (self.me.0.to_string(), taken.iter().map(|name| (PLAYERS, &name[..], None)));
        let conditions = Vec::from_iter(free.chain([(MEMBERS, &own[..], Some(&self.lease[..]))]));
        let holds = taken.is_empty() || self.table.commit_if(&conditions, &commit)?;
        Ok(if holds { answers } else { Vec::new() })
    }

    /// Ends this server's own lease, so that its heir need not wait for that. The last to go takes
    /// the map with it. Returns false if another server changed the map meanwhile.
    fn retire(&mut self, healthy: &[ServerId], time: Duration) -> Result<bool, StoreError> {
        let Some(News { map, leases, .. }) = read_members(&self.table, None)? else {
            return Ok(true);
        };
        let Some(lease) = leases.get(&self.me).filter(|_| map.is_running(self.me)) else {
            return Ok(true);
        };
        let (mut new, mut commit) = (map.clone(), Commit::default());
        if new.end(self.me, healthy) {
            return replace_map(&self.table, &map, new, &[(self.me, lease.clone())], commit, None);
        }
        self.table.allocate(false, 0, Some(time))?;
        commit.clear(MEMBERS);
        for server in map.members.keys() {
            commit.clear(mailbox(*server));
            commit.clear(roster(*server));
        }
        self.table.commit_if(&[(MEMBERS, MAP, Some(&encode(&map)))], &commit)
    }
}
