//! What `bevy_ambit_cluster` needs from a server. It is for Ambit's own crates, and may change in any release.
//!
//! This layer has the mechanisms: replicas of other servers' masters, moving masters and sessions,
//! and actions and messages that span servers. The cluster decides when to use them, and carries
//! the bytes. It must also keep a [`Journal`](crate::durability::Journal) open.
//!
//! The functions that are systems are for [`call`](crate::durability::call).

pub(crate) mod actions;
pub(crate) mod admission;
pub(crate) mod compatibility;
pub(crate) mod interest;
pub(crate) mod lifecycle;
pub(crate) mod linked;
pub(crate) mod messages;
pub(crate) mod migration;
pub(crate) mod parents;
pub(crate) mod payload;
pub(crate) mod replica_writes;
pub(crate) mod replicas;
pub(crate) mod shard;
pub(crate) mod values;

pub use ambit_core::masters::RemoteViewpoint;
use bevy::prelude::*;

pub use self::{
    actions::{
        messages::{ParticipantPreparing, TransactionEnded},
        participant::prepare_requests,
    },
    admission::{Guest, JoinRequest, admit, give_fallbacks, join_requests, redirect},
    compatibility::{Build, can_encode, report_skipped},
    interest::{DirtySet, View, global_masters, place_of, resources, roots, viewpoints},
    lifecycle::{abandon_shard, close_shard, forget_server, open_shard, receive_from_peer},
    linked::{linked_relationships, unload_linked_replicas, unload_replicas_linked_to},
    migration::{MigrationGroup, Readiness},
    parents::{LastPlace, is_under_another_server, place_in_world},
    payload::HandoffPayload,
    replica_writes::{report_replica_write, undo_replica_writes},
    replicas::{
        Foreign, demote_replica, finish_replica, promote_replica, release_stand_ins, replicas_of,
        spawn_replica, unload_replica,
    },
    shard::{PeerMessage, Recipient, ServerId, Shard},
    values::{Values, final_values, is_replicated, is_replicated_resource},
};
use self::{
    admission::{allow_inheriting, identify_guest, queue_join_request},
    messages::forward_message,
    parents::detach_incoming_replicas,
    replica_writes::Reported,
    replicas::forget_foreign,
    shard::{follow_leaders_clock, is_in_cluster},
};
pub use crate::{
    connection::server::send::SendingPaused, prediction::server::clock::TickClock,
    replication::stand_ins::resolve_reference, shared::steps::run_step,
};
use crate::{
    connection::{client::session::steer_clock, server::lifecycle::close_server_on_exit},
    interpolation::Blend,
    shared::{
        clock::advance_clock,
        disabling::DisablingAppExt,
        hooks::HookAppExt,
        role::serving,
        schedule::{AmbitSystems, Phase},
    },
};

pub(crate) struct ShardingPlugin;

impl Plugin for ShardingPlugin {
    fn build(&self, app: &mut App) {
        let in_cluster = resource_exists::<Shard>;
        app.register_type::<Foreign>()
            .init_resource::<Reported>()
            .add_plugins(actions::plugin)
            .add_hook_if(is_in_cluster, queue_join_request)
            .add_hook_if(is_in_cluster, allow_inheriting)
            .add_hook_if(is_in_cluster, identify_guest)
            .add_hook_if(is_in_cluster, forward_message)
            .add_observer(detach_incoming_replicas)
            .add_observer_for_all(forget_foreign)
            .add_systems(
                Phase::ReceivePackets,
                follow_leaders_clock.run_if(in_cluster).after(steer_clock).before(advance_clock),
            )
            // A cluster closes its server's transport in `Last`.
            .add_systems(
                PostUpdate,
                close_server_on_exit
                    .run_if(in_cluster.and_then(on_message::<AppExit>).and_then(serving))
                    .after(AmbitSystems::SendPackets)
                    .before(AmbitSystems::Smooth)
                    .before(Blend),
            );
    }
}
