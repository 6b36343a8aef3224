//! A server's report on one client, and the edits that go back.

use std::{collections::HashMap, time::Duration};

use bevy::prelude::*;
use serde::{Deserialize, Serialize};

use super::inspector::{ReplicaStatus, optional_motion};
use crate::{
    AmbitSettings, ConsistencyZones, Motion, NetId, Pivot, PlayerId, Scheduler, Standing,
    ticks::{Hitbox, TickStats},
};

/// Which client to report on.
#[derive(Clone, Copy)]
pub enum Subject {
    /// This one if it is still there; otherwise the host's own, or any.
    Client(Option<Entity>),
    /// The one that controls this entity, or sees from it.
    OwnerOf(NetId),
}

/// A server's report on one client. Every `Entity` in it is of the server's world.
#[derive(Default, Serialize, Deserialize)]
pub struct ServerView {
    /// Each with its player, if that is known.
    pub clients: Vec<(Entity, Option<PlayerId>)>,
    pub subject: Option<Entity>,
    pub pivots: Vec<(Entity, MasterPosition, ConsistencyZones)>,
    pub replicas: HashMap<NetId, (ReplicaStatus, MasterPosition)>,
    /// The masters of which the client has no replica.
    pub unseen: Vec<MasterPosition>,
    pub budgets: Budgets,
    pub standings: Vec<Standing>,
    pub congested_rate: Option<u64>,
    /// Where a shot from the client's latest input would find each rewindable entity, and its hitbox if it has one.
    pub rewound: Vec<(Transform, Option<Hitbox>)>,
    /// `None` in a game without ticks.
    pub tick_stats: Option<TickStats>,
}

/// Where a master is. The two apps' frames differ, so each reads the segment at its own time.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct MasterPosition {
    pub translation: Vec3,
    #[serde(with = "optional_motion")]
    pub motion: Option<Motion>,
}

impl MasterPosition {
    pub fn at(self, now: Duration) -> Vec3 {
        self.motion.map_or(self.translation, |motion| motion.position_at(now))
    }
}

/// What a server has yet to apply.
#[derive(Default, Serialize, Deserialize)]
pub struct Edits {
    pub zones: Option<ZoneEdit>,
    pub budgets: Option<Budgets>,
}

impl Edits {
    pub fn is_empty(&self) -> bool {
        self.zones.is_none() && self.budgets.is_none()
    }
}

impl Command for Edits {
    type Out = ();

    fn apply(self, world: &mut World) {
        if let Some(budgets) = self.budgets {
            budgets.apply_to(&mut world.resource_mut());
        }
        let Some(edit) = self.zones else { return };
        let mut pivots = world.query_filtered::<(Entity, &mut ConsistencyZones), With<Pivot>>();
        for (pivot, mut zones) in pivots.iter_mut(world) {
            if edit.pivot.is_none_or(|only| only == pivot) {
                zones.set_if_neq(edit.zones.clone());
            }
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ZoneEdit {
    /// `None` edits every pivot.
    pub pivot: Option<Entity>,
    pub zones: ConsistencyZones,
}

/// The settings of the server's that the overlay can change.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Budgets {
    pub client: Option<u64>,
    pub server: Option<u64>,
    pub scheduler: SchedulerChoice,
}

/// A [`Scheduler`] that can be sent, which one with a function of the game's cannot.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SchedulerChoice {
    EarliestDeadline,
    MaxJobCount,
    MaxProfit,
    /// Whichever the server has.
    #[default]
    Other,
}

impl Budgets {
    pub(super) fn of(settings: &AmbitSettings) -> Self {
        let scheduler = match settings.scheduler {
            Scheduler::EarliestDeadline => SchedulerChoice::EarliestDeadline,
            Scheduler::MaxJobCount => SchedulerChoice::MaxJobCount,
            Scheduler::MaxProfit => SchedulerChoice::MaxProfit,
            _ => SchedulerChoice::Other,
        };
        Self { client: settings.client_budget, server: settings.server_budget, scheduler }
    }

    fn apply_to(self, settings: &mut AmbitSettings) {
        settings.client_budget = self.client;
        settings.server_budget = self.server;
        settings.scheduler = match self.scheduler {
            SchedulerChoice::EarliestDeadline => Scheduler::EarliestDeadline,
            SchedulerChoice::MaxJobCount => Scheduler::MaxJobCount,
            SchedulerChoice::MaxProfit => Scheduler::MaxProfit,
            SchedulerChoice::Other => settings.scheduler,
        };
    }
}
