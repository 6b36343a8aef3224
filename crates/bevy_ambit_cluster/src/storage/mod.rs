//! Everything that a server reads and writes in the store.
//!
//! Each call of the [`StoreClient`](client::StoreClient) blocks, so a [`Worker`](worker::Worker) makes
//! the calls and the frame never waits. Only [joining](joining::join) blocks the frame.

pub(crate) mod changes;
pub(crate) mod client;
pub(crate) mod joining;
pub(crate) mod keys;
pub(crate) mod requests;
pub(crate) mod worker;
