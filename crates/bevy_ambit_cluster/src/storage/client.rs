//! One member's blocking calls to the store. Its commits are conditional on its lease, which fences it.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use bevy_ambit::{PlayerId, sharding::ServerId};
use bevy_ambit_store::{
    StoreError,
    cluster_support::{Commit, Table},
};

use super::{
    changes::DurableMessage,
    keys::{self, MAP, MEMBERS, PLAYERS, TRANSPORT_ADDRESSES},
    requests::{LoadedShard, PlayerLocation, PlayerLookup, Proposal, Requests, Snapshot},
};
use crate::{
    encoding::{decode, encode},
    records::{ClusterMap, Lease, MemberState, PREVIOUS_RUN},
};

/// How many session serials a server reserves with one call.
pub(super) const SERIALS_AT_ONCE: u32 = 256;

pub(crate) struct StoreClient {
    pub(super) table: Table,
    pub(super) me: ServerId,
    /// This server's lease as it was last stored.
    pub(super) lease: Vec<u8>,
    pub(super) serials: Range<u32>,
}

/// What came of one attempt at a conditional commit.
pub(super) enum Attempt {
    Committed,
    /// Another server's commit was in the way, so the commit should be tried again.
    Conflict,
    /// Another server has ended this one's lease.
    Fenced,
}

/// Has a commit renew this server's lease. Returns the lease as it will be stored.
pub(crate) fn renew_lease(me: ServerId, commit: &mut Commit, lease: &Lease) -> Vec<u8> {
    let lease = encode(lease);
    commit.put(MEMBERS, &keys::lease(me), lease.clone());
    lease
}

/// Returns `None` if there is no map, or none that this release can read.
pub(super) fn read_snapshot(
    table: &Table,
    mailbox_of: Option<ServerId>,
) -> Result<Option<Snapshot>, StoreError> {
    let mut map = None;
    let mut leases = BTreeMap::new();
    let mut transport_addresses = BTreeMap::new();
    let mut mailbox = Vec::new();
    let shelves = Vec::from_iter(
        [MEMBERS, TRANSPORT_ADDRESSES].into_iter().chain(mailbox_of.map(keys::mailbox)),
    );
    for (shelf, name, bytes) in table.list(&shelves)? {
        let mut numbers = name.split(' ').map(|word| word.parse::<u64>().ok());
        let server = numbers.next().flatten().map(|number| ServerId(number as u32));
        match (shelf, server, numbers.next().flatten()) {
            (MEMBERS, None, _) => map = decode(&bytes),
            (MEMBERS, Some(server), _) => {
                if let Some(lease) = decode(&bytes) {
                    leases.insert(server, lease);
                }
            }
            (TRANSPORT_ADDRESSES, Some(server), _) => {
                transport_addresses.insert(server, String::from_utf8_lossy(&bytes).into_owned());
            }
            (_, Some(peer), Some(number)) => mailbox.push(DurableMessage { peer, number, bytes }),
            _ => {}
        }
    }
    mailbox.sort_by_key(|message| (message.peer, message.number));
    Ok(map.map(|map| Snapshot { transport_addresses, mailbox, ..Snapshot::new(map, leases) }))
}

/// Replaces the map and ends the leases in `ended`, if those records and `own_lease` are unchanged.
/// Returns whether they were.
pub(super) fn replace_map(
    table: &Table,
    old: &ClusterMap,
    mut new: ClusterMap,
    ended: &[(ServerId, Lease)],
    mut commit: Commit,
    own_lease: Option<(ServerId, &[u8])>,
) -> Result<bool, StoreError> {
    new.version = old.version + 1;
    commit.put(MEMBERS, MAP, encode(&new));
    let mut expected = vec![(MAP.to_string(), encode(old))];
    for (server, lease) in ended {
        expected.push((keys::lease(*server), encode(lease)));
        let lease = Lease { is_ended: true, ..lease.clone() };
        commit.put(MEMBERS, &keys::lease(*server), encode(&lease));
    }
    if let Some((me, lease)) = own_lease {
        expected.push((keys::lease(me), lease.to_vec()));
    }
    let conditions = expected.iter().map(|(name, bytes)| (MEMBERS, &name[..], Some(&bytes[..])));
    table.commit_if(&Vec::from_iter(conditions), &commit)
}

impl StoreClient {
    /// Tries once to store a checkpoint, which has `lease` as the new lease.
    pub(super) fn store(&mut self, commit: &Commit, lease: &[u8]) -> Result<Attempt, StoreError> {
        let name = keys::lease(self.me);
        if !self.table.commit_if(&[(MEMBERS, &name, Some(&self.lease))], commit)? {
            match self.table.get(MEMBERS, &name)? {
                Some(found) if found == self.lease => return Ok(Attempt::Conflict),
                // An earlier attempt worked, although it seemed to fail.
                Some(found) if found == lease => {}
                _ => return Ok(Attempt::Fenced),
            }
        }
        self.lease = lease.into();
        Ok(Attempt::Committed)
    }

