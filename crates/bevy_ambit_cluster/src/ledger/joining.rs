//! Entering a cluster, or founding one.

use std::time::Duration;

use ambit_core::codec;
use bevy::prelude::*;
use bevy_ambit::border::ServerId;
use bevy_ambit_store::cluster_support::{Commit, Keyspace, Table};

use super::{
    Clerk, MAP, MEMBERS, News, SERIALS_AT_ONCE, decode, encode, read_members, replace_map,
};
use crate::{
    ClusterSettings, Placement, balance,
    layout::Layout,
    map::{self, FOREBEAR, Game, Lease, Map, Member, State},
};

/// How often it is tried, when other servers keep changing the records in between.
const TRIES: u32 = 200;
/// It has the founder's [`Game`], which is written with the first map.
const FOUNDING: Keyspace = Keyspace(15);
const GAME: &str = "game";

pub(crate) struct Joined {
    pub clerk: Clerk,
    pub me: ServerId,
    pub news: News,
    pub time: Duration,
    /// For the server's own actions.
    pub serial: u32,
}

fn persist<T>(mut attempt: impl FnMut() -> Result<Option<T>, String>) -> Result<T, String> {
    for _ in 0..TRIES {
        if let Some(done) = attempt()? {
            return Ok(done);
        }
        std::thread::sleep(Duration::from_millis(fastrand::u64(1..20)));
    }
    Err("other servers keep changing the cluster's records; try again".into())
}

pub(crate) fn join(
    table: Table,
    member: Member,
    game: &Game,
    settings: &ClusterSettings,
) -> Result<Joined, String> {
    let failed = |error: bevy_ambit_store::StoreError| error.to_string();
    let mut has_waited = false;
    let record = encode(game);
    let fingerprint = codec::fingerprint(&record);
    persist(|| {
        let stored = table.get(MEMBERS, MAP).map_err(failed)?;
        let found = read_members(&table, None).map_err(failed)?;
        let founding = table.get(FOUNDING, GAME).map_err(failed)?;
        let map = found.as_ref().map(|news| &news.map);
        if stored.is_some()
            && let Some(difference) = difference(map, founding, game, settings.placement)
        {
            if std::mem::replace(&mut has_waited, true) {
                return Err(format!(
                    "it differs from the servers that are running: {difference}; stop them all \
                     before starting one that differs"
                ));
            }
            return clear_if_dead(&table, settings.lease).map(|()| None);
        }
        // Taken after the map was read, so that each member's id is above those of all before it.
        let Some(mut allotted) = table.allocate(true, SERIALS_AT_ONCE, None).map_err(failed)?
        else {
            return Ok(None);
        };
        let me = allotted.server;
        let (old, mut leases) =
            found.map_or((None, default()), |news| (Some(news.map), news.leases));
        let mut map =
            old.clone().unwrap_or_else(|| founded(me, &member, fingerprint, settings.placement));
        let namesake = map.running().find(|it| map.members[it].name == member.name);
        map.members.insert(me, member.clone());
        match (namesake, settings.region) {
            (Some(namesake), _) => map.set_state(namesake, State::Leaving { heir: me }),
            (None, None) if old.is_some() => {
                map.layout = balance::split_busiest(
                    &map.layout,
                    me,
                    &map::samples(leases.values()),
                    settings.extent,
                )
            }
            _ => {}
        }
        settings.region.into_iter().for_each(|region| map.layout.carve(region, me));

        let time = leases.values().map(|lease| lease.time).fold(allotted.time, Duration::max);
        let (lease, mut commit) =
            (Lease { seen: map.version + 1, time, ..default() }, Commit::default());
        let sealed = Clerk::seal(me, &mut commit, &lease);
        let is_in = match &old {
            Some(old) => replace_map(&table, old, map.clone(), &[], commit, None),
            None => {
                commit.put(MEMBERS, MAP, encode(&Map { version: 1, ..map.clone() }));
                commit.put(FOUNDING, GAME, record.clone());
                table.commit_if(&[(MEMBERS, MAP, None)], &commit)
            }
        };
        map.version += 1;
        leases.insert(me, lease);
        let serial = allotted.serials.next().expect("some were allotted");
        let clerk = Clerk { table: table.clone(), me, lease: sealed, serials: allotted.serials };
        let mut news =
            News { map, leases, mail: Vec::new(), answers: Vec::new(), estates: Vec::new() };
        if !is_in.map_err(failed)? {
            return Ok(None);
        }
        if old.is_none() {
            news.estates.push((FOREBEAR, table.shard_before(me).map_err(failed)?, Vec::new()));
        }
        Ok(Some(Joined { clerk, me, news, time, serial }))
    })
}

/// Why a server with this game and placement cannot join the cluster that has these records.
fn difference(
    map: Option<&Map>,
    founding: Option<Vec<u8>>,
    game: &Game,
    placement: Placement,
) -> Option<String> {
    // A release that writes no such record leaves that of an earlier cluster in place.
    let is_current =
        |record: &Vec<u8>| map.is_some_and(|it| it.fingerprint == codec::fingerprint(record));
    let Some((map, theirs)) =
        map.zip(founding.filter(is_current).and_then(|it| decode::<Game>(&it)))
    else {
        return Some("they have different releases of Ambit".into());
    };
    if map.placement != placement {
        return Some(format!("their placement is {:?}, and its is {placement:?}", map.placement));
    }
    theirs.difference(game)
}

fn founded(me: ServerId, member: &Member, fingerprint: u64, placement: Placement) -> Map {
    let forebear = Member {
        name: String::new(),
        state: State::Ended { heir: me, version: 0 },
        ..member.clone()
    };
    Map {
        version: 0,
        token: fastrand::u64(..),
        fingerprint,
        placement,
        first: me,
        leader: FOREBEAR,
        layout: Layout::whole(me),
        members: [(FOREBEAR, forebear)].into(),
        heirs: default(),
    }
}

/// The records are those of another game or release. If that crashed, they are only in the way.
fn clear_if_dead(table: &Table, lease: Duration) -> Result<(), String> {
    let records = table.list(&[MEMBERS]).map_err(|error| error.to_string())?;
    std::thread::sleep(lease);
    let unchanged = Vec::from_iter(
        records.iter().map(|(shelf, name, body)| (*shelf, &name[..], Some(&body[..]))),
    );
    let mut commit = Commit::default();
    commit.clear(MEMBERS);
    table.commit_if(&unchanged, &commit).map(drop).map_err(|error| error.to_string())
}
