//! The transports that a game adds beside UDP. They carry the same netcode datagrams as UDP does, so tokens,
//! encryption and moves between servers are the same over all of them.

pub(crate) mod interface;
pub(crate) mod raw;
pub(crate) mod registry;
pub(crate) mod socket;
pub(crate) mod splitting;
