//! The calls with which a game registers its types. Each passes the type on to the layers that need it.

pub(crate) mod app_ext;
pub(crate) mod options;
pub(crate) mod ticks;
