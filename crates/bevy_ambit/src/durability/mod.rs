//! What `bevy_ambit_store` needs from a server. It is for Ambit's own crates, and may change in any release.
//!
//! A store takes checkpoints of the world between [`DetectChanges`](crate::AmbitSystems::DetectChanges) and
//! [`Send`](crate::AmbitSystems::Send), when no action is half done. The server keeps back what must
//! not be heard of yet, until the store says that the checkpoint which holds it is safe.

pub(crate) mod backlog;
pub(crate) mod barriers;
pub(crate) mod commits;
pub(crate) mod grants;
pub(crate) mod journal;
pub(crate) mod lifecycle;
pub(crate) mod masters;
pub(crate) mod sessions;
pub(crate) mod undo;
pub(crate) mod unload;
pub(crate) mod unpublished;

use bevy::prelude::*;

use self::{
    backlog::{Backlogs, ResumeBacklogs, note_backlog, reject_backlog},
    barriers::{hold_welcome, pass_barriers},
    journal::tell_what_is_stored,
    lifecycle::{close_store, open_store},
    sessions::{keep_session, note_departure, restore_session},
};
pub use self::{
    grants::{grant_where, granted_types, regranted},
    journal::{Checkpoint, Journal, RecoveryPoint},
    lifecycle::StoreHooks,
    masters::{level_of, respawn},
    undo::undo_change,
    unload::{unload, while_loading, without_spawns},
};
use crate::{
    action::server::{hooks::ActionsAdvancing, pipeline::advance_actions},
    connection::server::ServerSystems,
    message::queue::deliver_messages,
    motion::unseen::SampleUnseen,
    prediction::server::ReleaseActions,
    replication::{components::MasterTable, server::commits::send_eager_writes},
    shared::{
        disabling::DisablingAppExt,
        hooks::{HookAppExt, run_hooks},
        schedule::Phase,
    },
};
pub use crate::{
    connection::events::DisabledByParking,
    motion::tracking::halted,
    replication::server::withheld::PendingDespawn,
    shared::{
        hierarchy::{ancestors, descendants},
        registry::count_required,
        systems::call,
    },
};

/// Brings up to date the motion of the masters that nobody sees, by which a store finds the positions that have changed.
pub fn sample_unseen(world: &mut World) {
    if world.resource::<MasterTable>().any_unseen() {
        run_hooks(world, SampleUnseen);
    }
}

pub(crate) struct DurabilityPlugin;

impl Plugin for DurabilityPlugin {
    fn build(&self, app: &mut App) {
        let has_journal = resource_exists::<Journal>;
        app.init_resource::<Backlogs>()
            .add_hook(open_store)
            .add_hook(close_store)
            .add_hook_if(|world, _| world.contains_resource::<Journal>(), restore_session)
            .add_hook_if(|world, _| world.contains_resource::<Journal>(), hold_welcome)
            .add_hook_if(
                |world, _: &ActionsAdvancing| !world.resource::<Backlogs>().is_empty(),
                |_: InMut<ActionsAdvancing>, mut commands: Commands| commands.queue(ResumeBacklogs),
            )
            .add_hook(reject_backlog)
            .add_hook(note_backlog)
            .add_observer_for_all(keep_session)
            .add_observer_for_all(note_departure)
            .add_systems(
                Phase::ServerReceive,
                tell_what_is_stored
                    .run_if(has_journal)
                    .after(ReleaseActions)
                    .before(advance_actions)
                    .in_set(ServerSystems::AfterRequests),
            )
            .add_systems(
                Phase::ServerSend,
                (
                    tell_what_is_stored.before(send_eager_writes),
                    pass_barriers.after(deliver_messages),
                )
                    .run_if(has_journal)
                    .in_set(ServerSystems::Produce),
            );
    }
}
