//! How each client's replicas stand against their bounds: for tools on a server, and for the clients that it allows.

#[allow(missing_docs, reason = "it is public only through a hidden module")]
mod gathering;
mod inspector;
mod remote;
#[allow(missing_docs, reason = "it is public only through a hidden module")]
mod view;

pub use self::{
    inspector::{Inspector, ReplicaStatus},
    remote::{Access, RemoteInspectionPlugin},
};

/// What `bevy_ambit_overlay` shows and edits. It is for Ambit's own crates, and may change in any release.
#[doc(hidden)]
pub mod overlay_support {
    pub use super::{
        gathering::ViewSource,
        remote::{ClusterReporter, RemoteServer, Report},
        view::{Budgets, Edits, MasterPosition, SchedulerChoice, ServerView, Subject, ZoneEdit},
    };
}