    /// Carries out the requests, and reads the cluster's records.
    pub(super) fn poll(&mut self, requests: Requests) -> Result<Option<Snapshot>, StoreError> {
        for proposal in requests.proposals {
            self.propose(proposal, &requests.healthy)?;
        }
        // The lookups come first, so that the map and the mailbox are at least as new as their answers.
        let locations = self.look_up_players(requests.lookups)?;
        if requests.time.is_some() {
            self.table.allocate(false, 0, requests.time)?;
        }
        let Some(snapshot) = read_snapshot(&self.table, Some(self.me))? else { return Ok(None) };
        let mut shards = Vec::new();
        for server in requests.shards {
            shards.push(self.load_shard(server, &snapshot.map)?);
        }
        Ok(Some(Snapshot { locations, shards, ..snapshot }))
    }

    fn load_shard(&self, server: ServerId, map: &ClusterMap) -> Result<LoadedShard, StoreError> {
        let contents = match server {
            PREVIOUS_RUN => self.table.shard_before(map.first)?,
            _ => self.table.shard_of(server, map.leader == server)?,
        };
        let kept = self.table.list(&[keys::sessions_kept_by(server)])?;
        let players = kept.iter().filter_map(|(_, name, _)| name.parse().ok().map(PlayerId));
        Ok(LoadedShard { server, contents, players: players.collect() })
    }

    fn propose(&mut self, proposal: Proposal, healthy: &[ServerId]) -> Result<(), StoreError> {
        let stored = self.table.get(MEMBERS, MAP)?;
        let Some(old) = stored.and_then(|bytes| decode::<ClusterMap>(&bytes)) else {
            return Ok(());
        };
        let mut new = old.clone();
        let mut commit = Commit::default();
        let mut ended = Vec::new();
        match proposal {
            Proposal::Fence(expired) => {
                for (server, lease) in expired {
                    if new.is_running(server) && new.end(server, healthy) {
                        ended.push((server, lease));
                    }
                }
            }
            Proposal::FinishTakeover(server) => {
                if let Some(MemberState::Ended { successor, .. }) = new.state(server)
                    && successor == self.me
                {
                    new.remove_ended(server, self.me);
                    commit.remove(MEMBERS, &keys::lease(server));
                    commit.remove(TRANSPORT_ADDRESSES, &keys::lease(server));
                    commit.clear(keys::mailbox(server));
                    commit.clear(keys::sessions_kept_by(server));
                }
            }
            Proposal::Leave => new.begin_leaving(self.me, healthy),
            Proposal::ShiftBorders { version, layout } => {
                if version == old.version {
                    new.layout = layout;
                }
            }
        }
        if new != old {
            replace_map(&self.table, &old, new, &ended, commit, Some((self.me, &self.lease)))?;
        }
        Ok(())
    }

    /// Returns no answers if another server has claimed one of these players meanwhile.
    fn look_up_players(
        &mut self,
        lookups: Vec<PlayerLookup>,
    ) -> Result<Vec<PlayerLocation>, StoreError> {
        let mut locations = Vec::new();
        let mut claimed = Vec::new();
        let mut commit = Commit::default();
        for PlayerLookup { connection, player, may_claim } in lookups {
            if self.serials.is_empty() {
                let Some(allotted) = self.table.allocate(false, SERIALS_AT_ONCE, None)? else {
                    break;
                };
                self.serials = allotted.serials;
            }
            let name = keys::player(player);
            let mut server = self.table.get(PLAYERS, &name)?.and_then(|bytes| decode(&bytes));
            if server.is_none() && may_claim && !claimed.contains(&name) {
                server = Some(self.me);
                commit.put(PLAYERS, &name, encode(&self.me));
                claimed.push(name);
            }
            let serial = self.serials.next().expect("some were just allotted");
            let session = self.table.session(player)?;
            locations.push(PlayerLocation { connection, server, session, serial });
        }
        let own_lease = keys::lease(self.me);
        let mut conditions = Vec::from_iter(claimed.iter().map(|name| (PLAYERS, &name[..], None)));
        conditions.push((MEMBERS, &own_lease[..], Some(&self.lease[..])));
        let claims_hold = claimed.is_empty() || self.table.commit_if(&conditions, &commit)?;
        Ok(if claims_hold { locations } else { Vec::new() })
    }

    /// Ends this server's own lease, so that its successor need not wait for the lease to run out.
    /// The last member to go removes the cluster's records.
    pub(super) fn resign(
        &mut self,
        healthy: &[ServerId],
        time: Duration,
    ) -> Result<Attempt, StoreError> {
        let Some(Snapshot { map, leases, .. }) = read_snapshot(&self.table, None)? else {
            return Ok(Attempt::Committed);
        };
        let Some(lease) = leases.get(&self.me).filter(|_| map.is_running(self.me)) else {
            return Ok(Attempt::Committed);
        };
        let mut new = map.clone();
        let mut commit = Commit::default();
        let is_committed = if new.end(self.me, healthy) {
            replace_map(&self.table, &map, new, &[(self.me, lease.clone())], commit, None)?
        } else {
            self.table.allocate(false, 0, Some(time))?;
            commit.clear(MEMBERS);
            commit.clear(TRANSPORT_ADDRESSES);
            for server in map.members.keys() {
                commit.clear(keys::mailbox(*server));
                commit.clear(keys::sessions_kept_by(*server));
            }
            self.table.commit_if(&[(MEMBERS, MAP, Some(&encode(&map)))], &commit)?
        };
        Ok(if is_committed { Attempt::Committed } else { Attempt::Conflict })
    }
}
