//! Keeps a peer's bad packets out of the log.

use bevy::log::tracing::{Dispatch, dispatcher};

/// Runs a call into renet or netcode with this thread's log turned off. Both log each bad packet,
/// which would let anyone fill the disk.
pub(crate) fn quietly<T>(call: impl FnOnce() -> T) -> T {
    dispatcher::with_default(&Dispatch::none(), call)
}
