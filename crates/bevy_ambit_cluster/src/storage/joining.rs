//! Adds a server to the cluster's records, or founds a cluster if there are none.

use std::{collections::BTreeMap, time::Duration};

use ambit_core::codec;
use bevy::prelude::*;
use bevy_ambit::sharding::ServerId;
use bevy_ambit_store::{
    StoreError,
    cluster_support::{Commit, Table},
};

use super::{
    changes::put_transport_address,
    client::{SERIALS_AT_ONCE, StoreClient, read_snapshot, renew_lease, replace_map},
    keys::{FOUNDING, MAP, MEMBERS, SCHEMA, TRANSPORT_ADDRESSES},
    requests::{LoadedShard, Snapshot},
};
use crate::{
    balance,
    encoding::{decode, encode},
    layout::Layout,
    records::{self, ClusterMap, GameSchema, Lease, Member, MemberState, PREVIOUS_RUN},
    settings::{ClusterSettings, Placement},
};

/// How often joining is tried, when other servers keep changing the records in between.
const MAX_ATTEMPTS: u32 = 200;

pub(crate) struct Joined {
    pub client: StoreClient,
    pub me: ServerId,
    pub snapshot: Snapshot,
    /// The world time at which this server starts.
    pub time: Duration,
    /// The session serial for the server's own actions.
    pub serial: u32,
}

pub(crate) fn join(
    table: Table,
    member: Member,
    transport_address: Option<&str>,
    schema: &GameSchema,
    settings: &ClusterSettings,
) -> Result<Joined, String> {
    let describe = |error: StoreError| error.to_string();
    let encoded_schema = encode(schema);
    let mut has_waited = false;
    for _ in 0..MAX_ATTEMPTS {
        let has_map = table.get(MEMBERS, MAP).map_err(describe)?.is_some();
        let found = read_snapshot(&table, None).map_err(describe)?;
        let their_schema = table.get(FOUNDING, SCHEMA).map_err(describe)?;
        let map = found.as_ref().map(|snapshot| &snapshot.map);
        if has_map
            && let Some(difference) = difference(map, their_schema, schema, settings.placement)
        {
            if has_waited {
                return Err(format!(
                    "it differs from the servers that are running: {difference}; stop them all \
                     before starting one that differs"
                ));
            }
            has_waited = true;
            clear_if_dead(&table, settings.lease).map_err(describe)?;
        } else if let Some(joined) =
            try_join(&table, found, &member, transport_address, &encoded_schema, settings)
                .map_err(describe)?
        {
            return Ok(joined);
        }
        std::thread::sleep(Duration::from_millis(fastrand::u64(1..20)));
    }
    Err("other servers keep changing the cluster's records; try again".into())
}

/// Returns `None` if another server has changed the records since they were `found`.
fn try_join(
    table: &Table,
    found: Option<Snapshot>,
    member: &Member,
    transport_address: Option<&str>,
    schema: &[u8],
    settings: &ClusterSettings,
) -> Result<Option<Joined>, StoreError> {
    // The id is taken after the map was read, so that it is above those of all earlier members.
    let Some(mut allotted) = table.allocate(true, SERIALS_AT_ONCE, None)? else { return Ok(None) };
    let me = allotted.server;
    let (old, mut leases, transport_addresses) = match found {
        Some(snapshot) => (Some(snapshot.map), snapshot.leases, snapshot.transport_addresses),
        None => (None, BTreeMap::new(), BTreeMap::new()),
    };
    let mut map = match &old {
        Some(old) => old.clone(),
        None => first_map(me, member, codec::fingerprint(schema), settings.placement),
    };
    let replaced = map.running().find(|server| map.members[server].name == member.name);
    map.members.insert(me, member.clone());
    if let Some(replaced) = replaced {
        map.set_state(replaced, MemberState::Leaving { successor: me });
    } else if old.is_some() && settings.region.is_none() {
        let samples = records::player_samples(leases.values());
        map.layout = balance::split_busiest(&map.layout, me, &samples, settings.extent);
    }
    if let Some(region) = settings.region {
        map.layout.carve(region, me);
    }
    map.version += 1;

    let time = leases.values().map(|lease| lease.time).fold(allotted.time, Duration::max);
    let lease = Lease { map_version: map.version, time, ..default() };
    let mut commit = Commit::default();
    let stored_lease = renew_lease(me, &mut commit, &lease);
    // No server can then know of this one without knowing where its clients must go.
    if let Some(address) = transport_address {
        put_transport_address(me, &mut commit, address);
    }
    let is_member = match &old {
        Some(old) => replace_map(table, old, map.clone(), &[], commit, None)?,
        None => {
            commit.put(MEMBERS, MAP, encode(&map));
            commit.put(FOUNDING, SCHEMA, schema.to_vec());
            table.commit_if(&[(MEMBERS, MAP, None)], &commit)?
        }
    };
    if !is_member {
        return Ok(None);
    }

    leases.insert(me, lease);
    let mut snapshot = Snapshot { transport_addresses, ..Snapshot::new(map, leases) };
    if old.is_none() {
        let contents = table.shard_before(me)?;
        snapshot.shards.push(LoadedShard { server: PREVIOUS_RUN, contents, players: Vec::new() });
    }
    let serial = allotted.serials.next().expect("some were allotted");
    let client =
        StoreClient { table: table.clone(), me, lease: stored_lease, serials: allotted.serials };
    Ok(Some(Joined { client, me, snapshot, time, serial }))
}

/// Why a server with this schema and placement cannot join the cluster that has these records.
fn difference(
    map: Option<&ClusterMap>,
    their_schema: Option<Vec<u8>>,
    schema: &GameSchema,
    placement: Placement,
) -> Option<String> {
    // A release that writes no schema leaves that of an earlier cluster in place.
    let is_current =
        |record: &Vec<u8>| map.is_some_and(|map| map.fingerprint == codec::fingerprint(record));
    let theirs = their_schema.filter(is_current).and_then(|record| decode::<GameSchema>(&record));
    let (Some(map), Some(theirs)) = (map, theirs) else {
        return Some("they have different releases of Ambit".into());
    };
    if map.placement != placement {
        return Some(format!("their placement is {:?}, and its is {placement:?}", map.placement));
    }
    theirs.difference(schema)
}

fn first_map(me: ServerId, member: &Member, fingerprint: u64, placement: Placement) -> ClusterMap {
    let previous_run = Member {
        name: String::new(),
        address: member.address,
        state: MemberState::Ended { successor: me, version: 0 },
    };
    ClusterMap {
        version: 0,
        token: fastrand::u64(..),
        fingerprint,
        placement,
        first: me,
        leader: PREVIOUS_RUN,
        layout: Layout::whole(me),
        members: [(PREVIOUS_RUN, previous_run)].into(),
        successors: default(),
    }
}

/// Removes the records of another game or release, if they stay unchanged for a whole lease. That
/// cluster has then crashed, and its records are only in the way.
fn clear_if_dead(table: &Table, lease: Duration) -> Result<(), StoreError> {
    let records = table.list(&[MEMBERS])?;
    std::thread::sleep(lease);
    let unchanged = records.iter().map(|(shelf, name, body)| (*shelf, &name[..], Some(&body[..])));
    let mut commit = Commit::default();
    commit.clear(MEMBERS);
    commit.clear(TRANSPORT_ADDRESSES);
    table.commit_if(&Vec::from_iter(unchanged), &commit)?;
    Ok(())
}
