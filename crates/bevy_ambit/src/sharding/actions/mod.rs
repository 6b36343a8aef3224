//! Actions whose footprints span servers. They are decided by two-phase commit, with the submitter's server as the
//! [coordinator] and the others as [participants](participant).

pub(crate) mod coordinator;
pub(crate) mod independent;
pub(crate) mod messages;
pub(crate) mod participant;
pub(crate) mod remote_values;
pub(crate) mod rollback;
pub(crate) mod routing;
pub(crate) mod transactions;

use bevy::prelude::*;

use self::{
    independent::forward_writes,
    participant::{Participations, abort_participations_of},
    remote_values::change_replica,
    routing::note_undecided,
    transactions::{Transactions, abort_overdue_transactions, abort_transactions_of},
};
use super::shard::is_in_cluster;
use crate::{action::server::hooks::ActionsAdvancing, shared::hooks::HookAppExt};

pub(crate) fn plugin(app: &mut App) {
    app.init_resource::<Participations>()
        .init_resource::<Transactions>()
        .add_hook_if(
            |world, _: &ActionsAdvancing| !world.resource::<Transactions>().is_empty(),
            abort_overdue_transactions,
        )
        .add_hook_if(is_in_cluster, forward_writes)
        .add_hook(abort_transactions_of)
        .add_hook(abort_participations_of)
        .add_hook(note_undecided)
        .add_hook(change_replica);
}
