//! How one server takes part in a cluster.

use std::time::Duration;

use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use crate::region::Region;

/// Which server has which player. All of a cluster's servers must agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Reflect, Serialize, Deserialize)]
#[reflect(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Placement {
    /// Each server has a part of the world, and whatever enters it is handed to that server.
    #[default]
    Regions,
    /// New players are assigned to the servers in turn, and nothing changes server unless its own leaves.
    /// A crowd in one spot is then spread evenly, but most of what a player sees is another server's.
    RoundRobin,
}

/// A server's settings. The first four are read when it joins; change the rest at any time.
#[derive(Resource, Clone, Debug, Reflect)]
#[reflect(Resource, Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClusterSettings {
    /// A server that joins under another's name replaces it: it takes the regions, and the other
    /// leaves. Default: the address at which clients reach it.
    pub name: Option<String>,
    /// Default: regions.
    pub placement: Placement,
    /// The part of the world to take, whose borders then stay put. Whatever no server has asked for
    /// stays with the one that has it. Default: half of the busiest server's players.
    pub region: Option<Region>,
    /// Where most of the world is. With too few players to go by, a joining server takes half of a
    /// region's part of this. Default: 1,000 either way along x.
    pub extent: Region,
    /// How far past a border something must go to be handed on. Default: 5.
    pub margin: f32,
    /// How long a server may store nothing before the others fence it out. It must be longer than any
    /// frame or commit. Default: 2 s.
    pub lease: Duration,
    /// The busiest server is a hot spot if it has this many times the mean of players. With infinity,
    /// borders never shift. Default: 1.5.
    pub hot_ratio: f32,
    /// It must also have this many players. Default: 50.
    pub hot_players: u32,
    /// How long it must stay one before the borders shift. Default: 5 s.
    pub hot_time: Duration,
    /// With round-robin placement, the longest time between two updates of a pivot's position
    /// to another server. Default: 5 s.
    pub notice_interval: Duration,
}

impl Default for ClusterSettings {
    fn default() -> Self {
        Self {
            name: None,
            placement: default(),
            region: None,
            extent: Region::between(Vec3::X * -1_000.0, Vec3::X * 1_000.0),
            margin: 5.0,
            lease: Duration::from_secs(2),
            hot_ratio: 1.5,
            hot_players: 50,
            hot_time: Duration::from_secs(5),
            notice_interval: Duration::from_secs(5),
        }
    }
}

impl ClusterSettings {
    /// How often a server renews its lease, and reads the others' leases.
    pub(crate) fn heartbeat(&self) -> Duration {
        self.lease / 8
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let Self { lease, margin, region, placement, .. } = *self;
        if lease < Duration::from_millis(200) {
            return Err(format!(
                "a `lease` of {lease:?} is too short to renew; give at least 200 ms"
            ));
        }
        if !(0.0..=f32::MAX).contains(&margin) {
            return Err(format!(
                "the `margin` is {margin}; give a finite distance of zero or more"
            ));
        }
        if region.is_some_and(Region::is_empty) {
            return Err("the `region` holds nothing; make it with `Region::xy` or `Region::xz`, \
                        from a rectangle with an area"
                .into());
        }
        if region.is_some() && placement != Placement::Regions {
            return Err("a `region` is given, but the `placement` is not by regions".into());
        }
        Ok(())
    }
}
