//! Tests through real apps. They run in virtual time, but for those that need a process and its signals.

mod draining;
mod endpoints;
mod harness;
#[cfg(unix)]
mod signals;
