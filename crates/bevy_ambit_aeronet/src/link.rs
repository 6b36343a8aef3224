//! What Ambit's socket and aeronet's session entity share of one connection.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aeronet_io::bytes::Bytes;

#[derive(Default)]
pub(crate) struct LinkState {
    /// `None` until the session is open.
    pub mtu: Option<usize>,
    pub incoming: Vec<Bytes>,
    pub outgoing: Vec<Bytes>,
    /// Why the session has ended, if it has.
    pub closed: Option<String>,
    /// Whether Ambit is done with it.
    pub is_released: bool,
}

pub(crate) type Link = Shared<LinkState>;

#[derive(Default)]
pub(crate) struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// The links that one side has made, and the other has not yet taken.
#[derive(Default)]
pub(crate) struct NewLinks {
    /// Each with what follows the scheme in its address.
    pub dialled: Vec<(String, Link)>,
    /// Each with its id.
    pub accepted: Vec<(u64, Link)>,
    pub last_server: u64,
    pub is_listening: bool,
}
