//! The leader shifts the borders when one server has been a hot spot for long enough.

use std::time::Duration;

use bevy::prelude::*;

use crate::{
    balance,
    membership::Membership,
    records,
    storage::requests::{Proposal, Requests},
    this_server::ThisServer,
};

/// Since when there has been a hot spot that a shift of the present borders would relieve.
#[derive(Resource, Default)]
pub(crate) struct HotSince(pub Option<Duration>);

pub(crate) fn propose(
    this: Res<ThisServer>,
    membership: Res<Membership>,
    mut hot_since: ResMut<HotSince>,
    mut requests: ResMut<Requests>,
) {
    if !membership.leads(this.id) {
        return;
    }
    let map = &membership.map;
    let are_all_healthy = requests.healthy.len() == map.members.len();
    if membership.has_regions()
        && are_all_healthy
        && let samples = records::player_samples(membership.leases())
        && let Some(layout) = balance::relieve(&map.layout, &samples, &this.settings)
    {
        let since = *hot_since.0.get_or_insert(this.now);
        if this.now - since >= this.settings.hot_time {
            debug!(server = %this.id, "proposing new borders to relieve a hot spot");
            requests.proposals.push(Proposal::ShiftBorders { version: map.version, layout });
        }
    } else {
        hot_since.0 = None;
    }
}
